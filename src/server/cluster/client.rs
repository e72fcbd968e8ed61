//! Requests to other nodes: questions of the cluster's own, and clients' requests that are passed on.

use std::{error::Error, io, iter::successors, time::Duration};

use axum::body::Bytes;
use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{
    messages::{Ask, Reply},
    peer::Peer,
};
use crate::{
    Command, Name,
    server::{
        calls::{Answer, Asked, RecordFile},
        config::ClusterConfig,
        peers::{ASK_PATH, HOPS_HEADER, IDLE, NODE_HEADER, Sender},
        problem::Problem,
        requests::{NewCall, NewParticipant, Patch},
    },
};

const CONNECT_PATIENCE: Duration = Duration::from_millis(600);
const ASK_PATIENCE: Duration = Duration::from_millis(1200);
/// For the report of a long call.
const DRAW_PATIENCE: Duration = Duration::from_secs(60);
const PASS_ON_PATIENCE: Duration = Duration::from_secs(2);
/// To the node that serves a cell or should anchor a call, and on to the one that does.
const MOST_HOPS: usize = 3;

pub struct Client {
    http: Mutex<reqwest::Client>,
    own_name: String,
}

/// Why a node has given no answer.
#[derive(Clone, Copy, PartialEq)]
pub enum Lack {
    Silent,
    /// Its machine says that the process is gone.
    Ended,
}

/// A client's request, as another node's API takes it.
pub struct Onward {
    method: Method,
    path: String,
    body: Bytes,
    hops: usize,
}

/// Another node's answer to a request that it has carried out.
pub struct Passed {
    pub body: Value,
    pub is_created: bool,
}

impl Passed {
    pub fn answer<T>(self) -> Answer<T> {
        Answer::PassedOn(self.body)
    }
}

fn escaped(name: Name) -> String {
    utf8_percent_encode(&name, NON_ALPHANUMERIC).to_string()
}

impl Onward {
    pub fn start(new: &Asked<NewCall>) -> Self {
        Self::post("/v1/calls".to_owned(), new)
    }

    pub fn list(others: Option<usize>) -> Self {
        let query = others.map(|others| format!("?others={others}")).unwrap_or_default();
        Self::plain(Method::GET, format!("/v1/calls{query}"), None)
    }

    pub fn describe(call: Name, via: Option<Sender>) -> Self {
        Self::plain(Method::GET, format!("/v1/calls/{}", escaped(call)), via)
    }

    pub fn participant(call: Name, who: Name, via: Option<Sender>) -> Self {
        Self { method: Method::GET, ..Self::leave(call, who, via) }
    }

    pub fn release(call: Name, via: Option<Sender>) -> Self {
        Self { method: Method::DELETE, ..Self::describe(call, via) }
    }

    pub fn join(call: Name, new: &Asked<NewParticipant>) -> Self {
        Self::post(format!("/v1/calls/{}/participants", escaped(call)), new)
    }

    pub fn leave(call: Name, who: Name, via: Option<Sender>) -> Self {
        let path = format!("/v1/calls/{}/participants/{}", escaped(call), escaped(who));
        Self::plain(Method::DELETE, path, via)
    }

    pub fn command(call: Name, command: &Asked<Command>) -> Self {
        Self::post(format!("/v1/calls/{}/commands", escaped(call)), command)
    }

    pub fn change(call: Name, who: Name, patch: &Asked<Patch>) -> Self {
        Self {
            method: Method::PATCH,
            body: patch.written.clone(),
            ..Self::leave(call, who, patch.via)
        }
    }

    pub fn announce(call: Name, file: &Asked<()>) -> Self {
        Self::post(format!("/v1/calls/{}/announcements", escaped(call)), file)
    }

    /// The node answers for itself, and does not pass it on.
    pub fn no_further(self) -> Self {
        Self { hops: MOST_HOPS - 1, ..self }
    }

    fn plain(method: Method, path: String, via: Option<Sender>) -> Self {
        Self { method, path, body: Bytes::new(), hops: via.map_or(0, |sender| sender.hops) }
    }

    fn post<T>(path: String, asked: &Asked<T>) -> Self {
        Self { body: asked.written.clone(), ..Self::plain(Method::POST, path, asked.via) }
    }
}

fn connector(config: &ClusterConfig) -> io::Result<reqwest::Client> {
    #[allow(
        deprecated,
        reason = "the other provider needs a long C build, and etcd's client uses this one"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let authority = config.authority.as_ref().map(std::fs::read).transpose()?.unwrap_or_default();
    let builder = reqwest::Client::builder()
        .no_proxy()
        .pool_idle_timeout(IDLE / 2)
        .connect_timeout(CONNECT_PATIENCE)
        .redirect(reqwest::redirect::Policy::none());
    reqwest::Certificate::from_pem_bundle(&authority)
        .and_then(|roots| builder.tls_certs_only(roots).build())
        .map_err(io::Error::other)
}

