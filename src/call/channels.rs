//! The talker's voice, which comes on their own channel or their cell's, and the handover between them.

use super::{Host, Session, repetition::Repetition, roster::Slot, uplink::Talker};
use crate::{
    dsp::{BLOCK_MS, fade, kernels},
    mixer::Origin,
};

/// The radio side switches up to this long after we do.
const HANDOVER_MS: u64 = 2000;
/// Two channels that have carried one voice are compared through a pause of this length.
const OVERLAP_MS: u64 = 2000;

#[derive(Default)]
pub struct Handover {
    left_ms: u64,
    /// The cell that they have just left for a channel of their own.
    pub old_carrier: Option<Slot>,
    overlap_ms: u64,
    repetition: Repetition,
}

impl Handover {
    pub fn begin(&mut self) {
        if !self.is_under_way() {
            self.repetition = Repetition::default();
        }
        self.left_ms = HANDOVER_MS;
    }

    fn is_under_way(&self) -> bool {
        self.left_ms > 0 || self.overlap_ms > 0
    }

    /// Says which channels to mix.
    fn choose(&mut self, peaks: [u16; 2], ms: u64) -> [bool; 2] {
        let repeats = self.is_under_way().then(|| self.repetition.find(peaks, ms)).flatten();
        self.overlap_ms = repeats.map_or(self.overlap_ms.saturating_sub(ms), |_| OVERLAP_MS);
        self.left_ms = self.left_ms.saturating_sub(ms);
        self.old_carrier.take_if(|_| self.left_ms == 0);
        [0, 1].map(|channel| repeats != Some(channel))
    }
}

impl Talker {
    /// Their own, and their cell's.
    pub fn channels(&self) -> [Option<Slot>; 2] {
        [Some(self.slot), self.carrier.or(self.handover.old_carrier)]
    }
}

impl<L> Session<L> {
    pub(super) fn hear_talker(&mut self, ms: u64, host: &mut dyn Host<L>) {
        let length = self.settings.rate.samples(ms);
        let channels = self.talker.as_ref().map_or([None; 2], Talker::channels);
        let compares = self.ear.is_some() || channels[1].is_some();
        let (mut arrived, mut peaks, mut origins) = (None, [0; 2], [Origin::Sent; 2]);
        for (index, slot) in channels.into_iter().enumerate() {
            let Some(slot) = slot else { continue };
            let reading = self.read(slot, index, length, host);
            arrived = reading.arrived.or(reading.is_fed).max(arrived);
            origins[index] = reading.origin;
            if compares {
                peaks[index] = kernels::peak(&self.inputs[index][..length]);
            }
        }
        if self.talker.is_some() {
            let louder = usize::from(peaks[1] > peaks[0]);
            self.listen_to_talker(louder, origins[louder], ms);
        }
        let mixed = self.talker.as_mut().map_or([false; 2], |it| it.handover.choose(peaks, ms));
        // The talker's gain holds on either channel.
        let mut gain = 1.0;
        for (index, slot) in channels.into_iter().enumerate() {
            self.mixer.uplinks[index].begin_frame();
            gain *= slot.map_or(1.0, |slot| self.roster[slot].gain);
            match slot.filter(|_| mixed[index]) {
                Some(slot) => self.speak_on_uplink(index, slot, gain, length),
                None => self.mixer.uplinks[index].rest(length),
            }
        }
        self.supervise_talker(arrived, ms, host);
    }

    pub(super) fn speak_on_uplink(&mut self, index: usize, slot: Slot, gain: f32, length: usize) {
        let (input, widened) = (&self.inputs[index % 2][..length], &mut self.widened[..length]);
        kernels::widen(input, gain, widened);
        if let Some(old) = self.roster[slot].mixed_gain.replace(gain).filter(|&old| old != gain) {
            fade::from_gain(old, input, self.settings.rate.samples(BLOCK_MS), widened);
        }
        self.mixer.uplink(index).speak(widened);
    }
}
