//! A browser's audio (RFC 8825). To the call it is an SRTP stream like any other, on whichever node. Here
//! are only ICE and DTLS, which give that stream its address and its keys.
//!
//! ```text
//! browser ◀── STUN, DTLS, SRTP ──▶ gateway ◀── the same SRTP ──▶ the participant's port
//! ```

mod dtls;
#[cfg(all(any(fuzzing, test), feature = "cluster"))]
pub mod fuzz;
mod gateway;
mod leg;
mod sdp;
mod stun;

pub use gateway::Gateway;
