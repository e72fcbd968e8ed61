//! The calls that are relayed here. Each has a task, which takes its events and joins in order.

use std::{collections::HashMap, sync::Arc};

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
    Event(Peer, Box<Event>),
    Join(Peer, Box<NewParticipant>, oneshot::Sender<Result<Joined, Problem>>),
    ChangeStream(Name, RtpPatch, oneshot::Sender<Result<bool, Problem>>),
}

pub struct Relays {
    membership: Arc<Membership>,
    /// By the call's id.
    tasks: Mutex<HashMap<Name, mpsc::UnboundedSender<Note>>>,
}

impl Relays {
    pub fn new(membership: Arc<Membership>) -> Self {
        Self { membership, tasks: Mutex::default() }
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
        loop {
            let note =
                tokio::select! { biased; note = notes.recv() => note, _ = round.tick() => None };
            match note {
                Some(Note::Event(peer, event)) => relay.observe(peer, &event),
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
