//! Whom a stream's packets go to and are taken from, and latching on to them behind NAT.

use std::{io, net::SocketAddr};

use super::{Port, RtpSettings, protection::Protection};
use crate::{
    Invalid, clock,
    media::{Micros, Receiver, rtcp},
    udp::Outgoing,
};

/// After a move, the old address can still send for this long without being taken for the new one.
const HANDOVER: clock::Micros = 2_000_000;
/// A latched stream can move to another port once its own has been silent for this long.
const ABANDONED: Micros = 150_000;

/// Where the peer takes RTP and RTCP.
#[derive(Clone, Copy, PartialEq)]
pub struct Route {
    pub rtp: SocketAddr,
    rtcp: SocketAddr,
}

impl Route {
    fn to(rtp: SocketAddr) -> Self {
        let mut rtcp = rtp;
        rtcp.set_port(rtp.port().saturating_add(1));
        Self { rtp, rtcp }
    }

    fn asked_for(settings: &RtpSettings) -> Option<Self> {
        let usual = Self::to(settings.remote?);
        Some(Self { rtcp: settings.rtcp_remote.unwrap_or(usual.rtcp), ..usual })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// Whatever comes is from a stranger.
    Nobody,
    /// The sockets are connected, so the kernel drops what comes from anywhere else.
    Connected,
    /// Audio goes where it was asked for, and for a while to the `former` peer too.
    Latching { former: Option<(SocketAddr, clock::Micros)> },
    /// Told of a new address. The `former` is still heard until the new one sends, or for a while.
    Moving { route: Route, former: SocketAddr, until: clock::Micros },
    /// Packets are taken from the route's address alone.
    ByAddress { route: Route, heard_at: Micros },
}

/// An address that a stream is moving away from, and until when it is heard.
pub type Leaving = (SocketAddr, clock::Micros);

pub struct Peer {
    state: State,
    asked_for: Option<Route>,
    is_symmetric: bool,
    pub protection: Protection,
}

impl Peer {
    /// `latched` is where the port has latched before. Unless `remote` differs from `old_remote`, it
    /// stays there.
    pub fn new(
        port: &Port,
        settings: &RtpSettings,
        latched: Option<Route>,
        old_remote: Option<SocketAddr>,
        leaving: Option<Leaving>,
    ) -> Result<Self, Invalid> {
        let is_new = old_remote != settings.remote;
        let asked_for = Route::asked_for(settings);
        let mut peer = Self {
            state: State::Nobody,
            asked_for,
            is_symmetric: settings.symmetric,
            protection: Protection::default(),
        };
        match (settings.latch, asked_for, latched) {
            (false, None, _) => {}
            (false, Some(route), _) if route.rtp.is_ipv4() != port.local.is_ipv4() => {
                let why = format!(
                    "the stream keeps its port {}, so it cannot change between IPv4 and IPv6",
                    port.local
                );
                return Err(Invalid::in_field("remote", why));
            }
            (false, Some(route), _) => {
                peer.connect(port, route).map_err(|why| {
                    Invalid::in_field("remote", format!("this address cannot be reached: {why}"))
                })?;
                let left = latched.map(|it| it.rtp).or(old_remote).filter(|_| is_new);
                let left = left.map(|former| (former, clock::now() + HANDOVER));
                let is_valid =
                    |&(former, until): &Leaving| former != route.rtp && clock::now() < until;
                if let Some((former, until)) = leaving.filter(is_valid).or(left) {
                    port.rtp.disconnect();
                    peer.state = State::Moving { route, former, until };
                }
            }
            (true, _, Some(route)) if !is_new => peer.settle(port, route, clock::now() as Micros),
            (true, _, former) => {
                port.rtp.disconnect();
                let former = former.map(|route| (route.rtp, clock::now() + HANDOVER));
                peer.state = State::Latching { former };
            }
        }
        Ok(peer)
    }

    fn connect(&mut self, port: &Port, route: Route) -> io::Result<()> {
        port.rtp.connect(route.rtp)?;
        // Audio matters more than reports, so those go to the usual port if theirs is out of reach.
        port.rtcp.connect(route.rtcp).or_else(|_| port.rtcp.connect(Route::to(route.rtp).rtcp))?;
        self.state = State::Connected;
        if !self.is_symmetric {
            self.settle(port, route, 0);
        }
        Ok(())
    }

    fn arrive(&mut self, port: &Port, route: Route) {
        if self.connect(port, route).is_err() {
            self.settle(port, route, 0);
        }
    }

    fn settle(&mut self, port: &Port, route: Route, heard_at: Micros) {
        port.rtp.admit_any_port_of(route.rtp);
        port.rtcp.admit_any_port_of(route.rtcp);
        self.state = State::ByAddress { route, heard_at };
    }

    /// Whether its packets can be fetched and sent in batches.
    pub fn is_connected(&self) -> bool {
        self.state == State::Connected
    }

    pub fn is_latching(&self) -> bool {
        matches!(self.state, State::Latching { .. })
    }

    pub fn leaving(&self) -> Option<Leaving> {
        if let State::Moving { former, until, .. } = self.state {
            Some((former, until))
        } else {
            None
        }
    }

    pub fn route(&self) -> Option<Route> {
        if let State::ByAddress { route, .. } = self.state { Some(route) } else { None }
    }

