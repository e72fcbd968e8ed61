//! The calls, streams and records of this node.

mod announcement;
mod local;
mod phones;
mod provider;
mod recorder;
mod streams;

pub use local::Node;
pub use recorder::Recorder;
pub use streams::{FATES, Stream};
