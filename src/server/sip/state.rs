//! What all dialogs share.

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    sync::Arc,
};

use parking_lot::Mutex;
use rsipstack::{
    dialog::{DialogId, dialog_layer::DialogLayer},
    sip::Uri,
    transaction::{endpoint::EndpointInnerRef, transaction::Transaction},
};
use tokio::sync::mpsc;

use super::auth::Authenticator;
use crate::{
    Name,
    rtp::route_to,
    server::{calls::Calls, config::SipConfig, node::Node},
};

pub struct Sip {
    pub calls: Arc<dyn Calls>,
    /// A dispatcher's media ends on the node that mixes their call.
    pub node: Arc<Node>,
    pub config: SipConfig,
    /// With the port that was really bound.
    pub listen: SocketAddr,
    pub stack: EndpointInnerRef,
    pub dialogs: DialogLayer,
    /// Each dialog's requests go to its leg, in order.
    pub legs: Mutex<HashMap<DialogId, mpsc::Sender<Transaction>>>,
    /// The dispatchers whose media has stopped, by call and name.
    pub silent: Mutex<HashSet<(Name, Name)>>,
    pub authenticator: Authenticator,
}

impl Sip {
    /// Our address for `reference`, as `peer` can reach it.
    pub fn contact(&self, reference: Name, peer: SocketAddr, over_tcp: bool) -> Option<Uri> {
        let own = Some(self.listen.ip())
            .filter(|own| !own.is_unspecified())
            .or_else(|| route_to(peer).ok());
        let address = SocketAddr::new(self.node.config.advertise.or(own)?, self.listen.port());
        Uri::try_from(format!(
            "sip:{reference}@{address}{}",
            if over_tcp { ";transport=tcp" } else { "" }
        ))
        .ok()
    }
}
