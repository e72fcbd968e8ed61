//! What nodes ask of each other, and the names under which it travels over HTTP.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use serde_json::Value;

use super::problem::Problem;
use crate::{Events, Name};

pub const NODE_HEADER: &str = "x-vgcs-node";
pub const HOPS_HEADER: &str = "x-vgcs-hops";
pub const ASK_PATH: &str = "/v1/cluster";
pub const FEED_PATH: &str = "/v1/cluster/events";
/// A connection with no request for this long is closed, so a node must not keep one as long.
pub const IDLE: Duration = Duration::from_secs(60);

/// A node that has shown the key.
#[derive(Clone, Copy)]
pub struct Sender {
    pub node: Name,
    /// How often the request has been passed on.
    pub hops: usize,
}

#[async_trait]
pub trait Peers: Send + Sync {
    /// What another node shows to be let in.
    fn key(&self) -> Option<&str>;

    async fn answer(&self, node: Name, question: &[u8]) -> Result<Value, Problem>;

    /// `events` as the lines that `node` follows.
    fn feed(&self, node: Name, events: Events) -> Result<BoxStream<'static, String>, Problem>;
}

/// The peers of a node that is in no cluster.
pub struct Nobody;

#[async_trait]
impl Peers for Nobody {
    fn key(&self) -> Option<&str> {
        None
    }

    async fn answer(&self, _: Name, _: &[u8]) -> Result<Value, Problem> {
        Err(Problem::only_for_nodes())
    }

    fn feed(&self, _: Name, _: Events) -> Result<BoxStream<'static, String>, Problem> {
        Err(Problem::only_for_nodes())
    }
}
