//! A member of a cluster, as it describes itself.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::{Name, server::problem::Problem};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Peer {
    pub name: Name,
    pub url: String,
    /// What other nodes show to be let in.
    pub key: String,
    #[serde(default)]
    pub sip: Option<SocketAddr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sip_tls: Option<SocketAddr>,
}

impl Peer {
    pub fn unreachable(&self, why: impl std::fmt::Display) -> Problem {
        Problem::unavailable(format!("the node {} cannot be reached: {why}", self.name))
    }
}
