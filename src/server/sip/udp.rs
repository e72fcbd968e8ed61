//! Where an answer over UDP goes. The stack always takes the request's source port, which is right
//! only for a peer that asks for `rport` (RFC 3581); any other listens where its Via says
//! (RFC 3261, 18.2.2). The stack erases the difference as it reads, so it is told that port here.

use std::{net::SocketAddr, sync::Arc};

use rsipstack::{
    Result,
    platform::net::UdpSocket,
    sip::{SipMessage, headers::typed::Via, prelude::HeadersExt},
    transport::udp::UdpConnection,
};

use super::headers::USUAL_PORT;

/// With `latch`, peers may be behind NAT, where only the source port leads back to them.
pub async fn bind(
    address: SocketAddr,
    external: Option<SocketAddr>,
    latch: bool,
) -> Result<UdpConnection> {
    let socket = tokio::net::UdpSocket::bind(address).await?;
    let socket: Arc<dyn UdpSocket> = if latch { Arc::new(socket) } else { Arc::new(ByVia(socket)) };
    UdpConnection::from_socket(socket, external, None).await
}

/// The port that a request names for its answers, unless it asks for `rport`.
pub fn named_port(datagram: &[u8]) -> Option<u16> {
    let SipMessage::Request(request) = SipMessage::try_from(datagram).ok()? else { return None };
    let via = Via::parse(request.via_header().ok()?.first_value().ok()?.value()).ok()?;
    via.rport().is_none().then(|| via.uri.host_with_port.port.map_or(USUAL_PORT, u16::from))
}

struct ByVia(tokio::net::UdpSocket);

#[async_trait::async_trait]
impl UdpSocket for ByVia {
    async fn recv_from(&self, buffer: &mut [u8]) -> Result<(usize, SocketAddr)> {
        let (length, mut source) = self.0.recv_from(buffer).await?;
        source.set_port(named_port(&buffer[..length]).unwrap_or(source.port()));
        Ok((length, source))
    }

    async fn send_to(&self, datagram: &[u8], to: SocketAddr) -> Result<usize> {
        Ok(self.0.send_to(datagram, to).await?)
    }

    fn local_addr(&self) -> Result<SocketAddr> {
        Ok(self.0.local_addr()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_topmost_via_of_a_request_names_the_port() {
        let port = |start: &str, via: &str| {
            named_port(format!("{start}\r\n{via}\r\nContent-Length: 0\r\n\r\n").as_bytes())
        };
        for (via, wanted) in [
            ("Via: SIP/2.0/UDP 10.0.0.1:5070;branch=z9hG4bK1", Some(5070)),
            ("v: SIP/2.0/UDP [::1]:5070;branch=z9hG4bK1", Some(5070)),
            ("Via: SIP/2.0/UDP pbx;branch=z9hG4bK1, SIP/2.0/UDP phone:7;rport", Some(5060)),
            ("Via: SIP/2.0/UDP pbx:5070;rport;branch=z9hG4bK1", None),
        ] {
            assert_eq!(port("OPTIONS sip:1@bridge SIP/2.0", via), wanted, "{via}");
            assert_eq!(port("SIP/2.0 200 OK", via), None);
        }
    }
}
