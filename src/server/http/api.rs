//! What the handlers work with.

use std::{sync::Arc, time::Duration};

use super::sessions::Sessions;
use crate::server::{calls::Calls, node::Node, peers::Peers, webrtc::Gateway};

/// How long a client has for the head of a request, and again for its body.
pub const PATIENCE: Duration = Duration::from_secs(10);

pub struct Api {
    pub calls: Arc<dyn Calls>,
    pub peers: Arc<dyn Peers>,
    /// For what is this node's alone: its settings, metrics and the numbering of its events.
    pub node: Arc<Node>,
    pub sessions: Arc<Sessions>,
    pub gateway: Gateway,
    pub count_sip_dialogs: Box<dyn Fn() -> usize + Send + Sync>,
}
