//! Carrying out one frame's commands, in order, with contention for the uplink settled at once.

use std::cmp::Reverse;

use super::{Host, Session, Sound, Ticket, dispatchers::Way, roster::Slot};
use crate::{Codec, Command, EventKind, FreeReason, Name, Priority, Refusal, ReleaseReason, Role};

const MAX_DIGITS: usize = 64;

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
        codec: Codec,
        is_told: bool,
    },
    Announce(Sound),
}

/// A request on its way through a step. The driver drops it afterwards, off the audio thread.
pub struct Order<L> {
    pub request: Request,
    /// Taken by a join that succeeds.
    pub leg: Option<L>,
    pub ticket: Option<Ticket>,
    /// Stays false if the call was released first.
    pub done: bool,
    contending: bool,
}

impl<L> Order<L> {
    pub fn new(request: Request, leg: Option<L>) -> Self {
        Self { request, leg, ticket: None, done: false, contending: false }
    }

    fn command(&self) -> Option<&Command> {
        match &self.request {
            Request::Command(command) => Some(command),
            _ => None,
        }
    }

    /// Whether it must wait for its frame, in which it meets its rivals for the uplink.
    pub fn contends(&self) -> bool {
        self.rank().is_some()
    }

    fn who(&self) -> Option<Name> {
        self.command().and_then(Command::who)
    }

    /// A reset ranks above every request (TS 43.068, 4.2.2.1).
    fn rank(&self) -> Option<(bool, Priority)> {
        match self.command()? {
            Command::EmergencyReset { .. } => Some((true, Priority::Normal)),
            Command::UplinkRequest { priority, .. } => Some((false, *priority)),
            _ => None,
        }
    }
}

impl<L> Session<L> {
    pub(super) fn carry_out(&mut self, orders: &mut [Order<L>], host: &mut dyn Host<L>) {
        for index in 0..orders.len() {
            if orders[index].done {
                continue;
            }
            if orders[index].rank().is_none() {
                self.execute(&mut orders[index], host);
                continue;
            }
            let orders = &mut orders[index..];
            self.mark_contenders(orders);
            while let Some(best) = orders
                .iter_mut()
                .filter(|order| order.contending)
                .min_by_key(|order| Reverse(order.rank()))
            {
                best.contending = false;
                self.execute(best, host);
            }
        }
    }

    /// Marks the requests that compete with the first. A later one competes unless it depends on
    /// a command between them: its sender's own, or one that may free the uplink.
    fn mark_contenders(&self, orders: &mut [Order<L>]) {
        let talker = self.talker.as_ref().map(|talker| self.roster[talker.slot].participant.name);
        for index in 0..orders.len() {
            let (before, [order, ..]) = orders.split_at_mut(index) else { return };
            let who = order.who();
            let mut earlier = before.iter().filter(|other| !other.done && other.who() == who);
            if order.rank().is_some() {
                order.contending = !order.done && earlier.all(|other| other.contending);
                continue;
            }
            let frees = matches!(
                order.command(),
                Some(Command::UplinkRelease { .. } | Command::Leave { .. } | Command::Move { .. })
            );
            let ends = matches!(order.command(), Some(Command::Release { .. }));
            let revokes = matches!(order.command(), Some(Command::UplinkRevoke { .. }));
            if revokes
                || (frees || ends) && (who == talker || earlier.any(|other| other.contending))
            {
                return;
            }
        }
    }

    fn execute(&mut self, order: &mut Order<L>, host: &mut dyn Host<L>) {
        if self.is_released() {
            return;
        }
        order.done = true;
        self.cause = order.ticket;
        let (who, outcome) = match &mut order.request {
            Request::Command(command) => (command.who(), self.obey(command, &mut order.leg, host)),
            Request::Refuse(who, reason) => (Some(*who), Err(*reason)),
            &mut Request::Reconnect { who, codec, is_told } => {
                (Some(who), self.reconnect(who, codec, is_told, &mut order.leg, host))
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
        leg: &mut Option<L>,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        match command {
            Command::Join(participant) => self.join(participant, leg, host)?,
            Command::Leave { who } => self.leave(self.slot(who)?, host),
            Command::UplinkRequest { who, priority } => {
                self.request_uplink(self.slot(who)?, *priority, host);
            }
            Command::UplinkRelease { who } if self.is_talker(self.slot(who)?) => {
                self.free_uplink(FreeReason::Released, host);
            }
            Command::UplinkRelease { .. } => return Err(Refusal::NotTalker),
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
            Command::SendData { who, text, hex, to } => {
                self.send_data(*who, text.as_deref(), hex.as_deref(), *to, host)?;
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
