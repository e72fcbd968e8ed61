//! A scenario's steps, put to the engine through the channel API.

use std::collections::HashMap;

use super::seat::{Origin, Seat};
use crate::{
    CallHandle, CallSettings, Command, Engine, Error, Event, EventKind, Name, Participant, Refusal,
    Setup,
    scenario::{Bridge, Placed},
};

pub struct Switchboard {
    pub engine: Engine,
    pub seats: Vec<Seat>,
    pub refusals: Vec<Event>,
    settings: CallSettings,
    origin: Origin,
    started_ms: HashMap<Name, u64>,
}

impl Switchboard {
    pub fn new(engine: Engine, settings: CallSettings, seats: Vec<Seat>, origin: Origin) -> Self {
        Self { engine, seats, refusals: Vec::new(), settings, origin, started_ms: HashMap::new() }
    }

    pub fn in_scenario_time(&self, mut event: Event) -> Event {
        let offset = event.call.and_then(|id| self.started_ms.get(&id)).copied().unwrap_or(0);
        event.at_ms += offset;
        if let EventKind::Acknowledgement { started_ms, ended_ms, .. } = &mut event.kind {
            *started_ms += offset;
            *ended_ms += offset;
        }
        event
    }

    /// A large cast can fill the queue, which empties within a frame.
    fn request<T>(
        &mut self,
        call: Name,
        who: Option<Name>,
        send: impl Fn(&CallHandle) -> Result<T, Error>,
    ) {
        loop {
            match self.engine.call(&call).ok_or(Error::Released).and_then(|call| send(&call)) {
                Ok(_) => return,
                Err(Error::QueueFull) => std::thread::sleep(super::POLL_EVERY),
                Err(_) => return self.refuse(who, Refusal::NoCall),
            }
        }
    }
}

impl Bridge for Switchboard {
    fn open(&mut self, id: Name) {
        if self.engine.open(id, self.settings.clone()).is_err() {
            self.refuse(None, Refusal::NoCall);
        }
    }

    fn set_up(&mut self, setup: &Setup) -> Result<Placed, Refusal> {
        // A step that has just been sent may end the call, or change its level.
        let sent: Vec<_> =
            self.engine.calls().iter().filter_map(|call| call.state().ok()).collect();
        for state in sent {
            drop(state.wait());
        }
        let call = match self.engine.set_up(setup) {
            Ok(call) => call,
            Err(Error::Refused(reason)) => return Err(reason),
            Err(_) => return Err(Refusal::CallLimit),
        };
        if !call.is_new() {
            return Ok(Placed::Ongoing(call.id()));
        }
        self.started_ms.insert(call.id(), self.origin.now_ms());
        Ok(Placed::Started(call.id(), call.settings().call_priority))
    }

    fn join(&mut self, call: Name, place: usize, participant: Participant) {
        let seat = self.seats[place].clone();
        self.request(call, Some(participant.name), |call| {
            call.connect(participant.clone(), Box::new(seat.clone()), ())
        });
    }

    fn send(&mut self, call: Name, command: Command) {
        self.request(call, command.who(), |call| call.send(command.clone()));
    }

    fn announce(&mut self, call: Name, samples: &[i16]) {
        self.request(call, None, |call| call.announce(samples));
    }

    fn refuse(&mut self, who: Option<Name>, reason: Refusal) {
        let kind = EventKind::Refused { reason };
        self.refusals.push(Event::new(self.origin.now_ms(), kind, who, None));
    }
}
