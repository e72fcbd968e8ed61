//! [`Peers`] for a cluster. A node lets in whoever shows the key that it has stored in etcd, so being
//! able to read etcd is what makes a member.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::{future::join_all, stream::BoxStream};
use serde_json::{Value, json};
use tracing::info;

use super::{
    anchors::Cluster,
    departures::Departure,
    graves::Life,
    messages::{Ask, Reply, Stance},
    picture::Picture,
    portrait,
    succession::{self, Predecessor},
    trunks::Attachment,
};
use crate::{
    Events, Name,
    server::{calls::Calls, peers::Peers, problem::Problem},
};

#[async_trait]
impl Peers for Cluster {
    fn key(&self) -> Option<&str> {
        Some(&self.membership.own.key)
    }

    async fn answer(&self, peer: Name, question: &[u8]) -> Result<Value, Problem> {
        let node = &self.membership.node;
        let reply = match serde_json::from_slice(question).map_err(Problem::bad_request)? {
            Ask::Attach { call, address, key, emergency, public_key, emergency_ms } => {
                let emergency = emergency.then(|| emergency_ms.map(Duration::from_millis));
                let attachment = Attachment { node: peer, address, key, public_key, emergency };
                self.trunks.attach(call, attachment).await?
            }
            Ask::Rejoin { key, members, talker, is_merging } => {
                self.trunks.rejoin(key, members, talker, is_merging).await?
            }
            Ask::Consider { call, participant } => {
                node.call(&call)?.consider(*participant, false)?.await?;
                Reply::Done
            }
            Ask::ConsiderChange { call, who, change } => {
                node.call(&call)?.consider_change(who, &change)?;
                Reply::Done
            }
            Ask::Withdraw { key, numbers } => self.trunks.withdraw(key, &numbers),
            Ask::Leaving { key, in_ms } => self.trunks.leaving(key, Duration::from_millis(in_ms)),
            Ask::Stance { call, about, life } => Reply::Stance(self.stance(call, about, life)),
            Ask::Graves(lives) => {
                let grave = |(id, life)| Some((id, self.membership.gallery.grave(&id, life)?));
                Reply::Graves(lives.into_iter().filter_map(grave).collect())
            }
            Ask::Hearsay { call } => {
                let known =
                    self.membership.gallery.look_at(&call, |picture| (call, picture.as_of_now()));
                Reply::Pictures { calls: Vec::from_iter(known), after: 0 }
            }
            Ask::Pictures { only } => self.pictures(only).await,
            Ask::TakeOver { call, picture, departures } => {
                self.take_over(call, *picture, departures, peer)?
            }
            Ask::Records(search) => Reply::Records(node.records(search).await?.records),
            Ask::Phones { who } => Reply::Phones(node.phones.of(&who)),
            Ask::Join { key, number, member } => self.trunks.join(key, number, *member).await?,
            Ask::Reconnect { key, who, rtp } => self.trunks.reconnect(key, who, &rtp).await?,
            Ask::Members { call, key } => self.trunks.members(call, key),
            Ask::Command { call, command } => {
                node.carry_out(&node.call(&call)?, *command).await?;
                Reply::Done
            }
            Ask::Streams { call, only: None } => Reply::Streams(node.streams.views(&call)),
            Ask::Streams { call, only: Some(who) } => Reply::Streams(
                node.streams.view_of(&call, &who).map(|it| (who, it)).into_iter().collect(),
            ),
        };
        Ok(json!(reply))
    }

    fn feed(&self, peer: Name, events: Events) -> Result<BoxStream<'static, String>, Problem> {
        Ok(self.feeds.clone().lines_for(peer, events))
    }
}

impl Cluster {
    fn stance(&self, call: Name, about: Name, life: Life) -> Stance {
        let (membership, node) = (&self.membership, &self.membership.node);
        let flag = membership.flag(&call);
        Stance {
            is_anchor: node.engine.call(&call).is_some(),
            has_flag: flag == Some(Some(membership.own.name)),
            has_etcd: flag.is_some(),
            is_relay: self.relays.has_members(&call),
            goes_on: membership.gallery.source(&call).is_some(),
            hears: (about != membership.own.name).then(|| membership.hears(about)),
            progress: membership.gallery.progress(&call, about),
            grave: membership.gallery.grave(&call, life),
            is_leaving: node.is_draining(),
            calls: node.engine.calls().len(),
        }
    }

    async fn pictures(&self, only: Option<Name>) -> Reply {
        let engine = &self.membership.node.engine;
        let after = engine.events().last_number();
        let calls = only.map_or_else(|| engine.calls(), |id| Vec::from_iter(engine.call(&id)));
        let pictures = calls.iter().map(async |call| {
            // One that has just ended is left out.
            Some((call.id(), portrait::of_own(&self.membership, &self.trunks, call).await.ok()?))
        });
        Reply::Pictures { calls: join_all(pictures).await.into_iter().flatten().collect(), after }
    }

    /// The flag follows, once the other node has cleared its own.
    fn take_over(
        &self,
        id: Name,
        picture: Picture,
        departures: Vec<Departure>,
        from: Name,
    ) -> Result<Reply, Problem> {
        let node = &self.membership.node;
        if node.is_draining() {
            return Err(Problem::unavailable("this node is shutting down too"));
        }
        if node.engine.call(&id).is_none() {
            let call =
                succession::resume(&self.membership, id, picture, Predecessor::Leaving(from))?;
            departures.into_iter().for_each(|it| self.membership.departures.add(&call, it));
            info!(call = id.as_str(), from = from.as_str(), "this node was handed the call");
        }
        self.relays.wake(&id);
        Ok(Reply::Done)
    }
}
