//! The recent past of a signal, at 8 kHz. Silence costs neither time nor memory traffic.

use super::{
    LONGEST_BLOCK, NARROW_BLOCK, NARROW_HZ, cache::prefetch, kernels, resampler::Resampler,
};

/// A signal whose past can be read.
pub trait Past {
    /// Fills `out` with the samples that end `age` samples ago. What is not known is silence.
    fn read(&self, age: isize, out: &mut [f32]);

    /// How many of the latest samples are known to be silent.
    fn silent_for(&self) -> isize;
}

pub struct History {
    /// Empty, and so untouched, until the first sound.
    ring: Vec<i16>,
    length: usize,
    /// Where the next sample goes.
    next: usize,
    /// Silent samples that follow those in the ring.
    silent: usize,
    down: Option<Resampler>,
    block: usize,
}

impl History {
    /// It keeps `length` samples of a signal that comes at `hz`.
    pub fn new(length: usize, hz: u32) -> Self {
        let length = length.next_multiple_of(NARROW_BLOCK);
        Self {
            ring: Vec::with_capacity(length),
            length,
            next: 0,
            silent: length,
            down: Resampler::between(hz, NARROW_HZ, LONGEST_BLOCK),
            block: NARROW_BLOCK * (hz / NARROW_HZ) as usize,
        }
    }

    /// Fetches the place for the next 20 ms.
    pub fn prefetch(&self) {
        if self.silent == 0 {
            prefetch(&self.ring[self.next..self.length.min(self.next + 4 * NARROW_BLOCK)]);
        }
    }

    /// Takes whole blocks.
    pub fn push(&mut self, samples: &[i16]) {
        if self.silent > 0 {
            self.write_silence();
        }
        for block in samples.chunks_exact(self.block) {
            let out = &mut self.ring[self.next..][..NARROW_BLOCK];
            match &mut self.down {
                Some(down) => down.process(block, out),
                None => out.copy_from_slice(block),
            }
            self.next = (self.next + NARROW_BLOCK) % self.length;
        }
    }

    /// Takes as many samples of silence as [`push`](Self::push) would.
    pub fn rest(&mut self, length: usize) {
        self.silent = self.length.min(self.silent + length / self.block * NARROW_BLOCK);
    }

    pub fn clear(&mut self) {
        self.silent = self.length;
    }

    fn write_silence(&mut self) {
        self.ring.resize(self.length, 0);
        for _ in 0..std::mem::take(&mut self.silent) / NARROW_BLOCK {
            self.ring[self.next..][..NARROW_BLOCK].fill(0);
            self.next = (self.next + NARROW_BLOCK) % self.length;
        }
        if let Some(down) = &mut self.down {
            down.clear();
        }
    }

    /// Adds `weight` times the samples that end `age` samples ago.
    pub fn add_to(&self, age: isize, weight: f32, out: &mut [f32]) {
        let (length, silent) = (self.length as isize, self.silent as isize);
        let start = age + out.len() as isize;
        let (oldest, newest) = (start.min(length), age.max(silent));
        if oldest <= newest {
            return;
        }
        let out = &mut out[(start - oldest) as usize..(start - newest) as usize];
        let first = (self.next as isize - (oldest - silent)).rem_euclid(length) as usize;
        let (before_wrap, after_wrap) = out.split_at_mut(out.len().min(self.length - first));
        kernels::accumulate(before_wrap, &self.ring[first..], weight);
        kernels::accumulate(after_wrap, &self.ring, weight);
    }
}

impl Past for History {
    fn read(&self, age: isize, out: &mut [f32]) {
        out.fill(0.0);
        self.add_to(age, 1.0, out);
    }

    fn silent_for(&self) -> isize {
        self.silent as isize
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn it_reads_like_a_plain_list_of_the_latest_samples(
            pieces in vec((any::<bool>(), 1..7usize), 0..12),
            age in -100..300isize,
            length in 0..300usize,
        ) {
            let (mut history, mut all) = (History::new(200, 8000), Vec::new());
            for (is_silent, blocks) in pieces {
                let numbers = (all.len() as i16..).take(blocks * NARROW_BLOCK);
                let piece: Vec<_> = numbers.map(|number| if is_silent { 0 } else { number }).collect();
                if is_silent { history.rest(piece.len()) } else { history.push(&piece) }
                all.extend(piece);
            }
            let mut out = vec![-1.0; length];
            history.read(age, &mut out);
            for (age, sample) in (age..).zip(out.into_iter().rev()) {
                let kept = all.iter().rev().take(200).nth(age as usize);
                prop_assert_eq!(sample, kept.map_or(0.0, |&sample| sample.into()));
            }
        }
    }
}
