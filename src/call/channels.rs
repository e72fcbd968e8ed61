//! The talker's voice, which comes on their own channel or their cell's, and the handover between them.

use super::{Host, Session, roster::Slot, uplink::Talker};
use crate::{
    dsp::{BLOCK_MS, fade, kernels},
    mixer::Origin,
};

/// The radio side switches up to this long after we do.
const HANDOVER_MS: u64 = 2000;
/// Two channels that both had sound count as carrying one voice through a pause of this length.
const OVERLAP_MS: u64 = 300;
/// -60 dBFS.
const SOUND: u16 = 32;

#[derive(Default)]
pub struct Handover {
    left_ms: u64,
    /// The cell that they have just left for a channel of their own, until that has sound.
    pub old_carrier: Option<Slot>,
    overlap_ms: u64,
    /// The channel that is mixed while both carry the voice.
    kept: usize,
}

impl Handover {
    pub fn begin(&mut self) {
        self.left_ms = HANDOVER_MS;
    }

    /// Says which channels to mix. The same voice on both would be doubled, or echo.
    fn choose(&mut self, peaks: [u16; 2], ms: u64) -> [bool; 2] {
        if peaks[1 - self.kept] / 2 > peaks[self.kept] {
            self.kept = 1 - self.kept;
        }
        let is_watched = self.left_ms > 0 || self.overlap_ms > 0;
        let both_sound = is_watched && peaks.iter().all(|&peak| peak > SOUND);
        self.overlap_ms = if both_sound { OVERLAP_MS } else { self.overlap_ms.saturating_sub(ms) };
        self.left_ms = self.left_ms.saturating_sub(ms);
        if self.left_ms == 0 || peaks[0] > SOUND && peaks[1] <= SOUND {
            self.old_carrier = None;
        }
        [0, 1].map(|channel| self.overlap_ms == 0 || channel == self.kept)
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
