//! The calls, streams and records of this node.

mod announcement;
mod local;
mod phones;
mod provider;
mod recorder;
mod streams;

pub use local::Node;
#[cfg(feature = "cluster")]
pub use phones::Phones;
pub use recorder::Recorder;
pub use streams::{FATES, Stream};
