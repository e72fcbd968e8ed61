//! The noise that stands for a sender's background while they send no speech.

use crate::dsp::{FULL_SCALE, amplitude};

/// Further coefficients are left out, as RFC 3389, 3.2 allows.
const MOST_ORDER: usize = 16;
/// Noise that is said to be louder than this would drown the call.
const LOUDEST_DBFS: f32 = -20.0;
/// Keeps the filter from ringing on for ever.
const MOST_REFLECTION: f32 = 0.995;
const ANALYSED_ORDER: usize = 10;
/// The share of the way to a new level that is gone in each sample.
const GLIDE: f32 = 0.01;

/// A level, and a spectrum as the reflection coefficients of an all-pole filter.
#[derive(Clone, Copy, Default)]
pub struct Background {
    pub rms: f32,
    reflections: [f32; MOST_ORDER],
}

impl Background {
    /// RFC 3389, 3.
    pub fn from_payload(payload: &[u8]) -> Option<Self> {
        let (level, coefficients) = payload.split_first()?;
        let dbfs = (-f32::from(level & 0x7f)).min(LOUDEST_DBFS);
        let mut reflections = [0.0; MOST_ORDER];
        for (reflection, &code) in reflections.iter_mut().zip(coefficients) {
            let value = 258.0 * (f32::from(code) - 127.0) / 32768.0;
            *reflection = value.clamp(-MOST_REFLECTION, MOST_REFLECTION);
        }
        Some(Self { rms: amplitude(dbfs) * FULL_SCALE, reflections })
    }

    /// What `samples` sound like, by the Schur recursion.
    pub fn of(samples: &[i16]) -> Self {
        let mut forward: [f32; ANALYSED_ORDER + 1] = std::array::from_fn(|lag| {
            let pairs = samples.iter().zip(samples.iter().skip(lag));
            pairs.map(|(&a, &b)| f32::from(a) * f32::from(b)).sum()
        });
        let rms = (forward[0] / samples.len().max(1) as f32).sqrt();
        // A little white noise keeps a pure tone or silence from making it unstable.
        forward[0] = forward[0] * 1.001 + 1.0;
        let (mut backward, mut reflections) = (forward, [0.0; MOST_ORDER]);
        for order in 0..ANALYSED_ORDER {
            let reflection =
                (-forward[order + 1] / backward[order]).clamp(-MOST_REFLECTION, MOST_REFLECTION);
            for lag in (order + 1..=ANALYSED_ORDER).rev() {
                backward[lag] = backward[lag - 1] + reflection * forward[lag];
                forward[lag] += reflection * backward[lag - 1];
            }
            reflections[order] = reflection;
        }
        Self { rms, reflections }
    }
}

pub struct Generator {
    random: fastrand::Rng,
    /// The lattice's state, which has a power of one whatever the spectrum.
    state: [f32; MOST_ORDER],
    rms: f32,
}

impl Default for Generator {
    fn default() -> Self {
        Self { random: fastrand::Rng::with_seed(3389), state: [0.0; MOST_ORDER], rms: 0.0 }
    }
}

impl Generator {
    pub fn fill(&mut self, background: &Background, out: &mut [i16]) {
        // A normalised lattice: each stage is a rotation, so new coefficients cause no burst.
        let cosines = background.reflections.map(|sine| (1.0 - sine * sine).sqrt());
        let order = background.reflections.iter().rposition(|&it| it != 0.0).map_or(0, |at| at + 1);
        for out in out {
            // Three even draws from -1 to 1 add up to a bell with a deviation of one.
            let mut value: f32 = (0..3).map(|_| 2.0 * self.random.f32() - 1.0).sum();
            for stage in (0..order).rev() {
                let (sine, cosine) = (background.reflections[stage], cosines[stage]);
                let delayed = self.state[stage];
                if let Some(next) = self.state.get_mut(stage + 1) {
                    *next = sine * value + cosine * delayed;
                }
                value = cosine * value - sine * delayed;
            }
            self.state[0] = value;
            // The offset keeps the level above the numbers that are slow to compute with.
            self.rms += (background.rms + 1e-3 - self.rms) * GLIDE;
            *out = (value * self.rms).round() as i16;
        }
    }
}
