//! Every node follows every other's events, so each can give those of all calls.

use std::{
    collections::{HashSet, hash_map::Entry},
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream, stream::BoxStream};
use parking_lot::Mutex;
use reqwest::Method;
use tokio::{sync::RwLock, time::timeout};
use tracing::warn;

use super::{
    client::{Lack, reach},
    gallery::Doubt,
    membership::{Contact, Membership, ROUND},
    messages::{Ask, Reply},
    peer::Peer,
    portrait,
    relays::Relays,
};
use crate::{
    CallHandle, Command, Event, EventKind, Events, Name, RecvError,
    server::{peers::FEED_PATH, problem::Problem, requests::Caused},
};

/// An idle feed sends an empty line this often.
const HEARTBEAT: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(2);
/// The line that says that events are gone. A node of release 0.1 passes over it.
const MISSED: &str = "missed";
/// The nodes that are found within this time of our start have calls that are older than our clients.
const START: Duration = Duration::from_secs(1);

/// Where a feed is taken up.
#[derive(Clone, Copy, PartialEq)]
enum Position {
    After(u64),
    /// The states of its calls are fetched first.
    Unknown,
}

/// Data that another node has sent here.
#[derive(PartialEq, Eq, Hash)]
struct Origin {
    peer: Name,
    call: Name,
    data_id: u64,
}

pub struct Feeds {
    membership: Arc<Membership>,
    relays: Arc<Relays>,
    /// When etcd first answered.
    started: OnceLock<Instant>,
    /// The keys of the nodes that have been followed.
    known: Mutex<HashSet<String>>,
    /// That data is not sent back (TS 43.068, 4.2.8.4).
    origins: Mutex<HashSet<Origin>>,
    /// Held for reading while such data is on its way to getting its `data_id`.
    data_under_way: RwLock<()>,
}

impl Feeds {
    pub fn new(membership: Arc<Membership>, relays: Arc<Relays>) -> Self {
        let (started, known, origins, data_under_way) = Default::default();
        Self { membership, relays, started, known, origins, data_under_way }
    }

    /// Carries out a command that `peer` has passed on, and keeps its data out of that node's feed.
    pub async fn carry_out_for(
        &self,
        peer: Name,
        call: &CallHandle,
        command: Command,
    ) -> Result<Caused, Problem> {
        let _under_way = match command {
            Command::SendData { .. } => Some(self.data_under_way.read().await),
            _ => None,
        };
        let caused = self.membership.node.carry_out(call, command).await?;
        if let Some(&EventKind::Data { data_id, .. }) = caused.events.first().map(|it| &it.kind) {
            self.origins.lock().insert(Origin { peer, call: call.id(), data_id });
        }
        Ok(caused)
    }

