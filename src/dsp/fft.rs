//! Fourier transforms of real samples, in place of a crate: `rustfft` takes minutes to build, and
//! `microfft` runs several times slower than this.
//!
//! It is Stockham's algorithm on separate real and imaginary parts, which compilers turn into vector
//! code. The samples go in as `N` pairs, where `N` is a power of two from 16 up.

use std::{f64::consts::PI, hint::black_box};

use multiversion::multiversion;

/// `N` complex values. As a spectrum, they run from 0 Hz to just below half the rate.
#[derive(Clone)]
#[repr(align(64))]
pub struct Complex<const N: usize> {
    pub re: [f32; N],
    pub im: [f32; N],
}

impl<const N: usize> Complex<N> {
    pub const ZERO: Self = Self { re: [0.0; N], im: [0.0; N] };

    #[inline(always)]
    pub fn powers(&self) -> [f32; N] {
        let mut powers = [0.0; N];
        for (bin, power) in powers.iter_mut().enumerate() {
            *power = self.re[bin] * self.re[bin] + self.im[bin] * self.im[bin];
        }
        powers
    }
}

/// The tables for one length. Building them allocates nothing.
pub struct Fft<const N: usize> {
    /// The turns of the first three passes, laid out as they are used.
    turns: [Complex<N>; 3],
    /// Half a circle in `N` steps, which joins the transforms of the even and the odd samples.
    joins: Complex<N>,
}

impl<const N: usize> Default for Fft<N> {
    fn default() -> Self {
        let table = |half_turns: &dyn Fn(usize) -> usize| {
            let angle = |index| -PI * half_turns(index) as f64 / N as f64;
            Complex {
                re: std::array::from_fn(|index| angle(index).cos() as f32),
                im: std::array::from_fn(|index| angle(index).sin() as f32),
            }
        };
        Self {
            turns: [1, 2, 4].map(|run| table(&|index| 2 * (index / run * run))),
            joins: table(&|index| index),
        }
    }
}

/// Not scaled.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn forward<const N: usize>(fft: &Fft<N>, samples: &[f32]) -> Complex<N> {
    let (mut packed, mut out) = (Complex::<N>::ZERO, Complex::<N>::ZERO);
    for (index, [even, odd]) in samples.as_chunks().0[..N].iter().enumerate() {
        packed.re[index] = *even;
        packed.im[index] = *odd;
    }
    transform(fft, &mut packed, &mut out);
    untangle(fft, &packed, &mut out, 1.0);
    out.re[0] = packed.re[0] + packed.im[0];
    out.im[0] = 0.0;
    out
}

/// Undoes [`forward`], but for what the samples held at half the rate.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn inverse<const N: usize>(fft: &Fft<N>, bins: &Complex<N>, samples: &mut [f32]) {
    let (mut packed, mut scratch) = (Complex::<N>::ZERO, Complex::<N>::ZERO);
    untangle(fft, bins, &mut packed, -1.0);
    packed.re[0] = bins.re[0] / 2.0;
    packed.im[0] = bins.re[0] / 2.0;
    // The inverse is the forward transform between two conjugations.
    packed.im.iter_mut().for_each(|im| *im = -*im);
    transform(fft, &mut packed, &mut scratch);
    for (index, pair) in samples.as_chunks_mut().0[..N].iter_mut().enumerate() {
        *pair = [packed.re[index] / N as f32, -packed.im[index] / N as f32];
    }
}

/// From the transform of the pairs to that of the samples, or with a `direction` of -1 back.
#[inline(always)]
fn untangle<const N: usize>(fft: &Fft<N>, from: &Complex<N>, to: &mut Complex<N>, direction: f32) {
    for bin in 1..N {
        let (sum_re, sum_im) = (from.re[bin] + from.re[N - bin], from.im[bin] + from.im[N - bin]);
        let (gap_re, gap_im) = (from.re[bin] - from.re[N - bin], from.im[bin] - from.im[N - bin]);
        let (cos, sin) = (fft.joins.re[bin] * direction, fft.joins.im[bin]);
        to.re[bin] = 0.5 * (sum_re + cos * sum_im + sin * gap_re);
        to.im[bin] = 0.5 * (gap_im + sin * sum_im - cos * gap_re);
    }
}

/// The complex transform, in place.
#[inline(always)]
fn transform<const N: usize>(fft: &Fft<N>, values: &mut Complex<N>, scratch: &mut Complex<N>) {
    short_pass::<N, 1>(&fft.turns[0], values, scratch);
    short_pass::<N, 2>(&fft.turns[1], scratch, values);
    short_pass::<N, 4>(&fft.turns[2], values, scratch);
    let (mut from, mut to) = (&mut *scratch, &mut *values);
    for power in 3..N.ilog2() {
        long_pass(&fft.turns[0], 1 << power, from, to);
        std::mem::swap(&mut from, &mut to);
    }
    if N.ilog2() % 2 == 1 {
        values.clone_from(scratch);
    }
}