/// Sends a request. Any answer but a refusal of the key is given.
pub async fn reach(request: RequestBuilder) -> Result<Response, Lack> {
    let is_refusal = |why: &(dyn Error + 'static)| {
        why.downcast_ref::<io::Error>()
            .is_some_and(|it| it.kind() == io::ErrorKind::ConnectionRefused)
    };
    match request.send().await {
        Ok(response) if response.status() == StatusCode::UNAUTHORIZED => Err(Lack::Ended),
        Ok(response) => Ok(response),
        Err(why) if successors(why.source(), |&why| why.source()).any(is_refusal) => {
            Err(Lack::Ended)
        }
        Err(_) => Err(Lack::Silent),
    }
}

impl Client {
    pub fn new(config: &ClusterConfig, own_name: Name) -> io::Result<Self> {
        Ok(Self { http: Mutex::new(connector(config)?), own_name: escaped(own_name) })
    }

    /// New connections go by the `authority` as it is now.
    pub fn reload(&self, config: &ClusterConfig) -> io::Result<()> {
        *self.http.lock() = connector(config)?;
        Ok(())
    }

    pub fn request(&self, peer: &Peer, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.lock().request(method, format!("{}{path}", peer.url));
        request.bearer_auth(&peer.key).header(NODE_HEADER, &self.own_name)
    }

    /// The answer's body is still to be read.
    pub async fn record_file(
        &self,
        peer: &Peer,
        wanted: RecordFile<'_>,
    ) -> Result<Response, Problem> {
        let [record, file] =
            [wanted.record, wanted.file].map(|it| utf8_percent_encode(it, NON_ALPHANUMERIC));
        let request = self.request(peer, Method::GET, &format!("/v1/records/{record}/{file}"));
        let request = wanted.range.into_iter().fold(request, |it, range| it.header("range", range));
        let answer = tokio::time::timeout(DRAW_PATIENCE, request.send()).await;
        answer.map_err(|why| peer.unreachable(why))?.map_err(|why| peer.unreachable(why))
    }

    /// For a node that may be gone.
    pub async fn probe(&self, peer: &Peer, ask: &Ask, patience: Duration) -> Result<Reply, Lack> {
        let request = self.request(peer, Method::POST, ASK_PATH).json(ask).timeout(patience);
        reach(request).await?.json().await.map_err(|_| Lack::Silent)
    }

    pub async fn probe_with(
        &self,
        peer: &Peer,
        onward: Onward,
        patience: Duration,
    ) -> Result<Value, Lack> {
        reach(self.onward(peer, onward).timeout(patience))
            .await?
            .json()
            .await
            .map_err(|_| Lack::Silent)
    }

    fn onward(&self, peer: &Peer, onward: Onward) -> RequestBuilder {
        self.request(peer, onward.method, &onward.path)
            .header(HOPS_HEADER, onward.hops + 1)
            .body(onward.body)
    }

    pub async fn ask(&self, peer: &Peer, ask: &Ask) -> Result<Reply, Problem> {
        let request = self.request(peer, Method::POST, ASK_PATH).json(ask).timeout(ASK_PATIENCE);
        let (_, reply) = exchange(peer, request).await??;
        Ok(reply)
    }

    /// The outer problem is that the peer gave no answer, and the inner one is its refusal.
    pub async fn pass_on(
        &self,
        peer: &Peer,
        onward: Onward,
    ) -> Result<Result<Passed, Problem>, Problem> {
        if onward.hops >= MOST_HOPS {
            let problem = "the nodes do not agree on the call's anchor yet; try again";
            return Err(Problem::unavailable(problem));
        }
        let request = self.onward(peer, onward).timeout(PASS_ON_PATIENCE);
        let answered = exchange(peer, request).await?;
        Ok(answered
            .map(|(status, body)| Passed { body, is_created: status == StatusCode::CREATED }))
    }
}

async fn exchange<T: DeserializeOwned>(
    peer: &Peer,
    request: RequestBuilder,
) -> Result<Result<(StatusCode, T), Problem>, Problem> {
    let unreachable = |why: reqwest::Error| {
        peer.unreachable(
            successors(Some(&why as &dyn Error), |&why| why.source()).last().unwrap_or(&why),
        )
    };
    let response = request.send().await.map_err(unreachable)?;
    match response.status() {
        StatusCode::UNAUTHORIZED => Err(peer.unreachable("it has restarted")),
        status if status.is_success() => {
            Ok(Ok((status, response.json().await.map_err(unreachable)?)))
        }
        status => Ok(Err(Problem { status, ..response.json().await.map_err(unreachable)? })),
    }
}
