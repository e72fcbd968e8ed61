//! Dispatchers on SIP phones (RFC 3261): they dial a group call reference, or are called at set-up.

mod auth;
mod config;
mod describer;
mod dial_in;
mod dial_out;
#[cfg(all(any(fuzzing, test), feature = "cluster"))]
pub mod fuzz;
mod keys;
mod leg;
mod sdp;
mod seat;
mod session_timer;
mod transport;
mod udp;

use std::{
    collections::{HashMap, HashSet},
    io,
    net::SocketAddr,
    sync::Arc,
};

pub use config::SipConfig;
use parking_lot::Mutex;
use rsipstack::{
    dialog::{DialogId, dialog_layer::DialogLayer},
    sip::{Header, Method, StatusCode, Uri, headers::make_header, prelude::HeadersExt},
    transaction::{endpoint::EndpointInnerRef, transaction::Transaction},
};
use tokio::sync::mpsc;
use tracing::info;

use super::service::Service;
use crate::{EventKind, Events, Name, RecvError, rtp::route_to};

const ALLOW: &str = "INVITE, ACK, BYE, CANCEL, OPTIONS, INFO, UPDATE";
const USUAL_PORT: u16 = 5060;

pub struct Sip {
    service: Arc<Service>,
    config: SipConfig,
    /// With the port that was really bound.
    pub listen: SocketAddr,
    stack: EndpointInnerRef,
    pub dialogs: DialogLayer,
    /// Each dialog's requests go to its leg, in order.
    legs: Mutex<HashMap<DialogId, mpsc::Sender<Transaction>>>,
    /// The dispatchers whose media has stopped, by call and name.
    silent: Mutex<HashSet<(Name, Name)>>,
    doorman: auth::Doorman,
}

fn header(name: &str, value: impl ToString) -> Header {
    make_header(name, value.to_string())
}

fn takes_update(message: &impl HeadersExt) -> bool {
    message.header_value("Allow").is_some_and(|methods| methods.contains("UPDATE"))
}

fn capabilities() -> Vec<Header> {
    vec![header("Allow", ALLOW), header("Supported", "timer")]
}

/// For a stranger. The stack repeats the answer only if the request is repeated.
async fn reply_once(
    transaction: &mut Transaction,
    status: impl Into<StatusCode>,
    headers: Vec<Header>,
    body: Option<String>,
) -> Option<()> {
    let connection = transaction.connection.clone();
    let replied = transaction.reply_with(status.into(), headers, body.map(String::into_bytes));
    transport::writing(connection, replied).await?.ok()
}

/// Answers, and for an INVITE goes on repeating the answer until the ACK, which it gives.
async fn reply(
    mut transaction: Transaction,
    status: impl Into<StatusCode>,
    headers: Vec<Header>,
    body: Option<String>,
) -> Option<rsipstack::sip::Request> {
    reply_once(&mut transaction, status, headers, body).await?;
    while transaction.original.method == Method::Invite {
        match transaction.receive().await? {
            rsipstack::sip::SipMessage::Request(request) if request.method == Method::Ack => {
                return Some(request);
            }
            _ => {}
        }
    }
    None
}

impl Sip {
    pub async fn start(
        service: Arc<Service>,
        config: SipConfig,
        listen: SocketAddr,
    ) -> io::Result<Arc<Self>> {
        let failed = |why: &dyn std::fmt::Display| {
            io::Error::other(format!("cannot listen for SIP on {listen}: {why}"))
        };
        let sockets = transport::Sockets::bind(listen, service.config.advertise, config.latch)
            .await
            .map_err(|why| failed(&why))?;
        let mut incoming = sockets.endpoint.incoming_transactions().map_err(|why| failed(&why))?;
        let (events, listen) = (service.engine.events().own_only(), sockets.address);
        let sip = Arc::new(Self {
            service,
            doorman: auth::Doorman::new(config.clone())?,
            config,
            listen,
            stack: sockets.stack.clone(),
            dialogs: DialogLayer::new(sockets.stack.clone()),
            legs: Mutex::default(),
            silent: Mutex::default(),
        });

        sockets.serve(sip.clone());
        tokio::spawn(sip.clone().follow(events));
        let router = sip.clone();
        tokio::spawn(async move {
            while let Some(transaction) = incoming.recv().await {
                router.route(transaction);
            }
        });
        info!(address = %listen, "listening for SIP");
        Ok(sip)
    }

    fn route(self: &Arc<Self>, mut transaction: Transaction) {
        let dialog = DialogId::try_from(&transaction).ok();
        let leg = dialog.as_ref().and_then(|id| self.legs.lock().get(id).cloned());
        if let Some(leg) = leg {
            match leg.try_send(transaction) {
                Ok(()) => return,
                Err(refused) => transaction = refused.into_inner(),
            }
        }
        let sip = self.clone();
        tokio::spawn(async move {
            let status = match (&dialog, transaction.original.method) {
                (None, _) => 400,
                (Some(id), _) if !id.local_tag.is_empty() => 481,
                (_, Method::Invite) => return dial_in::answer(sip, transaction).await,
                (_, Method::Options) if sip.service.health().status == "ok" => 200,
                (_, Method::Options) => 503,
                (_, Method::Bye | Method::Info | Method::Update) => 481,
                _ => 405,
            };
            let headers = [capabilities(), vec![header("Accept", "application/sdp")]].concat();
            reply_once(&mut transaction, status, headers, None).await;
        });
    }

    async fn follow(self: Arc<Self>, mut events: Events) {
        loop {
            let event = match events.recv_async().await {
                Ok(event) => event,
                Err(RecvError::Missed(_)) => continue,
                Err(_) => return,
            };
            match (event.kind, event.call, event.who) {
                (EventKind::DispatcherCalled { originator_info }, Some(call), Some(who)) => {
                    tokio::spawn(dial_out::call(self.clone(), call, who, originator_info));
                }
                (EventKind::MediaLost, Some(call), Some(who)) => {
                    self.silent.lock().insert((call, who));
                }
                (EventKind::MediaRestored | EventKind::Left, Some(call), Some(who)) => {
                    self.silent.lock().remove(&(call, who));
                }
                (EventKind::CallReleased { .. }, Some(call), _) => {
                    self.silent.lock().retain(|key| key.0 != call)
                }
                _ => {}
            }
        }
    }

    /// Our address for `reference`, as `peer` can reach it.
    fn contact(&self, reference: Name, peer: SocketAddr, over_tcp: bool) -> Option<Uri> {
        let own = Some(self.listen.ip())
            .filter(|own| !own.is_unspecified())
            .or_else(|| route_to(peer).ok());
        let address = SocketAddr::new(self.service.config.advertise.or(own)?, self.listen.port());
        Uri::try_from(format!(
            "sip:{reference}@{address}{}",
            if over_tcp { ";transport=tcp" } else { "" }
        ))
        .ok()
    }
}
