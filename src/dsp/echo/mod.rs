//! Finds and removes the echo of what was sent down a line.
//!
//! ```text
//! sent ─┬─▶ finder: the delay ─▶ canceller ─▶ what is left ─▶ suppression ─▶ correction
//! line ─┘                    └─▶ envelopes: how much of that is echo ─▶ voice detector
//! ```
//!
//! Until the finder has proof, a line is left as it is.

mod canceller;
mod completeness;
mod correction;
mod envelope;
mod filter;
mod finder;
mod search;
mod suppression;

pub use correction::Correction;
pub use finder::Finder;
pub use search::{LINE_SAMPLES, LONGEST_DELAY, Match, SENT_SAMPLES};

use canceller::Cancelled;
use envelope::{Envelope, Pace, Views};
use filter::Filter;

use super::{
    history::Past,
    spectrum::{BAND_BINS, BANDS, Bands, Frame, WINDOW, for_bins, voice_power},
    voice::ExpectedEcho,
};

/// A room has stopped ringing this many samples after the last sound.
const RINGING: isize = 2400;
/// A path whose delay moves by no more than this many samples is followed by the canceller.
const SMALL_SLIP: isize = 12;
/// An echo that is found this many times stronger than known is on a new path.
const LOUDER: f32 = 2.5;
/// The margin on what is left of a new echo, whose first syllable understates it.
const FIRST_MARGIN: f32 = 4.0;
/// The margin on the envelope of the whole echo.
const WHOLE_MARGIN: f32 = 2.0;
/// At this mismatch the canceller is given no credit, and from this one on the delay is in doubt.
const USELESS: f32 = 0.7;
const DOUBTFUL: f32 = 0.6;
/// Spreads a band's power over its bins.
const PER_BIN: f32 = 1.0 / BAND_BINS as f32;

/// The echo is missing from a hop that has less than this share of it, as when a phone mutes itself.
const MISSING: f32 = 0.05;
/// It should be plain to see in a hop where it would be this many times the noise.
const PLAIN: f32 = 40.0;
/// For how many such hops it may be missing before it is forgotten: at first, and at most.
const FIRST_TRUST: f32 = 30.0;
const MOST_TRUST: f32 = 500.0;
/// After this many it is no longer reckoned with.
const AWAY_HOPS: u8 = 15;
/// What is left of the sums for the coupling after one hop.
const COUPLING_MEMORY: f32 = 0.995;

/// The echo path of a line that has one.
pub struct Echo {
    /// In samples at 8 kHz.
    delay: isize,
    filter: Filter,
    views: Views,
    whole: Envelope,
    left: Envelope,
    /// The coupling with which it was found.
    proved: f32,
    trust: f32,
    missing_hops: u8,
    /// Running sums of power over the hops of pure echo.
    returned: f32,
    sent: f32,
}

/// One hop on its way through.
pub struct Hop {
    sent: Frame,
    cancelled: Cancelled,
    pub expected: ExpectedEcho,
}

/// What else is on the line in a hop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Company {
    None,
    /// There was a sound a moment ago, and a soft one may go on.
    Recent,
    Sound,
}

impl Echo {
    pub fn new(found: Match) -> Self {
        Self {
            delay: found.delay,
            filter: Filter::new(found.coupling),
            views: Views::default(),
            whole: Envelope::new(found.coupling),
            left: Envelope::new(found.coupling * FIRST_MARGIN),
            proved: found.coupling,
            trust: FIRST_TRUST,
            missing_hops: 0,
            returned: found.coupling,
            sent: 1.0,
        }
    }

    pub fn delay(&self) -> isize {
        self.delay
    }

    /// The echo's power against that of what was sent.
    pub fn coupling(&self) -> f32 {
        (self.returned / self.sent).max(self.proved * MISSING)
    }

    /// Whether cancelling has borne the proof out.
    pub fn is_confirmed(&self) -> bool {
        self.trust > 2.0 * FIRST_TRUST
    }

    /// Whether it has been missing for too long.
    pub fn is_gone(&self) -> bool {
        self.trust < 0.0
    }

    /// Takes a new proof, and says whether the path has changed.
    pub fn follow(&mut self, found: Match) -> bool {
        // Only the part that matches is sure to be echo and not a voice.
        if found.coupling * found.likeness.powi(2) > self.coupling() * LOUDER {
            *self = Self::new(found);
        } else if (found.delay - self.delay).abs() > SMALL_SLIP {
            self.delay = found.delay;
            self.filter = Filter::new(found.coupling);
            self.left = self.whole.clone();
            self.missing_hops = 0;
        } else if self.is_away() {
            self.missing_hops = 0;
        } else {
            return false;
        }
        true
    }

