//! Finds DTMF keys in audio, to the limits of ITU-T Q.24.
//!
//! Every block it looks at the last 20 ms through a Hann window. The strongest row and column are
//! then measured properly: their true frequency comes from a second transform with the window's
//! slope, and their level is corrected for it. That is why a key that is 1.5% off is judged as
//! fairly as one that is exact.

use std::{
    f32::consts::{PI, TAU},
    sync::LazyLock,
};

use super::{
    decimator::Decimator,
    history::Past,
    kernels,
    keys::{FREQUENCIES, KEYPAD},
    mean_square, power,
    presses::{Presses, Window},
};

const HZ: f32 = 8000.0;
const BLOCK: usize = 40;
pub const WINDOW_BLOCKS: usize = 4;
const WINDOW: usize = BLOCK * WINDOW_BLOCKS;

const QUIETEST_DBFS: f32 = -43.0;
/// A line that stays below this is not looked at, which is most lines most of the time.
const IDLE_DBFS: f32 = -58.0;
/// Midway between the 1.5% to accept and the 3.5% to reject.
const FREQUENCY_TOLERANCE: f32 = 0.025;
/// The high tone against the low: Q.24 asks for -8 to +4 dB.
const TWIST_DB: (f32, f32) = (-10.5, 6.5);
/// The share of the window's power that must lie in the two tones.
const PURITY: f32 = 0.8;
/// Below this, before any correction for frequency, a window is not even like a key.
const ROUGH_PURITY: f32 = 0.45;

/// The share of both tones, and of the weaker, in a window that holds a smeared onset.
const SMEARED_PURITY: (f32, f32) = (0.35, 0.04);

struct Tables {
    window: [f32; WINDOW],
    /// Cosines then sines of the eight frequencies, under the window.
    tones: [[f32; 16]; WINDOW],
    /// The same under the window's slope.
    slopes: [[f32; 16]; WINDOW],
}

static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let angle = |index: usize| TAU * (index as f32 + 0.5) / WINDOW as f32;
    // Scaled to add up to one.
    let window = |index| (1.0 - angle(index).cos()) / WINDOW as f32;
    let slope = |index| angle(index).sin() * TAU / (WINDOW * WINDOW) as f32;
    let under = |weight: &dyn Fn(usize) -> f32| {
        std::array::from_fn(|index| {
            std::array::from_fn(|column| {
                let (sin, cos) = (TAU * FREQUENCIES[column % 8] * index as f32 / HZ).sin_cos();
                weight(index) * if column < 8 { cos } else { sin }
            })
        })
    };
    Tables { window: std::array::from_fn(window), tones: under(&window), slopes: under(&slope) }
});

/// A window that sounds like a key.
#[derive(Debug, Clone, Copy)]
pub struct Tone {
    key: char,
    /// The share of the window's power in the two tones.
    pub purity: f32,
    pub mean_square: f32,
}

