//! Where dispatchers' phones have registered (RFC 3261, 10.3; RFC 3327).

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tracing::{debug, info};

use super::{
    headers::Rejection,
    stack::{
        Flow, Header, Incoming, Message,
        address::{Address, Uri},
        header,
    },
};
use crate::{Name, server::requests::Phone};

/// A restart forgets every registration, so this is how long it takes for all to be back.
const LONGEST: Duration = Duration::from_secs(120);
const MOST_PHONES: usize = 5;
/// Most NATs keep a way open for 30 s at least.
pub const KEEP_ALIVE_EVERY: Duration = Duration::from_secs(20);

/// Where an INVITE goes.
#[derive(Clone)]
pub struct Target {
    pub uri: Uri,
    pub routes: Vec<String>,
    /// The way that the phone has come, if it may be reached no other.
    pub flow: Option<Flow>,
}

impl Target {
    pub fn at(uri: Uri) -> Self {
        Self { uri, routes: Vec::new(), flow: None }
    }

    pub fn of(phone: Phone) -> Option<Self> {
        Some(Self { routes: phone.routes, ..Self::at(Uri::parse(&phone.contact)?) })
    }
}

struct Binding {
    target: Target,
    /// It stays the same when a phone restarts (RFC 5626, 4.1).
    instance: Option<String>,
    call_id: String,
    number: u32,
    expiry: Instant,
    /// When the phone registered from here, or after a restart.
    since: Instant,
}

#[derive(Default)]
pub struct Registrar {
    bindings: Mutex<HashMap<Name, Vec<Binding>>>,
    pub changed: Notify,
}

/// How long a Contact asks to stay.
pub fn lifetime(request: &Message, contact: &Address) -> Duration {
    let asked = contact.parameter("expires").or_else(|| request.get("Expires").map(str::to_owned));
    asked.and_then(|seconds| seconds.parse().ok()).map_or(LONGEST, Duration::from_secs).min(LONGEST)
}

impl Registrar {
    /// Gives the headers of the 200.
    pub fn register(
        &self,
        who: Name,
        incoming: &Incoming,
        latch: bool,
    ) -> Result<Vec<Header>, Rejection> {
        let (request, now) = (&incoming.request, Instant::now());
        let changes = Vec::from_iter(
            request
                .list("Contact")
                .filter(|it| *it != "*")
                .map(|it| binding(incoming, it, latch, now)),
        );
        let changes: Vec<_> = changes.into_iter().collect::<Option<_>>().ok_or(400)?;
        let removes_all = request.lists("Contact", "*");
        if removes_all && (!changes.is_empty() || request.get("Expires") != Some("0")) {
            return Err(400.into());
        }

        let mut all = self.bindings.lock();
        let bindings = all.entry(who).or_default();
        if bindings.iter().any(|it| it.call_id == request.call_id() && it.number > request.number())
        {
            return Err(Rejection::because(500, "a later REGISTER has come already"));
        }
        bindings.retain(|it| it.expiry > now && !removes_all);
        for mut new in changes {
            let is_same = |old: &mut Binding| {
                old.target.uri == new.target.uri
                    || new.instance.is_some() && old.instance == new.instance
            };
            let old = bindings.extract_if(.., is_same).last();
            let is_new = old.is_none();
            let place = |it: &Binding| it.target.flow.as_ref().map(|flow| flow.peer);
            let refreshed =
                old.filter(|old| old.call_id == new.call_id && place(old) == place(&new));
            new.since = refreshed.map_or(now, |old| old.since);
            if is_new == (new.expiry > now) {
                let what = if is_new { "a phone has registered" } else { "a phone has signed off" };
                info!(who = who.as_str(), from = %incoming.flow, "{what}");
            }
            bindings.extend(Some(new).filter(|new| new.expiry > now));
        }
        bindings.drain(..bindings.len().saturating_sub(MOST_PHONES));
        self.changed.notify_waiters();
        let listed = |it: &Binding| {
            let seconds = (it.expiry - now).as_secs_f64().ceil();
            header("Contact", format!("<{}>;expires={seconds}", it.target.uri))
        };
        Ok(bindings.iter().map(listed).chain(request.copy("Path")).collect())
    }

    fn current<T>(&self, who: &Name, take: impl Fn(&Binding) -> T) -> Vec<T> {
        let (all, now) = (self.bindings.lock(), Instant::now());
        all.get(who).into_iter().flatten().filter(|it| it.expiry > now).map(take).collect()
    }

    pub fn targets(&self, who: &Name) -> Vec<Target> {
        self.current(who, |binding| binding.target.clone())
    }

    /// The latest phone that has come or moved after `time`.
    pub fn arrival_after(&self, who: &Name, time: Instant) -> Option<Target> {
        let arrivals = self.current(who, |it| (it.since > time).then(|| it.target.clone()));
        arrivals.into_iter().flatten().next_back()
    }

    pub fn forget(&self, who: &Name) {
        self.bindings.lock().remove(who);
    }

    /// As other nodes are told them.
    pub fn phones(&self, who: &Name) -> Vec<(Phone, Instant)> {
        self.current(who, |Binding { target, expiry, .. }| {
            (Phone { contact: target.uri.to_string(), routes: target.routes.clone() }, *expiry)
        })
    }

    /// Keeps the way through each NAT open, and lets go of phones that have gone.
    pub fn keep_alive(&self) {
        for bindings in self.bindings.lock().values_mut() {
            bindings.retain(|it| it.expiry > Instant::now());
            let flows = bindings.iter().filter_map(|it| it.target.flow.as_ref());
            for flow in flows.filter(|flow| !flow.is_reliable()) {
                if let Err(why) = flow.send(b"\r\n\r\n") {
                    debug!(peer = %flow, %why, "a keep-alive could not be sent");
                }
            }
        }
    }
}

fn binding(incoming: &Incoming, contact: &str, latch: bool, now: Instant) -> Option<Binding> {
    let (Incoming { request, flow, .. }, contact) = (incoming, Address::parse(contact));
    let routes: Vec<_> = request.list("Path").map(str::to_owned).collect();
    let is_next_hop = request.list("Via").count() == 1 || !routes.is_empty();
    let flow = (is_next_hop && (flow.is_reliable() || latch)).then(|| flow.clone());
    Some(Binding {
        target: Target { uri: contact.uri().filter(|uri| uri.place.is_some())?, routes, flow },
        instance: contact.parameter("+sip.instance"),
        call_id: request.call_id().to_owned(),
        number: request.number(),
        expiry: now + lifetime(request, &contact),
        since: now,
    })
}
