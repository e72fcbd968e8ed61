//! A pause for which the sender has described its noise (RFC 3389).

use crate::media::comfort_noise::{Background, Generator};

/// A sender need describe its noise only once, but one that has gone must not hiss for ever.
const LONGEST_MS: u64 = 30_000;

#[derive(Default)]
pub struct Pause {
    /// Set from the description until speech comes again.
    noise: Option<Background>,
    /// Where on the timeline it starts.
    from: i64,
    since_described_ms: u64,
    generator: Generator,
}

impl Pause {
    pub fn describe(&mut self, noise: Background, from: i64) {
        self.noise = Some(noise);
        self.from = from;
        self.since_described_ms = 0;
    }

    pub fn end(&mut self) {
        self.noise = None;
    }

    pub fn pass(&mut self, ms: u64) {
        self.since_described_ms = self.since_described_ms.saturating_add(ms);
        if self.since_described_ms > LONGEST_MS {
            self.end();
        }
    }

    /// Whether it lies between the audio that was decoded and the packet that waits.
    pub fn lies_between(&self, decoded_end: i64, waiting_start: Option<i64>) -> bool {
        self.noise.is_some()
            && decoded_end <= self.from
            && waiting_start.is_none_or(|start| start >= self.from)
    }

    /// Says whether there is noise.
    pub fn fill(&mut self, out: &mut [i16]) -> bool {
        self.noise.inspect(|noise| self.generator.fill(noise, out)).is_some()
    }
}
