//! Sockets and connections. Nothing that one peer does holds another up or fills the memory.

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream, UdpSocket},
    sync::mpsc,
    time::timeout,
};
use tracing::{debug, info, warn};

use super::{
    flow::{Connection, Flow, Hop, Link, Transport, Way},
    framing::{Frame, Framer},
    message::Message,
    tls::Tls,
};
use crate::{
    rtp::route_to,
    server::config::{SipAddresses, SipConfig, SipTls},
};

const LONGEST_DATAGRAM: usize = 8 << 10;
/// Of those that have shown no password: for anyone, and then for trusted peers, so that strangers
/// cannot lock those out.
const MOST_UNPROVEN: [usize; 2] = [256, 1024];
const MOST_CONNECTIONS: usize = 8192;
const CONNECT_PATIENCE: Duration = Duration::from_secs(3);
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);
/// A stranger's connection, or one of ours, is closed if it is silent for this long and not in use.
const IDLE: Duration = Duration::from_secs(64);
const PORT_ATTEMPTS: usize = 8;

pub struct Received {
    pub message: Message,
    pub flow: Flow,
}

pub struct Network {
    pub config: SipConfig,
    /// With the ports that were really bound.
    pub listening: SipAddresses,
    advertise: Option<IpAddr>,
    udp: Option<Link>,
    tls: Mutex<Tls>,
    accepted: Mutex<Vec<(IpAddr, Weak<Connection>)>>,
    was_full: AtomicBool,
    /// The connections that we have opened.
    pool: Mutex<HashMap<Hop, Weak<Connection>>>,
    received: mpsc::Sender<Received>,
}

/// `[::]` takes both families.
fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(kind == Type::STREAM)?;
    socket.set_nonblocking(true)?;
    let explained = |why: io::Error| {
        io::Error::new(why.kind(), format!("cannot listen for SIP on {address}: {why}"))
    };
    socket.bind(&address.into()).map_err(explained)?;
    Ok(socket)
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = bind(address, Type::STREAM)?;
    socket.listen(1024)?;
    TcpListener::from_std(socket.into())
}

fn bind_both(address: SocketAddr) -> io::Result<(TcpListener, Arc<UdpSocket>)> {
    // The port that the system picks for TCP can be taken for UDP.
    let mut attempts = if address.port() == 0 { PORT_ATTEMPTS } else { 1 };
    loop {
        let tcp = listen(address)?;
        match bind(tcp.local_addr()?, Type::DGRAM) {
            Ok(udp) => return Ok((tcp, Arc::new(UdpSocket::from_std(udp.into())?))),
            Err(why) if attempts == 1 => return Err(why),
            Err(_) => attempts -= 1,
        }
    }
}

fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

impl Network {
    pub fn start(
        config: SipConfig,
        advertise: Option<IpAddr>,
    ) -> io::Result<(Arc<Self>, mpsc::Receiver<Received>)> {
        let tls = Mutex::new(Tls::load(&config.tls)?);
        let (tcp, socket) = config.listen.map(bind_both).transpose()?.unzip();
        let secure = config.tls_listen().map(listen).transpose()?;
        let address = |listener: &Option<TcpListener>| {
            listener.as_ref().map(TcpListener::local_addr).transpose()
        };
        let listening = SipAddresses { plain: address(&tcp)?, tls: address(&secure)? };
        let is_ipv6 = config.listen.is_some_and(|listen| listen.is_ipv6());
        let udp = socket.clone().map(|socket| Link::Datagrams { socket, is_ipv6 });
        let (received, messages) = mpsc::channel(256);
        let (accepted, was_full, pool) = Default::default();
        let network = Arc::new(Self {
            config,
            listening,
            advertise,
            udp,
            tls,
            accepted,
            was_full,
            pool,
            received,
        });

        if let Some((socket, link)) = socket.zip(network.udp.clone()) {
            tokio::spawn(network.clone().read_datagrams(socket, link));
        }
        for (listener, transport) in [(tcp, Transport::Tcp), (secure, Transport::Tls)] {
            if let Some(listener) = listener {
                tokio::spawn(network.clone().accept(listener, transport));
            }
        }
        Ok((network, messages))
    }

    /// Connections that are open stay.
    pub fn reload_certificates(&self, config: &SipTls) -> io::Result<()> {
        *self.tls.lock() = Tls::load(config)?;
        self.pool.lock().retain(|hop, _| hop.transport != Transport::Tls);
        Ok(())
    }

    fn listening_for(&self, transport: Transport) -> Option<SocketAddr> {
        let SipAddresses { plain, tls } = self.listening;
        if transport == Transport::Tls { tls.or(plain) } else { plain }
    }

