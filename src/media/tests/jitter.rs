use proptest::{collection::vec, prelude::*};

use super::*;

fn tone(seconds: usize) -> Vec<i16> {
    sine(313.0, 0.3, 8000, seconds * 1000)
}

/// A steady tone has neither a hole nor a click.
#[track_caller]
fn assert_whole(heard: &[i16]) {
    let (quietest, sharpest, natural) = (quietest_db(heard), sharpest(heard), sharpest(&tone(1)));
    assert!(
        quietest > -14.5 && sharpest < 1.5 * natural,
        "down to {quietest} dB, and {} times as sharp",
        sharpest / natural
    );
}

#[test]
fn on_a_clean_network_speech_is_untouched_and_waits_22_ms_at_most() {
    let said = speech("hts1a", 8000);
    for phase in (0..20_000).step_by(700) {
        let Outcome { heard, delays_ms, .. } =
            Trial { phase, ..Trial::new(Codec::L16) }.run(&said, |_| {});
        let delay = if phase > 18_000 { 320 } else { 160 };
        assert!(
            heard[delay + 40..][..said.len() - 40] == said[40..] && largest(&delays_ms) <= 22.0,
            "{phase}"
        );
    }
}

#[test]
fn every_codec_and_packet_time_carries_speech() {
    let said = speech("hts1a", 8000);
    for (codec, octet_align) in
        CODECS.map(|codec| (codec, false)).into_iter().chain([(Codec::Amr, true)])
    {
        for &packet_ms in Format::packet_times(codec) {
            let format = Format { packet_ms, octet_align, ..Format::new(codec, Rate::Hz16000) };
            let Outcome { heard, receiver, .. } =
                Trial { format, ..Trial::new(codec) }.run(&said, |_| {});
            let likeness = alignment(&said, &heard, 600).1;
            assert!(
                likeness > 0.7 && receiver.discarded + receiver.source.sequence.lost() == 0,
                "{format:?}: {likeness}"
            );
        }
    }
}

#[test]
fn a_clock_that_is_a_thousandth_off_for_an_hour_gives_no_skip_and_no_growing_delay() {
    let said = tone(3600);
    for pace in [1.001, 0.999] {
        let Outcome { heard, delays_ms, .. } =
            Trial { pace, ..Trial::new(Codec::L16) }.run(&said, |_| {});
        assert_whole(&heard[800..said.len() - 40_000]);
        assert!(
            largest(&delays_ms[..179_000]) < 45.0,
            "{pace}: {} ms",
            largest(&delays_ms[..179_000])
        );
    }
}

#[test]
fn three_packets_lost_in_a_row_are_concealed_without_a_crack() {
    for codec in CODECS {
        let run = |lost: std::ops::Range<usize>| {
            Trial::new(codec)
                .run(&tone(2), |packet| packet.copies = usize::from(!lost.contains(&packet.index)))
        };
        let (whole, Outcome { heard, receiver, .. }) = (run(0..0).heard, run(50..53));
        let (first_db, sharpness) = (
            rms_db(&heard[8160..8320]),
            sharpest(&heard[4000..12_000]) / sharpest(&whole[4000..12_000]),
        );
        assert!(
            first_db > -22.0 && sharpness < 2.0 && receiver.source.sequence.lost() == 3,
            "{codec}: {first_db} dB, {sharpness} times as sharp"
        );
    }
}

#[test]
fn a_lost_packet_is_rebuilt_from_the_one_after_it() {
    let said = speech("hts1a", 8000);
    for codec in [Codec::Opus, Codec::Pcma] {
        // Every tenth packet is lost. With the next one early it can help, and otherwise not.
        let run = |loses: bool, early: bool| {
            let outcome = Trial::new(codec).run(&said, |packet| {
                packet.copies = usize::from(!loses || packet.index % 10 != 5);
                packet.at += if early && packet.index % 10 == 6 { 0 } else { 20_000 };
            });
            outcome.heard
        };
        let likeness = |early| alignment(&run(false, false), &run(true, early), 0).1;
        let (helped, alone) = (likeness(true), likeness(false));
        println!("{codec}: {helped:.3} with the next packet, {alone:.3} without");
        assert!(1.0 - helped < 0.8 * (1.0 - alone));
    }
}

#[test]
fn reordering_and_duplicates_change_nothing() {
    let Outcome { heard, receiver, .. } = Trial::new(Codec::L16).run(&tone(10), |packet| {
        (packet.at, packet.copies) =
            (packet.at + if packet.index % 5 == 0 { 45_000 } else { 0 }, 1 + packet.index % 3);
    });
    assert_whole(&heard[16_000..79_000]);
    assert_eq!(
        (receiver.source.sequence.received, receiver.source.sequence.lost(), receiver.discarded),
        (500, 0, 499)
    );
}

