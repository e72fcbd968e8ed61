//! From a URI to the addresses that are tried in turn (RFC 3263, 4, without NAPTR).

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use futures_util::future::{join, join_all};
use simple_dns::TYPE;
use tracing::info;

use super::{
    address::Uri,
    dns,
    flow::{Hop, Transport},
    network::Network,
};

const MOST_TARGETS: usize = 16;

/// The transport that a URI insists on, if any.
pub fn transport_of(uri: &Uri) -> io::Result<Option<Transport>> {
    match uri.parameter("transport").as_deref() {
        Some("tls") => Ok(Some(Transport::Tls)),
        None | Some("tcp") if uri.is_secure => Ok(Some(Transport::Tls)),
        Some("tcp") => Ok(Some(Transport::Tcp)),
        Some("udp") if !uri.is_secure => Ok(Some(Transport::Udp)),
        None => Ok(None),
        Some(other) => Err(io::Error::other(format!("the transport {other} cannot be used"))),
    }
}

/// `otherwise` is for a URI that names no transport.
pub async fn locate(
    network: &Network,
    uri: &Uri,
    otherwise: Option<Transport>,
) -> io::Result<Vec<Hop>> {
    let place = uri.place.as_ref().ok_or_else(|| io::Error::other(format!("{uri} has no host")))?;
    let only_tls = network.config.require_tls || network.listening.plain.is_none();
    let chosen = transport_of(uri)?.or(otherwise).or(only_tls.then_some(Transport::Tls));
    let host =
        uri.parameter("maddr").map_or(place.host.clone(), |host| host.replace(['[', ']'], ""));

    let mut targets = Vec::new();
    if place.port.is_none() && host.contains('.') && host.parse::<IpAddr>().is_err() {
        targets = services(network, &host, chosen).await;
    }
    if targets.is_empty() {
        let transport = chosen.unwrap_or(Transport::Udp);
        targets.push(Target {
            transport,
            host,
            port: place.port.unwrap_or(transport.usual_port()),
        });
    }
    targets.truncate(MOST_TARGETS);
    let found = join_all(targets.iter().map(|target| addresses(network, &target.host))).await;
    let (mut hops, mut failure) = (Vec::new(), None);
    for (Target { transport, port, .. }, found) in targets.into_iter().zip(found) {
        let hop = |ip: IpAddr| Hop {
            transport,
            address: SocketAddr::new(ip.to_canonical(), port),
            name: place.host.clone(),
        };
        match found {
            Ok(ips) if ips.is_empty() => failure = Some("DNS has none for that name".to_owned()),
            Ok(ips) => hops.extend(ips.into_iter().map(hop).filter(|hop| network.can_reach(hop))),
            Err(why) => failure = Some(why.to_string()),
        }
    }
    hops.dedup();
    hops.truncate(MOST_TARGETS);
    if hops.is_empty() {
        let why = failure.unwrap_or_else(|| "none fits `listen` and `require_tls`".to_owned());
        return Err(io::Error::other(format!("{uri} has no address that can be used: {why}")));
    }
    Ok(hops)
}

struct Target {
    transport: Transport,
    host: String,
    port: u16,
}

async fn services(network: &Network, domain: &str, chosen: Option<Transport>) -> Vec<Target> {
    let servers = Some(network.config.dns.clone())
        .filter(|own| !own.is_empty())
        .unwrap_or_else(dns::system_servers);
    let kinds = [
        (Transport::Udp, "_sip._udp"),
        (Transport::Tcp, "_sip._tcp"),
        (Transport::Tls, "_sips._tcp"),
    ];
    let wanted = kinds.into_iter().filter(|kind| chosen.is_none_or(|chosen| chosen == kind.0));
    let asked = wanted.map(async |(transport, service)| {
        let name = format!("{service}.{domain}");
        let mut services = match dns::ask(&servers, &name, TYPE::SRV).await {
            Ok(records) => records.services,
            Err(why) => {
                info!(name, %why, "there is no answer about SRV records");
                Vec::new()
            }
        };
        // The target "." says that there is no such service.
        services.retain(|service| !service.host.is_empty());
        dns::put_in_order(&mut services, &mut fastrand::Rng::new());
        Vec::from_iter(services.into_iter().map(|it| Target {
            transport,
            host: it.host,
            port: it.port,
        }))
    });
    join_all(Vec::from_iter(asked)).await.into_iter().flatten().collect()
}

async fn addresses(network: &Network, host: &str) -> io::Result<Vec<IpAddr>> {
    let servers = &network.config.dns;
    if servers.is_empty() || !host.contains('.') || host.parse::<IpAddr>().is_ok() {
        return Ok(tokio::net::lookup_host((host, 0)).await?.map(|found| found.ip()).collect());
    }
    match join(dns::ask(servers, host, TYPE::A), dns::ask(servers, host, TYPE::AAAA)).await {
        (Err(why), Err(_)) => Err(why),
        (old, new) => {
            Ok(old.into_iter().chain(new).flat_map(|records| records.addresses).collect())
        }
    }
}
