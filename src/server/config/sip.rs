//! The `[sip]` table.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use ipnet::IpNet;

use crate::{
    Name,
    input::{Fields, Mistake},
    vocabulary::duration::Written,
};

#[derive(Debug, Clone)]
pub struct SipConfig {
    pub listen: Option<SocketAddr>,
    pub tls: SipTls,
    pub require_tls: bool,
    pub require_srtp: bool,
    /// Peers whose word for a caller's name is believed.
    pub trusted: Vec<IpNet>,
    pub trust_loopback: bool,
    pub realm: String,
    /// What we challenge with, the preferred first.
    pub digest: Vec<DigestAlgorithm>,
    /// Each dispatcher's password.
    pub users: HashMap<Name, String>,
    pub peers: Vec<Login>,
    /// Dialled before the reference.
    pub prefix: String,
    /// If empty, the system's.
    pub dns: Vec<SocketAddr>,
    pub messages: Messages,
    pub latch: bool,
    pub symmetric: bool,
    pub session_expires: Duration,
    pub ring: Duration,
    pub retry: Duration,
}

#[derive(Debug, Clone, Default)]
pub struct SipTls {
    pub listen: Option<SocketAddr>,
    /// The certificate chain and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub authority: Option<PathBuf>,
    pub require_client_certificate: bool,
}

/// Where a node takes SIP.
#[derive(Debug, Clone, Copy, Default)]
pub struct SipAddresses {
    pub plain: Option<SocketAddr>,
    pub tls: Option<SocketAddr>,
}

/// Our name and password at a host.
#[derive(Debug, Clone)]
pub struct Login {
    /// In lower case, with or without a port.
    pub host: String,
    pub realm: Option<String>,
    pub username: String,
    pub password: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DigestAlgorithm {
    Md5,
    Sha256,
    Sha512_256,
}

impl DigestAlgorithm {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Md5 => "MD5",
            Self::Sha256 => "SHA-256",
            Self::Sha512_256 => "SHA-512-256",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::Md5, Self::Sha256, Self::Sha512_256]
            .into_iter()
            .find(|it| it.as_str().eq_ignore_ascii_case(name))
    }
}

/// What a phone is told by MESSAGE.
#[derive(Debug, Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Messages {
    All,
    /// Emergencies and data, but not who is talking.
    Important,
    None,
}

impl SipConfig {
    pub fn trusts(&self, source: IpAddr) -> bool {
        let source = source.to_canonical();
        source.is_loopback() && self.trust_loopback
            || self.trusted.iter().any(|network| network.contains(&source))
    }

    /// What answers the challenges of the peer that is called `host` and is at `address`. Those for its
    /// port come first.
    pub fn logins(&self, host: &str, address: SocketAddr) -> Vec<Login> {
        let (ip, port) = (address.ip(), address.port());
        let spellings = [
            format!("{host}:{port}"),
            address.to_string(),
            host.to_owned(),
            ip.to_string(),
            format!("[{ip}]"),
        ];
        let fitting =
            spellings.iter().flat_map(|it| self.peers.iter().filter(move |peer| peer.host == *it));
        fitting.cloned().collect()
    }

    pub fn tls_listen(&self) -> Option<SocketAddr> {
        let usual = self.listen.filter(|_| self.tls.identity.is_some());
        self.tls.listen.or(usual.map(|listen| SocketAddr::new(listen.ip(), 5061)))
    }

    /// The rules that flags have a part in.
    pub fn check(&self) -> Result<(), String> {
        match (&self.tls.identity, self.tls_listen()) {
            (Some(_), None) => Err("[sip.tls] needs `listen`, here or in [sip]".to_owned()),
            (None, _) if self.require_tls => {
                Err("`require_tls` needs a `certificate` and a `key` in [sip.tls]".to_owned())
            }
            _ => Ok(()),
        }
    }

