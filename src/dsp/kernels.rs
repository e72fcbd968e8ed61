//! The hot loops. Each is compiled for AVX2 and for the baseline, which on AArch64 includes NEON,
//! and the processor picks at run time.
//!
//! Floating-point sums run in fixed lanes with no fused multiply-add, so every version gives the
//! same bits.

use multiversion::multiversion;

const LANES: usize = 8;

/// Rounds to the nearest integer, ties to even, for magnitudes below 2^22. Unlike `as`, which must
/// saturate, this compiles to two vector instructions.
#[inline(always)]
fn nearest(value: f32) -> i32 {
    const SHIFT: f32 = 12_582_912.0;
    (value + SHIFT).to_bits() as i32 - SHIFT.to_bits() as i32
}

/// `out = input × gain`, exact at a gain of one. The gain is at most 100.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn widen(input: &[i16], gain: f32, out: &mut [i32]) {
    for (out, &sample) in out.iter_mut().zip(input) {
        *out = nearest(f32::from(sample) * gain);
    }
}

#[multiversion(targets("x86_64+avx+avx2"))]
pub fn add(sum: &mut [i32], voice: &[i32]) {
    for (sum, &sample) in sum.iter_mut().zip(voice) {
        *sum = sum.wrapping_add(sample);
    }
}

#[multiversion(targets("x86_64+avx+avx2"))]
pub fn subtract(sum: &mut [i32], voice: &[i32]) {
    for (sum, &sample) in sum.iter_mut().zip(voice) {
        *sum = sum.wrapping_sub(sample);
    }
}

/// Narrows with saturation, and gives the largest magnitude before it.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn narrow(wide: &[i32], out: &mut [i16]) -> u32 {
    let mut peak = 0;
    for (out, &sample) in out.iter_mut().zip(wide) {
        peak = sample.unsigned_abs().max(peak);
        *out = sample.clamp(i16::MIN.into(), i16::MAX.into()) as i16;
    }
    peak
}

/// Adds with saturation.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn overlay(sum: &mut [i16], samples: &[i16]) {
    for (sum, &sample) in sum.iter_mut().zip(samples) {
        *sum = sum.saturating_add(sample);
    }
}

/// `sum += samples × weight`.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn accumulate(sum: &mut [f32], samples: &[i16], weight: f32) {
    for (sum, &sample) in sum.iter_mut().zip(samples) {
        *sum += weight * f32::from(sample);
    }
}

/// Rounds with saturation.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn round(samples: &[f32], out: &mut [i16]) {
    for (out, sample) in out.iter_mut().zip(samples) {
        *out = nearest(sample.clamp(i16::MIN.into(), i16::MAX.into())) as i16;
    }
}

/// The largest magnitude.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn peak(samples: &[i16]) -> u16 {
    samples.iter().fold(0, |peak, sample| sample.unsigned_abs().max(peak))
}

/// Narrows under a gain that moves by `step` before each sample. The result must fit 16 bits.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn ramp(wide: &[i32], gain: f32, step: f32, out: &mut [i16]) {
    for (index, (out, &sample)) in out.iter_mut().zip(wide).enumerate() {
        *out =
            nearest(sample as f32 * (gain + step * (index as i32).wrapping_add(1) as f32)) as i16;
    }
}

/// Converts to floating point, and gives the sum and the sum of squares. The length is a multiple
/// of eight.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn measure(block: &[i16], out: &mut [f32]) -> (f32, f32) {
    let (mut sums, mut squares) = ([0.0; LANES], [0.0; LANES]);
    for (out, block) in out.as_chunks_mut::<LANES>().0.iter_mut().zip(block.as_chunks::<LANES>().0)
    {
        let samples = block.map(f32::from);
        for lane in 0..LANES {
            sums[lane] += samples[lane];
            squares[lane] += samples[lane] * samples[lane];
        }
        *out = samples;
    }
    (sums.iter().sum(), squares.iter().sum())
}

/// The dot product. The length is a multiple of eight.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn dot(samples: &[f32], weights: &[f32]) -> f32 {
    weigh(samples, weights, |sample, weight| sample * weight)
}

/// The weighted sum of squares. The length is a multiple of eight.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn energy(samples: &[f32], weights: &[f32]) -> f32 {
    weigh(samples, weights, |sample, weight| sample * sample * weight)
}

