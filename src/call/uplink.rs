//! The uplink: who holds it, at what priority, and whether they hear (TS 43.068, 4.2.2.1).

use super::{Host, Session, lifetime::Phase, roster::Slot, timers::Timer};
use crate::{EventKind, FreeReason, Name, Priority, Refusal, Role, mixer::Mix};

pub struct Talker {
    pub slot: Slot,
    pub priority: Priority,
    /// The cell whose shared channel they talk on.
    pub carrier: Option<Slot>,
    pub handover: super::channels::Handover,
    /// `None` until it has been reported after a grant.
    pub muted: Option<bool>,
    /// How long no media has come.
    pub missing_ms: u64,
}

impl Talker {
    pub fn new(slot: Slot, priority: Priority, carrier: Option<Slot>) -> Self {
        Self { slot, priority, carrier, handover: Default::default(), muted: None, missing_ms: 0 }
    }
}

impl<L> Session<L> {
    pub(super) fn is_talker(&self, slot: Slot) -> bool {
        self.talker.as_ref().is_some_and(|talker| talker.slot == slot)
    }

    pub(super) fn request_uplink(
        &mut self,
        slot: Slot,
        priority: Priority,
        host: &mut dyn Host<L>,
    ) {
        let reason = if !self.roster[slot].may_talk_at(priority) {
            Refusal::NotAuthorized
        } else if self.is_talker(slot) || self.beats_all_others(priority) {
            return self.grant(slot, priority, host);
        } else {
            Refusal::Busy
        };
        self.reject(slot, priority, reason, host);
    }

    /// A set-up keeps the uplink for its originator (11.3.1.1.3), but not from an emergency that can
    /// be heard now.
    fn beats_all_others(&self, priority: Priority) -> bool {
        let is_kept = self.establishment.is_some()
            && priority != Priority::Emergency
            && !self.is_due(Timer::Txx);
        let reserved = self.first_turn.filter(|_| is_kept);
        Some(priority) > self.talker.as_ref().map(|talker| talker.priority).max(reserved)
    }

    fn reject(&mut self, slot: Slot, priority: Priority, reason: Refusal, host: &mut dyn Host<L>) {
        self.settle_early_grant(slot, priority, host);
        self.emit_for(host, slot, EventKind::UplinkRejected { reason });
    }

    pub(super) fn give_first_turn(&mut self, slot: Slot, host: &mut dyn Host<L>) {
        let is_subscriber = self.role(slot) == Role::Subscriber;
        let Some(priority) = self.first_turn.take_if(|_| is_subscriber) else { return };
        if self.is_talker(slot) || self.beats_all_others(priority) {
            self.grant(slot, priority, host);
        } else {
            self.reject(slot, priority, Refusal::Busy, host);
        }
    }

    /// A talker who asks again is granted again, so that a repeated request does no harm.
    fn grant(&mut self, slot: Slot, priority: Priority, host: &mut dyn Host<L>) {
        let participant = &self.roster[slot].participant;
        let (name, info, imsi) = (participant.name, participant.info, participant.imsi);
        let early = self.settle_early_grant(slot, priority, host);
        self.end_early_grants_below(priority, host);
        if let Some(loser) = self.talker.take_if(|talker| talker.slot != slot) {
            self.emit_for(host, loser.slot, EventKind::UplinkPreempted { by: name });
            self.route(loser.slot, Mix::Full);
        }
        let before = self.talker.as_ref().map(|talker| talker.priority);
        match (before, early) {
            (Some(_), _) => {}
            (None, Some(place)) => self.promote_early_voices(place),
            (None, None) => self.mixer.uplinks.iter_mut().for_each(|voice| voice.change_speaker()),
        }
        let rises_to_emergency = priority == Priority::Emergency && before != Some(priority);
        let priority = before.map_or(priority, |before| before.max(priority));
        let carrier = self.carrier_of(slot);
        let talker = self.talker.get_or_insert(Talker::new(slot, priority, carrier));
        talker.priority = priority;
        talker.muted = None;
        if before.is_none() || rises_to_emergency {
            talker.missing_ms = 0;
            let is_heard = self.phase == Phase::Established;
            self.set_timer(Timer::MaxTalk, self.settings.max_talk.filter(|_| is_heard));
        }
        if rises_to_emergency {
            self.set_timer(Timer::NoVoice, None);
        }
        self.first_turn.take_if(|kept| *kept <= priority || self.establishment.is_none());
        self.is_reception_stale |= self.settings.dedicated_talker;
        self.set_timer(Timer::UplinkBusy, Some(self.settings.t1));
        self.set_timer(Timer::NoActivity, None);
        self.emit(host, Some(name), EventKind::UplinkGranted { priority, info, imsi });
        self.update_talker(host);

        if priority == Priority::Emergency {
            self.set_emergency(Some(name), host);
        }
    }

