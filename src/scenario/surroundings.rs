//! The noise and the echo that a scenario puts on a participant's line.

use std::collections::VecDeque;

use crate::{
    Rate,
    dsp::{FULL_SCALE, amplitude},
    input::{Fields, Mistake},
    mixer::LONGEST_FRAME_MS,
    vocabulary::duration::{Written, millis},
};

const RANGE_DB: f32 = 96.0;
const USUAL_DELAY_MS: u64 = 100;
const LONGEST_DELAY_MS: u64 = 2000;

#[derive(Debug, Clone, Copy, Default)]
pub struct Disturbance {
    noise_db: Option<f32>,
    /// Never above zero.
    echo_db: Option<f32>,
    echo_delay_ms: u64,
    seed: u64,
}

impl Disturbance {
    pub fn makes_sound(&self) -> bool {
        self.noise_db.is_some() || self.echo_db.is_some()
    }

    pub fn take(fields: &mut Fields, seed: u64) -> Result<Self, Mistake> {
        let noise_db = fields.take::<f32>("noise_db")?;
        // An echo is always weaker, so "20 dB down" may be written with either sign.
        let echo_db = fields.take::<f32>("echo_db")?.map(|db| -db.abs());
        let delay_ms = fields.take::<Written>("echo_delay")?.map(|delay| millis(delay.0));
        let is_wrong = |db: Option<f32>| db.is_some_and(|db| !(-RANGE_DB..=0.0).contains(&db));
        if is_wrong(noise_db) {
            return Err(
                fields.mistake("noise_db", "noise lies between -96 and 0 dBFS, such as -45")
            );
        }
        if is_wrong(echo_db) {
            return Err(fields.mistake("echo_db", "an echo is 0 to 96 dB down, such as -20"));
        }
        if delay_ms.is_some() && echo_db.is_none() {
            return Err(fields.mistake("echo_delay", "an `echo_delay` needs an `echo_db`"));
        }
        let echo_delay_ms = delay_ms.unwrap_or(USUAL_DELAY_MS);
        if echo_delay_ms > LONGEST_DELAY_MS {
            let problem = "an echo is 2s late at most; write it like \"120ms\"";
            return Err(fields.mistake("echo_delay", problem));
        }
        Ok(Self { noise_db, echo_db, echo_delay_ms, seed })
    }
}

/// What a participant's microphone picks up beside their voice. It allocates only when it is built.
pub struct Surroundings {
    noise: f32,
    random: fastrand::Rng,
    echo: f32,
    /// What they have heard and has not come back yet, oldest first.
    on_its_way: VecDeque<i16>,
    delay: usize,
}

impl Surroundings {
    /// Gives `None` where there is nothing to add. An echo is a frame late at least.
    pub fn new(disturbance: Disturbance, rate: Rate, frame_ms: u64) -> Option<Box<Self>> {
        let Disturbance { noise_db, echo_db, echo_delay_ms, seed } = disturbance;
        noise_db.or(echo_db)?;
        let delay = rate.samples(echo_delay_ms.max(frame_ms));
        let mut on_its_way = VecDeque::with_capacity(delay + rate.samples(LONGEST_FRAME_MS));
        on_its_way.resize(delay, 0);
        Some(Box::new(Self {
            noise: noise_db.map_or(0.0, amplitude) * FULL_SCALE,
            random: fastrand::Rng::with_seed(seed),
            echo: echo_db.map_or(0.0, amplitude),
            on_its_way,
            delay,
        }))
    }

    /// Adds them to the frame that is said next.
    pub fn add_to(&mut self, said: &mut [i16]) {
        for (sample, &heard) in said.iter_mut().zip(&self.on_its_way) {
            // Three even draws from -1 to 1 add up to a bell with a deviation of one.
            let bell: f32 = (0..3).map(|_| 2.0 * self.random.f32() - 1.0).sum();
            let added = self.noise * bell + self.echo * f32::from(heard);
            *sample = (f32::from(*sample) + added).round() as i16;
        }
    }

    /// Takes the frame that was just heard.
    pub fn hear(&mut self, heard: &[i16]) {
        self.on_its_way.extend(heard);
        self.on_its_way.drain(..self.on_its_way.len() - self.delay);
    }
}
