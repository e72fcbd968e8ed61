//! One dispatcher's keys, matched against the call's DTMF sequences.

use arrayvec::ArrayVec;

use crate::{DtmfSettings, vocabulary::duration::millis};

/// A phone that sends a key two ways sends both within this time.
const SAME_PRESS_MS: u64 = 500;
/// A tone waits in the jitter buffer, which its event has passed by, and may come out in pieces.
const TONE_AFTER_EVENT_MS: u64 = 1700;

/// How a key reached us.
#[derive(Clone, Copy)]
pub enum Way {
    Command,
    Tone,
    /// An RFC 4733 telephone-event.
    Event,
}

pub enum Sequence {
    TalkStart,
    TalkStop,
    Release,
}

struct Press {
    digit: char,
    at_ms: u64,
    ways: u8,
}

impl Press {
    fn has_come(&self, way: Way) -> bool {
        self.ways & 1 << way as u8 != 0
    }
}

#[derive(Default)]
pub struct Keypad {
    digits: ArrayVec<u8, 8>,
    last_ms: u64,
    recent: ArrayVec<Press, 8>,
}

impl Keypad {
    /// Whether this is a recent press arriving another way.
    pub fn is_repeat(&mut self, digit: char, way: Way, now_ms: u64) -> bool {
        if self.pair(digit, way, now_ms) {
            return true;
        }
        push_over(&mut self.recent, Press { digit, at_ms: now_ms, ways: 1 << way as u8 });
        false
    }

    /// Notes that a recent press has come this way too, if this can be one.
    pub fn pair(&mut self, digit: char, way: Way, now_ms: u64) -> bool {
        let is_same = |press: &&mut Press| {
            let is_tone_of_event = matches!(way, Way::Tone) && press.has_come(Way::Event);
            let age_ms = now_ms - press.at_ms;
            press.digit == digit
                && (is_tone_of_event && age_ms <= TONE_AFTER_EVENT_MS
                    || !press.has_come(way) && age_ms <= SAME_PRESS_MS)
        };
        let Some(press) = self.recent.iter_mut().find(is_same) else { return false };
        if !press.has_come(way) {
            (press.ways, press.at_ms) = (press.ways | 1 << way as u8, now_ms);
        }
        true
    }

    /// The latest key is still down. A phone may tell of it another way only once it is up.
    pub fn hold(&mut self, now_ms: u64) {
        if let Some(press) = self.recent.last_mut().filter(|it| now_ms - it.at_ms <= SAME_PRESS_MS)
        {
            press.at_ms = now_ms;
        }
    }

    pub fn press(&mut self, digit: char, now_ms: u64, settings: &DtmfSettings) -> Option<Sequence> {
        if now_ms - std::mem::replace(&mut self.last_ms, now_ms) > millis(settings.timeout) {
            self.digits.clear();
        }
        push_over(&mut self.digits, digit as u8);
        let (_, sequence) = [
            (settings.talk_start, Sequence::TalkStart),
            (settings.talk_stop, Sequence::TalkStop),
            (settings.release, Sequence::Release),
        ]
        .into_iter()
        .find(|(keys, _)| {
            let start = self.digits.len().saturating_sub(keys.len());
            !keys.is_empty() && self.digits[start..].eq_ignore_ascii_case(keys.as_bytes())
        })?;
        // `#**` and then `*` is not `***`.
        self.digits.clear();
        Some(sequence)
    }
}

fn push_over<T, const N: usize>(items: &mut ArrayVec<T, N>, item: T) {
    if items.is_full() {
        items.remove(0);
    }
    items.push(item);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tone_that_is_late_or_in_pieces_adds_nothing_to_its_event() {
        let mut keypad = Keypad::default();
        let arrivals = [
            (Way::Event, 0),
            (Way::Tone, 900),
            (Way::Tone, 1100),
            (Way::Event, 1200),
            (Way::Tone, 2000),
            (Way::Tone, 5000),
        ];
        let counts = arrivals.map(|(way, at_ms)| !keypad.is_repeat('*', way, at_ms));
        assert_eq!(counts, [true, false, false, true, false, true]);
    }
}
