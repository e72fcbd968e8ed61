//! What several test programs share.
#![allow(dead_code, reason = "each test program uses its own part")]

#[cfg(feature = "cli")]
pub mod browser;
#[cfg(feature = "cli")]
pub mod desk;
#[cfg(feature = "cli")]
mod openapi;
#[cfg(feature = "cli")]
pub mod phone;
#[cfg(feature = "cli")]
pub mod server;
mod signal;

pub use signal::*;

pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases,
        rng_seed: RngSeed::Fixed(43_068),
        failure_persistence: None,
        ..Config::default()
    }
}
