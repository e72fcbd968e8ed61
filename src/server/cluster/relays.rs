//! The calls that are relayed here. Each has a task, which takes its events and joins in order.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot},
    time::{MissedTickBehavior, interval},
};

use super::{
    membership::{Membership, ROUND},
    peer::Peer,
    relay::{Legacy, Relay, Standing},
    takeover,
};
use crate::{
    Event, EventKind, Name, Refusal,
    server::{
        problem::Problem,
        requests::{Joined, NewParticipant, RtpPatch},
    },
};

enum Note {
    /// Something has happened that the relay should look at now.
    Look,
    Finish(oneshot::Sender<()>),
    Event(Peer, Box<Event>),
    Join(Peer, Box<NewParticipant>, oneshot::Sender<Result<Joined, Problem>>),
    ChangeStream(Name, RtpPatch, oneshot::Sender<Result<bool, Problem>>),
}

pub struct Relays {
    membership: Arc<Membership>,
    /// By the call's id.
    tasks: Mutex<HashMap<Name, mpsc::UnboundedSender<Note>>>,
    /// The calls in which this node has participants.
    peopled: Mutex<HashMap<Name, usize>>,
}

impl Relays {
    pub fn new(membership: Arc<Membership>) -> Self {
        Self { membership, tasks: Mutex::default(), peopled: Mutex::default() }
    }

    pub fn has_members(&self, id: &Name) -> bool {
        self.peopled.lock().contains_key(id)
    }

    pub fn wake(&self, id: &Name) {
        if let Some(task) = self.tasks.lock().get(id) {
            drop(task.send(Note::Look));
        }
    }

    /// Takes every member out of their call.
    pub async fn finish(&self) {
        let finish = |task: &mpsc::UnboundedSender<Note>| {
            let (reply, finished) = oneshot::channel();
            drop(task.send(Note::Finish(reply)));
            finished
        };
        let all: Vec<_> = self.tasks.lock().values().map(finish).collect();
        join_all(all).await;
    }

    pub async fn join(
        self: &Arc<Self>,
        id: Name,
        anchor: Peer,
        new: NewParticipant,
    ) -> Result<Joined, Problem> {
        let (reply, joined) = oneshot::channel();
        self.note(id, &anchor, Note::Join(anchor.clone(), Box::new(new), reply));
        joined.await.unwrap_or(Err(Refusal::NoCall.into()))
    }

    /// Says whether `who` is a member here.
    pub async fn change_stream(
        &self,
        id: Name,
        who: Name,
        patch: RtpPatch,
    ) -> Result<bool, Problem> {
        let (reply, changed) = oneshot::channel();
        if let Some(task) = self.tasks.lock().get(&id) {
            // If it has ended, nobody is a member.
            let _ = task.send(Note::ChangeStream(who, patch, reply));
        } else {
            return Ok(false);
        }
        changed.await.unwrap_or(Ok(false))
    }

    /// A request for one of our cells is what prepares this node as a relay.
    pub fn observe(self: &Arc<Self>, anchor: &Peer, id: Name, event: &Event) {
        let membership = &self.membership;
        let is_for_our_cell = matches!(event.kind, EventKind::CellRequested { .. })
            && event.who.and_then(|cell| membership.server_of(&cell)) == Some(membership.own.name);
        if is_for_our_cell && membership.node.engine.call(&id).is_none()
            || self.tasks.lock().contains_key(&id)
        {
            self.note(id, anchor, Note::Event(anchor.clone(), Box::new(event.clone())));
        }
    }

    /// Carries a call on as a relay of `anchor`.
    pub fn carry_on(self: &Arc<Self>, id: Name, anchor: Peer, legacy: Legacy) {
        self.tasks.lock().insert(id, self.spawn(id, anchor, legacy));
    }

    fn note(self: &Arc<Self>, id: Name, anchor: &Peer, note: Note) {
        let mut tasks = self.tasks.lock();
        let task =
            tasks.entry(id).or_insert_with(|| self.spawn(id, anchor.clone(), Legacy::default()));
        // A task ends only after it has left the table, or with the runtime.
        let _ = task.send(note);
    }

    fn spawn(
        self: &Arc<Self>,
        id: Name,
        anchor: Peer,
        legacy: Legacy,
    ) -> mpsc::UnboundedSender<Note> {
        let (sender, notes) = mpsc::unbounded_channel();
        let relay = Relay::new(self.membership.clone(), id, anchor, legacy);
        tokio::spawn(self.clone().run(relay, notes));
        sender
    }

    async fn run(self: Arc<Self>, mut relay: Relay, mut notes: mpsc::UnboundedReceiver<Note>) {
        let mut round = interval(ROUND / 2);
        round.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut was_peopled = false;
        loop {
            let is_peopled = !relay.legacy.members.is_empty();
            if std::mem::replace(&mut was_peopled, is_peopled) != is_peopled {
                self.set_peopled(relay.id, is_peopled);
            }
            let note =
                tokio::select! { biased; note = notes.recv() => note, _ = round.tick() => None };
            match note {
                Some(Note::Look) => round.reset_immediately(),
                Some(Note::Finish(reply)) => {
                    relay.leave_in(Duration::ZERO).await;
                    relay.forget();
                    self.tasks.lock().remove(&relay.id);
                    drop(reply);
                }
                Some(Note::Event(peer, event)) => {
                    if matches!(event.kind, EventKind::CallSetUp { .. }) {
                        round.reset_immediately();
                    }
                    relay.observe(peer, &event);
                }
                Some(Note::Join(anchor, new, reply)) => {
                    drop(reply.send(relay.join(anchor, *new).await))
                }
                Some(Note::ChangeStream(who, patch, reply)) => {
                    drop(reply.send(relay.change_stream(who, &patch).await))
                }
                None if notes.is_closed() => break,
                None if goes_on(&mut relay).await => {}
                None => {
                    relay.forget();
                    // Notes are sent under this lock, so none can come after the last look.
                    let mut tasks = self.tasks.lock();
                    if notes.is_empty() && !notes.is_closed() {
                        tasks.remove(&relay.id);
                    }
                }
            }
        }
        relay.forget();
        if was_peopled {
            self.set_peopled(relay.id, false);
        }
    }

    /// A task that has been replaced can outlast the start of its successor.
    fn set_peopled(&self, id: Name, is_peopled: bool) {
        let mut peopled = self.peopled.lock();
        let count = peopled.entry(id).or_default();
        *count = if is_peopled { *count + 1 } else { *count - 1 };
        if *count == 0 {
            peopled.remove(&id);
        }
    }
}

/// Whether this node is still a relay of the call.
async fn goes_on(relay: &mut Relay) -> bool {
    match relay.look_over().await {
        Standing::Relaying => true,
        Standing::Over => false,
        Standing::Orphaned => takeover::recover(relay).await,
    }
}
