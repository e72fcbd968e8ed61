//! Keeping one anchor for each call. Of two, the one without the flag gives way, and where etcd cannot
//! say, the one whose name comes later.

use std::collections::HashSet;

use futures_util::future::join_all;
use tracing::warn;

use super::{
    handover::Handover,
    membership::{Membership, ROUND},
    peer::Peer,
    survey,
};
use crate::{CallHandle, Name, ReleaseReason};

/// Sets the flag of each call that runs here and has none, and clears that of each that has ended.
pub async fn keep_right(handover: Handover) {
    let membership = &handover.membership;
    loop {
        tokio::time::sleep(ROUND).await;
        let flags = membership.flags().into_iter();
        let flagged: HashSet<_> =
            flags.filter(|flag| flag.1 == membership.own.name).map(|flag| flag.0).collect();
        let calls = membership.node.engine.calls();
        for &id in flagged.difference(&calls.iter().map(CallHandle::id).collect()) {
            let _claims = membership.claims.lock().await;
            if membership.node.engine.call(&id).is_none() {
                membership.etcd.free(id).await;
            }
        }
        for call in calls.iter().filter(|call| membership.gallery.is_buried(&call.id())) {
            warn!(
                call = call.id().as_str(),
                "the call has been released on another node, and ends here too"
            );
            // If the queue is full, it is tried again in the next round.
            drop(call.end(ReleaseReason::Network));
        }
        let unflagged = calls.iter().filter(|call| {
            !flagged.contains(&call.id()) && !membership.gallery.is_buried(&call.id())
        });
        join_all(unflagged.map(async |call| {
            if let Some(anchor) = better_anchor(membership, call.id()).await
                && let Err(problem) = handover.give_way(call, anchor).await
            {
                warn!(
                    call = call.id().as_str(),
                    problem = problem.error,
                    "this node could not give way"
                );
            }
        }))
        .await;
    }
}

/// Only one that answers, and runs the call: a dead node's flag can outlive it for long.
async fn better_anchor(membership: &Membership, id: Name) -> Option<Peer> {
    let holder = match membership.flag(&id) {
        Some(Some(holder)) => Some(holder),
        Some(None) => membership.etcd.claim(id).await,
        None => None,
    };
    let rival = match holder {
        Some(holder) => membership.peer(&holder).filter(|peer| membership.is_heard(peer))?,
        None => membership.gallery.take_rival(&id)?,
    };
    let stance = survey::ask_one(membership, &rival, id, rival.name).await;
    if stance.as_ref().is_ok_and(|stance| !stance.is_anchor) {
        return None;
    }
    // If it stays, it is asked again.
    membership.gallery.expect(id, &rival);
    let stance = stance.ok()?;
    let wins =
        holder.is_some() || stance.has_flag || !stance.has_etcd && rival.name < membership.own.name;
    (wins && !membership.gallery.is_buried(&id)).then_some(rival)
}
