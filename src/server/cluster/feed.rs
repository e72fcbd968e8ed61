//! Every node follows every other's events, so each can give those of all calls.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream, stream::BoxStream};
use parking_lot::Mutex;
use reqwest::Method;
use tokio::{sync::RwLock, time::timeout};

use super::{
    membership::{Membership, ROUND},
    peer::Peer,
    relays::Relays,
};
use crate::{
    CallHandle, Command, Event, EventKind, Events, Name, RecvError,
    server::{peers::FEED_PATH, problem::Problem, requests::Caused},
};

/// An idle feed sends an empty line this often, and is given up after four are missed.
const HEARTBEAT: Duration = Duration::from_millis(500);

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
    /// The keys of the nodes that are being followed.
    followed: Mutex<HashSet<String>>,
    /// That data is not sent back (TS 43.068, 4.2.8.4).
    origins: Mutex<HashSet<Origin>>,
    /// Held for reading while such data is on its way to getting its `data_id`.
    data_under_way: RwLock<()>,
}

impl Feeds {
    pub fn new(membership: Arc<Membership>, relays: Arc<Relays>) -> Self {
        let (followed, origins, data_under_way) = Default::default();
        Self { membership, relays, followed, origins, data_under_way }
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
                    Ok(Err(RecvError::Stopped)) => return None,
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
        for peer in self.membership.peers() {
            if self.followed.lock().insert(peer.key.clone()) {
                tokio::spawn(self.clone().follow(peer));
            }
        }
    }

    async fn follow(self: Arc<Self>, peer: Peer) {
        let (membership, mut last) = (&self.membership, None);
        // A node that has lost only etcd is followed for as long as it answers.
        while self.read(&peer, &mut last).await.is_some()
            || membership.peer(&peer.name).as_ref() == Some(&peer)
        {
            membership.heard.lock().retain(|_, anchor| *anchor != peer);
            tokio::time::sleep(ROUND).await;
        }
        self.followed.lock().remove(&peer.key);
        self.origins.lock().retain(|origin| origin.peer != peer.name);
        membership.etcd.view.send_modify(|_| {});
    }

    /// Reads until the feed breaks. Gives `None` if it could not be opened.
    async fn read(&self, peer: &Peer, last: &mut Option<u64>) -> Option<()> {
        let mut request = self.membership.client.request(peer, Method::GET, FEED_PATH);
        if let Some(last) = *last {
            request = request.header("last-event-id", last);
        }
        let mut response = timeout(4 * HEARTBEAT, request.send())
            .await
            .ok()?
            .and_then(reqwest::Response::error_for_status)
            .ok()?;
        let mut unread = Vec::new();
        while let Ok(Ok(Some(chunk))) = timeout(4 * HEARTBEAT, response.chunk()).await {
            unread.extend(chunk);
            let whole = unread.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
            // A kind of event from a later version is passed over.
            for (number, event) in unread[..whole]
                .split(|&byte| byte == b'\n')
                .filter_map(|line| serde_json::from_slice(line).ok())
            {
                *last = Some(number);
                self.take_foreign(peer, event);
            }
            unread.drain(..whole);
        }
        Some(())
    }

    fn take_foreign(&self, peer: &Peer, event: Event) {
        let Some(call) = event.call else { return };
        let heard = &self.membership.heard;
        if matches!(event.kind, EventKind::CallReleased { .. }) {
            heard.lock().retain(|id, anchor| *id != call || anchor != peer);
        } else {
            heard.lock().insert(call, peer.clone());
        }
        self.relays.observe(peer, call, &event);
        self.membership.node.engine.publish_foreign(event);
    }
}
