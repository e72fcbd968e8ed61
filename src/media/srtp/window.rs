//! Which of the latest packets have come, so that none is taken twice (RFC 3711, 3.3.2).

#[derive(Clone, Copy, Default)]
pub struct Window {
    latest: u64,
    /// One bit for each index from `latest` down.
    seen: u128,
}

impl Window {
    pub fn latest(&self) -> Option<u64> {
        (self.seen != 0).then_some(self.latest)
    }

    /// Says whether `index` is new. One that is too old to tell is not.
    pub fn admit(&mut self, index: u64) -> bool {
        let distance = u32::try_from(index.abs_diff(self.latest)).unwrap_or(u32::MAX);
        if index > self.latest {
            self.latest = index;
            self.seen = self.seen.unbounded_shl(distance) | 1;
            return true;
        }
        let bit = 1u128.unbounded_shl(distance);
        let is_new = bit != 0 && self.seen & bit == 0;
        self.seen |= bit;
        is_new
    }
}
