//! What an operator is told about a line.

use std::time::Duration;

use super::analyst::Analyst;
use crate::dsp::{FULL_SCALE, NARROW_HZ, decibels};

/// Digital silence is shown as the range of 16 bits.
const LOWEST_DBFS: f32 = -96.0;

/// In whole decibels and milliseconds.
#[derive(Debug, Clone, Copy, Default)]
pub struct Condition {
    pub noise_db: Option<f32>,
    pub echo_db: Option<f32>,
    pub echo_delay: Option<Duration>,
}

impl Condition {
    pub(super) fn of(analyst: &Analyst) -> Self {
        let meter = &analyst.meter;
        let echo = analyst.echo.get().filter(|echo| echo.is_confirmed());
        let noise_db = decibels(meter.noise().total / (FULL_SCALE * FULL_SCALE));
        let ms = |samples: isize| (samples as f32 * 1000.0 / NARROW_HZ as f32).round() as u64;
        Self {
            noise_db: meter.knows_the_noise().then_some(noise_db.max(LOWEST_DBFS).round()),
            echo_db: echo.map(|echo| decibels(echo.coupling()).round()),
            echo_delay: echo.map(|echo| Duration::from_millis(ms(echo.delay()))),
        }
    }
}
