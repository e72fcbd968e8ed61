//! Getting a call's whole [`Picture`]: from this node's engine, or from another node.

use serde::Deserialize;
use serde_json::Value;

use super::{
    client::Onward,
    membership::Membership,
    messages::{Ask, Reply},
    peer::Peer,
    picture::{Figure, Picture, Place, Turn},
    trunks::Trunks,
};
use crate::{
    CallHandle, CallSettings, Name, Participant, ParticipantState, Priority, Role,
    server::problem::Problem,
};

pub async fn of_own(
    membership: &Membership,
    trunks: &Trunks,
    call: &CallHandle,
) -> Result<Picture, Problem> {
    let (id, state) = (call.id(), call.state()?.await?);
    let (streams, mut relayed) = (membership.node.streams.of_call(&id), trunks.places(id));
    let figure =
        |ParticipantState { participant, muted, signalled, talking, is_awaited, .. }| {
            let name = participant.name;
            let place = relayed.remove(&name).unwrap_or_else(|| Place {
                node: membership.own.name,
                has_media: streams.contains_key(&name),
                phone: streams
                    .get(&name)
                    .filter(|it| it.is_sip)
                    .and_then(|_| membership.node.streams.phone(id, name)),
            });
            let talking = talking && participant.role == Role::Dispatcher;
            (
                name,
                Figure {
                    participant,
                    place: Some(place).filter(|_| !is_awaited),
                    muted,
                    signalled,
                    talking,
                },
            )
        };
    let known = membership.gallery.look_at(&id, |picture| picture.talker).flatten();
    let mut picture = Picture::default();
    picture.talker = state.talker.map(|talker| Turn {
        who: talker.who,
        priority: talker.priority,
        since_ms: known.filter(|it| it.who == talker.who).map_or(state.at_ms, |it| it.since_ms),
    });
    picture.figures = state.participants.into_iter().map(figure).collect();
    (picture.settings, picture.is_plain) = (Some(call.settings().clone()), call.group().is_none());
    (picture.at_ms, picture.emergency) = (state.at_ms, state.emergency);
    (picture.last_data_id, picture.last_event) = (state.last_data_id, state.last_event);
    picture.originator_info = state.originator_info;
    picture.life = membership.gallery.look_at(&id, |picture| picture.life).unwrap_or_default();
    Ok(picture)
}

/// `None` if `peer` is not the call's anchor.
pub async fn fetch(
    membership: &Membership,
    peer: &Peer,
    call: Name,
) -> Result<Option<Picture>, Problem> {
    if peer.is_of_first_release() {
        let answer =
            membership.client.pass_on(peer, Onward::describe(call, None).no_further()).await?;
        return Ok(answer
            .ok()
            .and_then(|passed| read_first_release(&passed.body, peer))
            .map(|it| it.1));
    }
    match membership.client.ask(peer, &Ask::Pictures { only: Some(call) }).await? {
        Reply::Pictures { mut calls, .. } => Ok(calls.pop().map(|(_, picture)| picture)),
        _ => Ok(None),
    }
}

/// With the number of an event that came before them all, if the node tells it.
pub async fn fetch_all(
    membership: &Membership,
    peer: &Peer,
) -> Result<(Vec<(Name, Picture)>, Option<u64>), Problem> {
    if peer.is_of_first_release() {
        let list = membership.client.pass_on(peer, Onward::list(None)).await??.body;
        let states = list["calls"].as_array().into_iter().flatten();
        return Ok((states.filter_map(|state| read_first_release(state, peer)).collect(), None));
    }
    match membership.client.ask(peer, &Ask::Pictures { only: None }).await? {
        Reply::Pictures { calls, after } => Ok((calls, Some(after))),
        _ => Err(peer.unreachable("its answer does not fit")),
    }
}

#[derive(Deserialize)]
struct FirstState {
    id: Name,
    anchor: Name,
    at_ms: u64,
    emergency: bool,
    talker: Option<FirstTalker>,
    participants: Vec<serde_json::Map<String, Value>>,
    settings: CallSettings,
}

#[derive(Deserialize)]
struct FirstTalker {
    who: Name,
    priority: Priority,
}

/// A node of release 0.1 gives only the state that its clients get.
fn read_first_release(state: &Value, peer: &Peer) -> Option<(Name, Picture)> {
    let state = FirstState::deserialize(state).ok().filter(|state| state.anchor == peer.name)?;
    let figure = |mut fields: serde_json::Map<String, Value>| {
        let (talking, rtp) = (fields.remove("talking"), fields.remove("rtp"));
        let participant = Participant::deserialize(Value::Object(fields)).ok()?;
        let node = rtp.and_then(|rtp| Name::deserialize(&rtp["node"]).ok());
        let place = node.map(|node| Place { node, has_media: true, phone: None });
        let talking = talking == Some(true.into()) && participant.role == Role::Dispatcher;
        Some((participant.name, Figure { place, talking, ..Figure::new(participant) }))
    };
    let mut picture = Picture::default();
    picture.figures = state.participants.into_iter().filter_map(figure).collect();
    picture.talker =
        state.talker.map(|it| Turn { who: it.who, priority: it.priority, since_ms: state.at_ms });
    picture.is_plain = state.settings.originator.is_none();
    (picture.at_ms, picture.emergency) = (state.at_ms, state.emergency);
    picture.settings = Some(state.settings);
    Some((state.id, picture))
}