#[inline(always)]
fn weigh(samples: &[f32], weights: &[f32], term: impl Fn(f32, f32) -> f32) -> f32 {
    let mut lanes = [0.0; LANES];
    let (samples, weights) = (samples.as_chunks::<LANES>().0, weights.as_chunks::<LANES>().0);
    for (samples, weights) in samples.iter().zip(weights) {
        for lane in 0..LANES {
            lanes[lane] += term(samples[lane], weights[lane]);
        }
    }
    lanes.iter().sum()
}

/// Sixteen dot products at once: one for each column of `table`. The length is a multiple of four.
#[multiversion(targets("x86_64+avx+avx2"))]
pub fn correlate(samples: &[f32], table: &[[f32; 16]]) -> [f32; 16] {
    // Four sets of sums keep the adders busy while each waits for its last result.
    let mut sums = [[0.0; 16]; 4];
    for (samples, rows) in samples.as_chunks::<4>().0.iter().zip(table.as_chunks::<4>().0) {
        for set in 0..4 {
            for column in 0..16 {
                sums[set][column] += samples[set] * rows[set][column];
            }
        }
    }
    let mut total = [0.0; 16];
    for set in sums {
        for column in 0..16 {
            total[column] += set[column];
        }
    }
    total
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn integer_kernels_equal_plain_loops(
            input in vec(any::<i16>(), 0..200),
            other in vec(-200_000..200_000i32, 200),
            gain in prop_oneof![Just(1.0f32), 0.0..100.0f32],
        ) {
            prop_assert_eq!(peak(&input), input.iter().map(|s| s.unsigned_abs()).max().unwrap_or(0));
            let mut wide = vec![0; input.len()];
            widen(&input, gain, &mut wide);
            let plain: Vec<i32> =
                input.iter().map(|&s| (f32::from(s) * gain).round_ties_even() as i32).collect();
            prop_assert_eq!(&wide, &plain);

            add(&mut wide, &other);
            let sum: Vec<i32> = plain.iter().zip(&other).map(|(a, b)| a + b).collect();
            prop_assert_eq!(&wide, &sum);

            let mut out = vec![0; input.len()];
            let peak = narrow(&wide, &mut out);
            prop_assert_eq!(peak, sum.iter().map(|s| s.unsigned_abs()).max().unwrap_or(0));
            prop_assert!(out.iter().zip(&sum).all(|(&o, &s)| i32::from(o) == s.clamp(-32768, 32767)));

            ramp(&wide, 0.009, -0.00001, &mut out);
            for (index, (&out, &sample)) in out.iter().zip(&sum).enumerate() {
                let gain = 0.009 + -0.00001 * (index + 1) as f32;
                prop_assert_eq!(out, (sample as f32 * gain).round_ties_even() as i16);
            }

            subtract(&mut wide, &other);
            prop_assert_eq!(wide, plain);
        }

        // Small whole numbers add up exactly in any order, so the results must be equal.
        #[test]
        fn float_kernels_equal_plain_loops(a in vec(-40..40i32, 160), b in vec(-40..40i32, 160)) {
            let plain = |term: &dyn Fn(i32, i32) -> i32| {
                a.iter().zip(&b).map(|(&a, &b)| term(a, b)).sum::<i32>() as f32
            };
            let weights: Vec<f32> = b.iter().map(|&b| b as f32).collect();
            let mut samples = [0.0; 160];
            let block: Vec<i16> = a.iter().map(|&a| a as i16).collect();
            prop_assert_eq!(measure(&block, &mut samples), (plain(&|a, _| a), plain(&|a, _| a * a)));
            prop_assert_eq!(dot(&samples, &weights), plain(&|a, b| a * b));
            prop_assert_eq!(energy(&samples, &weights), plain(&|a, b| a * a * b));
            let (mut sum, mut rounded) = (weights.clone(), [0; 160]);
            accumulate(&mut sum, &block, 999.5);
            round(&sum, &mut rounded);
            for ((&rounded, &a), &b) in rounded.iter().zip(&a).zip(&b) {
                prop_assert_eq!(rounded, (b as f32 + a as f32 * 999.5).round_ties_even() as i16);
            }
            let table: Vec<[f32; 16]> =
                weights.iter().map(|b| std::array::from_fn(|column| b + column as f32)).collect();
            let columns = std::array::from_fn(|column| plain(&|a, b| a * (b + column as i32)));
            prop_assert_eq!(correlate(&samples, &table), columns);
        }
    }
}
