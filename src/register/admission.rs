//! What the register makes of those who come into a group's call.

use std::sync::Arc;

use super::{Group, Register, Subscription, is_listed};
use crate::{
    CallPriority, Change, Command, Name, Participant, Priority, Refusal, Role,
    call::{Order, Request},
};

/// A call keeps the register that it started with. A plain call has none.
#[derive(Debug, Clone, Default)]
pub struct Admission(Option<Entry>);

#[derive(Debug, Clone)]
struct Entry {
    register: Arc<Register>,
    index: usize,
}

impl Admission {
    pub(super) fn new(register: &Arc<Register>, index: usize) -> Self {
        Self(Some(Entry { register: register.clone(), index }))
    }

    /// To the call with this id.
    pub fn to(register: &Arc<Register>, id: &Name) -> Self {
        let index = register.groups.iter().position(|group| group.reference() == *id);
        index.map(|index| Self::new(register, index)).unwrap_or_default()
    }

    pub fn group(&self) -> Option<&Group> {
        self.0.as_ref().map(|entry| &entry.register.groups[entry.index])
    }

    fn has_subscriptions(&self) -> bool {
        self.0.as_ref().is_some_and(|entry| !entry.register.subscriptions.is_empty())
    }

    /// The one that holds in this group.
    fn subscription(&self, name: &Name) -> Option<&Subscription> {
        let (all, group) = (self.0.as_ref()?.register.subscriptions.get(name)?, self.group()?);
        all.iter()
            .find(|it| it.groups.contains(&group.id))
            .filter(|it| group.supra_plmn || !it.roaming)
    }

    /// Makes an order of `command`. Only one that may bring someone into the call keeps `leg`.
    pub fn order<L>(&self, command: Command, leg: L) -> Order<L> {
        let refusal = |who, reason| Order::new(Request::Refuse(who, reason), None);
        match command {
            Command::Change { who, change } if self.forbids(who, &change) => {
                refusal(who, Refusal::NotAuthorized)
            }
            Command::Join(mut participant) => match self.admit(&mut participant) {
                Ok(is_listed) => {
                    let mut order =
                        Order::new(Request::Command(Command::Join(participant)), Some(leg));
                    order.is_listed = is_listed;
                    order
                }
                Err(reason) => refusal(participant.name, reason),
            },
            Command::Move { who, cell } if self.subscription(&who).is_some() => {
                let mut entrant =
                    Participant { cell: Some(cell), ..Participant::new(who, Role::Subscriber) };
                let mut order = Order::new(Request::Command(command), Some(leg));
                order.is_listed = self.entitle(&mut entrant);
                order.entrant = Some(Box::new(entrant));
                order
            }
            _ => Order::new(Request::Command(command), None),
        }
    }

    /// What the register has decided cannot be changed in mid-call.
    pub fn forbids(&self, who: Name, change: &Change) -> bool {
        let mut wanted = Participant::new(who, Role::Dispatcher);
        self.entitle(&mut wanted);
        change.apply_to(&mut wanted);
        let mut allowed = wanted.clone();
        self.entitle(&mut allowed);
        allowed != wanted
    }

    /// As [`entitle`](Self::entitle), but a subscriber without a subscription is refused.
    pub fn admit(&self, participant: &mut Participant) -> Result<bool, Refusal> {
        let is_listed = self.entitle(participant);
        if participant.role == Role::Subscriber && self.has_subscriptions() && !is_listed {
            return Err(Refusal::NotAuthorized);
        }
        Ok(is_listed)
    }

    /// Puts what the register says in place of what is claimed, and says whether it lists the
    /// participant in their role. It does not allocate.
    pub fn entitle(&self, participant: &mut Participant) -> bool {
        let Some(group) = self.group() else { return false };
        let (name, subscription) = (participant.name, self.subscription(&participant.name));
        participant.may_release =
            participant.role == Role::Dispatcher && is_listed(&group.terminate, &name);
        if let Some(subscription) = subscription {
            participant.priority = subscription.priority;
            participant.may_reset_emergency = subscription.may_reset_emergency;
            participant.may_send_data = subscription.may_send_data;
            participant.info = subscription.info.or(participant.info);
            participant.imsi = subscription.imsi.or(participant.imsi);
            participant.msisdn = subscription.msisdn.or(participant.msisdn);
        } else if self.has_subscriptions() {
            participant.priority = Priority::Normal;
            participant.may_reset_emergency = false;
            // TS 42.068, 4 r lets the group's own dispatchers send data.
            participant.may_send_data &= group.names(&name);
        }
        match participant.role {
            Role::Dispatcher => group.names(&name),
            Role::Subscriber => subscription.is_some(),
            Role::Cell => group.cells.contains(&name),
            Role::Listener => false,
        }
    }

    /// The level that a set-up gets, where the group's own is `usual`.
    pub fn level(
        &self,
        who: &Name,
        asked: Option<CallPriority>,
        usual: CallPriority,
    ) -> CallPriority {
        match (asked, self.subscription(who).and_then(|it| it.max_call_priority)) {
            (Some(asked), Some(most)) if asked > most => most.max(usual),
            _ => asked.unwrap_or(usual),
        }
    }
}
