//! Finds the keys on a line, and marks the blocks that hold their tones.

use std::ops::Range;

use super::{BLOCKS, Block, Origin, since};
use crate::dsp::{
    BLOCK_MS,
    echo::{Echo, LONGEST_DELAY},
    history::Past,
    spectrum::HOP,
    tone_detector::ToneDetector,
};

/// A window this pure is muted before it has lasted long enough to be a key.
const SURE_PURITY: f32 = 0.93;
/// After silence a less pure one is muted too, for this long. Then it is a vowel.
const LONGEST_ONSET_MS: u64 = 20;
/// After a key, more are likely, and a less pure window is enough.
const KEYING_MS: u64 = 300;
/// That ends once this much speech has gone out in one piece.
const SYLLABLE_MS: u64 = 30;
/// Speech codecs ring on after a tone. It is over when the level leaves this range of the tone's.
const RINGING_LEVEL: Range<f32> = 1e-6..0.5;
const RINGING_MS: u64 = 80;
/// They also smear an onset. What resembles a key in this range of the last one's level is one.
const NEXT_KEY_LEVEL: Range<f32> = 0.25..4.0;

/// A key is looked for in what was sent this many samples to each side of a known echo's delay.
const ECHO_SLACK: isize = 320;
/// An echo that is not known yet is taken to be 12 dB down, and either may be 5 dB stronger.
const UNKNOWN_COUPLING: f32 = 0.063;
const ECHO_MARGIN: f32 = 3.2;

pub struct Keys {
    tones: ToneDetector,
    tone_level: f32,
    ringing: bool,
    since_tone_ms: u64,
    since_key_ms: u64,
    /// For how long a sound has resembled a key without becoming one.
    unproved_ms: u64,
}

/// The sound that has left the line.
#[derive(Clone, Copy)]
pub struct Played {
    pub since_sound_ms: u64,
    /// How long the sound that is going on has lasted.
    pub sound_ms: u64,
}

impl Keys {
    pub fn new(block: usize) -> Self {
        Self {
            tones: ToneDetector::new(block),
            tone_level: 0.0,
            ringing: false,
            since_tone_ms: u64::MAX,
            since_key_ms: u64::MAX,
            unproved_ms: 0,
        }
    }

    pub fn reset(&mut self) {
        self.tones.reset();
        self.since_tone_ms = u64::MAX;
        self.since_key_ms = u64::MAX;
    }

    pub fn is_down(&self) -> bool {
        self.since_key_ms == 0
    }

    /// The sender has paused, whatever the samples were.
    pub fn release(&mut self) {
        self.tones.release();
    }

    /// Takes the samples of the last of `blocks`, and gives a key that has just been pressed.
    pub fn push(
        &mut self,
        samples: &[f32],
        blocks: &mut [Block; BLOCKS],
        played: Played,
    ) -> Option<char> {
        let [oldest, .., newest] = blocks;
        let finding =
            self.tones.push(samples, newest.level.total, newest.origin == Origin::Concealed);
        self.since_key_ms = since(self.since_key_ms, finding.held);
        self.since_tone_ms = self.since_tone_ms.saturating_add(BLOCK_MS);
        let keying = finding.held || self.since_key_ms < KEYING_MS && played.sound_ms < SYLLABLE_MS;
        let silent_before = played.since_sound_ms > BLOCK_MS * BLOCKS as u64;
        self.unproved_ms = match finding.tone {
            _ if finding.held => 0,
            Some(tone) if !tone.is_pure() => self.unproved_ms + BLOCK_MS,
            _ => self.unproved_ms.saturating_sub(1),
        };
        let may_be_onset = silent_before && self.unproved_ms <= LONGEST_ONSET_MS;
        let goes_on = self.since_tone_ms <= 2 * BLOCK_MS;
        match finding.tone {
            Some(tone) if keying || may_be_onset || tone.purity >= SURE_PURITY => {
                blocks.iter_mut().for_each(|block| block.is_tone = true);
                self.tone_level = tone.mean_square.max(if goes_on { self.tone_level } else { 0.0 });
                self.since_tone_ms = 0;
                self.ringing = true;
            }
            _ if keying => {
                let level = newest.level.total / self.tone_level;
                let rings = self.since_tone_ms <= RINGING_MS && RINGING_LEVEL.contains(&level);
                self.ringing &= finding.held && goes_on || rings;
                newest.is_tone = self.ringing;
                oldest.is_tone |= NEXT_KEY_LEVEL.contains(&level) && self.tones.resembles_key();
            }
            _ => {}
        }
        finding.pressed
    }

    /// Whether the key that has just been pressed is only the echo of one that was sent down the
    /// line: the talker's tones, or the grant tone. It would count as the dispatcher's.
    pub fn is_echo(&self, key: char, sent: &impl Past, echo: Option<&Echo>) -> bool {
        let (ages, coupling) = match echo {
            Some(echo) => (echo.delay() - ECHO_SLACK..echo.delay() + ECHO_SLACK, echo.coupling()),
            None => (0..LONGEST_DELAY, UNKNOWN_COUPLING),
        };
        let levels = ages.step_by(HOP).filter_map(|age| self.tones.level_in(sent, age, key));
        levels.filter(|level| self.tone_level < level * coupling * ECHO_MARGIN).count() >= 2
    }
}