    /// Whether anything that was sent can be coming back.
    pub fn is_due(&self, sent: &impl Past) -> bool {
        sent.silent_for() <= self.delay + WINDOW as isize + RINGING
    }

    pub fn cancel(&mut self, line: &Frame, sent: &impl Past) -> Hop {
        let sent = Frame::of(sent, self.delay);
        let mut cancelled = canceller::cancel(&mut self.filter, line, &sent.spectrum);
        self.views.push(&sent.bands);
        if self.is_away() && !cancelled.has_worked {
            cancelled.left = Frame::from(line.spectrum.clone());
            let expected = ExpectedEcho { whole: [0.0; BANDS], left: [0.0; BANDS] };
            return Hop { sent, cancelled, expected };
        }
        let whole = self.whole.predict(&self.views).map(|power| power * WHOLE_MARGIN);
        let usually_left = self.left.predict(&self.views);
        let missed = (cancelled.mismatch / USELESS).powi(2).min(1.0);
        let left = std::array::from_fn(|band| usually_left[band].max(missed * whole[band]));
        Hop { sent, cancelled, expected: ExpectedEcho { whole, left } }
    }

    pub fn learn(&mut self, line: &Frame, hop: &Hop, noise: &Bands, company: Company) {
        let (line_power, noise_power) = (voice_power(&line.bands), voice_power(noise));
        let sent_power = voice_power(&hop.sent.bands);
        let due = sent_power * self.proved;
        // The estimate knows which bands come back at all.
        let due = due.min(hop.cancelled.estimate.max(due * MISSING));
        let is_missing = line_power < due * MISSING + noise_power && due > noise_power;

        let is_cancelled = hop.cancelled.has_worked;
        // Noise can hide that an echo is missing, but cannot make cancelling work.
        if due > noise_power * if is_cancelled { 1.0 } else { PLAIN } {
            self.follow_presence(is_missing, is_cancelled);
        }
        // What is known of a path is kept for when its echo comes back.
        if is_missing || self.is_away() {
            return;
        }
        let pace = company.pace();
        self.left.learn(&self.views, &hop.left().bands, noise, pace);
        let slower = Pace { rise: pace.rise * 0.3, fall: pace.fall / 4.0, ..pace };
        self.whole.learn(&self.views, &line.bands, noise, slower);

        // With nothing to learn from, nothing is forgotten.
        if due < noise_power / 10.0 {
            return;
        }
        let doubt = std::array::from_fn(|band| {
            PER_BIN
                * (hop.cancelled.unexplained[band] + noise[band] + 0.3 * hop.expected.left[band])
        });
        self.filter.learn(&for_bins(&doubt), company.drift());
        if company == Company::None {
            self.returned = self.returned * COUPLING_MEMORY + line_power - noise_power;
            self.sent = self.sent * COUPLING_MEMORY + sent_power;
        }
    }

    /// It has been missing for long enough that it must not cost a word, but may yet come back.
    fn is_away(&self) -> bool {
        self.missing_hops >= AWAY_HOPS
    }

    /// Takes a hop in which the echo should be plain to see.
    fn follow_presence(&mut self, is_missing: bool, is_cancelled: bool) {
        if is_missing {
            self.trust -= 1.0;
            self.missing_hops = (self.missing_hops + 1).min(AWAY_HOPS + 2);
        } else if is_cancelled {
            self.trust = (self.trust + 2.0).min(MOST_TRUST);
            self.missing_hops = self.missing_hops.saturating_sub(2);
        } else {
            self.trust -= if self.is_confirmed() { 0.2 } else { 0.7 };
        }
    }
}

impl Hop {
    /// What the canceller left.
    pub fn left(&self) -> &Frame {
        &self.cancelled.left
    }

    /// Whether the echo is not where it was.
    pub fn casts_doubt(&self) -> bool {
        self.cancelled.mismatch > DOUBTFUL
    }
}

impl Company {
    /// Alone, about one hop in nine stays above an envelope. Under a voice it hardly moves: if it
    /// sank, the echo would pass for more of that voice, and keep it down.
    fn pace(self) -> Pace {
        match self {
            Self::None => Pace { rise: 0.35, fall: 0.04, reach: f32::INFINITY },
            Self::Recent => Pace { rise: 0.08, fall: 0.015, reach: f32::INFINITY },
            Self::Sound => Pace { rise: 0.004, fall: 0.0015, reach: 6.0 },
        }
    }

    /// How far the path may change in a hop. Under a voice the filter keeps what it knows.
    fn drift(self) -> f32 {
        if self == Self::None { 0.004 } else { 0.001 }
    }
}
