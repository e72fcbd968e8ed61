//! The calls that are on-going, and the decision on each new one. It reads no clock.

use std::{collections::BTreeMap, sync::Arc};

use super::{Group, GroupState, Register, Setup, is_listed};
use crate::{
    CallPriority, CallSettings, Change, Command, Name, Participant, Refusal, Role,
    call::{Establishment, Order, Request},
};

/// Applies the register to those who join a call. A call keeps the register that it started with.
#[derive(Debug, Clone, Default)]
pub struct Admission(Option<(Arc<Register>, usize)>);

impl Admission {
    pub fn group(&self) -> Option<&Group> {
        self.0.as_ref().map(|(register, index)| &register.groups[*index])
    }

    /// Makes an order of `command`. Only a join that the register admits keeps `leg`.
    pub fn order<L>(&self, command: Command, leg: L) -> Order<L> {
        if let Command::Change { who, change } = &command
            && self.forbids(who, change)
        {
            return Order::new(Request::Refuse(*who, Refusal::NotAuthorized), None);
        }
        let Command::Join(participant) = command else {
            return Order::new(Request::Command(command), None);
        };
        let name = participant.name;
        match self.admit(participant) {
            Ok(admitted) => Order::new(Request::Command(Command::Join(admitted)), Some(leg)),
            Err(reason) => Order::new(Request::Refuse(name, reason), None),
        }
    }

    /// What the register has decided cannot be changed in mid-call.
    fn forbids(&self, who: &Name, change: &Change) -> bool {
        fn differs<T: PartialEq>(wanted: Option<T>, decided: T) -> bool {
            wanted.is_some_and(|wanted| wanted != decided)
        }
        let (Some((register, _)), Some(group)) = (&self.0, self.group()) else { return false };
        differs(change.may_release, is_listed(&group.terminate, who))
            || register.subscriptions.iter().filter(|it| it.name == *who).any(|it| {
                differs(change.priority, it.priority)
                    || differs(change.may_reset_emergency, it.may_reset_emergency)
                    || differs(change.may_send_data, it.may_send_data)
            })
    }

    fn admit(&self, mut participant: Participant) -> Result<Participant, Refusal> {
        let (Some((register, _)), Some(group)) = (&self.0, self.group()) else {
            return Ok(participant);
        };
        match participant.role {
            Role::Dispatcher => {
                participant.may_release = is_listed(&group.terminate, &participant.name)
            }
            Role::Subscriber if !register.subscriptions.is_empty() => {
                let subscription = register
                    .subscriptions
                    .iter()
                    .find(|it| it.name == participant.name && it.groups.contains(&group.id))
                    .filter(|subscription| group.supra_plmn || !subscription.roaming)
                    .ok_or(Refusal::NotAuthorized)?;
                participant.priority = subscription.priority;
                participant.may_reset_emergency = subscription.may_reset_emergency;
                participant.may_send_data = subscription.may_send_data;
                participant.info = subscription.info.or(participant.info);
                participant.imsi = subscription.imsi.or(participant.imsi);
            }
            _ => {}
        }
        Ok(participant)
    }
}

/// A call that may start.
#[derive(Debug)]
pub struct Plan {
    pub id: Name,
    pub settings: CallSettings,
    pub establishment: Option<Establishment>,
    pub admission: Admission,
    /// The call that must be released to make room.
    pub preempts: Option<Name>,
}

#[derive(Debug)]
pub enum Decision {
    Start(Box<Plan>),
    /// A dispatcher called an on-going call.
    Join(Name),
}

struct Entry<T> {
    priority: CallPriority,
    serial: u64,
    call: T,
}

/// `T` is whatever the driver keeps for a call. Being in the directory is the on-going flag.
pub struct Directory<T> {
    pub register: Arc<Register>,
    /// The settings of calls that are set up, before their group's own.
    pub defaults: CallSettings,
    pub max_calls: usize,
    pub is_overloaded: bool,
    calls: BTreeMap<Name, Entry<T>>,
    started: u64,
}

impl<T> Directory<T> {
    pub fn new(register: Register, defaults: CallSettings, max_calls: usize) -> Self {
        Self {
            register: Arc::new(register),
            defaults,
            max_calls,
            is_overloaded: false,
            calls: BTreeMap::new(),
            started: 0,
        }
    }

    /// Decides on a call that bypasses the register.
    pub fn open(&self, id: Name, settings: CallSettings) -> Result<Plan, Refusal> {
        if self.calls.contains_key(&id) {
            return Err(Refusal::Busy);
        }
        // TS 22.067: the lowest level gives way, and of several the newest.
        let weakest =
            self.calls.iter().min_by_key(|(_, entry)| (entry.priority, u64::MAX - entry.serial));
        let preempts = match weakest {
            _ if self.calls.is_empty()
                || self.calls.len() < self.max_calls && !self.is_overloaded =>
            {
                None
            }
            Some((id, entry)) if entry.priority < settings.call_priority => Some(*id),
            _ => return Err(Refusal::CallLimit),
        };
        Ok(Plan { id, settings, establishment: None, admission: Admission::default(), preempts })
    }

