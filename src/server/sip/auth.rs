//! Who is calling. A From header is believed only from a trusted address; everyone else passes
//! digest authentication (RFC 3261, 22.4).

use std::{
    collections::HashMap,
    io,
    net::IpAddr,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use rsipstack::{
    dialog::authenticate::{compute_digest, verify_digest},
    sip::{
        Method, Request, Uri,
        headers::auth::{Algorithm, AuthQop},
        prelude::{HeadersExt, ToTypedHeader},
        typed::Authorization,
    },
};

use crate::{
    Name,
    server::{config::SipConfig, secret::secret},
};

const NONCE_LIFE: Duration = Duration::from_secs(60);

pub enum Denial {
    /// Ask again, with this `WWW-Authenticate`.
    Challenge(String),
    Forbidden,
}

pub struct Authenticator {
    config: SipConfig,
    key: String,
    started: Instant,
    /// Answers that have been accepted, so that none is accepted twice.
    spent: Mutex<HashMap<String, Instant>>,
}

/// Without parameters such as `;phone-context`, which the stack would take the host to be among.
pub fn user_of(uri: &Uri) -> Option<Name> {
    let text = uri.to_string();
    let user = text.split_once(':')?.1.split_once('@')?.0.split([';', ':']).next()?;
    Name::new(&percent_decode_str(user).decode_utf8().ok()?).ok()
}

impl Authenticator {
    pub fn new(config: SipConfig) -> io::Result<Self> {
        Ok(Self { config, key: secret()?, started: Instant::now(), spent: Mutex::default() })
    }

    /// A nonce is its time and a keyed hash, so strangers' requests take no memory.
    fn nonce(&self, micros: u64, source: IpAddr) -> String {
        format!(
            "{micros}.{}",
            compute_digest(
                "",
                &self.key,
                "",
                &format!("{micros} {source}"),
                &Method::Invite,
                "",
                Algorithm::Sha256,
                None
            )
        )
    }

    pub fn identify(&self, request: &Request, source: IpAddr) -> Result<Name, Denial> {
        let (source, SipConfig { realm, users, .. }) = (source.to_canonical(), &self.config);
        if self.config.trusts(source) {
            let from = request.from_header().ok().and_then(|from| from.typed().ok());
            return from.and_then(|from| user_of(&from.uri)).ok_or(Denial::Forbidden);
        }
        let now = self.started.elapsed();
        let challenge = |stale: &str| {
            let nonce = self.nonce(now.as_micros() as u64, source);
            Denial::Challenge(format!(
                "Digest realm=\"{realm}\", nonce=\"{nonce}\", algorithm=MD5, qop=\"auth\"{stale}"
            ))
        };
        let given = request
            .authorization_header()
            .and_then(|header| Some((Authorization::parse(header.value()).ok()?, header.value())));
        let (answer, raw) =
            given.filter(|(answer, _)| answer.realm == *realm).ok_or_else(|| challenge(""))?;
        let (name, password) = Name::new(&answer.username)
            .ok()
            .and_then(|name| users.get_key_value(&name))
            .ok_or(Denial::Forbidden)?;
        let issued = answer
            .nonce
            .split('.')
            .next()
            .and_then(|micros| micros.parse().ok())
            .filter(|&micros| answer.nonce == self.nonce(micros, source));
        let is_fresh = issued
            .is_some_and(|micros| now.saturating_sub(Duration::from_micros(micros)) < NONCE_LIFE);
        // The stack hashes the count as decimal, so it can check only the first nine uses of a nonce.
        if !is_fresh || matches!(answer.qop, Some(AuthQop::Auth { nc: 10.., .. })) {
            return Err(challenge(", stale=true"));
        }
        // Some phones sign the host alone. One that signs a number must have dialled it.
        let is_for_another_number =
            user_of(&answer.uri).is_some_and(|number| Some(number) != user_of(&request.uri));
        if is_for_another_number || !verify_digest(&answer, password, &request.method, raw) {
            return Err(Denial::Forbidden);
        }
        let mut spent = self.spent.lock();
        spent.retain(|_, at| at.elapsed() < NONCE_LIFE);
        match spent.insert(answer.response, Instant::now()).is_none() {
            true => Ok(*name),
            false => Err(challenge(", stale=true")),
        }
    }
}
