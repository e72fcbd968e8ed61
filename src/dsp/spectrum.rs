//! Short-time spectra of a signal at 8 kHz: 32 ms under a Hann window, every 10 ms.

use std::{f32::consts::PI, sync::LazyLock};

use super::{
    BLOCK_MS, NARROW_BLOCK,
    fft::{self, Complex, Fft},
    history::Past,
};

pub const WINDOW: usize = 256;
pub const BINS: usize = WINDOW / 2;
pub const HOP_BLOCKS: usize = 2;
pub const HOP: usize = HOP_BLOCKS * NARROW_BLOCK;
pub const HOP_MS: u64 = HOP_BLOCKS as u64 * BLOCK_MS;
/// A band is 125 Hz wide.
pub const BAND_BINS: usize = 4;
pub const BANDS: usize = BINS / BAND_BINS;

/// Powers that add up to the signal's mean square.
pub type Bins = [f32; BINS];
pub type Bands = [f32; BANDS];

/// Scaled so that powers come out as [`Bins`] describes. Building it allocates nothing.
pub static HANN: LazyLock<[f32; WINDOW]> = LazyLock::new(|| {
    let scale = (16.0f32 / 3.0).sqrt() / WINDOW as f32;
    std::array::from_fn(|index| scale * hann(index, WINDOW))
});

pub fn hann(index: usize, length: usize) -> f32 {
    (PI * (index as f32 + 0.5) / length as f32).sin().powi(2)
}

pub static FFT: LazyLock<Fft<BINS>> = LazyLock::new(Fft::default);

pub type Spectrum = Complex<BINS>;

/// A spectrum with its powers.
pub struct Frame {
    pub spectrum: Spectrum,
    pub powers: Bins,
    pub bands: Bands,
}

impl From<Spectrum> for Frame {
    fn from(spectrum: Spectrum) -> Self {
        let powers = spectrum.powers();
        Self { spectrum, powers, bands: bands(&powers) }
    }
}

impl Frame {
    /// Of the window that ends `age` samples ago.
    pub fn of(signal: &impl Past, age: isize) -> Self {
        let mut samples = [0.0; WINDOW];
        signal.read(age, &mut samples);
        for (sample, weight) in samples.iter_mut().zip(&*HANN) {
            *sample *= weight;
        }
        Self::from(fft::forward(&FFT, &samples))
    }
}

pub fn bands(bins: &Bins) -> Bands {
    let (bins, _) = bins.as_chunks::<BAND_BINS>();
    std::array::from_fn(|band| bins[band].iter().sum())
}

/// Each band's value for each of its bins.
pub fn for_bins(bands: &Bands) -> Bins {
    std::array::from_fn(|bin| bands[bin / BAND_BINS])
}

/// The sum of all bands but the lowest, which holds offset, hum and rumble and little of a voice.
pub fn voice_power(bands: &Bands) -> f32 {
    bands[1..].iter().sum()
}
