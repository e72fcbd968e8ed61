//! Counts packets by their sequence numbers, as RFC 3550, A.1 does.

/// How far back a packet can be and still count as reordered.
pub const REORDERING: i64 = 127;
/// A longer leap is a new numbering, not a loss.
const DROPOUT: i64 = 3000;

#[derive(Default)]
pub struct Sequence {
    /// Goes on counting when the numbers wrap.
    pub highest: i64,
    /// Which of the numbers up to the highest have come, newest in the lowest bit.
    seen: u128,
    pub expected: u64,
    pub received: u64,
}

impl Sequence {
    pub fn lost(&self) -> u64 {
        self.expected.saturating_sub(self.received)
    }

    /// How far `number` is above the highest, if it can belong to the same numbering.
    pub fn ahead(&self, number: u16) -> Option<i64> {
        let ahead = i64::from(number.wrapping_sub(self.highest as u16) as i16);
        (-REORDERING..DROPOUT).contains(&ahead).then_some(ahead)
    }

    /// Whether one packet is all that there is of this numbering.
    pub fn is_new(&self) -> bool {
        self.seen == 1
    }

    pub fn has_seen(&self, ahead: i64) -> bool {
        ahead <= 0 && self.seen >> -ahead & 1 == 1
    }

    /// The packet with `number` comes next.
    pub fn restart(&mut self, number: u16) {
        self.highest = i64::from(number) - 1;
        self.seen = 0;
    }

    /// Says whether the packet is new.
    pub fn count(&mut self, ahead: i64) -> bool {
        if self.has_seen(ahead) {
            return false;
        }
        if ahead > 0 {
            self.highest += ahead;
            self.expected += ahead as u64;
            self.seen = self.seen.unbounded_shl(ahead as u32);
        }
        self.seen |= 1 << (-ahead).max(0);
        self.received += 1;
        true
    }
}
