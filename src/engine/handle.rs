//! The handle through which a call-control layer drives one call.

use std::{
    any::Any,
    fmt,
    sync::{Arc, Weak},
    time::Duration,
};

use super::{
    control::{Reply, Shared},
    info::CallInfo,
    leg::{Connection, Leg},
    pending::Pending,
    port::{self, AudioOutput, AudioPort},
    threads::Threads,
};
use crate::{
    CallPriority, CallSettings, CallState, Codec, Command, Error, Event, EventKind, Name,
    Participant, ParticipantState, Refusal, ReleaseReason, Role,
    call::{Applicant, Order, Request, sound_of},
    mixer::DISPATCHERS,
};

/// A handle to one call. Clone it freely and use it from any thread; no method waits for the
/// audio thread. Requests take effect in the order sent, and are heard from the call's next frame on.
/// They are answered at once, but for `uplink-request` and `emergency-reset`, which contend until that
/// frame, and whatever is sent behind them.
#[derive(Clone)]
pub struct CallHandle {
    shared: Arc<Shared>,
    /// The engine runs for as long as any handle is left.
    _threads: Arc<Threads>,
    call: Arc<CallInfo>,
    pub(super) is_new: bool,
}

impl CallHandle {
    pub(super) fn new(shared: Arc<Shared>, threads: Arc<Threads>, call: Arc<CallInfo>) -> Self {
        Self { shared, _threads: threads, call, is_new: false }
    }

    /// The call's id.
    pub fn id(&self) -> Name {
        self.call.id
    }

    /// Whether the [`open`](crate::Engine::open) or [`set_up`](crate::Engine::set_up) that gave this
    /// handle started the call, and did not find it on-going.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// The call's settings.
    pub fn settings(&self) -> &CallSettings {
        &self.call.terms().settings
    }

    /// Queues a command. The answer is the events that it caused, a refusal among them.
    ///
    /// A participant who joins this way has no audio; [`join`](Self::join) gives them some.
    pub fn send(&self, command: Command) -> Result<Pending<Vec<Event>>, Error> {
        let (pending, reply) = Pending::new(|outcome| Ok(outcome.events));
        self.submit(command, None, reply)?;
        Ok(pending)
    }

    /// Queues a `join`. The answer is the participant's audio port, or the refusal.
    pub fn join(&self, participant: Participant) -> Result<Pending<AudioPort>, Error> {
        let (port, connection) = port::pair(self.settings().rate);
        self.connect(participant, Box::new(connection), port)
    }

    /// Queues an announcement at the call's rate, which everyone hears. It can last 60 s, and three
    /// more can wait behind the one that plays; beyond that it is `refused` as `too-long` or `busy`.
    pub fn announce(&self, samples: &[i16]) -> Result<Pending<Vec<Event>>, Error> {
        let request = Request::Announce(sound_of(samples, self.settings().rate)?);
        let (pending, reply) = Pending::new(|outcome| Ok(outcome.events));
        self.shared.control.lock().order(&self.call, Order::new(request, None), reply)?;
        Ok(pending)
    }

    /// Gives the full mix from now on, without a participant. Read it at least every 10 s, and drop it
    /// to stop. A fifth at once is refused as busy. While nobody is in the call, nothing is mixed.
    pub fn record(&self) -> Result<Pending<AudioOutput>, Error> {
        let (output, connection) = port::recording(self.settings().rate);
        let (pending, reply) = Pending::new(|_| Ok(output));
        self.shared.control.lock().add_tap(self.call.address, Some(Box::new(connection)), reply)?;
        Ok(pending)
    }

