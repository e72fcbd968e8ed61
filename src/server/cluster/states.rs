//! Calls' states for clients, put together from the nodes that have their parts.

use std::{collections::BTreeMap, time::Duration};

use futures_util::future::join_all;
use serde_json::Value;
use tokio::time::timeout;

use super::{
    anchors::Cluster,
    client::Onward,
    messages::{Ask, Reply},
};
use crate::{
    CallHandle, Name,
    server::{
        brief,
        calls::{Answer, Calls},
        problem::Problem,
        requests::{CallView, ParticipantView, StreamView},
    },
};

/// For a call that a list has missed.
const LIST_PATIENCE: Duration = Duration::from_millis(500);

type CallsById = BTreeMap<Name, Answer<CallView>>;

/// Each node numbers the events in its own way. Those that this node had before it asked for a state
/// are in that state, so going on from there may repeat a few but skips none.
pub fn renumber(state: &mut Value, last_event: u64) {
    if let Some(fields) = state.as_object_mut() {
        fields.insert("last_event".to_owned(), last_event.into());
    }
}

impl Cluster {
    pub fn last_event(&self) -> u64 {
        self.membership.node.engine.events().last_number()
    }

    pub async fn add_listed_elsewhere(&self, calls: &mut CallsById, others: Option<usize>) {
        let (peers, last_event) = (self.membership.peers(), self.last_event());
        let asked =
            peers.iter().map(|peer| self.membership.client.pass_on(peer, Onward::list(others)));
        // The calls of a node that gives no list are asked for one by one.
        for mut passed in join_all(asked).await.into_iter().flatten().flatten() {
            let listed = passed.body.get_mut("calls").and_then(Value::as_array_mut);
            for mut call in listed.map(std::mem::take).into_iter().flatten() {
                renumber(&mut call, last_event);
                let call = brief::of(Answer::PassedOn(call), others);
                calls.extend(call.id().map(|id| (id, call)));
            }
        }
    }

    /// For calls that have moved meanwhile, or whose anchor has not answered. Gives those out of reach.
    pub async fn add_unlisted(&self, calls: &mut CallsById, others: Option<usize>) -> Vec<Name> {
        let known = self.membership.gallery.lives().into_iter().map(|(id, _)| id);
        let looks = Vec::from_iter(known.filter(|id| !calls.contains_key(id)))
            .into_iter()
            .map(async |id| (id, timeout(LIST_PATIENCE, self.describe(id, None)).await));
        let mut unreachable = Vec::new();
        for (id, outcome) in join_all(looks).await {
            match outcome {
                Ok(Ok(state)) => drop(calls.insert(id, brief::of(state, others))),
                Ok(Err(problem)) if !problem.is_unavailable() => {}
                _ => unreachable.push(id),
            }
        }
        unreachable
    }

    /// With the streams that end on its relays.
    pub async fn view(&self, call: &CallHandle) -> Result<CallView, Problem> {
        let mut view = self.membership.node.view(call).await?;
        self.locate_streams(call.id(), None, &mut view.participants).await;
        Ok(CallView { anchor: Some(self.membership.own.name), ..view })
    }

    /// Names each stream's node, and fetches those that end on relays.
    pub async fn locate_streams(
        &self,
        call: Name,
        only: Option<Name>,
        participants: &mut [ParticipantView],
    ) {
        let membership = &self.membership;
        for rtp in participants.iter_mut().filter_map(|it| it.rtp.as_mut()) {
            rtp.node = Some(membership.own.name);
        }
        let relays = match only {
            Some(who) => self.trunks.relay_of(call, &who).into_iter().collect(),
            None => self.trunks.relays_of(call),
        };
        let relays: Vec<_> = relays.iter().filter_map(|name| membership.peer(name)).collect();
        let ask = Ask::Streams { call, only };
        let replies = join_all(relays.iter().map(|relay| membership.client.ask(relay, &ask))).await;
        for (relay, reply) in relays.iter().zip(replies) {
            let Ok(Reply::Streams(mut streams)) = reply else { continue };
            for participant in participants.iter_mut().filter(|it| it.rtp.is_none()) {
                let stream = streams.remove(&participant.state.participant.name);
                participant.rtp = stream.map(|rtp| StreamView { node: Some(relay.name), ..rtp });
            }
        }
    }
}
