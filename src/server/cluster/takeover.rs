//! Finding a relay's members an anchor when theirs is gone: another node, or else this one.
//!
//! A flag outlives its node by a lease, which is too long to wait. So the other nodes are asked as
//! witnesses, and the flag is taken from an anchor that none of them hears.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tracing::{info, warn};

use super::{
    client::Lack,
    messages::{Ask, Reply},
    peer::Peer,
    picture::Picture,
    relay::{Member, Relay, Search},
    succession::{self, Predecessor},
    survey::Survey,
};
use crate::{CallHandle, Command, Name, Refusal, server::problem::Problem};

/// An anchor that has stepped down has had its successor start within this time.
const HANDOVER_PATIENCE: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(10);
/// A relay whose turn it is has taken over within this time, or the next one does.
const TURN: Duration = Duration::from_millis(1200);
/// A relay that has reached no witness and no etcd for this long runs the call by itself.
const ALONE_AFTER: Duration = Duration::from_millis(1500);

fn lasted(since: &mut Option<Instant>, holds: bool) -> Option<Duration> {
    *since = holds.then(|| since.unwrap_or_else(Instant::now));
    since.map(|since| since.elapsed())
}

/// One attempt to get the members an anchor. Says whether this node is still a relay.
pub async fn recover(relay: &mut Relay) -> bool {
    let (membership, id) = (relay.membership.clone(), relay.id);
    if let Some(call) = membership.node.engine.call(&id) {
        move_in(relay, &call).await;
        return false;
    }
    if relay.is_buried() {
        return false;
    }
    let source = membership.gallery.source(&id).filter(|source| source.is_sound());
    let successor = source
        .map(|source| source.anchor)
        .filter(|it| *it != relay.anchor && *it != membership.own);
    if let Some(anchor) = relay.next_anchor.take().or(successor)
        && rejoin(relay, anchor).await.is_ok()
    {
        return true;
    }
    if relay.search.stepped_down.is_some_and(|since| since.elapsed() < HANDOVER_PATIENCE)
        && !membership.has_first_release()
    {
        return true;
    }
    // The old anchor is asked with its old key, so that a restarted one does not speak for it.
    let mut peers = membership.peers();
    peers.retain(|peer| *peer != relay.anchor && membership.is_heard(peer));
    peers.push(relay.anchor.clone());
    let had_news = relay.has_news();
    let news = async {
        while !relay.has_news() {
            tokio::time::sleep(LOOK_EVERY).await;
        }
    };
    // A successor that has just failed us is no reason to stop asking.
    let survey = tokio::select! {
        survey = Survey::take(&membership, peers, id, relay.anchor.name) => survey,
        () = news, if !had_news => return true,
    };
    if relay.is_buried() {
        return false;
    }
    if let Some(anchor) = survey.anchor() {
        relay.search = Search::default();
        if *anchor != relay.anchor || !relay.is_still_attached().await {
            // The next attempt follows at once.
            drop(rejoin(relay, anchor.clone()).await);
        }
        return true;
    }
    if relay.is_hearing() || relay.has_news() {
        return true;
    }
    if has_ended(relay, &survey) {
        return false;
    }
    if is_our_turn(relay, &survey) {
        take_over(relay, &survey).await;
    }
    true
}

/// The anchor is there, and neither has the call nor has given it to another node.
fn has_ended(relay: &Relay, survey: &Survey) -> bool {
    let knows_nothing =
        survey.of(&relay.anchor).is_some_and(|it| it.as_ref().is_ok_and(|it| !it.goes_on));
    knows_nothing
        && relay.membership.gallery.source(&relay.id).is_none_or(|it| !it.has_stepped_down)
}

fn is_our_turn(relay: &mut Relay, survey: &Survey) -> bool {
    let membership = &relay.membership;
    let flag = membership.flag(&relay.id);
    let is_silent = matches!(survey.of(&relay.anchor), Some(Err(Lack::Silent)));
    let witnessed = survey.is_heard();
    let alone = lasted(&mut relay.search.alone, is_silent && witnessed.is_none() && flag.is_none());
    let is_vacant = match witnessed {
        _ if !is_silent => true,
        Some(is_heard) => !is_heard,
        None => flag == Some(None) || alone >= Some(ALONE_AFTER),
    };
    let rank = |name: Name, is_leaving: bool| (is_leaving, name);
    let ours = rank(membership.own.name, membership.node.is_draining());
    let ahead = survey.relays().filter(|(peer, it)| rank(peer.name, it.is_leaving) < ours).count();
    let turns = ahead as u32 + u32::from(membership.node.is_draining());
    lasted(&mut relay.search.vacant, is_vacant) >= Some(TURN * turns)
}

