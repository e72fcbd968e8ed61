//! This node as a member: what it knows of the others, and how it reaches them.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tracing::{error, info};

use super::{
    client::Client, departures::Departures, etcd::Etcd, fanout::Fanout, gallery::Gallery,
    peer::Peer,
};
use crate::{
    Name,
    input::Fields,
    server::{
        config::SharedRegister,
        node::{Node, Phones},
    },
};

/// How often trunks and claims are looked over.
pub const ROUND: Duration = Duration::from_millis(100);

/// A node that is heard sends something at least every 100 ms, and one of release 0.1 every 500 ms.
const UNHEARD_AFTER: [Duration; 2] = [Duration::from_millis(400), Duration::from_millis(800)];
/// A node that has been heard this lately is worth asking.
const WORTH_ASKING: Duration = Duration::from_secs(1);

pub struct Contact {
    pub peer: Peer,
    /// `None` while its feed is closed.
    pub heard: Option<Instant>,
    /// Its machine has said that the process is gone.
    pub has_ended: bool,
    pub has_failed: bool,
}

impl Contact {
    fn is_heard_within(&self, time: Duration) -> bool {
        self.heard.is_some_and(|heard| heard.elapsed() < time)
    }
}

pub struct Membership {
    pub node: Arc<Node>,
    pub own: Peer,
    pub etcd: Arc<Etcd>,
    pub client: Client,
    pub fanout: Fanout,
    /// Held from claiming a call to starting it, and while claims are set right.
    pub claims: tokio::sync::Mutex<()>,
    pub gallery: Gallery,
    pub departures: Departures,
    /// The phones that were in a call when it came to this node.
    pub recalled: Phones,
    /// When this process will end, once that is known.
    pub leaves_at: OnceLock<Instant>,
    /// The nodes whose feeds are followed, by their keys.
    pub contacts: Mutex<HashMap<String, Contact>>,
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
            gallery: Gallery::new(own.clone(), node.engine.clone()),
            departures: Departures::default(),
            recalled: Phones::default(),
            leaves_at: OnceLock::new(),
            contacts: Mutex::default(),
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

    /// The other nodes that are members, were when etcd last answered, or are heard without it.
    pub fn peers(&self) -> Vec<Peer> {
        let mut peers = self.etcd.view.borrow().nodes.clone();
        peers.extend(self.peers_heard().into_iter().map(|peer| (peer.name, peer)));
        peers.into_values().filter(|peer| peer.name != self.own.name).collect()
    }

    pub fn peers_heard(&self) -> Vec<Peer> {
        let contacts = self.contacts.lock();
        contacts
            .values()
            .filter(|it| it.is_heard_within(WORTH_ASKING))
            .map(|it| it.peer.clone())
            .collect()
    }

    pub fn peer(&self, name: &Name) -> Option<Peer> {
        let listed = self.etcd.view.borrow().nodes.get(name).cloned();
        let heard = || self.peers_heard().into_iter().find(|peer| peer.name == *name);
        listed.or_else(heard).filter(|peer| peer.name != self.own.name)
    }

    /// Whether etcd lists this very process.
    pub fn is_member(&self, peer: &Peer) -> bool {
        self.etcd.view.borrow().nodes.get(&peer.name) == Some(peer)
    }

    pub fn is_heard(&self, peer: &Peer) -> bool {
        self.contacts.lock().get(&peer.key).is_some_and(|it| it.is_heard_within(WORTH_ASKING))
    }

    /// One that has only just been found is not.
    pub fn is_silent(&self, peer: &Peer) -> bool {
        let is_silent =
            |it: &Contact| it.has_failed || it.heard.is_some() && !it.is_heard_within(WORTH_ASKING);
        self.contacts.lock().get(&peer.key).is_some_and(is_silent)
    }

    /// What this node says as a witness.
    pub fn hears(&self, name: Name) -> bool {
        self.contacts.lock().values().any(|it| {
            it.peer.name == name
                && it.is_heard_within(UNHEARD_AFTER[usize::from(it.peer.is_of_first_release())])
        })
    }

    pub fn has_ended(&self, peer: &Peer) -> bool {
        self.contacts.lock().get(&peer.key).is_some_and(|contact| contact.has_ended)
    }

    /// Nothing says that this process has ended, and no other has taken its name.
    pub fn may_come_back(&self, peer: &Peer) -> bool {
        let is_followed = self.contacts.lock().get(&peer.key).is_some_and(|it| !it.has_ended);
        is_followed && self.peer(&peer.name).is_none_or(|named| named == *peer)
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.etcd.view.borrow().problem.clone());
        let contacts = self.contacts.lock();
        let failed = contacts.values().filter(|contact| contact.has_failed);
        warnings.extend(failed.map(|it| format!("the node {} cannot be reached", it.peer.name)));
        warnings
    }

    pub fn has_first_release(&self) -> bool {
        self.contacts.lock().values().any(|contact| contact.peer.is_of_first_release())
    }

    /// Who has the call's flag, if anyone, or `None` without etcd.
    pub fn flag(&self, call: &Name) -> Option<Option<Name>> {
        let view = self.etcd.view.borrow();
        view.is_current.then(|| view.calls.get(call).map(|claim| claim.anchor))
    }

    /// Each call with the node that has its flag. There are none without etcd.
    pub fn flags(&self) -> Vec<(Name, Name)> {
        let view = self.etcd.view.borrow();
        view.calls
            .iter()
            .filter(|_| view.is_current)
            .map(|(id, claim)| (*id, claim.anchor))
            .collect()
    }

    /// The other node that anchors a call, as far as is known without asking.
    pub fn anchor_of(&self, call: &Name) -> Option<Peer> {
        let source = self.gallery.source(call).filter(|source| source.anchor != self.own);
        let flagged = || self.peer(&self.flag(call)??);
        match source {
            Some(source) if source.is_sound() => Some(source.anchor),
            source => flagged().or(source
                .map(|it| it.anchor)
                .filter(|it| self.peer(&it.name).as_ref() == Some(it))),
        }
    }

    pub fn server_of(&self, cell: &Name) -> Option<Name> {
        self.cells.lock().get(cell).copied()
    }
}
