//! Who is calling. A name is believed only from a trusted address; everyone else passes digest
//! authentication (RFC 3261, 22.4).

use std::{
    collections::HashMap,
    io,
    net::IpAddr,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use subtle::ConstantTimeEq;

use super::{
    headers::Rejection,
    stack::{
        Message,
        address::{Address, Uri},
        digest::{Fields, hash},
        header,
    },
};
use crate::{
    Name,
    server::{
        config::{DigestAlgorithm, SipConfig},
        secret::secret,
    },
};

const NONCE_LIFE: Duration = Duration::from_secs(60);
const NONCE_USES: u32 = 9;
/// For one name from one address, within a nonce's life.
const MOST_WRONG_PASSWORDS: usize = 10;

#[derive(Default)]
struct Recent {
    /// Answers that have been accepted, so that none is accepted twice.
    spent: HashMap<String, Instant>,
    wrong: HashMap<(Name, IpAddr), Vec<Instant>>,
}

pub struct Authenticator {
    config: SipConfig,
    users: Mutex<HashMap<Name, String>>,
    key: String,
    started: Instant,
    recent: Mutex<Recent>,
}

pub fn name_in(address: &str) -> Option<Name> {
    Name::new(&Address::parse(address).uri()?.user?).ok()
}

impl Authenticator {
    pub fn new(config: SipConfig) -> io::Result<Self> {
        let users = Mutex::new(config.users.clone());
        Ok(Self {
            config,
            users,
            key: secret()?,
            started: Instant::now(),
            recent: Mutex::default(),
        })
    }

    /// Gives those whose old password no longer holds.
    pub fn set_users(&self, users: HashMap<Name, String>) -> Vec<Name> {
        let mut old = std::mem::replace(&mut *self.users.lock(), users.clone());
        old.retain(|name, password| users.get(name) != Some(password));
        old.into_keys().collect()
    }

    pub fn has_password(&self, name: &Name) -> bool {
        self.users.lock().contains_key(name)
    }

    /// A nonce is its time and a keyed hash, so strangers' requests take no memory.
    fn nonce(&self, micros: u64, source: IpAddr) -> String {
        let parts = [self.key.clone(), format!("{micros} {source}"), self.key.clone()];
        format!(
            "{micros}.{:.32}",
            hash(DigestAlgorithm::Sha256, &parts.each_ref().map(String::as_bytes))
        )
    }

    /// A trusted peer may give several names (RFC 3325). The first that `is_known` counts.
    pub fn identify(
        &self,
        request: &Message,
        source: IpAddr,
        is_known: impl Fn(&Name) -> bool,
    ) -> Result<Name, Rejection> {
        if !self.config.trusts(source) {
            return self.verify(request, source);
        }
        let names: Vec<_> = request
            .list("P-Asserted-Identity")
            .chain(request.get("From"))
            .filter_map(name_in)
            .take(4)
            .collect();
        let chosen = names.iter().find(|name| is_known(name)).or(names.first());
        chosen.copied().ok_or_else(|| Rejection::because(403, "the caller has no name"))
    }

    fn challenge(&self, source: IpAddr, more: &str) -> Rejection {
        let (realm, nonce) =
            (&self.config.realm, self.nonce(self.started.elapsed().as_micros() as u64, source));
        let one = |algorithm: &DigestAlgorithm| {
            let algorithm = algorithm.as_str();
            header(
                "WWW-Authenticate",
                format!(
                    "Digest realm=\"{realm}\", nonce=\"{nonce}\", algorithm={algorithm}, qop=\"auth\"{more}"
                ),
            )
        };
        Rejection(401, self.config.digest.iter().map(one).collect())
    }

    fn is_fresh(&self, answer: &Fields, source: IpAddr) -> bool {
        let nonce = answer.get("nonce");
        let issued = nonce.split('.').next().and_then(|micros| micros.parse().ok());
        let is_young = |micros| {
            self.started.elapsed().saturating_sub(Duration::from_micros(micros)) < NONCE_LIFE
        };
        issued.is_some_and(|micros| {
            is_young(micros) && nonce.as_bytes().ct_eq(self.nonce(micros, source).as_bytes()).into()
        }) && u32::from_str_radix(&answer.get("nc"), 16).unwrap_or(0) <= NONCE_USES
    }

    /// Whoever shows a password.
    pub fn verify(&self, request: &Message, source: IpAddr) -> Result<Name, Rejection> {
        let is_ours = |answer: &Fields| {
            answer.get("realm") == self.config.realm
                && answer.algorithm().is_some_and(|it| self.config.digest.contains(&it))
        };
        let answer = request.all("Authorization").filter_map(Fields::parse).find(is_ours);
        let answer = answer.ok_or_else(|| self.challenge(source, ""))?;
        if !self.is_fresh(&answer, source) {
            return Err(self.challenge(source, ", stale=true"));
        }
        let wrong = || Rejection::because(403, "the name or the password is wrong");
        let (name, password) = self.user(&answer.get("username")).ok_or_else(wrong)?;

        let recent = &mut *self.recent.lock();
        recent.spent.retain(|_, at| at.elapsed() < NONCE_LIFE);
        recent.wrong.retain(|_, times| {
            times.retain(|at| at.elapsed() < NONCE_LIFE);
            !times.is_empty()
        });
        let failures = recent.wrong.entry((name, source)).or_default();
        if failures.len() >= MOST_WRONG_PASSWORDS {
            return Err(Rejection::because(403, "too many wrong passwords; wait a minute"));
        }
        // Some phones sign the host alone. One that signs a number must have dialled it.
        let number = |uri: &str| Uri::parse(uri).and_then(|uri| uri.user);
        let is_for_this =
            number(&answer.get("uri")).is_none_or(|signed| Some(signed) == number(&request.uri));
        let given = answer.get("response").to_ascii_lowercase();
        let is_right = answer
            .response(&password, request)
            .is_some_and(|right| right.as_bytes().ct_eq(given.as_bytes()).into());
        if !(is_right && is_for_this) {
            failures.push(Instant::now());
            return Err(wrong());
        }
        match recent.spent.insert(given, Instant::now()) {
            None => Ok(name),
            Some(_) => Err(self.challenge(source, ", stale=true")),
        }
    }

    /// Some phones put their domain after the name.
    fn user(&self, username: &str) -> Option<(Name, String)> {
        let (users, bare) = (self.users.lock(), username.split('@').next()?);
        let mut names = [username, bare].into_iter().filter_map(|it| Name::new(it).ok());
        names.find_map(|name| Some((name, users.get(&name)?.clone())))
    }
}
