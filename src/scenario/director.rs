//! Plays the part of the call-control layer: turns steps into commands, and keeps track of which
//! call each participant is in.

use std::{collections::HashSet, sync::Arc};

use super::{Action, Scenario, Step, step::Cast, whereabouts::Whereabouts};
use crate::{
    CallPriority, Command, Event, EventKind, Name, Participant, Priority, Refusal, Register, Role,
    Setup, mixer::DISPATCHERS, register::Admission,
};

/// What a scenario runs on: calls in virtual time, or an engine.
pub trait Bridge {
    /// Starts the one call of a scenario that sets none up.
    fn open(&mut self, id: Name);
    fn set_up(&mut self, setup: &Setup) -> Result<Placed, Refusal>;
    /// `place` is the participant's place in the cast.
    fn join(&mut self, call: Name, place: usize, participant: Participant);
    fn send(&mut self, call: Name, command: Command);
    fn announce(&mut self, call: Name, samples: &[i16]);
    /// Reports a step that reached no call.
    fn refuse(&mut self, who: Option<Name>, reason: Refusal);
}

/// What has come of a set-up.
pub enum Placed {
    Started(Name, CallPriority),
    Ongoing(Name),
}

/// What an event calls for in the next frame.
enum Sequel {
    /// Someone who has moved may now be in a call's area.
    LateEntry(usize),
    /// A cell on demand, or a dispatcher who could not come before.
    Invitation(usize, Name),
}

#[derive(Clone, Copy)]
struct Position {
    cell: Option<Name>,
    /// Where they were before a move that their call has yet to answer.
    before: Option<Option<Name>>,
}

pub struct Director<'a> {
    scenario: &'a Scenario,
    pub cast: Cast<'a>,
    register: Arc<Register>,
    uses_register: bool,
    next_step: usize,
    whereabouts: Whereabouts,
    positions: Vec<Position>,
    sequels: Vec<Sequel>,
    /// By call and place, until the event has been seen.
    called_at_set_up: HashSet<(Name, usize)>,
    /// Steps that came after the only call had ended.
    pub too_late: usize,
}

impl<'a> Director<'a> {
    pub fn start(scenario: &'a Scenario, bridge: &mut dyn Bridge) -> Self {
        let declared = scenario.cast.iter().map(|member| member.participant.cell);
        let mut director = Self {
            scenario,
            cast: Cast::new(&scenario.cast),
            register: Arc::new(scenario.register.clone()),
            uses_register: scenario.uses_register(),
            next_step: 0,
            whereabouts: Whereabouts::new(scenario.cast.len()),
            positions: declared.map(|cell| Position { cell, before: None }).collect(),
            sequels: Vec::new(),
            called_at_set_up: HashSet::new(),
            too_late: 0,
        };
        if !director.uses_register {
            let id = Name::new("call").expect("this is a valid name");
            bridge.open(id);
            director.whereabouts.start(id, scenario.settings.call_priority, false);
            for member in scenario.cast.iter().filter(|member| member.joined) {
                director.join(id, member.participant.clone(), bridge);
            }
        }
        director
    }

    /// Carries out the steps that are due by `now_ms`.
    pub fn advance(&mut self, now_ms: u64, bridge: &mut dyn Bridge) {
        for sequel in std::mem::take(&mut self.sequels) {
            match sequel {
                Sequel::LateEntry(place) => self.enter_late(place, bridge),
                Sequel::Invitation(place, _) if !self.scenario.cast[place].joined => {}
                Sequel::Invitation(place, call) => self.invite(call, place, bridge),
            }
        }
        while let Some(step) =
            self.scenario.steps.get(self.next_step).filter(|step| step.at_ms <= now_ms)
        {
            self.next_step += 1;
            self.perform(step, bridge);
        }
    }

    pub fn perform(&mut self, step: &Step, bridge: &mut dyn Bridge) {
        let who = match &step.action {
            Action::SetUp(setup) => return self.set_up(setup, step.names_cell, bridge),
            Action::Command(command) => command.who(),
            Action::Announce(_) => None,
        };
        let place = who.and_then(|who| self.cast.place(&who));
        if let (Action::Command(Command::Move { cell, .. }), Some(place)) = (&step.action, place)
            && self.uses_register
            && self.declared(place).is_mobile()
            && step.call.is_none_or(|call| self.takes_move(call, place, cell))
        {
            return self.move_to(place, *cell, bridge);
        }
        let calls = self.calls_for(step, place);
        match calls.len() {
            0 if self.uses_register => bridge.refuse(who, Refusal::NoCall),
            0 => self.too_late += 1,
            _ => {}
        }
        for call in calls {
            match (&step.action, place) {
                (Action::Command(Command::Join(participant)), Some(place)) => {
                    let is_inside = |cell: &Name| !step.names_cell && self.covers(call, cell);
                    let cell = self.positions[place].cell.filter(is_inside).or(participant.cell);
                    self.positions[place].cell = cell;
                    self.join(call, Participant { cell, ..participant.clone() }, bridge);
                }
                (Action::Command(command), _) => {
                    if let (Command::Leave { .. }, Some(place)) = (command, place) {
                        self.whereabouts.leave(place, call);
                    }
                    bridge.send(call, command.clone());
                }
                (Action::Announce(samples), _) => bridge.announce(call, samples),
                (Action::SetUp(_), _) => {}
            }
        }
    }

