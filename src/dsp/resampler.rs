//! Converts between the mixing rates, which are whole multiples of each other.

use std::f32::consts::PI;

use super::kernels;

/// The filter's length at the lower rate. The delay is half as many samples.
const TAPS: usize = 32;
/// The delay of going down and up again, in samples at the lower rate.
pub const ROUND_TRIP: usize = TAPS - 1;
/// As a share of the lower rate: flat to 3400 Hz at 8 kHz.
const CUTOFF: f32 = 0.47;

pub struct Resampler {
    up: usize,
    down: usize,
    /// One filter for each output phase.
    phases: Vec<Vec<f32>>,
    samples: Vec<f32>,
}

impl Resampler {
    /// Gives `None` for equal rates. It takes up to `most` samples at a time.
    pub fn between(from_hz: u32, to_hz: u32, most: usize) -> Option<Self> {
        let (up, down) = ((to_hz / from_hz).max(1) as usize, (from_hz / to_hz).max(1) as usize);
        (from_hz != to_hz).then(|| {
            let taps = low_pass(TAPS * up * down, CUTOFF / (up * down) as f32);
            let phase = |phase| {
                taps.iter().skip(phase).step_by(up).rev().map(|tap| tap * up as f32).collect()
            };
            let mut samples = Vec::with_capacity(TAPS * down + most);
            samples.resize(TAPS * down, 0.0);
            Self { up, down, phases: (0..up).map(phase).collect(), samples }
        })
    }

    pub fn process(&mut self, input: &[i16], out: &mut [i16]) {
        self.samples.extend(input.iter().map(|&sample| f32::from(sample)));
        for (index, out) in out.chunks_exact_mut(self.up).enumerate() {
            let window = &self.samples[(index + 1) * self.down..][..TAPS * self.down];
            for (out, taps) in out.iter_mut().zip(&self.phases) {
                *out = kernels::dot(window, taps).round_ties_even() as i16;
            }
        }
        self.samples.drain(..input.len());
    }

    /// Forgets the samples so far.
    pub fn clear(&mut self) {
        self.samples.fill(0.0);
    }

    /// Takes on the memory of another between the same rates.
    pub fn follow(&mut self, other: &Self) {
        self.samples.copy_from_slice(&other.samples);
    }
}

/// A windowed sinc of even `length` with a gain of one; `cutoff` is in cycles a sample.
pub fn low_pass(length: usize, cutoff: f32) -> Vec<f32> {
    let taps = (0..length).map(|index| {
        let from_centre = index as f32 + 0.5 - length as f32 / 2.0;
        let window = 0.5 + 0.5 * (2.0 * PI * from_centre / length as f32).cos();
        window * (2.0 * PI * cutoff * from_centre).sin() / from_centre
    });
    let sum: f32 = taps.clone().sum();
    taps.map(|tap| tap / sum).collect()
}
