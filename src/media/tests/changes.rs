//! Streams that change their sender or their codec in mid-word.

use super::*;

#[test]
fn another_sender_takes_over_without_a_click() {
    let tone = sine(313.0, 0.3, 8000, 2100);
    for behind in [13, 16, 240] {
        let said = [&tone[..8000], &tone[8000 - behind..][..8000]].concat();
        let outcome = Trial::new(Codec::L16)
            .run(&said, |packet| packet.ssrc += u32::from(packet.index >= 50));
        let sharpest = sharpest(&outcome.heard[4000..12_000]);
        assert!(sharpest < 0.04, "{behind}: {sharpest}");
    }
}

#[test]
fn a_change_of_codec_neither_doubles_the_voice_nor_leaves_a_hole() {
    let said = sine(313.0, 0.3, 8000, 2000);
    for codec in [Codec::Pcmu, Codec::Gsm, Codec::G722, Codec::Opus, Codec::Amr] {
        let formats = [Codec::Pcma, codec].map(|codec| Format::new(codec, Rate::Hz8000));
        let mut streams = formats.map(|format| Stream::new(format, Rate::Hz8000).unwrap());
        let [mut receiver, mut next] = [0, 1].map(|index| {
            Receiver::new(formats[index], Rate::Hz8000, PAYLOAD_TYPE + index as u8, None).unwrap()
        });
        next.prepare_to_succeed(Rate::Hz8000).unwrap();
        let mut heard = vec![0; said.len()];
        for (index, (frame, out)) in (0u16..).zip(said.chunks(160).zip(heard.chunks_mut(160))) {
            if index == 45 {
                next.succeed(&mut receiver);
                std::mem::swap(&mut receiver, &mut next);
            }
            let (which, due) = (usize::from(index >= 50), Micros::from(index) * 20_000);
            let packet = streams[which].feed(u64::from(index) * 20, 20, frame).unwrap();
            let timestamp = u32::from(index) * formats[which].clock_hz() / 50;
            packet[..HEADER_BYTES].copy_from_slice(&header(
                PAYLOAD_TYPE + which as u8,
                index,
                timestamp,
                1,
            ));
            receiver.take(packet, due + 10_000);
            receiver.read(due + 20_000, 20, out);
        }
        let levels: Vec<_> =
            heard[6400..12_000].chunks(160).map(|frame| rms_db(frame) + 13.5).collect();
        assert!(levels.iter().all(|level| (-9.0..2.0).contains(level)), "{codec}: {levels:.1?}");
    }
}
