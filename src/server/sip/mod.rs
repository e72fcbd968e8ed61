//! Dispatchers on SIP phones (RFC 3261): they dial a group call reference, or are called at set-up.

mod auth;
mod dial_in;
mod dial_out;
mod dispatch;
#[cfg(all(any(fuzzing, test), feature = "cluster"))]
pub mod fuzz;
mod headers;
mod keys;
mod leg;
mod offer_answer;
mod replies;
mod sdp;
mod seat;
mod session_timer;
mod state;
mod transport;
mod udp;

pub use dispatch::{bind, start};