    /// Gives `take` each packet from the peer that waits at the RTP port.
    pub fn receive(
        &mut self,
        port: &Port,
        receiver: &mut Receiver,
        mut take: impl FnMut(&mut Receiver, &[u8], Micros),
    ) {
        if self.is_connected() {
            return port.rtp.drain(|packet, arrival| {
                if let Some(packet) = self.protection.open(packet, arrival) {
                    take(receiver, packet, arrival);
                }
            });
        }
        if let State::Latching { former } = &mut self.state {
            *former = former.filter(|(_, until)| clock::now() < *until);
        }
        let mut has_arrived = false;
        // Nothing is latched on to before it is known to be genuine.
        let mut protection = std::mem::take(&mut self.protection);
        port.rtp.drain_from(|packet, arrival, source| {
            if let Some(packet) = protection.open(packet, arrival)
                && self.admits(port, receiver, packet, arrival, source)
            {
                has_arrived |=
                    matches!(self.state, State::Moving { former, .. } if former != source);
                take(receiver, packet, arrival);
            }
        });
        self.protection = protection;
        if let State::Moving { route, until, .. } = self.state
            && (has_arrived || clock::now() >= until)
        {
            self.arrive(port, route);
        }
    }

    fn admits(
        &mut self,
        port: &Port,
        receiver: &Receiver,
        packet: &[u8],
        arrival: Micros,
        source: SocketAddr,
    ) -> bool {
        match &mut self.state {
            State::Nobody => false,
            State::Connected => true,
            State::Moving { route, former, .. } => {
                [route.rtp, *former].contains(&source)
                    || !self.is_symmetric && route.rtp.ip() == source.ip()
            }
            State::Latching { .. } if !receiver.expects(packet) => false,
            State::Latching { former: Some((former, _)) } if *former == source => true,
            State::Latching { .. } => {
                self.settle(port, self.route_from(source), arrival);
                true
            }
            State::ByAddress { route, .. } if route.rtp.ip() != source.ip() => false,
            State::ByAddress { route, heard_at } => {
                // A NAT has given the phone a new port, if the same stream goes on from there.
                let has_moved = route.rtp != source
                    && arrival - *heard_at >= ABANDONED
                    && receiver.is_continued_by(packet);
                let is_asked_for = self.asked_for.is_some_and(|it| it.rtp.ip() == source.ip());
                if has_moved && (self.is_symmetric || !is_asked_for) {
                    *route = Route::to(source);
                }
                if route.rtp == source && !rtcp::is_rtcp(packet) {
                    *heard_at = arrival;
                }
                route.rtp == source || !self.is_symmetric
            }
        }
    }

    /// For a peer whose first packet has come from `source`.
    fn route_from(&self, source: SocketAddr) -> Route {
        let is_as_asked = |asked: &Route| {
            asked.rtp == source || !self.is_symmetric && asked.rtp.ip() == source.ip()
        };
        self.asked_for.filter(is_as_asked).unwrap_or(Route::to(source))
    }

    /// Gives `take` each packet from the peer that waits at the RTCP port. It says whether that was a
    /// report on our stream.
    pub fn receive_reports(&mut self, port: &Port, mut take: impl FnMut(&[u8], Micros) -> bool) {
        let asked_for = self.asked_for;
        let mut take = |packet: &[u8], arrival| {
            self.protection.open(packet, arrival).is_some_and(|report| take(report, arrival))
        };
        match &mut self.state {
            State::Nobody | State::Latching { .. } => {}
            State::Connected | State::Moving { .. } => {
                port.rtcp.drain(|packet, arrival| _ = take(packet, arrival))
            }
            State::ByAddress { route, .. } => port.rtcp.drain_from(|packet, arrival, source| {
                let is_report = source.ip() == route.rtcp.ip() && take(packet, arrival);
                // A NAT does not keep the two ports side by side.
                if is_report && asked_for.is_none_or(|asked| asked.rtp != route.rtp) {
                    route.rtcp = source;
                }
            }),
        }
    }

    pub fn send(&mut self, port: &Port, packet: &[u8], outgoing: &mut Outgoing) {
        let Some(packet) = self.protection.seal(packet) else { return };
        match self.state {
            State::Nobody => {}
            State::Connected => outgoing.send(&port.rtp, packet),
            State::ByAddress { route, .. } | State::Moving { route, .. } => {
                port.rtp.send_packet_to(packet, route.rtp)
            }
            State::Latching { former } => {
                let guess = self.asked_for.map(|route| route.rtp);
                let former = former.map(|(former, _)| former).filter(|&it| Some(it) != guess);
                for address in guess.into_iter().chain(former) {
                    port.rtp.send_packet_to(packet, address);
                }
            }
        }
    }

    /// Whether there is anyone to send reports to.
    pub fn is_known(&self) -> bool {
        matches!(self.state, State::Connected | State::ByAddress { .. })
    }

    /// With `shares_port`, it goes the way of RTP (RFC 5761).
    pub fn send_report(&mut self, port: &Port, report: &[u8], shares_port: bool) {
        let route = self.route();
        let Some(report) = self.protection.seal(report) else { return };
        match (route, shares_port) {
            (Some(route), true) => port.rtp.send_packet_to(report, route.rtp),
            (Some(route), false) => port.rtcp.send_packet_to(report, route.rtcp),
            (None, true) => port.rtp.send_packet(report),
            (None, false) => port.rtcp.send_packet(report),
        }
    }
}
