//! Dispatchers on SIP phones: they dial a group call reference, or are called at set-up.

mod auth;
mod crypto;
mod data;
mod dial_in;
mod dial_out;
mod dispatch;
#[cfg(all(any(fuzzing, test), feature = "cluster"))]
pub mod fuzz;
mod headers;
mod invitation;
mod keys;
mod leg;
mod mailbox;
mod notices;
mod offer_answer;
mod refresh;
mod registrar;
mod ringing;
mod sdp;
mod seat;
mod session_timer;
mod stack;
mod state;
mod watch;

pub use dispatch::{Sockets, bind, start, warnings};
