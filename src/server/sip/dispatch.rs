//! Starts SIP, and gives each request and each of the calls' events to whatever deals with it.

use std::{io, net::SocketAddr, sync::Arc};

use parking_lot::Mutex;
use rsipstack::{
    dialog::{DialogId, dialog_layer::DialogLayer},
    sip::Method,
    transaction::transaction::Transaction,
};
use tracing::info;

use super::{
    auth::Authenticator,
    dial_in, dial_out,
    headers::{capabilities, header},
    replies::reply_once,
    state::Sip,
    transport::Sockets,
};
use crate::{
    EventKind, Events, RecvError,
    server::{calls::Calls, config::Config, node::Node},
};

fn cannot_listen(address: SocketAddr, why: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("cannot listen for SIP on {address}: {why}"))
}

/// Gives `None` if SIP is not configured.
pub async fn bind(config: &Config) -> io::Result<Option<Sockets>> {
    let Some(listen) = config.sip.listen else { return Ok(None) };
    let bound = Sockets::bind(listen, config.advertise, config.sip.latch).await;
    bound.map(Some).map_err(|why| cannot_listen(listen, why))
}

pub fn start(sockets: Sockets, calls: Arc<dyn Calls>, node: Arc<Node>) -> io::Result<Arc<Sip>> {
    let listen = sockets.address;
    let mut incoming =
        sockets.endpoint.incoming_transactions().map_err(|why| cannot_listen(listen, why))?;
    let events = node.engine.events().own_only();
    let sip = Arc::new(Sip {
        authenticator: Authenticator::new(node.config.sip.clone())?,
        config: node.config.sip.clone(),
        calls,
        node,
        listen,
        stack: sockets.stack.clone(),
        dialogs: DialogLayer::new(sockets.stack.clone()),
        legs: Mutex::default(),
        silent: Mutex::default(),
    });

    sockets.serve(sip.clone());
    tokio::spawn(follow(sip.clone(), events));
    let router = sip.clone();
    tokio::spawn(async move {
        while let Some(transaction) = incoming.recv().await {
            route(&router, transaction);
        }
    });
    info!(address = %listen, "listening for SIP");
    Ok(sip)
}

fn route(sip: &Arc<Sip>, mut transaction: Transaction) {
    let dialog = DialogId::try_from(&transaction).ok();
    let leg = dialog.as_ref().and_then(|id| sip.legs.lock().get(id).cloned());
    if let Some(leg) = leg {
        match leg.try_send(transaction) {
            Ok(()) => return,
            Err(refused) => transaction = refused.into_inner(),
        }
    }
    let sip = sip.clone();
    tokio::spawn(async move {
        let status = match (&dialog, transaction.original.method) {
            (None, _) => 400,
            (Some(id), _) if !id.local_tag.is_empty() => 481,
            (_, Method::Invite) => return dial_in::answer(sip, transaction).await,
            (_, Method::Options) if sip.calls.health().status == "ok" => 200,
            (_, Method::Options) => 503,
            (_, Method::Bye | Method::Info | Method::Update) => 481,
            _ => 405,
        };
        let headers = [capabilities(), vec![header("Accept", "application/sdp")]].concat();
        reply_once(&mut transaction, status, headers, None).await;
    });
}

async fn follow(sip: Arc<Sip>, mut events: Events) {
    loop {
        let event = match events.recv_async().await {
            Ok(event) => event,
            Err(RecvError::Missed(_)) => continue,
            Err(_) => return,
        };
        match (event.kind, event.call, event.who) {
            // One who has been called is being called again already.
            (
                EventKind::DispatcherCalled { originator_info, repeated: false },
                Some(call),
                Some(who),
            ) => {
                tokio::spawn(dial_out::call(sip.clone(), call, who, originator_info));
            }
            (EventKind::MediaLost, Some(call), Some(who)) => {
                sip.silent.lock().insert((call, who));
            }
            (EventKind::MediaRestored | EventKind::Left { .. }, Some(call), Some(who)) => {
                sip.silent.lock().remove(&(call, who));
            }
            (EventKind::CallReleased { .. }, Some(call), _) => {
                sip.silent.lock().retain(|key| key.0 != call)
            }
            _ => {}
        }
    }
}
