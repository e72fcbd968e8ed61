//! Plays the stored packets at the least delay that the network allows.
//!
//! A packet that is late is still played if nothing after it has been, at the price of delay. Delay
//! is given back, or added ahead of need, in pauses where there are any and by pitch periods where
//! there are none. At rest, frames line up with packets and samples pass untouched.

use super::{
    LONGEST_PACKET_MS,
    conceal::{Extension, PERIODS},
    elastic::Elastic,
    origins::Origins,
    pause::Pause,
    splice::{best_shift, crossfade, splice},
    store::{Entry, Store},
};
use crate::{
    Invalid, Rate,
    dsp::kernels,
    media::{Format, Micros, PAUSE_PEAK, codec::Decoder},
    mixer::{LONGEST_FRAME_MS, Origin},
};

/// Played samples that concealment and splicing look back on.
const HISTORY_MS: u64 = 30;
/// The delay is raised to leave a packet the first of these to spare, and lowered only if it would
/// still have the second.
const MARGINS: (Micros, Micros) = (1000, 2000);
/// How long too much delay waits for a pause before speech itself is shortened.
const PATIENCE_MS: u64 = 1500;
/// With this much too much, it does not wait.
const URGENT_MS: u64 = 60;
const LEAST_LIKENESS: f32 = 0.85;
/// The longest gap that is filled from both sides.
const BRIDGED_MS: u64 = 60;
/// A sender that has been silent for this long is no longer concealed. GSM has muted its noise by then.
const GIVE_UP_MS: u64 = 1300;

pub struct Playout {
    rate: Rate,
    may_overlap: bool,
    pub decoder: Decoder,
    store: Store,
    /// What has been played, and from `head` on what is ready.
    samples: Elastic<i16>,
    head: usize,
    /// Where on the timeline the ready samples end.
    next: Option<i64>,
    /// The end and the length of the last packet that was decoded.
    decoded: (i64, usize),
    /// Samples made up since then.
    missing: usize,
    extension: Extension,
    off_target_ms: u64,
    /// Added to the second margin on an uneven network, so that the delay does not hunt.
    pub leeway: Micros,
    origins: Origins,
    pub pause: Pause,
    /// Packets that came after a later one had been played, or found no room.
    pub late: u64,
}

impl Playout {
    pub fn new(format: Format) -> Result<Self, Invalid> {
        let rate = format.rate;
        let mut samples = Elastic::new(
            rate.samples(HISTORY_MS + 2 * LONGEST_FRAME_MS),
            rate.samples(HISTORY_MS + LONGEST_PACKET_MS + 2 * BRIDGED_MS),
        )?;
        samples.grow(rate.samples(HISTORY_MS));
        Ok(Self {
            rate,
            may_overlap: format.may_overlap(),
            decoder: Decoder::new(format)?,
            store: Store::new(format)?,
            head: samples.len(),
            samples,
            next: None,
            decoded: (i64::MIN, 0),
            missing: 0,
            extension: Extension::new(rate),
            off_target_ms: 0,
            leeway: 0,
            origins: Origins::default(),
            pause: Pause::default(),
            late: 0,
        })
    }

    /// After this, packets are dropped. It must not be read again.
    pub fn give_up_buffers(&mut self) {
        self.store.bytes.give_up_small();
        self.samples.give_up_small();
        self.extension = Extension::default();
    }

    pub fn insert(&mut self, entry: Entry, payload: &[u8]) {
        if self.samples.is_empty() {
            return;
        }
        if self.unplayed(entry.start, entry.length) == 0 {
            self.late += 1;
        } else if self.store.insert(entry, payload) {
            self.late += 1;
            self.next = self.next.and(self.store.first().map(|(entry, _)| entry.start));
        }
    }

    /// How many of a packet's last samples come after all that has been decoded.
    fn unplayed(&self, start: i64, length: usize) -> usize {
        match self.decoded.0.saturating_sub(start) {
            ..=0 => length,
            played if self.may_overlap => length.saturating_sub(played as usize),
            _ => 0,
        }
    }

    pub fn flush(&mut self) {
        self.store.clear();
        self.samples.truncate(self.head);
        self.samples.fill(0);
        self.next = None;
        self.missing = 0;
        self.origins = Origins::default();
        self.pause.end();
    }

    pub fn prefetch(&self) {
        self.samples.prefetch();
        self.store.bytes.prefetch();
    }

    fn ready(&self) -> usize {
        self.samples.len() - self.head
    }

    pub fn has_audio_for(&self, ms: u64) -> bool {
        self.store.first().is_some() || self.ready() >= self.rate.samples(ms)
    }

    /// The time on the timeline of the next sample to be played.
    pub fn position(&self) -> Option<Micros> {
        self.next.map(|next| (next - self.ready() as i64) * 1000 / self.rate.samples(1) as i64)
    }

