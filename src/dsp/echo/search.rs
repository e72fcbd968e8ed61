//! Looks for the last quarter of a second of a line in the last second of what was sent down it.
//!
//! Both go down to 4 kHz and through a filter that whitens them, so that two voices of the
//! same pitch do not match. Speech codecs keep enough of a waveform for this.

use std::sync::LazyLock;

use multiversion::multiversion;

use crate::dsp::{
    fft::{self, Fft},
    history::Past,
    kernels,
};

/// Lengths at 4 kHz.
const SENT: usize = 4096;
const LINE: usize = 1024;
/// The last 20 ms may not have been mixed yet. Leaving them out makes the frame length not matter.
const UNSENT: usize = 81;
const PIECE: usize = 64;
const PIECE_MS: u64 = 16;
const PIECES: usize = LINE / PIECE;
/// Energies are worked out for starts that are this far apart.
const STEP: usize = 8;
const STARTS: usize = (SENT - LINE) / STEP + 1;
/// What a search reads of each, at 8 kHz.
pub const SENT_SAMPLES: usize = 2 * SENT;
pub const LINE_SAMPLES: usize = 2 * LINE;
/// 768 ms.
pub const LONGEST_DELAY: isize = (SENT_SAMPLES - LINE_SAMPLES) as isize;

/// Each sample less this share of the one before. A deep voice is mostly bass, which may not return.
const LESS_BASS: f32 = 0.7;
const ORDER: usize = 8;
/// Nothing is lifted by more than 17 dB: below that, codecs keep little of a waveform.
const WHITENING_FLOOR: f32 = 0.02;
/// Soft pieces of the line count as much as loud ones, down to this share of the loudest.
const SOFTEST_PIECE: f32 = 0.1;
/// An echo is at least 6 dB weaker than what was sent.
const STRONGEST_ECHO: f32 = 0.25;
/// A steady tone or hum matches about as well this much earlier or later (50 ms), and is no echo.
const ELSEWHERE: usize = 200;
const AMBIGUOUS: f32 = 0.85;
/// The likeness that unrelated voices often reach somewhere. A short sound or a click reaches more:
/// the second, over the root of the samples that it fills.
const CHANCE: f32 = 0.22;
const CHANCE_OF_ONE_SAMPLE: f32 = 2.5;

pub static FFT: LazyLock<Fft<{ SENT / 2 }>> = LazyLock::new(Fft::default);

#[derive(Debug, Clone, Copy)]
pub struct Match {
    /// In samples at 8 kHz.
    pub delay: isize,
    /// The correlation, up to one.
    pub likeness: f32,
    /// How far that is above chance, and less if earlier searches have seen the same sound.
    pub evidence: f32,
    /// The line's power against that of what was sent.
    pub coupling: f32,
}

/// The line and what was sent, at 4 kHz.
pub struct Signals {
    near: [f32; SENT],
    far: [f32; SENT],
}

impl Default for Signals {
    fn default() -> Self {
        Self { near: [0.0; SENT], far: [0.0; SENT] }
    }
}

impl Signals {
    /// Says whether the line is soft enough to be an echo.
    pub fn read(&mut self, line: &impl Past, sent: &impl Past) -> bool {
        let near = &mut self.near[..LINE];
        read_halved(line, near);
        read_halved(sent, &mut self.far);
        self.far[SENT - UNSENT..].fill(0.0);
        kernels::dot(near, near) <= loudest_stretch(&self.far) * STRONGEST_ECHO
    }

