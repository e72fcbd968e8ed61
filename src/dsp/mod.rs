//! Signal processing: samples in, samples out. Nothing here reads a clock, and nothing allocates
//! after it is built.

pub mod cache;
pub mod decimator;
pub mod echo;
pub mod fade;
pub mod fft;
pub mod history;
pub mod kernels;
pub mod keys;
pub mod limiter;
mod presses;
pub mod resampler;
pub mod reserved;
pub mod spectrum;
pub mod tone_detector;
pub mod voice;

/// Detectors decide, and fades run, once a block. Every frame is a whole number of blocks.
pub const BLOCK_MS: u64 = 5;

/// Lines are analysed at this rate, whatever the call's.
pub const NARROW_HZ: u32 = 8000;
/// The samples in a block at [`NARROW_HZ`].
pub const NARROW_BLOCK: usize = 40;
/// The samples in a block at 48 kHz.
pub const LONGEST_BLOCK: usize = 240;

pub const FULL_SCALE: f32 = 32768.0;

/// The amplitude ratio of a level in decibels.
pub fn amplitude(db: f32) -> f32 {
    10f32.powf(db / 20.0)
}

/// The power ratio of a level in decibels.
pub fn power(db: f32) -> f32 {
    10f32.powf(db / 10.0)
}

/// The mean square of a signal whose RMS level is `dbfs`.
pub fn mean_square(dbfs: f32) -> f32 {
    power(dbfs) * FULL_SCALE * FULL_SCALE
}

/// The decibels of a power ratio.
pub fn decibels(power: f32) -> f32 {
    10.0 * power.log10()
}

/// The highest first. `least` stands in for those that are missing.
pub fn three_highest<T: Copy + PartialOrd>(
    values: impl IntoIterator<Item = T>,
    least: T,
) -> [T; 3] {
    let (max, min) = (|a, b| if a > b { a } else { b }, |a, b| if a < b { a } else { b });
    values.into_iter().fold([least; 3], |[first, second, third], value| {
        [max(first, value), max(second, min(first, value)), max(third, min(second, value))]
    })
}
