//! The ways to a peer.

use std::{
    fmt, io,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
};

use socket2::SockRef;
use tokio::{
    net::UdpSocket,
    sync::{Notify, mpsc},
};

/// What may wait for a peer that does not read: for a stranger, and for one that is known.
const MOST_QUEUED_BYTES: [usize; 2] = [256 << 10, 8 << 20];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        }
    }

    pub fn usual_port(self) -> u16 {
        if self == Self::Tls { 5061 } else { 5060 }
    }

    /// What a URI needs to be reached this way.
    pub fn parameter(self) -> String {
        if self == Self::Udp { String::new() } else { format!(";transport={}", self.as_str()) }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Hop {
    pub transport: Transport,
    pub address: SocketAddr,
    /// The name that its certificate must have (RFC 5922, 7.3).
    pub name: String,
}

/// A TCP or TLS connection, as those who write to it see it.
pub struct Connection {
    queue: mpsc::UnboundedSender<Vec<u8>>,
    pub queued_bytes: AtomicUsize,
    /// We have opened it, or its peer has shown a password.
    pub is_proven: AtomicBool,
    pub is_trusted: bool,
    pub overflowed: Notify,
}

impl Connection {
    pub fn new(is_trusted: bool) -> (Arc<Self>, mpsc::UnboundedReceiver<Vec<u8>>) {
        let (queue, queued) = mpsc::unbounded_channel();
        let (queued_bytes, is_proven, overflowed) = Default::default();
        (Arc::new(Self { queue, queued_bytes, is_proven, is_trusted, overflowed }), queued)
    }

    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        let most = MOST_QUEUED_BYTES[usize::from(self.is_trusted || self.is_proven.load(Relaxed))];
        if self.queued_bytes.fetch_add(bytes.len(), Relaxed) > most {
            self.overflowed.notify_one();
            return Err(io::Error::other("the peer does not read"));
        }
        self.queue.send(bytes.to_vec()).map_err(|_| io::Error::other("the connection is closed"))
    }
}

#[derive(Clone)]
pub enum Link {
    Datagrams { socket: Arc<UdpSocket>, is_ipv6: bool },
    Stream(Arc<Connection>),
}

/// A way that is open.
#[derive(Clone)]
pub struct Flow {
    pub transport: Transport,
    pub peer: SocketAddr,
    pub link: Link,
}

impl Flow {
    /// It never waits.
    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        match (&self.link, self.peer.ip()) {
            (Link::Stream(connection), _) => connection.send(bytes),
            (Link::Datagrams { socket, is_ipv6 }, ip) => {
                let mut to = self.peer;
                if let (true, IpAddr::V4(ip)) = (is_ipv6, ip) {
                    to.set_ip(ip.to_ipv6_mapped().into());
                }
                SockRef::from(&**socket).send_to(bytes, &to.into()).map(drop)
            }
        }
    }

    pub fn is_reliable(&self) -> bool {
        self.transport != Transport::Udp
    }

    pub fn is_open(&self) -> bool {
        !matches!(&self.link, Link::Stream(connection) if connection.queue.is_closed())
    }

    pub async fn closed(&self) {
        match &self.link {
            Link::Stream(connection) => connection.queue.closed().await,
            Link::Datagrams { .. } => std::future::pending().await,
        }
    }

    /// Its connection no longer counts as a stranger's.
    pub fn prove(&self) {
        if let Link::Stream(connection) = &self.link {
            connection.is_proven.store(true, Relaxed);
        }
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.transport.as_str(), self.peer)
    }
}

#[derive(Clone)]
pub enum Way {
    Open(Flow),
    To(Hop),
}

impl Way {
    pub fn address(&self) -> SocketAddr {
        match self {
            Self::Open(flow) => flow.peer,
            Self::To(hop) => hop.address,
        }
    }
}
