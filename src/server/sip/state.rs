//! What all dialogs share.

use std::{collections::HashSet, io, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::{
    auth::Authenticator,
    mailbox::Mailboxes,
    registrar::Registrar,
    stack::{Flow, Message, Stack, address::Uri},
    watch::Watchers,
};
use crate::{
    Name,
    server::{
        calls::Calls,
        config::{Config, SipConfig},
        node::Node,
    },
};

pub struct Sip {
    pub calls: Arc<dyn Calls>,
    /// A dispatcher's media ends on the node that mixes their call.
    pub node: Arc<Node>,
    pub config: SipConfig,
    pub stack: Arc<Stack>,
    pub mailboxes: Arc<Mailboxes>,
    pub watchers: Arc<Watchers>,
    /// The dispatchers whose media has stopped, by call and name.
    pub silent: Mutex<HashSet<(Name, Name)>>,
    /// Those of `establish` who have declined or hung up, by call and name. An emergency calls them again.
    pub gone: Mutex<HashSet<(Name, Name)>>,
    /// Takes those of `establish` whose phone or line has failed.
    pub recalls: mpsc::UnboundedSender<(Name, Name)>,
    pub authenticator: Authenticator,
    pub registrar: Registrar,
}

impl Sip {
    /// Our URI for the call `reference`, as the flow's peer can reach it.
    pub fn own_uri(&self, reference: Name, flow: &Flow, is_sips: bool) -> io::Result<String> {
        let (address, prefix) = (self.stack.network.own_address(flow)?, &self.config.prefix);
        Ok(match is_sips {
            true => format!("sips:{prefix}{reference}@{address}"),
            false => format!("sip:{prefix}{reference}@{address}{}", flow.transport.parameter()),
        })
    }

    /// The reference that a request is for. It may be dialled with the prefix or without.
    pub fn dialled(&self, request: &Message) -> Option<Name> {
        let number = Uri::parse(&request.uri)?.user?;
        // A telephone number may have separators (RFC 3966, 5.1.1).
        let number = number.split(';').next()?.replace(['-', '.', '(', ')'], "");
        let bare = number.strip_prefix(&self.config.prefix).and_then(|rest| Name::new(rest).ok());
        bare.filter(|bare| !self.node.engine.area(bare).is_empty())
            .or_else(|| Name::new(&number).ok())
    }

    /// Takes the passwords and the certificates anew. Says whether there are any of the latter.
    pub fn reload(&self, config: &Config) -> io::Result<bool> {
        for who in self.authenticator.set_users(config.sip.users.clone()) {
            self.registrar.forget(&who);
            self.node.phones.set(who, Vec::new());
        }
        let tls = &config.sip.tls;
        self.stack
            .network
            .reload_certificates(tls)
            .map(|()| tls.identity.is_some() || tls.authority.is_some())
    }
}
