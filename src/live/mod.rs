//! `vgcs live`: a scenario on the wall clock, on the engine, with sound devices.

mod recorder;
mod seat;
mod switchboard;

use std::{io, path::Path, time::Duration};

use recorder::Recorder;
pub use seat::Meters;
use seat::{Feeder, Origin};
use switchboard::Switchboard;

use crate::{
    Devices, Engine, EngineSettings, Error, Event, Events, RecvError,
    input::{Fields, Mistake},
    scenario::{Director, Scenario},
};

/// The shortest frame gives the lowest delay.
pub const FRAME: Duration = Duration::from_millis(5);
/// How often [`Live::poll`] should be called.
pub const POLL_EVERY: Duration = Duration::from_millis(2);
/// A step is sent this early, so that it is there when its frame is mixed.
const LEAD_MS: u64 = 4;

pub struct Live<'a> {
    pub scenario: &'a Scenario,
    pub devices: Devices,
    director: Director<'a>,
    switchboard: Switchboard,
    events: Events,
    origin: Origin,
    feeder: Feeder,
    recorder: Option<Recorder>,
}

impl<'a> Live<'a> {
    /// Opens the devices and starts the call. The scenario's `frame` is [`FRAME`].
    pub fn start(scenario: &'a Scenario, folder: Option<&Path>) -> Result<Self, Error> {
        let (mut devices, origin) =
            (Devices::new(&scenario.settings), Origin::new(scenario.settings.rate));
        let (mut seats, mut players, mut tracks) = (Vec::new(), Vec::new(), Vec::new());
        for member in &scenario.cast {
            let has_device = member.input.is_some() || member.output.is_some();
            let headset = has_device
                .then(|| devices.headset(member.input.clone(), member.output.clone()))
                .transpose()?;
            let (seat, player, track) =
                seat::new(scenario, member, headset, &origin, folder.is_some())?;
            seats.push(seat);
            players.extend(player);
            tracks.push(track);
        }
        devices.start()?;
        let (register, call, max_calls) =
            (scenario.register.clone(), scenario.settings.clone(), scenario.max_calls);
        let engine = Engine::start(EngineSettings {
            threads: 1,
            max_calls,
            max_load: 1.0,
            emergency_reserve: scenario.emergency_reserve,
            realtime: true,
            register,
            call,
        })?;
        let recorder = folder
            .map(|folder| Recorder::start(scenario, folder, tracks, &engine, &origin))
            .transpose()?;
        let (events, feeder) = (engine.events(), Feeder::start(players, &origin)?);
        if scenario.uses_register() {
            origin.fix_now();
        }
        let mut switchboard =
            Switchboard::new(engine, scenario.settings.clone(), seats, origin.clone());
        let director = Director::start(scenario, &mut switchboard);
        if !scenario.cast.iter().any(|member| member.joined) {
            origin.fix_now();
        }
        Ok(Self { scenario, devices, director, switchboard, events, origin, feeder, recorder })
    }

    pub fn now_ms(&self) -> u64 {
        self.origin.now_ms()
    }

    pub fn meters(&self, place: usize) -> &Meters {
        self.switchboard.seats[place].meters()
    }

    /// Carries out a command from the user, written as a scenario's step without `at`.
    pub fn perform(&mut self, fields: Fields) -> Result<(), Mistake> {
        let (folder, rate) =
            (self.scenario.path.parent().unwrap_or(Path::new("")), self.scenario.settings.rate);
        let step = self.director.cast.read_step(fields, self.now_ms(), folder, rate)?;
        self.director.perform(&step, &mut self.switchboard);
        Ok(())
    }

    /// Carries out the steps that are due. Gives the events since the last time, and warnings.
    pub fn poll(&mut self) -> (Vec<Event>, Vec<String>) {
        self.director.advance(self.now_ms() + LEAD_MS, &mut self.switchboard);
        let (mut events, mut warnings) =
            (std::mem::take(&mut self.switchboard.refusals), Vec::new());
        loop {
            match self.events.try_recv() {
                Ok(Some(event)) => events.push(self.switchboard.in_scenario_time(event)),
                Err(missed @ RecvError::Missed(_)) => warnings.push(missed.to_string()),
                Ok(None) | Err(_) => break,
            }
        }
        for event in &mut events {
            self.director.observe(event);
            self.recorder.iter().for_each(|recorder| recorder.note(event));
        }
        if let Some(recorder) = &mut self.recorder {
            recorder.note_lines(&self.switchboard.engine, self.origin.now_ms());
        }
        warnings.extend(
            std::iter::from_fn(|| self.devices.next_event()).map(|event| event.to_string()),
        );
        warnings.extend(self.feeder.failures.try_iter());
        warnings.extend(self.recorder.iter().flat_map(|recorder| recorder.failures.try_iter()));
        (events, warnings)
    }

    /// Whether every call has ended and none is to come.
    pub fn is_over(&self) -> bool {
        self.director.is_over()
    }

    /// Releases what is on-going and finishes the recording. Gives the last events.
    pub fn finish(mut self, latest_ms: Option<u64>) -> (Vec<Event>, io::Result<()>) {
        let end_ms = self.now_ms().min(latest_ms.unwrap_or(u64::MAX));
        self.switchboard.engine.stop();
        let (events, _) = self.poll();
        (events, self.recorder.take().map_or(Ok(()), |recorder| recorder.finish(end_ms)))
    }
}