    /// Uses up what was read. The last `new_ms` of the line were in no earlier search.
    pub fn search(&mut self, new_ms: u64) -> Option<Match> {
        let Self { near, far } = self;
        filter(&mut near[..LINE], &[-LESS_BASS]);
        filter(far, &[-LESS_BASS]);
        let whitener = whitener(&near[..LINE], far);
        filter(&mut near[..LINE], &whitener);
        filter(far, &whitener);
        // The filters have made a click of each cut.
        near[..PIECE + ORDER].fill(0.0);
        far[..PIECE + ORDER].fill(0.0);
        far[SENT - UNSENT..].fill(0.0);

        let Weighted { weights, energy: near_energy, shares, samples } = weigh(&mut near[..LINE])?;
        let far_energies = energies(far, &weights);
        correlate(near, far);
        let far_energy = |start: usize| far_energies[start / STEP];
        let likeness = &mut near[..=SENT - LINE];
        for (values, &far_energy) in likeness.chunks_mut(STEP).zip(&far_energies) {
            let may_be_echo = near_energy < far_energy * STRONGEST_ECHO;
            let scale = if may_be_echo { 1.0 / (near_energy * far_energy).sqrt() } else { 0.0 };
            values.iter_mut().for_each(|value| *value = value.abs() * scale);
        }

        let best = highest(likeness);
        let start = likeness.iter().position(|&value| value == best)?;
        let earlier = highest(&likeness[..start.saturating_sub(ELSEWHERE)]);
        let later = highest(likeness.get(start + ELSEWHERE..).unwrap_or_default());
        let chance = CHANCE.max(CHANCE_OF_ONE_SAMPLE / samples.sqrt());
        let novelty: f32 = shares.iter().rev().take(new_ms.div_ceil(PIECE_MS) as usize).sum();
        (best > chance && earlier.max(later) < best * AMBIGUOUS).then(|| Match {
            delay: 2 * (SENT - LINE - start) as isize,
            likeness: best,
            evidence: (best - chance) * novelty.sqrt().sqrt(),
            coupling: near_energy / far_energy(start),
        })
    }
}

#[multiversion(targets("x86_64+avx+avx2"))]
pub fn highest(values: &[f32]) -> f32 {
    // Floats that are not negative sort as their bits do, and integers compare in vectors.
    let mut highest = 0;
    for value in values {
        highest = value.to_bits().max(highest);
    }
    f32::from_bits(highest)
}

/// At least the energy of any stretch as long as the line's.
fn loudest_stretch(far: &[f32; SENT]) -> f32 {
    let (pieces, _) = far.as_chunks::<PIECE>();
    let energies: [f32; SENT / PIECE] =
        std::array::from_fn(|index| kernels::dot(&pieces[index], &pieces[index]));
    energies.windows(PIECES + 1).map(|stretch| stretch.iter().sum()).fold(0.0, f32::max)
}

fn read_halved(signal: &impl Past, out: &mut [f32]) {
    let mut samples = [0.0; 2 * 256 + 2];
    for (index, out) in out.rchunks_mut(256).enumerate() {
        signal.read(2 * 256 * index as isize, &mut samples);
        let (pairs, _) = samples.as_chunks::<2>();
        for (out, (pair, next)) in out.iter_mut().zip(pairs.iter().zip(&pairs[1..])) {
            *out = 0.25 * (pair[1] + next[1]) + 0.5 * next[0];
        }
    }
}

/// As a share of the energy.
fn autocorrelation(samples: &[f32]) -> [f32; ORDER + 1] {
    let length = samples.len() - ORDER;
    let sums: [f32; ORDER + 1] = std::array::from_fn(|lag| {
        kernels::dot(&samples[ORDER..], &samples[ORDER - lag..][..length])
    });
    sums.map(|sum| sum / (sums[0] + 1.0))
}

/// The weights of the samples before, by the Levinson recursion. It whitens the two together, or it
/// would lift the bass that a small loudspeaker does not return.
fn whitener(near: &[f32], far: &[f32]) -> [f32; ORDER] {
    let (near, far) = (autocorrelation(near), autocorrelation(far));
    let lagged: [f32; ORDER + 1] = std::array::from_fn(|lag| near[lag] + far[lag]);
    let (mut weights, mut error) = ([0.0; ORDER], lagged[0] * (1.0 + WHITENING_FLOOR) + 1e-9);
    for order in 0..ORDER {
        let known: f32 = (0..order).map(|age| weights[age] * lagged[order - age]).sum();
        let reflection = (-(lagged[order + 1] + known) / error).clamp(-0.99, 0.99);
        let before = weights;
        for age in 0..order {
            weights[age] += reflection * before[order - 1 - age];
        }
        weights[order] = reflection;
        error *= 1.0 - reflection * reflection;
    }
    weights
}

