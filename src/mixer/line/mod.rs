//! A dispatcher's line on its way to the mixer: keys, echo and steady noise are taken out.
//!
//! The line is delayed by 20 ms. That is the time it takes to recognise a tone before its onset is
//! played, to take an echo out, and to open the gate ahead of the first syllable.
//!
//! What is mixed and whether the dispatcher is talking are two decisions. A wrong "no" to the first
//! loses a word, so the gate opens for any sound; only a voice keeps the talker unmuted.

mod activity;
mod analyst;
mod condition;
mod keys;

pub use condition::Condition;

use activity::Activity;
use analyst::{Analysis, Analyst};
use keys::{Keys, Played};

use super::{Voice, sent::SentTo};
use crate::{
    Rate,
    dsp::{
        BLOCK_MS, LONGEST_BLOCK, NARROW_BLOCK,
        cache::prefetch,
        fade, kernels, mean_square,
        spectrum::HOP_BLOCKS,
        tone_detector::WINDOW_BLOCKS,
        voice::{Level, Verdict},
    },
};

/// The blocks in the tone detector's window, and the one about to be played.
const BLOCKS: usize = WINDOW_BLOCKS + 1;
/// How long the gate stays open after a sound, for soft endings and pauses between words.
const GATE_HOLD_MS: u64 = 500;
/// Louder than this is mixed, however steady.
const ALWAYS_MIXED_DBFS: f32 = -33.0;
/// A sound that is proved to be echo within this time was nothing else. A longer one may hold a voice.
const MISTAKEN_MS: u64 = 600;
/// A tone colours the spectra for this long after it has left the line.
const TONE_SHADOW_MS: u64 = 10;
/// So does a concealed packet, after it has ended.
const CONCEALMENT_SHADOW_MS: u64 = 50;

/// Whether a line may reach the mix.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Admission {
    #[default]
    Closed,
    /// While it holds a sound.
    Gated,
    Open,
}

/// Where a frame's samples come from. A frame that has several kinds counts as the last of them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    /// Made up while the sender says that nobody speaks.
    ComfortNoise,
    #[default]
    Sent,
    /// Made up for a packet that is missing.
    Concealed,
    /// Sent after the sender has left out a pause. It may have been concealed, but nothing was lost.
    AfterPause,
}

#[derive(Clone, Copy)]
pub struct Treatment {
    pub origin: Origin,
    pub admission: Admission,
    /// Applied last, so that it changes no decision.
    pub gain: f32,
}

#[derive(Clone, Copy, Default)]
struct Block {
    level: Level,
    /// As it was when the block came in.
    admission: Admission,
    origin: Origin,
    is_tone: bool,
    /// It holds an echo that was found too late to be cancelled.
    is_echo: bool,
    /// It came while the analysis found a sound.
    is_in_sound: bool,
}

pub struct Line {
    block: usize,
    /// A ring of [`BLOCKS`] blocks.
    samples: Vec<i16>,
    count: usize,
    /// Oldest first.
    blocks: [Block; BLOCKS],
    keys: Keys,
    analyst: Analyst,
    verdict: Verdict,
    activity: Activity,
    played: Played,
    /// How long sound has held the gate open.
    gate_open_ms: u64,
    since_tone_ms: u64,
    always_mixed: f32,
    /// Of the block before.
    gain: Option<f32>,
}

impl Line {
    pub fn new(rate: Rate) -> Self {
        let block = rate.samples(BLOCK_MS);
        Self {
            block,
            samples: vec![0; block * BLOCKS],
            count: 0,
            blocks: Default::default(),
            keys: Keys::new(block),
            analyst: Analyst::new(rate.hz()),
            verdict: Verdict::Background,
            activity: Activity::default(),
            played: Played { since_sound_ms: u64::MAX, sound_ms: 0 },
            gate_open_ms: 0,
            since_tone_ms: u64::MAX,
            always_mixed: mean_square(ALWAYS_MIXED_DBFS),
            gain: None,
        }
    }

    /// Forgets the last dispatcher.
    pub fn reset(&mut self) {
        self.count = 0;
        self.gain = None;
        self.gate_open_ms = 0;
        self.since_tone_ms = u64::MAX;
        self.forget_sound();
        self.blocks = Default::default();
        self.keys.reset();
        self.analyst.reset();
    }

    fn forget_sound(&mut self) {
        self.verdict = Verdict::Background;
        self.activity = Activity::default();
        self.played.since_sound_ms = u64::MAX;
        self.blocks.iter_mut().for_each(|block| block.is_echo = true);
    }

    /// Whether the dispatcher's voice counts in the frame of `frame_ms` that was just given.
    pub fn is_voiced(&self, hangover_ms: u64, frame_ms: u64) -> bool {
        self.activity.counts(hangover_ms, frame_ms)
    }

    /// Whether that frame holds speech beyond doubt, and not only a sound that may be.
    pub fn has_speech(&self, frame_ms: u64) -> bool {
        self.activity.has_speech(frame_ms)
    }

    pub fn has_key_down(&self) -> bool {
        self.keys.is_down()
    }

    pub fn prefetch(&self) {
        prefetch(&self.samples[..]);
        self.analyst.prefetch();
    }

    pub fn condition(&self) -> Condition {
        Condition::of(&self.analyst)
    }

