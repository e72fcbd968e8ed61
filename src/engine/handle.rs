//! The handle through which a call-control layer drives one call.

use std::{any::Any, fmt, sync::Arc};

use super::{
    control::{CallInfo, Shared},
    leg::{Connection, Leg},
    pending::Pending,
    port::{self, AudioPort},
    threads::Threads,
};
use crate::{
    CallSettings, CallState, Command, Error, Event, EventKind, Name, Participant, ReleaseReason,
    call::{Order, Request},
};

/// A handle to one call. Clone it freely and use it from any thread; no method waits for the
/// audio thread. Requests take effect in the order sent, in the call's next frame.
#[derive(Clone)]
pub struct CallHandle {
    shared: Arc<Shared>,
    /// The engine runs for as long as any handle is left.
    _threads: Arc<Threads>,
    call: Arc<CallInfo>,
}

impl CallHandle {
    pub(super) fn new(shared: Arc<Shared>, threads: Arc<Threads>, call: Arc<CallInfo>) -> Self {
        Self { shared, _threads: threads, call }
    }

    /// The call's id.
    pub fn id(&self) -> Name {
        self.call.id
    }

    /// The call's settings.
    pub fn settings(&self) -> &CallSettings {
        &self.call.settings
    }

    /// Queues a command. The answer is the events that it caused, a refusal among them.
    ///
    /// A participant who joins this way has no audio; [`join`](Self::join) gives them some.
    pub fn send(&self, command: Command) -> Result<Pending<Vec<Event>>, Error> {
        let (pending, reply) = Pending::new(|outcome| Ok(outcome.events));
        let order = self.order(command, None)?;
        self.shared.control.lock().order(self.call.address, order, reply)?;
        Ok(pending)
    }

    /// Queues a `join`. The answer is the participant's audio port, or the refusal.
    pub fn join(&self, participant: Participant) -> Result<Pending<AudioPort>, Error> {
        let (port, connection) = port::pair(self.call.settings.rate);
        self.connect(participant, Box::new(connection), port)
    }

    /// Queues a `join` with any kind of audio, and answers with `far_end` if it succeeds.
    pub(crate) fn connect<T: Send + 'static>(
        &self,
        participant: Participant,
        connection: Box<dyn Connection>,
        far_end: T,
    ) -> Result<Pending<T>, Error> {
        let (pending, reply) =
            Pending::new(|outcome| match outcome.events.first().map(|event| &event.kind) {
                Some(EventKind::Refused { reason }) => Err(Error::Refused(*reason)),
                _ => Ok(far_end),
            });
        let order = self.order(Command::Join(participant), Some(connection))?;
        self.shared.control.lock().order(self.call.address, order, reply)?;
        Ok(pending)
    }

    /// Gives a participant another connection, with no event.
    pub(crate) fn reconnect(
        &self,
        who: Name,
        connection: Box<dyn Connection>,
    ) -> Result<Pending<()>, Error> {
        self.request(Order::new(Request::Reconnect(who), Some(Some(connection))))
    }

    pub(crate) fn keep_emergency(&self) -> Result<Pending<()>, Error> {
        self.request(Order::new(Request::KeepEmergency, None))
    }

    pub(crate) fn end(&self, reason: ReleaseReason) -> Result<Pending<()>, Error> {
        self.request(Order::new(Request::End(reason), None))
    }

    fn request(&self, order: Order<Leg>) -> Result<Pending<()>, Error> {
        let (pending, reply) = Pending::new(|_| Ok(()));
        self.shared.control.lock().order(self.call.address, order, reply)?;
        Ok(pending)
    }

    /// Asks for the call's state after its latest frame.
    pub fn state(&self) -> Result<Pending<CallState>, Error> {
        let (pending, reply) = Pending::new(|outcome| Ok(outcome.state));
        self.shared.control.lock().describe(self.call.address, reply)?;
        Ok(pending)
    }

    /// What the call's connections have in common. It is of one type for the life of the call.
    pub(crate) fn shared<T: Any + Default + Send + Sync>(&self) -> &T {
        let shared = self.call.shared.get_or_init(|| Box::new(T::default()));
        shared.downcast_ref().expect("only RTP connections share anything")
    }

    pub(crate) fn group(&self) -> Option<&crate::Group> {
        self.call.admission.group()
    }

    /// False once it is released, even if a newer call has its id.
    pub(crate) fn is_ongoing(&self) -> bool {
        self.shared
            .control
            .lock()
            .directory
            .get(&self.call.id)
            .is_some_and(|call| Arc::ptr_eq(call, &self.call))
    }

    fn order(&self, command: Command, leg: Leg) -> Result<Order<Leg>, Error> {
        command.check()?;
        Ok(self.call.admission.order(command, leg))
    }
}

impl fmt::Debug for CallHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallHandle").field("id", &self.call.id).finish_non_exhaustive()
    }
}
