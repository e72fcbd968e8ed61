//! The calls, streams and records of this node.

mod announcement;
mod archive;
mod local;
mod phones;
mod provider;
mod record_files;
mod recorder;
mod streams;

pub use archive::time_in_name;
pub use local::Node;
#[cfg(feature = "cluster")]
pub use phones::Phones;
pub use recorder::Recorder;
pub use streams::{FATES, Stream};
