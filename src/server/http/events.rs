//! `GET /v1/events`: server-sent events, numbered so that a client can resume.

use std::{convert::Infallible, sync::Arc};

use axum::{
    extract::Query,
    http::{HeaderMap, HeaderValue, StatusCode},
    response::{
        IntoResponse, Response, Sse,
        sse::{self, KeepAlive},
    },
};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{api::Api, request::Request, rights};
use crate::{
    Events, Name, RecvError,
    server::{node::Node, problem::Problem},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Filter {
    call: Option<Name>,
}

fn last_seen(headers: &HeaderMap) -> Result<Option<u64>, Problem> {
    let read = |last: &HeaderValue| {
        last.to_str().ok().and_then(|text| text.trim().parse().ok()).ok_or_else(|| {
            Problem::bad_request("Last-Event-ID is the `id` of an event, which is a number")
        })
    };
    headers.get("last-event-id").map(read).transpose()
}

/// The events after `Last-Event-ID`, or else from now on.
pub fn resumed(node: &Node, headers: &HeaderMap) -> Result<Events, Problem> {
    Ok(last_seen(headers)?.into_iter().fold(node.engine.events(), Events::after))
}

fn missed(count: u64) -> Value {
    json!({ "at_ms": 0, "event": "missed", "count": count })
}

fn message(events: &Events, data: &Value) -> sse::Event {
    sse::Event::default().id(events.last_number().to_string()).data(data.to_string())
}

pub fn follow(api: &Arc<Api>, request: &Request) -> Result<Response, Problem> {
    let (node, parts, principal) = (&api.node, &request.parts, request.principal);
    let Query(Filter { call }) = Query::try_from_uri(&parts.uri)
        .map_err(|why| Problem::new(StatusCode::BAD_REQUEST, why))?;
    let events = call.into_iter().fold(resumed(node, &parts.headers)?, Events::of_call);
    // A number from before a restart, or from another node, says nothing of what has been seen here.
    let is_foreign = last_seen(&parts.headers)?.is_some_and(|it| it != 0 && !events.has_given(it));
    let gap = is_foreign.then(|| message(&events, &missed(1)));
    let messages = stream::unfold(
        (events, api.clone(), request.ticket().cloned()),
        move |(mut events, api, ticket)| async move {
            let data = loop {
                match events.recv_async().await {
                    _ if ticket.as_ref().is_some_and(|it| !api.sessions.holds(it)) => return None,
                    Ok(event) if event.is_move_to_another_node() => {}
                    Ok(event)
                        if event.call.is_some_and(|id| !rights::sees(&api, principal, &id)) => {}
                    Ok(event) => break json!(event),
                    Err(RecvError::Missed(count)) => break missed(count),
                    Err(_) => return None,
                }
            };
            Some((message(&events, &data), (events, api, ticket)))
        },
    );
    // The comment tells a client at once that it is following.
    let opening = [sse::Event::default().comment("following")].into_iter().chain(gap);
    let messages = stream::iter(opening).chain(messages);
    Ok(Sse::new(messages.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default()).into_response())
}
