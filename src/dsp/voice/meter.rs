//! A line's level against its noise. This costs next to nothing, and on a quiet line it is enough to
//! tell that there is nothing to look at.

use super::{Verdict, noise_floor::NoiseFloor};
use crate::dsp::{kernels, mean_square, spectrum::HOP_MS};

/// Quieter than this is never a sound. A-law's idle pattern lies at -72 dBFS.
const NEVER_DBFS: f32 = -69.0;
/// A line whose noise is below this, and is not rumble, is quiet: its level alone tells a sound.
const QUIET_DBFS: f32 = -58.0;
/// Its pauses are looked at unless it is quieter again by this factor, so that the noise's spectrum
/// is known on a line that wavers around the limit.
const VERY_QUIET: f32 = 0.6;
const LOUD_DBFS: f32 = -27.0;
/// What a new line's noise is taken to be.
pub const FIRST_GUESS_DBFS: f32 = -62.0;
/// On a quiet line, a sound is this many times as strong as the noise over 20 ms.
const SOUND_RATIO: f32 = 3.0;
/// Noise with a narrow spectrum reaches that by chance, but not this.
const SURE_RATIO: f32 = 4.5;
/// One block varies more, so it must be this many times stronger again to count alone.
const SUDDEN_RATIO: f32 = 3.0;
/// A shorter silence on a noisy line is lost packets, and says nothing about the noise. A longer
/// one must lower the estimate before the gate closes.
const DROPOUT_MS: u64 = 300;

/// The level of a stretch of samples, as mean squares.
#[derive(Debug, Clone, Copy, Default)]
pub struct Level {
    pub total: f32,
    /// Without each block's mean, which leaves out offset and much hum and rumble.
    pub varying: f32,
}

impl Level {
    /// Also converts the block to `floats`.
    pub fn of(block: &[i16], floats: &mut [f32]) -> Self {
        let (sum, squares) = kernels::measure(block, floats);
        let mean = sum / block.len() as f32;
        let total = squares / block.len() as f32;
        Self { total, varying: (total - mean * mean).max(0.0) }
    }

    /// Of this stretch and another of the same length.
    pub fn with(self, other: Self) -> Self {
        Self {
            total: self.total.midpoint(other.total),
            varying: self.varying.midpoint(other.varying),
        }
    }
}

pub struct Meter {
    pub never: f32,
    quiet: f32,
    loud: f32,
    floor: NoiseFloor<2>,
    dropout_ms: u64,
    /// The latest hop's.
    pub level: Level,
    /// The varying level of the last 20 ms.
    recent: f32,
}

impl Default for Meter {
    fn default() -> Self {
        Self {
            never: mean_square(NEVER_DBFS),
            quiet: mean_square(QUIET_DBFS),
            loud: mean_square(LOUD_DBFS),
            floor: NoiseFloor::new(mean_square(FIRST_GUESS_DBFS)),
            dropout_ms: 0,
            level: Level::default(),
            recent: 0.0,
        }
    }
}

impl Meter {
    /// Takes the level of a hop.
    pub fn push(&mut self, level: Level) {
        self.recent = level.with(self.level).varying;
        self.level = level;
        let is_dropout = !self.is_quiet() && level.total < self.never;
        self.dropout_ms = if is_dropout { self.dropout_ms + HOP_MS } else { 0 };
        // Until the first packet there is no line to learn from, and no noise to mistake.
        if level.varying == 0.0 && level.total < self.never && !self.knows_the_noise() {
            self.floor.doubt_the_guess();
        } else if !self.is_in_dropout() {
            self.floor.push(&[level.total, level.varying]);
        }
    }

    pub fn noise(&self) -> Level {
        let [total, varying] = self.floor.levels;
        Level { total, varying }
    }

    pub fn knows_the_noise(&self) -> bool {
        self.floor.is_known()
    }

    pub fn distrust_the_start(&mut self) {
        self.floor.distrust_the_start();
    }

    pub fn is_in_dropout(&self) -> bool {
        (1..DROPOUT_MS).contains(&self.dropout_ms)
    }

    pub fn is_quiet(&self) -> bool {
        self.is_quiet_by(1.0)
    }

    fn is_quiet_by(&self, factor: f32) -> bool {
        let noise = self.noise();
        noise.varying < self.quiet * factor
            && noise.total < 3.0 * factor * noise.varying + self.never
    }

    /// What the level alone says of the latest hop.
    pub fn verdict(&self) -> Verdict {
        if self.recent <= self.sound_level() {
            Verdict::Background
        } else if self.recent <= self.noise().varying * SURE_RATIO {
            Verdict::Faint
        } else {
            Verdict::Sound
        }
    }

    /// Whether the latest hop is not worth looking at.
    pub fn is_idle(&self) -> bool {
        self.is_quiet_by(VERY_QUIET) && self.recent <= self.idle_level()
    }

    /// Whether the line is idle, and `block` does not change that.
    pub fn stays_idle(&self, block: Level) -> bool {
        self.is_idle() && block.varying < self.idle_level()
    }

    /// Whether a single block is plainly more than noise.
    pub fn is_sudden(&self, block: Level) -> bool {
        block.varying > self.sound_level() * SUDDEN_RATIO
    }

    /// Whether a sound of this mean square counts whatever it is, if it goes on: a shout, a horn.
    pub fn is_loud(&self, level: f32) -> bool {
        level > self.loud
    }

    /// A new line's faint noise is not worth a look while it is being learned.
    fn idle_level(&self) -> f32 {
        self.sound_level().max(if self.knows_the_noise() { 0.0 } else { self.quiet })
    }

    fn sound_level(&self) -> f32 {
        self.never.max(self.noise().varying * SOUND_RATIO)
    }
}
