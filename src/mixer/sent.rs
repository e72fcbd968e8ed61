//! The last second of what each dispatcher was sent, in which their line's echo is looked for.
//!
//! It is kept as the full mix less each seat's difference from it, which is silent and costs nothing
//! while that dispatcher is.

use super::{DISPATCHERS, Mix, Mixer, SILENCE};
use crate::{
    Rate,
    dsp::{
        BLOCK_MS, LONGEST_BLOCK, NARROW_BLOCK,
        echo::SENT_SAMPLES,
        history::{History, Past},
        kernels,
    },
};

/// A difference below this (-54 dBFS) is left out: its echo would be below any noise.
const FAINT_PEAK: u16 = 64;

pub struct Sent {
    full: History,
    differences: [History; DISPATCHERS],
    /// For how many samples at 8 kHz each seat has been sent nothing.
    silent: [isize; DISPATCHERS],
    block: usize,
}

/// What was sent to one seat.
#[derive(Clone, Copy)]
pub struct SentTo<'a> {
    full: &'a History,
    difference: &'a History,
    silent: isize,
    /// How far the line has gone on since, in samples at 8 kHz.
    pub lag: isize,
}

impl Sent {
    pub fn new(rate: Rate) -> Self {
        let history = || History::new(SENT_SAMPLES, rate.hz());
        let differences = std::array::from_fn(|_| history());
        Self {
            full: history(),
            differences,
            silent: [isize::MAX; DISPATCHERS],
            block: rate.samples(BLOCK_MS),
        }
    }

    pub fn prefetch(&self) {
        self.differences.iter().chain([&self.full]).for_each(History::prefetch);
    }

    pub fn to(&self, seat: usize) -> SentTo<'_> {
        SentTo {
            full: &self.full,
            difference: &self.differences[seat],
            silent: self.silent[seat],
            lag: 0,
        }
    }

    /// For a line that is sent nothing.
    pub fn nothing(&self) -> SentTo<'_> {
        SentTo { full: &self.full, difference: &self.full, silent: isize::MAX, lag: 0 }
    }

    /// Takes the frame that has just been mixed.
    pub fn record(&mut self, mixer: &Mixer, seated: [bool; DISPATCHERS]) {
        let full_output = mixer.output(Mix::Full);
        let full = mixer.samples(full_output);
        if full_output == SILENCE || !seated.contains(&true) {
            self.full.rest(full.len());
        } else {
            self.full.push(full);
        }
        for (seat, difference) in self.differences.iter_mut().enumerate() {
            let output = mixer.output(Mix::AllBut(seat));
            if !seated[seat] || output == full_output {
                difference.rest(full.len());
                continue;
            }
            for (full, own) in full.chunks(self.block).zip(mixer.samples(output).chunks(self.block))
            {
                let mut block = [0; LONGEST_BLOCK];
                for (out, (full, own)) in block.iter_mut().zip(full.iter().zip(own)) {
                    *out = full.saturating_sub(*own);
                }
                let block = &block[..self.block];
                if kernels::peak(block) < FAINT_PEAK {
                    difference.rest(block.len());
                } else {
                    difference.push(block);
                }
            }
        }
        for (seat, silent) in self.silent.iter_mut().enumerate() {
            let is_silent = mixer.output(Mix::AllBut(seat)) == SILENCE;
            let length = full.len() / self.block * NARROW_BLOCK;
            *silent = if is_silent { silent.saturating_add(length as isize) } else { 0 };
        }
    }
}

impl Past for SentTo<'_> {
    fn read(&self, age: isize, out: &mut [f32]) {
        self.full.read(age - self.lag, out);
        self.difference.add_to(age - self.lag, -1.0, out);
    }

    fn silent_for(&self) -> isize {
        self.silent
    }
}