    /// `horizon` is the latest time on the timeline from which a packet can be relied on by now.
    pub fn read(&mut self, horizon: Option<Micros>, out: &mut [i16]) -> Origin {
        let length = out.len();
        self.pause.pass((length / self.rate.samples(1)) as u64);
        if let (None, Some((entry, _)), Some(horizon)) = (self.next, self.store.first(), horizon) {
            self.decoded = (entry.start, entry.length);
            self.next =
                Some(self.target(horizon - MARGINS.1 - self.leeway, length).min(entry.start));
            self.extension.start(&[]);
            self.missing = self.rate.samples(GIVE_UP_MS);
        }
        let (Some(_), Some(horizon)) = (self.next, horizon) else {
            out.fill(0);
            return if self.pause.fill(out) { Origin::ComfortNoise } else { Origin::Sent };
        };
        self.decode_until(length);
        self.adjust(horizon, length);
        while self.ready() < length {
            self.conceal(length - self.ready(), self.excess(horizon, length) < 0);
            self.decode_until(length);
        }
        out.copy_from_slice(&self.samples[self.head..][..length]);
        self.samples.remove(0..length);
        self.origins.play(length)
    }

    /// The latest place to play from at which no frame needs a packet from beyond `horizon`.
    fn target(&self, horizon: Micros, frame: usize) -> i64 {
        let (mut grid, mut rest) = (frame, self.decoded.1);
        while rest > 0 {
            (grid, rest) = (rest, grid % rest);
        }
        // Packets that fit no frame, as of a sender that fills each to the brim, are not lined up.
        let grid = if grid * 4 < frame { 1 } else { grid };
        let latest =
            (horizon * self.rate.samples(1) as i64).div_euclid(1000) - (frame - grid) as i64;
        latest - (latest - self.decoded.0).rem_euclid(grid as i64)
    }

    /// How many samples of delay there are too many, or too few.
    fn excess(&self, horizon: Micros, frame: usize) -> i64 {
        let position = self.next.unwrap_or(0) - self.ready() as i64;
        let (too_many, too_few) = (
            self.target(horizon - MARGINS.1 - self.leeway, frame) - position,
            self.target(horizon - MARGINS.0, frame) - position,
        );
        too_many.max(0) + too_few.min(0)
    }

    /// Decodes the packets whose turn has come, until `wanted` samples are ready.
    fn decode_until(&mut self, wanted: usize) {
        while let Some((entry, payload)) = self
            .store
            .first()
            .filter(|(entry, _)| self.ready() < wanted && Some(entry.start) <= self.next)
        {
            let length = self.unplayed(entry.start, entry.length);
            if length > 0 {
                let from = self.samples.len();
                let origin = match self.decoder.decode(payload, self.samples.grow(length)) {
                    Origin::Sent if entry.follows_a_pause => Origin::AfterPause,
                    origin => origin,
                };
                self.origins.note(origin, from - self.head..self.ready());
                let is_own =
                    self.decoder.conceals() && self.missing < self.rate.samples(GIVE_UP_MS);
                let would_click =
                    entry.is_spliced && self.missing == 0 && jumps_at(&self.samples, from);
                if would_click {
                    self.extension.start(&self.samples[..from]);
                }
                if std::mem::take(&mut self.missing) > 0 && !is_own || would_click {
                    let overlap = length.min(self.rate.samples(4));
                    for (index, sample) in self.samples[from..][..overlap].iter_mut().enumerate() {
                        *sample = crossfade(self.extension.next_sample(), *sample, index, overlap);
                    }
                }
                self.decoded = (entry.start + entry.length as i64, length);
                self.next = Some(self.decoded.0);
            }
            self.store.remove_first();
        }
    }

    /// Makes up at least one sample. With `wait`, what is missing is still expected.
    fn conceal(&mut self, needed: usize, wait: bool) {
        let (from, next) = (self.ready(), self.next.unwrap_or(0));
        let waiting = self.store.first().map(|(entry, _)| entry.start);
        let gap = waiting.filter(|_| !wait).map_or(usize::MAX, |start| (start - next) as usize);
        let origin = if self.pause.lies_between(self.decoded.0, waiting) {
            self.pause.fill(self.samples.grow(needed.min(gap)));
            self.extension.start(&[]);
            Origin::ComfortNoise
        } else if self.missing >= self.rate.samples(GIVE_UP_MS) {
            self.samples.grow(needed.min(gap));
            Origin::Concealed
        } else if self.decoder.conceals() {
            self.conceal_in_the_codec(gap)
        } else if gap <= self.rate.samples(BRIDGED_MS) && self.decoder.can_peek() {
            self.bridge(gap);
            self.next = waiting;
            self.missing = 0;
            return self.origins.note(Origin::Concealed, from..self.ready());
        } else {
            self.extend(needed.min(gap));
            Origin::Concealed
        };
        self.origins.note(origin, from..self.ready());
        if self.missing < self.rate.samples(GIVE_UP_MS) {
            self.decoder.adopt(&self.samples, self.head + from);
        }
        let length = self.ready() - from;
        self.missing = self.missing.saturating_add(length);
        self.next = Some(if wait { next } else { next + length as i64 });
    }