    /// This node's own events, as lines of `[number, event]`.
    pub fn lines_for(self: Arc<Self>, peer: Name, events: Events) -> BoxStream<'static, String> {
        let lines =
            stream::unfold((self, events.own_only()), move |(feeds, mut events)| async move {
                let line = match timeout(HEARTBEAT, events.recv_async()).await {
                    Ok(Ok(event)) if !feeds.came_from(peer, &event).await => {
                        serde_json::json!([events.last_number(), event]).to_string()
                    }
                    Ok(Err(RecvError::Missed(_))) => MISSED.to_owned(),
                    Ok(Err(_)) => return None,
                    _ => String::new(),
                };
                Some((line + "\n", (feeds, events)))
            });
        lines.boxed()
    }

    async fn came_from(&self, peer: Name, event: &Event) -> bool {
        let (&EventKind::Data { data_id, .. }, Some(call)) = (&event.kind, event.call) else {
            return false;
        };
        drop(self.data_under_way.write().await);
        self.origins.lock().remove(&Origin { peer, call, data_id })
    }

    pub fn follow_every_peer(self: &Arc<Self>) {
        let membership = &self.membership;
        if !membership.etcd.view.borrow().is_current {
            return;
        }
        let is_start = self.started.get_or_init(Instant::now).elapsed() < START;
        for peer in membership.peers() {
            if let Entry::Vacant(entry) = membership.contacts.lock().entry(peer.key.clone()) {
                entry.insert(Contact {
                    peer: peer.clone(),
                    heard: None,
                    has_ended: false,
                    has_failed: false,
                });
                let is_newcomer = self.known.lock().insert(peer.key.clone()) && !is_start;
                let position = if is_newcomer { Position::After(0) } else { Position::Unknown };
                tokio::spawn(self.clone().follow(peer, position, is_start));
            }
        }
    }

    async fn follow(self: Arc<Self>, peer: Peer, mut position: Position, mut is_start: bool) {
        let (membership, node, mut is_reported) = (&self.membership, peer.name.as_str(), false);
        loop {
            let opened = Instant::now();
            let outcome = self.read(&peer, &mut position, std::mem::take(&mut is_start)).await;
            self.note_contact(&peer, None, outcome == Err(Lack::Ended));
            membership.gallery.set_cut(&peer, true);
            is_reported &= outcome.is_err() || opened.elapsed() < PATIENCE;
            if !std::mem::replace(&mut is_reported, true) {
                warn!(node, "the events of a node do not come");
            }
            // A node that has lost only etcd is followed for as long as it answers.
            let is_of_interest = match outcome {
                Ok(()) => true,
                Err(Lack::Silent) => membership.gallery.has_calls_of(&peer),
                Err(Lack::Ended) => false,
            };
            if !is_of_interest && !membership.is_member(&peer) {
                break;
            }
            tokio::time::sleep(ROUND).await;
        }
        membership.contacts.lock().remove(&peer.key);
        self.origins.lock().retain(|origin| origin.peer != peer.name);
        membership.etcd.view.send_modify(|_| {});
    }

    fn note_contact(&self, peer: &Peer, heard: Option<Instant>, has_ended: bool) {
        if let Some(contact) = self.membership.contacts.lock().get_mut(&peer.key) {
            (contact.heard, contact.has_ended) = (heard, has_ended);
            contact.has_failed = heard.is_none();
        }
    }

    /// Calls may have been released while the peer was out of reach.
    async fn ask_for_graves(&self, peer: &Peer) -> Result<(), Lack> {
        let (membership, lives) = (&self.membership, self.membership.gallery.lives());
        let lives: Vec<_> = lives
            .into_iter()
            .filter(|(id, _)| membership.gallery.source(id).is_some_and(|it| it.anchor != *peer))
            .collect();
        if !lives.is_empty()
            && !peer.is_of_first_release()
            && let Reply::Graves(graves) =
                membership.client.probe(peer, &Ask::Graves(lives), PATIENCE).await?
        {
            graves.into_iter().for_each(|(id, grave)| membership.gallery.bury(id, grave));
        }
        Ok(())
    }

    /// Takes the states of the peer's calls, and gives the number of an event before them.
    async fn catch_up(&self, peer: &Peer, is_start: bool) -> Result<Option<u64>, Lack> {
        let gallery = &self.membership.gallery;
        let (calls, after) =
            portrait::fetch_all(&self.membership, peer).await.map_err(|_| Lack::Silent)?;
        for (id, picture) in calls {
            if is_start && gallery.source(&id).is_none() {
                gallery.hang(id, peer, picture);
            } else if gallery.expect(id, peer) {
                gallery.settle(id, peer, picture, Doubt::State);
            }
        }
        Ok(after)
    }

    /// Reads until the feed breaks, or says why it could not be opened.
    async fn read(&self, peer: &Peer, position: &mut Position, is_start: bool) -> Result<(), Lack> {
        self.ask_for_graves(peer).await?;
        let last = match *position {
            Position::After(last) => Some(last),
            Position::Unknown => self.catch_up(peer, is_start).await?,
        };
        let request = self.membership.client.request(peer, Method::GET, FEED_PATH);
        let request = last.into_iter().fold(request, |it, last| it.header("last-event-id", last));
        let response = timeout(PATIENCE, reach(request)).await.unwrap_or(Err(Lack::Silent))?;
        let mut response = response.error_for_status().map_err(|_| Lack::Silent)?;
        *position = last.map_or(Position::Unknown, Position::After);
        self.note_contact(peer, Some(Instant::now()), false);
        self.membership.gallery.set_cut(peer, false);
        let mut unread = Vec::new();
        while let Ok(Ok(Some(chunk))) = timeout(PATIENCE, response.chunk()).await {
            self.note_contact(peer, Some(Instant::now()), false);
            unread.extend(chunk);
            let whole = unread.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
            for line in unread[..whole].split(|&byte| byte == b'\n') {
                if line == MISSED.as_bytes() {
                    *position = Position::Unknown;
                    return Ok(());
                }
                // A kind of event from a later version is passed over.
                let Ok((number, event)) = serde_json::from_slice::<(u64, Event)>(line) else {
                    continue;
                };
                *position = Position::After(number);
                self.membership.gallery.take_foreign(peer, number, event.clone());
                let Some(call) = event.call else { continue };
                self.relays.observe(peer, call, &event);
                // It was another copy than the one that is known here.
                let is_release = matches!(event.kind, EventKind::CallReleased { .. })
                    && !event.is_move_to_another_node();
                if is_release && self.membership.gallery.source(&call).is_some() {
                    self.ask_for_graves(peer).await?;
                }
            }
            unread.drain(..whole);
        }
        Ok(())
    }
}
