//! The library, through its public names, in virtual time.

mod channel_api;
mod data;
mod dispatcher_signals;
mod echo;
mod invariants;
mod lab;
mod mid_call;
mod mixing;
mod noisy_lines;
mod release;
#[path = "../support/mod.rs"]
mod support;
mod tones;
mod uplink;
mod voice;
