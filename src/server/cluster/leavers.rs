//! A relay's members whom the anchor has said to have left, until it confirms who is still there.
//!
//! They must not be brought to a new anchor, unless the old one had only lost this relay.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use crate::Name;

/// Someone who has left is in the call for one more frame.
pub const AFTER_LEAVING: Duration = Duration::from_millis(50);
/// A relay that has not looked at its trunk for this long has been frozen.
const FROZEN: Duration = Duration::from_secs(1);
/// For this long after a break, the anchor may be telling of the members that it has lost through it.
const AFTER_A_BREAK: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Leavers {
    told: HashMap<Name, Instant>,
    looked: Option<Instant>,
    broken: Option<Instant>,
}

impl Leavers {
    pub fn note_trunk(&mut self, is_hearing: bool) {
        let now = Instant::now();
        if self.looked.replace(now).is_some_and(|then| now - then > FROZEN) || !is_hearing {
            self.broken = Some(now);
        }
    }

    pub fn add(&mut self, who: Name, is_hearing: bool) {
        self.note_trunk(is_hearing);
        if self.broken.is_none_or(|then| then.elapsed() > AFTER_A_BREAK) {
            self.told.insert(who, Instant::now());
        }
    }

    pub fn remove(&mut self, who: &Name) {
        self.told.remove(who);
    }

    pub fn contains(&self, who: &Name) -> bool {
        self.told.contains_key(who)
    }

    /// The anchor has said who was there at `asked`. Says whether that was too early for anyone.
    pub fn confirm(&mut self, asked: Instant) -> bool {
        self.told.retain(|_, told| *told + AFTER_LEAVING > asked);
        !self.told.is_empty()
    }
}
