//! What a device's callback does for one participant. Time is an input, and nothing here allocates
//! or locks after [`Lane::open`].

use cpal::{FromSample, Sample};
use rubato::{
    Adjustable, Async, FixedAsync, Resampler, SincInterpolationParameters, SincInterpolationType,
    WindowFunction, audioadapter_buffers::direct::InterleavedSlice,
};

use super::follower::{Follower, LARGEST_STRETCH};
use crate::{
    Rate,
    clock::Micros,
    dsp::FULL_SCALE,
    engine::tape::{Position, TapeReader, TapeWriter, position},
};

/// The filter's length at the lower rate, which makes a delay of half as many samples.
const TAPS: usize = 32;
/// Resampling goes in pieces of a quarter of a millisecond.
const CHUNKS_A_SECOND: u32 = 4000;
/// A device finds its pace in this time, and is not blamed until then.
const SETTLING: Micros = 1_000_000;
/// Slack beyond this, and beyond two callbacks, means that the device has stalled.
const STALL_MS: u64 = 300;

pub enum Tape {
    Capture(TapeWriter),
    Playback(TapeReader),
}

pub struct Lane {
    tape: Tape,
    pub channel: Option<u16>,
    rate: Rate,
    frame_ms: u64,
    open: Option<Open>,
}

struct Open {
    resampler: Async<f32>,
    device_hz: u32,
    /// One chunk at the device's rate, and how much of it is filled or has been played.
    chunk: Vec<f32>,
    used: usize,
    floats: Vec<f32>,
    samples: Vec<i16>,
    /// The next position on the tape.
    cursor: Position,
    follower: Follower,
    started: Option<Micros>,
    longest_callback: Position,
}

impl Lane {
    pub fn new(tape: Tape, channel: Option<u16>, rate: Rate, frame_ms: u64) -> Self {
        Self { tape, channel, rate, frame_ms, open: None }
    }

    /// Gets ready for a device that runs at `device_hz`.
    pub fn open(&mut self, device_hz: u32) -> Result<(), String> {
        let length = device_hz.div_ceil(CHUNKS_A_SECOND) as usize;
        let (from, to, fixed, used) = match self.tape {
            Tape::Capture(_) => (device_hz, self.rate.hz(), FixedAsync::Input, 0),
            Tape::Playback(_) => (self.rate.hz(), device_hz, FixedAsync::Output, length),
        };
        let ratio = f64::from(to) / f64::from(from);
        let taps = ((TAPS as f64 / ratio.min(1.0)) as usize).next_multiple_of(8);
        let mut filter = SincInterpolationParameters::new(taps, WindowFunction::Blackman);
        (filter.f_cutoff, filter.interpolation) = (Some(0.92), SincInterpolationType::Linear);
        let resampler =
            Async::new_sinc(ratio, 1.0 + 2.0 * LARGEST_STRETCH, &filter, length, 1, fixed)
                .map_err(|why| why.to_string())?;
        let room = resampler.input_frames_max().max(resampler.output_frames_max());
        self.open = Some(Open {
            resampler,
            device_hz,
            chunk: vec![0.0; length],
            used,
            floats: vec![0.0; room],
            samples: vec![0; room],
            cursor: 0,
            follower: Follower::default(),
            started: None,
            longest_callback: 0,
        });
        Ok(())
    }

    fn channels(&self, count: usize) -> std::ops::Range<usize> {
        self.channel
            .map_or(0..count.min(2), |channel| usize::from(channel) - 1..usize::from(channel))
    }

    /// Takes a callback's interleaved samples. Says whether they came too late for the engine.
    pub fn capture<T: Sample>(&mut self, now: Micros, data: &[T], channels: usize) -> bool
    where
        f32: FromSample<T>,
    {
        let own = self.channels(channels);
        let (Tape::Capture(tape), Some(open)) = (&mut self.tape, &mut self.open) else {
            return false;
        };
        // The engine reads a whole frame at its start.
        let needed = position(now, self.rate) + self.rate.samples(self.frame_ms) as Position;
        let (growth, is_late) =
            open.follow(now, open.cursor.saturating_sub(needed), data.len() / channels, self.rate);
        open.cursor += growth;
        for frame in data.chunks_exact(channels) {
            open.chunk[open.used] =
                frame[own.clone()].iter().map(|&sample| f32::from_sample(sample)).sum::<f32>()
                    / own.len() as f32;
            open.used = (open.used + 1) % open.chunk.len();
            if open.used == 0 {
                let count = resample(&mut open.resampler, &open.chunk, &mut open.floats);
                for (sample, float) in open.samples.iter_mut().zip(&open.floats[..count]) {
                    *sample = (float * FULL_SCALE).round_ties_even() as i16;
                }
                tape.write_at(open.cursor, &open.samples[..count]);
                open.cursor += count as Position;
            }
        }
        is_late
    }

