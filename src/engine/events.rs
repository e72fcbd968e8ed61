//! The engine's recent events, and the receivers that read them each at their own pace.

use std::{
    collections::VecDeque,
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use event_listener::Listener;
use parking_lot::Mutex;

use super::stored::{Store, Stored};
use crate::{Event, Name};

/// How far a receiver can fall behind.
const KEPT: usize = 16_384;

struct Entry {
    number: u64,
    event: Stored,
    /// It comes from a call on another node.
    is_foreign: bool,
}

#[derive(Default)]
struct Entries {
    /// Numbers count from 1, and are skipped for events that never got here.
    events: VecDeque<Entry>,
    /// The number before the first.
    start: u64,
    /// The number of the latest.
    last: u64,
    store: Store,
    closed: bool,
}

#[derive(Default)]
pub struct Log {
    entries: Mutex<Entries>,
    news: event_listener::Event,
}

impl Log {
    /// Gives the number of the latest event.
    pub fn publish(&self, events: impl Iterator<Item = Event>, lost: u64, is_foreign: bool) -> u64 {
        let mut entries = self.entries.lock();
        for event in events {
            if entries.events.len() == KEPT
                && let Some(oldest) = entries.events.pop_front()
            {
                entries.store.forget(&oldest.event);
            }
            entries.last += 1;
            let (number, event) = (entries.last, entries.store.keep(event));
            entries.events.push_back(Entry { number, event, is_foreign });
        }
        entries.last += lost;
        let last = entries.last;
        drop(entries);
        self.news.notify(usize::MAX);
        last
    }

    pub fn start_after(&self, start: u64) {
        let mut entries = self.entries.lock();
        (entries.start, entries.last) = (start, start);
    }

    pub fn close(&self) {
        self.entries.lock().closed = true;
        self.news.notify(usize::MAX);
    }
}

/// Why a receiver has no event to give.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecvError {
    /// The receiver fell more than 16,384 events behind, and this many are gone. It goes on from
    /// the oldest that is left; [`CallHandle::state`](crate::CallHandle::state) says where a call
    /// stands now.
    #[error("{0} events were missed")]
    Missed(u64),
    /// The engine has stopped, and every event has been given.
    #[error("the engine has stopped")]
    Stopped,
}

/// A receiver of events, in order. However slow it is, it never holds up audio or other receivers.
#[derive(Clone)]
pub struct Events {
    log: Arc<Log>,
    last: u64,
    own_only: bool,
    call: Option<Name>,
}

impl Events {
    pub(super) fn new(log: Arc<Log>) -> Self {
        let last = log.entries.lock().last;
        Self { log, last, own_only: false, call: None }
    }

    /// Goes on after the event with the number `last`, such as a state's
    /// [`last_event`](crate::CallState::last_event). A number that is still to come, as one from before
    /// a restart may be, starts over.
    pub fn after(self, last: u64) -> Self {
        let start = self.log.entries.lock().start;
        Self { last: if self.has_given(last) { last } else { start }, ..self }
    }

    /// Whether a number is one of this engine's.
    pub(crate) fn has_given(&self, number: u64) -> bool {
        let entries = self.log.entries.lock();
        (entries.start..=entries.last).contains(&number)
    }

    /// Gives only the events of calls with this id.
    pub fn of_call(self, id: Name) -> Self {
        Self { call: Some(id), ..self }
    }

    /// Leaves out the events of other nodes' calls.
    pub(crate) fn own_only(self) -> Self {
        Self { own_only: true, ..self }
    }

    /// The number of the event that was given or passed over last. An engine numbers its events from 1.
    pub fn last_number(&self) -> u64 {
        self.last
    }

    /// The next event, if there is one already.
    pub fn try_recv(&mut self) -> Result<Option<Event>, RecvError> {
        let entries = self.log.entries.lock();
        loop {
            let found = entries
                .events
                .get(entries.events.partition_point(|entry| entry.number <= self.last));
            let before = found.map_or(entries.last, |entry| entry.number - 1);
            if before > self.last {
                return Err(RecvError::Missed(before - std::mem::replace(&mut self.last, before)));
            }
            let Some(entry) = found else {
                return if entries.closed { Err(RecvError::Stopped) } else { Ok(None) };
            };
            self.last = entry.number;
            let is_wanted = self.call.is_none_or(|call| entries.store.is_of(&entry.event, &call));
            if is_wanted && !(entry.is_foreign && self.own_only) {
                return Ok(Some(entries.store.event(&entry.event)));
            }
        }
    }

    /// Blocks until the next event.
    pub fn recv(&mut self) -> Result<Event, RecvError> {
        loop {
            if let Some(event) = self.recv_timeout(Duration::from_secs(3600))? {
                return Ok(event);
            }
        }
    }

    /// Blocks until the next event, or gives `None` after `timeout`.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Option<Event>, RecvError> {
        let start = Instant::now();
        loop {
            let news = self.log.news.listen();
            let (event, left) = (self.try_recv()?, timeout.saturating_sub(start.elapsed()));
            if event.is_some() || left.is_zero() {
                return Ok(event);
            }
            news.wait_timeout(left.min(Duration::from_secs(3600)));
        }
    }

    /// Waits for the next event, on any async runtime. Cancelling it loses nothing.
    pub async fn recv_async(&mut self) -> Result<Event, RecvError> {
        loop {
            let news = self.log.news.listen();
            match self.try_recv()? {
                Some(event) => return Ok(event),
                None => news.await,
            }
        }
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}