    /// The one that the step names, the participant's, or the newest. A cell comes up and goes down
    /// for all of its calls.
    fn calls_for(&self, step: &Step, place: Option<usize>) -> Vec<Name> {
        let ongoing = self.whereabouts.calls().iter().map(|call| call.id);
        if let Some(named) = step.call {
            return ongoing.filter(|id| *id == named).collect();
        }
        let own = place.map_or(&[][..], |place| self.whereabouts.of(place));
        let cell = place.map(|place| self.declared(place)).filter(|it| it.role == Role::Cell);
        let of_cell = match (&step.action, cell) {
            (Action::Command(Command::Join(_)), Some(cell)) => ongoing
                .clone()
                .filter(|id| self.covers(*id, &cell.name) && !own.contains(id))
                .collect(),
            (Action::Command(Command::Leave { .. }), Some(_)) => own.to_vec(),
            _ => Vec::new(),
        };
        if of_cell.is_empty() {
            Vec::from_iter(ongoing.chain(own.iter().copied()).next_back())
        } else {
            of_cell
        }
    }

    /// Whether nothing more can happen.
    pub fn is_over(&self) -> bool {
        let to_come = &self.scenario.steps[self.next_step..];
        self.whereabouts.calls().is_empty()
            && !to_come.iter().any(|step| matches!(step.action, Action::SetUp(_)))
    }

    /// Must see every event. Takes the id off those of a scenario's only call.
    pub fn observe(&mut self, event: &mut Event) {
        let Some(call) = event.call else { return };
        event.call = event.call.filter(|_| self.uses_register);
        match (&event.kind, event.who.and_then(|who| self.cast.place(&who))) {
            (EventKind::CallReleased { .. }, _) => self.whereabouts.end(call),
            _ if self.whereabouts.is_behind(call) => {}
            (EventKind::EmergencySet, _) => self.whereabouts.set_emergency_mode(call, true),
            (EventKind::EmergencyReset, _) => self.whereabouts.set_emergency_mode(call, false),
            (EventKind::DispatcherCalled { repeated, .. }, Some(place)) => {
                // Those who were called at the set-up have been invited then.
                let is_first = self.called_at_set_up.remove(&(call, place)) && !repeated;
                self.sequels.extend((!is_first).then_some(Sequel::Invitation(place, call)));
            }
            (kind, Some(place)) => self.follow(place, call, kind),
            _ => {}
        }
    }

    fn follow(&mut self, place: usize, call: Name, kind: &EventKind) {
        let position = &mut self.positions[place];
        match kind {
            EventKind::Joined { .. } => self.whereabouts.enter(place, call),
            EventKind::Left { .. } | EventKind::Moved { .. } => {
                if position.before.take().is_some() {
                    self.sequels.push(Sequel::LateEntry(place));
                }
                if matches!(kind, EventKind::Left { .. }) {
                    self.whereabouts.leave(place, call);
                }
            }
            EventKind::Refused { reason: Refusal::OutsideArea } if position.before.is_some() => {
                position.cell = position.before.take().flatten();
            }
            // Only a join is refused for these.
            EventKind::Refused {
                reason: Refusal::OutsideArea | Refusal::CodecNotAllowed | Refusal::DispatcherLimit,
            } => self.whereabouts.leave(place, call),
            EventKind::CellRequested { repeated: false, .. } if self.is_on_demand(call) => {
                self.sequels.push(Sequel::Invitation(place, call));
            }
            _ => {}
        }
    }

