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

/// Of a steady tone.
fn silent_ms(meddle: impl FnMut(&mut Outgoing)) -> usize {
    let heard = Trial::new(Codec::L16).run(&sine(313.0, 0.3, 8000, 6000), meddle).heard;
    10 * heard[4000..46_000].chunks(80).filter(|block| rms_db(block) < -22.0).count()
}

#[test]
fn a_sender_who_goes_back_to_an_earlier_ssrc_is_heard_at_once() {
    for packets in [1, 3, 25, 150] {
        let lost = silent_ms(|it| it.ssrc += u32::from((50..50 + packets).contains(&it.index)));
        assert!(lost <= 20, "{lost} ms after {packets} packets");
    }
}

#[test]
fn one_packet_from_far_ahead_does_not_silence_those_after_it() {
    for ahead in [14, 25, 50, 120, 500] {
        let lost = silent_ms(|packet| {
            if packet.index == 100 {
                packet.sequence = packet.sequence.wrapping_add(ahead);
                packet.timestamp = packet.timestamp.wrapping_add(160 * u32::from(ahead));
            }
        });
        assert!(lost <= 20, "{lost} ms at {ahead} ahead");
    }
}

/// A tone from a sender who goes over from L16 to `last` at frame 100, and whose packets come sooner
/// by `gained` frames then. The receiver is told of `changes` at their frames.
fn through_changes(changes: &[(u16, Codec)], last: Codec, gained: u16) -> (Vec<i16>, Receiver) {
    let receiver_of = |codec| {
        let format = Format::new(codec, Rate::Hz8000);
        Receiver::new(format, Rate::Hz8000, PAYLOAD_TYPE + codec as u8, None).unwrap()
    };
    let (mut receiver, mut network) =
        (receiver_of(Codec::L16), Network::new(Impairment::default(), 200, 1000));
    for (index, frame) in (0u16..).zip(sine(300.0, 0.3, 8000, 4000).chunks(160)) {
        let codec = if index < 100 { Codec::L16 } else { last };
        let mut stream = Stream::new(Format::new(codec, Rate::Hz8000), Rate::Hz8000).unwrap();
        let packet = stream.feed(0, 20, frame).unwrap();
        let head = header(PAYLOAD_TYPE + codec as u8, index, u32::from(index) * 160, 1);
        packet[..HEADER_BYTES].copy_from_slice(&head);
        // The old path is uneven, so its packets wait.
        let late = if index < 95 && index % 10 == 0 { gained } else { 0 };
        network.send(packet, Micros::from(index + late) * 20_000 + 10_000);
    }
    let mut heard = vec![0; 32_000];
    for (index, out) in (0u16..).zip(heard.chunks_mut(160)) {
        for &(_, codec) in changes.iter().filter(|change| change.0 == index) {
            let mut next = receiver_of(codec);
            next.prepare_to_succeed(Rate::Hz8000).unwrap();
            assert_no_alloc(|| next.succeed(&mut receiver));
            receiver = next;
        }
        let due = Micros::from(index + 1) * 20_000;
        network.deliver(due, |packet, arrival| receiver.take(packet, arrival));
        receiver.read(due, 20, out);
    }
    assert_eq!(violation_count(), 0);
    (heard.split_off(12_000), receiver)
}

#[test]
fn codecs_are_played_one_after_the_other_whatever_waits_and_however_often_they_change() {
    use Codec::{L16, Pcma, Pcmu};
    for (changes, last, gained) in [
        (&[(95, Pcma)][..], Pcma, 1),
        (&[(95, Pcma)], Pcma, 5),
        (&[(60, Pcma), (75, Pcmu)], Pcmu, 0),
        (&[(80, Pcma), (90, L16)], L16, 0),
    ] {
        let (heard, receiver) = through_changes(changes, last, gained);
        let levels = heard[..18_000].chunks(80).map(|block| rms_db(block) + 13.5);
        let worst = levels.fold(0.0, |worst, level| level.abs().max(worst));
        assert!(worst < 1.0, "{changes:?}, {gained}: {worst:.1} dB");
        assert!(receiver.source.sequence.received >= 160, "the count goes on");
    }
}