    /// Queues a `join` with any kind of audio, and answers with `far_end` if it succeeds.
    pub(crate) fn connect<T: Send + 'static>(
        &self,
        participant: Participant,
        connection: Box<dyn Connection>,
        far_end: T,
    ) -> Result<Pending<T>, Error> {
        let (pending, reply) = unless_refused(far_end);
        self.submit(Command::Join(participant), Some(connection), reply)?;
        Ok(pending)
    }

    /// Gives a participant another connection. Only with `is_told` is there an event.
    pub(crate) fn reconnect<T: Send + 'static>(
        &self,
        who: Name,
        codec: Codec,
        is_told: bool,
        connection: Box<dyn Connection>,
        far_end: T,
    ) -> Result<Pending<T>, Error> {
        let request = Request::Reconnect { who, codec: Some(codec), is_told };
        self.request(Order::new(request, Some(Some(connection))), far_end)
    }

    /// Answers as a `join` would. If `is_last_resort`, someone who matters less gives up their port.
    pub(crate) fn consider(
        &self,
        mut participant: Participant,
        is_last_resort: bool,
    ) -> Result<Pending<()>, Error> {
        participant.check()?;
        let request = match self.call.terms().admission.admit(&mut participant) {
            Ok(is_listed) => {
                Request::Consider(Box::new(Applicant { participant, is_listed, is_last_resort }))
            }
            Err(reason) => Request::Refuse(participant.name, reason),
        };
        self.request(Order::new(request, None), ())
    }

    /// Fails if the register would refuse it.
    pub(crate) fn consider_change(&self, who: Name, change: &crate::Change) -> Result<(), Error> {
        let is_forbidden = self.call.terms().admission.forbids(who, change);
        if is_forbidden { Err(Error::Refused(Refusal::NotAuthorized)) } else { Ok(()) }
    }

    /// They stay in the call, with no audio of their own.
    pub(crate) fn disconnect(&self, who: Name) -> Result<Pending<()>, Error> {
        let request = Request::Reconnect { who, codec: None, is_told: false };
        self.request(Order::new(request, Some(None)), ())
    }

    /// Tells that their legs end after `time`, and lets a join take the place of each.
    pub(crate) fn loosen(&self, names: Vec<Name>, time: Duration) -> Result<Pending<()>, Error> {
        self.request(Order::new(Request::Loosen(names, time), None), ())
    }

    pub(crate) fn stop_calling(&self, who: Name) -> Result<Pending<()>, Error> {
        self.request(Order::new(Request::StopCalling(who), None), ())
    }

    pub(crate) fn keep_emergency(&self) -> Result<Pending<()>, Error> {
        self.request(Order::new(Request::KeepEmergency, None), ())
    }

    pub(crate) fn end(&self, reason: ReleaseReason) -> Result<Pending<()>, Error> {
        self.request(Order::new(Request::End(reason), None), ())
    }

    fn request<T: Send + 'static>(&self, order: Order<Leg>, done: T) -> Result<Pending<T>, Error> {
        let (pending, reply) = unless_refused(done);
        self.shared.control.lock().order(&self.call, order, reply)?;
        Ok(pending)
    }

    /// Asks for the call's state, which shows every request that was sent before, and may show later ones.
    pub fn state(&self) -> Result<Pending<CallState>, Error> {
        let call = self.call.clone();
        let (pending, reply) = Pending::new(move |outcome| {
            let mut state = outcome.state;
            let called = call.terms().admission.group().into_iter().flat_map(crate::Group::called);
            state.find_missing(&call.terms().settings, called);
            Ok(state)
        });
        self.shared.control.lock().describe(&self.call, None, reply)?;
        Ok(pending)
    }

    /// It takes no longer in a wide call.
    pub(crate) fn state_of(&self, who: Name) -> Result<Pending<ParticipantState>, Error> {
        let (pending, reply) = Pending::new(|mut outcome| {
            outcome.state.participants.pop().ok_or(Error::Refused(Refusal::UnknownParticipant))
        });
        self.shared.control.lock().describe(&self.call, Some(who), reply)?;
        Ok(pending)
    }

    /// What the call's connections have in common. It is of one type for the life of the call.
    pub(crate) fn shared<T: Any + Default + Send + Sync>(&self) -> &T {
        let shared = self.call.shared.get_or_init(|| Box::new(T::default()));
        shared.downcast_ref().expect("only RTP connections share anything")
    }

    pub(crate) fn group(&self) -> Option<&crate::Group> {
        self.call.terms().admission.group()
    }

    /// False once it is released, even if a newer call has its id.
    pub(crate) fn is_ongoing(&self) -> bool {
        self.shared.control.lock().is_ongoing(&self.call.id, self.call.address)
    }

    /// The level with which it meets a limit.
    pub(crate) fn level(&self) -> CallPriority {
        self.shared.control.lock().level(&self.call).unwrap_or_default()
    }

    pub(crate) fn is_in_emergency_mode(&self) -> bool {
        self.shared.control.lock().directory.is_in_emergency_mode(&self.call.id)
    }

    pub(crate) fn emergency_reserve(&self) -> f64 {
        self.shared.control.lock().directory.emergency_reserve
    }

    fn dispatchers(&self) -> Vec<Name> {
        let control = self.shared.control.lock();
        control
            .seats
            .get(&self.call.address)
            .map(|seats| seats.dispatchers.clone())
            .unwrap_or_default()
    }

    pub(crate) fn has_dispatcher(&self, who: &Name) -> bool {
        self.dispatchers().contains(who)
    }

    /// Whether a dispatcher whom the register lists would get a seat.
    pub(crate) fn has_seat_for_listed(&self) -> bool {
        let is_listed = |name: &&Name| self.group().is_some_and(|group| group.names(name));
        self.dispatchers().iter().filter(is_listed).count() < DISPATCHERS
    }

    /// Whether someone in the call may use `codec`.
    pub(crate) fn allows(&self, who: &Name, codec: Codec) -> bool {
        let role = if self.has_dispatcher(who) { Role::Dispatcher } else { Role::Subscriber };
        self.settings().allows(role, codec)
    }

    pub(crate) fn downgrade(&self) -> WeakCall {
        WeakCall { shared: Arc::downgrade(&self.shared), call: Arc::downgrade(&self.call) }
    }

    /// The register is asked under the lock, so that nobody slips past a call's adoption.
    fn submit(&self, command: Command, leg: Leg, reply: Reply) -> Result<(), Error> {
        command.check()?;
        let mut control = self.shared.control.lock();
        control.order(&self.call, self.call.terms().admission.order(command, leg), reply)
    }
}

