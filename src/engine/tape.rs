//! A ring buffer whose samples each have a position in time. A late or absent side costs the other
//! nothing: what is missing reads as silence, and what is overdue is skipped. Neither side
//! allocates, locks or blocks.

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering},
};

use ringbuf::{HeapCons, HeapProd, HeapRb, traits::*};

use super::leg::{Connection, Downlink, Outgoing, Tick};
use crate::{Rate, call::Reading, clock::Micros};

/// A number of samples from some origin.
pub type Position = i64;

pub fn position(time: Micros, rate: Rate) -> Position {
    (time * u64::from(rate.hz() / 1000) / 1000) as Position
}

pub struct TapeWriter {
    ring: HeapProd<i16>,
    /// A sample's position is its number in the ring's whole life, plus this.
    offset: Arc<AtomicI64>,
    pushed: i64,
}

pub struct TapeReader {
    ring: HeapCons<i16>,
    offset: Arc<AtomicI64>,
    popped: i64,
}

pub fn tape(capacity: usize) -> (TapeWriter, TapeReader) {
    let ((producer, consumer), offset) =
        (HeapRb::new(capacity).split(), Arc::<AtomicI64>::default());
    (
        TapeWriter { ring: producer, offset: offset.clone(), pushed: 0 },
        TapeReader { ring: consumer, offset, popped: 0 },
    )
}

impl TapeWriter {
    pub fn room(&self) -> usize {
        self.ring.vacant_len()
    }

    /// Positions that have been written already are left as they are.
    pub fn write_at(&mut self, at: Position, samples: &[i16]) {
        let gap = at - (self.pushed + self.offset.load(Ordering::Relaxed));
        if gap != 0 && self.ring.is_empty() {
            self.offset.fetch_add(gap, Ordering::Release);
        } else if gap > 0 {
            // If the silence does not fit, the ring is now full and the samples are dropped too.
            let silence = self.ring.push_iter(std::iter::repeat_n(0, gap as usize));
            self.pushed += silence as i64;
            if silence < gap as usize {
                return;
            }
        } else if gap < 0 {
            let unwritten = samples.get(-gap as usize..).unwrap_or_default();
            self.pushed += self.ring.push_slice(unwritten) as i64;
            return;
        }
        self.pushed += self.ring.push_slice(samples) as i64;
    }
}

impl TapeReader {
    /// The positions that can be read now.
    pub fn span(&self) -> std::ops::Range<Position> {
        // The offset changes only while the ring is empty, so the length is read first.
        let length = self.ring.occupied_len() as i64;
        let start = self.popped + self.offset.load(Ordering::Acquire);
        start..start + length
    }

    /// Whether the writer is gone, and everything has been read.
    pub fn is_finished(&self) -> bool {
        !self.ring.write_is_held() && self.ring.is_empty()
    }

    /// Drops what lies before `at`, and fills `out` from there.
    pub fn read_at(&mut self, at: Position, out: &mut [i16]) {
        let span = self.span();
        let from = at.clamp(span.start, span.end);
        self.popped += self.ring.skip((from - span.start) as usize) as i64;
        out.fill(0);
        let place = |position: Position| (position - at).clamp(0, out.len() as i64) as usize;
        let (first, end) = (place(from), place(span.end));
        self.popped += self.ring.pop_slice(&mut out[first..end]) as i64;
    }
}

/// A connection that writes what it hears to a tape, at the position that it gives for each frame.
pub struct TapeTap<F>(pub TapeWriter, pub F);

impl<F: Fn(Tick) -> Position + Send + 'static> Connection for TapeTap<F> {
    fn read(&mut self, _: Tick, _: bool, _: &mut [i16]) -> Reading {
        Reading::default()
    }

    fn write(&mut self, tick: Tick, downlink: Downlink, _: &mut Outgoing) {
        self.0.write_at(self.1(tick), downlink.samples);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_keep_their_positions_through_gaps_overlaps_and_overflow() {
        let (mut writer, mut reader) = tape(8);
        let mut read = |at| {
            let mut out = [9; 5];
            reader.read_at(at, &mut out);
            out
        };
        writer.write_at(100, &[1, 2]);
        writer.write_at(103, &[4, 5]);
        writer.write_at(104, &[0, 6]);
        assert_eq!((read(98), read(104)), ([0, 0, 1, 2, 0], [5, 6, 0, 0, 0]));
        writer.write_at(200, &[1; 20]);
        writer.write_at(220, &[2; 5]);
        assert_eq!(read(220), [0; 5]);
        writer.write_at(225, &[3; 5]);
        assert_eq!(read(225), [3; 5]);
    }
}