const LANES: usize = 8;
type Lanes = [f32; LANES];

/// Hidden from the optimiser, which would otherwise gather its vectors across groups at half the speed.
#[inline(always)]
fn groups<const N: usize>() -> impl Iterator<Item = usize> {
    (0..N / 2 / LANES).map(|group| black_box(group) % (N / 2 / LANES))
}

/// The sums of eight values and their partners half a transform on, and their turned differences.
#[inline(always)]
fn butterflies<const N: usize>(
    from: &Complex<N>,
    group: usize,
    cos: Lanes,
    sin: Lanes,
) -> [Lanes; 4] {
    let (re, im) = (from.re.as_chunks::<LANES>().0, from.im.as_chunks::<LANES>().0);
    let (mut out, partner) = ([[0.0; LANES]; 4], group + N / 2 / LANES);
    for lane in 0..LANES {
        let gap_re = re[group][lane] - re[partner][lane];
        let gap_im = im[group][lane] - im[partner][lane];
        out[0][lane] = re[group][lane] + re[partner][lane];
        out[1][lane] = im[group][lane] + im[partner][lane];
        out[2][lane] = gap_re * cos[lane] - gap_im * sin[lane];
        out[3][lane] = gap_re * sin[lane] + gap_im * cos[lane];
    }
    out
}

/// Each pass writes runs of sums and of differences by turns. Here a run is shorter than a vector.
#[inline(always)]
fn short_pass<const N: usize, const RUN: usize>(
    turns: &Complex<N>,
    from: &Complex<N>,
    to: &mut Complex<N>,
) {
    for group in groups::<N>() {
        let (cos, sin) = (turns.re.as_chunks().0[group], turns.im.as_chunks().0[group]);
        let [sum_re, sum_im, gap_re, gap_im] = butterflies(from, group, cos, sin);
        for (out, sums, gaps) in [(&mut to.re, sum_re, gap_re), (&mut to.im, sum_im, gap_im)] {
            let out = &mut out.as_chunks_mut::<{ 2 * LANES }>().0[group];
            for lane in 0..LANES {
                out[lane + lane / RUN * RUN] = sums[lane];
                out[lane + lane / RUN * RUN + RUN] = gaps[lane];
            }
        }
    }
}

#[inline(always)]
fn long_pass<const N: usize>(
    turns: &Complex<N>,
    run: usize,
    from: &Complex<N>,
    to: &mut Complex<N>,
) {
    let (re, im) = (to.re.as_chunks_mut::<LANES>().0, to.im.as_chunks_mut::<LANES>().0);
    for group in groups::<N>() {
        let start = (group * LANES) & !(run - 1);
        let (sums, gaps) = (group + start / LANES, group + (start + run) / LANES);
        [re[sums], im[sums], re[gaps], im[gaps]] =
            butterflies(from, group, [turns.re[start]; LANES], [turns.im[start]; LANES]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check<const N: usize>() {
        let (fft, mut random) = (Fft::<N>::default(), fastrand::Rng::with_seed(1));
        let mut samples: Vec<_> = (0..2 * N).map(|_| random.f32() - 0.4).collect();
        let plain = |samples: &[f32], bin: usize, wave: fn(f64) -> f64| {
            let angle = |index: usize| -PI * (bin * index) as f64 / N as f64;
            let terms = samples.iter().enumerate();
            terms.map(|(index, &sample)| f64::from(sample) * wave(angle(index))).sum::<f64>() as f32
        };
        let at_half_the_rate = plain(&samples, N, f64::cos) / (2 * N) as f32;
        for (sample, sign) in samples.iter_mut().zip([1.0, -1.0].iter().cycle()) {
            *sample -= sign * at_half_the_rate;
        }

        let bins = forward(&fft, &samples);
        for bin in 0..N {
            assert!((bins.re[bin] - plain(&samples, bin, f64::cos)).abs() < 1e-3, "{bin} of {N}");
            assert!((bins.im[bin] - plain(&samples, bin, f64::sin)).abs() < 1e-3, "{bin} of {N}");
        }
        let mut back = vec![0.0; 2 * N];
        inverse(&fft, &bins, &mut back);
        assert!(back.iter().zip(&samples).all(|(back, sample)| (back - sample).abs() < 1e-5));
    }

    #[test]
    fn it_equals_the_plain_sums_and_comes_back() {
        check::<16>();
        check::<128>();
        check::<256>();
        check::<2048>();
    }
}
