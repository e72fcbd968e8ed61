//! Joining, leaving, and changing while in the call.

use super::{
    Host, Session, Tenure,
    roster::{MAX_PARTICIPANTS, MOST_MEMBERS, Member, Slot},
};
use crate::{
    Change, Codec, EventKind, FreeReason, Name, Participant, Priority, Refusal, Role,
    dsp::amplitude, mixer::Mix,
};

impl<L> Session<L> {
    /// Someone whom the register lists is not kept out by someone whom it does not.
    pub(super) fn join(
        &mut self,
        participant: &Participant,
        is_listed: bool,
        leg: &mut Option<L>,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        let (name, role) = (participant.name, participant.role);
        let is_listed = is_listed || self.is_calling_subscriber(participant);
        let ousted = self.check_join(participant, is_listed)?;
        if let Some(slot) = self.find_replaceable(participant) {
            self.replace_leg(slot, participant, leg, host);
            return Ok(());
        }
        let leg = leg.take().ok_or(Refusal::ParticipantLimit)?;
        for slot in ousted.into_iter().flatten() {
            self.leave(slot, Some(name), host);
        }

        let can_speak = host.can_speak(&leg);
        let member = Member { is_listed, can_speak, ..Member::new(participant.clone(), leg) };
        let slot = self.roster.insert(member);
        self.is_reception_stale = true;
        self.emit(host, Some(name), EventKind::Joined { role });
        let is_muted = self.mute_on_arrival(name).is_some_and(|is_muted| *is_muted);
        self.note_arrival(slot, host);
        match self.free_seat().filter(|_| role == Role::Dispatcher) {
            Some(seat) => {
                self.seat_dispatcher(seat, slot, host);
                if is_muted {
                    self.set_muted(seat, true, host);
                }
            }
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

    /// Gives those who would have to leave: for their name, and for their seat.
    pub(super) fn check_join(
        &self,
        participant: &Participant,
        is_listed: bool,
    ) -> Result<[Option<Slot>; 2], Refusal> {
        if self.find_replaceable(participant).is_some() {
            return self.check_area_and_codec(participant).map(|()| [None; 2]);
        }
        let (role, namesake) = (participant.role, self.roster.find(&participant.name));
        let gives_way = |slot: Slot| {
            is_listed
                && self.role(slot) != role
                && (role == Role::Cell || !self.roster[slot].is_listed)
        };
        if namesake.is_some_and(|slot| !gives_way(slot)) {
            return Err(Refusal::AlreadyJoined);
        }
        self.check_area_and_codec(participant)?;
        let unseated = match role {
            Role::Dispatcher if self.free_seat().is_none() => {
                let latest = self.latest_unlisted_dispatcher().filter(|_| is_listed);
                Some(latest.ok_or(Refusal::DispatcherLimit)?)
            }
            _ => None,
        };
        if self.roster.is_full(self.limit_for(participant)) {
            return Err(Refusal::ParticipantLimit);
        }
        Ok([namesake, unseated])
    }

    pub(super) fn is_calling_subscriber(&self, participant: &Participant) -> bool {
        self.establishment.as_ref().is_some_and(|set_up| set_up.first_turn.is_some())
            && self.settings.originator == Some(participant.name)
            && participant.role == Role::Subscriber
    }

    fn check_area_and_codec(&self, participant: &Participant) -> Result<(), Refusal> {
        let cells = &self.settings.cells;
        let cell = match participant.role {
            Role::Cell => Some(participant.name),
            Role::Dispatcher => None,
            Role::Subscriber | Role::Listener => participant.cell,
        };
        if cell.is_some_and(|cell| !cells.is_empty() && !cells.contains(&cell)) {
            return Err(Refusal::OutsideArea);
        }
        match participant.codec {
            Some(codec) if !self.settings.allows(participant.role, codec) => {
                Err(Refusal::CodecNotAllowed)
            }
            _ => Ok(()),
        }
    }

    /// A call that is full of others still has room for those whom an emergency needs.
    fn limit_for(&self, participant: &Participant) -> usize {
        if self.is_needed(participant) { MOST_MEMBERS } else { MAX_PARTICIPANTS }
    }

    pub(super) fn is_needed(&self, participant: &Participant) -> bool {
        match participant.role {
            Role::Listener => false,
            Role::Subscriber => {
                participant.priority == Priority::Emergency
                    || self.is_calling_subscriber(participant)
            }
            Role::Dispatcher | Role::Cell => true,
        }
    }

    /// Whether a move brings someone who is not in the call into its area.
    pub(super) fn comes_late(&self, entrant: &Participant) -> bool {
        self.roster.find(&entrant.name).is_none()
            && entrant.cell.is_some_and(|cell| self.is_in_area(&cell))
    }

    /// `by` takes their seat or their name.
    pub(super) fn leave(&mut self, slot: Slot, by: Option<Name>, host: &mut dyn Host<L>) {
        self.update_reception(slot, host);
        self.end_early_grants(host, |early| early.slot == slot);
        if self.is_talker(slot) {
            self.free_uplink(FreeReason::Left, host);
        } else if self.talker.as_ref().is_some_and(|talker| talker.carrier == Some(slot)) {
            self.free_uplink(FreeReason::CellLost, host);
        }
        if let Some(talker) = &mut self.talker {
            talker.handover.old_carrier.take_if(|old| *old == slot);
        }
        self.unseat_dispatcher(slot, host);
        self.report_reception(slot, host);
        self.emit_for(host, slot, EventKind::Left { by });
        self.route(slot, Mix::Silence);
        self.note_departure(slot);
        self.roster.mark_leaving(slot);
        if self.role(slot) == Role::Cell {
            self.is_reception_stale = true;
            self.cell_is_lost();
        }
    }

    /// TS 43.068, 7.2 and 11.3.1.1.5: a talker changes channel and keeps the uplink.
    pub(super) fn change(&mut self, slot: Slot, change: &Change, host: &mut dyn Host<L>) {
        let member = &mut self.roster[slot];
        change.apply_to(&mut member.participant);
        member.gain = amplitude(member.participant.gain_db);
        self.emit_for(host, slot, EventKind::Changed { change: change.clone(), codec: None });
        if change.dedicated.is_some() {
            self.is_reception_stale = true;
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
        codec: Option<Codec>,
        is_told: bool,
        leg: &mut Option<L>,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        let slot = self.slot(&who)?;
        let tenure = self.roster[slot].tenure;
        self.swap_leg(slot, codec, leg, host);
        if is_told {
            self.roster[slot].tenure = tenure;
            self.begin_handover(slot);
            self.emit_for(host, slot, EventKind::Changed { change: Change::default(), codec });
        }
        Ok(())
    }

    pub(super) fn swap_leg(
        &mut self,
        slot: Slot,
        codec: Option<Codec>,
        leg: &mut Option<L>,
        host: &mut dyn Host<L>,
    ) {
        let member = &mut self.roster[slot];
        if let Some(new) = leg {
            member.can_speak = host.can_speak(new);
            self.is_reception_stale = true;
            host.hand_over(&mut member.leg, new);
            std::mem::swap(new, &mut member.leg);
        }
        member.tenure = Tenure::Firm;
        member.participant.codec = codec.or(member.participant.codec);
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

    /// TS 43.068, 11.3.5: a talker keeps the uplink wherever they can be heard, and whoever leaves
    /// the area leaves the call.
    pub(super) fn change_cell(
        &mut self,
        slot: Slot,
        cell: Name,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        if !self.roster[slot].participant.is_mobile() {
            return Err(Refusal::NotAuthorized);
        }
        if !self.is_in_area(&cell) {
            if self.settings.keep_talker_in_area && self.is_talker(slot) {
                return Err(Refusal::OutsideArea);
            }
            self.leave(slot, None, host);
            return Ok(());
        }
        let had_carrier = self.carrier_of(slot).is_some();
        self.note_departure(slot);
        self.roster[slot].participant.cell = Some(cell);
        self.is_reception_stale = true;
        self.emit_for(host, slot, EventKind::Moved { cell });
        if let Some(talker) = self.talker.as_mut().filter(|talker| talker.slot == slot) {
            talker.handover.old_carrier = None;
        }
        self.note_arrival(slot, host);
        let is_cut_off =
            had_carrier && self.carrier_of(slot).is_none() && !self.roster[slot].can_speak;
        if is_cut_off && self.is_talker(slot) {
            self.free_uplink(FreeReason::CellLost, host);
        }
        self.update_talker(host);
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
}
