//! The DTMF keypad (ITU-T Q.23) and its tones.

use std::sync::LazyLock;

use dasp::{Signal, signal};

use super::{FULL_SCALE, amplitude, fade::rising};

/// The four rows, then the four columns.
pub const FREQUENCIES: [f32; 8] = [697.0, 770.0, 852.0, 941.0, 1209.0, 1336.0, 1477.0, 1633.0];
pub const KEYPAD: [[char; 4]; 4] =
    [['1', '2', '3', 'A'], ['4', '5', '6', 'B'], ['7', '8', '9', 'C'], ['*', '0', '#', 'D']];

pub const GRANT_TONE_MS: u64 = 100;
const GRANT_TONE_PEAK_DBFS: f32 = -16.0;
/// Every call's rate divides this one.
const TABLE_HZ: u32 = 48_000;
const PER_MS: usize = TABLE_HZ as usize / 1000;
const GRANT_TONE_SAMPLES: usize = GRANT_TONE_MS as usize * PER_MS;

/// A `#` that fades in and out within 1 ms. Building it allocates nothing.
static GRANT_TONE: LazyLock<[i16; GRANT_TONE_SAMPLES]> = LazyLock::new(|| {
    let sine = |frequency: f32| signal::rate(TABLE_HZ.into()).const_hz(frequency.into()).sine();
    let peak = FULL_SCALE * amplitude(GRANT_TONE_PEAK_DBFS);
    let mut tone = sine(FREQUENCIES[3]).add_amp(sine(FREQUENCIES[6])).scale_amp(peak.into());
    std::array::from_fn(|index| {
        let from_edge = index.min(GRANT_TONE_SAMPLES - 1 - index);
        let envelope = if from_edge < PER_MS { rising(from_edge, PER_MS) } else { 1.0 };
        (tone.next() as f32 * envelope) as i16
    })
});

/// Adds the grant tone from its sample number `position` on.
pub fn add_grant_tone(position: usize, hz: u32, out: &mut [i32]) {
    let tone = GRANT_TONE.iter().step_by((TABLE_HZ / hz) as usize).skip(position);
    for (out, &sample) in out.iter_mut().zip(tone) {
        *out += i32::from(sample);
    }
}
