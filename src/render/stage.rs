//! A scenario's calls and participants, stepped a frame at a time.

use std::{collections::HashMap, io};

use crate::{
    Command, Event, EventKind, Name, Participant, ParticipantState, Refusal, ReleaseReason, Setup,
    call::{Host, Order, Reading, Request, Session, Ticket},
    dsp::kernels::overlay,
    register::{Admission, Decision, Directory, Plan},
    scenario::{Bridge, Line, Placed, Player, Scenario, Surroundings},
};

/// One participant's audio in the latest frame.
pub struct Seat {
    player: Player,
    surroundings: Option<Box<Surroundings>>,
    line: Option<Box<Line>>,
    /// What reaches the bridge, where a line makes that differ from what they say.
    sent: (Vec<i16>, Reading),
    has_own_line: bool,
    pub said: Vec<i16>,
    pub heard: Vec<i16>,
}

/// A leg is a place among the seats.
struct Staged {
    id: Name,
    session: Session<usize>,
    admission: Admission,
    orders: Vec<Order<usize>>,
}

impl Staged {
    fn obey(&mut self, host: &mut StageHost) {
        self.session.roster().reserve(self.orders.len());
        self.session.obey_now(&mut self.orders, host);
        self.orders.clear();
    }
}

pub struct Stage {
    directory: Directory<()>,
    /// Oldest first.
    calls: Vec<Staged>,
    places: HashMap<Name, usize>,
    now_ms: u64,
    pub seats: Vec<Seat>,
    /// Every call's full mix, summed.
    pub mix: Vec<i16>,
    pub events: Vec<Event>,
}

impl Stage {
    pub fn new(scenario: &Scenario) -> io::Result<Self> {
        let settings = &scenario.settings;
        let frame = vec![0; settings.rate.samples(settings.frame_ms())];
        let seats = scenario.cast.iter().map(|member| {
            Ok(Seat {
                player: Player::new(&member.cues, settings.rate),
                surroundings: Surroundings::new(
                    member.disturbance,
                    settings.rate,
                    settings.frame_ms(),
                ),
                line: Line::new(&member.participant, member.impairment, settings.rate)
                    .map_err(io::Error::other)?,
                sent: (frame.clone(), Reading::default()),
                has_own_line: scenario.has_own_line(member),
                said: frame.clone(),
                heard: frame.clone(),
            })
        });
        let mut directory =
            Directory::new(scenario.register.clone(), settings.clone(), scenario.max_calls);
        directory.emergency_reserve = scenario.emergency_reserve;
        let names = scenario.cast.iter().map(|member| member.participant.name);
        Ok(Self {
            directory,
            places: names.zip(0..).collect(),
            calls: Vec::new(),
            now_ms: 0,
            seats: seats.collect::<io::Result<_>>()?,
            mix: frame,
            events: Vec::new(),
        })
    }

    pub fn step(&mut self) -> io::Result<()> {
        let ms = self.directory.defaults.frame_ms();
        self.mix.fill(0);
        for seat in &mut self.seats {
            seat.said.fill(0);
            seat.heard.fill(0);
            seat.player.add_to(&mut seat.said)?;
            if let Some(surroundings) = &mut seat.surroundings {
                surroundings.add_to(&mut seat.said);
            }
            if let Some(line) = &mut seat.line {
                seat.sent.0.copy_from_slice(&seat.said);
                seat.sent.1 = line.up.carry(&mut seat.sent.0);
            }
        }
        for call in &mut self.calls {
            let mut host = StageHost {
                seats: &mut self.seats,
                events: &mut self.events,
                directory: &mut self.directory,
            };
            call.obey(&mut host);
            call.session.step(&mut [], ms, &mut host);
            overlay(&mut self.mix, call.session.full_mix());
            for heard in call.session.outputs() {
                overlay(&mut self.seats[*heard.leg].heard, heard.samples);
            }
        }
        for seat in &mut self.seats {
            if let Some(line) = &mut seat.line {
                line.down.carry(&mut seat.heard);
            }
            if let Some(surroundings) = &mut seat.surroundings {
                surroundings.hear(&seat.heard);
            }
        }
        self.calls.retain(|call| !call.session.is_released());
        self.now_ms += ms;
        Ok(())
    }

