//! Media that stops: its sender is reported, and cannot hold the uplink or the unmute for ever.

use std::time::Duration;

use super::{Host, Session, lifetime::Phase, roster::Slot};
use crate::{EventKind, FreeReason, mixer::Origin, vocabulary::duration::millis};

/// What a leg knows beside its samples.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Reading {
    /// Whether anything came since the last frame, on a leg where something should.
    pub arrived: Option<bool>,
    /// The same on a leg that need send nothing unless it holds the uplink.
    pub is_fed: Option<bool>,
    /// Nothing more can come. For a dispatcher that matters only once they have signalled.
    pub is_dropped: bool,
    /// A dispatcher has put the call on hold, or only listens.
    pub is_away: bool,
    /// A key that was pressed out of band.
    pub key: Option<char>,
    /// One that is down out of band, or has just been. Its tone is no further press.
    pub held_key: Option<char>,
    pub origin: Origin,
}

/// Counts the time without media in `missing_ms`, and says whether it is too long.
fn is_lost(
    missing_ms: &mut u64,
    arrived: Option<bool>,
    ms: u64,
    timeout: Option<Duration>,
) -> bool {
    *missing_ms = if arrived == Some(false) { *missing_ms + ms } else { 0 };
    timeout.is_some_and(|timeout| *missing_ms >= millis(timeout))
}

impl<L> Session<L> {
    pub(super) fn supervise_talker(
        &mut self,
        arrived: Option<bool>,
        ms: u64,
        host: &mut dyn Host<L>,
    ) {
        let (mut arrived, mut timeout) = (arrived, self.settings.media_timeout);
        if self.is_talker_cut_off() {
            arrived = Some(false);
            timeout = timeout.or(Some(self.settings.txx));
        }
        let Some(talker) = &mut self.talker else { return };
        if is_lost(&mut talker.missing_ms, arrived, ms, timeout) {
            let slot = talker.slot;
            self.emit_for(host, slot, EventKind::MediaLost);
            self.free_uplink(FreeReason::MediaLost, host);
        }
    }

    /// Whether no audio can come from the talker at all. An originator may wait for their cell, and a
    /// call that is only signalled has no audio to miss.
    fn is_talker_cut_off(&self) -> bool {
        let Some(talker) = &self.talker else { return false };
        let can_speak = |slot: Slot| self.roster[slot].can_speak;
        if self.phase != Phase::Established
            || talker.channels().into_iter().flatten().any(can_speak)
        {
            return false;
        }
        let cell = self.roster[talker.slot].participant.cell.filter(|_| self.has_radio_side());
        cell.is_some_and(|cell| self.find_cell(&cell).is_none())
            || self.roster.present().iter().copied().any(can_speak)
    }

    /// Their `talk-start` is kept, so that they are heard again as soon as media returns.
    pub(super) fn supervise_dispatcher(
        &mut self,
        seat: usize,
        arrived: Option<bool>,
        ms: u64,
        host: &mut dyn Host<L>,
    ) {
        let Some(dispatcher) = &mut self.dispatchers[seat] else { return };
        let lost = is_lost(&mut dispatcher.missing_ms, arrived, ms, self.settings.media_timeout);
        if std::mem::replace(&mut dispatcher.lost, lost) != lost {
            let slot = dispatcher.slot;
            self.emit_for(
                host,
                slot,
                if lost { EventKind::MediaLost } else { EventKind::MediaRestored },
            );
        }
    }
}
