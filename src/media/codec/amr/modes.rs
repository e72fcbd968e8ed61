//! Which AMR mode is sent to a far end that asks for one (RFC 4867, 4.3.1 and 8.1).

use super::BEST_MODE;

/// A base station can change mode only on every other frame.
const CHANGE_EVERY_MS: u64 = 40;
const NO_REQUEST: u8 = 15;

/// What the far end has allowed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ModeSet {
    /// A bit for each mode, the lowest for mode 0.
    pub allowed: u8,
    /// A change goes only as far as the next allowed mode.
    pub by_neighbours: bool,
}

impl Default for ModeSet {
    fn default() -> Self {
        Self { allowed: u8::MAX, by_neighbours: false }
    }
}

impl ModeSet {
    fn has(self, mode: u8) -> bool {
        mode <= BEST_MODE && self.allowed >> mode & 1 == 1
    }
}

pub struct ModeChooser {
    set: ModeSet,
    highest: u8,
    wanted: u8,
    current: u8,
}

impl ModeChooser {
    pub fn new(set: ModeSet, highest: u8) -> Self {
        Self { set, highest, wanted: highest, current: highest }
    }

    /// Takes the far end's latest request. One for a mode outside the set is ignored.
    pub fn request(&mut self, mode: u8) {
        if mode == NO_REQUEST || self.set.has(mode) {
            self.wanted = mode.min(self.highest);
        }
    }

    /// The mode for the frame that starts at `at_ms`.
    pub fn mode(&mut self, at_ms: u64, packet_ms: u64) -> u8 {
        let may_change = at_ms.is_multiple_of(CHANGE_EVERY_MS) && at_ms.is_multiple_of(packet_ms);
        if self.current != self.wanted && may_change {
            let is_allowed = |mode: &u8| self.set.by_neighbours && self.set.has(*mode);
            let neighbour = if self.wanted > self.current {
                (self.current + 1..self.wanted).find(is_allowed)
            } else {
                (self.wanted..self.current).rfind(is_allowed)
            };
            self.current = neighbour.unwrap_or(self.wanted);
        }
        self.current
    }
}
