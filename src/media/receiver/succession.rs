//! A stream that changes its codec or its address in mid-word.
//!
//! The sender switches a little before or after we do, so for a while both codecs are played.

use super::Receiver;
use crate::{
    Invalid, Rate,
    call::Reading,
    dsp::{BLOCK_MS, LONGEST_BLOCK, fade, kernels},
    media::Micros,
    mixer::{LONGEST_FRAME_MS, Origin},
};

/// How long the old codec is still taken.
const OVERLAP_MS: u64 = 2000;
/// The new codec's audio waits this long at most for what is left of the old one's.
const LONGEST_WAIT_MS: u64 = 240;
const LONGEST_FRAME: usize = LONGEST_BLOCK * (LONGEST_FRAME_MS / BLOCK_MS) as usize;

pub struct Former {
    receiver: Receiver,
    left_ms: u64,
    waited_ms: u64,
}

impl Receiver {
    /// Makes the room that [`succeed`](Self::succeed) needs.
    pub fn prepare_to_succeed(&mut self, call_rate: Rate) -> Result<(), Invalid> {
        let receiver = Self::new(self.format, call_rate, self.payload_type, None)?;
        self.former = Some(Box::new(Former { receiver, left_ms: 0, waited_ms: 0 }));
        Ok(())
    }

    /// Goes on from where `old` is, and leaves that with something to drop.
    pub fn succeed(&mut self, old: &mut Self) {
        old.undo_unfollowed_change();
        let reads =
            |it: &Self| (it.format.codec, it.format.rate, it.format.octet_align, it.payload_type);
        if reads(self) == reads(old) {
            std::mem::swap(self, old);
            self.key_payload_type = old.key_payload_type;
        } else if let Some(former) = &mut self.former {
            self.source.count_on_from(&old.source);
            (self.playout.late, self.discarded) = (old.playout.late, old.discarded);
            // A press that is under way must not count again.
            std::mem::swap(&mut self.keys, &mut old.keys);
            std::mem::swap(&mut former.receiver, old);
            std::mem::swap(&mut former.receiver.former, &mut old.former);
            former.left_ms = OVERLAP_MS;
        }
    }

    /// If nothing has come in the new codec, the one before it is what the sender still uses.
    fn undo_unfollowed_change(&mut self) {
        let is_unfollowed = self.source.ssrc().is_none();
        let Some(mut former) = self.former.take_if(|it| is_unfollowed && it.left_ms > 0) else {
            return;
        };
        std::mem::swap(self, &mut former.receiver);
        std::mem::swap(&mut self.keys, &mut former.receiver.keys);
        std::mem::swap(&mut self.former, &mut former.receiver.former);
        former.left_ms = 0;
        self.former = Some(former);
    }

    /// Whether the new codec must not start in this frame, which the old one has audio for.
    pub(super) fn waits_for_former(&mut self, ms: u64) -> bool {
        let Some(former) = self.former.as_mut().filter(|it| it.left_ms > 0) else { return false };
        let waits = self.playout.position().is_none()
            && self.playout.has_audio_for(ms)
            && former.receiver.playout.has_audio_for(ms);
        former.waited_ms += if waits { ms } else { 0 };
        waits && former.waited_ms <= LONGEST_WAIT_MS
    }

    /// The receiver of the old codec, while that is still taken.
    pub(super) fn former(&mut self) -> Option<&mut Self> {
        self.former.as_mut().filter(|former| former.left_ms > 0).map(|former| &mut former.receiver)
    }

    /// Adds what is left of the old codec's audio to a frame.
    pub(super) fn add_former(
        &mut self,
        due: Micros,
        ms: u64,
        out: &mut [i16],
        reading: &mut Reading,
    ) {
        let Some(former) = self.former.as_mut().filter(|former| former.left_ms > 0) else { return };
        former.left_ms = former.left_ms.saturating_sub(ms);
        let frame = &mut [0; LONGEST_FRAME][..out.len()];
        let old = former.receiver.read(due, ms, frame);
        reading.arrived = reading.arrived.max(old.arrived);
        let begins = out.iter().position(|&sample| sample != 0);
        let Some(begins) = begins.filter(|_| old.origin == Origin::Concealed) else {
            return kernels::overlay(out, frame);
        };
        // The old codec has run dry. What is made up for it gives way, or the voice would be doubled.
        let length = out.len() - begins;
        out[..begins].copy_from_slice(&frame[..begins]);
        for (index, (new, old)) in out[begins..].iter_mut().zip(&frame[begins..]).enumerate() {
            let weight = fade::rising(index, length);
            *new = (f32::from(*new) * weight + f32::from(*old) * (1.0 - weight)) as i16;
        }
        former.receiver.flush();
    }
}
