//! The library, through its public names, in virtual time.

mod channel_api;
mod data;
mod dispatcher_signals;
mod early_grants;
mod echo;
mod invariants;
mod lab;
mod mid_call;
mod mixing;
mod noisy_lines;
mod release;
mod rules;
#[path = "../support/mod.rs"]
mod support;
mod tones;
mod uplink;
mod voice;