    pub fn hears(&self, listener: &Name, speaker: &Name) -> bool {
        self.calls.iter().any(|call| call.session.hears(listener, speaker))
    }

    pub fn dispatcher_states(&self) -> impl Iterator<Item = ParticipantState> {
        self.calls.iter().flat_map(|call| call.session.dispatcher_states())
    }

    fn call(&mut self, id: Name) -> Option<&mut Staged> {
        self.calls.iter_mut().rfind(|call| call.id == id)
    }

    /// Carries out the steps that have come before in this frame, so that a set-up finds their outcome.
    fn catch_up(&mut self) {
        let mut host = StageHost {
            seats: &mut self.seats,
            events: &mut self.events,
            directory: &mut self.directory,
        };
        for call in self.calls.iter_mut().filter(|call| !call.orders.is_empty()) {
            call.obey(&mut host);
        }
    }

    fn start(&mut self, plan: Plan) -> Placed {
        if let Some(call) = plan.preempts.and_then(|victim| self.call(victim)) {
            call.orders.push(Order::new(Request::End(ReleaseReason::Preempted), None));
            self.catch_up();
        }
        self.directory.insert(plan.id, plan.standing(), ());
        let Plan { id, settings, establishment, admission, .. } = plan;
        let placed = Placed::Started(id, settings.call_priority);
        let mut session = Session::new(Some(id), settings, establishment);
        // Events carry the scenario's time, whenever their call started.
        session.skip(self.now_ms);
        self.calls.push(Staged { id, session, admission, orders: Vec::new() });
        placed
    }

    fn order(&mut self, id: Name, command: Command, place: usize) {
        if let Some(call) = self.call(id) {
            call.orders.push(call.admission.order(command, place));
        }
    }
}

impl Bridge for Stage {
    fn open(&mut self, id: Name) {
        if let Ok(plan) = self.directory.open(id, self.directory.defaults.clone()) {
            self.start(plan);
        }
    }

    fn set_up(&mut self, setup: &Setup) -> Result<Placed, Refusal> {
        self.catch_up();
        match self.directory.set_up(setup)? {
            Decision::Start(plan) => Ok(self.start(*plan)),
            Decision::Join(id) => Ok(Placed::Ongoing(id)),
            // A scenario that sets calls up has no plain call.
            Decision::Adopt(_) => Err(Refusal::Busy),
        }
    }

    fn join(&mut self, call: Name, place: usize, participant: Participant) {
        self.order(call, Command::Join(participant), place);
    }

    fn send(&mut self, call: Name, command: Command) {
        let place = command.who().and_then(|who| self.places.get(&who).copied());
        self.order(call, command, place.unwrap_or(0));
    }

    fn announce(&mut self, call: Name, samples: &[i16]) {
        if let Some(call) = self.call(call) {
            call.orders.push(Order::new(Request::Announce(samples.into()), None));
        }
    }

    fn refuse(&mut self, who: Option<Name>, reason: Refusal) {
        self.events.push(Event::new(self.now_ms, EventKind::Refused { reason }, who, None));
    }
}

struct StageHost<'a> {
    seats: &'a mut [Seat],
    events: &'a mut Vec<Event>,
    directory: &'a mut Directory<()>,
}

impl Host<usize> for StageHost<'_> {
    fn emit(&mut self, event: Event, _: Option<Ticket>) {
        self.directory.observe(&event);
        self.events.push(event);
    }

    fn read(&mut self, _: &Name, place: &mut usize, _: bool, samples: &mut [i16]) -> Reading {
        let seat = &self.seats[*place];
        samples.copy_from_slice(if seat.line.is_some() { &seat.sent.0 } else { &seat.said });
        seat.sent.1
    }

    fn can_speak(&self, place: &usize) -> bool {
        self.seats[*place].has_own_line
    }

    fn retire(&mut self, _: usize) {}
}
