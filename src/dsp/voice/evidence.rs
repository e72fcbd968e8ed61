//! Tells a voice from clicks, knocks and swells of noise.
//!
//! A voice holds a pitch, and is not the faint ringing after a bang. A sound without one can still
//! last, as a whisper or a hiss does and a click does not.

use super::{Verdict, pitch::Pitch};

/// What is loud for this many hops counts as a voice.
const LOUD_HOPS: u8 = 10;

/// A pitch this strong for this many hops is a voice.
const PITCHED: f32 = 0.28;
const PITCHED_HOPS: u8 = 3;
/// And this is one even right after a bang.
const PLAINLY_PITCHED: f32 = 0.55;
const PLAINLY_PITCHED_HOPS: u8 = 4;
/// How far a voice's period moves in a hop.
const GLIDE: f32 = 0.1;
/// The strongest period is often one of these multiples of the last.
const MULTIPLES: [f32; 4] = [1.0, 1.5, 2.0, 3.0];

/// A bang is remembered as a level that falls by 13 dB a second. What is 9 dB below is its ringing.
const BANG_DECAY: f32 = 0.97;
const RINGING: f32 = 0.13;
/// A voice has faded this many hops after it was last found.
const VOICE_END_HOPS: u8 = 5;
/// A sound that has fallen by 5 dB within this many hops is dying away.
const DYING: f32 = 0.3;
const DYING_HOPS: usize = 5;
/// A sound lasts if it stays for this many hops within 7 dB of the highest level that is kept.
const LASTING: f32 = 0.2;
const LASTING_HOPS: usize = 6;
const KEPT_HOPS: usize = 8;

/// One hop, less its echo.
pub struct Observation {
    /// The mean square.
    pub level: f32,
    pub is_loud: bool,
    /// Whether it stands well above what the line has held lately.
    pub is_clear: bool,
    /// Whether it stands so far above it that, if it lasts, it may be a whisper.
    pub is_strong: bool,
}

pub struct Evidence {
    bang: f32,
    hops_since_voice: u8,
    /// The levels of the latest hops, newest first, and zero for those that were not clear.
    levels: [f32; KEPT_HOPS],
    period: usize,
    loud_hops: u8,
    pitched_hops: u8,
    plainly_pitched_hops: u8,
}

impl Default for Evidence {
    fn default() -> Self {
        Self {
            bang: 0.0,
            hops_since_voice: u8::MAX,
            levels: [0.0; KEPT_HOPS],
            period: 0,
            loud_hops: 0,
            pitched_hops: 0,
            plainly_pitched_hops: 0,
        }
    }
}

impl Evidence {
    /// Takes hops that were not looked at. What goes on after them has to prove itself anew.
    pub fn skip(&mut self, hops: u8) {
        self.follow_bang(0.0);
        self.bang *= BANG_DECAY.powi(hops.into());
        self.hops_since_voice = self.hops_since_voice.saturating_add(hops);
        self.levels = [0.0; KEPT_HOPS];
        self.loud_hops = 0;
        self.follow_pitch(None);
    }

    /// Says what the hop proves, if anything. `pitch` is called only when it matters.
    pub fn push(&mut self, hop: Observation, pitch: impl FnOnce() -> Option<Pitch>) -> Verdict {
        self.loud_hops = count(self.loud_hops, hop.is_loud);
        self.levels.copy_within(..KEPT_HOPS - 1, 1);
        self.levels[0] = if hop.is_clear { hop.level } else { 0.0 };
        self.follow_bang(hop.level);
        let is_dying = hop.level < self.highest(DYING_HOPS) * DYING;
        self.follow_pitch(if is_dying { None } else { pitch() });

        let is_ringing = hop.level < self.bang * RINGING;
        let is_pitched = !is_ringing && self.pitched_hops >= PITCHED_HOPS
            || self.plainly_pitched_hops >= PLAINLY_PITCHED_HOPS;
        let has_lasted = !is_ringing && self.has_lasted();
        if is_pitched || has_lasted && hop.is_strong {
            self.hops_since_voice = 0;
            Verdict::Voice
        } else if self.loud_hops >= LOUD_HOPS {
            Verdict::Voice
        } else if has_lasted {
            Verdict::Lasting
        } else {
            Verdict::Background
        }
    }

    fn has_lasted(&self) -> bool {
        let lowest = self.highest(KEPT_HOPS) * LASTING;
        let latest = &self.levels[..LASTING_HOPS];
        latest.iter().all(|&level| level > 0.0)
            && latest.windows(2).all(|pair| pair[0].midpoint(pair[1]) > lowest)
    }

    fn highest(&self, hops: usize) -> f32 {
        self.levels[..hops].iter().copied().fold(0.0, f32::max)
    }

    fn follow_bang(&mut self, level: f32) {
        self.hops_since_voice = self.hops_since_voice.saturating_add(1);
        // A loud word is no bang, and must not hide a soft one.
        let before = if self.hops_since_voice <= VOICE_END_HOPS { 0.0 } else { self.bang };
        // It stops at one, far above the numbers that are slow to compute with.
        self.bang = level.max(before * BANG_DECAY).max(1.0);
    }

    fn follow_pitch(&mut self, pitch: Option<Pitch>) {
        let Some(Pitch { period, strength }) = pitch else {
            self.pitched_hops = 0;
            self.plainly_pitched_hops = 0;
            return;
        };
        let before = std::mem::replace(&mut self.period, period);
        let ratio = period.max(before) as f32 / period.min(before).max(1) as f32;
        let goes_on = MULTIPLES.iter().any(|multiple| (ratio / multiple - 1.0).abs() < GLIDE);
        let pitched_before = if goes_on { self.pitched_hops } else { 0 };
        self.pitched_hops = count(pitched_before, strength > PITCHED);
        self.plainly_pitched_hops =
            count(self.plainly_pitched_hops, goes_on && strength > PLAINLY_PITCHED);
    }
}

/// The hops in a row in which something has held.
fn count(so_far: u8, holds: bool) -> u8 {
    if holds { so_far.saturating_add(1) } else { 0 }
}
