//! Media that stops: its sender is reported, and cannot hold the uplink or the unmute for ever.

use super::{Host, Session};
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
    /// A key that was pressed out of band.
    pub key: Option<char>,
    /// One that is down out of band, or has just been. Its tone is no further press.
    pub held_key: Option<char>,
    pub origin: Origin,
}

impl<L> Session<L> {
    /// Counts the time without media in `missing_ms`, and says whether it is too long.
    fn is_lost(&self, missing_ms: &mut u64, arrived: Option<bool>, ms: u64) -> bool {
        *missing_ms = if arrived == Some(false) { *missing_ms + ms } else { 0 };
        self.settings.media_timeout.is_some_and(|timeout| *missing_ms >= millis(timeout))
    }

    pub(super) fn supervise_talker(
        &mut self,
        arrived: Option<bool>,
        ms: u64,
        host: &mut dyn Host<L>,
    ) {
        let Some((slot, mut missing_ms)) =
            self.talker.as_ref().map(|talker| (talker.slot, talker.missing_ms))
        else {
            return;
        };
        if self.is_lost(&mut missing_ms, arrived, ms) {
            self.emit_for(host, slot, EventKind::MediaLost);
            self.free_uplink(FreeReason::MediaLost, host);
        } else if let Some(talker) = &mut self.talker {
            talker.missing_ms = missing_ms;
        }
    }

    /// Their `talk-start` is kept, so that they are heard again as soon as media returns.
    pub(super) fn supervise_dispatcher(
        &mut self,
        seat: usize,
        arrived: Option<bool>,
        ms: u64,
        host: &mut dyn Host<L>,
    ) {
        let Some(mut missing_ms) =
            self.dispatchers[seat].as_ref().map(|dispatcher| dispatcher.missing_ms)
        else {
            return;
        };
        let lost = self.is_lost(&mut missing_ms, arrived, ms);
        let Some(dispatcher) = &mut self.dispatchers[seat] else { return };
        dispatcher.missing_ms = missing_ms;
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
