//! The calls that are on-going, and the decision on each new one. It reads no clock.

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc};

use super::{Admission, Group, GroupState, Register, Setup, is_listed};
use crate::{
    CallPriority, CallSettings, Event, EventKind, Name, OriginatorInfo, Refusal, Role,
    call::{Establishment, Heritage, Invitations, Past, Tenure},
};

/// A call that may start.
#[derive(Debug)]
pub struct Plan {
    pub id: Name,
    pub settings: CallSettings,
    pub establishment: Option<Establishment>,
    pub admission: Admission,
    /// The call that must be released to make room.
    pub preempts: Option<Name>,
    pub heritage: Option<Heritage>,
}

impl Plan {
    fn new(id: Name, settings: CallSettings) -> Self {
        let admission = Admission::default();
        Self { id, settings, establishment: None, admission, preempts: None, heritage: None }
    }

    pub fn standing(&self) -> Standing {
        Standing {
            priority: self.settings.call_priority,
            is_in_emergency_mode: self
                .establishment
                .as_ref()
                .is_some_and(Establishment::is_emergency),
            is_plain: self.admission.group().is_none(),
        }
    }
}

/// What decides between calls.
#[derive(Debug, Clone, Copy)]
pub struct Standing {
    priority: CallPriority,
    is_in_emergency_mode: bool,
    /// It was not set up through the register.
    is_plain: bool,
}

impl Standing {
    pub fn level(self) -> CallPriority {
        self.priority.lifted_by(self.is_in_emergency_mode)
    }
}

/// A call that has run on another node.
pub struct Resumption {
    pub settings: CallSettings,
    pub is_plain: bool,
    pub originator_info: Option<OriginatorInfo>,
    /// Dispatchers who are called beside those of the `establish` list.
    pub recalled: Vec<Name>,
    pub heritage: Heritage,
}

#[derive(Debug)]
pub enum Decision {
    Start(Box<Plan>),
    /// A plain call has the group's reference as its id, and becomes the group's call.
    Adopt(Box<Plan>),
    /// A dispatcher called an on-going call.
    Join(Name),
}

struct Entry<T> {
    standing: Standing,
    serial: u64,
    call: T,
}

/// What is left of `limit` when a share of it is reserved. The reserve is rounded up.
pub fn unreserved(limit: usize, reserve: f64) -> usize {
    // A share such as 0.07 is a little more than it reads.
    limit - (limit as f64 * reserve - 1e-6).ceil() as usize
}

/// `T` is whatever the driver keeps for a call. Being in the directory is the on-going flag.
pub struct Directory<T> {
    pub register: Arc<Register>,
    /// The settings of calls that are set up, before their group's own.
    pub defaults: CallSettings,
    pub max_calls: usize,
    /// The share of each limit that only emergency calls may use.
    pub emergency_reserve: f64,
    /// How much of `max_load` is in use.
    pub load: f64,
    calls: BTreeMap<Name, Entry<T>>,
    started: u64,
}

impl<T> Directory<T> {
    pub fn new(register: Register, defaults: CallSettings, max_calls: usize) -> Self {
        Self {
            register: Arc::new(register),
            defaults,
            max_calls,
            emergency_reserve: 0.0,
            load: 0.0,
            calls: BTreeMap::new(),
            started: 0,
        }
    }

    /// Decides on a call that bypasses the register.
    pub fn open(&self, id: Name, settings: CallSettings) -> Result<Plan, Refusal> {
        self.find_room(Plan::new(id, settings))
    }

    fn find_room(&self, plan: Plan) -> Result<Plan, Refusal> {
        if self.calls.contains_key(&plan.id) {
            return Err(Refusal::Busy);
        }
        let level = plan.standing().level();
        let reserve = if level.is_emergency() { 0.0 } else { self.emergency_reserve };
        let has_time = self.load <= 1.0 - reserve || self.calls.is_empty();
        if has_time && self.calls.len() < unreserved(self.max_calls, reserve) {
            return Ok(plan);
        }
        // TS 22.067: the lowest level gives way, and of several the newest.
        let lower = self.calls.iter().filter(|(_, entry)| entry.standing.level() < level);
        let (weakest, _) = lower
            .min_by_key(|(_, entry)| (entry.standing.level(), Reverse(entry.serial)))
            .ok_or(Refusal::CallLimit)?;
        Ok(Plan { preempts: Some(*weakest), ..plan })
    }

