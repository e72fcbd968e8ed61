//! Turns down the bands in which echo is left, the less the likelier it is that someone speaks.

use super::{Company, Correction, Hop};
use crate::dsp::spectrum::{BANDS, Bands, Frame, for_bins};

/// The lowest gain: -30 dB.
const DEEPEST: f32 = 0.03;
/// The bands from 2.5 kHz up, which the treble above 4 kHz follows.
const TREBLE: usize = 20;

impl Hop {
    pub fn suppress(self, line: &Frame, company: Company, out: &mut Correction) {
        let firmness = match company {
            Company::None => 1.0,
            Company::Recent => 0.9,
            Company::Sound => 0.25,
        };
        let Frame { spectrum: mut wanted, bands: left, .. } = self.cancelled.left;
        let mut gains: Bands = std::array::from_fn(|band| {
            (1.0 - firmness * self.expected.left[band] / (left[band] + 1e-6)).max(DEEPEST)
        });
        if company == Company::None {
            // GSM can answer a deep voice with a loud rumble, which nothing predicts.
            gains[0] = DEEPEST;
        }
        for (bin, gain) in for_bins(&gains).into_iter().enumerate() {
            wanted.re[bin] *= gain;
            wanted.im[bin] *= gain;
        }
        let treble = line.bands[TREBLE..].iter().sum::<f32>() + 1e-6;
        let treble_kept: f32 = (TREBLE..BANDS).map(|band| left[band] * gains[band].powi(2)).sum();
        let high_gain =
            if company == Company::None { DEEPEST } else { (treble_kept / treble).sqrt().min(1.0) };
        out.push(&line.spectrum, wanted, high_gain);
    }
}
