//! How a dispatcher's line was over a whole call, in bounded memory.

use std::{collections::BTreeMap, time::Duration};

use crate::ParticipantState;

/// How often a line's state should be noted.
pub const NOTE_EVERY_MS: u64 = 200;
/// Noise that stays within this is given as one level.
const STEADY_DB: i32 = 3;

#[derive(Default)]
pub struct LineLog {
    noise: Tally<i32>,
    echo: Tally<i32>,
    echo_delay: Tally<Duration>,
}

impl LineLog {
    pub fn note(&mut self, state: &ParticipantState) {
        self.noise.add(state.noise_db.map(|db| db as i32));
        self.echo.add(state.echo_db.map(|db| db as i32));
        self.echo_delay.add(state.echo_delay);
    }

    /// The usual level of the noise, or the range in which it mostly lay.
    pub fn noise_in_words(&self) -> Option<String> {
        let [low, usual, high] = [self.noise.at(0.1)?, self.noise.at(0.5)?, self.noise.at(0.9)?];
        Some(if high - low <= STEADY_DB {
            format!("noise {usual} dBFS")
        } else {
            format!("noise {low} to {high} dBFS")
        })
    }

    /// The usual echo, while there was one.
    pub fn echo_in_words(&self) -> Option<String> {
        let (db, delay) = (self.echo.at(0.5)?, self.echo_delay.at(0.5)?);
        Some(format!("echo {db} dB after {} ms", delay.as_millis()))
    }
}

/// How often each value was seen.
#[derive(Default)]
struct Tally<T>(BTreeMap<T, u64>);

impl<T: Copy + Ord> Tally<T> {
    fn add(&mut self, value: Option<T>) {
        if let Some(value) = value {
            *self.0.entry(value).or_default() += 1;
        }
    }

    /// The value below which `share` of them lie.
    fn at(&self, share: f64) -> Option<T> {
        let wanted = self.0.values().sum::<u64>() as f64 * share;
        let mut so_far = 0;
        self.0.iter().find_map(|(&value, count)| {
            so_far += count;
            (so_far as f64 >= wanted).then_some(value)
        })
    }
}
