//! Says every 10 ms whether a line holds more than its background, and whether that is a voice.
//!
//! The background is the line's noise and what is left of its echo. Each band is compared with its
//! own, so a voice is found beside a louder hum. The thresholds were set with `scripts/benchmark
//! speech --voices tuned-on`.

mod evidence;
mod meter;
mod noise_floor;
mod pitch;

pub use meter::{Level, Meter};

use std::ops::Range;

use evidence::{Evidence, Observation};
use meter::FIRST_GUESS_DBFS;
use noise_floor::NoiseFloor;

use super::{
    mean_square,
    spectrum::{BANDS, Bands, Frame, voice_power},
};

// Thresholds of `contrast`. Steady noise has about 0.5, and seldom passes 4.
const FAINT: f32 = 6.0;
const SOUND: f32 = 7.0;
const MAY_BE_PITCHED: f32 = 6.0;
const CLEAR: f32 = 8.0;
/// About 12 dB in each band.
const STRONG: f32 = 300.0;
/// For the mean of about 90 ms, which varies less.
const FAINT_FOR_LONG: f32 = 2.0;
/// For that mean from 125 to 1000 Hz alone, where a soft vowel has nearly all its power.
const FAINT_VOWEL: f32 = 1.1;
const VOWEL_BANDS: Range<usize> = 1..8;
const LONG_PACE: f32 = 0.2;
/// A hop adds no more than this many times the noise to that mean, so a loud one soon fades from it.
const LONG_CAP: f32 = 8.0;

/// Over what is left of an echo, for enough hops to be more than a codec's slip.
const OVER_ECHO_LEFT: f32 = 3.7;
const HOPS_FOR_A_SOUND: u8 = 3;
const WELL_OVER_ECHO_LEFT: f32 = 7.0;
const HOPS_FOR_A_VOICE: u8 = 9;
/// Over the whole echo, which counts at once.
const OVER_WHOLE_ECHO: f32 = 20.0;
/// Within this many hops of a voice, any sound over the echo is more of it.
const SAME_PHRASE_HOPS: u8 = 30;

/// A voice among other voices is clear by its power alone, at this many times the usual.
const RAISED: f32 = 1.8;
/// The usual spectrum follows the line within about a second, and a hop raises it as one of at most
/// this many times its power would.
const USUAL_PACE: f32 = 0.01;
const USUAL_CAP: f32 = 4.0;
/// It stays within this many times the noise, and so falls with it.
const MOST_USUAL: f32 = 30.0;
/// It does not rise for this many hops after a voice.
const SAME_WORD_HOPS: u8 = 10;

/// Each is surer than the one before.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    #[default]
    Background,
    /// Worth mixing, but too likely to be chance to unmute anyone.
    Faint,
    Sound,
    /// No click, but without a pitch.
    Lasting,
    Voice,
}

/// The most power that a line's echo is thought to have in a hop.
pub struct ExpectedEcho {
    pub whole: Bands,
    /// After the canceller.
    pub left: Bands,
}

pub struct VoiceDetector {
    floor: NoiseFloor<BANDS>,
    /// What the line has held lately but for voices: noise that swells, a crowd, a keyboard.
    usual: Bands,
    last_bands: Bands,
    /// Each band's power against the noise, over the last few hops.
    long_ratios: Bands,
    evidence: Evidence,
    hops_over_echo: u8,
    hops_well_over_echo: u8,
    hops_since_voice: u8,
}

impl Default for VoiceDetector {
    fn default() -> Self {
        Self {
            floor: NoiseFloor::new(mean_square(FIRST_GUESS_DBFS) / BANDS as f32),
            usual: [0.0; BANDS],
            last_bands: [0.0; BANDS],
            long_ratios: [0.0; BANDS],
            evidence: Evidence::default(),
            hops_over_echo: 0,
            hops_well_over_echo: 0,
            hops_since_voice: u8::MAX,
        }
    }
}

impl VoiceDetector {
    /// Takes a hop's spectrum as it came in.
    pub fn learn_noise(&mut self, bands: &Bands, meter: &Meter) {
        // What is loud counts anyway, and would hide a soft word that follows it.
        if !meter.is_in_dropout() && !meter.is_loud(meter.level.varying) {
            self.floor.push(bands);
        }
    }

    /// Takes a hop that is much like the last one that was judged.
    pub fn learn_the_same_noise(&mut self, meter: &Meter) {
        let bands = self.last_bands;
        self.learn_noise(&bands, meter);
    }

    pub fn noise(&self, meter: &Meter) -> Bands {
        let least = meter.never / BANDS as f32;
        // A quiet line's pauses are not looked at, so its bands have learned only from its sounds.
        let most = if meter.is_quiet() { meter.noise().varying / 8.0 } else { f32::MAX };
        self.floor.levels.map(|level| level.min(most).max(least))
    }

    /// Takes the number of hops that were not judged since the last one.
    pub fn skip(&mut self, hops: u64) {
        if hops == 0 {
            return;
        }
        let hops = u8::try_from(hops).unwrap_or(u8::MAX);
        self.evidence.skip(hops);
        self.hops_since_voice = self.hops_since_voice.saturating_add(hops);
        let kept = (1.0 - USUAL_PACE).powi(hops.into());
        self.usual = self.usual.map(|power| power * kept);
        self.last_bands = [0.0; BANDS];
        self.hops_over_echo = 0;
        self.hops_well_over_echo = 0;
    }