#[test]
fn audio_goes_on_through_whatever_a_sender_renumbers() {
    for ssrc in [1, 2] {
        for sequence in [0, 40_000, 65_500, 1000] {
            for timestamp in [0, 0x8765_4321, 80_000, 8000u32.wrapping_neg(), 0x7000_0000] {
                let Outcome { heard, delays_ms, .. } =
                    Trial::new(Codec::L16).run(&tone(4), |packet| {
                        if packet.index >= 100 {
                            (packet.ssrc, packet.sequence) =
                                (ssrc, packet.sequence.wrapping_add(sequence));
                            packet.timestamp = packet.timestamp.wrapping_add(timestamp);
                        }
                    });
                // A small step back cannot be told from duplicates at once, and gets 100 ms.
                let from = if (ssrc, sequence, timestamp as i32) == (1, 65_500, -8000) {
                    16_160 + 800
                } else {
                    800
                };
                let (quietest, delay) =
                    (quietest_db(&heard[from..31_000]), largest(&delays_ms[from / 160..]));
                assert!(
                    quietest > -14.5 && delay < 25.0,
                    "{ssrc} {sequence} {timestamp}: {quietest} dB, {delay} ms"
                );
            }
        }
    }
}

#[test]
fn silence_suppression_is_no_loss_and_adds_no_delay() {
    for timestamps_go_on in [true, false] {
        let Outcome { heard, delays_ms, receiver, .. } =
            Trial::new(Codec::L16).run(&tone(7), |packet| {
                let skipped = (packet.index / 150 * 100) as u32;
                packet.copies = usize::from(packet.index % 150 < 50);
                packet.sequence = packet.sequence.wrapping_sub(skipped as u16);
                packet.timestamp =
                    packet.timestamp.wrapping_sub(if timestamps_go_on { 0 } else { skipped * 160 });
            });
        assert_whole(&heard[24_320..32_000]);
        assert_eq!((peak(&heard[9000..24_000]), receiver.source.sequence.lost()), (0.0, 0));
        assert!(delays_ms[340] < 22.0);
    }
}

#[test]
fn the_delay_follows_the_network_up_and_down() {
    let (said, mut random) = (speech("ve9qrp", 8000), fastrand::Rng::with_seed(3));
    let Outcome { delays_ms, receiver, .. } =
        Trial::new(Codec::Pcma).run(&said[..480_000], |packet| {
            packet.at +=
                if (500..1500).contains(&packet.index) { random.i64(0..120_000) } else { 0 };
        });
    let [before, during, after] =
        [100..500, 700..1500, 2250..2900].map(|frames| mean(&delays_ms[frames]));
    assert!(
        before < 22.0 && (50.0..90.0).contains(&during) && after < 22.0,
        "{before} {during} {after}"
    );
    assert!(receiver.playout.late < 25, "{} were too late", receiver.playout.late);
}

#[test]
fn after_a_stall_no_word_is_lost_and_the_delay_comes_back() {
    let said = speech("hts", 8000);
    let Outcome { heard, delays_ms, receiver, .. } = Trial::new(Codec::L16).run(&said, |packet| {
        packet.at = if (50..90).contains(&packet.index) {
            1_800_000 + packet.index as Micros
        } else {
            packet.at
        };
    });
    assert!(
        receiver.playout.late == 0
            && db(energy(&heard) / energy(&said)).abs() < 0.5
            && delays_ms[400] < 22.0,
        "{}",
        delays_ms[400]
    );
}

#[test]
fn a_sender_that_sends_in_bursts_is_heard_whole() {
    let burst = |packet: &mut Outgoing| {
        packet.at = (packet.at / 256_000 + 1) * 256_000 + packet.index as Micros % 1000
    };
    assert_whole(&Trial::new(Codec::L16).run(&tone(10), burst).heard[16_000..79_000]);
}

#[test]
fn jitter_and_loss_cost_little_delay() {
    let impairment = Impairment { loss_percent: 3.0, jitter_ms: 40, seed: 7 };
    let Outcome { delays_ms, receiver, .. } =
        Trial { impairment, ..Trial::new(Codec::Pcma) }.run(&speech("hts", 8000), |_| {});
    // A packet waits for what is left of the worst transit, which is 20 ms on average.
    assert!(mean(&delays_ms[100..]) < 45.0 && receiver.playout.late < 3);
    assert!(
        (20..55).contains(&receiver.source.sequence.lost())
            && (9000.0..18_000.0).contains(&receiver.source.jitter)
    );
}

proptest! {
    #![proptest_config(crate::seeded(600))]

    #[test]
    fn no_packets_make_the_receiver_panic_or_allocate(
        codec in 0..CODECS.len(),
        packets in vec((0..3u32, -3..200i16, prop_oneof![-400..2000i32, any::<i32>()], 0..60_000i64, prop_oneof![vec(any::<u8>(), 0..70), vec(any::<u8>(), 1900..1920)]), 0..120),
    ) {
        let format = Format::new(CODECS[codec], Rate::Hz8000);
        let mut receiver = Receiver::new(format, Rate::Hz16000, PAYLOAD_TYPE, Some(101)).unwrap();
        let (mut sequence, mut timestamp, mut now, mut due) = (0u16, 0u32, 0, 0);
        for (ssrc, ahead, later, wait, payload) in packets {
            (sequence, timestamp, now) = (sequence.wrapping_add_signed(ahead), timestamp.wrapping_add_signed(later), now + wait);
            let packet = [header(if ssrc == 2 { 101 } else { PAYLOAD_TYPE }, sequence, timestamp, ssrc), payload].concat();
            assert_no_alloc(|| {
                receiver.take(&packet, now);
                while due < now {
                    let ms = if due % 7 == 0 { 10 } else { 20 };
                    receiver.read(due, ms, &mut [0; 320][..16 * ms as usize]);
                    due += ms as Micros * 1000;
                }
            });
        }
        prop_assert_eq!(violation_count(), 0);
    }
}