    pub fn can_reach(&self, hop: &Hop) -> bool {
        let has_family = |own: SocketAddr| {
            own.is_ipv4() == hop.address.is_ipv4() || own.is_ipv6() && own.ip().is_unspecified()
        };
        (hop.transport == Transport::Tls || !self.config.require_tls)
            && self.listening_for(hop.transport).is_some_and(has_family)
    }

    /// Our address, as the flow's peer can reach it.
    pub fn own_address(&self, flow: &Flow) -> io::Result<SocketAddr> {
        let own = self.listening_for(flow.transport).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let ip = match self.advertise.filter(|ip| ip.is_ipv4() == flow.peer.is_ipv4()) {
            Some(advertised) => advertised,
            None if own.ip().is_unspecified() => route_to(flow.peer)?,
            None => own.ip(),
        };
        Ok(SocketAddr::new(ip, own.port()))
    }

    pub async fn open(self: &Arc<Self>, way: &Way) -> io::Result<Flow> {
        let hop = match way {
            Way::Open(flow) => return Ok(flow.clone()),
            Way::To(hop) => hop,
        };
        let flow = |link| Flow { transport: hop.transport, peer: hop.address, link };
        if hop.transport == Transport::Udp {
            return self.udp.clone().map(flow).ok_or(io::ErrorKind::AddrNotAvailable.into());
        }
        let pooled = self.pool.lock().get(hop).and_then(Weak::upgrade);
        if let Some(flow) =
            pooled.map(|connection| flow(Link::Stream(connection))).filter(Flow::is_open)
        {
            return Ok(flow);
        }
        let connected = timeout(CONNECT_PATIENCE, self.connect(hop))
            .await
            .unwrap_or_else(|late| Err(late.into()));
        connected.map_err(|why| {
            io::Error::other(format!("{}:{}: {why}", hop.transport.as_str(), hop.address))
        })
    }

    async fn connect(self: &Arc<Self>, hop: &Hop) -> io::Result<Flow> {
        let socket = if hop.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // A PBX knows its trunk by the address.
        if let Some(own) =
            self.listening_for(hop.transport).filter(|own| !own.ip().is_unspecified())
        {
            socket.bind(SocketAddr::new(own.ip(), 0))?;
        }
        let stream = socket.connect(hop.address).await?;
        tune(&stream)?;
        let (connection, queued) = Connection::new(false);
        let flow = Flow {
            transport: hop.transport,
            peer: hop.address,
            link: Link::Stream(connection.clone()),
        };
        flow.prove();
        if hop.transport == Transport::Tls {
            let connector = self.tls.lock().connector.clone();
            let connector = connector.ok_or_else(|| {
                io::Error::other("[sip.tls] has no `authority`, and this system has none")
            })?;
            let name = ServerName::try_from(hop.name.clone()).map_err(io::Error::other)?;
            tokio::spawn(self.clone().serve(
                connector.connect(name, stream).await?,
                flow.clone(),
                queued,
            ));
        } else {
            tokio::spawn(self.clone().serve(stream, flow.clone(), queued));
        }
        let mut pool = self.pool.lock();
        pool.retain(|_, connection| connection.strong_count() > 0);
        pool.insert(hop.clone(), Arc::downgrade(&connection));
        Ok(flow)
    }

    async fn read_datagrams(self: Arc<Self>, socket: Arc<UdpSocket>, link: Link) {
        let mut buffer = vec![0; LONGEST_DATAGRAM + 1];
        loop {
            // An error is about an earlier datagram of ours, whose transaction will time out.
            let Ok((length, source)) = socket.recv_from(&mut buffer).await else { continue };
            let Some(message) =
                Message::parse(&buffer[..length]).filter(|_| length <= LONGEST_DATAGRAM)
            else {
                debug!(%source, length, "a datagram is not SIP, or is too long");
                continue;
            };
            let flow =
                Flow { transport: Transport::Udp, peer: canonical(source), link: link.clone() };
            if self.received.send(Received { message, flow }).await.is_err() {
                return;
            }
        }
    }

    async fn accept(self: Arc<Self>, listener: TcpListener, transport: Transport) {
        loop {
            let (stream, peer) = match listener.accept().await {
                Ok((stream, source)) => (stream, canonical(source)),
                Err(why) => {
                    debug!(%why, "a SIP connection has to wait");
                    tokio::time::sleep(Duration::from_millis(50)).await;
                    continue;
                }
            };
            let (connection, queued) = Connection::new(self.config.trusts(peer.ip()));
            let has_room = self.admit(peer.ip(), &connection);
            if !self.was_full.swap(!has_room, Relaxed) && !has_room {
                warn!(%peer, "there are too many SIP connections, and new ones are closed");
            }
            if !has_room {
                continue;
            }
            let (network, flow) =
                (self.clone(), Flow { transport, peer, link: Link::Stream(connection) });
            tokio::spawn(async move {
                if let Err(why) = network.serve_accepted(stream, flow, queued).await {
                    info!(%peer, %why, "a SIP connection could not be set up");
                }
            });
        }
    }

