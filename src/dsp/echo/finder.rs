//! Decides when a search for echo is worth its cost, and when its matches are proof.

use std::sync::LazyLock;

use super::search::{FFT, Match, Signals};
use crate::dsp::{history::Past, spectrum::HOP_MS};

/// A line may spend this many searches in quick succession, and earns them back slowly.
const MOST_SEARCHES: u64 = 12;
const EARNED_EVERY_MS: u64 = 1400;
/// A search costs as much as this many that end at once, because the line is too loud for an echo.
const GLANCES: u64 = 4;
const QUICKEST_MS: u64 = 20;
/// Matches at one delay are proof once their evidence adds up to this.
const PROOF: f32 = 0.28;
/// This much is proof even of an echo that lacks some bands, or is unlikely.
const PLAIN_PROOF: f32 = 0.9;
/// A loud match would cost a loud word if it were chance. Likely are 9 dB down, or 6 dB over the known.
const LIKELY_COUPLING: f32 = 0.125;
const LIKELY_RISE: f32 = 4.0;
/// Delays this close, in samples, are the same: AMR shifts a waveform by that much.
const SAME_DELAY: isize = 12;

pub struct Finder {
    savings_ms: u64,
    /// How much suspicious sound there has been since the last search.
    unsearched_ms: u64,
    since_search_ms: u64,
    delay: isize,
    evidence: f32,
    /// Whether the last match has earned another search.
    has_follow_up: bool,
}

impl Default for Finder {
    fn default() -> Self {
        // Its tables are too slow to build in the middle of a frame.
        LazyLock::force(&FFT);
        Self {
            savings_ms: MOST_SEARCHES * EARNED_EVERY_MS,
            unsearched_ms: 0,
            since_search_ms: 0,
            delay: 0,
            evidence: 0.0,
            has_follow_up: false,
        }
    }
}

impl Finder {
    /// Call it for every hop.
    pub fn tick(&mut self) {
        self.since_search_ms += HOP_MS;
        self.savings_ms = (self.savings_ms + HOP_MS).min(MOST_SEARCHES * EARNED_EVERY_MS);
    }

    /// Takes a hop with sound that may be echo. `known` is the coupling of the echo so far.
    pub fn suspect(
        &mut self,
        line: &impl Past,
        sent: &impl Past,
        known: Option<f32>,
    ) -> Option<Match> {
        self.unsearched_ms += HOP_MS;
        let is_paid_for = self.has_follow_up || self.savings_ms >= EARNED_EVERY_MS;
        // The more have been spent in vain, the further apart the rest are.
        let spent = MOST_SEARCHES - self.savings_ms / EARNED_EVERY_MS;
        let wait_ms = if self.has_follow_up { QUICKEST_MS } else { QUICKEST_MS * (1 + spent / 4) };
        if self.unsearched_ms < wait_ms || !is_paid_for {
            return None;
        }
        self.unsearched_ms = 0;
        let mut signals = Signals::default();
        let may_be_echo = signals.read(line, sent);
        if !std::mem::take(&mut self.has_follow_up) {
            self.savings_ms -=
                if may_be_echo { EARNED_EVERY_MS } else { EARNED_EVERY_MS / GLANCES };
        }
        let new_ms = std::mem::take(&mut self.since_search_ms);
        let Some(found) = may_be_echo.then(|| signals.search(new_ms)).flatten() else {
            self.evidence /= 2.0;
            return None;
        };
        if (found.delay - std::mem::replace(&mut self.delay, found.delay)).abs() > SAME_DELAY {
            self.evidence = 0.0;
        }
        self.evidence += found.evidence;
        let is_likely = found.coupling < known.map_or(LIKELY_COUPLING, |known| known * LIKELY_RISE);
        let is_proved = self.evidence >= PLAIN_PROOF
            || self.evidence >= PROOF && is_likely && found.is_complete(line, sent);
        self.has_follow_up = !is_proved && self.evidence > PROOF / 8.0;
        if is_proved {
            self.evidence = 0.0;
        }
        is_proved.then_some(found)
    }
}
