//! What is played for a sender who has nothing to say, or whose radio has lost it.

use oxideav_gsm::{RxDtxHandler, SidParameters, UnpackedFrame, make_sid_frame};

use super::*;
use crate::media::codec::Encoder;

/// What goes out every 20 ms: a payload type and a payload, or nothing.
type Sending = Vec<Option<(u8, Vec<u8>)>>;
/// What is sent in place of a good frame.
type Mark<'a> = &'a dyn Fn(&[u8]) -> Vec<u8>;

fn coded(format: Format, said: &[i16]) -> Sending {
    let mut encoder = Encoder::new(format).unwrap();
    let encode = |frame| {
        let mut payload = vec![0; 1000];
        let length = encoder.encode(frame, &mut payload);
        Some((PAYLOAD_TYPE, payload[..length].to_vec()))
    };
    said.chunks_exact(format.rate.samples(20)).map(encode).collect()
}

/// Gives what is heard at 8 kHz, and where each frame of it came from.
fn play(format: Format, sending: &Sending) -> (Vec<i16>, Vec<Origin>, Receiver) {
    let mut receiver = Receiver::new(format, Rate::Hz8000, PAYLOAD_TYPE, None).unwrap();
    let (mut heard, mut origins, mut sequence) = (vec![0; sending.len() * 160], Vec::new(), 0);
    for (index, (packet, out)) in (0..).zip(sending.iter().zip(heard.chunks_mut(160))) {
        let packet = packet.as_ref().map(|(kind, payload)| {
            sequence += 1;
            [&header(*kind, sequence, index * format.clock_hz() / 50, 1), &payload[..]].concat()
        });
        let now = Micros::from(index) * 20_000;
        origins.push(assert_no_alloc(|| {
            packet.iter().for_each(|packet| receiver.take(packet, now));
            receiver.read(now + 5000, 20, out).origin
        }));
    }
    assert_eq!(violation_count(), 0);
    (heard, origins, receiver)
}

fn format(codec: Codec) -> Format {
    Format { octet_align: true, ..Format::new(codec, Rate::Hz8000) }
}

/// How much lower the noise is above 2 kHz than below 500 Hz.
fn tilt_db(samples: &[i16]) -> f64 {
    let band = |filter| {
        rms_db(&from_bytes(&pipe(
            &format!("sox -D {0} - {0} - sinc {filter}", raw(8000)),
            &to_bytes(samples),
        )))
    };
    band("-500") - band("2000")
}

fn rumble(dbfs: f64, length: usize) -> Vec<i16> {
    let filter = format!("sox -D {0} - {0} - lowpass -1 400", raw(8000));
    let rumble = from_bytes(&pipe(&filter, &to_bytes(&noise(-20.0, length, 1))));
    scaled(&rumble, amplitude(dbfs - rms_db(&rumble)))
}

#[test]
fn comfort_noise_has_the_level_and_the_colour_that_ffmpeg_describes() {
    let background = rumble(-45.0, 6400);
    let describe = "ffmpeg -v error -f s16le -ar 8000 -i - -c:a comfortnoise -map 0 -f data -";
    let described = pipe(describe, &to_bytes(&background))[55..66].to_vec();
    for codec in CODECS {
        let format = format(codec);
        let word = coded(format, &sine(313.0, 0.3, format.rate.hz() as usize, 200));
        let sending =
            [word.clone(), vec![Some((13, described.clone()))], vec![None; 149], word].concat();
        let (heard, origins, receiver) = play(format, &sending);
        let pause = &heard[12 * 160..160 * 160];
        let (level, tilt) = (rms_db(pause), tilt_db(pause) - tilt_db(&background));
        // At 16 kHz the same description spreads the noise twice as wide, and part of it is cut off.
        let level = level + if codec == Codec::G722 { 1.0 } else { 0.0 };
        assert!((level + 45.0).abs() < 1.5 && tilt.abs() < 2.5, "{codec}: {level} dBFS, {tilt} dB");
        assert!(origins[10..160].iter().all(|&it| it == Origin::ComfortNoise), "{codec}");
        assert!(
            rms_db(&heard[163 * 160..]) > -15.0 && receiver.source.sequence.lost() == 0,
            "{codec}"
        );
    }
}