    /// Adds to a callback's interleaved samples. Says whether the engine was too late for it.
    pub fn play<T: Sample + FromSample<f32>>(
        &mut self,
        now: Micros,
        data: &mut [T],
        channels: usize,
    ) -> bool
    where
        f32: FromSample<T>,
    {
        let own = self.channels(channels);
        let (Tape::Playback(tape), Some(open)) = (&mut self.tape, &mut self.open) else {
            return false;
        };
        let frames = data.len() / channels;
        // Samples that came after their turn are played now, so that no word is lost.
        let overdue = open.cursor - tape.span().start;
        let engine_was_late = !tape.span().is_empty()
            && (1..self.rate.samples(STALL_MS) as Position).contains(&overdue);
        if engine_was_late {
            open.cursor -= overdue;
            open.follower.underran();
        }
        let end = open.cursor + open.span(frames, self.rate);
        let (growth, is_late) = open.follow(now, position(now, self.rate) - end, frames, self.rate);
        // Going back finds nothing on the tape, so silence plays until the cursor is where it was.
        open.cursor -= growth;

        for frame in data.chunks_exact_mut(channels) {
            if open.used == open.chunk.len() {
                let count = open.resampler.input_frames_next();
                tape.read_at(open.cursor, &mut open.samples[..count]);
                open.cursor += count as Position;
                for (float, &sample) in open.floats.iter_mut().zip(&open.samples[..count]) {
                    *float = sample.to_sample();
                }
                resample(&mut open.resampler, &open.floats[..count], &mut open.chunk);
                open.used = 0;
            }
            for sample in &mut frame[own.clone()] {
                *sample = T::from_sample(
                    (f32::from_sample(*sample) + open.chunk[open.used])
                        .clamp(-1.0, 1.0 - 1.0 / FULL_SCALE),
                );
            }
            open.used += 1;
        }
        is_late || engine_was_late
    }
}

impl Open {
    fn span(&self, frames: usize, rate: Rate) -> Position {
        (frames as u64 * u64::from(rate.hz())).div_ceil(self.device_hz.into()) as Position
    }

    /// Sets the pace from this callback's `slack`. Gives the samples by which the slack must grow
    /// at once, and whether it had run out.
    fn follow(
        &mut self,
        now: Micros,
        slack: Position,
        frames: usize,
        rate: Rate,
    ) -> (Position, bool) {
        let hz = f64::from(rate.hz());
        let is_first = self.started.is_none();
        let is_settled = now - *self.started.get_or_insert(now) > SETTLING;
        self.longest_callback = self.longest_callback.max(self.span(frames, rate));
        let has_stalled = slack > 2 * self.longest_callback + rate.samples(STALL_MS) as Position;
        if is_first || slack < 0 || has_stalled {
            self.follower.jumped();
            return ((self.follower.margin * hz) as Position - slack, is_settled);
        }
        let backlog = self.follower.observe(now as f64 / 1e6, slack as f64 / hz);
        // A higher ratio gives more slack in both directions. The stretch is within the range.
        let _ = self.resampler.set_resample_ratio_relative(1.0 + self.follower.stretch, false);
        (backlog.map_or(0, |seconds| -(seconds * hz) as Position), false)
    }
}

fn resample(resampler: &mut Async<f32>, input: &[f32], output: &mut [f32]) -> usize {
    let length = output.len();
    match (
        InterleavedSlice::new(input, 1, input.len()),
        InterleavedSlice::new_mut(output, 1, length),
    ) {
        (Ok(input), Ok(mut output)) => {
            resampler.process_into_buffer(&input, &mut output, None).map_or(0, |counts| counts.1)
        }
        _ => 0,
    }
}
