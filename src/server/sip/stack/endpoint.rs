//! The stack as its user sees it.

use std::{io, net::IpAddr, sync::Arc, time::Duration};

use tokio::sync::mpsc;

use super::{
    address::Uri,
    client::{Clients, Outgoing},
    flow::{Flow, Transport, Way},
    locate::locate,
    message::{Message, header},
    network::{Network, Received},
    server::{Incoming, Servers},
    syntax::token,
};
use crate::server::config::SipConfig;

/// Where there is another way to try, one that has not answered by now is given up. RFC 3261 would
/// wait 32 s, which a dispatcher in an emergency does not have.
const NEXT_WAY_AFTER: Duration = Duration::from_secs(2);

pub struct Stack {
    pub network: Arc<Network>,
    clients: Arc<Clients>,
    servers: Arc<Servers>,
}

impl Stack {
    /// Messages wait in the receiver until that is given to [`serve`](Self::serve).
    pub fn bind(
        config: SipConfig,
        advertise: Option<IpAddr>,
    ) -> io::Result<(Arc<Self>, mpsc::Receiver<Received>)> {
        let (network, messages) = Network::start(config, advertise)?;
        Ok((Arc::new(Self { network, clients: Arc::default(), servers: Arc::default() }), messages))
    }

    /// `is_in_dialog` says whether a request is from a peer that we have a call with.
    pub async fn serve(
        &self,
        mut messages: mpsc::Receiver<Received>,
        is_in_dialog: impl Fn(&Message) -> bool,
        take: impl Fn(Incoming),
    ) {
        let (config, mut sweep) =
            (&self.network.config, tokio::time::interval(Duration::from_secs(1)));
        loop {
            let received = tokio::select! {
                Some(received) = messages.recv() => received,
                _ = sweep.tick() => {
                    self.servers.sweep();
                    continue;
                }
            };
            if received.message.status != 0 {
                self.clients.take(received);
                continue;
            }
            let is_known =
                config.trusts(received.flow.peer.ip()) || is_in_dialog(&received.message);
            if let Some(incoming) = self.servers.take(received, is_known, config.latch) {
                take(incoming);
            }
        }
    }

    /// `otherwise` is for a URI that names no transport.
    pub async fn ways_to(&self, uri: &Uri, otherwise: Option<Transport>) -> io::Result<Vec<Way>> {
        Ok(locate(&self.network, uri, otherwise).await?.into_iter().map(Way::To).collect())
    }

    /// Gives a request the headers that every one has.
    pub(super) fn stamp(&self, request: &mut Message, flow: &Flow) -> io::Result<()> {
        let (transport, own) =
            (flow.transport.as_str().to_ascii_uppercase(), self.network.own_address(flow)?);
        let via =
            header("Via", format!("SIP/2.0/{transport} {own};branch=z9hG4bK{};rport", token()));
        request.headers.splice(..0, [via, header("Max-Forwards", 70)]);
        request
            .headers
            .push(header("User-Agent", concat!("vgcs-bridge/", env!("CARGO_PKG_VERSION"))));
        Ok(())
    }

    /// `ways_left` is how many others can be tried after this one.
    pub fn send(&self, mut request: Message, flow: Flow, ways_left: usize) -> io::Result<Outgoing> {
        self.stamp(&mut request, &flow)?;
        let mut outgoing = self.clients.start(request, flow)?;
        if ways_left > 0 {
            outgoing.hurry(NEXT_WAY_AFTER);
        }
        Ok(outgoing)
    }
}
