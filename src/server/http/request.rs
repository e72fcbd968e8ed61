//! A request that has been read whole.

use std::net::IpAddr;

use axum::{
    body::{Body, Bytes},
    extract::{FromRequestParts, Query, RawPathParams},
    http::{StatusCode, request::Parts},
};
use futures_util::StreamExt;
use serde::Deserialize;
use tokio::time::{Instant, timeout_at};

use super::{
    api::{Api, PATIENCE},
    guard,
    routes::Operation,
    sessions::{Principal, Ticket},
    turns::{self, Turn},
};
use crate::{
    Name, Refusal,
    input::{Fields, Mistake},
    server::{calls::Asked, peers::Sender, problem::Problem},
};

pub struct Request {
    pub parts: Parts,
    pub via: Option<Sender>,
    pub principal: Principal,
    /// The names of a record and of a file in it.
    pub record_file: Option<(String, String)>,
    name: Option<Name>,
    id: Option<Name>,
    pub body: Bytes,
    _turn: Turn,
}

#[derive(Deserialize)]
struct Brevity {
    others: Option<usize>,
}

/// Gives the body, and the turn that it has waited for.
async fn read_body(
    body: Body,
    most_kilobytes: usize,
    turn: impl Future<Output = Turn>,
) -> Result<(Bytes, Turn), Problem> {
    let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
    let (mut waiting, mut turn, mut deadline) = (Some(turn), None, Instant::now() + PATIENCE);
    let is_late = |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not come");
    while let Some(chunk) = timeout_at(deadline, chunks.next()).await.map_err(is_late)? {
        let chunk =
            chunk.map_err(|why| Problem::bad_request(format!("the body broke off: {why}")))?;
        let length = bytes.len() + chunk.len();
        if length > most_kilobytes << 10 {
            let too_long = format!("a body holds {most_kilobytes} KB at most");
            return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, too_long));
        }
        if let Some(waiting) = waiting.take_if(|_| length > turns::SMALL_BODY) {
            let start = Instant::now();
            turn = waiting.await;
            deadline += start.elapsed();
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok((bytes.into(), turn))
}

impl Request {
    pub async fn read(
        api: &Api,
        request: axum::extract::Request,
        operation: Operation,
    ) -> Result<Self, Problem> {
        let (mut parts, body) = request.into_parts();
        let parameters = RawPathParams::from_request_parts(&mut parts, &()).await.ok();
        let text = |wanted| {
            parameters.iter().flatten().find(|(key, _)| *key == wanted).map(|(_, text)| text)
        };
        let named = |wanted| Name::new(text(wanted)?).ok();
        let id = named("id").or(named("reference"));
        let is_emergency = || id.is_some_and(|id| api.calls.is_emergency(&id));
        let turn = turns::for_large_body(operation, &parts.headers, is_emergency);
        let (body, mut turn) = read_body(body, operation.most_body_kilobytes(), turn).await?;
        if matches!(operation, Operation::ListCalls) {
            turn = turns::for_listing(&parts.headers).await;
        }
        Ok(Self {
            id,
            name: named("name"),
            record_file: text("name")
                .zip(text("file"))
                .map(|(name, file)| (name.to_owned(), file.to_owned())),
            via: guard::sender(api, &parts.headers),
            principal: parts
                .extensions
                .get::<Ticket>()
                .map_or(Principal::Operator, |it| it.principal),
            parts,
            body,
            _turn: turn,
        })
    }

    pub fn ticket(&self) -> Option<&Ticket> {
        self.parts.extensions.get()
    }

    pub fn client(&self) -> IpAddr {
        guard::client_of(&self.parts.extensions)
    }

    /// The call in the path.
    pub fn id(&self) -> Result<Name, Problem> {
        self.id.ok_or(Refusal::NoCall.into())
    }

    /// The participant in the path.
    pub fn who(&self) -> Result<Name, Problem> {
        self.name.ok_or(Refusal::UnknownParticipant.into())
    }

    /// `?others`: how many participants are wanted beside those who stand out.
    pub fn others(&self) -> Result<Option<usize>, Problem> {
        Ok(Query::<Brevity>::try_from_uri(&self.parts.uri).map_err(Problem::bad_request)?.others)
    }

    pub fn asked<T>(
        &self,
        read: impl FnOnce(Fields) -> Result<T, Mistake>,
    ) -> Result<Asked<T>, Problem> {
        let what = Fields::from_json(&self.body).and_then(read)?;
        Ok(Asked { what, written: self.body.clone(), via: self.via })
    }
}
