//! Several nodes as one bridge (TS 43.068, 11.3.1 and 11.3.8). Each call has one *anchor*, which
//! mixes and settles the uplink. A *relay* serves its own cells from one stream.
//!
//! ```text
//!            etcd: members, register, who anchors what
//!              │                              │
//! cells ◀──▶ anchor ◀── trunk (UDP) ──▶ relay ◀──▶ cells
//!              └──── requests, events (HTTP) ─┘
//! ```
//!
//! A running call needs nothing from etcd.

mod anchors;
mod answers;
mod claims;
mod client;
mod departures;
mod etcd;
mod fanout;
mod feed;
mod gallery;
mod graves;
mod handover;
mod join_turns;
mod leavers;
mod membership;
mod messages;
mod peer;
mod picture;
mod portrait;
mod records;
mod relay;
mod relayed;
mod relays;
mod review;
mod routing;
mod seal;
mod states;
mod succession;
mod survey;
mod takeover;
mod tenancy;
pub(super) mod trunk;
mod trunks;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use anchors::Cluster;
use feed::Feeds;
use membership::{Membership, ROUND};
use peer::{Peer, REVISION};
use relays::Relays;
use review::Review;
use trunks::Trunks;

use super::{config::SipAddresses, node::Node, secret::secret};
use crate::Name;

/// How long a node waits for etcd at its start before it carries on alone.
const FIRST_CONTACT: Duration = Duration::from_secs(4);

/// Joins the cluster. `url` and `sip` are where the front ends really listen.
pub async fn start(
    node: &Arc<Node>,
    name: Name,
    url: &str,
    sip: SipAddresses,
) -> io::Result<Arc<Cluster>> {
    let config = &node.config;
    if config.cluster.url.is_none() && config.listen.ip().is_unspecified() {
        return Err(io::Error::other(
            "other nodes cannot reach this address; listen on one of this machine's, or set `url` in [cluster]",
        ));
    }
    let advertised = |local: SocketAddr| {
        Some(node.streams.advertised(local)).filter(|it| !it.ip().is_unspecified())
    };
    let own = Peer {
        name,
        url: config.cluster.url.as_deref().unwrap_or(url).trim_end_matches('/').to_owned(),
        key: secret()?,
        sip: sip.plain.and_then(advertised),
        sip_tls: sip.tls.and_then(advertised),
        revision: REVISION,
    };
    let membership = Arc::new(Membership::start(node.clone(), own)?);
    let trunks = Arc::new(Trunks::new(membership.clone()));
    let relays = Arc::new(Relays::new(membership.clone()));
    let feeds = Arc::new(Feeds::new(membership.clone(), relays.clone()));
    let cluster =
        Arc::new(Cluster { membership, trunks, relays, feeds, join_turns: Default::default() });
    keep_up(cluster.clone()).await;
    Ok(cluster)
}

/// Takes a first look at etcd, and starts the tasks that follow it.
async fn keep_up(cluster: Arc<Cluster>) {
    let mut views = cluster.membership.etcd.view.subscribe();
    // If etcd does not answer, the node's health says so.
    let _ = tokio::time::timeout(FIRST_CONTACT, views.wait_for(|view| view.is_current)).await;
    let mut register = None;
    let mut look = {
        let cluster = cluster.clone();
        move || {
            cluster.feeds.follow_every_peer();
            cluster.membership.follow_register(&mut register);
        }
    };
    look();
    let Cluster { membership, trunks, relays, .. } = &*cluster;
    let (membership, trunks, relays) = (membership.clone(), trunks.clone(), relays.clone());
    tokio::spawn(Review { membership, trunks, relays }.run());
    tokio::spawn(claims::keep_right(cluster.handover()));
    tokio::spawn(async move {
        let mut round = tokio::time::interval(ROUND);
        loop {
            tokio::select! {
                _ = views.changed() => look(),
                _ = round.tick() => cluster.trunks.supervise(),
            }
        }
    });
}
