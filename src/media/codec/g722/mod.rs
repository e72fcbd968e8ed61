//! ITU-T G.722 at 64 kbit/s: a byte for two samples at 16 kHz.
//!
//! It is written here because an encoder must be copied, and a decoder must go on through a loss.
//! The crates that match other implementations allow neither.

mod band;

use band::{Band, saturated};

/// The quadrature mirror filters' taps (table 11).
const TAPS: [i32; 24] = [
    3, -11, -11, 53, 12, -156, 32, 362, -210, -805, 951, 3876, 3876, 951, -805, -210, 362, 32,
    -156, 12, 53, -11, -11, 3,
];
/// A sub-band's samples have 15 bits.
const SUB_BAND_PEAK: i32 = 16_383;

/// The last samples at 16 kHz, oldest first.
#[derive(Clone, Default)]
struct Mirror([i32; TAPS.len()]);

impl Mirror {
    /// Takes two samples, and gives the sums over the older and over the newer of each pair.
    fn push(&mut self, pair: [i32; 2]) -> [i32; 2] {
        self.0.copy_within(2.., 0);
        self.0[TAPS.len() - 2..].copy_from_slice(&pair);
        let mut sums = [0; 2];
        for (index, (sample, tap)) in self.0.iter().zip(TAPS).enumerate() {
            sums[index % 2] += sample * tap;
        }
        sums
    }

    /// The low and the high sub-band's sample.
    fn split(&mut self, pair: [i16; 2]) -> [i32; 2] {
        let [older, newer] = self.push(pair.map(i32::from));
        [(newer + older) >> 14, (newer - older) >> 14]
    }

    fn join(&mut self, sub_bands: [i32; 2]) -> [i16; 2] {
        let [low, high] = sub_bands.map(|sample| sample.clamp(-SUB_BAND_PEAK - 1, SUB_BAND_PEAK));
        let [older, newer] = self.push([low + high, low - high]);
        [newer, older].map(|sum| saturated(sum >> 11) as i16)
    }
}

#[derive(Clone)]
struct Bands {
    low: Band,
    high: Band,
}

impl Default for Bands {
    fn default() -> Self {
        Self { low: Band::LOW, high: Band::HIGH }
    }
}

impl Bands {
    fn code_for(&self, [low, high]: [i32; 2]) -> u8 {
        self.high.high_code_for(high) << 6 | self.low.low_code_for(low)
    }

    fn take(&mut self, code: u8) -> [i32; 2] {
        [self.low.take_low(code & 0x3f), self.high.take_high(code >> 6)]
    }
}

#[derive(Clone, Default)]
pub struct Encoder {
    analysis: Mirror,
    bands: Bands,
}

impl Encoder {
    pub fn encode(&mut self, pair: [i16; 2]) -> u8 {
        let code = self.bands.code_for(self.analysis.split(pair));
        self.bands.take(code);
        code
    }
}

#[derive(Default)]
pub struct Decoder {
    bands: Bands,
    synthesis: Mirror,
}

impl Decoder {
    pub fn decode(&mut self, payload: &[u8], out: &mut [i16]) {
        for (out, &code) in out.as_chunks_mut().0.iter_mut().zip(payload) {
            *out = self.synthesis.join(self.bands.take(code));
        }
    }

    /// Goes on as if the samples from `from` on, which stand in for lost ones, had been sent. The next
    /// packet then meets a step size and a predictor that suit it (appendix III).
    pub fn adopt(&mut self, samples: &[i16], from: usize) {
        let mut analysis = Mirror::default();
        for &pair in samples[from.saturating_sub(TAPS.len())..from].as_chunks().0 {
            analysis.split(pair);
        }
        for &pair in samples[from..].as_chunks().0 {
            let code = self.bands.code_for(analysis.split(pair));
            self.synthesis.join(self.bands.take(code));
        }
    }
}
