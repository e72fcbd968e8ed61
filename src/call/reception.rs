//! When each mobile could receive the call, for its acknowledgement (TS 42.068, 4 l).

use super::{Host, Session, lifetime::Phase, roster::Slot};
use crate::EventKind;

#[derive(Clone, Copy, Default)]
pub enum Reception {
    #[default]
    None,
    Since(u64),
    /// It is acknowledged when the next starts, or at the end.
    Over {
        started_ms: u64,
        ended_ms: u64,
    },
}

impl<L> Session<L> {
    /// Once a frame, however many have come and gone in it.
    pub(super) fn follow_reception(&mut self, host: &mut dyn Host<L>) {
        if std::mem::take(&mut self.is_reception_stale) && !self.is_released() {
            for index in 0..self.roster.present().len() {
                self.update_reception(self.roster.present()[index], host);
            }
        }
    }

    pub(super) fn update_reception(&mut self, slot: Slot, host: &mut dyn Host<L>) {
        let participant = &self.roster[slot].participant;
        if !participant.is_mobile() || !(self.settings.acknowledge || participant.acknowledge) {
            return;
        }
        let now_ms = self.age_ms();
        self.roster[slot].reception = match (self.roster[slot].reception, self.can_receive(slot)) {
            (Reception::Since(started_ms), false) => {
                Reception::Over { started_ms, ended_ms: now_ms }
            }
            (Reception::None | Reception::Over { .. }, true) => {
                self.report_reception(slot, host);
                Reception::Since(now_ms)
            }
            (same, _) => same,
        };
    }

    fn can_receive(&self, slot: Slot) -> bool {
        let member = &self.roster[slot];
        let has_own_channel = member.participant.dedicated
            || self.settings.dedicated_talker
                && self.is_talker(slot)
                && self.phase == Phase::Established
            || member.can_speak && !self.has_radio_side();
        has_own_channel
            || member.participant.cell.is_none_or(|cell| self.find_cell(&cell).is_some())
    }

    /// Whether cells take part in the call, and are more than names for places.
    pub(super) fn has_radio_side(&self) -> bool {
        self.establishment.is_some() || self.has_had_cell
    }

    /// For a part that is over, someone who leaves, or a call that ends.
    pub(super) fn report_reception(&self, slot: Slot, host: &mut dyn Host<L>) {
        let member = &self.roster[slot];
        let (started_ms, ended_ms) = match member.reception {
            Reception::None => return,
            Reception::Since(started_ms) => (started_ms, self.age_ms()),
            Reception::Over { started_ms, ended_ms } => (started_ms, ended_ms),
        };
        let (imsi, recipient) = (member.participant.imsi, self.settings.acknowledge_to);
        self.emit_for(
            host,
            slot,
            EventKind::Acknowledgement { started_ms, ended_ms, imsi, recipient },
        );
    }
}