    fn conceal_in_the_codec(&mut self, gap: usize) -> Origin {
        // Redundancy covers the packet just before, whole.
        let most_ms = if gap == self.decoded.1 { BRIDGED_MS } else { 20 };
        let length = self.decoded.1.min(self.rate.samples(most_ms));
        let following = self.store.first().filter(|_| gap == length).map(|(_, payload)| payload);
        self.extension.start(&[]);
        self.decoder.conceal(following, self.samples.grow(length))
    }

    fn extend(&mut self, length: usize) {
        if self.missing == 0 {
            self.extension.start(&self.samples);
        }
        self.samples.grow(length).fill_with(|| self.extension.next_sample());
    }

    /// Fills the gap before the next packet from both sides.
    fn bridge(&mut self, gap: usize) {
        let from = self.samples.len();
        self.extend(gap);
        let Some((entry, payload)) = self.store.first() else { return };
        self.decoder.decode(payload, self.samples.grow(entry.length));
        self.samples[from + gap..].reverse();
        self.extension.start(&self.samples[from + gap..]);
        self.samples.truncate(from + gap);
        for (index, sample) in self.samples[from..].iter_mut().enumerate().rev() {
            *sample = crossfade(*sample, self.extension.next_sample(), index, gap);
        }
    }

    /// Moves the delay towards its target, if this is a good place to.
    fn adjust(&mut self, horizon: Micros, frame: usize) {
        let (excess, rate, step) =
            (self.excess(horizon, frame) as isize, self.rate, self.rate.hz() as usize / 8000);
        self.off_target_ms =
            if excess == 0 { 0 } else { self.off_target_ms + (frame / rate.samples(1)) as u64 };
        if excess == 0 {
            return;
        }
        if self.ready() == 0 && self.missing > rate.samples(BRIDGED_MS) {
            // Nothing is being heard, so the gap itself can shrink.
            let until = self.store.first().map_or(i64::MAX, |(entry, _)| entry.start);
            self.next = self.next.map(|next| (next + excess.max(0) as i64).min(until));
            return self.decode_until(frame);
        }
        let (overlap, longest) = (rate.samples(5), rate.samples(20) as isize);
        let is_pause = |samples: &[i16]| kernels::peak(samples) < PAUSE_PEAK;
        let is_due = excess < 0
            || excess >= rate.samples(URGENT_MS) as isize
            || self.off_target_ms >= PATIENCE_MS;
        if self.ready() < frame.max(overlap) || !is_due && !is_pause(&self.samples[self.head..]) {
            return;
        }
        self.decode_until(frame + excess.clamp(0, longest) as usize);
        let reach =
            excess.clamp(-longest, longest.min((self.ready() - frame.max(overlap)) as isize));
        let around = self.head.saturating_add_signed(reach.min(0))
            ..self.head + overlap + reach.max(0) as usize;
        let shift = if is_pause(&self.samples[around]) {
            Some(reach)
        } else {
            // Too little delay is made up with a whole period, even if that is more than is needed.
            let shifts = if excess < 0 {
                -((PERIODS.1 * step) as isize)..=-(overlap as isize)
            } else {
                (PERIODS.0 * step) as isize..=reach
            };
            let found = is_due
                .then(|| best_shift(&self.samples, self.head, frame.min(2 * overlap), shifts, step))
                .flatten();
            found.filter(|found| found.1 >= LEAST_LIKENESS).map(|found| found.0)
        };
        if let Some(shift) =
            shift.filter(|&shift| shift != 0 && shift.unsigned_abs() <= self.samples.room())
        {
            splice(
                &mut self.samples,
                self.head,
                shift,
                overlap.min(if shift < 0 { shift.unsigned_abs() } else { overlap }),
            );
            self.origins.shift(-shift);
            self.off_target_ms = 0;
            self.decode_until(frame);
        }
    }
}

/// Whether the waveform bends far more sharply at `at` than anywhere just before.
fn jumps_at(samples: &[i16], at: usize) -> bool {
    let bend =
        |three: &[i16]| (i32::from(three[0]) - 2 * i32::from(three[1]) + i32::from(three[2])).abs();
    let before = samples[at.saturating_sub(80)..at].windows(3).map(bend).max().unwrap_or(0);
    samples[at.saturating_sub(2)..].windows(3).take(2).any(|three| bend(three) > 2 * before + 64)
}