    /// With no room left, the stranger who holds the most gives up their oldest, so that one cannot lock all out.
    fn admit(&self, source: IpAddr, connection: &Arc<Connection>) -> bool {
        let mut accepted = self.accepted.lock();
        accepted.retain(|(_, other)| other.strong_count() > 0);
        let is_unproven =
            |weak: &Weak<Connection>| weak.upgrade().is_some_and(|it| !it.is_proven.load(Relaxed));
        let mut held = HashMap::<IpAddr, usize>::new();
        for (holder, _) in accepted.iter().filter(|(_, weak)| is_unproven(weak)) {
            *held.entry(*holder).or_default() += 1;
        }
        if held.values().sum::<usize>() >= MOST_UNPROVEN[usize::from(connection.is_trusted)] {
            let own = held.get(&source).copied().unwrap_or(0);
            let strangers = held
                .into_iter()
                .filter(|(holder, count)| !self.config.trusts(*holder) && *count > own + 1);
            let Some((greediest, _)) = strangers.max_by_key(|(_, count)| *count) else {
                return false;
            };
            let oldest = accepted
                .iter()
                .position(|(holder, weak)| *holder == greediest && is_unproven(weak));
            oldest
                .and_then(|index| accepted.remove(index).1.upgrade())
                .inspect(|it| it.overflowed.notify_one());
        }
        let has_room = accepted.len() < MOST_CONNECTIONS;
        accepted.extend(has_room.then(|| (source, Arc::downgrade(connection))));
        has_room
    }

    async fn serve_accepted(
        self: Arc<Self>,
        stream: TcpStream,
        flow: Flow,
        queued: mpsc::UnboundedReceiver<Vec<u8>>,
    ) -> io::Result<()> {
        tune(&stream)?;
        if flow.transport == Transport::Tls {
            let acceptor = self.tls.lock().acceptor.clone();
            let acceptor =
                acceptor.ok_or_else(|| io::Error::other("[sip.tls] has no certificate"))?;
            let Link::Stream(connection) = &flow.link else { return Ok(()) };
            let stream = tokio::select! {
                stream = timeout(HANDSHAKE_PATIENCE, Box::pin(acceptor.accept(stream))) => stream??,
                () = connection.overflowed.notified() => return Ok(()),
            };
            Box::pin(self.serve(stream, flow, queued)).await;
        } else {
            self.serve(stream, flow, queued).await;
        }
        Ok(())
    }

    async fn serve(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite,
        flow: Flow,
        mut queued: mpsc::UnboundedReceiver<Vec<u8>>,
    ) {
        let Link::Stream(connection) = &flow.link else { return };
        let (reader, mut writer) = tokio::io::split(stream);
        let writing = async {
            while let Some(bytes) = queued.recv().await {
                writer.write_all(&bytes).await?;
                writer.flush().await?;
                connection.queued_bytes.fetch_sub(bytes.len(), Relaxed);
            }
            Ok(())
        };
        let ended = tokio::select! {
            biased;
            ended = writing => ended,
            ended = self.read_stream(reader, &flow, connection) => ended,
            () = connection.overflowed.notified() => Err(io::Error::other("the peer does not read")),
        };
        if let Err(why) = ended {
            debug!(peer = %flow, %why, "a SIP connection was closed");
        }
    }

    async fn read_stream(
        &self,
        mut reader: impl AsyncRead + Unpin,
        flow: &Flow,
        connection: &Arc<Connection>,
    ) -> io::Result<()> {
        let (mut framer, mut buffer) = (Framer::default(), vec![0; 2048]);
        loop {
            match timeout(IDLE, reader.read(&mut buffer)).await.ok().transpose()? {
                Some(0) => return Ok(()),
                Some(length) => framer.push(&buffer[..length]),
                // A dialog or a registration holds a further copy.
                None if connection.is_trusted || Arc::strong_count(connection) > 1 => {}
                None => return Err(io::Error::other("it is idle")),
            }
            while let Some(frame) = framer.next_frame() {
                match frame {
                    Frame::Ping => flow.send(b"\r\n")?,
                    Frame::Broken(why) => return Err(io::Error::other(why)),
                    Frame::Message(message) => {
                        let received = Received { message, flow: flow.clone() };
                        self.received
                            .send(received)
                            .await
                            .map_err(|_| io::ErrorKind::BrokenPipe)?;
                    }
                }
            }
        }
    }
}

/// Probes find a peer that has vanished, and keep a firewall's way open.
fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(30)))
}
