//! Finding a relay's members an anchor when theirs is gone: another node, or else this one.

use std::time::Duration;

use futures_util::future::join_all;
use tracing::{info, warn};

use super::{
    messages::Ask,
    relay::{Legacy, Member, Relay},
};
use crate::{Command, Refusal, server::problem::Problem};

/// A relay that has reached neither its anchor nor etcd for this long runs the call by itself.
const ALONE_AFTER: Duration = Duration::from_secs(3);

/// One attempt to get the members an anchor. Says whether this node is still a relay.
pub async fn recover(relay: &mut Relay) -> bool {
    let membership = relay.membership.clone();
    let claimed = membership.claimant(&relay.id);
    // The old anchor is asked with its old key, so that a restarted one cannot say "ended".
    if let Some(other) =
        claimed.filter(|name| *name != relay.anchor.name).and_then(|name| membership.peer(&name))
    {
        relay.anchor = other;
    }
    match relay.attach().await {
        Ok(()) => return rejoin(relay).await,
        Err(problem) if problem.reason == Some(Refusal::NoCall) => {
            let successor = membership.etcd.look_up(relay.id).await;
            return successor.is_some_and(|name| name != relay.anchor.name)
                && take_over_if_free(relay).await;
        }
        Err(_) => {}
    }
    take_over_if_free(relay).await
}

async fn take_over_if_free(relay: &mut Relay) -> bool {
    let (membership, id) = (relay.membership.clone(), relay.id);
    let claims = membership.claims.lock().await;
    match membership.etcd.claim(id).await {
        Some(anchor) if anchor == membership.own.name => {}
        None if relay.last_contact.elapsed() > ALONE_AFTER => {}
        _ => return true,
    }
    let call = membership.node.engine.call(&id).map_or_else(
        || membership.node.engine.resume(id, relay.legacy.settings.clone(), relay.legacy.emergency),
        Ok,
    );
    drop(claims);
    let Ok(call) = call
        .inspect_err(|why| warn!(call = id.as_str(), %why, "this node cannot take the call over"))
    else {
        return true;
    };
    warn!(
        call = id.as_str(),
        from = relay.anchor.name.as_str(),
        "this node has taken over as the anchor"
    );
    let Legacy { members, emergency, talker, .. } = std::mem::take(&mut relay.legacy);
    if emergency {
        let _ = call.keep_emergency();
    }
    join_all(members.into_values().map(|Member { new, endpoint }| async {
        match endpoint.zip(new.rtp) {
            Some((endpoint, rtp)) => membership
                .node
                .join_at(&call, new.participant, &endpoint, rtp, false)
                .await
                .map(drop),
            None => membership.node.insist(&call, Command::Join(new.participant)).await.map(drop),
        }
    }))
    .await;
    if let (Some((who, priority)), Ok(state)) = (talker, membership.node.view(&call).await)
        && state.participants.iter().any(|it| it.state.participant.name == who)
    {
        let _ = call.send(Command::uplink_request(who, priority));
    }
    false
}

/// A talker among the members asks for the uplink again.
async fn rejoin(relay: &mut Relay) -> bool {
    let members: Vec<_> = std::mem::take(&mut relay.legacy.members).into_iter().collect();
    let outcomes = join_all(members.iter().map(|(_, member)| relay.announce(member))).await;
    let mut is_whole = true;
    for ((old_number, member), outcome) in members.into_iter().zip(outcomes) {
        match outcome {
            Err(Problem { reason: Some(reason), .. }) => {
                warn!(call = relay.id.as_str(), who = member.new.participant.name.as_str(), %reason, "a participant cannot rejoin")
            }
            outcome => {
                is_whole &= outcome.is_ok();
                relay
                    .legacy
                    .members
                    .insert(outcome.map_or(old_number, |announced| announced.number), member);
            }
        }
    }
    if !is_whole {
        relay.detach();
        return true;
    }
    info!(
        call = relay.id.as_str(),
        anchor = relay.anchor.name.as_str(),
        "this node relays the call again"
    );
    if let Some((who, priority)) = relay.legacy.talker.take().filter(|talker| {
        relay.legacy.members.values().any(|member| member.new.participant.name == talker.0)
    }) {
        let _ = relay
            .membership
            .client
            .ask(
                &relay.anchor,
                &Ask::Command {
                    call: relay.id,
                    command: Box::new(Command::uplink_request(who, priority)),
                },
            )
            .await;
    }
    true
}
