//! Participants who are reached over RTP.

mod connection;
mod downstream;
mod peer;
mod ports;
mod preemption;
mod protection;
mod published;
mod settings;
mod stats;

use std::{fmt, net::SocketAddr, sync::Arc};

pub(crate) use connection::{Endpoint, RtpConnection};
pub(crate) use downstream::EncoderSets;
pub use ports::RtpPorts;
pub(crate) use ports::{Port, is_shortage, route_to};
pub(crate) use preemption::{Claim, Tenant};
pub use settings::RtpSettings;
pub use stats::RtpStats;

use crate::{CallHandle, Error, Name, Participant, Pending, Refusal, Role};

/// One participant's RTP stream. It keeps no port open: those close when the participant leaves.
#[derive(Clone)]
pub struct RtpStream {
    local: SocketAddr,
    counters: Arc<published::Published<RtpStats>>,
    #[cfg_attr(not(feature = "cli"), expect(dead_code))]
    route: Arc<published::Published<Option<peer::Route>>>,
    endpoint: std::sync::Weak<Endpoint>,
}

impl RtpStream {
    pub(crate) fn new(endpoint: &Arc<Endpoint>) -> Self {
        Self {
            local: endpoint.port.local,
            counters: endpoint.counters.clone(),
            route: endpoint.route.clone(),
            endpoint: Arc::downgrade(endpoint),
        }
    }

    /// Where the participant sends RTP to. RTCP goes to the next port, or to the same one.
    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// Where it has latched on to.
    #[cfg(feature = "cli")]
    pub(crate) fn latched(&self) -> Option<SocketAddr> {
        self.route.read().map(|route| route.rtp)
    }

    /// Its counters, which are brought up to date every 400 ms.
    pub fn stats(&self) -> RtpStats {
        self.counters.read()
    }

    pub(crate) fn endpoint(&self) -> Option<Arc<Endpoint>> {
        self.endpoint.upgrade()
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.endpoint.ptr_eq(&other.endpoint)
    }

    /// Whether the participant is no longer in the call.
    pub fn is_closed(&self) -> bool {
        self.endpoint.strong_count() == 0
    }
}

impl fmt::Debug for RtpStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RtpStream").field("local", &self.local).finish_non_exhaustive()
    }
}

impl CallHandle {
    /// Queues a `join` with RTP as the participant's audio, on a port from `ports`. Sending starts
    /// at once. The answer is the stream, or the refusal.
    ///
    /// If no port or descriptor is left, a lower call that holds one is pre-empted. Only then does
    /// this block, for a few frames as a rule, and give a refusal itself.
    pub fn join_rtp(
        &self,
        participant: Participant,
        ports: &RtpPorts,
        settings: &RtpSettings,
    ) -> Result<Pending<RtpStream>, Error> {
        settings.check()?;
        let participant = Participant { codec: Some(settings.codec), ..participant };
        let port = self.port_to_join(&participant, ports, settings.remote)?;
        self.join_at(participant, &Endpoint::new(port), settings)
    }

    /// Gives someone who is in the call a new RTP stream in place of any audio that they have, as when
    /// a talker moves to a dedicated channel.
    pub fn connect_rtp(
        &self,
        who: Name,
        ports: &RtpPorts,
        settings: &RtpSettings,
    ) -> Result<Pending<RtpStream>, Error> {
        settings.check()?;
        let port = self.port_to_connect(who, ports, settings)?;
        self.reconnect_at(who, &Endpoint::new(port), settings, true)
    }

    /// Changes the address, the codec or anything else about `who`'s `stream`, which keeps its port.
    /// The old codec is still taken for 2 s, if its payload type differs.
    pub fn change_rtp(
        &self,
        who: Name,
        stream: &RtpStream,
        settings: &RtpSettings,
    ) -> Result<Pending<RtpStream>, Error> {
        settings.check()?;
        let endpoint = stream.endpoint().ok_or(Error::Refused(Refusal::UnknownParticipant))?;
        self.reconnect_at(who, &endpoint, settings, true)
    }

    /// Nobody loses a port to a join that is then refused.
    pub(crate) fn port_to_join(
        &self,
        participant: &Participant,
        ports: &RtpPorts,
        remote: Option<SocketAddr>,
    ) -> Result<Port, Error> {
        let mut opened = ports.open_if_free(remote, Claim::of(self));
        for is_last_resort in [false, true] {
            if opened.as_ref().is_err_and(is_shortage) {
                self.consider(participant.clone(), is_last_resort)?.wait()?;
                opened = ports.open(remote, Claim::of(self), std::thread::sleep);
            }
        }
        opened
    }

    pub(crate) fn port_to_connect(
        &self,
        who: Name,
        ports: &RtpPorts,
        settings: &RtpSettings,
    ) -> Result<Port, Error> {
        match ports.open_if_free(settings.remote, Claim::of(self)) {
            Err(error) if is_shortage(&error) => {}
            opened => return opened,
        }
        let participant = self.state_of(who)?.wait()?.participant;
        if !self.settings().allows(participant.role, settings.codec) {
            return Err(Error::Refused(Refusal::CodecNotAllowed));
        }
        ports.open(settings.remote, Claim::of(self), std::thread::sleep)
    }

    /// From now on a higher call that needs the port pre-empts this one.
    pub(crate) fn hold(&self, port: &Port) {
        port.let_to(Arc::new(self.downgrade()));
    }

    /// Only with `is_told` is there an event.
    pub(crate) fn reconnect_at(
        &self,
        who: Name,
        endpoint: &Arc<Endpoint>,
        settings: &RtpSettings,
        is_told: bool,
    ) -> Result<Pending<RtpStream>, Error> {
        if !self.allows(&who, settings.codec) {
            return Err(Error::Refused(Refusal::CodecNotAllowed));
        }
        let rate = self.settings().rate;
        let mut connection = RtpConnection::new(endpoint, settings, rate, self.shared())?;
        connection.prepare_to_succeed(rate)?;
        self.hold(&endpoint.port);
        self.reconnect(who, settings.codec, is_told, Box::new(connection), RtpStream::new(endpoint))
    }

    pub(crate) fn join_at(
        &self,
        mut participant: Participant,
        endpoint: &Arc<Endpoint>,
        settings: &RtpSettings,
    ) -> Result<Pending<RtpStream>, Error> {
        participant.codec = Some(settings.codec);
        let mut connection =
            RtpConnection::new(endpoint, settings, self.settings().rate, self.shared())?;
        if participant.role == Role::Listener {
            connection.give_up_buffers();
        }
        self.hold(&endpoint.port);
        self.connect(participant, Box::new(connection), RtpStream::new(endpoint))
    }
}
