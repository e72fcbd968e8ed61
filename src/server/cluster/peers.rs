//! Requests between nodes. A node lets in whoever shows the key that it has stored in etcd, so
//! being able to read etcd is what makes a member.

use std::{collections::HashMap, io, net::SocketAddr, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::State,
    http::{HeaderMap, Method, StatusCode, request::Parts},
    response::Response,
    routing::{get, post},
};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, utf8_percent_encode};
use serde::{Deserialize, Serialize, Serializer};

use super::Cluster;
use crate::{
    CallSettings, Command, Name,
    server::{
        cluster_config::ClusterConfig,
        http::{IDLE, bears},
        problem::Problem,
        requests::{NewParticipant, StreamView},
        service::{Node, Service},
    },
};

const NODE_HEADER: &str = "x-vgcs-node";
const PATH: &str = "/v1/cluster";
pub const FEED_PATH: &str = "/v1/cluster/events";
const PATIENCE: Duration = Duration::from_millis(600);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Ask {
    /// A relay asks for a trunk. Its earlier one, if any, is given up.
    Attach {
        call: Name,
        address: SocketAddr,
        key: u64,
        emergency: bool,
    },
    Join {
        key: u64,
        number: u32,
        member: Box<NewParticipant>,
    },
    /// Which of a trunk's participants are still in the call.
    Members {
        call: Name,
        key: u64,
    },
    Command {
        call: Name,
        command: Box<Command>,
    },
    /// The anchor asks for a relay's media statistics.
    Streams {
        call: Name,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Told {
    Attached {
        address: SocketAddr,
        #[serde(serialize_with = "without_new_defaults")]
        settings: Box<CallSettings>,
        emergency: bool,
    },
    Done,
    Members(Vec<u32>),
    Streams(HashMap<Name, StreamView>),
    /// The call goes on, without this trunk.
    Detached,
    /// The call is not on this node.
    Ended,
}

/// A node of release 0.1 refuses settings that it does not know, so those are sent only when changed.
fn without_new_defaults<S: Serializer>(settings: &CallSettings, to: S) -> Result<S::Ok, S::Error> {
    let mut written = serde_json::to_value(settings).map_err(serde::ser::Error::custom)?;
    if let Some(fields) = written.as_object_mut().filter(|_| settings.gate) {
        fields.remove("gate");
    }
    written.serialize(to)
}

pub fn client(config: &ClusterConfig) -> io::Result<reqwest::Client> {
    #[allow(
        deprecated,
        reason = "the other provider needs a long C build, and etcd's client uses this one"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let authority = config.authority.as_ref().map(std::fs::read).transpose()?.unwrap_or_default();
    let builder = reqwest::Client::builder()
        .no_proxy()
        .pool_idle_timeout(IDLE / 2)
        .connect_timeout(PATIENCE)
        .redirect(reqwest::redirect::Policy::none());
    reqwest::Certificate::from_pem_bundle(&authority)
        .and_then(|roots| builder.tls_certs_only(roots).build())
        .map_err(io::Error::other)
}

pub fn routes() -> Router<Arc<Service>> {
    fn member(service: &Service, headers: &HeaderMap) -> Result<(Arc<Cluster>, Name), Problem> {
        let known = service
            .cluster
            .get()
            .and_then(|cluster| Some((cluster.clone(), cluster.sender(headers)?)));
        known.ok_or_else(|| {
            Problem::new(StatusCode::UNAUTHORIZED, "this route is for the nodes of a cluster")
        })
    }
    async fn answer(
        State(service): State<Arc<Service>>,
        headers: HeaderMap,
        body: axum::body::Bytes,
    ) -> Result<Json<Told>, Problem> {
        let (cluster, node) = member(&service, &headers)?;
        let ask = serde_json::from_slice(&body)
            .map_err(|why| Problem::new(StatusCode::BAD_REQUEST, why))?;
        tokio::spawn(async move { cluster.answer(node, ask).await })
            .await
            .map_err(Problem::unavailable)?
            .map(Json)
    }
    async fn feed(State(service): State<Arc<Service>>, parts: Parts) -> Result<Response, Problem> {
        let (cluster, node) = member(&service, &parts.headers)?;
        cluster.feed(node, &parts)
    }
    Router::new().route(PATH, post(answer)).route(FEED_PATH, get(feed))
}

pub fn unreachable(node: &Node, why: impl std::fmt::Display) -> Problem {
    Problem::unavailable(format!("the node {} cannot be reached: {why}", node.name))
}

impl Cluster {
    /// The node that a request comes from, if it comes from one.
    pub fn sender(&self, headers: &HeaderMap) -> Option<Name> {
        let name = headers.get(NODE_HEADER).filter(|_| bears(headers, &self.own.key))?;
        Name::new(&percent_decode(name.as_bytes()).decode_utf8().ok()?).ok()
    }

    pub(super) fn request(
        &self,
        node: &Node,
        method: Method,
        path: &str,
    ) -> reqwest::RequestBuilder {
        let name = utf8_percent_encode(&self.own.name, NON_ALPHANUMERIC).to_string();
        self.client
            .request(method, format!("{}{path}", node.url))
            .bearer_auth(&node.key)
            .header(NODE_HEADER, name)
    }

    pub(super) async fn ask(&self, node: &Node, ask: &Ask) -> Result<Told, Problem> {
        let response = self
            .request(node, Method::POST, PATH)
            .json(ask)
            .timeout(2 * PATIENCE)
            .send()
            .await
            .map_err(|why| unreachable(node, why))?;
        match response.status() {
            StatusCode::OK => response.json().await.map_err(|why| unreachable(node, why)),
            StatusCode::UNAUTHORIZED => Err(unreachable(node, "it has restarted")),
            status => Err(Problem {
                status,
                ..response.json().await.map_err(|why| unreachable(node, why))?
            }),
        }
    }

    async fn answer(&self, node: Name, ask: Ask) -> Result<Told, Problem> {
        match ask {
            Ask::Attach { call, address, key, emergency } => {
                self.attach_relay(call, node, address, key, emergency).await
            }
            Ask::Join { key, number, member } => self.join_remote(key, number, *member).await,
            Ask::Members { call, key } => Ok(self.remote_members(call, key)),
            Ask::Command { call, command } => {
                self.service.command(&self.service.call(&call)?, *command).await.map(|_| Told::Done)
            }
            Ask::Streams { call } => Ok(Told::Streams(self.service.streams.views(&call))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_setting_that_the_first_release_lacks_is_sent_only_when_changed() {
        for gate in [true, false] {
            let settings = Box::new(CallSettings { gate, ..CallSettings::default() });
            let address = ([127, 0, 0, 1], 1).into();
            let told = Told::Attached { address, settings, emergency: false };
            let written = serde_json::to_string(&told).unwrap();
            assert_eq!(written.contains("gate"), !gate);
            let read = serde_json::from_str(&written).unwrap();
            assert!(matches!(read, Told::Attached { settings, .. } if settings.gate == gate));
        }
    }
}
