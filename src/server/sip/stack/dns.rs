//! Asking name servers for what the system's resolver does not give: SRV records (RFC 2782).

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use futures_util::future::select_ok;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE, rdata::RData};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
    time::timeout,
};

/// A dispatcher's phone waits for this, if the name servers are gone.
const PATIENCE: Duration = Duration::from_millis(1500);
const REPEAT_AFTER: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, PartialEq)]
pub struct Service {
    pub priority: u16,
    pub weight: u16,
    pub host: String,
    pub port: u16,
}

#[derive(Default)]
pub struct Records {
    pub services: Vec<Service>,
    pub addresses: Vec<IpAddr>,
    is_truncated: bool,
}

/// Those of /etc/resolv.conf.
pub fn system_servers() -> Vec<SocketAddr> {
    let text = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    let listed = text.lines().filter_map(|line| {
        line.strip_prefix("nameserver")?.split_whitespace().next()?.parse().ok()
    });
    listed.map(|ip| SocketAddr::new(ip, 53)).collect()
}

/// Asks all `servers` at once, and takes the first answer.
pub async fn ask(servers: &[SocketAddr], name: &str, kind: TYPE) -> io::Result<Records> {
    if servers.is_empty() {
        return Err(io::Error::other("there is no name server"));
    }
    let id = getrandom::u32().map_err(io::Error::other)? as u16;
    let mut query = Packet::new_query(id);
    query.set_flags(PacketFlag::RECURSION_DESIRED);
    let name = Name::new(name.trim_end_matches('.')).map_err(io::Error::other)?;
    query.questions.push(Question::new(name, kind.into(), CLASS::IN.into(), false));
    let query = query.build_bytes_vec().map_err(io::Error::other)?;
    let asked = servers.iter().map(|server| Box::pin(ask_one(*server, &query, id)));
    Ok(timeout(PATIENCE, select_ok(asked)).await??.0)
}

async fn ask_one(server: SocketAddr, query: &[u8], id: u16) -> io::Result<Records> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let (socket, mut answer) = (UdpSocket::bind((any, 0)).await?, vec![0; 4096]);
    socket.connect(server).await?;
    let length = loop {
        socket.send(query).await?;
        if let Ok(length) = timeout(REPEAT_AFTER, socket.recv(&mut answer)).await {
            break length?;
        }
    };
    let records = read(&answer[..length], id)?;
    if !records.is_truncated {
        return Ok(records);
    }
    let mut stream = TcpStream::connect(server).await?;
    stream.write_all(&[&(query.len() as u16).to_be_bytes(), query].concat()).await?;
    answer.resize(stream.read_u16().await?.into(), 0);
    stream.read_exact(&mut answer).await?;
    read(&answer, id)
}

pub fn read(answer: &[u8], id: u16) -> io::Result<Records> {
    let packet = Packet::parse(answer).map_err(io::Error::other)?;
    if packet.id() != id || !matches!(packet.rcode(), RCODE::NoError | RCODE::NameError) {
        return Err(io::Error::other(format!("the name server says {:?}", packet.rcode())));
    }
    let mut records =
        Records { is_truncated: packet.has_flags(PacketFlag::TRUNCATION), ..Records::default() };
    for record in &packet.answers {
        match &record.rdata {
            RData::A(it) => records.addresses.push(Ipv4Addr::from(it.address).into()),
            RData::AAAA(it) => records.addresses.push(Ipv6Addr::from(it.address).into()),
            RData::SRV(it) => records.services.push(Service {
                priority: it.priority,
                weight: it.weight,
                host: it.target.to_string(),
                port: it.port,
            }),
            _ => {}
        }
    }
    Ok(records)
}

/// By priority, and within one at random by weight.
pub fn put_in_order(services: &mut [Service], random: &mut fastrand::Rng) {
    services.sort_by_cached_key(|service| {
        // The least of waits that are exponential falls to each in proportion to its rate.
        let wait = -(1.0 - random.f64()).ln() / (f64::from(service.weight) + 0.001);
        (service.priority, wait.abs().to_bits())
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn priority_decides_and_then_weight() {
        let mut random = fastrand::Rng::with_seed(1);
        let heavy_first = (0..1000).filter(|_| {
            let mut services = [(2, 900), (1, 10), (1, 30)].map(|(priority, weight)| Service {
                priority,
                weight,
                host: String::new(),
                port: 1,
            });
            put_in_order(&mut services, &mut random);
            assert_eq!(services[2].priority, 2);
            services[0].weight == 30
        });
        assert!((700..800).contains(&heavy_first.count()));
    }
}
