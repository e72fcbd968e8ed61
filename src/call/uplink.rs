//! The uplink: who holds it, at what priority, and whether they hear (TS 43.068, 4.2.2.1).

use super::{Host, Session, roster::Slot, timers::Timer};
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
        let participant = &self.roster[slot].participant;
        // A set-up keeps the uplink for its originator (11.3.1.1.3).
        let reserved = self.first_turn.filter(|_| self.establishment.is_some());
        let to_beat = self.talker.as_ref().map(|talker| talker.priority).or(reserved);
        if participant.role != Role::Subscriber || priority > participant.priority {
            self.emit_for(host, slot, EventKind::UplinkRejected { reason: Refusal::NotAuthorized });
        } else if self.is_talker(slot) || Some(priority) > to_beat {
            self.grant(slot, priority, host);
        } else {
            self.emit_for(host, slot, EventKind::UplinkRejected { reason: Refusal::Busy });
        }
    }

    pub(super) fn give_first_turn(&mut self, slot: Slot, host: &mut dyn Host<L>) {
        if let Some(priority) = self.first_turn.take()
            && self.role(slot) == Role::Subscriber
        {
            self.grant(slot, priority, host);
        }
    }

    /// A talker who asks again is granted again, so that a repeated request does no harm.
    fn grant(&mut self, slot: Slot, priority: Priority, host: &mut dyn Host<L>) {
        let participant = &self.roster[slot].participant;
        let (name, info, imsi) = (participant.name, participant.info, participant.imsi);
        if let Some(loser) = self.talker.take_if(|talker| talker.slot != slot) {
            self.emit_for(host, loser.slot, EventKind::UplinkPreempted { by: name });
            self.route(loser.slot, Mix::Full);
        }
        if self.talker.is_none() {
            self.mixer.uplinks.iter_mut().for_each(|voice| voice.change_speaker());
            self.set_timer(Timer::MaxTalk, self.settings.max_talk);
        }
        let talker = self.talker.get_or_insert(Talker {
            slot,
            priority,
            carrier: None,
            handover: Default::default(),
            muted: None,
            missing_ms: 0,
        });
        (talker.priority, talker.muted) = (priority.max(talker.priority), None);
        let priority = talker.priority;
        self.first_turn = None;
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
        }
    }

    pub(super) fn free_uplink(&mut self, reason: FreeReason, host: &mut dyn Host<L>) {
        let Some(talker) = self.talker.take() else { return };
        self.set_timer(Timer::MaxTalk, None);
        self.set_timer(Timer::UplinkBusy, None);
        self.emit_for(host, talker.slot, EventKind::UplinkFree { reason });
        self.route(talker.slot, Mix::Full);
    }

    pub(super) fn revoke_uplink(
        &mut self,
        who: Option<&Name>,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        let named = who.map(|who| self.slot(who)).transpose()?;
        if self.talker.is_none() || named.is_some_and(|slot| !self.is_talker(slot)) {
            return Err(Refusal::NotTalker);
        }
        self.free_uplink(FreeReason::Revoked, host);
        Ok(())
    }

    /// Brings the talker's channel and mute into line with the cells and the dispatchers.
    pub(super) fn update_talker(&mut self, host: &mut dyn Host<L>) {
        let Some(slot) = self.talker.as_ref().map(|talker| talker.slot) else { return };
        let participant = &self.roster[slot].participant;
        let shares = !participant.dedicated && !self.settings.dedicated_talker;
        let carrier = participant.cell.filter(|_| shares).and_then(|cell| self.find_cell(&cell));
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
