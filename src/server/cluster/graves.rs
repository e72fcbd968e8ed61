//! The calls that someone has released. A copy that has lived on in a node that was frozen or cut off
//! must end too, and not bring the call back.

use std::collections::{HashMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::{Event, EventKind, Name, ReleaseReason};

const MOST: usize = 20_000;
/// Two nodes' times for one moment in a call differ by less.
const TOLERANCE_MS: i64 = 1000;

/// What tells a call from others with its id. The times are milliseconds since 1970.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Life {
    pub born: Option<i64>,
    /// When an emergency was last declared in it.
    pub emergency: Option<i64>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Grave {
    life: Life,
    released: i64,
}

impl Life {
    pub fn of(event: &Event) -> Self {
        Self {
            born: event.time.map(|time| time.saturating_sub_unsigned(event.at_ms)),
            emergency: None,
        }
    }
}

impl Grave {
    /// A timer or a limit on one side of a cut says nothing about the other.
    pub fn for_event(event: &Event, life: Life) -> Option<Self> {
        use ReleaseReason::{Dispatcher, Network, Originator};
        let is_deliberate = matches!(
            event.kind,
            EventKind::CallReleased { reason: Network | Dispatcher | Originator }
        );
        event.time.filter(|_| is_deliberate).map(|released| Self { life, released })
    }

    /// An emergency that the releasing side has never seen keeps a copy alive.
    fn holds(&self, copy: Life) -> bool {
        let is_same = copy
            .born
            .zip(self.life.born)
            .is_some_and(|(a, b)| a < self.released && a.abs_diff(b) < TOLERANCE_MS as u64);
        is_same
            && copy.emergency <= self.life.emergency.map(|seen| seen.saturating_add(TOLERANCE_MS))
    }
}

#[derive(Default)]
pub struct Graves {
    by_call: HashMap<Name, VecDeque<Grave>>,
    /// Oldest first.
    order: VecDeque<Name>,
}

impl Graves {
    pub fn add(&mut self, id: Name, grave: Grave) {
        let known = self.by_call.entry(id).or_default();
        if known.iter().any(|it| it.released == grave.released) {
            return;
        }
        known.push_back(grave);
        self.order.push_back(id);
        if let Some(oldest) = (self.order.len() > MOST).then(|| self.order.pop_front()).flatten()
            && self
                .by_call
                .get_mut(&oldest)
                .is_some_and(|it| it.pop_front().is_some() && it.is_empty())
        {
            self.by_call.remove(&oldest);
        }
    }

    pub fn find(&self, id: &Name, copy: Life) -> Option<Grave> {
        self.by_call.get(id)?.iter().rev().find(|grave| grave.holds(copy)).copied()
    }
}
