//! One face for every codec.

pub mod amr;
mod decoder;
mod encoder;
mod g711;
mod g722;
mod gsm;
mod opus;

pub use decoder::Decoder;
pub use encoder::Encoder;

/// 20 ms at 8 kHz: a frame of GSM or AMR.
pub const FRAME: usize = 160;