#[multiversion(targets("x86_64+avx+avx2"))]
fn filter(samples: &mut [f32], weights: &[f32]) {
    // From the end, so that each piece reads samples that are still unfiltered.
    for start in (PIECE..samples.len()).step_by(PIECE).rev() {
        let mut piece = [0.0; PIECE];
        for (age, weight) in weights.iter().enumerate() {
            for (sum, sample) in piece.iter_mut().zip(&samples[start - 1 - age..][..PIECE]) {
                *sum += weight * sample;
            }
        }
        samples[start..].iter_mut().zip(piece).for_each(|(sample, sum)| *sample += sum);
    }
    samples[..PIECE].fill(0.0);
}

/// The line, with a weight on each piece.
struct Weighted {
    weights: [f32; PIECES],
    energy: f32,
    /// Each piece's share of the energy.
    shares: [f32; PIECES],
    /// How many samples of steady noise would spread the energy as widely.
    samples: f32,
}

/// Gives `None` for silence.
fn weigh(near: &mut [f32]) -> Option<Weighted> {
    let (pieces, _) = near.as_chunks_mut::<PIECE>();
    let energies: [f32; PIECES] =
        std::array::from_fn(|index| kernels::dot(&pieces[index], &pieces[index]));
    let loudest = Some(highest(&energies)).filter(|&loudest| loudest > 1.0)?;
    let mut weights = energies.map(|energy| loudest / (energy + loudest * SOFTEST_PIECE));
    // The filter leaves nothing of the first.
    weights[0] = 0.0;
    let energy = kernels::dot(&energies, &weights);
    let mut peakedness = 0.0;
    for (piece, weight) in pieces.iter_mut().zip(weights) {
        let shares = piece.map(|sample| sample * sample * weight / energy);
        peakedness += kernels::dot(&shares, &shares);
        *piece = piece.map(|sample| sample * weight);
    }
    let shares = std::array::from_fn(|index| energies[index] * weights[index] / energy);
    // The fourth moment of Gaussian noise is three.
    Some(Weighted { weights, energy, shares, samples: 3.0 / peakedness })
}

/// The weighted energy of what was sent, from each start on.
fn energies(far: &[f32; SENT], weights: &[f32; PIECES]) -> [f32; STARTS] {
    const STEPS: usize = PIECE / STEP;
    let (steps, _) = far.as_chunks::<STEP>();
    let steps: [f32; SENT / STEP] =
        std::array::from_fn(|index| steps[index].iter().map(|sample| sample * sample).sum());
    let pieces: [f32; SENT / STEP - STEPS + 1] =
        std::array::from_fn(|index| steps[index..][..STEPS].iter().sum());
    let mut sums = [0.0; STARTS];
    for (index, weight) in weights.iter().enumerate() {
        for (sum, piece) in sums.iter_mut().zip(&pieces[index * STEPS..]) {
            *sum += weight * piece;
        }
    }
    // A start between two steps is given the larger energy, which never flatters a match.
    std::array::from_fn(|index| sums[index].max(sums[(index + 1).min(STARTS - 1)]))
}

/// Replaces `near` with its product with `far` from each start on.
fn correlate(near: &mut [f32; SENT], far: &[f32; SENT]) {
    let (near_bins, mut bins) = (fft::forward(&FFT, near), fft::forward(&FFT, far));
    for bin in 0..SENT / 2 {
        let (re, im) = (bins.re[bin], bins.im[bin]);
        bins.re[bin] = re * near_bins.re[bin] + im * near_bins.im[bin];
        bins.im[bin] = im * near_bins.re[bin] - re * near_bins.im[bin];
    }
    fft::inverse(&FFT, &bins, near);
}
