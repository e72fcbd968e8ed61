//! Codecs, RTP, and the jitter buffer. Time is an input, no socket is opened here, and nothing
//! allocates after it is built.

pub mod codec;
mod comfort_noise;
mod encoders;
mod format;
#[cfg(all(any(fuzzing, test), feature = "cluster"))]
pub mod fuzz;
mod link;
mod network;
mod receiver;
pub mod rtcp;
mod sender;
pub mod srtp;
mod telephone_event;

#[cfg(test)]
mod tests;

pub use encoders::{Encoders, Share, Wanted};
pub use format::Format;
pub use link::{Impairment, Link};
pub use receiver::Receiver;
pub use sender::{Collision, Sender};
pub use telephone_event::KEYS;

/// A point in time, in microseconds from any origin.
pub type Micros = i64;

pub const HEADER_BYTES: usize = 12;
/// The longest packet that is taken: 60 ms of L16 at 48 kHz, with room for extensions.
pub const LONGEST_PACKET: usize = 6144;
/// Audio that stays below this (-42 dBFS) is a pause, in which a seam is not heard.
const PAUSE_PEAK: u16 = 260;
