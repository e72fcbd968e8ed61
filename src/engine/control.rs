//! The engine's state outside the audio threads, behind a lock that they never take.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    thread::Thread,
    time::SystemTime,
};

use parking_lot::Mutex;

use super::{
    address::Address,
    events::Log,
    gauges::Gauges,
    info::{CallInfo, Terms},
    leg::Leg,
    message::{Message, ORDINARY_QUEUE, QUEUE},
    queue::Producer,
    running::Running,
    settings::EngineSettings,
};
use crate::{
    CallPriority, CallSettings, CallState, Error, Event, Name, ReleaseReason,
    call::{Adoption, MOST_MEMBERS, Order, Request, Roster, Session, Ticket},
    register::{Directory, Plan},
};

pub struct Shared {
    pub control: Mutex<Control>,
    pub log: Arc<Log>,
}

/// Counts a call's roster slots, so that it is grown before a join needs one.
pub struct Seats {
    pub promised: usize,
    room: usize,
    /// Those who have left, and whose legs have not been dropped yet.
    pub leaving: usize,
    /// As the events have shown them.
    pub dispatchers: Vec<Name>,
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
        let mut directory = Directory::new(settings.register, settings.call, settings.max_calls);
        directory.emergency_reserve = settings.emergency_reserve;
        Self {
            directory,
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
        let least = self.lanes.iter().map(|lane| lane.gauges.load()).fold(f64::MAX, f64::min);
        self.directory.load = least / self.max_load;
        &self.directory
    }

    pub fn start(&mut self, plan: Plan) -> Result<Arc<CallInfo>, Error> {
        let victim = plan.preempts.and_then(|id| self.directory.get(&id)).cloned();
        let has_time = |lane: &Lane| lane.gauges.load() <= self.max_load;
        let room =
            |&worker: &usize| (has_time(&self.lanes[worker]), self.lanes[worker].free_slots.len());
        let emptiest = (0..self.lanes.len()).rev().max_by_key(room);
        let worker = emptiest.ok_or(Error::Stopped)?;
        let standing = plan.standing();
        self.ensure_room(worker, || standing.level().is_emergency())?;
        let slot = *self.lanes[worker].free_slots.first().ok_or(Error::QueueFull)?;
        if let Some(victim) = victim {
            self.preempt(&victim)?;
        }

        self.lanes[worker].free_slots.remove(&slot);
        let address = Address { worker, slot, serial: self.next_number() };
        let Plan { id, settings, establishment, admission, heritage, .. } = plan;
        let mut session = Session::new(Some(id), settings.clone(), establishment);
        heritage.into_iter().for_each(|heritage| session.inherit(heritage));
        let dispatchers = session.dispatcher_states().map(|it| it.participant.name).collect();
        let (promised, room) = (session.roster().occupied(), session.roster().room());
        self.seats.insert(address, Seats { promised, room, leaving: 0, dispatchers });
        let running = Running::new(id, address, session, (self.tap)(id, &settings));
        self.post(address, Message::Open(Some(Box::new(running))));
        let call = Arc::new(CallInfo::new(id, address, Terms { settings, admission }));
        self.directory.insert(id, standing, call.clone());
        Ok(call)
    }

    /// Makes the plain call with the plan's id the group's call. It keeps its rate and its frame.
    pub fn adopt(&mut self, plan: Plan) -> Result<Arc<CallInfo>, Error> {
        let call = self.directory.get(&plan.id).ok_or(Error::Released)?.clone();
        self.ensure_room(call.address.worker, || true)?;
        self.directory.promote(&plan.id, plan.standing());
        let CallSettings { rate, frame, .. } = call.terms().settings;
        let (settings, admission) = (CallSettings { rate, frame, ..plan.settings }, plan.admission);
        call.adopt(Terms { settings: settings.clone(), admission: admission.clone() });
        let adoption = Adoption::new(settings, plan.establishment, move |it| admission.admit(it));
        self.post(call.address, Message::Order(Order::new(Request::Adopt(adoption), None)));
        Ok(call)
    }

    /// Releases a call to make room for a higher one.
    pub fn preempt(&mut self, call: &CallInfo) -> Result<(), Error> {
        self.ensure_room(call.address.worker, || true)?;
        self.forget(&call.id, call.address);
        let end = Order::new(Request::End(ReleaseReason::Preempted), None);
        self.post(call.address, Message::Order(end));
        Ok(())
    }

    /// The level with which a call meets a limit, for as long as it is on-going.
    pub fn level(&self, call: &CallInfo) -> Option<CallPriority> {
        self.directory.level(&call.id).filter(|_| self.is_ongoing(&call.id, call.address))
    }

    /// False if a newer call has taken the id.
    pub fn is_ongoing(&self, id: &Name, address: Address) -> bool {
        self.directory.get(id).is_some_and(|call| call.address == address)
    }

    fn is_emergency(&self, call: &CallInfo) -> bool {
        self.level(call).is_some_and(CallPriority::is_emergency)
    }

    pub fn order(
        &mut self,
        call: &CallInfo,
        mut order: Order<Leg>,
        reply: Reply,
    ) -> Result<(), Error> {
        let address = call.address;
        self.ensure_room(address.worker, || order.is_emergency() || self.is_emergency(call))?;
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
        call: &CallInfo,
        only: Option<Name>,
        reply: Reply,
    ) -> Result<(), Error> {
        let address = call.address;
        self.ensure_room(address.worker, || self.is_emergency(call))?;
        // A picture is taken before any join that is sent after it, so this room is enough.
        let room = self.seats.get(&address).ok_or(Error::Released)?.promised.min(MOST_MEMBERS);
        let room = if only.is_some() { 1 } else { room };
        let state = CallState { participants: Vec::with_capacity(room), ..CallState::default() };
        let ticket = self.expect(reply);
        self.post(address, Message::Describe(ticket, only, state));
        Ok(())
    }

    pub fn add_tap(&mut self, address: Address, leg: Leg, reply: Reply) -> Result<(), Error> {
        self.ensure_room(address.worker, || false)?;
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
        if self.is_ongoing(id, address) {
            self.directory.remove(id);
        }
    }

    /// No request needs more than two messages, and it is queued whole or not at all.
    fn ensure_room(&self, worker: usize, is_emergency: impl FnOnce() -> bool) -> Result<(), Error> {
        match self.lanes[worker].under_way {
            _ if self.stopped => Err(Error::Stopped),
            under_way if under_way + 2 <= ORDINARY_QUEUE => Ok(()),
            under_way if under_way + 2 <= QUEUE && is_emergency() => Ok(()),
            _ => Err(Error::QueueFull),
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
