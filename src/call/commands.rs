//! What a call can be asked, and which part of it carries that out.

use std::time::Duration;

use super::{Adoption, Applicant, Host, Session, Sound, Ticket, dispatchers::Way, roster::Slot};
use crate::{
    Codec, Command, Data, EventKind, Name, Participant, Priority, Refusal, ReleaseReason, Role,
};

const MAX_DIGITS: usize = 64;

#[expect(clippy::large_enum_variant, reason = "nearly every request is a command")]
pub enum Request {
    Command(Command),
    /// The register said no to `who`; the call only reports it.
    Refuse(Name, Refusal),
    End(ReleaseReason),
    /// Sets emergency mode, as it was on the anchor that the call comes from.
    KeepEmergency,
    /// Swaps this participant's leg for the order's.
    Reconnect {
        who: Name,
        codec: Option<Codec>,
        is_told: bool,
    },
    Announce(Sound),
    Consider(Box<Applicant>),
    /// The legs of these end after this time.
    Loosen(Vec<Name>, Duration),
    /// A dispatcher of the `establish` list cannot be called.
    StopCalling(Name),
    /// Makes a plain call the call of a group.
    Adopt(Box<Adoption>),
}

/// A request on its way through a step. The driver drops it afterwards, off the audio thread.
pub struct Order<L> {
    pub request: Request,
    /// Taken by a join that succeeds.
    pub leg: Option<L>,
    /// The register knows whoever joins, in their role.
    pub is_listed: bool,
    /// For a `move`: who joins, if they are not in the call (TS 42.068, 4 c).
    pub entrant: Option<Box<Participant>>,
    pub ticket: Option<Ticket>,
    /// Stays false if the call was released first.
    pub done: bool,
    pub(super) contending: bool,
}

impl<L> Order<L> {
    pub fn new(request: Request, leg: Option<L>) -> Self {
        Self {
            request,
            leg,
            is_listed: false,
            entrant: None,
            ticket: None,
            done: false,
            contending: false,
        }
    }

    pub(super) fn command(&self) -> Option<&Command> {
        match &self.request {
            Request::Command(command) => Some(command),
            _ => None,
        }
    }

    pub(super) fn may_end_or_change_call(&self) -> bool {
        matches!(self.request, Request::End(_) | Request::Adopt(_))
    }

    /// Whether it asks for the uplink in an emergency.
    pub fn is_emergency(&self) -> bool {
        matches!(
            self.command(),
            Some(
                Command::UplinkRequest { priority: Priority::Emergency, .. }
                    | Command::EarlyGrant { priority: Priority::Emergency, .. }
            )
        )
    }
}

impl<L> Session<L> {
    pub(super) fn execute(&mut self, order: &mut Order<L>, host: &mut dyn Host<L>) {
        if self.is_released() {
            return;
        }
        order.done = true;
        self.cause = order.ticket;
        let (who, outcome) = match &mut order.request {
            Request::Command(command) => {
                let outcome = match order.entrant.as_deref().filter(|it| self.comes_late(it)) {
                    Some(entrant) => self.join(entrant, order.is_listed, &mut order.leg, host),
                    None => self.obey(command, order.is_listed, &mut order.leg, host),
                };
                (command.who(), outcome)
            }
            Request::Adopt(adoption) => {
                self.adopt(adoption, host);
                (None, Ok(()))
            }
            Request::Refuse(who, reason) => (Some(*who), Err(*reason)),
            &mut Request::Reconnect { who, codec, is_told } => {
                (Some(who), self.reconnect(who, codec, is_told, &mut order.leg, host))
            }
            Request::Consider(applicant) => {
                (Some(applicant.participant.name), self.consider(applicant, host))
            }
            &mut Request::StopCalling(who) => {
                self.stop_calling(who);
                (None, Ok(()))
            }
            Request::Loosen(names, time) => {
                self.loosen(names, *time, host);
                (None, Ok(()))
            }
            Request::Announce(sound) => (None, self.announce(sound, host)),
            Request::KeepEmergency => {
                self.set_emergency(None, host);
                (None, Ok(()))
            }
            Request::End(reason) => {
                self.release(None, *reason, host);
                (None, Ok(()))
            }
        };
        if let Err(reason) = outcome {
            self.emit(host, who, EventKind::Refused { reason });
        }
        self.cause = None;
    }

    fn obey(
        &mut self,
        command: &Command,
        is_listed: bool,
        leg: &mut Option<L>,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        match command {
            Command::Join(participant) => self.join(participant, is_listed, leg, host)?,
            Command::Leave { who } => self.leave(self.slot(who)?, None, host),
            Command::UplinkRequest { who, priority } => {
                self.request_uplink(self.slot(who)?, *priority, host);
            }
            Command::EarlyGrant { who, priority } => {
                self.grant_early(self.slot(who)?, *priority, host)?
            }
            Command::UplinkRelease { who } => self.release_uplink(self.slot(who)?, host)?,
            Command::TalkStart { who } => self.signal(self.seat(who)?, true, host),
            Command::TalkStop { who } => self.signal(self.seat(who)?, false, host),
            Command::Dtmf { digits, .. } if digits.len() > MAX_DIGITS => {
                return Err(Refusal::TooLong);
            }
            Command::Dtmf { who, digits } => {
                let seat = self.seat(who)?;
                for digit in digits.chars() {
                    self.press(seat, digit.to_ascii_uppercase(), Way::Command, host);
                }
            }
            Command::EmergencyReset { who } => self.reset_emergency(self.slot(who)?, host)?,
            Command::SendData { who, text, hex, to, time_critical } => {
                let data = Data::from_fields(text.as_deref(), hex.as_deref());
                self.send_data(*who, data, *to, *time_critical, host)?;
            }
            Command::ConfirmData { who, data_id } => self.confirm_data(*who, *data_id, host)?,
            Command::Move { who, cell } => self.change_cell(self.slot(who)?, *cell, host)?,
            Command::Release { who: None } => self.release(None, ReleaseReason::Network, host),
            Command::Release { who: Some(who) } => self.request_release(self.slot(who)?, host)?,
            Command::UplinkRevoke { who } => self.revoke_uplink(who.as_ref(), host)?,
            Command::MuteDispatcher { who } => self.set_muted(self.seat(who)?, true, host),
            Command::UnmuteDispatcher { who } => self.set_muted(self.seat(who)?, false, host),
            Command::Change { who, change } => self.change(self.slot(who)?, change, host),
        }
        Ok(())
    }

    pub(super) fn slot(&self, who: &Name) -> Result<Slot, Refusal> {
        self.roster.find(who).ok_or(Refusal::UnknownParticipant)
    }

    pub(super) fn role(&self, slot: Slot) -> Role {
        self.roster[slot].participant.role
    }

    fn seat(&self, who: &Name) -> Result<usize, Refusal> {
        self.seat_of(self.slot(who)?).ok_or(Refusal::NotAuthorized)
    }
}
