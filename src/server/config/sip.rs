//! The `[sip]` table.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    path::Path,
    time::Duration,
};

use ipnet::IpNet;
use rsipstack::dialog::authenticate::Credential;

use crate::{
    Name,
    input::{Fields, Mistake},
    vocabulary::duration::Written,
};

#[derive(Debug, Clone)]
pub struct SipConfig {
    pub listen: Option<SocketAddr>,
    /// Peers whose From header is believed.
    pub trusted: Vec<IpNet>,
    pub trust_loopback: bool,
    pub realm: String,
    /// Each dispatcher's password.
    pub users: HashMap<Name, String>,
    /// Our name and password at each host that we call.
    pub peers: HashMap<String, (String, String)>,
    pub latch: bool,
    pub symmetric: bool,
    pub session_expires: Duration,
    pub ring: Duration,
    pub retry: Duration,
}

impl SipConfig {
    pub fn trusts(&self, source: IpAddr) -> bool {
        let source = source.to_canonical();
        source.is_loopback() && self.trust_loopback
            || self.trusted.iter().any(|network| network.contains(&source))
    }

    /// What answers the challenges of the peer at `host` and `port`.
    pub fn login(&self, host: &str, port: u16) -> Option<Credential> {
        let login = self.peers.get(&format!("{host}:{port}")).or(self.peers.get(host));
        let (username, password) = login?.clone();
        Some(Credential { username, password, realm: None, auth_username: None })
    }

    pub fn read(mut sip: Fields, folder: &Path) -> Result<Self, Mistake> {
        let mut time = |field, seconds| match sip
            .take::<Written>(field)?
            .map_or(Duration::from_secs(seconds), |time| time.0)
        {
            time if time < Duration::from_secs(1) => Err(sip.mistake(field, "this is 1s at least")),
            time => Ok(time),
        };
        let (session_expires, ring, retry) =
            (time("session_expires", 120)?, time("ring", 30)?, time("retry", 3)?);
        let network = |text: &String| {
            text.parse()
                .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
                .map_err(|_| text.clone())
        };
        let trusted = sip
            .take::<Vec<String>>("trusted")?
            .iter()
            .flatten()
            .map(network)
            .collect::<Result<_, _>>();
        let trusted = trusted.map_err(|text| {
            sip.mistake(
                "trusted",
                format!("{text:?} is not an address, or a network like 10.1.0.0/16"),
            )
        })?;
        let password = |fields: &mut Fields| {
            let password = fields
                .secret("password", "password_file", folder)?
                .filter(|password| !password.is_empty());
            fields
                .end()
                .and(password.ok_or_else(|| fields.mistake("password", "`password` is missing")))
        };
        let users = sip
            .tables("user")?
            .into_iter()
            .map(|mut user| Ok((user.require("name")?, password(&mut user)?)));
        let peers = sip.tables("peer")?.into_iter().map(|mut peer| {
            Ok((peer.require("host")?, (peer.require("username")?, password(&mut peer)?)))
        });
        let config = Self {
            listen: sip.take("listen")?,
            trusted,
            trust_loopback: sip.take("trust_loopback")?.unwrap_or(true),
            realm: sip
                .take::<Name>("realm")?
                .map_or("vgcs".to_owned(), |realm| realm.replace(['"', '\\'], "")),
            users: users.collect::<Result<_, Mistake>>()?,
            peers: peers.collect::<Result<_, Mistake>>()?,
            latch: sip.take("latch")?.unwrap_or(false),
            symmetric: sip.take("symmetric")?.unwrap_or(true),
            session_expires,
            ring,
            retry,
        };
        sip.end().map(|()| config)
    }
}
