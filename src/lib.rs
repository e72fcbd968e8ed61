//! A conference bridge for voice group calls: 3GPP VGCS, the group calls of GSM-R railway radio.
//!
//! One subscriber at a time holds the *uplink* and is the *talker*. Up to five *dispatchers* may
//! talk as well. Listeners and cells hear everything, each dispatcher hears everyone else, and the
//! talker's downlink is muted unless a dispatcher is talking.
//!
//! A call takes [`Command`]s and gives [`Event`]s. There are two ways to run one:
//!
//! - An [`Engine`] runs many calls on its own real-time threads. [`CallHandle`] takes the
//!   commands, [`Events`] gives the events, and each participant's audio goes through an
//!   [`AudioPort`]. With a [`Register`], it also sets calls up as an anchor MSC does.
//! - A [`Call`] is stepped by hand, a frame at a time, on a clock of yours.
//!
//! Audio is 16-bit mono at the call's [`Rate`]; the methods that end in `_as` convert `f32` and the
//! other sample formats of [dasp]. A command that a call does not carry out gets an event that says
//! so; an [`Error`] means that it never reached the call.
//!
//! With `default-features = false` the crate is the engine alone, and needs no system library.
//! The `JsonSchema` implementations that the `cli` feature adds are not part of the API.

#![warn(missing_docs, missing_debug_implementations)]
#![deny(unsafe_code)]
// The core has parts that only the drivers call; the build with every feature finds dead code.
#![cfg_attr(not(feature = "cluster"), allow(dead_code, unused_imports))]

mod call;
mod clock;
mod dsp;
mod engine;
mod error;
mod mixer;
mod register;
mod vocabulary;

#[cfg(feature = "cli")]
mod audio_file;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "devices")]
mod devices;
#[cfg(all(any(fuzzing, test), feature = "cluster"))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(feature = "cli")]
mod input;
#[cfg(feature = "cli")]
mod live;
#[cfg(feature = "rtp")]
mod media;
#[cfg(feature = "cli")]
mod record;
#[cfg(feature = "cli")]
mod render;
#[cfg(feature = "cli")]
mod report;
#[cfg(feature = "rtp")]
mod rtp;
#[cfg(feature = "cli")]
mod scenario;
#[cfg(feature = "cli")]
mod server;
#[cfg(feature = "rtp")]
mod udp;

#[cfg(feature = "cli")]
pub use cli::run_cli;

pub use call::{Call, CallState, ParticipantState, TalkerState};
#[cfg(feature = "devices")]
pub use devices::{DeviceChoice, DeviceEvent, DeviceInfo, Devices, Headset};
pub use engine::{
    AudioInput, AudioOutput, AudioPort, CallHandle, Engine, EngineSettings, Events, Pending,
    RecvError,
};
pub use error::Error;
#[cfg(feature = "rtp")]
pub use media::srtp::SrtpKeys;
pub use register::{Group, GroupState, Register, Setup, Subscription};
#[cfg(feature = "rtp")]
pub use rtp::{RtpPorts, RtpSettings, RtpStats, RtpStream};
pub use vocabulary::{
    CallPriority, CallSettings, Change, Codec, Command, Data, Digits, DtmfSettings, Event,
    EventKind, FreeReason, Imsi, Info, Invalid, Msisdn, Name, Opaque, OriginatorInfo, Participant,
    Priority, Rate, Recipient, Recipients, Refusal, ReleaseReason, Role, Unmute,
};

#[cfg(test)]
#[global_allocator]
static ALLOCATOR: assert_no_alloc::AllocDisabler = assert_no_alloc::AllocDisabler;

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases,
        rng_seed: RngSeed::Fixed(43_068),
        failure_persistence: None,
        ..Config::default()
    }
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
