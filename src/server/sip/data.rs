//! Application data that a dispatcher sends, as a MESSAGE (TS 42.068, 4 r; RFC 3428).

use std::sync::Arc;

use serde_json::json;

use super::{
    headers::Rejection,
    stack::{Incoming, Message, header},
    state::Sip,
};
use crate::{Command, Name, Recipients, Refusal, server::calls::Asked};

const OCTETS: &str = "application/octet-stream";

/// Gives `None` for what only says that someone is typing, or has read something.
pub fn command(request: &Message, who: Name) -> Result<Option<Command>, Rejection> {
    let (who, everyone, text) = (Some(who), Recipients::default(), request.body_text());
    let is_utf_16 =
        request.get("Content-Type").is_some_and(|it| it.to_ascii_lowercase().contains("utf-16"));
    match request.content_type().as_str() {
        _ if request.body.is_empty() => Ok(None),
        "application/im-iscomposing+xml" | "message/imdn+xml" => Ok(None),
        "text/plain" | "" if !is_utf_16 => {
            Ok(Some(Command::send_text(who, text.trim_end_matches(['\r', '\n']), everyone)))
        }
        OCTETS => Ok(Some(Command::send_data(who, &request.body, everyone))),
        _ => Err(Rejection(415, vec![header("Accept", format!("text/plain, {OCTETS}"))])),
    }
}

async fn send(sip: &Sip, request: &Message, call: Name, who: Name) -> Result<(), Rejection> {
    let Some(command) = command(request, who)? else { return Ok(()) };
    let asked = Asked { written: json!(command).to_string().into(), what: command, via: None };
    let refusal = match sip.calls.command(call, asked).await {
        Ok(caused) => serde_json::from_value(json!(caused)["events"][0]["reason"].take()).ok(),
        Err(problem) => Some(problem.reason.ok_or(503)?),
    };
    match refusal {
        None => Ok(()),
        Some(Refusal::TooLong) => Err(Rejection::because(413, "data holds 140 octets at most")),
        Some(Refusal::NoCall) => Err(Rejection::because(480, "the call is not on-going")),
        Some(Refusal::UnknownParticipant) => Err(Rejection::because(403, "join the call first")),
        Some(_) => Err(Rejection::because(403, "the register does not allow it")),
    }
}

pub async fn take(sip: Arc<Sip>, incoming: Incoming, call: Name, who: Name) {
    match send(&sip, &incoming.request, call, who).await {
        Ok(()) => incoming.reply(200, Vec::new()),
        Err(Rejection(status, headers)) => incoming.reply(status, headers),
    }
}

/// Most phones send a text to a number, and not within the call.
pub async fn take_outside_dialog(sip: Arc<Sip>, incoming: Incoming, who: Name) {
    let dialled = sip.dialled(&incoming.request);
    let group = sip.calls.groups(None, None).into_iter().find(|it| Some(it.reference) == dialled);
    match group {
        Some(group) if group.group.names(&who) => take(sip, incoming, group.reference, who).await,
        Some(_) => incoming.reply(403, Vec::new()),
        None => incoming.reply(404, Vec::new()),
    }
}
