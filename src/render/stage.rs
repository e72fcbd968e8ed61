//! A scenario's calls and participants, stepped a frame at a time.

use std::io;

use crate::{
    Command, Event, EventKind, Name, Participant, ParticipantState, Refusal, ReleaseReason, Setup,
    call::{Host, Order, Reading, Request, Session, Ticket},
    dsp::kernels::overlay,
    register::{Admission, Decision, Directory, Plan},
    scenario::{Bridge, Line, Player, Scenario, Surroundings},
};

/// One participant's audio in the latest frame.
pub struct Seat {
    player: Player,
    surroundings: Option<Box<Surroundings>>,
    line: Option<Box<Line>>,
    /// What reaches the bridge, where a line makes that differ from what they say.
    sent: (Vec<i16>, Reading),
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

pub struct Stage {
    directory: Directory<()>,
    /// Oldest first.
    calls: Vec<Staged>,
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
                said: frame.clone(),
                heard: frame.clone(),
            })
        });
        Ok(Self {
            directory: Directory::new(
                scenario.register.clone(),
                settings.clone(),
                scenario.max_calls,
            ),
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
            call.session.roster().reserve(call.orders.len());
            let mut host = StageHost { seats: &mut self.seats, events: &mut self.events };
            call.session.step(&mut call.orders, ms, &mut host);
            call.orders.clear();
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
        for ended in
            self.calls.extract_if(.., |call| call.session.is_released()).collect::<Vec<_>>()
        {
            // A pre-empted call's id can have been taken again in the same frame.
            if self.calls.iter().all(|call| call.id != ended.id) {
                self.directory.remove(&ended.id);
            }
        }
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

    fn start(&mut self, plan: Plan) -> Name {
        if let Some(victim) = plan.preempts {
            self.directory.remove(&victim);
            if let Some(call) = self.call(victim) {
                call.orders.push(Order::new(Request::End(ReleaseReason::Preempted), None));
            }
        }
        let Plan { id, settings, establishment, admission, .. } = plan;
        self.directory.insert(id, settings.call_priority, ());
        let mut session = Session::new(Some(id), settings, establishment);
        // Events carry the scenario's time, whenever their call started.
        session.skip(self.now_ms);
        self.calls.push(Staged { id, session, admission, orders: Vec::new() });
        id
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

    fn set_up(&mut self, setup: &Setup) -> Result<Name, Refusal> {
        Ok(match self.directory.set_up(setup)? {
            Decision::Start(plan) => self.start(*plan),
            Decision::Join(id) => id,
        })
    }

    fn join(&mut self, call: Name, place: usize, participant: Participant) {
        self.order(call, Command::Join(participant), place);
    }

    fn send(&mut self, call: Name, command: Command) {
        self.order(call, command, 0);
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
}

impl Host<usize> for StageHost<'_> {
    fn emit(&mut self, event: Event, _: Option<Ticket>) {
        self.events.push(event);
    }

    fn read(&mut self, _: &Name, place: &mut usize, _: bool, samples: &mut [i16]) -> Reading {
        let seat = &self.seats[*place];
        samples.copy_from_slice(if seat.line.is_some() { &seat.sent.0 } else { &seat.said });
        seat.sent.1
    }

    fn retire(&mut self, _: usize) {}
}
