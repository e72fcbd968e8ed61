//! The level of a line's noise, in each of `N` bands.
//!
//! Noise is what stays near the quiet end of the last 1.2 s. A word adds loud spans and takes away
//! no quiet ones, so it cannot teach the estimate that it is noise.

use multiversion::multiversion;

const SPAN_HOPS: u8 = 5;
const SPANS: usize = 24;
/// A first guess is made from this many.
const FEWEST_SPANS: usize = 3;
/// Spans up to 5 dB above the quiet end count as noise.
const NEAR_QUIET: f32 = 3.2;
/// If this share of the spans does, the noise is steady and the estimate jumps to it.
const STEADY_SHARE: f32 = 0.6;
/// Otherwise it rises to half the quietest span, and past that by this in a span: 3 dB a second.
const CREEP: f32 = 1.035;
/// Far below one bit, but a level that can creep.
const LOWEST: f32 = 1e-3;

pub struct NoiseFloor<const N: usize> {
    pub levels: [f32; N],
    sum: [f32; N],
    hops: u8,
    spans: [[f32; N]; SPANS],
    count: usize,
    has_had_voice: bool,
}

impl<const N: usize> NoiseFloor<N> {
    /// `guess` stands until there is an estimate.
    pub fn new(guess: f32) -> Self {
        let (sum, spans) = ([0.0; N], [[0.0; N]; SPANS]);
        Self { levels: [guess; N], sum, hops: 0, spans, count: 0, has_had_voice: false }
    }

    /// Whether there has been time for an estimate.
    pub fn is_known(&self) -> bool {
        self.count >= FEWEST_SPANS
    }

    /// Lowers the guess by 1 dB.
    pub fn doubt_the_guess(&mut self) {
        self.levels = self.levels.map(|level| (level * 0.8).max(LOWEST));
    }

    /// The line has a voice on it, so the estimate may not rise on less than the full 1.2 s.
    pub fn distrust_the_start(&mut self) {
        self.has_had_voice = true;
    }

    /// Takes the powers of one hop.
    pub fn push(&mut self, powers: &[f32; N]) {
        for (sum, power) in self.sum.iter_mut().zip(powers) {
            *sum += power / f32::from(SPAN_HOPS);
        }
        self.hops += 1;
        if self.hops == SPAN_HOPS {
            self.hops = 0;
            self.spans[self.count % SPANS] = std::mem::replace(&mut self.sum, [0.0; N]);
            self.count += 1;
            if self.is_known() {
                self.estimate();
            }
        }
    }

    fn estimate(&mut self) {
        let spans = &self.spans[..self.count.min(SPANS)];
        let [lowest, _, third_lowest] = three_lowest(spans);
        // A lost packet or two must not pass for the quiet end.
        let quiet = if spans.len() > SPANS / 2 { third_lowest } else { lowest };
        let Tally { sums, counts } = tally(spans, &quiet.map(|quiet| quiet * NEAR_QUIET));
        let may_rise = spans.len() == SPANS || !self.has_had_voice;
        for (band, level) in self.levels.iter_mut().enumerate() {
            let mean = (sums[band] / counts[band]).max(LOWEST);
            let is_steady = counts[band] >= STEADY_SHARE * spans.len() as f32;
            let highest = if !may_rise {
                *level
            } else if is_steady {
                mean
            } else {
                (lowest[band] / 2.0).max(*level * CREEP)
            };
            *level = mean.min(highest);
        }
    }
}

/// Of the spans that count as noise.
struct Tally<const N: usize> {
    sums: [f32; N],
    counts: [f32; N],
}

#[multiversion(targets("x86_64+avx+avx2"))]
fn tally<const N: usize>(spans: &[[f32; N]], limits: &[f32; N]) -> Tally<N> {
    let (mut sums, mut counts) = ([0.0; N], [0.0; N]);
    for span in spans {
        for band in 0..N {
            let counted = f32::from(span[band] <= limits[band]);
            sums[band] += counted * span[band];
            counts[band] += counted;
        }
    }
    Tally { sums, counts }
}

#[multiversion(targets("x86_64+avx+avx2"))]
fn three_lowest<const N: usize>(spans: &[[f32; N]]) -> [[f32; N]; 3] {
    // Floats that are not negative sort as their bits do, and integers compare without branches.
    let [mut first, mut second, mut third] = [[f32::MAX.to_bits(); N]; 3];
    for span in spans {
        for band in 0..N {
            let new = span[band].to_bits();
            third[band] = third[band].min(second[band].max(new));
            second[band] = second[band].min(first[band].max(new));
            first[band] = first[band].min(new);
        }
    }
    [first, second, third].map(|bits| bits.map(f32::from_bits))
}
