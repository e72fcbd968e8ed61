//! Starts SIP, and gives each request and each of the calls' events to whatever deals with it.

use std::{io, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tracing::{info, warn};

use super::{
    auth::{Authenticator, name_in},
    data, dial_in, dial_out,
    headers::{Rejection, SDP, allow, capabilities, check_understood},
    registrar::{KEEP_ALIVE_EVERY, Registrar},
    stack::{
        Header, Incoming, Received, Stack, Tls, Transport, address::Uri, header, transport_of,
    },
    state::Sip,
};
use crate::{
    EventKind, Events, Name, RecvError,
    server::{
        calls::Calls,
        config::{Config, SipAddresses},
        node::Node,
    },
};

/// They are bound, and what comes is not answered yet.
pub struct Sockets {
    stack: Arc<Stack>,
    messages: mpsc::Receiver<Received>,
}

impl Sockets {
    pub fn addresses(&self) -> SipAddresses {
        self.stack.network.listening
    }
}

/// Gives `None` if SIP is not configured.
pub fn bind(config: &Config) -> io::Result<Option<Sockets>> {
    if config.sip.listen.or(config.sip.tls_listen()).is_none() {
        return Ok(None);
    }
    let (stack, messages) = Stack::bind(config.sip.clone(), config.advertise)?;
    Ok(Some(Sockets { stack, messages }))
}

pub fn start(sockets: Sockets, calls: Arc<dyn Calls>, node: Arc<Node>) -> io::Result<Arc<Sip>> {
    let (addresses, events) = (sockets.addresses(), node.engine.events().own_only());
    let (recalls, recalled) = mpsc::unbounded_channel();
    let sip = Arc::new(Sip {
        recalls,
        gone: Mutex::default(),
        authenticator: Authenticator::new(node.config.sip.clone())?,
        config: node.config.sip.clone(),
        calls,
        node,
        stack: sockets.stack,
        mailboxes: Arc::default(),
        watchers: Arc::default(),
        silent: Mutex::default(),
        registrar: Registrar::default(),
    });
    tokio::spawn(follow(sip.clone(), events));
    tokio::spawn(call_again(sip.clone(), recalled));
    tokio::spawn(keep_alive(sip.clone()));
    tokio::spawn(serve(sip.clone(), sockets.messages));
    let [address, tls] = [addresses.plain, addresses.tls].map(|it| it.map(|it| it.to_string()));
    info!(address, tls, "listening for SIP");
    Ok(sip)
}

async fn serve(sip: Arc<Sip>, messages: mpsc::Receiver<Received>) {
    sip.stack
        .serve(
            messages,
            |request| sip.mailboxes.has_one_for(request),
            |incoming| route(&sip, incoming),
        )
        .await;
}

async fn call_again(sip: Arc<Sip>, mut recalled: mpsc::UnboundedReceiver<(Name, Name)>) {
    while let Some((call, who)) = recalled.recv().await {
        tokio::spawn(dial_out::call_again(sip.clone(), call, who));
    }
}

async fn keep_alive(sip: Arc<Sip>) {
    loop {
        tokio::time::sleep(KEEP_ALIVE_EVERY).await;
        sip.registrar.keep_alive();
    }
}

fn check(sip: &Sip, Incoming { request, flow, .. }: &Incoming) -> Result<(), Rejection> {
    if sip.config.require_tls && flow.transport != Transport::Tls {
        return Err(Rejection::because(403, "this bridge takes SIP over TLS only"));
    }
    if Uri::parse(&request.uri).is_none() {
        return Err(
            if request.uri.to_ascii_lowercase().starts_with("sip") { 400 } else { 416 }.into()
        );
    }
    check_understood(request)
}

/// A stranger is answered once, so that nobody can have us flood a third party.
fn refuse(incoming: &Incoming, rejection: Rejection) {
    let (request, status) = (&incoming.request, rejection.0);
    if !matches!(status, 401 | 405 | 481) && request.method != "OPTIONS" {
        let why = rejection.words();
        let from = request.get("From").and_then(name_in);
        info!(source = %incoming.flow, method = format!("{:.16}", request.method), from = from.as_deref(), status, why, "a SIP request was refused");
    }
    incoming.reply(status, rejection.1);
}

fn route(sip: &Arc<Sip>, incoming: Incoming) {
    if let Err(rejection) = check(sip, &incoming) {
        return refuse(&incoming, rejection);
    }
    let request = &incoming.request;
    let outcome = match request.method.as_str() {
        // Some phones send the tag of our last answer with their next REGISTER.
        "REGISTER" => register(sip, &incoming),
        _ if !request.tag("To").is_empty() => return sip.mailboxes.deliver(incoming),
        "INVITE" | "MESSAGE" => match identify(sip, &incoming) {
            Ok(who) if request.method == "INVITE" => {
                return drop(tokio::spawn(dial_in::answer(sip.clone(), incoming, who)));
            }
            Ok(who) => {
                return drop(tokio::spawn(data::take_outside_dialog(sip.clone(), incoming, who)));
            }
            Err(rejection) => Err(rejection),
        },
        "OPTIONS" if sip.calls.health().status == "ok" => {
            Ok([capabilities(), vec![header("Accept", SDP)]].concat())
        }
        "OPTIONS" => Err(503.into()),
        "BYE" | "INFO" | "UPDATE" | "PRACK" => Err(481.into()),
        _ => Err(Rejection(405, vec![allow()])),
    };
    match outcome {
        Ok(headers) => incoming.reply(200, headers),
        Err(rejection) => refuse(&incoming, rejection),
    }
}

fn identify(sip: &Sip, Incoming { request, flow, .. }: &Incoming) -> Result<Name, Rejection> {
    let who = sip
        .authenticator
        .identify(request, flow.peer.ip(), |name| sip.node.engine.knows_dispatcher(name))?;
    flow.prove();
    Ok(who)
}

/// A name that has a password needs it even from a trusted peer, which may pass on anyone's REGISTER.
fn register(sip: &Sip, incoming: &Incoming) -> Result<Vec<Header>, Rejection> {
    let source = incoming.flow.peer.ip();
    let who = incoming.request.get("To").and_then(name_in).ok_or(404)?;
    if sip.authenticator.has_password(&who) || !sip.config.trusts(source) {
        if sip.authenticator.verify(&incoming.request, source)? != who {
            return Err(Rejection::because(403, "the password is another name's"));
        }
    } else if !sip.node.engine.knows_dispatcher(&who) {
        return Err(Rejection::because(403, "no group lists this dispatcher"));
    }
    incoming.flow.prove();
    let headers = sip.registrar.register(who, incoming, sip.config.latch)?;
    sip.node.phones.set(who, sip.registrar.phones(&who));
    Ok(headers)
}

async fn follow(sip: Arc<Sip>, mut events: Events) {
    loop {
        let event = match events.recv_async().await {
            Ok(event) => event,
            Err(RecvError::Missed(count)) => {
                warn!(count, "SIP has missed events");
                sip.watchers.tell_of_a_gap();
                continue;
            }
            Err(_) => return,
        };
        let Some(call) = event.call else { continue };
        match (&event.kind, event.who) {
            // One who has been called is being called again already.
            (&EventKind::DispatcherCalled { originator_info, repeated: false }, Some(who)) => {
                tokio::spawn(dial_out::call(sip.clone(), call, who, originator_info));
            }
            (EventKind::MediaLost, Some(who)) => {
                sip.silent.lock().insert((call, who));
            }
            (EventKind::MediaRestored | EventKind::Left { .. }, Some(who)) => {
                sip.silent.lock().remove(&(call, who));
            }
            (EventKind::EmergencySet, _) => {
                for (call, who) in sip.gone.lock().extract_if(|key| key.0 == call) {
                    tokio::spawn(dial_out::call_again(sip.clone(), call, who));
                }
            }
            (EventKind::CallReleased { .. }, _) => {
                sip.silent.lock().retain(|key| key.0 != call);
                sip.gone.lock().retain(|key| key.0 != call);
            }
            _ => {}
        }
        sip.watchers.tell(&call, event);
    }
}

/// What is accepted, and cannot work as it was meant.
pub fn warnings(config: &Config) -> Vec<String> {
    let (sip, mut warnings) = (&config.sip, Vec::new());
    warnings.extend(Tls::load(&sip.tls).err().map(|why| why.to_string()));
    if sip.session_expires.as_secs() < 90 {
        warnings.push("peers may refuse a `session_expires` under 90 s (RFC 4028, 4)".to_owned());
    }
    for entry in config.engine.register.groups().iter().flat_map(|group| &group.establish) {
        let transport =
            Uri::parse(entry).filter(|uri| uri.place.is_some()).map(|uri| transport_of(&uri));
        let why = match transport {
            None if entry.contains('@') || entry.starts_with("tel:") => {
                "write it like sip:name@host".to_owned()
            }
            Some(Err(why)) => why.to_string(),
            Some(Ok(Some(other))) if sip.require_tls && other != Transport::Tls => {
                "`require_tls` is set".to_owned()
            }
            _ => continue,
        };
        warnings.push(format!("{entry:?} in `establish` cannot be called over SIP: {why}"));
    }
    warnings
}