    fn declared(&self, place: usize) -> &'a Participant {
        &self.scenario.cast[place].participant
    }

    fn covers(&self, call: Name, cell: &Name) -> bool {
        self.scenario.register.group(&call).is_some_and(|group| group.cells.contains(cell))
    }

    fn is_on_demand(&self, call: Name) -> bool {
        let own = self.scenario.register.group(&call).and_then(|group| group.cells_on_demand);
        own.unwrap_or(self.scenario.settings.cells_on_demand)
    }

    fn is_admitted(&self, call: Name, participant: &Participant) -> bool {
        Admission::to(&self.register, &call).admit(&mut participant.clone()).is_ok()
    }

    /// A participant has one radio or phone, and so is in one call at a time. A cell has many channels.
    fn join(&mut self, call: Name, participant: Participant, bridge: &mut dyn Bridge) {
        let Some(place) = self.cast.place(&participant.name) else { return };
        if self.is_admitted(call, &participant) {
            let old = self.whereabouts.of(place).first().copied().filter(|old| *old != call);
            if let Some(old) = old.filter(|_| participant.role != Role::Cell) {
                self.whereabouts.leave(place, old);
                bridge.send(old, Command::leave(participant.name));
            }
            self.whereabouts.enter(place, call);
        }
        bridge.join(call, place, participant);
    }

    /// They come, unless they are in a call that is as important.
    fn invite(&mut self, call: Name, place: usize, bridge: &mut dyn Bridge) {
        let Some(level) = self.whereabouts.call(call).map(|call| call.level()) else { return };
        let participant =
            Participant { cell: self.positions[place].cell, ..self.declared(place).clone() };
        let is_free =
            participant.role == Role::Cell || self.whereabouts.level_of(place) < Some(level);
        if is_free && !self.whereabouts.of(place).contains(&call) {
            self.join(call, participant, bridge);
        }
    }

    /// Whether they are in the call, or a move to `cell` brings them into it.
    fn takes_move(&self, call: Name, place: usize, cell: &Name) -> bool {
        let is_subscribed =
            || Admission::to(&self.register, &call).entitle(&mut self.declared(place).clone());
        self.whereabouts.of(place).contains(&call)
            || self.whereabouts.call(call).is_some() && self.covers(call, cell) && is_subscribed()
    }

    fn move_to(&mut self, place: usize, cell: Name, bridge: &mut dyn Bridge) {
        let position = &mut self.positions[place];
        let before = position.cell.replace(cell);
        match self.whereabouts.of(place).first() {
            Some(&call) => {
                position.before = Some(before);
                bridge.send(call, Command::move_to(self.declared(place).name, cell));
            }
            None => self.enter_late(place, bridge),
        }
    }

    /// TS 42.068, 4 c: they join the highest call that reaches their cell and admits them.
    fn enter_late(&mut self, place: usize, bridge: &mut dyn Bridge) {
        let Some(cell) = self.positions[place].cell else { return };
        let calls = self.whereabouts.calls().iter();
        let open = calls.filter(|it| {
            self.covers(it.id, &cell) && self.is_admitted(it.id, self.declared(place))
        });
        if let Some(call) = open.max_by_key(|call| call.level()) {
            self.invite(call.id, place, bridge);
        }
    }

    /// Those whom a new call invites join it at once, unless they are absent.
    fn set_up(&mut self, setup: &Setup, names_cell: bool, bridge: &mut dyn Bridge) {
        let (mut setup, name) = (setup.clone(), setup.originator.name);
        if let Some(position) = self.cast.place(&name).map(|place| &mut self.positions[place]) {
            position.cell = if names_cell { setup.originator.cell } else { position.cell };
            setup.originator.cell = position.cell;
        }
        let (id, priority) = match bridge.set_up(&setup) {
            Ok(Placed::Started(id, priority)) => (id, priority),
            Ok(Placed::Ongoing(id)) => return self.join(id, setup.originator, bridge),
            Err(reason) => return bridge.refuse(Some(name), reason),
        };
        let is_dispatchers = setup.originator.role == Role::Dispatcher;
        self.whereabouts.start(
            id,
            priority,
            !is_dispatchers && setup.priority == Priority::Emergency,
        );
        self.join(id, setup.originator, bridge);

        let scenario = self.scenario;
        let Some(group) = scenario.register.group(&id) else { return };
        let seats = DISPATCHERS - usize::from(is_dispatchers);
        let called: Vec<_> = group.called().filter(|called| *called != name).take(seats).collect();
        for (place, member) in scenario.cast.iter().enumerate().filter(|(_, member)| member.joined)
        {
            let name = member.participant.name;
            let is_invited = match member.participant.role {
                Role::Cell => group.cells.contains(&name) && !self.is_on_demand(id),
                Role::Dispatcher => called.contains(&name),
                _ => self.positions[place].cell.is_none_or(|cell| group.cells.contains(&cell)),
            };
            if is_invited {
                self.called_at_set_up.extend(called.contains(&name).then_some((id, place)));
                self.invite(id, place, bridge);
            }
        }
    }
}
