//! Plays the part of the call-control layer: turns steps into commands, and keeps track of which
//! call each participant is in.

use super::{Action, Scenario, Step, step::Cast};
use crate::{CallPriority, Command, Event, EventKind, Name, Participant, Refusal, Role, Setup};

/// What a scenario runs on: calls in virtual time, or an engine.
pub trait Bridge {
    /// Starts the one call of a scenario that sets none up.
    fn open(&mut self, id: Name);
    fn set_up(&mut self, setup: &Setup) -> Result<Name, Refusal>;
    /// `place` is the participant's place in the cast.
    fn join(&mut self, call: Name, place: usize, participant: Participant);
    fn send(&mut self, call: Name, command: Command);
    fn announce(&mut self, call: Name, samples: &[i16]);
    /// Reports a step that reached no call.
    fn refuse(&mut self, who: Option<Name>, reason: Refusal);
}

pub struct Director<'a> {
    scenario: &'a Scenario,
    pub cast: Cast<'a>,
    uses_register: bool,
    next_step: usize,
    /// The on-going calls, oldest first.
    calls: Vec<(Name, CallPriority)>,
    whereabouts: Vec<Option<Name>>,
    /// Each participant's cell, as they move.
    cells: Vec<Option<Name>>,
    /// Steps that came after the only call had ended.
    pub too_late: usize,
}

impl<'a> Director<'a> {
    pub fn start(scenario: &'a Scenario, bridge: &mut dyn Bridge) -> Self {
        let mut director = Self {
            scenario,
            cast: Cast::new(&scenario.cast),
            uses_register: scenario.uses_register(),
            next_step: 0,
            calls: Vec::new(),
            whereabouts: vec![None; scenario.cast.len()],
            cells: scenario.cast.iter().map(|member| member.participant.cell).collect(),
            too_late: 0,
        };
        if !director.uses_register {
            let id = Name::new("call").expect("this is a valid name");
            bridge.open(id);
            director.calls.push((id, scenario.settings.call_priority));
            for member in scenario.cast.iter().filter(|member| member.joined) {
                director.join(id, member.participant.clone(), bridge);
            }
        }
        director
    }

    /// Carries out the steps that are due by `now_ms`.
    pub fn advance(&mut self, now_ms: u64, bridge: &mut dyn Bridge) {
        while let Some(step) =
            self.scenario.steps.get(self.next_step).filter(|step| step.at_ms <= now_ms)
        {
            self.next_step += 1;
            self.perform(step, bridge);
        }
    }

    pub fn perform(&mut self, step: &Step, bridge: &mut dyn Bridge) {
        let who = match &step.action {
            Action::SetUp(setup) => return self.set_up(setup, bridge),
            Action::Command(command) => command.who(),
            Action::Announce(_) => None,
        };
        let own = who.and_then(|who| self.whereabouts[self.cast.place(&who)?]);
        let call = step.call.or(own).or(self.calls.last().map(|call| call.0));
        match (call.filter(|id| self.priority(*id).is_some()), &step.action) {
            (None, _) if self.uses_register => bridge.refuse(who, Refusal::NoCall),
            (None, _) => self.too_late += 1,
            (Some(call), Action::Command(Command::Join(participant))) => {
                self.join(call, participant.clone(), bridge)
            }
            (Some(call), Action::Command(command)) => bridge.send(call, command.clone()),
            (Some(call), Action::Announce(samples)) => bridge.announce(call, samples),
            (Some(_), Action::SetUp(_)) => {}
        }
    }

    /// Whether nothing more can happen.
    pub fn is_over(&self) -> bool {
        let to_come = &self.scenario.steps[self.next_step..];
        self.calls.is_empty() && !to_come.iter().any(|step| matches!(step.action, Action::SetUp(_)))
    }

    /// Must see every event. Takes the id off those of a scenario's only call.
    pub fn observe(&mut self, event: &mut Event) {
        let place = event.who.and_then(|who| self.cast.place(&who));
        match (&event.kind, place) {
            (EventKind::Joined { .. }, Some(place)) => self.whereabouts[place] = event.call,
            (EventKind::Left, Some(place)) if self.whereabouts[place] == event.call => {
                self.whereabouts[place] = None
            }
            (EventKind::Moved { cell }, Some(place)) => self.cells[place] = Some(*cell),
            (EventKind::CallReleased { .. }, _) => {
                self.calls.retain(|call| Some(call.0) != event.call);
                self.whereabouts
                    .iter_mut()
                    .filter(|call| **call == event.call)
                    .for_each(|call| *call = None);
            }
            _ => {}
        }
        event.call = event.call.filter(|_| self.uses_register);
    }

    fn priority(&self, id: Name) -> Option<CallPriority> {
        self.calls.iter().find(|call| call.0 == id).map(|call| call.1)
    }

    /// A participant has one radio or phone, and so is in one call at a time.
    fn join(&mut self, call: Name, participant: Participant, bridge: &mut dyn Bridge) {
        let Some(place) = self.cast.place(&participant.name) else { return };
        if let Some(old) = self.whereabouts[place].replace(call).filter(|old| *old != call) {
            bridge.send(old, Command::leave(participant.name));
        }
        bridge.join(call, place, participant);
    }

    /// Those whom a new call invites join it at once, unless they are absent or in a call that is
    /// as important.
    fn set_up(&mut self, setup: &Setup, bridge: &mut dyn Bridge) {
        let id = match bridge.set_up(setup) {
            Ok(id) => id,
            Err(reason) => return bridge.refuse(Some(setup.originator.name), reason),
        };
        let group = self.scenario.register.group(&id).filter(|_| self.priority(id).is_none());
        let Some(group) = group else { return self.join(id, setup.originator.clone(), bridge) };
        let priority = setup
            .call_priority
            .or(group.call_priority)
            .unwrap_or(self.scenario.settings.call_priority);
        self.calls.push((id, priority));
        self.join(id, setup.originator.clone(), bridge);
        for (place, member) in
            self.scenario.cast.iter().enumerate().filter(|(_, member)| member.joined)
        {
            let participant = Participant { cell: self.cells[place], ..member.participant.clone() };
            let invited = match participant.role {
                Role::Cell => group.cells.contains(&participant.name),
                Role::Dispatcher => group.calls_at_set_up(&participant.name),
                _ => participant.cell.is_none_or(|cell| group.cells.contains(&cell)),
            };
            if invited
                && self.whereabouts[place].and_then(|call| self.priority(call)) < Some(priority)
            {
                self.join(id, participant, bridge);
            }
        }
    }
}
