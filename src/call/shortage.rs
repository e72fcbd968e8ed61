//! A join for which no port is left: whether it is worth one, and who in the call can spare theirs.

use super::{Host, Session, roster::Slot};
use crate::{Participant, Refusal, Role};

/// Someone who would join if they had a port.
pub struct Applicant {
    pub participant: Participant,
    pub is_listed: bool,
    /// No lower call has one to give.
    pub is_last_resort: bool,
}

impl<L> Session<L> {
    /// Gives the refusal that the join would get. As the last resort, someone leaves for it.
    pub(super) fn consider(
        &mut self,
        applicant: &Applicant,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        let participant = &applicant.participant;
        let is_listed = applicant.is_listed || self.is_calling_subscriber(participant);
        let ousted = self.check_join(participant, is_listed)?;
        if applicant.is_last_resort {
            let holds_port = |slot: &Slot| host.holds_port(&self.roster[*slot].leg);
            let is_urgent = self.settings.call_priority.lifted_by(self.emergency).is_emergency()
                && self.is_needed(participant)
                && (is_listed || participant.role != Role::Dispatcher);
            let spare = self.roster.present().iter().copied().filter(holds_port);
            let spare = spare.filter_map(|slot| Some((self.rank_if_spare(slot)?, slot))).min();
            let spare = spare.filter(|_| is_urgent).map(|(_, slot)| slot);
            if let Some(slot) = ousted.into_iter().flatten().find(holds_port).or(spare) {
                self.leave(slot, Some(participant.name), host);
            }
        }
        Ok(())
    }

    /// The lowest goes first.
    fn rank_if_spare(&self, slot: Slot) -> Option<u8> {
        let member = &self.roster[slot];
        match member.participant.role {
            Role::Listener => Some(0),
            Role::Subscriber if !self.is_talker(slot) && !self.is_needed(&member.participant) => {
                Some(1)
            }
            Role::Dispatcher if !member.is_listed && self.establishment.is_some() => Some(2),
            _ => None,
        }
    }
}
