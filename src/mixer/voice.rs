//! One input to the mixer, which starts and stops without a click.

use super::LONGEST_FRAME_MS;
use crate::{
    Rate,
    dsp::{BLOCK_MS, cache::prefetch, fade},
};

const HISTORY_MS: u64 = 10;

pub struct Voice {
    /// The end of the frame before, then this frame.
    buffer: Vec<i32>,
    history: usize,
    block: usize,
    filled: usize,
    speaking: bool,
    speaker_changed: bool,
    audible: bool,
    /// The whole buffer is zero, so silence need not be written.
    is_clear: bool,
}

impl Voice {
    pub fn new(rate: Rate) -> Self {
        Self {
            buffer: vec![0; rate.samples(HISTORY_MS + LONGEST_FRAME_MS)],
            history: rate.samples(HISTORY_MS),
            block: rate.samples(BLOCK_MS),
            filled: 0,
            speaking: false,
            speaker_changed: false,
            audible: false,
            is_clear: true,
        }
    }

    /// What follows comes from another source: fade the old one out and the new one in.
    pub fn change_speaker(&mut self) {
        self.speaker_changed = true;
    }

    pub fn prefetch(&self) {
        if self.audible {
            prefetch(&self.buffer[..]);
        }
    }

    pub fn begin_frame(&mut self) {
        if self.audible {
            self.buffer.copy_within(self.filled..self.filled + self.history, 0);
        } else if !std::mem::replace(&mut self.is_clear, true) {
            self.buffer.fill(0);
        }
        (self.filled, self.audible) = (0, false);
    }

    /// Appends whole blocks of speech.
    pub fn speak(&mut self, samples: &[i32]) {
        self.append(samples.len(), Some(samples));
    }

    /// Appends whole blocks of silence.
    pub fn rest(&mut self, length: usize) {
        self.append(length, None);
    }

    fn append(&mut self, length: usize, speech: Option<&[i32]>) {
        let (before, rest) = self.buffer.split_at_mut(self.history + self.filled);
        let changed = std::mem::take(&mut self.speaker_changed);
        match speech {
            Some(samples) => rest[..length].copy_from_slice(samples),
            None if self.is_clear => {}
            None => rest[..length].fill(0),
        }
        let first_block = &mut rest[..self.block];
        if speech.is_some() && (changed || !self.speaking) {
            fade::fade_in(first_block);
        }
        if self.speaking && (changed || speech.is_none()) {
            fade::add_tail(&before[self.filled..], first_block);
        }
        self.audible |= self.speaking || speech.is_some();
        self.is_clear &= !self.audible;
        self.speaking = speech.is_some();
        self.filled += length;
    }

    /// Whether this frame holds anything but silence.
    pub fn is_audible(&self) -> bool {
        self.audible
    }

    /// Whether this frame rises above -60 dBFS, leaving aside the fade from the speaker before.
    pub fn has_sound(&self) -> bool {
        let after_fade = if self.filled > self.block { self.block } else { 0 };
        self.samples()[after_fade..].iter().any(|sample| sample.abs() > 32)
    }

    pub fn samples(&self) -> &[i32] {
        &self.buffer[self.history..][..self.filled]
    }
}
