//! The encoders of one call for one format. Legs that hear the same share one.
//!
//! A leg whose audio or AMR mode parts from the others' forks a copy of their encoder, so its far end
//! hears no break. It rejoins them once both have heard the same for a while, in a pause if there is one.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use arrayvec::ArrayVec;

use super::{Format, HEADER_BYTES, PAUSE_PEAK, codec::Encoder};
use crate::{
    Invalid, Rate,
    dsp::{kernels, resampler::Resampler},
    mixer::{LONGEST_FRAME_MS, Output},
};

/// More than a call has distinct outputs in a frame.
const MOST_STREAMS: usize = 32;
/// Two encoders that have been fed the same for this long are nearly in the same state.
const REJOIN_IN_A_PAUSE_MS: u64 = 200;
const REJOIN_ANYWAY_MS: u64 = 3000;
/// A far end that has only just started has no state to keep.
const NEW_MS: u64 = 40;
/// After this much digital silence, an encoder that gives the same packet twice can rest.
const SETTLED_MS: u64 = 200;

/// An encoder with the packet that it is filling.
pub struct Stream {
    format: Format,
    encoder: Encoder,
    resampler: Option<Resampler>,
    samples: Vec<i16>,
    /// Room for a header, then the payload.
    packet: Vec<u8>,
    payload_length: usize,
    silent_ms: u64,
    /// A checksum of the last payload, and whether the one before had the same.
    repeats: (u64, bool),
    /// The frame that it took last, and whether that finished a packet.
    fed: Option<(u64, bool)>,
    in_a_pause: bool,
}

impl Stream {
    pub fn new(format: Format, call_rate: Rate) -> Result<Self, Invalid> {
        Ok(Self {
            format,
            encoder: Encoder::new(format)?,
            resampler: Resampler::between(
                call_rate.hz(),
                format.rate.hz(),
                call_rate.samples(LONGEST_FRAME_MS),
            ),
            samples: vec![0; format.rate.samples(format.packet_ms)],
            packet: vec![0; HEADER_BYTES + format.most_bytes(format.packet_ms)],
            payload_length: 0,
            silent_ms: 0,
            repeats: (0, false),
            fed: None,
            in_a_pause: true,
        })
    }

    /// Takes the frame of `ms` that starts at `at_ms`, once however often it is given. Packets end
    /// at multiples of the packet time; gives the one that this frame ends.
    pub fn feed(&mut self, at_ms: u64, ms: u64, frame: &[i16]) -> Option<&mut [u8]> {
        if self.fed.is_none_or(|fed| fed.0 != at_ms) {
            self.fed = Some((at_ms, self.take(at_ms % self.format.packet_ms, ms, frame)));
        }
        self.fed?.1.then(|| &mut self.packet[..HEADER_BYTES + self.payload_length])
    }

    fn take(&mut self, from_ms: u64, ms: u64, frame: &[i16]) -> bool {
        let Format { rate, packet_ms, .. } = self.format;
        let Some(part) = self.samples.get_mut(rate.samples(from_ms)..rate.samples(from_ms + ms))
        else {
            return false;
        };
        match &mut self.resampler {
            Some(resampler) => resampler.process(frame, part),
            None => part.copy_from_slice(frame),
        }
        if from_ms + ms < packet_ms {
            return false;
        }
        let peak = kernels::peak(&self.samples);
        (self.in_a_pause, self.silent_ms) =
            (peak < PAUSE_PEAK, if peak == 0 { self.silent_ms + packet_ms } else { 0 });
        if self.silent_ms <= SETTLED_MS || !self.repeats.1 || self.encoder.must_stay_in_step() {
            self.payload_length =
                self.encoder.encode(&self.samples, &mut self.packet[HEADER_BYTES..]);
            if peak == 0 {
                let checksum = BuildHasherDefault::<DefaultHasher>::new()
                    .hash_one(&self.packet[HEADER_BYTES..][..self.payload_length]);
                self.repeats = (checksum, checksum == self.repeats.0);
            }
        }
        self.payload_length > 0
    }

    fn set_mode(&mut self, mode: u8) {
        if self.encoder.set_mode(mode) {
            self.silent_ms = 0;
        }
    }

    fn follow(&mut self, other: &Self) {
        self.encoder.follow(&other.encoder);
        self.samples.copy_from_slice(&other.samples);
        self.silent_ms = 0;
        if let (Some(resampler), Some(other)) = (&mut self.resampler, &other.resampler) {
            resampler.follow(other);
        }
    }
}

/// What a leg wants to be sent in one frame.
#[derive(Clone, Copy, PartialEq)]
pub struct Wanted {
    pub output: Output,
    pub amr_mode: u8,
}

/// Who uses a stream in one frame.
#[derive(Clone, Copy, Default)]
struct Use {
    wanted: Option<Wanted>,
    legs: u16,
    is_full_mix: bool,
    forked_from: Option<u8>,
}

struct Slot {
    stream: Box<Stream>,
    now: Use,
    before: Use,
    age_ms: u64,
    /// A busier stream that has carried the same, and for how long.
    twin: Option<(usize, u64)>,
    merged_into: Option<usize>,
}

#[derive(Default)]
pub struct Encoders {
    slots: ArrayVec<Slot, MOST_STREAMS>,
    at_ms: Option<u64>,
}

