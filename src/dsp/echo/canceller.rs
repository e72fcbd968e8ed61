//! Subtracts the part of an echo that is a filtered copy of what was sent, and says how well that went.

use super::filter::Filter;
use crate::dsp::spectrum::{BAND_BINS, BANDS, Bands, Frame, Spectrum, bands, voice_power};

/// A band that subtracting makes this many times stronger is better left as it came.
const WORSE: f32 = 1.5;
/// Bands count alike towards the mismatch, down to this share of the estimate.
const FAINTEST_BAND: f32 = 0.03;

pub struct Cancelled {
    pub left: Frame,
    /// The line less the estimate, even where that is worse.
    pub unexplained: Bands,
    /// From none to one: how far the estimate is missing from the line, as after a lost packet or
    /// a slip in the delay.
    pub mismatch: f32,
    /// The estimate's power.
    pub estimate: f32,
    pub has_worked: bool,
}

pub fn cancel(filter: &mut Filter, line: &Frame, sent: &Spectrum) -> Cancelled {
    let estimate = bands(&filter.estimate(&line.spectrum, sent).powers());
    let mut left = filter.error.clone();
    let unexplained = bands(&left.powers());
    for band in (0..BANDS).filter(|&band| unexplained[band] > line.bands[band] * WORSE) {
        let bins = band * BAND_BINS..(band + 1) * BAND_BINS;
        left.re[bins.clone()].copy_from_slice(&line.spectrum.re[bins.clone()]);
        left.im[bins.clone()].copy_from_slice(&line.spectrum.im[bins]);
    }
    let mismatch = mismatch(&line.bands, &estimate, &unexplained);
    Cancelled {
        left: Frame::from(left),
        unexplained,
        mismatch,
        estimate: voice_power(&estimate),
        has_worked: mismatch < 0.4 && voice_power(&unexplained) < 0.7 * voice_power(&line.bands),
    }
}

fn mismatch(line: &Bands, estimate: &Bands, unexplained: &Bands) -> f32 {
    let floor = estimate.iter().sum::<f32>() * FAINTEST_BAND + 1e-3;
    let (mut present, mut expected) = (0.0, 1e-6);
    for band in 0..BANDS {
        // A voice in a few bands must not pass for a missing echo.
        let weight = floor / (line[band] + estimate[band] + floor);
        let shared = (line[band] + estimate[band] - unexplained[band]) / 2.0;
        present += weight * shared;
        expected += weight * estimate[band];
    }
    (1.0 - present / expected).abs().min(1.0)
}
