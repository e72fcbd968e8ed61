//! Finds the period of a voice, a whistle or a horn in what stands above a background.

use std::{f32::consts::TAU, ops::Range, sync::LazyLock};

use crate::dsp::{
    fft,
    spectrum::{BAND_BINS, BINS, Bands, Bins, FFT, WINDOW, for_bins},
};

/// From 400 Hz down to 70 Hz. Anything higher also repeats somewhere in here.
const PERIODS: Range<usize> = 20..115;
/// A bin counts by what it has above this many times the background.
const ABOVE_BACKGROUND: f32 = 2.0;
/// A few bins repeat well by chance, so a sum of magnitudes this small halves the strength.
const WEAK_SOUND: f32 = 30.0;
/// The window weakens long periods. Making up for more than this would only raise chance.
const WEAKEST_WINDOW: f32 = 0.4;

/// One over the Hann window's own autocorrelation.
static MAKE_UP: LazyLock<[f32; BINS]> = LazyLock::new(|| {
    std::array::from_fn(|lag| {
        let share = lag as f32 / WINDOW as f32;
        let (sin, cos) = (TAU * share).sin_cos();
        1.0 / ((1.0 - share) * (2.0 + cos) / 3.0 + sin / TAU).max(WEAKEST_WINDOW)
    })
});

#[derive(Debug, Clone, Copy)]
pub struct Pitch {
    /// In samples at 8 kHz.
    pub period: usize,
    /// About one for a sound that repeats exactly, and under 0.25 for most noise.
    pub strength: f32,
}

pub fn find(powers: &Bins, background: &Bands) -> Pitch {
    let (background, mut even) = (for_bins(background), [0.0; WINDOW]);
    for bin in BAND_BINS..BINS {
        // Magnitudes, not powers: one strong resonance must not pass for a row of harmonics.
        let excess = powers[bin] * BAND_BINS as f32 / background[bin] - ABOVE_BACKGROUND;
        even[bin] = excess.max(0.0).sqrt();
    }
    let correlation = fft::forward(&FFT, &even).re;
    let scale = 1.0 / (correlation[0] + WEAK_SOUND);
    let mut best = Pitch { period: PERIODS.start, strength: 0.0 };
    for (period, make_up) in PERIODS.zip(&MAKE_UP[PERIODS]) {
        let strength = correlation[period] * make_up * scale;
        if strength > best.strength {
            best = Pitch { period, strength };
        }
    }
    best
}
