//! The UDP ports that RTP may use: an even one for each participant, and the next for RTCP.

use std::{
    collections::{HashMap, VecDeque},
    fmt, io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    ops::RangeInclusive,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;

use super::preemption::{Claim, Eviction, Tenant};
use crate::{Error, Invalid, Refusal, register::unreserved, udp::Socket};

/// A range of ports to give out. Clones share it.
#[derive(Clone)]
pub struct RtpPorts {
    address: Option<IpAddr>,
    count: usize,
    /// Sockets get no descriptor from this number on.
    descriptors: usize,
    pool: Arc<Mutex<Pool>>,
}

struct Pool {
    /// The longest unused is first, so that stray packets for an old stream have died down.
    free: VecDeque<u16>,
    tenants: HashMap<u16, Arc<dyn Tenant>>,
}

pub struct Port {
    pub rtp: Socket,
    pub rtcp: Socket,
    pub local: SocketAddr,
    /// Dropped after the sockets, so the number is free when it is offered again.
    lease: Lease,
}

impl Port {
    /// Until it has a tenant, it cannot be taken away.
    pub fn let_to(&self, tenant: Arc<dyn Tenant>) {
        self.lease.pool.lock().tenants.insert(self.lease.number, tenant);
    }
}

struct Lease {
    number: u16,
    pool: Arc<Mutex<Pool>>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut pool = self.pool.lock();
        pool.tenants.remove(&self.number);
        pool.free.push_back(self.number);
    }
}

fn lacks_descriptors(why: &io::Error) -> bool {
    matches!(why.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

/// Whether another call's end would help.
pub fn is_shortage(error: &Error) -> bool {
    match error {
        Error::Io(why) => lacks_descriptors(why),
        _ => matches!(error, Error::Refused(Refusal::PortLimit)),
    }
}

/// The local address from which `remote` is reached. Nothing is sent.
pub fn route_to(remote: SocketAddr) -> io::Result<IpAddr> {
    let any: IpAddr =
        if remote.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let probe = UdpSocket::bind((any, 0))?;
    probe.connect(remote)?;
    Ok(probe.local_addr()?.ip())
}

impl RtpPorts {
    /// With no `address`, each stream takes the one from which its participant is reached.
    pub fn new(address: Option<IpAddr>, range: RangeInclusive<u16>) -> Result<Self, Invalid> {
        let free: VecDeque<_> =
            range.clone().filter(|port| port % 2 == 0 && *port > 0 && port < range.end()).collect();
        if free.is_empty() {
            return Err(Invalid::value("the range must hold an even port and the one after it"));
        }
        let (count, pool) = (free.len(), Pool { free, tenants: HashMap::new() });
        Ok(Self { address, count, descriptors: usize::MAX, pool: Arc::new(Mutex::new(pool)) })
    }

    /// Leaves the descriptors from this number on to others.
    pub(crate) fn below_descriptor(self, descriptors: usize) -> Self {
        Self { descriptors, ..self }
    }

    /// How many more participants there are ports for.
    pub fn available(&self) -> usize {
        self.pool.lock().free.len()
    }

    /// If none is left, lower calls are pre-empted, and `wait` passes the time until their ports close.
    pub(crate) fn open(
        &self,
        remote: Option<SocketAddr>,
        claim: Claim,
        wait: impl Fn(Duration),
    ) -> Result<Port, Error> {
        let mut eviction = Eviction::new(claim.level);
        loop {
            let shortage = match self.open_if_free(remote, claim) {
                Err(error) if is_shortage(&error) => error,
                outcome => return outcome,
            };
            let tenants: Vec<_> = self.pool.lock().tenants.values().cloned().collect();
            let lacking = (self.reserved(claim) + 1).saturating_sub(self.available());
            wait(eviction.go_on(&tenants, lacking)?.ok_or(shortage)?);
        }
    }

    fn reserved(&self, claim: Claim) -> usize {
        self.count - unreserved(self.count, claim.closed_share())
    }

    pub(crate) fn open_if_free(
        &self,
        remote: Option<SocketAddr>,
        claim: Claim,
    ) -> Result<Port, Error> {
        let address = self.address_for(remote)?;
        for _ in 0..self.available() {
            let mut pool = self.pool.lock();
            let is_open = pool.free.len() > self.reserved(claim);
            let Some(number) = pool.free.pop_front_if(|_| is_open) else { break };
            drop(pool);
            let lease = Lease { number, pool: self.pool.clone() };
            let local = SocketAddr::new(address, number);
            let bind = |local| self.bind(local, claim);
            match bind(local).and_then(|rtp| Ok((rtp, bind(SocketAddr::new(address, number + 1))?)))
            {
                Ok((rtp, rtcp)) => return Ok(Port { rtp, rtcp, local, lease }),
                Err(why) if why.kind() == io::ErrorKind::AddrInUse => {}
                Err(why) => return Err(why.into()),
            }
        }
        Err(Error::Refused(Refusal::PortLimit))
    }

    /// The system gives out the lowest free descriptor, so its number says how many are in use.
    fn bind(&self, local: SocketAddr, claim: Claim) -> io::Result<Socket> {
        let socket = Socket::bind(local)?;
        #[cfg(unix)]
        if std::os::fd::AsRawFd::as_raw_fd(&*socket) as usize
            >= unreserved(self.descriptors, claim.closed_share())
        {
            return Err(io::Error::from_raw_os_error(libc::EMFILE));
        }
        Ok(socket)
    }

    fn address_for(&self, remote: Option<SocketAddr>) -> Result<IpAddr, Error> {
        let unreachable = |why: &dyn fmt::Display| {
            Invalid::in_field("remote", format!("this address cannot be reached: {why}")).into()
        };
        match (self.address, remote) {
            (Some(address), Some(remote)) if address.is_ipv4() != remote.is_ipv4() => {
                Err(unreachable(&format!("RTP uses {address}")))
            }
            (Some(address), _) => Ok(address),
            (None, Some(remote)) => route_to(remote).map_err(|why| {
                if lacks_descriptors(&why) { why.into() } else { unreachable(&why) }
            }),
            (None, None) => Ok(Ipv4Addr::LOCALHOST.into()),
        }
    }
}

impl fmt::Debug for RtpPorts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RtpPorts").field("available", &self.available()).finish_non_exhaustive()
    }
}