impl Tone {
    pub fn is_pure(&self) -> bool {
        self.purity >= PURITY
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Finding {
    /// What the latest window holds. A single one proves little.
    pub tone: Option<Tone>,
    /// A key that has just lasted long enough. Each press is given once.
    pub pressed: Option<char>,
    /// Whether a key is down, short breaks included.
    pub held: bool,
}

pub struct ToneDetector {
    tables: &'static Tables,
    decimator: Decimator,
    /// Boxed, since an idle line does not touch it.
    samples: Box<[f32; WINDOW]>,
    /// Idle blocks in a row.
    idle_blocks: usize,
    idle: f32,
    presses: Presses,
    quietest: f32,
}

impl ToneDetector {
    /// For blocks of `block` samples.
    pub fn new(block: usize) -> Self {
        Self {
            tables: &TABLES,
            decimator: Decimator::new(block / BLOCK, block),
            samples: Box::new([0.0; WINDOW]),
            idle_blocks: 0,
            idle: mean_square(IDLE_DBFS),
            presses: Presses::default(),
            quietest: mean_square(QUIETEST_DBFS),
        }
    }

    pub fn reset(&mut self) {
        self.samples.fill(0.0);
        self.release();
    }

    /// The next key is a new press, even if it is the one that is down.
    pub fn release(&mut self) {
        self.presses = Presses::default();
    }

    /// The window, and the decimator before it, hold only idle blocks. More would change nothing.
    pub fn is_idle(&self) -> bool {
        self.idle_blocks > WINDOW_BLOCKS + 1
    }

    /// Takes a block, and its level.
    pub fn push(&mut self, block: &[f32], mean_square: f32, is_concealed: bool) -> Finding {
        self.idle_blocks =
            if mean_square < self.idle { self.idle_blocks.saturating_add(1) } else { 0 };
        let tone = if self.is_idle() {
            None
        } else {
            self.samples.copy_within(BLOCK.., 0);
            self.decimator.process(block, &mut self.samples[WINDOW - BLOCK..]);
            self.analyse(&self.samples)
        };
        let pure = tone.filter(Tone::is_pure);
        let level = match (pure, self.presses.last_key()) {
            (Some(tone), _) => tone.mean_square,
            (None, Some(key)) if !self.is_idle() => self.level_of(key),
            _ => 0.0,
        };
        let pressed = self.presses.push(Window { key: pure.map(|it| it.key), level, is_concealed });
        Finding { tone, pressed, held: self.presses.is_held() }
    }

    /// The power in the window at the frequencies of `key`.
    fn level_of(&self, key: char) -> f32 {
        let place = KEYPAD.as_flattened().iter().position(|&it| it == key).unwrap_or(0);
        let sums = kernels::correlate(&*self.samples, &self.tables.tones);
        let level = |tone: usize| 2.0 * (sums[tone].powi(2) + sums[tone + 8].powi(2));
        level(place / 4) + level(4 + place % 4)
    }

    /// Whether the window is even roughly like a key, as one is whose onset a codec has smeared.
    pub fn resembles_key(&self) -> bool {
        let total = kernels::energy(&*self.samples, &self.tables.window);
        let sums = kernels::correlate(&*self.samples, &self.tables.tones);
        let share = |tone: usize| 2.0 * (sums[tone].powi(2) + sums[tone + 8].powi(2)) / total;
        let [row, column] = [0..4, 4..8].map(|tones| tones.map(share).fold(0.0, f32::max));
        row + column > SMEARED_PURITY.0 && row.min(column) > SMEARED_PURITY.1
    }

    /// The level of `key` in the window of another signal that ends `age` samples ago, if it is there.
    pub fn level_in(&self, signal: &impl Past, age: isize, key: char) -> Option<f32> {
        let mut samples = [0.0; WINDOW];
        signal.read(age, &mut samples);
        let tone = self.analyse(&samples)?;
        (tone.key == key && tone.is_pure()).then_some(tone.mean_square)
    }

    fn analyse(&self, samples: &[f32; WINDOW]) -> Option<Tone> {
        let total = kernels::energy(samples, &self.tables.window);
        if total < self.quietest {
            return None;
        }
        let sums = kernels::correlate(samples, &self.tables.tones);
        let rough: [f32; 8] =
            std::array::from_fn(|tone| 2.0 * (sums[tone].powi(2) + sums[tone + 8].powi(2)));
        let strongest = |first: usize| {
            (first..first + 4)
                .fold(first, |best, tone| if rough[tone] > rough[best] { tone } else { best })
        };
        let (row, column) = (strongest(0), strongest(4));
        if rough[row] + rough[column] < ROUGH_PURITY * total {
            return None;
        }

        let slopes = kernels::correlate(samples, &self.tables.slopes);
        let measured = |tone: usize| {
            let cross = slopes[tone + 8] * sums[tone] - slopes[tone] * sums[tone + 8];
            let offset_hz = 2.0 * cross / rough[tone] * HZ / TAU;
            (offset_hz.abs() <= FREQUENCY_TOLERANCE * FREQUENCIES[tone])
                .then(|| rough[tone] / hann_response(offset_hz * WINDOW as f32 / HZ).powi(2))
        };
        let (low, high) = (measured(row)?, measured(column)?);
        let purity = (low + high) / total;
        let balanced = (power(TWIST_DB.0)..=power(TWIST_DB.1)).contains(&(high / low));
        let key = KEYPAD[row][column - 4];
        balanced.then_some(Tone { key, purity, mean_square: total })
    }
}

/// The Hann window's gain for a tone that is less than one bin off centre.
fn hann_response(bins: f32) -> f32 {
    if bins.abs() < 1e-3 { 1.0 } else { (PI * bins).sin() / (PI * bins * (1.0 - bins * bins)) }
}
