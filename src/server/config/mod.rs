//! The server's configuration file. Everything in it is optional.

mod cluster;
mod sip;

use std::{
    io::{self, Read},
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::Duration,
};

pub use cluster::{ClusterConfig, SharedRegister};
pub use sip::{DigestAlgorithm, Login, Messages, SipAddresses, SipConfig, SipTls};

use crate::{
    CallSettings, EngineSettings, Rate, RtpPorts,
    input::{Document, Fields, Mistake},
    vocabulary::duration::Written,
};

const SHORTEST_TOKEN: usize = 8;
const LONGEST_SECRET: u64 = 4096;

#[derive(Debug, Clone)]
pub struct Config {
    pub listen: SocketAddr,
    pub token: Option<String>,
    /// The certificate chain and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub drain: Duration,
    pub engine: EngineSettings,
    pub rtp_ports: RangeInclusive<u16>,
    pub rtp_address: Option<IpAddr>,
    /// The address that others are told, where NAT hides the real one.
    pub advertise: Option<IpAddr>,
    /// No media goes in the clear: not to a participant, and not to another node.
    pub require_srtp: bool,
    pub record: Option<Record>,
    pub sip: SipConfig,
    pub cluster: ClusterConfig,
    pub register: SharedRegister,
    /// Sample calls go on in it.
    pub is_demo: bool,
}

#[derive(Debug, Clone)]
pub struct Record {
    pub folder: PathBuf,
    pub audio: bool,
    pub keep_days: Option<f64>,
    pub max_megabytes: Option<f64>,
}

pub fn parse_ports(text: &str) -> Result<RangeInclusive<u16>, String> {
    let ends = text
        .split_once('-')
        .and_then(|(first, last)| Some(first.trim().parse().ok()?..=last.trim().parse().ok()?));
    let range = ends.ok_or("write a range of ports like 10000-19999")?;
    RtpPorts::new(None, range.clone()).map(|_| range).map_err(|why| why.to_string())
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, String> {
        Self::from_document(&Document::open(path)?)
    }

    pub fn without_file() -> Self {
        read(Fields::default(), Path::new("")).expect("the defaults are valid")
    }

    pub fn from_document(document: &Document) -> Result<Self, String> {
        read(document.fields()?, document.folder()).map_err(|mistake| document.explain(&mistake))
    }

    /// The rules that flags and the environment have a part in.
    pub fn check(&self) -> Result<(), String> {
        match &self.token {
            Some(token)
                if token.len() < SHORTEST_TOKEN
                    || !token.bytes().all(|byte| byte.is_ascii_graphic()) =>
            {
                Err(format!("a token is {SHORTEST_TOKEN} or more ASCII characters with no spaces"))
            }
            None if !self.listen.ip().is_loopback() => Err(format!(
                "listening on {} needs a bearer token: set `token` or `token_file` in the configuration, or VGCS_TOKEN",
                self.listen
            )),
            _ => self.sip.check().and(self.cluster.check()),
        }
    }
}

impl Fields {
    /// Takes the name of a file that exists.
    pub fn file(&mut self, field: &'static str, folder: &Path) -> Result<Option<PathBuf>, Mistake> {
        let readable = |path: PathBuf| {
            std::fs::File::open(&path)
                .map(|_| path.clone())
                .map_err(|why| format!("cannot read {}: {why}", path.display()))
        };
        self.take::<PathBuf>(field)?
            .map(|path| readable(folder.join(path)))
            .transpose()
            .map_err(|why| self.mistake(field, why))
    }

    /// Takes a secret that is written out in `field`, or kept in the file that `file_field` names.
    pub fn secret(
        &mut self,
        field: &'static str,
        file_field: &'static str,
        folder: &Path,
    ) -> Result<Option<String>, Mistake> {
        let from_file = self
            .file(file_field, folder)?
            .map(read_secret)
            .transpose()
            .map_err(|why| self.mistake(file_field, why))?;
        Ok(self
            .take(field)?
            .or(from_file.map(|text| text.trim_start_matches('\u{feff}').trim().to_owned())))
    }
}

fn read_secret(path: PathBuf) -> io::Result<String> {
    let text = io::read_to_string(std::fs::File::open(path)?.take(LONGEST_SECRET + 1))?;
    if text.len() as u64 > LONGEST_SECRET {
        return Err(io::Error::other(format!("a secret holds {LONGEST_SECRET} bytes at most")));
    }
    Ok(text)
}

fn read(mut top: Fields, folder: &Path) -> Result<Config, Mistake> {
    let usual = EngineSettings::default();
    let mut call = top.table("call")?.unwrap_or_default();
    call.fall_back_on(&CallSettings { rate: Rate::Hz8000, ..CallSettings::default() });
    let register = SharedRegister::take_from(&mut top)?;
    let engine = EngineSettings {
        threads: top.take("threads")?.unwrap_or(usual.threads),
        max_calls: top.take("max_calls")?.unwrap_or(usual.max_calls),
        max_load: top.take("max_load")?.unwrap_or(usual.max_load),
        emergency_reserve: top.take("emergency_reserve")?.unwrap_or(usual.emergency_reserve),
        realtime: top.take("realtime")?.unwrap_or(usual.realtime),
        call: call.finish_checked(CallSettings::check)?,
        register: register.register.clone(),
    };
    engine.check().map_err(|invalid| top.invalid(&invalid))?;
    let ports =
        top.take::<String>("rtp_ports")?.as_deref().map_or(Ok(10_000..=29_999), parse_ports);
    let mut config = Config {
        require_srtp: top.take("require_srtp")?.unwrap_or(false),
        listen: top.take("listen")?.unwrap_or(([127, 0, 0, 1], 8468).into()),
        token: top.secret("token", "token_file", folder)?,
        tls: top.table("tls")?.map(|tls| read_tls(tls, folder)).transpose()?,
        drain: top.take::<Written>("drain")?.map_or(Duration::from_secs(10), |drain| drain.0),
        engine,
        rtp_ports: ports.map_err(|why| top.mistake("rtp_ports", why))?,
        rtp_address: top.take("rtp_address")?.filter(|address: &IpAddr| !address.is_unspecified()),
        advertise: top.take("advertise")?,
        register,
        is_demo: false,
        cluster: ClusterConfig::read(top.table("cluster")?.unwrap_or_default(), folder)?,
        sip: SipConfig::read(top.table("sip")?.unwrap_or_default(), folder)?,
        record: top.table("record")?.map(|record| read_record(record, folder)).transpose()?,
    };
    config.sip.require_srtp |= config.require_srtp;
    top.end().map(|()| config)
}

fn read_tls(mut tls: Fields, folder: &Path) -> Result<(PathBuf, PathBuf), Mistake> {
    let files = tls.file("certificate", folder)?.zip(tls.file("key", folder)?);
    tls.end()?;
    files.ok_or_else(|| tls.mistake("certificate", "TLS needs both a `certificate` and a `key`"))
}

fn read_record(mut record: Fields, folder: &Path) -> Result<Record, Mistake> {
    let mut limit = |field| match record.take::<f64>(field)? {
        Some(limit) if limit <= 0.0 || limit.is_nan() => {
            Err(record.mistake(field, "give more than 0, or leave it out for no limit"))
        }
        limit => Ok(limit),
    };
    let read = Record {
        keep_days: limit("keep_days")?,
        max_megabytes: limit("max_megabytes")?,
        folder: folder.join(record.require::<PathBuf>("folder")?),
        audio: record.take("audio")?.unwrap_or(true),
    };
    record.end().map(|()| read)
}
