//! The handle through which a call-control layer starts and finds calls.

use std::{fmt, sync::Arc};

use super::{
    assembly::assemble, control::Shared, events::Events, gauges::Gauges, handle::CallHandle,
    info::CallInfo, leg::Leg, settings::EngineSettings, threads::Threads,
};
use crate::{
    CallSettings, Error, Event, GroupState, Name, Refusal, Register, Setup,
    register::{Decision, Directory, Plan, Resumption},
};

/// A handle to a running engine. Clones share it, and it stops when the last of them and of its
/// [`CallHandle`]s is dropped.
#[derive(Clone)]
pub struct Engine {
    pub(super) shared: Arc<Shared>,
    pub(super) threads: Arc<Threads>,
}

impl Engine {
    /// Starts the engine's threads.
    pub fn start(settings: EngineSettings) -> Result<Self, Error> {
        settings.check()?;
        let realtime = settings.realtime;
        let (shared, workers, courier) = assemble(settings);
        let threads = Arc::new(Threads::start(&shared, workers, courier, realtime)?);
        Ok(Self { shared, threads })
    }

    /// Starts an established call without the register. If `id` is on-going, this is refused as
    /// busy.
    pub fn open(&self, id: Name, settings: CallSettings) -> Result<CallHandle, Error> {
        settings.check()?;
        self.start_call(|directory| directory.open(id, settings))
    }

    /// Sets a call up through the register; its id is the group call reference. The originator
    /// then joins it, as do the cells and dispatchers that its first events name.
    ///
    /// If the call is on-going, a subscriber is refused as busy and a dispatcher gets that call:
    /// see [`CallHandle::is_new`]. A plain call with that id becomes the group's call, with everyone in
    /// it, if the set-up is an emergency or of a higher level.
    pub fn set_up(&self, setup: &Setup) -> Result<CallHandle, Error> {
        setup.check()?;
        let mut control = self.shared.control.lock();
        match control.decider().set_up(setup).map_err(Error::Refused)? {
            Decision::Start(plan) => Ok(self.new_handle(control.start(*plan)?)),
            Decision::Adopt(plan) => Ok(self.new_handle(control.adopt(*plan)?)),
            Decision::Join(id) => {
                Ok(self.handle(control.directory.get(&id).ok_or(Error::Released)?.clone()))
            }
        }
    }

    /// The register's groups with this group ID and this cell, as far as those are given. It starts
    /// no call.
    pub fn groups(&self, id: Option<&Name>, cell: Option<&Name>) -> Vec<GroupState> {
        self.shared.control.lock().directory.look_up(id, cell)
    }

    fn new_handle(&self, call: Arc<CallInfo>) -> CallHandle {
        let mut handle = self.handle(call);
        handle.is_new = true;
        handle
    }

    fn handle(&self, call: Arc<CallInfo>) -> CallHandle {
        CallHandle::new(self.shared.clone(), self.threads.clone(), call)
    }

    /// The id of the call that `setup` asks for.
    pub(crate) fn reference(&self, setup: &Setup) -> Result<Name, Refusal> {
        self.shared.control.lock().directory.reference(setup)
    }

    /// The settings of the call that a dispatcher dials, if they are on any of its group's lists.
    pub(crate) fn preview(&self, setup: &Setup) -> Result<CallSettings, Refusal> {
        let directory = &self.shared.control.lock().directory;
        let ongoing =
            directory.get(&setup.group).filter(|call| call.terms().admission.group().is_some());
        directory
            .preview(setup)
            .map(|settings| ongoing.map_or(settings, |call| call.terms().settings.clone()))
    }

    /// Sets up again a call whose anchor is gone.
    pub(crate) fn resume(&self, id: Name, call: Resumption) -> Result<CallHandle, Error> {
        call.settings.check()?;
        self.start_call(|directory| directory.resume(id, call))
    }

    fn start_call(
        &self,
        decide: impl FnOnce(&Directory<Arc<CallInfo>>) -> Result<Plan, Refusal>,
    ) -> Result<CallHandle, Error> {
        let mut control = self.shared.control.lock();
        let plan = decide(control.decider()).map_err(Error::Refused)?;
        Ok(self.new_handle(control.start(plan)?))
    }

    pub(crate) fn knows_dispatcher(&self, name: &Name) -> bool {
        self.shared.control.lock().directory.register.knows_dispatcher(name)
    }

    /// Whether the group with this reference has the dispatcher on any list.
    pub(crate) fn lists_dispatcher(&self, reference: &Name, name: &Name) -> bool {
        let register = self.shared.control.lock().directory.register.clone();
        register.group(reference).is_some_and(|group| group.names(name))
    }

    /// The cells of the group with this reference.
    pub(crate) fn area(&self, reference: &Name) -> Vec<Name> {
        self.shared
            .control
            .lock()
            .directory
            .register
            .group(reference)
            .map(|group| group.cells.clone())
            .unwrap_or_default()
    }

    /// Gives the receivers an event of a call on another node.
    pub(crate) fn publish_foreign(&self, mut event: Event) {
        event.time = event.time.or_else(|| self.shared.control.lock().time());
        self.shared.log.publish([event].into_iter(), 0, true);
    }

    /// Before the first event: numbers them from after `start`.
    pub(crate) fn number_events_after(&self, start: u64) {
        self.shared.log.start_after(start);
    }

    /// Gives every event from now on the time of day.
    pub(crate) fn tell_time(&self) {
        self.shared.control.lock().tells_time = true;
    }

    pub(crate) fn gauges(&self) -> Vec<Arc<Gauges>> {
        self.shared.control.lock().lanes.iter().map(|lane| lane.gauges.clone()).collect()
    }

    /// The on-going call with this id.
    pub fn call(&self, id: &Name) -> Option<CallHandle> {
        self.shared.control.lock().directory.get(id).map(|call| self.handle(call.clone()))
    }

    /// Every on-going call, by id.
    pub fn calls(&self) -> Vec<CallHandle> {
        let control = self.shared.control.lock();
        control.directory.calls().map(|call| self.handle(call.clone())).collect()
    }

    /// A receiver of every call's events from now on. There can be any number.
    pub fn events(&self) -> Events {
        Events::new(self.shared.log.clone())
    }

    /// Replaces the register. On-going calls keep the one that they started with.
    pub fn set_register(&self, register: Register) {
        self.shared.control.lock().directory.register = Arc::new(register);
    }

    /// Gives each call from now on a connection that hears its full mix, and is no participant.
    pub(crate) fn set_tap(&self, tap: impl Fn(Name, &CallSettings) -> Leg + Send + 'static) {
        self.shared.control.lock().tap = Box::new(tap);
    }

    /// Releases every call and waits for the threads to end.
    pub fn stop(&self) {
        self.threads.stop();
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").finish_non_exhaustive()
    }
}