/// The answer is `done`, or the refusal.
fn unless_refused<T: Send + 'static>(done: T) -> (Pending<T>, Reply) {
    Pending::new(|outcome| match outcome.events.first().map(|event| &event.kind) {
        Some(EventKind::Refused { reason }) => Err(Error::Refused(*reason)),
        _ => Ok(done),
    })
}

/// For what a call holds, and a higher call may want. It keeps nothing alive.
pub struct WeakCall {
    shared: Weak<Shared>,
    call: Weak<CallInfo>,
}

impl WeakCall {
    /// Its level and a number that is higher for a newer call, while it is on-going.
    pub fn level_and_serial(&self) -> Option<(CallPriority, u64)> {
        let call = self.call.upgrade()?;
        let level = self.shared.upgrade()?.control.lock().level(&call)?;
        Some((level, call.address.serial))
    }

    /// Whether someone has left, and still has their connection.
    pub fn has_leavers(&self) -> bool {
        self.shared.upgrade().zip(self.call.upgrade()).is_some_and(|(shared, call)| {
            shared.control.lock().seats.get(&call.address).is_some_and(|seats| seats.leaving > 0)
        })
    }

    pub fn preempt(&self) -> Result<(), Error> {
        match self.shared.upgrade().zip(self.call.upgrade()) {
            Some((shared, call)) => shared.control.lock().preempt(&call),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for CallHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallHandle").field("id", &self.call.id).finish_non_exhaustive()
    }
}
