//! The engine's state outside the audio threads, behind a lock that they never take.

use std::{
    any::Any,
    collections::{BTreeSet, HashMap},
    sync::{Arc, OnceLock},
    thread::Thread,
    time::SystemTime,
};

use parking_lot::Mutex;

use super::{
    address::Address,
    events::Log,
    gauges::Gauges,
    leg::Leg,
    message::{Message, QUEUE},
    queue::Producer,
    running::Running,
    settings::EngineSettings,
};
use crate::{
    CallSettings, CallState, Error, Event, Name, ReleaseReason,
    call::{MAX_PARTICIPANTS, Order, Request, Roster, Session, Ticket},
    register::{Admission, Directory, Plan},
};

pub struct Shared {
    pub control: Mutex<Control>,
    pub log: Arc<Log>,
}

/// What stays the same for the life of a call.
pub struct CallInfo {
    pub id: Name,
    pub address: Address,
    pub settings: CallSettings,
    pub admission: Admission,
    /// What the call's connections have in common.
    pub shared: OnceLock<Box<dyn Any + Send + Sync>>,
}

/// Counts a call's roster slots, so that it is grown before a join needs one.
pub struct Seats {
    pub promised: usize,
    room: usize,
}

/// What a message did.
#[derive(Default)]
pub struct Outcome {
    pub events: Vec<Event>,
    pub state: CallState,
}

pub type Reply = Box<dyn FnOnce(Result<Outcome, Error>) + Send>;

type MakeTap = Box<dyn Fn(Name, &CallSettings) -> Leg + Send>;

pub struct Lane {
    inbox: Producer<(Address, Message)>,
    pub under_way: usize,
    pub free_slots: BTreeSet<usize>,
    pub thread: Option<Thread>,
    pub gauges: Arc<Gauges>,
}

pub struct Control {
    pub directory: Directory<Arc<CallInfo>>,
    pub lanes: Vec<Lane>,
    pub seats: HashMap<Address, Seats>,
    pub waiting: HashMap<Ticket, (Outcome, Reply)>,
    pub stopped: bool,
    /// Events are given the time of day.
    pub tells_time: bool,
    pub tap: MakeTap,
    counter: u64,
    max_load: f64,
}

impl Lane {
    pub fn new(inbox: Producer<(Address, Message)>, slots: usize, gauges: Arc<Gauges>) -> Self {
        Self { inbox, under_way: 0, free_slots: (0..slots).collect(), thread: None, gauges }
    }
}

impl Control {
    pub fn new(settings: EngineSettings, lanes: Vec<Lane>) -> Self {
        Self {
            directory: Directory::new(settings.register, settings.call, settings.max_calls),
            lanes,
            seats: HashMap::new(),
            waiting: HashMap::new(),
            stopped: false,
            tells_time: false,
            tap: Box::new(|_, _| None),
            counter: 0,
            max_load: settings.max_load,
        }
    }

    /// The directory, told whether the audio threads have time for another call.
    pub fn decider(&mut self) -> &Directory<Arc<CallInfo>> {
        self.directory.is_overloaded =
            self.lanes.iter().all(|lane| lane.gauges.load() > self.max_load);
        &self.directory
    }

    pub fn start(&mut self, plan: Plan) -> Result<Arc<CallInfo>, Error> {
        let victim = plan.preempts.and_then(|id| self.directory.get(&id)).cloned();
        let has_time = |lane: &Lane| lane.gauges.load() <= self.max_load;
        let room =
            |&worker: &usize| (has_time(&self.lanes[worker]), self.lanes[worker].free_slots.len());
        let emptiest = (0..self.lanes.len()).rev().max_by_key(room);
        let worker = emptiest.ok_or(Error::Stopped)?;
        self.ensure_room(worker)?;
        let slot = *self.lanes[worker].free_slots.first().ok_or(Error::QueueFull)?;
        if let Some(victim) = victim {
            self.ensure_room(victim.address.worker)?;
            self.directory.remove(&victim.id);
            self.post(
                victim.address,
                Message::Order(Order::new(Request::End(ReleaseReason::Preempted), None)),
            );
        }

        self.lanes[worker].free_slots.remove(&slot);
        let address = Address { worker, slot, serial: self.next_number() };
        let Plan { id, settings, establishment, admission, .. } = plan;
        let mut session = Session::new(Some(id), settings.clone(), establishment);
        self.seats.insert(address, Seats { promised: 0, room: session.roster().room() });
        let running = Running::new(id, address, session, (self.tap)(id, &settings));
        self.post(address, Message::Open(Some(Box::new(running))));
        let call = Arc::new(CallInfo { id, address, settings, admission, shared: OnceLock::new() });
        self.directory.insert(id, call.settings.call_priority, call.clone());
        Ok(call)
    }

    pub fn order(
        &mut self,
        address: Address,
        mut order: Order<Leg>,
        reply: Reply,
    ) -> Result<(), Error> {
        self.ensure_room(address.worker)?;
        let seats = self.seats.get_mut(&address).ok_or(Error::Released)?;
        seats.promised += usize::from(order.leg.is_some());
        if seats.promised > seats.room {
            seats.room *= 2;
            let larger = Roster::with_room(seats.room);
            self.post(address, Message::Grow(larger));
        }
        order.ticket = Some(self.expect(reply));
        self.post(address, Message::Order(order));
        Ok(())
    }

    pub fn describe(
        &mut self,
        address: Address,
        only: Option<Name>,
        reply: Reply,
    ) -> Result<(), Error> {
        self.ensure_room(address.worker)?;
        // A picture is taken before any join that is sent after it, so this room is enough.
        let room = self.seats.get(&address).ok_or(Error::Released)?.promised.min(MAX_PARTICIPANTS);
        let room = if only.is_some() { 1 } else { room };
        let state = CallState { participants: Vec::with_capacity(room), ..CallState::default() };
        let ticket = self.expect(reply);
        self.post(address, Message::Describe(ticket, only, state));
        Ok(())
    }

    pub fn add_tap(&mut self, address: Address, leg: Leg, reply: Reply) -> Result<(), Error> {
        self.ensure_room(address.worker)?;
        let ticket = self.expect(reply);
        self.post(address, Message::Tap { ticket, leg, has_room: false });
        Ok(())
    }

    /// The time of day for an event that happens now, in milliseconds since 1970.
    pub fn time(&self) -> Option<i64> {
        let now = self.tells_time.then(|| SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        now.map(|now| now.as_millis() as i64)
    }

    /// Clears the on-going flag, unless a newer call has taken the id.
    pub fn forget(&mut self, id: &Name, address: Address) {
        if self.directory.get(id).is_some_and(|call| call.address == address) {
            self.directory.remove(id);
        }
    }

    /// No request needs more than two messages, and it is queued whole or not at all.
    fn ensure_room(&self, worker: usize) -> Result<(), Error> {
        match self.lanes[worker].under_way {
            _ if self.stopped => Err(Error::Stopped),
            under_way if under_way + 2 > QUEUE => Err(Error::QueueFull),
            _ => Ok(()),
        }
    }

    fn post(&mut self, address: Address, message: Message) {
        let lane = &mut self.lanes[address.worker];
        lane.under_way += usize::from(lane.inbox.try_push((address, message)).is_ok());
        if let Some(thread) = &lane.thread {
            thread.unpark();
        }
    }

    fn expect(&mut self, reply: Reply) -> Ticket {
        let ticket = self.next_number();
        self.waiting.insert(ticket, (Outcome::default(), reply));
        ticket
    }

    fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }
}