/// A witness may have had events that did not reach this node.
async fn latest_picture(relay: &Relay, survey: &Survey) -> Picture {
    let (membership, id) = (&relay.membership, relay.id);
    let mut picture = membership.gallery.look_at(&id, Picture::clone).unwrap_or_else(|| {
        let mut blank = Picture::default();
        blank.emergency = relay.legacy.emergency;
        blank
    });
    let own = membership.gallery.progress(&id, relay.anchor.name);
    let ahead =
        survey.answers().filter(|(_, it)| it.progress > own).max_by_key(|(_, it)| it.progress);
    if let Some((witness, _)) = ahead {
        match membership.client.probe(witness, &Ask::Hearsay { call: id }, HANDOVER_PATIENCE).await
        {
            Ok(Reply::Pictures { mut calls, .. }) if !calls.is_empty() => {
                let older = std::mem::replace(&mut picture, calls.remove(0).1);
                picture.complete_from(older);
            }
            _ => warn!(
                call = id.as_str(),
                node = witness.name.as_str(),
                "a node has not given its later state"
            ),
        }
    }
    picture.settings.get_or_insert_with(|| relay.legacy.settings.clone());
    picture
}

async fn take_over(relay: &mut Relay, survey: &Survey) {
    let (membership, id, fallen) = (relay.membership.clone(), relay.id, relay.anchor.name);
    let holder = membership.etcd.seize(id, fallen).await;
    // One that has just got the flag is about to start the call, unless it has fallen too.
    let is_beaten =
        holder.and_then(|name| membership.peer(&name)).is_some_and(|it| membership.is_heard(&it));
    if is_beaten || relay.has_news() {
        return;
    }
    let picture = latest_picture(relay, survey).await;
    let claims = membership.claims.lock().await;
    match succession::resume(&membership, id, picture, Predecessor::Fallen(fallen)) {
        Ok(call) => {
            warn!(
                call = id.as_str(),
                from = fallen.as_str(),
                "this node has taken over as the anchor"
            );
            drop(claims);
            move_in(relay, &call).await;
        }
        Err(why) => warn!(call = id.as_str(), %why, "this node cannot take the call over"),
    }
}

/// The members go from the trunk into the call on this node.
async fn move_in(relay: &mut Relay, call: &CallHandle) {
    relay.detach();
    relay.let_leavers_go();
    let (membership, mut members) = (&relay.membership, std::mem::take(&mut relay.legacy.members));
    let (node, own) = (&membership.node, membership.own.name);
    members
        .retain(|_, it| !membership.departures.contains(&relay.id, (own, it.new.participant.name)));
    join_all(members.into_values().map(async |Member { new, endpoint }| {
        let who = new.participant.name;
        let joined = match endpoint.zip(new.rtp) {
            Some((endpoint, rtp)) => {
                node.join_at(call, new.participant, &endpoint, rtp, false).await.map(drop)
            }
            None => node.insist(call, Command::Join(new.participant)).await.map(drop),
        };
        if let Err(problem) = joined {
            warn!(
                call = call.id().as_str(),
                who = who.as_str(),
                problem = problem.error,
                "a participant cannot rejoin"
            );
        }
    }))
    .await;
}

async fn rejoin(relay: &mut Relay, anchor: Peer) -> Result<(), Problem> {
    relay.detach();
    if anchor != relay.anchor {
        relay.let_leavers_go();
    }
    let before = std::mem::replace(&mut relay.anchor, anchor);
    let rejoined = async {
        relay.attach().await?;
        relay.announce_all().await
    };
    let outcome = rejoined.await;
    let (call, anchor) = (relay.id.as_str(), relay.anchor.name.as_str());
    match &outcome {
        Ok(()) => info!(call, anchor, "this node relays the call again"),
        Err(problem) => {
            if problem.reason != Some(Refusal::NoCall) {
                warn!(call, anchor, problem = problem.error, "this node could not rejoin the call");
            }
            relay.detach();
            relay.anchor = before;
        }
    }
    outcome
}
