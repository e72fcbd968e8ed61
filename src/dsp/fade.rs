//! Starting and stopping a voice without a click.

use std::f32::consts::PI;

const ORDER: usize = 8;
/// The most history that [`add_tail`] looks at: 10 ms at 48 kHz.
const MAX_HISTORY: usize = 480;

/// The weight of sample `index` in a fade-in over `length` samples: a raised cosine.
pub fn rising(index: usize, length: usize) -> f32 {
    0.5 - 0.5 * (PI * (index as f32 + 0.5) / length as f32).cos()
}

/// `out` holds `input` at a new gain. Its first `length` samples are made to come from the `old` one.
pub fn from_gain(old: f32, input: &[i16], length: usize, out: &mut [i32]) {
    for (index, (out, &sample)) in out.iter_mut().zip(input).take(length).enumerate() {
        let before = f32::from(sample) * old;
        *out = (before + (*out as f32 - before) * rising(index, length)) as i32;
    }
}

pub fn fade_in(block: &mut [i32]) {
    let length = block.len();
    for (index, sample) in block.iter_mut().enumerate() {
        *sample = (*sample as f32 * rising(index, length)) as i32;
    }
}

/// Adds to `block` a fading continuation of `history`.
///
/// A voice that stops has no more samples to fade, so they are predicted from its last ones.
pub fn add_tail(history: &[i32], block: &mut [i32]) {
    let history = &history[history.len().saturating_sub(MAX_HISTORY)..];
    let peak = history.iter().map(|sample| sample.unsigned_abs()).max().unwrap_or(0);
    let (peak, length) = (f64::from(peak), block.len());
    let predictor = burg(history);
    let mut recent: [f64; ORDER] =
        std::array::from_fn(|age| history[history.len() - 1 - age].into());
    for (index, sample) in block.iter_mut().enumerate() {
        let next: f64 = recent.iter().zip(&predictor).map(|(past, weight)| -past * weight).sum();
        recent.rotate_right(1);
        recent[0] = next;
        *sample += (next.clamp(-peak, peak) * f64::from(1.0 - rising(index, length))) as i32;
    }
}

/// Linear prediction by Burg's method, which always gives a stable filter.
fn burg(history: &[i32]) -> [f64; ORDER] {
    let mut forward = [0.0; MAX_HISTORY];
    for (error, &sample) in forward.iter_mut().zip(history) {
        *error = f64::from(sample);
    }
    let mut backward = forward;
    let mut weights = [0.0; ORDER];
    for order in 0..ORDER {
        let (forward, backward) = (&mut forward[order + 1..history.len()], &mut backward[..]);
        let (cross, total) = forward
            .iter()
            .zip(&*backward)
            .fold((0.0, 1e-9), |(cross, total), (f, b)| (cross + f * b, total + f * f + b * b));
        let reflection = -2.0 * cross / total;
        for (f, b) in forward.iter_mut().zip(backward) {
            (*f, *b) = (*f + reflection * *b, *b + reflection * *f);
        }
        let before = weights;
        for index in 0..order {
            weights[index] += reflection * before[order - 1 - index];
        }
        weights[order] = reflection;
    }
    weights
}