    /// TS 43.068, 11.3.1.1.1.
    pub fn set_up(&self, setup: &Setup) -> Result<Decision, Refusal> {
        let index = self.find_group(setup)?;
        let group = &self.register.groups[index];
        let admission = Admission(Some((self.register.clone(), index)));
        let originator = admission.admit(setup.originator.clone())?;
        let (id, name) = (group.reference(), originator.name);
        let mut settings = group.settings(&self.defaults);
        if originator.codec.is_some_and(|codec| !settings.allows(codec)) {
            return Err(Refusal::CodecNotAllowed);
        }
        let is_subscriber = match originator.role {
            Role::Subscriber if setup.priority <= originator.priority => true,
            Role::Dispatcher if self.calls.contains_key(&id) && group.names(&name) => {
                return Ok(Decision::Join(id));
            }
            Role::Dispatcher if is_listed(&group.initiate, &name) => false,
            _ => return Err(Refusal::NotAuthorized),
        };
        settings.originator = Some(name);
        settings.call_priority = setup.call_priority.unwrap_or(settings.call_priority);

        let establishment = Some(Establishment {
            cell: originator.cell.filter(|_| is_subscriber),
            first_turn: is_subscriber.then_some(setup.priority),
            dispatchers: group.called().filter(|called| *called != name).collect(),
            originator_info: setup.originator_info,
            is_resumed: false,
        });
        Ok(Decision::Start(Box::new(Plan { establishment, admission, ..self.open(id, settings)? })))
    }

    /// Decides on a call whose anchor is gone. Its dispatchers are called again.
    pub fn resume(&self, id: Name, settings: CallSettings) -> Result<Plan, Refusal> {
        let index = self.register.groups.iter().position(|group| group.reference() == id);
        let admission = Admission(index.map(|index| (self.register.clone(), index)));
        let dispatchers = admission.group().into_iter().flat_map(Group::called).collect();
        let establishment = Some(Establishment {
            cell: None,
            first_turn: None,
            dispatchers,
            originator_info: None,
            is_resumed: true,
        });
        Ok(Plan { establishment, admission, ..self.open(id, settings)? })
    }

    /// The groups with this group ID and this cell, as far as those are given.
    pub fn look_up(&self, id: Option<&Name>, cell: Option<&Name>) -> Vec<GroupState> {
        let is_wanted = |group: &&Group| {
            id.is_none_or(|id| group.id == *id)
                && cell.is_none_or(|cell| group.cells.contains(cell))
        };
        let state = |group: &Group| {
            let reference = group.reference();
            GroupState {
                reference,
                ongoing: self.calls.contains_key(&reference),
                group: group.clone(),
            }
        };
        self.register.groups.iter().filter(is_wanted).map(state).collect()
    }

    pub fn reference(&self, setup: &Setup) -> Result<Name, Refusal> {
        self.find_group(setup).map(|index| self.register.groups[index].reference())
    }

    pub fn preview(&self, setup: &Setup) -> Result<CallSettings, Refusal> {
        let group = &self.register.groups[self.find_group(setup)?];
        group
            .names(&setup.originator.name)
            .then(|| group.settings(&self.defaults))
            .ok_or(Refusal::NotAuthorized)
    }

    fn find_group(&self, setup: &Setup) -> Result<usize, Refusal> {
        let mut groups = self.register.groups.iter();
        if setup.originator.role == Role::Dispatcher {
            return groups
                .position(|group| group.reference() == setup.group)
                .ok_or(Refusal::UnknownGroup);
        }
        if !groups.clone().any(|group| group.id == setup.group) {
            return Err(Refusal::UnknownGroup);
        }
        let covers =
            |group: &Group| setup.originator.cell.is_some_and(|cell| group.cells.contains(&cell));
        groups
            .position(|group| group.id == setup.group && covers(group))
            .ok_or(Refusal::OutsideArea)
    }

    pub fn insert(&mut self, id: Name, priority: CallPriority, call: T) {
        self.started += 1;
        self.calls.insert(id, Entry { priority, serial: self.started, call });
    }

    pub fn remove(&mut self, id: &Name) -> Option<T> {
        self.calls.remove(id).map(|entry| entry.call)
    }

    pub fn get(&self, id: &Name) -> Option<&T> {
        self.calls.get(id).map(|entry| &entry.call)
    }

    pub fn calls(&self) -> impl Iterator<Item = &T> {
        self.calls.values().map(|entry| &entry.call)
    }
}
