//! The GSM speech codecs, with what a base station sends beside speech.

pub mod enhanced;
pub mod full_rate;
mod payload;

pub use payload::Packing;

/// A silence descriptor comes every 24 frames. Once a second one is missing, the noise is muted
/// (TS 46.011, 5.4).
const NOISE_FRAMES: u8 = 48;
