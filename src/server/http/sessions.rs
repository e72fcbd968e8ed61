//! Signing in from a browser. A session is a signed cookie, so it outlasts a restart, and ends when the
//! token or the dispatcher's password changes.

use std::{
    collections::HashMap,
    net::IpAddr,
    time::{Duration, Instant, SystemTime},
};

use axum::http::{HeaderMap, StatusCode, header};
use hmac::{Hmac, KeyInit, Mac};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tracing::{info, warn};

use super::attempts::{Attempts, Bearers};
use crate::{
    Name,
    server::{config::Config, problem::Problem, requests::SignIn},
};

/// An open console renews its cookie well before that.
const LIFETIME: Duration = Duration::from_secs(16 * 3600);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Principal {
    Operator,
    Dispatcher(Name),
}

/// What a cookie stands for.
#[derive(Clone)]
pub struct Ticket {
    pub principal: Principal,
    /// It stays the same when the cookie is renewed.
    session: u64,
    /// Changes with the password.
    password: String,
}

pub struct Sessions {
    token: Option<String>,
    passwords: Mutex<HashMap<Name, String>>,
    /// Cookies are not kept apart by port.
    cookie: String,
    is_secure: bool,
    attempts: Mutex<Attempts>,
    pub(super) bearers: Mutex<Bearers>,
    /// The sessions that were ended here.
    ended: Mutex<HashMap<u64, Instant>>,
}

fn now_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

fn is_same(given: &str, right: &str) -> bool {
    Sha256::digest(given).as_slice().ct_eq(Sha256::digest(right).as_slice()).into()
}

impl Sessions {
    pub fn new(config: &Config, port: u16) -> Self {
        Self {
            token: config.token.clone(),
            passwords: Mutex::new(config.sip.users.clone()),
            cookie: format!("vgcs-{port}"),
            is_secure: config.tls.is_some(),
            attempts: Mutex::default(),
            bearers: Mutex::default(),
            ended: Mutex::default(),
        }
    }

    pub fn reload(&self, config: &Config) {
        *self.passwords.lock() = config.sip.users.clone();
    }

    fn password_of(&self, principal: Principal) -> Option<String> {
        match principal {
            Principal::Operator => self.token.clone(),
            Principal::Dispatcher(name) => self.passwords.lock().get(&name).cloned(),
        }
    }

    pub fn sign_in(&self, given: &SignIn, from: IpAddr) -> Result<Ticket, Problem> {
        let (mut attempts, now) = (self.attempts.lock(), Instant::now());
        attempts.allow(from, now)?;
        let (principal, secret) = match &given.name {
            Some(name) => (Name::new(name).ok().map(Principal::Dispatcher), &given.password),
            None => (Some(Principal::Operator), &given.token),
        };
        let known = principal.and_then(|it| Some((it, self.password_of(it)?)));
        let is_right =
            |(_, password): &(_, String)| secret.as_ref().is_some_and(|it| is_same(it, password));
        let name = principal.map(|it| {
            if let Principal::Dispatcher(name) = it { name.to_string() } else { String::new() }
        });
        let Some((principal, password)) = known.filter(is_right) else {
            attempts.fail(from, &format!("{name:?} {secret:?}"), now);
            warn!(%from, name, "a sign-in has failed");
            let words = if given.name.is_some() {
                "the name or the password is wrong"
            } else {
                "the token is wrong"
            };
            return Err(Problem::new(StatusCode::UNAUTHORIZED, words));
        };
        info!(%from, name, "someone has signed in");
        Ok(Ticket { principal, session: fastrand::u64(..), password })
    }

    fn signature(&self, content: &str, password: &str) -> Option<Hmac<Sha256>> {
        let mac = Hmac::new_from_slice(self.token.as_ref()?.as_bytes()).ok()?;
        Some(mac.chain_update(content).chain_update("\n").chain_update(password))
    }

    /// The `Set-Cookie` that starts or renews a session, or with none ends it.
    pub fn cookie(&self, ticket: Option<&Ticket>) -> String {
        let value = ticket.and_then(|ticket| {
            let name = if let Principal::Dispatcher(name) = ticket.principal {
                hex::encode(name.as_bytes())
            } else {
                String::new()
            };
            let content =
                format!("{name}.{}.{}", ticket.session, now_seconds() + LIFETIME.as_secs());
            Some(format!(
                "{content}.{}",
                hex::encode(self.signature(&content, &ticket.password)?.finalize().into_bytes())
            ))
        });
        let end = if value.is_none() { "; Max-Age=0" } else { "" };
        let secure = if self.is_secure { "; Secure" } else { "" };
        format!(
            "{}={}; Path=/; HttpOnly; SameSite=Strict{secure}{end}",
            self.cookie,
            value.unwrap_or_default()
        )
    }

    pub fn ticket(&self, headers: &HeaderMap) -> Option<Ticket> {
        let cookies = headers.get_all(header::COOKIE).iter().filter_map(|it| it.to_str().ok());
        let mut values = cookies
            .flat_map(|it| it.split(';'))
            .filter_map(|it| it.trim().strip_prefix(&self.cookie)?.strip_prefix('='));
        values.find_map(|value| self.read(value))
    }

    fn read(&self, value: &str) -> Option<Ticket> {
        let (content, signature) = value.rsplit_once('.')?;
        let [name, session, expiry] = Vec::from_iter(content.split('.')).try_into().ok()?;
        let principal = match name {
            "" => Principal::Operator,
            _ => Principal::Dispatcher(
                Name::new(&String::from_utf8(hex::decode(name).ok()?).ok()?).ok()?,
            ),
        };
        let password = self.password_of(principal)?;
        self.signature(content, &password)?.verify_slice(&hex::decode(signature).ok()?).ok()?;
        let ticket = Ticket { principal, session: session.parse().ok()?, password };
        (expiry.parse::<u64>().ok()? > now_seconds() && self.holds(&ticket)).then_some(ticket)
    }

    /// Whether a session that was valid still is.
    pub fn holds(&self, ticket: &Ticket) -> bool {
        self.password_of(ticket.principal).as_ref() == Some(&ticket.password)
            && !self.ended.lock().contains_key(&ticket.session)
    }

    pub fn end(&self, ticket: &Ticket) {
        let mut ended = self.ended.lock();
        ended.retain(|_, since| since.elapsed() < LIFETIME);
        ended.insert(ticket.session, Instant::now());
    }
}
