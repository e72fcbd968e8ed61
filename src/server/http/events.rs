//! `GET /v1/events`: server-sent events, numbered so that a client can resume.

use std::convert::Infallible;

use axum::{
    extract::Query,
    http::{HeaderMap, StatusCode, request::Parts},
    response::{
        IntoResponse, Response, Sse,
        sse::{self, KeepAlive},
    },
};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::json;

use crate::{
    Events, Name, RecvError,
    server::{node::Node, problem::Problem},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Filter {
    call: Option<Name>,
}

/// The events after `Last-Event-ID`, or else from now on.
pub fn resumed(node: &Node, headers: &HeaderMap) -> Result<Events, Problem> {
    let Some(last) = headers.get("last-event-id") else { return Ok(node.engine.events()) };
    let last = last.to_str().ok().and_then(|text| text.trim().parse().ok());
    let last = last.ok_or_else(|| {
        Problem::new(
            StatusCode::BAD_REQUEST,
            "Last-Event-ID is the `id` of an event, which is a number",
        )
    })?;
    Ok(node.engine.events().after(last))
}

pub fn follow(node: &Node, parts: &Parts) -> Result<Response, Problem> {
    let Query(Filter { call }) = Query::try_from_uri(&parts.uri)
        .map_err(|why| Problem::new(StatusCode::BAD_REQUEST, why))?;
    let events = call.into_iter().fold(resumed(node, &parts.headers)?, Events::of_call);
    let messages = stream::unfold(events, move |mut events| async move {
        let data = match events.recv_async().await {
            Ok(event) => json!(event),
            Err(RecvError::Missed(count)) => json!({ "event": "missed", "count": count }),
            Err(_) => return None,
        };
        Some((
            sse::Event::default().id(events.last_number().to_string()).data(data.to_string()),
            events,
        ))
    });
    // The comment tells a client at once that it is following.
    let messages = stream::iter([sse::Event::default().comment("following")]).chain(messages);
    Ok(Sse::new(messages.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default()).into_response())
}
