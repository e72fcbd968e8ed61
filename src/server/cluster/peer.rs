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
    /// Of what nodes ask each other. Release 0.1 gives none.
    #[serde(default)]
    pub revision: u32,
}

pub const REVISION: u32 = 1;

impl Peer {
    pub fn is_of_first_release(&self) -> bool {
        self.revision == 0
    }

    /// One address of its API, which says by which way it is reached.
    pub async fn address(&self) -> Result<Option<SocketAddr>, Problem> {
        let url = reqwest::Url::parse(&self.url).map_err(|why| self.unreachable(why))?;
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let found = tokio::net::lookup_host((host, url.port_or_known_default().unwrap_or(0))).await;
        Ok(found.map_err(|why| self.unreachable(why))?.next())
    }

    pub fn unreachable(&self, why: impl std::fmt::Display) -> Problem {
        Problem::unavailable(format!("the node {} cannot be reached: {why}", self.name))
    }
}
