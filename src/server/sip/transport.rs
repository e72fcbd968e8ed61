//! SIP's sockets, and the limits that the stack lacks. It reads every peer in one loop, so nothing
//! that one of them does may hold that loop up or fill the memory.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use rsipstack::{
    EndpointBuilder,
    dialog::DialogId,
    platform::CancellationToken,
    sip::{Method, Request, SipMessage, headers::Via, prelude::HeadersExt},
    transaction::{
        Endpoint,
        endpoint::{EndpointInnerRef, TransportEventInspector},
        key::TransactionRole,
    },
    transport::{
        SipAddr, SipConnection, TransportEvent, TransportLayer, tcp::TcpConnection,
        tcp_listener::TcpListenerConnection,
    },
};
use tokio::net::TcpListener;

use super::{replies::writing, state::Sip};

/// Each limit is for anyone, and then for trusted peers, so that strangers cannot lock those out.
const MOST_CONNECTIONS: [usize; 2] = [256, 1024];
/// The stack keeps each for 32 s (RFC 3261, 17.2.2).
const MOST_TRANSACTIONS: [usize; 2] = [16_384, 49_152];
const PORT_ATTEMPTS: usize = 8;

/// Sockets that are bound, and not yet read.
pub struct Sockets {
    /// With the port that was really bound.
    pub address: SocketAddr,
    pub stack: EndpointInnerRef,
    pub endpoint: Endpoint,
    tcp: TcpListener,
    tcp_address: SipAddr,
    owner: Arc<OnceLock<Weak<Sip>>>,
}

impl Sockets {
    pub async fn bind(
        listen: SocketAddr,
        advertise: Option<std::net::IpAddr>,
        latch: bool,
    ) -> io::Result<Self> {
        // The port that the system picks for TCP can be taken for UDP.
        let mut attempts = if listen.port() == 0 { PORT_ATTEMPTS } else { 1 };
        let (tcp, address, udp) = loop {
            let tcp = TcpListener::bind(listen).await?;
            let address = tcp.local_addr()?;
            let external = advertise.map(|host| SocketAddr::new(host, address.port()));
            match super::udp::bind(address, external, latch).await {
                Ok(udp) => break (tcp, address, udp),
                Err(why) if attempts == 1 => return Err(io::Error::other(why.to_string())),
                Err(_) => attempts -= 1,
            }
        };
        // This only tells the stack our TCP address: the port is ours, so it accepts nothing.
        let listener = TcpListenerConnection::new(address, udp.get_addr().get_socketaddr().ok())
            .await
            .map_err(|why| io::Error::other(why.to_string()))?;
        let (tcp_address, owner) = (listener.get_addr().clone(), Arc::<OnceLock<_>>::default());
        let transports = TransportLayer::new(CancellationToken::new());
        transports.add_transport(udp.into());
        transports.add_transport(listener.into());
        let endpoint = EndpointBuilder::new()
            .with_user_agent(concat!("vgcs-bridge/", env!("CARGO_PKG_VERSION")))
            .with_transport_layer(transports)
            .with_transport_inspector(Box::new(Gate(owner.clone())))
            .build();
        Ok(Self { address, stack: endpoint.inner.clone(), endpoint, tcp, tcp_address, owner })
    }

    pub fn serve(self, sip: Arc<Sip>) {
        let Self { endpoint, tcp, tcp_address, owner, .. } = self;
        let _ = owner.set(Arc::downgrade(&sip));
        tokio::spawn(async move { endpoint.serve().await });
        tokio::spawn(async move {
            let transports = &sip.stack.transport_layer;
            loop {
                let Ok((stream, source)) = tcp.accept().await else {
                    // Out of descriptors, most likely.
                    tokio::time::sleep(Duration::from_millis(50)).await;
                    continue;
                };
                let most = MOST_CONNECTIONS[usize::from(sip.config.trusts(source.ip()))];
                let token = Some(CancellationToken::new());
                if transports.connections_count() < most
                    && let Ok(connection) =
                        TcpConnection::from_stream(stream, tcp_address.clone(), token)
                {
                    transports.add_connection(SipConnection::Tcp(connection));
                }
            }
        });
    }
}

struct Gate(Arc<OnceLock<Weak<Sip>>>);

#[async_trait::async_trait]
impl TransportEventInspector for Gate {
    async fn handle(&self, event: TransportEvent) -> Option<TransportEvent> {
        let TransportEvent::Incoming(mut message, connection, from) = event else {
            return Some(event);
        };
        let sip = self.0.get()?.upgrade()?;
        if connection.cancel_token().is_some_and(|token| token.is_cancelled()) {
            return None;
        }
        if let SipMessage::Request(request) = &mut message {
            has_room(&sip, request, &from).then_some(())?;
            mend_via(request);
        }
        writing(
            Some(connection.clone()),
            sip.stack.on_received_message(message, connection, &from),
        )
        .await;
        None
    }
}

fn has_room(sip: &Sip, request: &Request, from: &SipAddr) -> bool {
    let is_trusted = from.get_socketaddr().is_ok_and(|source| sip.config.trusts(source.ip()))
        || DialogId::try_from((request, TransactionRole::Server))
            .is_ok_and(|dialog| sip.legs.lock().contains_key(&dialog));
    let counts = sip.stack.get_stats();
    fits(&request.method, is_trusted, counts.running_transactions + counts.finished_transactions)
}

/// An ACK starts no transaction.
fn fits(method: &Method, is_trusted: bool, transactions: usize) -> bool {
    *method == Method::Ack || transactions < MOST_TRANSACTIONS[usize::from(is_trusted)]
}

/// The stack writes an IPv6 source as `received=[[address]]`, which nobody can read.
pub fn mend_via(request: &mut Request) {
    let Ok(via) = request.via_header_mut() else { return };
    if let Some((before, rest)) = via.value().split_once("received=[[") {
        *via = Via::new(format!("{before}received={}", rest.replacen("]]", "", 1)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strangers_requests_are_limited_and_leave_room_for_a_trusted_peer() {
        let room = |is_trusted| (0..).take_while(|&n| fits(&Method::Invite, is_trusted, n)).count();
        assert_eq!([room(false), room(true)], [16_384, 49_152]);
        assert!(fits(&Method::Ack, false, usize::MAX));
    }
}