    /// TS 43.068, 11.3.1.1.1.
    pub fn set_up(&self, setup: &Setup) -> Result<Decision, Refusal> {
        let index = self.find_group(setup)?;
        let (group, admission) =
            (&self.register.groups[index], Admission::new(&self.register, index));
        let mut originator = setup.originator.clone();
        let is_listed_in_role = admission.admit(&mut originator)?;
        let (id, name) = (group.reference(), originator.name);
        let mut settings = group.settings(&self.defaults);
        if originator.codec.is_some_and(|codec| !settings.allows(originator.role, codec)) {
            return Err(Refusal::CodecNotAllowed);
        }
        let is_subscriber = originator.role == Role::Subscriber;
        let may_start = match originator.role {
            Role::Subscriber => setup.priority <= originator.priority,
            Role::Dispatcher => is_listed(&group.initiate, &name),
            Role::Listener | Role::Cell => false,
        };
        settings.originator = Some(name);
        settings.call_priority =
            admission.level(&name, setup.call_priority, settings.call_priority);

        let called = group.called().filter(|called| *called != name);
        let mut invitations = Invitations::new(group.cells.len(), called);
        invitations.keeps_a_seat = !is_subscriber;
        let ongoing = self.calls.get(&id).map(|entry| entry.standing);
        let establishment = Some(Establishment {
            cell: originator.cell.filter(|_| is_subscriber),
            first_turn: is_subscriber.then_some(setup.priority),
            invitations,
            originator_info: setup.originator_info,
            past: if ongoing.is_some() { Past::Plain } else { Past::Nothing },
        });
        let mut plan = Plan { establishment, admission, ..Plan::new(id, settings) };
        let level = plan.standing().level();
        match ongoing {
            Some(other)
                if may_start
                    && other.is_plain
                    && (level.is_emergency() || level > other.level()) =>
            {
                plan.settings.call_priority = plan.settings.call_priority.max(other.priority);
                Ok(Decision::Adopt(Box::new(plan)))
            }
            Some(_) if originator.role == Role::Dispatcher && is_listed_in_role => {
                Ok(Decision::Join(id))
            }
            _ if may_start => Ok(Decision::Start(Box::new(self.find_room(plan)?))),
            _ => Err(Refusal::NotAuthorized),
        }
    }

    /// Decides on a call whose anchor is gone. Its dispatchers are called again.
    pub fn resume(&self, id: Name, call: Resumption) -> Result<Plan, Refusal> {
        let Resumption { mut settings, mut heritage, originator_info, .. } = call;
        let admission =
            if call.is_plain { Admission::default() } else { Admission::to(&self.register, &id) };
        if admission.group().is_some() {
            settings.dispatcher_codecs = Some(self.defaults.codecs.clone());
        }
        for heir in &mut heritage.heirs {
            let mut entitled = heir.participant.clone();
            heir.is_listed = admission.entitle(&mut entitled);
            if heir.tenure == (Tenure::Awaited { is_known: false }) {
                heir.participant = entitled;
            }
        }
        let called = admission.group().into_iter().flat_map(Group::called);
        let establishment = Some(Establishment {
            cell: None,
            first_turn: None,
            invitations: Invitations::new(
                settings.cells.len(),
                call.recalled.into_iter().chain(called),
            ),
            originator_info,
            past: Past::Elsewhere { emergency: heritage.emergency },
        });
        let heritage = Some(heritage);
        self.find_room(Plan { establishment, admission, heritage, ..Plan::new(id, settings) })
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

    /// The settings that a dispatcher's set-up would give its call.
    pub fn preview(&self, setup: &Setup) -> Result<CallSettings, Refusal> {
        let (index, who) = (self.find_group(setup)?, &setup.originator.name);
        let group = &self.register.groups[index];
        let mut settings = group.settings(&self.defaults);
        settings.call_priority = Admission::new(&self.register, index).level(
            who,
            setup.call_priority,
            settings.call_priority,
        );
        if group.names(who) { Ok(settings) } else { Err(Refusal::NotAuthorized) }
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

    pub fn insert(&mut self, id: Name, standing: Standing, call: T) {
        self.started += 1;
        self.calls.insert(id, Entry { standing, serial: self.started, call });
    }

    /// A plain call has become a group's.
    pub fn promote(&mut self, id: &Name, mut standing: Standing) {
        if let Some(entry) = self.calls.get_mut(id) {
            standing.is_in_emergency_mode |= entry.standing.is_in_emergency_mode;
            entry.standing = standing;
        }
    }

    /// Follows the events of an on-going call: its emergency mode, and its end.
    pub fn observe(&mut self, event: &Event) {
        let Some(id) = &event.call else { return };
        match (&event.kind, self.calls.get_mut(id)) {
            (EventKind::EmergencySet, Some(entry)) => entry.standing.is_in_emergency_mode = true,
            (EventKind::EmergencyReset, Some(entry)) => entry.standing.is_in_emergency_mode = false,
            (EventKind::CallReleased { .. }, _) => drop(self.calls.remove(id)),
            _ => {}
        }
    }

    pub fn is_in_emergency_mode(&self, id: &Name) -> bool {
        self.calls.get(id).is_some_and(|entry| entry.standing.is_in_emergency_mode)
    }

    /// The level with which an on-going call meets a limit.
    pub fn level(&self, id: &Name) -> Option<CallPriority> {
        self.calls.get(id).map(|entry| entry.standing.level())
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