    /// Takes one frame, gives `out` the delayed one, and returns a key pressed in it. Keys are
    /// further apart than a frame is long.
    pub fn process(
        &mut self,
        input: &[i16],
        sent: &SentTo,
        treatment: Treatment,
        out: &mut Voice,
    ) -> Option<char> {
        let (mut pressed, mut sent) = (None, *sent);
        let mut floats = [0.0; LONGEST_BLOCK];
        let floats = &mut floats[..self.block];
        if treatment.origin >= Origin::Concealed {
            // In a hum, what stands in for a lost packet is a new sound, with a pitch.
            let frame_ms = (input.len() / self.block) as u64 * BLOCK_MS;
            self.analyst.doubt_for(frame_ms + CONCEALMENT_SHADOW_MS);
        }
        if treatment.origin == Origin::AfterPause {
            self.keys.release();
        }
        for input in input.chunks_exact(self.block) {
            sent.lag += NARROW_BLOCK as isize;
            if let Some(key) = self.take(input, floats, treatment)
                && !self.keys.is_echo(key, &sent, self.analyst.echo.get())
            {
                pressed = Some(key);
            }
            self.analyse(input, &sent);
            self.give(floats, treatment.gain, out);
        }
        pressed
    }

    fn take(&mut self, input: &[i16], floats: &mut [f32], treatment: Treatment) -> Option<char> {
        self.samples[self.count % BLOCKS * self.block..][..self.block].copy_from_slice(input);
        self.count += 1;
        let Treatment { admission, origin, .. } = treatment;
        let newest =
            Block { level: Level::of(input, floats), admission, origin, ..Block::default() };
        let [_, a, b, c, d] = self.blocks;
        self.blocks = [a, b, c, d, newest];
        self.keys.push(floats, &mut self.blocks, self.played)
    }

    fn analyse(&mut self, input: &[i16], sent: &SentTo) {
        let [.., before, newest] = self.blocks;
        let has_tone = self.blocks.iter().any(|block| block.is_tone);
        self.since_tone_ms = since(self.since_tone_ms, has_tone);
        self.analyst.take_block(input, newest.level);
        if self.count.is_multiple_of(HOP_BLOCKS) {
            let level = newest.level.with(before.level);
            match self.analyst.analyse(level, self.is_near_tone(), sent) {
                Analysis::Holds(verdict) => self.verdict = verdict,
                Analysis::WasEcho if self.gate_open_ms < MISTAKEN_MS => self.forget_sound(),
                Analysis::WasEcho => {}
            }
        }
        // The spectra go on showing a sound after it has been cut off.
        if self.blocks.iter().all(|block| block.level.total < self.analyst.meter.never) {
            self.verdict = Verdict::Background;
        }
        self.blocks[BLOCKS - 1].is_in_sound = self.verdict >= Verdict::Sound;
    }

    fn is_near_tone(&self) -> bool {
        self.since_tone_ms <= TONE_SHADOW_MS
    }

    fn give(&mut self, floats: &mut [f32], gain: f32, out: &mut Voice) {
        let played = self.count % BLOCKS * self.block..(self.count % BLOCKS + 1) * self.block;
        let has_echo = self.analyst.correction.apply(&mut self.samples[played.clone()]);
        if has_echo {
            self.blocks[0].level = Level::of(&self.samples[played.clone()], floats);
        }
        let old_gain = self.gain.replace(gain).filter(|&old| old != gain);
        if self.decide(has_echo) {
            let mut wide = [0; LONGEST_BLOCK];
            kernels::widen(&self.samples[played.clone()], gain, &mut wide);
            if let Some(old) = old_gain {
                fade::from_gain(old, &self.samples[played], self.block, &mut wide);
            }
            out.speak(&wide[..self.block]);
        } else {
            out.rest(self.block);
        }
    }

    /// Judges the oldest block, and says whether it is mixed.
    fn decide(&mut self, has_echo: bool) -> bool {
        let block = self.blocks[0];
        let is_playable = block.admission != Admission::Closed && !block.is_tone && !block.is_echo;
        let may_be_speech = is_playable && block.origin != Origin::ComfortNoise;
        let verdict = if may_be_speech { self.verdict } else { Verdict::Background };

        // The analysis lags an onset and is blind beside a tone, so a block can speak for itself.
        let may_be_onset = verdict >= Verdict::Sound || self.is_near_tone() && !has_echo;
        let is_onset = may_be_onset && self.analyst.meter.is_sudden(block.level);
        let is_sound = may_be_speech && (block.is_in_sound || is_onset);
        self.activity.push(is_sound, verdict);

        let opens = is_sound || verdict == Verdict::Faint || is_playable && self.is_loud(&block);
        self.played = Played {
            since_sound_ms: since(self.played.since_sound_ms, opens),
            sound_ms: if opens { self.played.sound_ms + BLOCK_MS } else { 0 },
        };
        let is_held = self.played.since_sound_ms < GATE_HOLD_MS;
        self.gate_open_ms = if is_held { self.gate_open_ms + BLOCK_MS } else { 0 };
        // The blocks to come still hold their echo.
        let is_loud_ahead = || !has_echo && self.blocks.iter().any(|block| self.is_loud(block));
        is_playable
            && (block.admission == Admission::Open
                || is_held
                || verdict >= Verdict::Sound
                || is_loud_ahead())
    }

    fn is_loud(&self, block: &Block) -> bool {
        !block.is_tone && !block.is_echo && block.level.total > self.always_mixed
    }
}

/// The time since something last held, one block later.
fn since(ms: u64, holds: bool) -> u64 {
    if holds { 0 } else { ms.saturating_add(BLOCK_MS) }
}
