//! Events as the log keeps them, in a fifth of the memory.
//!
//! Nothing is allocated for one event. Small blocks that stay would lie scattered among those of calls
//! that have ended, and keep their pages from going back to the system.

use std::{collections::VecDeque, ops::Range};

use arrayvec::ArrayVec;

use crate::{Event, EventKind, Name};

/// Most events are of the same few kinds, with the same fields, and share them with the latest so many.
const RECENT_KINDS: u64 = 32;

pub struct Stored {
    at_ms: u64,
    time: Option<i64>,
    kind: u64,
    /// Where `who` starts among the names. `call` follows it.
    names: u64,
    who_length: u8,
    call_length: u8,
}

impl Stored {
    fn who(&self) -> Range<u64> {
        self.names..self.names + u64::from(self.who_length)
    }

    fn call(&self) -> Range<u64> {
        self.who().end..self.who().end + u64::from(self.call_length)
    }
}

/// A queue whose items keep their numbers.
struct Numbered<T> {
    items: VecDeque<T>,
    first: u64,
}

impl<T> Default for Numbered<T> {
    fn default() -> Self {
        Self { items: VecDeque::new(), first: 0 }
    }
}

impl<T> Numbered<T> {
    fn end(&self) -> u64 {
        self.first + self.items.len() as u64
    }

    fn get(&self, number: u64) -> &T {
        &self.items[(number - self.first) as usize]
    }

    fn forget_before(&mut self, number: u64) {
        self.items.drain(..number.saturating_sub(self.first) as usize);
        self.first = self.first.max(number);
    }
}

/// The parts of events that vary in size.
#[derive(Default)]
pub struct Store {
    kinds: Numbered<EventKind>,
    names: Numbered<u8>,
}

impl Store {
    pub fn keep(&mut self, Event { at_ms, kind, who, call, time }: Event) -> Stored {
        let mut recent = (self.kinds.first..self.kinds.end()).rev().take(RECENT_KINDS as usize);
        let kind = recent.find(|&known| *self.kinds.get(known) == kind).unwrap_or_else(|| {
            self.kinds.items.push_back(kind);
            self.kinds.end() - 1
        });
        let names = self.names.end();
        let [who_length, call_length] = [who, call].map(|name| {
            let octets = name.as_deref().unwrap_or_default().as_bytes();
            self.names.items.extend(octets);
            octets.len() as u8
        });
        Stored { at_ms, time, kind, names, who_length, call_length }
    }

    /// Events are forgotten in the order in which they were kept.
    pub fn forget(&mut self, oldest: &Stored) {
        self.kinds.forget_before(oldest.kind.saturating_sub(RECENT_KINDS));
        self.names.forget_before(oldest.call().end);
    }

    fn octets(&self, places: Range<u64>) -> impl Iterator<Item = u8> {
        places.map(|place| *self.names.get(place))
    }

    pub fn is_of(&self, stored: &Stored, call: &str) -> bool {
        self.octets(stored.call()).eq(call.bytes())
    }

    pub fn event(&self, stored: &Stored) -> Event {
        let [who, call] = [stored.who(), stored.call()].map(|places| {
            let octets: ArrayVec<u8, { u8::MAX as usize }> = self.octets(places).collect();
            str::from_utf8(&octets)
                .ok()
                .filter(|it| !it.is_empty())
                .and_then(|it| it.parse::<Name>().ok())
        });
        let kind = self.kinds.get(stored.kind).clone();
        Event { at_ms: stored.at_ms, kind, who, call, time: stored.time }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_come_back_whole_and_forgotten_ones_take_no_room() {
        let (mut random, mut store) = (fastrand::Rng::with_seed(1), Store::default());
        let mut kept = VecDeque::new();
        for at_ms in 0..20_000 {
            let kind = EventKind::DataConfirmed { data_id: random.u64(..40) };
            let [who, call] = [(); 2].map(|()| Name::new(&"é".repeat(random.usize(..63))).ok());
            let event = Event::new(at_ms, kind, who, call);
            kept.push_back((store.keep(event.clone()), event));
            if kept.len() > 50 {
                let (oldest, event) = kept.pop_front().unwrap();
                assert_eq!(store.event(&oldest), event);
                assert!(event.call.is_none_or(|call| store.is_of(&oldest, &call)));
                assert!(!store.is_of(&oldest, "other"));
                store.forget(&oldest);
            }
        }
        assert!(store.kinds.items.len() < 120 && store.names.items.len() <= 50 * 248);
    }
}