/// One leg's part in the [`Encoders`]. Each leg brings a stream, so there are always enough.
pub struct Share {
    gift: Option<Box<Stream>>,
    slot: Option<usize>,
}

impl Share {
    /// `earlier` is how many streams the encoders have.
    pub fn new(format: Format, call_rate: Rate, earlier: usize) -> Result<Self, Invalid> {
        let gift = (earlier < MOST_STREAMS)
            .then(|| Stream::new(format, call_rate).map(Box::new))
            .transpose()?;
        Ok(Self { gift, slot: None })
    }
}

impl Encoders {
    /// Finds the leg a stream for this frame. Every leg does so before any is fed.
    pub fn route(&mut self, share: &mut Share, at_ms: u64, wanted: Wanted, is_full_mix: bool) {
        if let Some(last_ms) = self.at_ms.replace(at_ms).filter(|&last_ms| last_ms != at_ms) {
            self.begin_frame(at_ms, at_ms - last_ms);
        }
        if let Some(stream) = share.gift.take_if(|_| !self.slots.is_full()) {
            let unused = Use::default();
            self.slots.push(Slot {
                stream,
                now: unused,
                before: unused,
                age_ms: 0,
                twin: None,
                merged_into: None,
            });
        }
        let own = share.slot.map(|own| self.slots[own].merged_into.unwrap_or(own));
        let can_stay = |slot: &Slot| match slot.now.wanted {
            Some(taken) => taken == wanted,
            // Those who hear the full mix are the many, so they keep the original.
            None => {
                let is_same_mode =
                    slot.before.wanted.is_none_or(|it| it.amr_mode == wanted.amr_mode);
                slot.before.legs == 1 || is_same_mode && (is_full_mix || !slot.before.is_full_mix)
            }
        };
        share.slot =
            own.filter(|&own| can_stay(&self.slots[own])).or_else(|| self.fork(own, wanted));
        if let Some(slot) = share.slot.map(|index| &mut self.slots[index]) {
            slot.now =
                Use { wanted: Some(wanted), legs: slot.now.legs + 1, is_full_mix, ..slot.now };
            slot.stream.set_mode(wanted.amr_mode);
        }
    }

    /// The packet for this leg, if the frame ends one.
    pub fn feed(&mut self, share: &Share, at_ms: u64, ms: u64, frame: &[i16]) -> Option<&mut [u8]> {
        self.slots[share.slot?].stream.feed(at_ms, ms, frame)
    }

    fn fork(&mut self, from: Option<usize>, wanted: Wanted) -> Option<usize> {
        let carries = |slot: &Slot| slot.now.wanted == Some(wanted);
        if let Some(shared) = self.slots.iter().position(|slot| {
            carries(slot) && (from.is_none() || slot.now.forked_from.map(usize::from) == from)
        }) {
            return Some(shared);
        }
        let Some(free) = self.slots.iter().position(|slot| slot.before.legs + slot.now.legs == 0)
        else {
            let unclaimed = from.filter(|&from| self.slots[from].now.legs == 0);
            return unclaimed.or(self.slots.iter().position(carries));
        };
        self.slots[free].age_ms = 0;
        (self.slots[free].now.forked_from, self.slots[free].twin) =
            (from.map(|from| from as u8), None);
        match from.and_then(|from| self.slots.get_disjoint_mut([free, from]).ok()) {
            Some([copy, original]) => {
                copy.stream.follow(&original.stream);
                copy.age_ms = original.age_ms;
            }
            None => self.slots[free].stream.samples.fill(0),
        }
        Some(free)
    }

    fn begin_frame(&mut self, at_ms: u64, ms: u64) {
        for slot in &mut self.slots {
            (slot.before, slot.merged_into, slot.age_ms) =
                (std::mem::take(&mut slot.now), None, slot.age_ms + ms);
        }
        for index in 0..self.slots.len() {
            let Some(wanted) = self.slots[index].before.wanted else { continue };
            let alike = (0..self.slots.len())
                .filter(|&other| self.slots[other].before.wanted == Some(wanted));
            let busiest = alike.max_by_key(|&other| {
                (self.slots[other].age_ms > NEW_MS, self.slots[other].before.legs)
            });
            let slot = &mut self.slots[index];
            let so_far =
                |twin| slot.twin.filter(|before| before.0 == twin).map_or(0, |before| before.1);
            slot.twin = busiest.filter(|&twin| twin != index).map(|twin| (twin, so_far(twin) + ms));
            let (Some((twin, same_ms)), stream) = (slot.twin, &slot.stream) else { continue };
            let needed_ms = match stream.in_a_pause {
                _ if !stream.encoder.has_memory() || slot.age_ms <= NEW_MS => 0,
                true => REJOIN_IN_A_PAUSE_MS,
                false if stream.encoder.must_stay_in_step() => u64::MAX,
                false => REJOIN_ANYWAY_MS,
            };
            if same_ms >= needed_ms && at_ms.is_multiple_of(stream.format.packet_ms) {
                slot.merged_into = Some(twin);
            }
        }
        for index in 0..self.slots.len() {
            if let Some(twin) = self.slots[index].merged_into {
                self.slots[twin].before.legs += std::mem::take(&mut self.slots[index].before.legs);
            }
        }
    }

    pub fn streams(&self) -> usize {
        self.slots.len()
    }

    #[cfg(test)]
    pub fn in_use(&self) -> usize {
        self.slots.iter().filter(|slot| slot.now.legs > 0).count()
    }
}
