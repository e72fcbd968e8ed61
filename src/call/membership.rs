//! Joining, leaving, and changing while in the call.

use super::{
    Host, Session,
    roster::{Member, Slot},
};
use crate::{
    Change, Codec, EventKind, FreeReason, Name, Participant, Refusal, Role, dsp::amplitude,
    mixer::Mix,
};

impl<L> Session<L> {
    pub(super) fn join(
        &mut self,
        participant: &Participant,
        leg: &mut Option<L>,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        let (name, role) = (participant.name, participant.role);
        let cells = &self.settings.cells;
        let cell = match role {
            Role::Cell => Some(name),
            Role::Dispatcher => None,
            Role::Subscriber | Role::Listener => participant.cell,
        };
        if self.roster.find(&name).is_some() {
            return Err(Refusal::AlreadyJoined);
        }
        if cell.is_some_and(|cell| !cells.is_empty() && !cells.contains(&cell)) {
            return Err(Refusal::OutsideArea);
        }
        if participant.codec.is_some_and(|codec| !self.settings.allows(codec)) {
            return Err(Refusal::CodecNotAllowed);
        }
        let seat = match role {
            Role::Dispatcher => Some(self.free_seat().ok_or(Refusal::DispatcherLimit)?),
            _ => None,
        };
        let leg = leg.take_if(|_| !self.roster.is_full()).ok_or(Refusal::ParticipantLimit)?;

        let slot = self.roster.insert(Member::new(participant.clone(), leg, self.now_ms));
        self.emit(host, Some(name), EventKind::Joined { role });
        match seat {
            Some(seat) => self.seat_dispatcher(seat, slot, host),
            None => self.route(slot, Mix::Full),
        }
        if role == Role::Cell {
            self.cell_is_up(name, host);
            self.update_talker(host);
        }
        if self.settings.originator == Some(name) {
            self.give_first_turn(slot, host);
        }
        Ok(())
    }

    pub(super) fn leave(&mut self, slot: Slot, host: &mut dyn Host<L>) {
        if self.is_talker(slot) {
            self.free_uplink(FreeReason::Left, host);
        } else if self.talker.as_ref().is_some_and(|talker| talker.carrier == Some(slot)) {
            self.free_uplink(FreeReason::CellLost, host);
        }
        if let Some(talker) = &mut self.talker {
            talker.handover.old_carrier.take_if(|old| *old == slot);
        }
        self.unseat_dispatcher(slot, host);
        self.acknowledge(slot, host);
        self.emit_for(host, slot, EventKind::Left);
        self.route(slot, Mix::Silence);
        self.roster.mark_leaving(slot);
    }

    /// TS 43.068, 7.2 and 11.3.1.1.5: a talker changes channel and keeps the uplink.
    pub(super) fn change(&mut self, slot: Slot, change: &Change, host: &mut dyn Host<L>) {
        let member = &mut self.roster[slot];
        change.apply_to(&mut member.participant);
        member.gain = amplitude(member.participant.gain_db);
        self.emit_for(host, slot, EventKind::Changed { change: change.clone(), codec: None });
        if change.dedicated.is_some() {
            self.begin_handover(slot);
        }
        self.update_talker(host);
        if change.info.is_some() && self.is_talker(slot) {
            self.indicate_busy(host);
        }
    }

    fn begin_handover(&mut self, slot: Slot) {
        if let Some(talker) = self.talker.as_mut().filter(|talker| talker.slot == slot) {
            talker.handover.begin();
        }
    }

    /// Leaves the old leg in `leg`.
    pub(super) fn reconnect(
        &mut self,
        who: Name,
        codec: Codec,
        is_told: bool,
        leg: &mut Option<L>,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        let slot = self.slot(&who)?;
        let member = &mut self.roster[slot];
        if let Some(new) = leg {
            host.hand_over(&mut member.leg, new);
            std::mem::swap(new, &mut member.leg);
        }
        member.participant.codec = Some(codec);
        if is_told {
            self.begin_handover(slot);
            let change = Change::default();
            self.emit_for(host, slot, EventKind::Changed { change, codec: Some(codec) });
        }
        Ok(())
    }

    pub(super) fn remove_leavers(&mut self, host: &mut dyn Host<L>) {
        while let Some(member) = self.roster.take_leaver() {
            if let (Mix::AllBut(seat), _) = member.heard
                && self.dispatchers[seat].is_none()
            {
                self.mixer.close(Mix::AllBut(seat));
            }
            host.retire(member.leg);
        }
    }

    /// TS 43.068, 11.3.5: a talker keeps the uplink inside the area, and whoever leaves the area
    /// leaves the call.
    pub(super) fn change_cell(
        &mut self,
        slot: Slot,
        cell: Name,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        if !matches!(self.role(slot), Role::Subscriber | Role::Listener) {
            return Err(Refusal::NotAuthorized);
        }
        if self.is_in_area(&cell) {
            self.roster[slot].participant.cell = Some(cell);
            self.emit_for(host, slot, EventKind::Moved { cell });
            self.update_talker(host);
        } else {
            self.leave(slot, host);
        }
        Ok(())
    }

    fn is_in_area(&self, cell: &Name) -> bool {
        if !self.settings.cells.is_empty() {
            return self.settings.cells.contains(cell);
        }
        let knows_no_cells =
            || self.roster.present().iter().all(|&slot| self.role(slot) != Role::Cell);
        self.find_cell(cell).is_some() || knows_no_cells()
    }

    pub(super) fn find_cell(&self, cell: &Name) -> Option<Slot> {
        self.roster.find(cell).filter(|&slot| self.role(slot) == Role::Cell)
    }

    /// TS 42.068, 4 l: reports when a mobile's reception started and ended.
    pub(super) fn acknowledge(&self, slot: Slot, host: &mut dyn Host<L>) {
        let member = &self.roster[slot];
        let is_mobile = matches!(member.participant.role, Role::Subscriber | Role::Listener);
        if is_mobile && (self.settings.acknowledge || member.participant.acknowledge) {
            let (started_ms, ended_ms) = (member.joined_ms, self.now_ms);
            self.emit_for(host, slot, EventKind::Acknowledgement { started_ms, ended_ms });
        }
    }
}