    pub fn read(mut sip: Fields, folder: &Path) -> Result<Self, Mistake> {
        let config = Self {
            session_expires: take_time(&mut sip, "session_expires", 120)?,
            ring: take_time(&mut sip, "ring", 30)?,
            retry: take_time(&mut sip, "retry", 3)?,
            listen: sip.take("listen")?,
            tls: sip
                .table("tls")?
                .map(|tls| read_tls(tls, folder))
                .transpose()?
                .unwrap_or_default(),
            require_tls: sip.take("require_tls")?.unwrap_or(false),
            require_srtp: sip.take("require_srtp")?.unwrap_or(false),
            trusted: take_list(
                &mut sip,
                "trusted",
                "an address, or a network like 10.1.0.0/16",
                |text| text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from)),
            )?,
            trust_loopback: sip.take("trust_loopback")?.unwrap_or(true),
            realm: sip
                .take::<Name>("realm")?
                .map_or("vgcs".to_owned(), |realm| realm.replace(['"', '\\'], "")),
            digest: Some(take_list(
                &mut sip,
                "digest",
                "MD5, SHA-256 or SHA-512-256",
                DigestAlgorithm::named,
            )?)
            .filter(|listed| !listed.is_empty())
            .unwrap_or(vec![DigestAlgorithm::Md5]),
            users: sip
                .tables("user")?
                .into_iter()
                .map(|user| read_user(user, folder))
                .collect::<Result<_, _>>()?,
            // Of two for one host the later counts.
            peers: sip
                .tables("peer")?
                .into_iter()
                .rev()
                .map(|peer| read_peer(peer, folder))
                .collect::<Result<_, _>>()?,
            prefix: take_prefix(&mut sip)?,
            dns: take_list(&mut sip, "dns", "a name server's address", |text| {
                text.parse().ok().or_else(|| Some(SocketAddr::new(text.parse().ok()?, 53)))
            })?,
            messages: sip.take("messages")?.unwrap_or(Messages::All),
            latch: sip.take("latch")?.unwrap_or(false),
            symmetric: sip.take("symmetric")?.unwrap_or(true),
        };
        sip.end().map(|()| config)
    }
}

fn take_time(
    sip: &mut Fields,
    field: &'static str,
    usual_seconds: u64,
) -> Result<Duration, Mistake> {
    match sip.take::<Written>(field)?.map_or(Duration::from_secs(usual_seconds), |time| time.0) {
        time if time < Duration::from_secs(1) => Err(sip.mistake(field, "this is 1s at least")),
        time => Ok(time),
    }
}

fn take_list<T>(
    sip: &mut Fields,
    field: &'static str,
    what: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Vec<T>, Mistake> {
    let texts = sip.take::<Vec<String>>(field)?.unwrap_or_default();
    texts
        .iter()
        .map(|text| {
            parse(text).ok_or_else(|| sip.mistake(field, format!("{text:?} is not {what}")))
        })
        .collect()
}

fn take_prefix(sip: &mut Fields) -> Result<String, Mistake> {
    // Talker information is the one short text that may be a number, or empty.
    let prefix = sip.take::<crate::Info>("prefix")?.map(|it| it.to_string()).unwrap_or_default();
    match prefix.strip_prefix('+').unwrap_or(&prefix).bytes().all(|it| it.is_ascii_digit()) {
        true => Ok(prefix),
        false => Err(sip.mistake("prefix", "a prefix is made of digits, such as \"50\"")),
    }
}

fn take_password(fields: &mut Fields, folder: &Path) -> Result<String, Mistake> {
    let password = fields.secret("password", "password_file", folder)?.filter(|it| !it.is_empty());
    fields.end()?;
    password.ok_or_else(|| fields.mistake("password", "`password` is missing"))
}

fn read_user(mut user: Fields, folder: &Path) -> Result<(Name, String), Mistake> {
    Ok((user.require("name")?, take_password(&mut user, folder)?))
}

fn read_peer(mut peer: Fields, folder: &Path) -> Result<Login, Mistake> {
    Ok(Login {
        host: peer.require::<String>("host")?.to_ascii_lowercase(),
        realm: peer.take("realm")?,
        username: peer.require("username")?,
        password: take_password(&mut peer, folder)?,
    })
}

fn read_tls(mut tls: Fields, folder: &Path) -> Result<SipTls, Mistake> {
    let (certificate, key) = (tls.file("certificate", folder)?, tls.file("key", folder)?);
    let read = SipTls {
        listen: tls.take("listen")?,
        identity: certificate.clone().zip(key.clone()),
        authority: tls.file("authority", folder)?,
        require_client_certificate: tls.take("require_client_certificate")?.unwrap_or(false),
    };
    tls.end()?;
    if read.identity.is_none() && (certificate.or(key).is_some() || read.listen.is_some()) {
        return Err(tls.mistake("certificate", "TLS needs both a `certificate` and a `key`"));
    }
    if read.require_client_certificate && read.authority.is_none() {
        return Err(tls.mistake("authority", "`require_client_certificate` needs an `authority`"));
    }
    Ok(read)
}
