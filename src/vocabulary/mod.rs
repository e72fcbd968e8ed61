//! The one vocabulary: a setting, command or event has the same name and fields in Rust, in a
//! scenario file, on standard input and over HTTP.

mod change;
mod command;
mod data;
pub(crate) mod duration;
mod event;
mod invalid;
mod keywords;
mod participant;
mod settings;
mod text;
#[cfg(feature = "cli")]
mod time_of_day;

pub use change::Change;
pub use command::Command;
pub use data::{Data, Recipients};
pub(crate) use event::EVENTS;
pub use event::{Event, EventKind};
pub use invalid::Invalid;
pub use keywords::{
    CallPriority, Codec, FreeReason, Priority, Recipient, Refusal, ReleaseReason, Role, Unmute,
};
pub use participant::Participant;
pub use settings::{CallSettings, DtmfSettings, Rate};
pub use text::{Digits, Imsi, Info, Msisdn, Name, Opaque, OriginatorInfo};
