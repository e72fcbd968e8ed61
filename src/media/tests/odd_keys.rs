//! Keys from senders who bend RFC 4733, and as tones over a line that loses packets.

use proptest::{collection::vec, prelude::*, sample::select};

use super::*;
use crate::mixer::{Admission, Line, Sent, Treatment, Voice};

const EVENTS: u8 = 101;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Stamping {
    Standard,
    /// Every packet has the time at which it leaves.
    EveryPacket,
    /// The same, and each tells only of its own 20 ms.
    EverySegment,
    /// The repeats of the end are each this much later.
    LaterEnds(u32),
    /// All presses have one timestamp.
    Frozen,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Marking {
    First,
    /// The first packet is sent three times.
    RepeatedStart,
    Every,
    None,
}

#[derive(Debug, Clone, Copy)]
struct Habits {
    stamping: Stamping,
    marking: Marking,
    ends: u32,
    /// The repeats of the end leave together with it.
    ends_at_once: bool,
    /// They also have its sequence number.
    repeats_numbers: bool,
    /// Audio goes on between the events, and takes numbers too.
    sends_audio: bool,
}

const STANDARD: Habits = Habits {
    stamping: Stamping::Standard,
    marking: Marking::First,
    ends: 3,
    ends_at_once: false,
    repeats_numbers: false,
    sends_audio: false,
};

fn habits() -> impl Strategy<Value = Habits> {
    use Stamping::{EveryPacket, EverySegment, Frozen, LaterEnds, Standard};
    let stamping = select(
        &[
            Standard,
            EveryPacket,
            EverySegment,
            LaterEnds(1),
            LaterEnds(160),
            LaterEnds(480),
            Frozen,
        ][..],
    );
    let marking =
        select(&[Marking::First, Marking::RepeatedStart, Marking::Every, Marking::None][..]);
    (stamping, marking, select(&[1, 3][..]), any::<[bool; 3]>()).prop_map(
        |(stamping, marking, ends, [ends_at_once, repeats_numbers, sends_audio])| Habits {
            stamping,
            marking,
            ends,
            ends_at_once,
            repeats_numbers,
            sends_audio,
        },
    )
}

/// Each is a key, its length and the pause after it, in packets of 20 ms.
type Presses = Vec<(char, u32, u32)>;

fn presses() -> impl Strategy<Value = Presses> {
    vec((select(&['*', '*', '*', '#'][..]), 3..15u32, 4..15u32), 1..6)
}

/// Each packet with the time at which it leaves.
fn send(habits: Habits, presses: &Presses) -> Vec<(Micros, Vec<u8>)> {
    let (mut packets, mut start, mut sequence) = (Vec::new(), 0, 65_530u16);
    for &(key, length, pause) in presses {
        let starts = if habits.marking == Marking::RepeatedStart { 3 } else { 1 };
        let steps = std::iter::repeat_n(1, starts).chain(2..length + habits.ends);
        for (index, step) in steps.enumerate() {
            let repeat = step.saturating_sub(length);
            let timestamp = match habits.stamping {
                Stamping::Standard => start * 160,
                Stamping::EveryPacket | Stamping::EverySegment => (start + step - 1) * 160,
                Stamping::LaterEnds(ticks) => start * 160 + repeat * ticks,
                Stamping::Frozen => 0,
            };
            let is_marked = match habits.marking {
                Marking::First | Marking::RepeatedStart => index < starts,
                marking => marking == Marking::Every,
            };
            let steps = if habits.stamping == Stamping::EverySegment { 1 } else { step - repeat };
            let mut event = telephone_event::hash(step >= length, steps as u16 * 160);
            event[0] -= u8::from(key == '*');
            if repeat == 0 || !habits.repeats_numbers {
                sequence = sequence.wrapping_add(1 + u16::from(habits.sends_audio));
            }
            let head =
                header(EVENTS | u8::from(is_marked) << 7, sequence, timestamp.wrapping_sub(900), 1);
            let leaves = start + step - if habits.ends_at_once { repeat } else { 0 };
            packets.push((Micros::from(leaves) * 20_000, [&head[..], &event].concat()));
        }
        start += length + pause;
        sequence = sequence.wrapping_add(pause as u16 - 2);
    }
    packets
}

fn receive(packets: &[(Micros, Vec<u8>)], impairment: Impairment, copies: usize) -> String {
    let format = Format::new(Codec::Pcma, Rate::Hz8000);
    let mut receiver = Receiver::new(format, Rate::Hz8000, 8, Some(EVENTS)).unwrap();
    let mut network = Network::new(impairment, 400, 16);
    // A microsecond apart, so that packets which leave together stay in order.
    for (index, (leaves, packet)) in (0..).zip(packets) {
        (0..copies).for_each(|_| network.send(packet, leaves + index));
    }
    network.deliver(Micros::MAX, |packet, arrival| receiver.take(packet, arrival));
    std::iter::from_fn(|| receiver.read(0, 20, &mut [0; 160]).key).collect()
}

fn digits(presses: &Presses) -> String {
    presses.iter().map(|press| press.0).collect()
}

/// Whether leaving some of `pressed` out gives `heard`.
fn is_among(heard: &str, pressed: &str) -> bool {
    let mut pressed = pressed.chars();
    heard.chars().all(|digit| pressed.any(|key| key == digit))
}

proptest! {
    #![proptest_config(crate::seeded(4000))]

    #[test]
    fn each_press_is_one_digit_whatever_the_senders_habits(habits in habits(), presses in presses(), copies in 1..3usize) {
        prop_assert_eq!(receive(&send(habits, &presses), Impairment::default(), copies), digits(&presses));
    }

    #[test]
    fn loss_and_jitter_never_add_a_digit(
        habits in habits(), presses in presses(), copies in 1..3usize,
        loss_percent in 0.0..20.0, jitter_ms in 0..40u64, seed in any::<u64>(),
    ) {
        let heard = receive(&send(habits, &presses), Impairment { loss_percent, jitter_ms, seed }, copies);
        prop_assert!(is_among(&heard, &digits(&presses)), "{heard}");
    }

    #[test]
    fn heavy_reordering_never_adds_a_digit(is_restamped: bool, presses in presses(), jitter_ms in 200..500u64, seed: u64) {
        let stamping = if is_restamped { Stamping::EveryPacket } else { Stamping::Standard };
        let packets = send(Habits { stamping, ..STANDARD }, &presses);
        let heard = receive(&packets, Impairment { loss_percent: 0.0, jitter_ms, seed }, 1);
        prop_assert!(heard.matches('*').count() <= digits(&presses).matches('*').count(), "{heard}");
    }

    #[test]
    fn a_standard_sender_loses_no_digit_to_loss_and_jitter(presses in presses(), jitter_ms in 0..60u64, seed in any::<u64>()) {
        let impairment = Impairment { loss_percent: 10.0, jitter_ms, seed };
        prop_assert_eq!(receive(&send(STANDARD, &presses), impairment, 1), digits(&presses));
    }
}

#[test]
fn ends_are_one_digit_however_much_later_they_are_stamped() {
    for ticks in [560, 800, 8000, 1 << 30, 160u32.wrapping_neg() / 4] {
        let packets =
            send(Habits { stamping: Stamping::LaterEnds(ticks), ..STANDARD }, &vec![('*', 4, 4)]);
        assert_eq!(receive(&packets, Impairment::default(), 1), "*", "{ticks}");
    }
}

#[test]
fn a_recording_that_is_played_for_each_press_counts_each_time() {
    for keys in ["###", "#**", "*#*"] {
        for every in [250_000, 400_000, 1_200_000, 3_000_000] {
            let replay = |(index, key): (Micros, char)| {
                let recording = send(STANDARD, &vec![(key, 5, 4)]).into_iter();
                recording.map(move |(leaves, packet)| (leaves + index * every, packet))
            };
            let packets: Vec<_> = (0..).zip(keys.chars()).flat_map(replay).collect();
            assert_eq!(receive(&packets, Impairment::default(), 1), keys, "every {every} µs");
        }
    }
}

/// A dispatcher's line, which finds keys in what a receiver gives it.
struct Listener {
    line: Line,
    sent: Sent,
    voice: Voice,
    digits: String,
}

impl Listener {
    fn new() -> Self {
        let rate = Rate::Hz8000;
        Self {
            line: Line::new(rate),
            sent: Sent::new(rate),
            voice: Voice::new(rate),
            digits: String::new(),
        }
    }

    fn hear(&mut self, frame: &[i16], origin: Origin) {
        let treatment = Treatment { origin, admission: Admission::Gated, gain: 1.0 };
        self.voice.begin_frame();
        self.digits.extend(self.line.process(frame, &self.sent.to(0), treatment, &mut self.voice));
    }
}

fn tones(keys: &str, ms: usize, pause_ms: usize) -> Vec<i16> {
    let press = |(low, high)| {
        let tone = sum(&sine(low, 0.2, 8000, ms), &sine(high, 0.2, 8000, ms));
        [silence(8000, pause_ms), tone].concat()
    };
    keys.chars().map(key_frequencies).flat_map(press).chain(silence(8000, 400)).collect()
}

#[test]
fn a_tone_that_loses_packets_is_still_one_digit() {
    let keys = "***###111555999000".repeat(10);
    for codec in CODECS {
        for (seed, ms, pause_ms) in [(1, 200, 200), (2, 200, 103), (3, 500, 151)] {
            let impairment = Impairment { loss_percent: 3.0, jitter_ms: 0, seed };
            let mut link =
                Link::new(Format::new(codec, Rate::Hz8000), Rate::Hz8000, impairment).unwrap();
            let mut listener = Listener::new();
            for frame in tones(&keys, ms, pause_ms).chunks_exact_mut(160) {
                let origin = link.carry(frame).origin;
                listener.hear(frame, origin);
            }
            // Opus can spoil a whole tone whose start is lost.
            let (heard, least) = (listener.digits, if codec == Codec::Opus { 179 } else { 180 });
            assert!(is_among(&heard, &keys) && heard.len() >= least, "{codec}, {ms} ms: {heard}");
        }
    }
}

#[test]
fn tones_with_nothing_sent_between_them_are_told_apart_only_if_each_is_marked() {
    // Without marks this is one tone, with holes that a relay has closed by numbering anew.
    let cases = [40, 60, 100, 400].into_iter().flat_map(|ms| [(ms, true, "###"), (ms, false, "#")]);
    for (pause_ms, marks, digits) in cases.chain([(600, false, "###")]) {
        let said = tones("###", 100, pause_ms);
        let is_sent: Vec<_> = said.chunks(160).map(|frame| peak(frame) > 0.0).collect();
        let mut sequence = 0;
        let Outcome { heard, origins, .. } = Trial::new(Codec::Pcma).run(&said, |packet| {
            packet.copies = is_sent[packet.index].into();
            sequence += packet.copies as u16;
            packet.sequence = sequence;
            packet.is_marked = marks && !is_sent[packet.index.saturating_sub(1)];
        });
        let mut listener = Listener::new();
        heard.chunks(160).zip(origins).for_each(|(frame, origin)| listener.hear(frame, origin));
        assert_eq!(listener.digits, digits, "{pause_ms} ms");
    }
}

#[test]
fn late_copies_of_a_press_are_no_recording_that_is_played_again() {
    for late in [200_000, 400_000, 1_200_000, 2_400_000] {
        let audio = (0..300).map(|index: u16| {
            let head = header(8, index + 10, 160 * u32::from(index), 1);
            (160_000 + Micros::from(index) * 20_000, [head, vec![0xd5; 160]].concat())
        });
        let copy = |copy: Micros| {
            let press = send(STANDARD, &vec![('*', 5, 4)]).into_iter();
            press.map(move |(leaves, packet)| (leaves + copy * late, packet))
        };
        let mut packets: Vec<_> = (0..3).flat_map(copy).chain(audio).collect();
        packets.sort();
        assert_eq!(receive(&packets, Impairment::default(), 1), "*", "{late} µs late");
    }
}

#[test]
fn zeros_after_an_event_are_no_key() {
    let mut packets = send(STANDARD, &vec![('*', 5, 4)]);
    packets.iter_mut().for_each(|(_, packet)| packet.extend([0; 8]));
    assert_eq!(receive(&packets, Impairment::default(), 1), "*");
}

#[test]
fn a_tone_is_one_digit_through_a_stall_or_a_long_loss() {
    for (ms, is_lost) in [600_i64, 1100].into_iter().flat_map(|ms| [(ms, false), (ms, true)]) {
        let said = [tones("*", 2000, 200), silence(8000, 1000)].concat();
        let outage = 500_000..500_000 + ms * 1000;
        let Outcome { heard, origins, .. } = Trial::new(Codec::Pcma).run(&said, |packet| {
            if outage.contains(&packet.at) {
                (packet.at, packet.copies) =
                    (outage.end + packet.index as Micros, usize::from(!is_lost));
            }
        });
        let mut listener = Listener::new();
        heard.chunks(160).zip(origins).for_each(|(frame, origin)| listener.hear(frame, origin));
        assert_eq!(listener.digits, "*", "{ms} ms, lost: {is_lost}");
    }
}