#[test]
fn comfort_noise_follows_its_updates_is_capped_and_ends_when_the_sender_has_gone() {
    let described = |level, frames| [vec![Some((13, vec![level]))], vec![None; frames]].concat();
    let sending = [described(60, 49), described(40, 49), described(0, 1600)].concat();
    let (heard, ..) = play(format(Codec::Pcma), &sending);
    let levels = [0, 1, 2].map(|second| rms_db(&heard[second * 8000 + 800..][..7200]).round());
    assert_eq!((levels, peak(&heard[33 * 8000..])), ([-60.0, -40.0, -20.0], 0.0));
}

#[test]
fn a_loss_after_a_pause_is_concealed_and_not_filled_with_noise() {
    let (format, tone) = (format(Codec::Pcma), sine(313.0, 0.3, 8000, 400));
    let mut sending = [vec![Some((13, vec![50])), None, None], coded(format, &tone)].concat();
    sending[15] = None;
    let (heard, origins, _) = play(format, &sending);
    assert!(origins[15] == Origin::Concealed && rms_db(&heard[15 * 160..16 * 160]) > -16.0);
}

#[test]
fn amr_with_soxs_silence_descriptors_sounds_as_sox_decodes_it() {
    let said =
        sum(&[words("hts1a", 8000, -9.0), silence(8000, 4000)].concat(), &rumble(-45.0, 56_000));
    let file = pipe(&format!("sox -D {} - -C 7 -t amr-nb -", raw(8000)), &to_bytes(&said));
    let (mut rest, mut sending) = (&file[6..], Sending::new());
    while let Some(&head) = rest.first() {
        let frame = rest.split_off(..1 + codec::amr::stored_bytes(head).unwrap()).unwrap();
        sending.push((frame.len() > 1).then(|| (PAYLOAD_TYPE, [&[0xf0], frame].concat())));
    }
    let (heard, origins, _) = play(format(Codec::Amr), &sending);
    assert!(heard == from_bytes(&pipe(&format!("sox -t amr-nb - {} -", raw(8000)), &file)));
    assert!(rms_db(&heard[48_000..]) > -52.0, "{}", rms_db(&heard[48_000..]));
    assert!(origins[300..].iter().all(|&it| it == Origin::ComfortNoise));
}

/// A descriptor every 480 ms, as a base station sends them.
fn described_pause(descriptor: &[u8], periods: usize) -> Sending {
    (0..24 * periods)
        .map(|index| (index % 24 == 0).then(|| (PAYLOAD_TYPE, descriptor.to_vec())))
        .collect()
}

#[track_caller]
fn assert_noise_then_muted(codec: Codec, hangover: Sending, descriptor: &[u8], dbfs: f64) {
    let start = hangover.len();
    let sending = [hangover, described_pause(descriptor, 5), vec![None; 75]].concat();
    let (heard, origins, _) = play(format(codec), &sending);
    let pause = &heard[(start + 2) * 160..][..(96 + 46) * 160];
    let (level, tilt) = (rms_db(pause), tilt_db(pause) - tilt_db(&rumble(dbfs, 8000)));
    assert!((level - dbfs).abs() < 2.0 && tilt.abs() < 4.0, "{level} dBFS, {tilt} dB");
    assert!(quietest_db(pause) > dbfs - 8.0);
    assert!(origins[start..start + 144].iter().all(|&it| it == Origin::ComfortNoise));
    assert!(rms_db(&heard[(start + 96 + 64) * 160..]) < -62.0);
}

#[test]
fn a_gsm_descriptor_gives_noise_until_two_are_missing() {
    let hangover = coded(format(Codec::Gsm), &rumble(-40.0, 3200));
    let last = UnpackedFrame::from_gsm_byte_frame(&hangover[19].as_ref().unwrap().1).unwrap();
    let mean = last.sub.iter().map(|block| block.xmax_c).sum::<u8>() / 4;
    let descriptor = make_sid_frame(&SidParameters::new(last.lar_c, [mean; 4])).to_gsm_byte_frame();
    let (mut handler, frame) =
        (RxDtxHandler::new(1), UnpackedFrame::from_gsm_byte_frame(&descriptor).unwrap());
    let theirs: Vec<_> =
        (0..50).flat_map(|_| handler.receive_traffic_frame(&frame, false, false).1).collect();
    assert_noise_then_muted(Codec::Gsm, hangover, &descriptor, rms_db(&theirs));
}

