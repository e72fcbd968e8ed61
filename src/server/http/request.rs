//! A request that has been read whole.

use axum::{
    body::{Bytes, to_bytes},
    extract::{FromRequestParts, RawPathParams},
    http::{StatusCode, request::Parts},
};

use super::{
    api::{Api, PATIENCE},
    guard,
};
use crate::{
    Name, Refusal,
    input::{Fields, Mistake},
    server::{calls::Asked, peers::Sender, problem::Problem},
};

pub struct Request {
    pub parts: Parts,
    pub via: Option<Sender>,
    name: Option<Name>,
    id: Option<Name>,
    pub body: Bytes,
}

impl Request {
    pub async fn read(
        api: &Api,
        request: axum::extract::Request,
        most_kilobytes: usize,
    ) -> Result<Self, Problem> {
        let (mut parts, body) = request.into_parts();
        let too_long = format!("a body holds {most_kilobytes} KB at most");
        let body = tokio::time::timeout(PATIENCE, to_bytes(body, most_kilobytes << 10))
            .await
            .map_err(|_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not come"))?
            .map_err(|_| Problem::new(StatusCode::PAYLOAD_TOO_LARGE, too_long))?;
        let parameters = RawPathParams::from_request_parts(&mut parts, &()).await.ok();
        let named = |wanted| {
            let (_, text) = parameters.iter().flatten().find(|(key, _)| *key == wanted)?;
            Name::new(text).ok()
        };
        let via = guard::sender(api, &parts.headers);
        Ok(Self { id: named("id").or(named("reference")), name: named("name"), via, parts, body })
    }

    /// The call in the path.
    pub fn id(&self) -> Result<Name, Problem> {
        self.id.ok_or(Refusal::NoCall.into())
    }

    /// The participant in the path.
    pub fn who(&self) -> Result<Name, Problem> {
        self.name.ok_or(Refusal::UnknownParticipant.into())
    }

    pub fn asked<T>(
        &self,
        read: impl FnOnce(Fields) -> Result<T, Mistake>,
    ) -> Result<Asked<T>, Problem> {
        let what = Fields::from_json(&self.body).and_then(read)?;
        Ok(Asked { what, written: self.body.clone(), via: self.via })
    }
}
