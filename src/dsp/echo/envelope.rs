//! Predicts the power of an echo in each band from the power of what was sent.
//!
//! A prediction is a weighted sum of four views of what was sent. The weights move so that few hops
//! of pure echo exceed it. Unlike a waveform, it survives codecs, lost packets and a room.

use crate::dsp::spectrum::{BANDS, Bands};

/// What is left of a power after one hop: soon gone, and ringing as in a room of 0.4 s.
const QUICK_DECAY: f32 = 0.25;
const SLOW_DECAY: f32 = 0.72;
/// A codec's noise lasts as long as its frame.
const SPREAD_DECAY: f32 = 0.4;
/// How quickly the late view follows. It stands for the tail that the canceller does not reach.
const LATE_PACE: f32 = 0.12;
/// The weight of each view at first, against the coupling.
const FIRST_SHARES: [f32; 4] = [1.0, 0.2, 0.01, 0.03];
/// Keeps powers and weights away from zero, from which they could not grow.
const LEAST: f32 = 1e-8;
/// A band exceeds the prediction only if noise this many times its mean cannot explain it.
const NOISE_PEAKS: f32 = 3.0;

/// What was sent: as it is, ringing on, spread over all bands as a codec's noise is, and late.
#[derive(Default)]
pub struct Views([Bands; 4]);

impl Views {
    pub fn push(&mut self, sent: &Bands) {
        let [direct, ringing, spread, late] = &mut self.0;
        let mean = sent.iter().sum::<f32>() / BANDS as f32 + LEAST;
        for band in 0..BANDS {
            let beside = sent[band.saturating_sub(1)] + sent[(band + 1).min(BANDS - 1)];
            let power = 0.8 * sent[band] + 0.1 * beside + LEAST;
            direct[band] = power.max(direct[band] * QUICK_DECAY);
            ringing[band] = power.max(ringing[band] * SLOW_DECAY);
            spread[band] = mean.max(spread[band] * SPREAD_DECAY);
            late[band] += (power - late[band]) * LATE_PACE;
        }
    }
}

/// The share by which a prediction moves in one hop.
#[derive(Clone, Copy)]
pub struct Pace {
    pub rise: f32,
    pub fall: f32,
    /// What is this many times the prediction is no echo, and does not raise it.
    pub reach: f32,
}

#[derive(Clone)]
pub struct Envelope {
    weights: [Bands; 4],
}

impl Envelope {
    pub fn new(coupling: f32) -> Self {
        Self { weights: FIRST_SHARES.map(|share| [coupling * share; BANDS]) }
    }

    pub fn predict(&self, views: &Views) -> Bands {
        std::array::from_fn(|band| {
            self.weights
                .iter()
                .zip(&views.0)
                .map(|(weights, view)| weights[band] * view[band])
                .sum()
        })
    }

    pub fn learn(&mut self, views: &Views, found: &Bands, noise: &Bands, pace: Pace) {
        let predicted = self.predict(views);
        let steps: Bands = std::array::from_fn(|band| {
            let is_low = found[band] > predicted[band] + NOISE_PEAKS * noise[band];
            let can_be_seen = predicted[band] > noise[band];
            let fall = if can_be_seen { -pace.fall } else { 0.0 };
            let rise = if found[band] < predicted[band] * pace.reach { pace.rise } else { 0.0 };
            (if is_low { rise } else { fall }) / predicted[band]
        });
        for (weights, view) in self.weights.iter_mut().zip(&views.0) {
            for (band, weight) in weights.iter_mut().enumerate() {
                // Each moves by its share of the prediction.
                *weight = (*weight * (1.0 + steps[band] * view[band] * *weight)).clamp(LEAST, 1.0);
            }
        }
    }
}
