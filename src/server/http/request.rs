//! A request that has been read whole.

use std::net::IpAddr;

use axum::{
    body::{Bytes, to_bytes},
    extract::{FromRequestParts, RawPathParams},
    http::{StatusCode, request::Parts},
};

use super::{
    api::{Api, PATIENCE},
    guard,
    sessions::{Principal, Ticket},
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
        let text = |wanted| {
            parameters.iter().flatten().find(|(key, _)| *key == wanted).map(|(_, text)| text)
        };
        let named = |wanted| Name::new(text(wanted)?).ok();
        Ok(Self {
            id: named("id").or(named("reference")),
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

    pub fn asked<T>(
        &self,
        read: impl FnOnce(Fields) -> Result<T, Mistake>,
    ) -> Result<Asked<T>, Problem> {
        let what = Fields::from_json(&self.body).and_then(read)?;
        Ok(Asked { what, written: self.body.clone(), via: self.via })
    }
}
