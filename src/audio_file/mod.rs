//! Sound files: any common kind in, as mono at the call's rate, and 16-bit WAV out. Both stream.

mod au;
mod compressed;
mod mono;
mod mp4;
mod pcm;
mod telephony;
mod wav;
mod writer;

use std::{io, path::Path};

use mono::Mono;
#[cfg(all(any(fuzzing, test), feature = "cluster"))]
pub use mp4::lead_in;
use rubato::{Fft, FixedSync, Resampler, audioadapter_buffers::direct::InterleavedSlice};
pub use writer::WavWriter;

use crate::{
    Rate,
    call::LONGEST_ANNOUNCEMENT_MS,
    dsp::{FULL_SCALE, kernels},
};

/// An encoder fills its last frame up, by 128 ms at most for AAC at 8 kHz.
const MOST_PADDING_MS: u64 = 130;
const RATES: std::ops::RangeInclusive<u32> = 1000..=768_000;
const RESAMPLER_CHUNK: usize = 1024;

/// A file's samples at its own rate.
trait Source: Send {
    /// Appends some interleaved frames, from -1 to 1; none at the end.
    fn read(&mut self, samples: &mut Vec<f32>) -> io::Result<()>;

    /// In the frames that were read last. Never zero.
    fn channels(&self) -> usize;

    /// Reads in 16 bits, from a source that has one channel of them. Says whether this is one.
    fn read_whole(&mut self, _samples: &mut Vec<i16>) -> io::Result<bool> {
        Ok(false)
    }
}

fn quantise(sample: f32) -> i16 {
    (sample * FULL_SCALE).round_ties_even() as i16
}

fn broken(problem: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem.to_string())
}

fn truncated(frames: u64, hz: u32) -> String {
    let seconds = frames as f64 / f64::from(hz);
    format!("it is truncated or damaged; playing the {seconds:.2} s that it has")
}

/// Gives `None` for a file that only a library could read. A header counts for more than a name.
fn open_own(path: &Path) -> io::Result<Option<Opened>> {
    let mut readers = [wav::open, au::open, telephony::open].into_iter();
    readers.find_map(|open| open(path).transpose()).transpose()
}

struct Opened {
    source: Box<dyn Source>,
    hz: u32,
    frames: u64,
    warning: Option<String>,
}

/// A sound file that is being played.
pub struct Clip {
    mono: Mono,
    resampler: Option<Fft<f32>>,
    /// Resampled output that comes before the first sample.
    lead_in: usize,
    floats: Vec<f32>,
    ready: Vec<i16>,
    taken: usize,
    /// Samples that are still to be played.
    pub remaining: u64,
    /// Says so if the file does not play as it is.
    pub warning: Option<String>,
}

impl Clip {
    pub fn open(path: &Path, rate: Rate) -> io::Result<Self> {
        Self::open_within(path, rate, u64::MAX)
    }

    /// The whole of a file that is to be announced. What is too long is cut off where that shows.
    pub fn announcement(path: &Path, rate: Rate) -> io::Result<Vec<i16>> {
        let most_ms = LONGEST_ANNOUNCEMENT_MS + 1000;
        let mut clip = Self::open_within(path, rate, most_ms)?;
        let mut samples = vec![0; clip.remaining.min(rate.samples(most_ms) as u64) as usize];
        clip.add_to(&mut samples)?;
        let padded = rate.samples(LONGEST_ANNOUNCEMENT_MS + MOST_PADDING_MS);
        if samples.len() <= padded && open_own(path)?.is_none() {
            samples.truncate(rate.samples(LONGEST_ANNOUNCEMENT_MS));
        }
        if samples.is_empty() { Err(broken("it holds no sound")) } else { Ok(samples) }
    }

    /// A compressed file is taken to end after `most_ms`.
    fn open_within(path: &Path, rate: Rate, most_ms: u64) -> io::Result<Self> {
        if !path.metadata()?.is_file() {
            return Err(broken("this is not a file"));
        }
        let Opened { mut source, hz, frames, mut warning } =
            open_own(path)?.map_or_else(|| compressed::open(path, most_ms), Ok)?;
        if !RATES.contains(&hz) {
            return Err(broken(format!(
                "its rate is {hz} Hz; expected {} to {}",
                RATES.start(),
                RATES.end()
            )));
        }
        let mut only_channel = None;
        if source.channels() > 1 {
            only_channel = mono::channel_to_play_alone(source.as_mut())?;
            source = match open_own(path)? {
                Some(opened) => opened.source,
                None => compressed::reopen(path)?,
            };
        }
        if let Some(channel) = only_channel {
            let problem =
                format!("its channels cancel each other; playing channel {} alone", channel + 1);
            warning =
                Some(warning.map_or(problem.clone(), |other| format!("{other}, and {problem}")));
        }
        let resampler = (hz != rate.hz())
            .then(|| {
                Fft::new_custom(
                    hz as usize,
                    rate.hz() as usize,
                    RESAMPLER_CHUNK,
                    1,
                    1,
                    rubato::WindowFunction::BlackmanHarris2,
                    FixedSync::Both,
                )
            })
            .transpose()
            .map_err(broken)?;
        Ok(Self {
            mono: Mono::new(source, only_channel),
            lead_in: resampler.as_ref().map_or(0, Resampler::output_delay),
            resampler,
            floats: Vec::new(),
            ready: Vec::new(),
            taken: 0,
            remaining: (u128::from(frames) * u128::from(rate.hz())).div_ceil(hz.into()) as u64,
            warning: warning.or((frames == 0).then(|| "it holds no sound".to_owned())),
        })
    }

    /// Adds the next samples to `out`, as many as there are.
    pub fn add_to(&mut self, mut out: &mut [i16]) -> io::Result<()> {
        while !out.is_empty() && self.remaining > 0 {
            if self.taken == self.ready.len() {
                self.refill()?;
            }
            let ready = &self.ready[self.taken..];
            let count =
                ready.len().min(out.len()).min(self.remaining.try_into().unwrap_or(usize::MAX));
            let (now, later) = out.split_at_mut(count);
            kernels::overlay(now, ready);
            (out, self.taken, self.remaining) =
                (later, self.taken + count, self.remaining - count as u64);
        }
        Ok(())
    }

    fn refill(&mut self) -> io::Result<()> {
        self.ready.clear();
        self.taken = 0;
        let Some(resampler) = &mut self.resampler else {
            if !self.mono.source.read_whole(&mut self.ready)? {
                self.mono.read(&mut self.floats)?;
                self.ready.extend(self.floats.drain(..).map(quantise));
            }
            self.remaining *= u64::from(!self.ready.is_empty());
            return Ok(());
        };
        let needed = resampler.input_frames_next();
        while self.floats.len() < needed {
            let before = self.floats.len();
            self.mono.read(&mut self.floats)?;
            if self.floats.len() == before {
                self.floats.resize(needed, 0.0);
            }
        }
        let input = InterleavedSlice::new(&self.floats, 1, needed).map_err(broken)?;
        let output = resampler.process(&input, None).map_err(broken)?.take_data();
        self.floats.drain(..needed);
        self.ready.extend(output.iter().skip(self.lead_in).map(|&sample| quantise(sample)));
        self.lead_in = self.lead_in.saturating_sub(output.len());
        Ok(())
    }
}

/// Whether the file is one that is read here, and not by a library.
#[cfg(all(any(fuzzing, test), feature = "cluster"))]
pub fn is_own(path: &Path) -> bool {
    open_own(path).is_ok_and(|opened| opened.is_some())
}
