//! Audio ports: a ring buffer each way. No method allocates, locks or blocks, so each half can be
//! used in a sound device's callback.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use dasp::sample::{FromSample, Sample, ToSample};
use ringbuf::{HeapCons, HeapProd, HeapRb, traits::*};

use super::leg::{Connection, Downlink, Outgoing, Tick};
use crate::{Rate, call::Reading};

/// The most that can wait, and so the most delay that a port can add.
const BACKLOG_MS: u64 = 200;
const OUTPUT_RING_MS: u64 = 500;
const RECORDING_MS: u64 = 10_000;

/// A participant's audio: 16-bit mono at the call's rate. The two halves can go to different
/// threads. Dropping them does not leave the call, but a talker who writes nothing for `media_timeout`
/// loses the uplink, and a dispatcher whose input is dropped stops counting as talking.
#[derive(Debug)]
#[non_exhaustive]
pub struct AudioPort {
    /// What the participant says.
    pub input: AudioInput,
    /// What the participant hears.
    pub output: AudioOutput,
}

/// The half of an [`AudioPort`] that takes what a participant says.
pub struct AudioInput {
    ring: HeapProd<i16>,
}

impl AudioInput {
    /// Queues as many samples as there is room for, and says how many. There is room for 200 ms.
    ///
    /// Whatever is queued when a subscriber is granted the uplink is dropped, never played late.
    pub fn write(&mut self, samples: &[i16]) -> usize {
        self.ring.push_slice(samples)
    }

    /// [`write`](Self::write) for any of dasp's sample formats. Floats are clipped to -1 and 1.
    pub fn write_as<S: Sample + ToSample<i16>>(&mut self, samples: &[S]) -> usize {
        self.ring.push_iter(samples.iter().map(|sample| sample.to_sample()))
    }

    /// How many samples are queued.
    pub fn queued(&self) -> usize {
        self.ring.occupied_len()
    }

    /// Whether the participant is no longer in the call.
    pub fn is_closed(&self) -> bool {
        !self.ring.read_is_held()
    }
}

/// The half of an [`AudioPort`] that gives what a participant hears.
pub struct AudioOutput {
    ring: HeapCons<i16>,
    backlog: usize,
    overflowed: Arc<AtomicU64>,
    skipped: u64,
}

impl AudioOutput {
    /// Takes the samples that are ready, as many as fit, and says how many.
    ///
    /// A reader that would still be more than 200 ms behind, or for a recording 10 s, skips its backlog
    /// and is current again.
    pub fn read(&mut self, samples: &mut [i16]) -> usize {
        self.skip_backlog(samples.len());
        self.ring.pop_slice(samples)
    }

    /// [`read`](Self::read) for any of dasp's sample formats.
    pub fn read_as<S: Sample + FromSample<i16>>(&mut self, samples: &mut [S]) -> usize {
        self.skip_backlog(samples.len());
        let count = samples.len().min(self.available());
        for (out, sample) in samples[..count].iter_mut().zip(self.ring.pop_iter()) {
            *out = S::from_sample(sample);
        }
        count
    }

    fn skip_backlog(&mut self, wanted: usize) {
        let overflowed = self.overflowed.swap(0, Ordering::Relaxed);
        if overflowed > 0 {
            self.skipped += overflowed + self.ring.clear() as u64;
        }
        let behind = self.available().saturating_sub(wanted);
        if behind > self.backlog {
            self.skipped += self.ring.skip(behind) as u64;
        }
    }

    /// How many samples are ready.
    pub fn available(&self) -> usize {
        self.ring.occupied_len()
    }

    /// How many samples have been skipped because they were read too late.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }

    /// Whether the participant is no longer in the call.
    pub fn is_closed(&self) -> bool {
        !self.ring.write_is_held()
    }
}

impl fmt::Debug for AudioInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AudioInput").field("queued", &self.queued()).finish()
    }
}

impl fmt::Debug for AudioOutput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AudioOutput").field("available", &self.available()).finish()
    }
}

/// The audio thread's end of a port.
pub struct PortConnection {
    input: HeapCons<i16>,
    output: HeapProd<i16>,
    overflowed: Arc<AtomicU64>,
    /// What was in the ring when it last held less than a frame.
    short: usize,
}

pub fn pair(rate: Rate) -> (AudioPort, PortConnection) {
    rings(rate, BACKLOG_MS, OUTPUT_RING_MS)
}

/// For a reader to whom completeness matters more than delay.
pub fn recording(rate: Rate) -> (AudioOutput, PortConnection) {
    let (port, connection) = rings(rate, RECORDING_MS, RECORDING_MS);
    (port.output, connection)
}

fn rings(rate: Rate, backlog_ms: u64, output_ms: u64) -> (AudioPort, PortConnection) {
    let backlog = rate.samples(backlog_ms);
    let (said, input) = HeapRb::new(rate.samples(BACKLOG_MS)).split();
    let (output, heard) = HeapRb::new(rate.samples(output_ms)).split();
    let overflowed = Arc::<AtomicU64>::default();
    let port = AudioPort {
        input: AudioInput { ring: said },
        output: AudioOutput { ring: heard, backlog, overflowed: overflowed.clone(), skipped: 0 },
    };
    (port, PortConnection { input, output, overflowed, short: 0 })
}

impl Connection for PortConnection {
    fn drop_backlog(&mut self) {
        self.input.clear();
    }

    fn read(&mut self, _: Tick, fresh: bool, samples: &mut [i16]) -> Reading {
        if fresh {
            self.drop_backlog();
        }
        // Part of a frame waits for the rest, unless no more is coming.
        let queued = self.input.occupied_len();
        if queued >= samples.len() || queued == self.short {
            self.input.pop_slice(samples);
            self.short = 0;
        } else {
            self.short = queued;
        }
        let is_dropped = queued == 0 && !self.input.write_is_held();
        Reading { is_fed: Some(queued > 0), is_dropped, ..Reading::default() }
    }

    fn is_abandoned(&self) -> bool {
        !self.output.read_is_held()
    }

    fn write(&mut self, _: Tick, Downlink { samples, .. }: Downlink, _: &mut Outgoing) {
        let lost = samples.len() - self.output.push_slice(samples);
        if lost > 0 {
            self.overflowed.fetch_add(lost as u64, Ordering::Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floats_are_converted_both_ways_and_clipped() {
        let (mut port, mut far_end) = pair(Rate::Hz8000);
        assert_eq!(port.input.write_as(&[0.5f32, -0.25, 3.0, -3.0]), 4);
        assert!(far_end.input.pop_iter().eq([16_384, -8192, i16::MAX, i16::MIN]));
        assert_eq!(port.input.write_as(&[0.0f64; 2000]), 1600);

        far_end.output.push_slice(&[16_384, -8192, 4096]);
        let mut heard = [0.0f32; 2];
        assert_eq!((port.output.read_as(&mut heard), heard), (2, [0.5, -0.25]));
        assert_eq!((port.output.read_as(&mut heard), heard[0]), (1, 0.125));
    }
}