    /// Takes a hop's spectrum after the echo canceller. The meter has had the hop's level.
    pub fn judge(&mut self, hop: &Frame, echo: Option<&ExpectedEcho>, meter: &Meter) -> Verdict {
        let (bands, noise) = (hop.bands, self.noise(meter));
        // Two hops vary less than one, but a loud one must not make its end ring.
        let recent: Bands = std::array::from_fn(|band| {
            bands[band].midpoint(self.last_bands[band].min(4.0 * bands[band]))
        });
        self.last_bands = bands;
        self.hops_since_voice = self.hops_since_voice.saturating_add(1);

        let mut level = meter.level.varying;
        let mut background = noise;
        let (least, most) = if let Some(echo) = echo {
            background = sum(&noise, &echo.left);
            level = level.min(voice_power(&bands) - voice_power(&echo.left));
            self.against_echo(&recent, &background, &echo.whole)
        } else {
            (self.against_noise(&bands, &recent, &noise, meter), Verdict::Voice)
        };

        let usual = std::array::from_fn(|band| background[band].max(self.usual[band]));
        let novelty = if least >= Verdict::Sound { contrast(&recent, &usual) } else { 0.0 };
        let is_raised =
            least >= Verdict::Sound && voice_power(&recent) > voice_power(&usual) * RAISED;
        let is_clear =
            (is_raised || novelty > CLEAR) && meter.knows_the_noise() && self.floor.is_known();
        let is_strong = novelty > STRONG && echo.is_none();
        let pitch = || (novelty > MAY_BE_PITCHED).then(|| pitch::find(&hop.powers, &usual));
        let verdict = self
            .evidence
            .push(Observation { level, is_loud: meter.is_loud(level), is_clear, is_strong }, pitch)
            .clamp(least, most);
        if verdict == Verdict::Voice {
            self.hops_since_voice = 0;
            self.floor.distrust_the_start();
        }
        let may_rise = echo.is_none() && self.hops_since_voice >= SAME_WORD_HOPS;
        self.follow_usual(&bands, &noise, if may_rise { USUAL_CAP } else { 1.0 });
        verdict
    }

    fn against_noise(
        &mut self,
        bands: &Bands,
        recent: &Bands,
        noise: &Bands,
        meter: &Meter,
    ) -> Verdict {
        if meter.is_quiet() {
            return meter.verdict();
        }
        for (band, ratio) in self.long_ratios.iter_mut().enumerate() {
            *ratio += ((bands[band] / noise[band]).clamp(1e-3, LONG_CAP) - *ratio) * LONG_PACE;
        }
        let over_noise = contrast(recent, noise);
        let level = meter.level;
        // The bands end at 4 kHz.
        let is_treble = meter.is_sudden(level) && level.varying > 8.0 * bands.iter().sum::<f32>();
        if over_noise > SOUND || is_treble {
            Verdict::Sound
        } else if over_noise > FAINT || self.is_faint_for_long() {
            Verdict::Faint
        } else {
            Verdict::Background
        }
    }

    fn is_faint_for_long(&self) -> bool {
        let excesses = self.long_ratios.map(excess);
        voice_power(&excesses) > FAINT_FOR_LONG
            || excesses[VOWEL_BANDS].iter().sum::<f32>() > FAINT_VOWEL
    }

    /// The least and the most that the hop can be.
    fn against_echo(
        &mut self,
        recent: &Bands,
        background: &Bands,
        whole: &Bands,
    ) -> (Verdict, Verdict) {
        let over_echo = contrast(recent, background);
        let tally = |hops: u8, holds| {
            if holds { (hops + 1).min(HOPS_FOR_A_VOICE + 2) } else { hops.saturating_sub(1) }
        };
        self.hops_over_echo = tally(self.hops_over_echo, over_echo > OVER_ECHO_LEFT);
        self.hops_well_over_echo = tally(self.hops_well_over_echo, over_echo > WELL_OVER_ECHO_LEFT);
        if over_echo <= OVER_ECHO_LEFT {
            (Verdict::Background, Verdict::Background)
        } else if self.hops_well_over_echo >= HOPS_FOR_A_VOICE
            || self.hops_since_voice < SAME_PHRASE_HOPS
            || contrast(recent, &sum(background, whole)) > OVER_WHOLE_ECHO
        {
            (Verdict::Sound, Verdict::Voice)
        } else if self.hops_over_echo >= HOPS_FOR_A_SOUND {
            (Verdict::Sound, Verdict::Sound)
        } else {
            (Verdict::Background, Verdict::Background)
        }
    }

    fn follow_usual(&mut self, bands: &Bands, noise: &Bands, cap: f32) {
        for (band, usual) in self.usual.iter_mut().enumerate() {
            *usual = usual.clamp(noise[band], noise[band] * MOST_USUAL);
            *usual += (bands[band].min(*usual * cap) - *usual) * USUAL_PACE;
        }
    }
}

fn sum(a: &Bands, b: &Bands) -> Bands {
    std::array::from_fn(|band| a[band] + b[band])
}

/// How far a spectrum stands above a background.
fn contrast(bands: &Bands, background: &Bands) -> f32 {
    voice_power(&std::array::from_fn(|band| excess(bands[band] / background[band])))
}

/// Of a ratio of powers. It ranks as a likelihood ratio does, without the logarithm.
fn excess(ratio: f32) -> f32 {
    (ratio.sqrt() - 1.0).max(0.0).powi(2)
}
