//! This node as a member: what it knows of the others, and how it reaches them.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tracing::{error, info};

use super::{client::Client, etcd::Etcd, fanout::Fanout, peer::Peer};
use crate::{
    Name,
    input::Fields,
    server::{config::SharedRegister, node::Node},
};

/// How often trunks and claims are looked over.
pub const ROUND: Duration = Duration::from_millis(100);

pub struct Membership {
    pub node: Arc<Node>,
    pub own: Peer,
    pub etcd: Arc<Etcd>,
    pub client: Client,
    pub fanout: Fanout,
    /// Held from claiming a call to starting it, and while claims are set right.
    pub claims: tokio::sync::Mutex<()>,
    /// The calls that other nodes have spoken of, which is all there is to go by without etcd.
    pub heard: Mutex<HashMap<Name, Peer>>,
    /// Which node serves each cell.
    cells: Mutex<HashMap<Name, Name>>,
}

impl Membership {
    pub fn start(node: Arc<Node>, own: Peer) -> io::Result<Self> {
        let config = &node.config;
        Ok(Self {
            etcd: Etcd::start(&config.cluster, &own, config.register.source.clone())?,
            client: Client::new(&config.cluster, own.name)?,
            fanout: Fanout::start(config.engine.realtime)?,
            claims: Default::default(),
            heard: Mutex::default(),
            cells: Mutex::new(config.register.nodes.clone()),
            own,
            node,
        })
    }

    /// Takes the register from etcd, if it differs from the one `in_use`.
    pub fn follow_register(&self, in_use: &mut Option<Arc<[u8]>>) {
        let Some(stored) = self.etcd.view.borrow().register.clone() else { return };
        if in_use.replace(stored.clone()).as_ref() == Some(&stored) {
            return;
        }
        match Fields::from_json(&stored).and_then(|mut it| SharedRegister::take_from(&mut it)) {
            Err(mistake) => {
                error!(problem = %mistake, "the shared register cannot be read; the old one stays");
            }
            Ok(shared) => {
                self.node.engine.set_register(shared.register);
                *self.cells.lock() = shared.nodes;
                info!("the shared register is in use");
            }
        }
    }

    /// The other nodes that are members, or were when etcd last answered.
    pub fn peers(&self) -> Vec<Peer> {
        let view = self.etcd.view.borrow();
        view.nodes.values().filter(|peer| peer.name != self.own.name).cloned().collect()
    }

    pub fn peer(&self, name: &Name) -> Option<Peer> {
        self.etcd.view.borrow().nodes.get(name).filter(|peer| peer.name != self.own.name).cloned()
    }

    /// The node whose flag for the call is in etcd, as far as is known without asking.
    pub fn claimant(&self, call: &Name) -> Option<Name> {
        self.etcd.view.borrow().calls.get(call).map(|claim| claim.anchor)
    }

    /// The other node that anchors a call, as far as is known without asking.
    pub fn anchor_of(&self, call: &Name) -> Option<Peer> {
        let claimed = self.claimant(call).and_then(|name| self.peer(&name));
        let heard = self.heard.lock().get(call).cloned();
        if self.etcd.view.borrow().is_current { claimed.or(heard) } else { heard.or(claimed) }
    }

    pub fn server_of(&self, cell: &Name) -> Option<Name> {
        self.cells.lock().get(cell).copied()
    }
}
