//! Keeping one anchor for each call. Of two that a partition has left, the one without the flag gives way.

use std::{collections::HashSet, sync::Arc};

use tracing::warn;

use super::{
    membership::{Membership, ROUND},
    peer::Peer,
    relay::{Legacy, Member},
    relays::Relays,
    trunks::Trunks,
};
use crate::{
    CallHandle, Name, ReleaseReason,
    server::{problem::Problem, requests::NewParticipant},
};

/// Sets the flag of each call that runs here and has none, and clears that of each that has ended.
pub async fn keep_right(membership: Arc<Membership>, trunks: Arc<Trunks>, relays: Arc<Relays>) {
    loop {
        tokio::time::sleep(ROUND).await;
        let claimed: HashSet<Name> = match &*membership.etcd.view.borrow() {
            view if view.is_current => view
                .calls
                .iter()
                .filter(|(_, claim)| claim.anchor == membership.own.name)
                .map(|(id, _)| *id)
                .collect(),
            _ => continue,
        };
        let running: HashSet<Name> =
            membership.node.engine.calls().iter().map(CallHandle::id).collect();
        for &id in claimed.symmetric_difference(&running) {
            let claims = membership.claims.lock().await;
            let Some(call) = membership.node.engine.call(&id) else {
                membership.etcd.free(id).await;
                continue;
            };
            let other = membership.etcd.claim(id).await.and_then(|anchor| membership.peer(&anchor));
            drop(claims);
            if let Some(anchor) = other
                && let Err(problem) = give_way(&membership, &trunks, &relays, &call, anchor).await
            {
                warn!(call = id.as_str(), problem = problem.error, "this node could not give way");
            }
        }
    }
}

/// SIP dispatchers are hung up on: the other anchor has called them, or they call again.
async fn give_way(
    membership: &Membership,
    trunks: &Trunks,
    relays: &Arc<Relays>,
    call: &CallHandle,
    anchor: Peer,
) -> Result<(), Problem> {
    let (id, state) = (call.id(), call.state()?.await?);
    warn!(
        call = id.as_str(),
        anchor = anchor.name.as_str(),
        "the call has another anchor, which this node joins"
    );
    let streams = membership.node.streams.of_call(&id);
    let members = state
        .participants
        .into_iter()
        .map(|it| it.participant)
        .filter(|it| trunks.relay_of(id, &it.name).is_none())
        .filter_map(|participant| {
            let stream = streams.get(&participant.name);
            let (endpoint, rtp) = stream
                .and_then(|stream| Some((stream.handle.endpoint()?, stream.settings.clone())))
                .unzip();
            stream
                .is_none_or(|stream| !stream.is_sip)
                .then_some(Member { new: NewParticipant { participant, rtp }, endpoint })
        });
    // Numbers that no trunk has given out.
    let members = (1 << 31..).zip(members).collect();
    let legacy = Legacy {
        settings: call.settings().clone(),
        members,
        emergency: state.emergency,
        talker: state.talker.map(|talker| (talker.who, talker.priority)),
    };
    call.end(ReleaseReason::Merged)?.await?;
    relays.carry_on(id, anchor, legacy);
    Ok(())
}
