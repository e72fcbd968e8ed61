//! Models an echo path in each bin as a sum over the last 120 ms of what was sent.
//!
//! It is a Kalman filter that takes its gains to be independent. Each moves by how unsure it is against
//! the error, so a voice on the line hardly moves it, and a path without a room pays for no tail.

use multiversion::multiversion;

use crate::dsp::spectrum::{BINS, Bins, Spectrum};

/// One for each hop.
const TAPS: usize = 12;
/// The power that a room is expected to add in the second tap, against the first, and in each further one.
const FIRST_REFLECTION: f32 = 0.05;
const REFLECTION_DECAY: f32 = 0.8;
/// A gain near zero stays unsure by this share of what was expected of it.
const LEAST_VARIANCE: f32 = 0.1;
/// Where the two ends' clocks differ, the first tap turns, and the faster the higher its bin.
const TURNING: f32 = 0.002;
/// What is left of the error's power after one hop.
const ERROR_MEMORY: f32 = 0.85;

struct Tap {
    gain: Spectrum,
    variance: Bins,
    least_variance: f32,
}

pub struct Filter {
    taps: [Tap; TAPS],
    /// A ring, in which older spectra follow the newest.
    sent: [Spectrum; TAPS],
    newest: usize,
    /// The line less the latest estimate.
    pub error: Spectrum,
    error_powers: Bins,
}

impl Filter {
    pub fn new(coupling: f32) -> Self {
        let taps = std::array::from_fn(|age| {
            let reflection = FIRST_REFLECTION * REFLECTION_DECAY.powi(age as i32 - 1);
            let variance = coupling * if age == 0 { 1.0 } else { reflection };
            let least_variance = variance * LEAST_VARIANCE;
            Tap { gain: Spectrum::ZERO, variance: [variance; BINS], least_variance }
        });
        let sent = [Spectrum::ZERO; TAPS];
        Self { taps, sent, newest: 0, error: Spectrum::ZERO, error_powers: [0.0; BINS] }
    }

    /// Takes a hop, and gives the echo that it expects in `line`.
    pub fn estimate(&mut self, line: &Spectrum, sent: &Spectrum) -> Spectrum {
        self.newest = (self.newest + TAPS - 1) % TAPS;
        self.sent[self.newest] = sent.clone();
        estimate(self, line)
    }

    /// Learns from the latest hop. `doubt` is power that is not this echo, and is never zero. `drift`
    /// is the share of its power by which a gain may have changed in a hop.
    pub fn learn(&mut self, doubt: &Bins, drift: f32) {
        learn(self, doubt, drift);
    }
}

#[multiversion(targets("x86_64+avx+avx2"))]
fn estimate(filter: &mut Filter, line: &Spectrum) -> Spectrum {
    let mut sum = Spectrum::ZERO;
    for (age, Tap { gain, .. }) in filter.taps.iter().enumerate() {
        let sent = &filter.sent[(filter.newest + age) % TAPS];
        for bin in 0..BINS {
            sum.re[bin] += gain.re[bin] * sent.re[bin] - gain.im[bin] * sent.im[bin];
            sum.im[bin] += gain.re[bin] * sent.im[bin] + gain.im[bin] * sent.re[bin];
        }
    }
    for bin in 0..BINS {
        filter.error.re[bin] = line.re[bin] - sum.re[bin];
        filter.error.im[bin] = line.im[bin] - sum.im[bin];
    }
    sum
}

#[multiversion(targets("x86_64+avx+avx2"))]
fn learn(filter: &mut Filter, doubt: &Bins, drift: f32) {
    let Filter { taps, sent, newest, error, error_powers } = filter;
    let mut expected_error = error.powers();
    for (bin, expected) in expected_error.iter_mut().enumerate() {
        let mean = &mut error_powers[bin];
        *mean += (*expected + doubt[bin] - *mean) * (1.0 - ERROR_MEMORY);
        *expected = *mean;
    }
    for (age, tap) in taps.iter().enumerate() {
        let powers = sent[(*newest + age) % TAPS].powers();
        for (bin, expected) in expected_error.iter_mut().enumerate() {
            *expected += tap.variance[bin] * powers[bin];
        }
    }
    let weights = expected_error.map(f32::recip);
    let turning = std::array::from_fn(|bin| drift * (1.0 + TURNING * (bin * bin) as f32));
    let steady = [drift; BINS];
    for (age, tap) in taps.iter_mut().enumerate() {
        let drifts = if age == 0 { &turning } else { &steady };
        learn_tap(tap, &sent[(*newest + age) % TAPS], error, &weights, drifts);
    }
}

// Apart, so that the compiler knows that the arrays do not overlap, and works in vectors.
#[multiversion(targets("x86_64+avx+avx2"))]
#[inline(never)]
fn learn_tap(tap: &mut Tap, sent: &Spectrum, error: &Spectrum, weights: &Bins, drifts: &Bins) {
    let (gain, variance, least_variance) = (&mut tap.gain, &mut tap.variance, tap.least_variance);
    for bin in 0..BINS {
        let step = variance[bin] * weights[bin];
        let (re, im) = (sent.re[bin] * step, sent.im[bin] * step);
        gain.re[bin] += error.re[bin] * re + error.im[bin] * im;
        gain.im[bin] += error.im[bin] * re - error.re[bin] * im;
        let learned = re * sent.re[bin] + im * sent.im[bin];
        let power = gain.re[bin] * gain.re[bin] + gain.im[bin] * gain.im[bin];
        let kept = variance[bin] * (1.0 - learned) * (1.0 - drifts[bin]);
        variance[bin] = kept + drifts[bin] * (power + least_variance);
    }
}