#[test]
fn an_efr_descriptor_gives_noise_at_its_level_against_the_hangover() {
    let code_word = [45..=46, 48..=68, 94..=96, 98..=118, 148..=171, 196..=209, 212..=221];
    for (gain_index, gain_db) in [(15u8, -0.4), (10, -6.5)] {
        let gain = (0..5).filter(|bit| gain_index >> bit & 1 == 1).map(|bit| 90 - bit);
        let mut descriptor = [0; 31];
        descriptor[0] = 0xc0;
        for bit in code_word.clone().into_iter().flatten().chain(gain).map(|bit: usize| bit + 4) {
            descriptor[bit / 8] |= 0x80 >> (bit % 8);
        }
        let hangover = coded(format(Codec::Efr), &rumble(-40.0, 3200));
        let dbfs = rms_db(&play(format(Codec::Efr), &hangover).0[13 * 160..]) + gain_db;
        assert_noise_then_muted(Codec::Efr, hangover, &descriptor, dbfs);
    }
}

#[test]
fn every_way_to_mark_a_bad_frame_is_concealed_like_a_gap() {
    let said = speech("hts1a", 8000);
    for (codec, signature, bytes) in [(Codec::Gsm, 0xd0, 33), (Codec::Efr, 0xc0, 31)] {
        let whole = coded(format(codec), &said);
        let spoil = |bad: &dyn Fn(&[u8]) -> Option<Vec<u8>>| {
            let mut sending = whole.clone();
            for index in [20, 35, 36, 37, 80] {
                let payload = bad(&sending[index].take().unwrap().1);
                sending[index] = payload.map(|payload| (PAYLOAD_TYPE, payload));
            }
            play(format(codec), &sending)
        };
        let (gapped, ..) = spoil(&|_| None);
        assert!(rms_db(&gapped[20 * 160..21 * 160]) > rms_db(&said[19 * 160..20 * 160]) - 6.0);
        let marks: [Mark; 5] = [
            &|_| Vec::new(),
            &|_| vec![0; bytes],
            &|_| [vec![signature], vec![0; bytes - 1]].concat(),
            &|_| vec![0xe6],
            &|good| [&[0xe2], good].concat(),
        ];
        for (index, mark) in marks.iter().enumerate() {
            let (heard, origins, receiver) = spoil(&|good| Some(mark(good)));
            assert!(heard == gapped && origins[36] == Origin::Concealed, "{codec}, mark {index}");
            assert_eq!(receiver.discarded + receiver.source.sequence.lost(), 0);
        }
        let (flagged, ..) = spoil(&|good| Some([&[0xe0], good].concat()));
        assert!(flagged == play(format(codec), &whole).0, "{codec}");
    }
}

#[test]
fn lost_gsm_frames_are_repeated_and_muted_as_by_the_librarys_own_handler() {
    let mut sending = coded(format(Codec::Gsm), &sine(313.0, 0.3, 8000, 1000));
    sending[20..45].fill(None);
    let (mut handler, mut frame) = (RxDtxHandler::new(1), UnpackedFrame::default());
    let expected = sending.iter().flat_map(|packet| {
        if let Some((_, payload)) = packet {
            frame = UnpackedFrame::from_gsm_byte_frame(payload).unwrap();
        }
        handler.receive_traffic_frame(&frame, packet.is_none(), false).1
    });
    let (expected, (heard, ..)): (Vec<_>, _) =
        (expected.collect(), play(format(Codec::Gsm), &sending));
    // From the second lost frame on, the grid positions are random.
    assert!(heard[160..21 * 160] == expected[160..21 * 160]);
    assert!(
        (rms_db(&heard[21 * 160..30 * 160]) - rms_db(&expected[21 * 160..30 * 160])).abs() < 3.0
    );
    assert!(rms_db(&heard[36 * 160..45 * 160]) < -60.0, "muted within 320 ms");
}