    pub(super) fn set_emergency(&mut self, who: Option<Name>, host: &mut dyn Host<L>) {
        if !std::mem::replace(&mut self.emergency, true) {
            self.set_timer(Timer::Emergency, Some(self.settings.t1));
            self.emit(host, who, EventKind::EmergencySet);
            if self.settings.cells_on_demand && self.phase != Phase::New {
                self.ask_for_remaining_cells(host);
            }
        }
    }

    pub(super) fn release_uplink(
        &mut self,
        slot: Slot,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        if self.is_talker(slot) {
            self.free_uplink(FreeReason::Released, host);
        } else if !self.end_early_grants(host, |early| early.slot == slot) {
            return Err(Refusal::NotTalker);
        }
        Ok(())
    }

    pub(super) fn free_uplink(&mut self, reason: FreeReason, host: &mut dyn Host<L>) {
        let Some(talker) = self.talker.take() else { return };
        self.set_timer(Timer::MaxTalk, None);
        self.set_timer(Timer::UplinkBusy, None);
        self.is_reception_stale |= self.settings.dedicated_talker;
        self.emit_for(host, talker.slot, EventKind::UplinkFree { reason });
        self.route(talker.slot, Mix::Full);
    }

    pub(super) fn revoke_uplink(
        &mut self,
        who: Option<&Name>,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        let named = who.map(|who| self.slot(who)).transpose()?;
        let is_meant = |slot| named.is_none_or(|named| named == slot);
        let was_early = self.end_early_grants(host, |early| is_meant(early.slot));
        if self.talker.as_ref().is_some_and(|talker| is_meant(talker.slot)) {
            self.free_uplink(FreeReason::Revoked, host);
        } else if !was_early {
            return Err(Refusal::NotTalker);
        }
        Ok(())
    }

    fn shares_a_channel(&self, slot: Slot) -> bool {
        !self.roster[slot].participant.dedicated && !self.settings.dedicated_talker
    }

    /// The cell on whose shared channel a subscriber would talk.
    pub(super) fn carrier_of(&self, slot: Slot) -> Option<Slot> {
        self.find_cell(&self.roster[slot].participant.cell.filter(|_| self.shares_a_channel(slot))?)
    }

    /// Brings the talker's channel and mute into line with the cells and the dispatchers.
    pub(super) fn update_talker(&mut self, host: &mut dyn Host<L>) {
        let Some(slot) = self.talker.as_ref().map(|talker| talker.slot) else { return };
        let (shares, carrier) = (self.shares_a_channel(slot), self.carrier_of(slot));
        let muted = !self.dispatchers.iter().flatten().any(|dispatcher| dispatcher.talking);

        let Some(talker) = &mut self.talker else { return };
        let heard_before = talker.channels()[1];
        if let Some(old) = std::mem::replace(&mut talker.carrier, carrier).filter(|_| !shares) {
            talker.handover.old_carrier = Some(old);
        }
        if talker.channels()[1] != heard_before {
            self.mixer.uplinks[1].change_speaker();
        }
        if talker.muted.replace(muted) != Some(muted) {
            let kind = if muted { EventKind::TalkerMuted } else { EventKind::TalkerUnmuted };
            self.emit_for(host, slot, kind);
        }
        let hears = match (muted, carrier) {
            (true, _) => Mix::Announcements,
            (false, Some(_)) => Mix::Full,
            (false, None) => Mix::Dispatchers,
        };
        self.route(slot, hears);
    }

    pub(super) fn indicate_busy(&self, host: &mut dyn Host<L>) {
        if let Some(talker) = &self.talker {
            let (priority, emergency) = (talker.priority, self.emergency);
            let info = self.roster[talker.slot].participant.info;
            self.emit_for(host, talker.slot, EventKind::UplinkBusy { priority, info, emergency });
        }
    }

    pub(super) fn reset_emergency(
        &mut self,
        slot: Slot,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        if !self.roster[slot].participant.may_reset_emergency {
            return Err(Refusal::NotAuthorized);
        }
        if !std::mem::take(&mut self.emergency) {
            return Err(Refusal::NoEmergency);
        }
        self.set_timer(Timer::Emergency, None);
        self.emit_for(host, slot, EventKind::EmergencyReset);
        if self.first_turn == Some(Priority::Emergency) {
            self.first_turn = Some(Priority::Normal);
        }
        if let Some(talker) =
            self.talker.as_mut().filter(|talker| talker.priority == Priority::Emergency)
        {
            talker.priority = Priority::Normal;
            // Mobiles send no request below the priority that they last heard.
            self.indicate_busy(host);
        }
        Ok(())
    }
}
