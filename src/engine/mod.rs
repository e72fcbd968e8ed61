//! The channel API: many calls on a few real-time threads.
//!
//! ```text
//! Engine, CallHandle ── messages ──▶ worker ── events, spent messages ──▶ courier ──▶ Events
//!        (any thread)     ring      (audio)              rings            (thread)    Pending
//! ```
//!
//! A worker never allocates, frees, locks, logs or touches a file. Everything that it needs is
//! built by the sender, and everything that it is done with goes to the courier to be dropped.

mod address;
mod assembly;
mod control;
mod courier;
mod events;
mod front;
pub(crate) mod gauges;
mod handle;
mod info;
mod leg;
mod message;
mod outbox;
mod pending;
mod port;
mod queue;
mod running;
mod settings;
mod stored;
pub(crate) mod tape;
mod threads;
mod worker;

#[cfg(test)]
pub(crate) mod tests;

pub use events::{Events, RecvError};
pub use front::Engine;
pub use handle::CallHandle;
pub(crate) use handle::WeakCall;
pub(crate) use leg::{Connection, Downlink, Outgoing, Tick};
pub use pending::Pending;
pub use port::{AudioInput, AudioOutput, AudioPort};
pub use settings::EngineSettings;
pub(crate) use threads::ask_for_realtime;
