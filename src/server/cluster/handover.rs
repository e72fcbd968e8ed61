//! Ending a call on this node for another to carry it on: at shutdown, or where there are two anchors.

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use tracing::{info, warn};

use super::{
    gallery::Doubt,
    membership::{Membership, ROUND},
    messages::{Ask, Reply},
    peer::Peer,
    picture::Picture,
    portrait,
    relay::{Legacy, Member},
    relays::Relays,
    succession::{self, Predecessor},
    survey::Survey,
    trunks::Trunks,
};
use crate::{
    CallHandle, Name, ReleaseReason,
    server::{problem::Problem, requests::NewParticipant},
};

/// A set-up that is under way gets this long to be established here.
const SET_UP_PATIENCE: Duration = Duration::from_secs(2);
/// More at once would each have a longer gap.
const AT_ONCE: usize = 4;

#[derive(Clone)]
pub struct Handover {
    pub membership: Arc<Membership>,
    pub trunks: Arc<Trunks>,
    pub relays: Arc<Relays>,
}

impl Handover {
    /// Offers each call to the other nodes, the highest first. A relay can still take one over, so this
    /// goes on until the node is empty or the time is up.
    pub async fn hand_over_all(&self, deadline: Instant) {
        let (mut offered, patience) =
            (HashSet::new(), deadline.min(Instant::now() + SET_UP_PATIENCE));
        loop {
            let mut calls = self.membership.node.engine.calls();
            offered.retain(|id| calls.iter().any(|call| call.id() == *id));
            calls.retain(|call| !offered.contains(&call.id()));
            if calls.is_empty() {
                if Instant::now() >= deadline || self.membership.node.is_deserted().await {
                    return;
                }
                tokio::time::sleep(ROUND).await;
            }
            calls.sort_by_cached_key(|call| Reverse(call.level()));
            let is_patient = Instant::now() < patience;
            let mut offers = stream::iter(calls)
                .map(async |call| (call.id(), self.hand_over(&call, is_patient).await))
                .buffer_unordered(AT_ONCE);
            while let Some((id, outcome)) = offers.next().await {
                if let Err(problem) = &outcome {
                    warn!(
                        call = id.as_str(),
                        problem = problem.error,
                        "the call was not handed over"
                    );
                }
                offered.extend(outcome.unwrap_or(true).then_some(id));
            }
            tokio::time::sleep(ROUND / 2).await;
        }
    }

    /// Says whether it is done with the call.
    async fn hand_over(&self, call: &CallHandle, is_patient: bool) -> Result<bool, Problem> {
        let (membership, id) = (&self.membership, call.id());
        if is_patient && !call.state()?.await?.established {
            return Ok(false);
        }
        let successors = self.successors(id).await;
        let Some(first) = successors.first() else {
            return Err(Problem::unavailable("no other node can take it"));
        };
        let mut departures = self.trunks.known_to_relays(id);
        let (picture, legacy) = self.step_down(call, false).await?;
        departures.retain(|(_, who)| !picture.figures.contains_key(who));
        let ask = Ask::TakeOver { call: id, picture: Box::new(picture.clone()), departures };
        for successor in &successors {
            // A relay of release 0.1 takes a call over by itself, once it has no flag.
            let answer = match successor.is_of_first_release() {
                true => Ok(Reply::Done),
                false => membership.client.ask(successor, &ask).await,
            };
            let (call, to) = (id.as_str(), successor.name.as_str());
            match answer {
                Ok(_) => {
                    info!(call, to, "the call was handed over");
                    self.relays.carry_on(id, successor.clone(), legacy);
                    return Ok(true);
                }
                Err(problem) => {
                    warn!(call, to, problem = problem.error, "a node has not taken the call")
                }
            }
        }
        succession::resume(membership, id, picture, Predecessor::Leaving(membership.own.name))?;
        self.relays.carry_on(id, first.clone(), legacy);
        Err(Problem::unavailable("every other node has refused it"))
    }

    /// The best first: one with SIP if the call has phones, a relay of the call, and then the node with the fewest calls.
    async fn successors(&self, id: Name) -> Vec<Peer> {
        let membership = &self.membership;
        let survey =
            Survey::take(membership, membership.peers_heard(), id, membership.own.name).await;
        let relays = self.trunks.relays_of(id);
        let has_phones = membership.node.streams.of_call(&id).values().any(|stream| stream.is_sip);
        let mut willing: Vec<_> = survey
            .answers()
            .filter(|(peer, it)| {
                !it.is_leaving && (!peer.is_of_first_release() || relays.contains(&peer.name))
            })
            .collect();
        willing.sort_by_key(|(peer, it)| {
            (
                peer.is_of_first_release(),
                has_phones && peer.sip.or(peer.sip_tls).is_none(),
                !it.is_relay,
                it.calls,
                peer.name,
            )
        });
        willing.into_iter().map(|(peer, _)| peer.clone()).collect()
    }

    /// SIP dispatchers are hung up on: the other anchor has called them, or they call again.
    pub async fn give_way(&self, call: &CallHandle, anchor: Peer) -> Result<(), Problem> {
        let id = call.id();
        warn!(
            call = id.as_str(),
            anchor = anchor.name.as_str(),
            "the call has another anchor, which this node joins"
        );
        let (_, legacy) = self.step_down(call, true).await?;
        self.relays.carry_on(id, anchor, legacy);
        Ok(())
    }

    /// Gives the call as it was at its end, and those who go on here. The other anchor of a merge knows
    /// nothing of them, so then that includes those without a stream.
    async fn step_down(
        &self,
        call: &CallHandle,
        is_merge: bool,
    ) -> Result<(Picture, Legacy), Problem> {
        let (membership, id) = (&self.membership, call.id());
        membership.gallery.expect(id, &membership.own);
        let details = portrait::of_own(membership, &self.trunks, call).await?;
        membership.gallery.settle(id, &membership.own, details.clone(), Doubt::Details);
        // Their ports would close with the call.
        let mut streams: HashMap<_, _> = (membership.node.streams.of_call(&id).into_iter())
            .filter_map(|(who, stream)| Some((who, (stream.handle.endpoint()?, stream))))
            .collect();
        streams.retain(|_, (_, stream)| !stream.is_sip);
        call.end(ReleaseReason::Merged)?.await?;
        let picture = membership.gallery.look_at(&id, Picture::as_of_now).unwrap_or(details);

        let members = picture.figures.iter().filter_map(|(name, figure)| {
            let place = figure.place.as_ref().filter(|place| place.node == membership.own.name)?;
            let (endpoint, rtp) =
                streams.remove(name).map(|(endpoint, it)| (endpoint, it.settings)).unzip();
            let goes_on = endpoint.is_some() || is_merge && !place.has_media;
            let new = NewParticipant { participant: figure.participant.clone(), rtp };
            goes_on.then_some(Member { new, endpoint })
        });
        let legacy = Legacy {
            settings: call.settings().clone(),
            // Numbers that no trunk has given out.
            members: (1 << 31..).zip(members).collect(),
            emergency: picture.emergency,
            emergency_since: picture
                .emergency_age()
                .and_then(|age| Instant::now().checked_sub(age)),
            talker: picture.talker.map(|turn| (turn.who, turn.priority)),
            is_merging: is_merge,
            muted: picture
                .figures
                .iter()
                .filter(|(_, it)| is_merge && it.muted)
                .map(|(name, _)| *name)
                .collect(),
            has_lost_talker: false,
            life: picture.life,
        };
        Ok((picture, legacy))
    }
}
