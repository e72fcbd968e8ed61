//! Subtracts the part of an echo that is a filtered copy of what was sent.
//!
//! With the delay known, one complex gain for each bin describes the path. It is fitted by least
//! squares, each hop weighted by how little is left of it, so a voice on the line hardly moves it.

use crate::dsp::spectrum::{
    BAND_BINS, BANDS, BINS, Bands, Bins, Frame, Spectrum, bands, for_bins, voice_power,
};

/// A band that subtracting makes this many times stronger is better left as it came.
const WORSE: f32 = 1.5;
/// Added to each sum as it is forgotten. It holds back a gain for which there is little evidence,
/// and keeps the sums far above the numbers that are slow to compute with.
const PRIOR: f32 = 1e-6;

pub struct Canceller {
    cross: Spectrum,
    sent_powers: Bins,
}

pub struct Cancelled {
    pub left: Frame,
    /// The line less the estimate, even where that is worse.
    pub unexplained: Bands,
    /// From none to one: how far the estimate is missing from the line, as after a lost packet or
    /// a slip in the delay.
    pub mismatch: f32,
    /// The estimate's power.
    pub estimate: f32,
}

impl Cancelled {
    pub fn has_worked(&self, line: &Frame) -> bool {
        self.mismatch < 0.4 && voice_power(&self.unexplained) < 0.7 * voice_power(&line.bands)
    }
}

impl Default for Canceller {
    fn default() -> Self {
        Self { cross: Spectrum::ZERO, sent_powers: [0.0; BINS] }
    }
}

impl Canceller {
    pub fn cancel(&self, line: &Frame, sent: &Spectrum) -> Cancelled {
        let mut left = line.spectrum.clone();
        let (mut estimated, mut shared) = ([0.0; BINS], [0.0; BINS]);
        for bin in 0..BINS {
            let scale = 1.0 / (self.sent_powers[bin] + 1.0);
            let (gain_re, gain_im) = (self.cross.re[bin] * scale, self.cross.im[bin] * scale);
            let re = gain_re * sent.re[bin] - gain_im * sent.im[bin];
            let im = gain_re * sent.im[bin] + gain_im * sent.re[bin];
            estimated[bin] = re * re + im * im;
            shared[bin] = left.re[bin] * re + left.im[bin] * im;
            left.re[bin] -= re;
            left.im[bin] -= im;
        }
        let total = |bins: &Bins| bands(bins).iter().sum::<f32>();
        let present = total(&shared) / (total(&estimated) + 1e-6);

        let unexplained = bands(&left.powers());
        for band in (0..BANDS).filter(|&band| unexplained[band] > line.bands[band] * WORSE) {
            let bins = band * BAND_BINS..(band + 1) * BAND_BINS;
            left.re[bins.clone()].copy_from_slice(&line.spectrum.re[bins.clone()]);
            left.im[bins.clone()].copy_from_slice(&line.spectrum.im[bins]);
        }
        let estimate = voice_power(&bands(&estimated));
        Cancelled {
            estimate,
            left: Frame::from(left),
            unexplained,
            mismatch: (1.0 - present).abs().min(1.0),
        }
    }

    /// `doubt` is the power in each band that is not this echo, and is never zero.
    pub fn learn(&mut self, line: &Spectrum, sent: &Spectrum, doubt: &Bands, memory: f32) {
        let weights = for_bins(&doubt.map(|power| 1.0 / power));
        for (bin, weight) in weights.into_iter().enumerate() {
            let (re, im) = (sent.re[bin] * weight, sent.im[bin] * weight);
            let add = |sum: &mut f32, term: f32| *sum = *sum * memory + term + PRIOR;
            add(&mut self.cross.re[bin], line.re[bin] * re + line.im[bin] * im);
            add(&mut self.cross.im[bin], line.im[bin] * re - line.re[bin] * im);
            add(&mut self.sent_powers[bin], sent.re[bin] * re + sent.im[bin] * im);
        }
    }
}
