//! Turns changes to a line's spectra into changes to its samples, at the call's rate.
//!
//! Only the difference is synthesised, so a line that needs none passes sample for sample. Above
//! 4 kHz, where nothing is analysed, the line is merely turned down.

use std::sync::LazyLock;

use crate::dsp::{
    LONGEST_BLOCK, NARROW_BLOCK, NARROW_HZ, fft, kernels,
    resampler::{ROUND_TRIP, Resampler},
    reserved::Reserved,
    spectrum::{FFT, HANN, HOP, Spectrum, WINDOW, hann},
};

/// The part of each window that is used: two hops, as late in it as its weight allows.
const START: usize = 88;
const LENGTH: usize = 2 * HOP;
/// The line plays the block that began this many samples before the window's end.
const PLAYED_AGE: usize = 5 * NARROW_BLOCK;
const KEPT: usize = PLAYED_AGE - (WINDOW - START - LENGTH);

static FADE: LazyLock<[f32; LENGTH]> =
    LazyLock::new(|| std::array::from_fn(|index| hann(index, LENGTH)));

/// From the block that is played next: what to add, and what share of the line to take away.
struct Changes {
    added: [f32; KEPT],
    cut: [f32; KEPT],
}

pub struct Correction {
    changes: Reserved<Changes>,
    /// How many more blocks need any change.
    blocks_left: usize,
    up: Option<Resampler>,
}

impl Correction {
    pub fn new(hz: u32) -> Self {
        let up = Resampler::between(NARROW_HZ, hz, NARROW_BLOCK);
        Self { changes: Reserved::default(), blocks_left: 0, up }
    }

    pub fn clear(&mut self) {
        self.changes.clear();
        self.blocks_left = 0;
        if let Some(up) = &mut self.up {
            up.clear();
        }
    }

    /// The latest window, whose spectrum is `line`, should sound like `wanted`, with `high_gain`
    /// above 4 kHz.
    pub fn push(&mut self, line: &Spectrum, mut wanted: Spectrum, high_gain: f32) {
        let kept = if self.up.is_some() { high_gain } else { 1.0 };
        for (wanted, line) in [(&mut wanted.re, &line.re), (&mut wanted.im, &line.im)] {
            wanted.iter_mut().zip(line).for_each(|(wanted, line)| *wanted -= kept * line);
        }
        let (mut samples, window) = ([0.0; WINDOW], &*HANN);
        fft::inverse(&FFT, &wanted, &mut samples);
        let changes =
            self.changes.get_or_insert_with(|| Changes { added: [0.0; KEPT], cut: [0.0; KEPT] });
        for (index, fade) in FADE.iter().enumerate() {
            let at = KEPT - LENGTH + index;
            changes.added[at] += samples[START + index] * fade / window[START + index];
            changes.cut[at] += (1.0 - kept) * fade;
        }
        self.blocks_left = (KEPT + ROUND_TRIP).div_ceil(NARROW_BLOCK);
    }

    /// Corrects the block that is played next. Says whether it changed anything.
    pub fn apply(&mut self, block: &mut [i16]) -> bool {
        let Some(changes) = self.changes.get_mut().filter(|_| self.blocks_left > 0) else {
            return false;
        };
        self.blocks_left -= 1;
        let lead = if self.up.is_some() { ROUND_TRIP } else { 0 };
        let mut narrow = [0; NARROW_BLOCK];
        kernels::round(&changes.added[lead..], &mut narrow);
        if let Some(up) = &mut self.up {
            let mut wide = [0; LONGEST_BLOCK];
            up.process(&narrow, &mut wide[..block.len()]);
            let factor = block.len() / NARROW_BLOCK;
            for (index, (sample, added)) in block.iter_mut().zip(wide).enumerate() {
                let kept = 1.0 - changes.cut[lead / 2 + index / factor];
                *sample = (f32::from(*sample) * kept + f32::from(added)) as i16;
            }
        } else {
            kernels::overlay(block, &narrow);
        }
        for ahead in [&mut changes.added, &mut changes.cut] {
            ahead.copy_within(NARROW_BLOCK.., 0);
            ahead[KEPT - NARROW_BLOCK..].fill(0.0);
        }
        true
    }
}
