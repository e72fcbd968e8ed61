//! Finding a call's anchor, and choosing one for a new call.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    feed::Feeds,
    handover::Handover,
    join_turns::JoinTurns,
    membership::{Membership, ROUND},
    peer::Peer,
    relays::Relays,
    trunks::Trunks,
};
use crate::{
    CallHandle, Name, Refusal,
    server::{problem::Problem, requests::NewCall},
};

/// A request waits this long for a call that is on its way to another anchor.
const MOVE_PATIENCE: Duration = Duration::from_secs(1);

pub struct Cluster {
    pub membership: Arc<Membership>,
    pub trunks: Arc<Trunks>,
    pub relays: Arc<Relays>,
    pub feeds: Arc<Feeds>,
    pub join_turns: JoinTurns,
}

#[expect(clippy::large_enum_variant, reason = "it lives for one request")]
pub enum Anchor {
    Here(CallHandle),
    Elsewhere(Peer),
}

fn no_anchor() -> Problem {
    Problem::unavailable("the call has no anchor that can be reached; try again")
}

impl Cluster {
    pub fn handover(&self) -> Handover {
        let Self { membership, trunks, relays, .. } = self;
        Handover { membership: membership.clone(), trunks: trunks.clone(), relays: relays.clone() }
    }

    /// A request can miss a call that is between two anchors. It is made again for as long as no
    /// event has told of the call's end.
    pub async fn at_anchor<T, F: Future<Output = Result<T, Problem>>>(
        &self,
        id: Name,
        request: impl Fn(Anchor) -> F,
    ) -> Result<T, Problem> {
        let start = Instant::now();
        loop {
            let outcome = async { request(self.find(id).await?).await }.await;
            let has_missed = outcome.as_ref().is_err_and(|it| it.reason == Some(Refusal::NoCall))
                && self.membership.gallery.source(&id).is_some_and(|source| !source.is_cut);
            if !has_missed {
                return outcome;
            }
            if start.elapsed() >= MOVE_PATIENCE {
                return if self.is_moving(id) { Err(no_anchor()) } else { outcome };
            }
            tokio::time::sleep(ROUND / 20).await;
        }
    }

    /// Waits until the call's present anchor has fallen silent, and another has the call.
    pub fn replacement(&self, id: Name) -> impl Future<Output = ()> {
        let (membership, old) =
            (&self.membership, self.membership.gallery.source(&id).map(|it| it.anchor));
        let is_replaced = move || {
            let now = membership.gallery.source(&id).filter(|it| it.is_sound());
            old.as_ref().zip(now).is_some_and(|(old, now)| {
                *old != now.anchor && *old != membership.own && !membership.hears(old.name)
            })
        };
        async move {
            while !is_replaced() {
                tokio::time::sleep(ROUND / 5).await;
            }
        }
    }

    fn is_moving(&self, id: Name) -> bool {
        self.membership.gallery.source(&id).is_some_and(|source| source.has_stepped_down)
    }

    async fn wait_for_move(&self, id: Name) {
        let start = Instant::now();
        while self.is_moving(id) && start.elapsed() < MOVE_PATIENCE {
            tokio::time::sleep(ROUND / 20).await;
        }
    }

    async fn find(&self, id: Name) -> Result<Anchor, Problem> {
        let membership = &self.membership;
        self.wait_for_move(id).await;
        if let Some(call) = membership.node.engine.call(&id) {
            return Ok(Anchor::Here(call));
        }
        let peer = match membership.anchor_of(&id) {
            Some(peer) => Some(peer),
            None => membership.etcd.look_up(id).await.and_then(|name| membership.peer(&name)),
        };
        peer.map(Anchor::Elsewhere).ok_or_else(|| match membership.gallery.source(&id) {
            Some(source) if source.is_cut => no_anchor(),
            _ => Refusal::NoCall.into(),
        })
    }

    /// A call belongs on the node that has it already, or else on the one that serves its first cell.
    /// Whoever sets the flag first is the anchor. Without etcd the call starts all the same.
    pub async fn choose_anchor(
        &self,
        new: &NewCall,
        must_try_here: bool,
    ) -> Result<Anchor, Problem> {
        let (membership, node) = (&self.membership, &self.membership.node);
        let id = node.id_of(new)?;
        self.wait_for_move(id).await;
        if node.engine.call(&id).is_none() && !must_try_here {
            let server_of_first_cell = || match new {
                NewCall::SetUp(_) => membership.server_of(node.engine.area(&id).first()?),
                NewCall::Open { .. } => None,
            };
            let peer =
                membership.anchor_of(&id).or_else(|| membership.peer(&server_of_first_cell()?));
            if let Some(peer) = peer {
                return Ok(Anchor::Elsewhere(peer));
            }
        }
        let _claims = membership.claims.lock().await;
        match membership.etcd.claim(id).await.filter(|anchor| *anchor != membership.own.name) {
            Some(anchor) => {
                membership.peer(&anchor).map(Anchor::Elsewhere).ok_or(Refusal::Busy.into())
            }
            None if self.relays.has_members(&id)
                && membership.gallery.source(&id).is_some_and(|it| !it.is_sound()) =>
            {
                Err(Problem::unavailable("the call is being set up again"))
            }
            None => {
                membership.gallery.declare_dead(id, |source| source.is_cut);
                node.create(new).map(Anchor::Here)
            }
        }
    }
}
