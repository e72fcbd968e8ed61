//! Senders whose timestamps waver, stand still or run at the wrong rate.

use std::sync::LazyLock;

use proptest::{prelude::*, sample::select};

use super::*;

static SAID: LazyLock<Vec<i16>> = LazyLock::new(|| speech("hts1a", 8000)[..16_000].to_vec());

#[derive(Debug, Clone, Copy)]
enum Fault {
    /// Each is off by up to this share of a packet.
    Wavers(f64),
    /// Each step is, so that the error adds up.
    Wanders(f64),
    /// At this many times the right rate.
    Runs(f64),
    /// They move only in every so many packets.
    Sticks(u32),
    /// Once, by this many packets.
    Leaps(i32),
}

fn faults() -> impl Strategy<Value = Fault> {
    prop_oneof![
        (0.0..0.9).prop_map(Fault::Wavers),
        (0.0..0.4).prop_map(Fault::Wanders),
        select(&[0.0, 1.0 / 6.0, 0.5, 44.1 / 48.0, 1.01, 1.5, 2.0, 6.0, 8.0][..])
            .prop_map(Fault::Runs),
        (2..6u32).prop_map(Fault::Sticks),
        (-12..12).prop_map(Fault::Leaps),
    ]
}

fn formats() -> impl Strategy<Value = Format> {
    select(&CODECS[..]).prop_flat_map(|codec| {
        select(Format::packet_times(codec))
            .prop_map(move |packet_ms| Format { packet_ms, ..Format::new(codec, Rate::Hz8000) })
    })
}

/// `more` meddles with the packets too.
fn hear(trial: &Trial, fault: Fault, mut more: impl FnMut(&mut Outgoing)) -> Outcome {
    let (mut random, mut drift) = (fastrand::Rng::with_seed(trial.impairment.seed), 0.0);
    let ticks = (trial.format.packet_ms * u64::from(trial.format.clock_hz()) / 1000) as f64;
    trial.run(&SAID, |packet| {
        let (index, chance) = (packet.index as f64, 2.0 * random.f64() - 1.0);
        let packets = match fault {
            Fault::Wavers(share) => index + share * chance,
            Fault::Wanders(share) => {
                drift += share * chance;
                index + drift
            }
            Fault::Runs(rate) => index * rate,
            Fault::Sticks(count) => index - index % f64::from(count),
            Fault::Leaps(count) => index + if index >= 20.0 { count.into() } else { 0.0 },
        };
        packet.timestamp = (packets * ticks).round() as i64 as u32;
        more(packet);
    })
}

proptest! {
    #![proptest_config(crate::seeded(400))]

    #[test]
    fn an_even_stream_plays_as_with_exact_timestamps(format in formats(), fault in faults(), seed in any::<u64>(), phase in 0..20_000i64) {
        let impairment = Impairment { seed, ..Impairment::default() };
        let trial = Trial { format, phase, impairment, ..Trial::new(format.codec) };
        let (exact, odd) = (trial.run(&SAID, |_| {}), hear(&trial, fault, |_| {}));
        prop_assert!(odd.heard == exact.heard);
        prop_assert_eq!(odd.receiver.source.sequence.lost() + odd.receiver.discarded, 0);
    }
}

#[test]
fn loss_and_reordering_cost_no_more_than_with_exact_timestamps() {
    let meddle = |packet: &mut Outgoing| {
        packet.copies = [1, 1, 2, 1, 1, 1, 1, 1, 0][packet.index % 9];
        packet.at += if packet.index % 7 == 6 { 25_000 } else { 0 };
    };
    for codec in CODECS {
        let trial = Trial::new(codec);
        let exact = trial.run(&SAID, meddle);
        for fault in [Fault::Wavers(0.2), Fault::Runs(0.0), Fault::Runs(0.5), Fault::Runs(2.0)] {
            assert!(hear(&trial, fault, meddle).heard == exact.heard, "{codec}: {fault:?}");
        }
    }
}

#[test]
fn a_pause_is_kept_though_the_timestamps_say_nothing() {
    for fault in [Fault::Wavers(0.2), Fault::Runs(0.0), Fault::Runs(2.0)] {
        let pause = |packet: &mut Outgoing| {
            packet.copies = usize::from(!(40..70).contains(&packet.index));
            packet.sequence = packet.sequence.wrapping_sub(if packet.index >= 70 { 30 } else { 0 });
        };
        let trial = Trial::new(Codec::L16);
        assert!(hear(&trial, fault, pause).heard == trial.run(&SAID, pause).heard, "{fault:?}");
    }
}
