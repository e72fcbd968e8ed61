//! A dispatcher dials a group call reference. Everything that can refuse them comes before the call
//! is started.

use std::{net::SocketAddr, sync::Arc};

use rsipstack::{
    dialog::dialog::Dialog,
    sip::{Header, Request, Uri, prelude::HeadersExt},
    transaction::transaction::Transaction,
};
use tracing::info;

use super::{
    auth::{Denial, user_of},
    headers::{capabilities, header, takes_update},
    leg::{Leg, Step, sdp_type},
    replies::{reply, reply_once, writing},
    sdp,
    seat::Seat,
    session_timer::SessionTimer,
    state::Sip,
};
use crate::{
    Command, Name, Participant, Refusal, Role, Setup,
    server::{calls::Placed, problem::Problem, requests::NewCall},
};

struct Rejection(u16, Vec<Header>);

impl From<u16> for Rejection {
    fn from(status: u16) -> Self {
        Self(status, Vec::new())
    }
}

impl From<Problem> for Rejection {
    fn from(problem: Problem) -> Self {
        Self::from(match problem.reason {
            Some(Refusal::UnknownGroup) => 404,
            Some(Refusal::NotAuthorized) => 403,
            Some(Refusal::DispatcherLimit | Refusal::AlreadyJoined | Refusal::ParticipantLimit) => {
                486
            }
            Some(Refusal::CodecNotAllowed) => 488,
            None if problem.field.is_some() => 488,
            _ => 503,
        })
    }
}

struct Admitted {
    seat: Seat,
    contact: Uri,
    timer: SessionTimer,
    headers: Vec<Header>,
    description: String,
}

pub async fn answer(sip: Arc<Sip>, mut transaction: Transaction) {
    let Some(connection) = transaction.connection.clone() else { return };
    let Some(source) =
        connection.get_remote_addr().and_then(|address| address.get_socketaddr().ok())
    else {
        return;
    };
    let request = transaction.original.clone();
    let refused = |status| info!(%source, number = user_of(&request.uri).as_deref(), status, "an INVITE was refused");
    let name = match sip.authenticator.identify(&request, source.ip()) {
        Ok(name) => name,
        Err(denial) => {
            let (status, headers) = match denial {
                Denial::Challenge(challenge) => (401, vec![header("WWW-Authenticate", challenge)]),
                Denial::Forbidden => {
                    refused(403);
                    (403, Vec::new())
                }
            };
            reply_once(&mut transaction, status, headers, None).await;
            return;
        }
    };
    writing(Some(connection.clone()), transaction.send_trying()).await;
    let admitted = admit(&sip, &request, name, source, connection.is_reliable()).await;
    let Admitted { seat, contact, timer, headers, description } = match admitted {
        Ok(admitted) => admitted,
        Err(Rejection(status, headers)) => {
            refused(status);
            return drop(reply(transaction, status, headers, None).await);
        }
    };
    let login = sip.config.login(&source.ip().to_canonical().to_string(), source.port());
    let (states, _) = sip.dialogs.new_dialog_state_channel();
    let Ok(mut dialog) =
        sip.dialogs.get_or_create_server_invite(&transaction, states, login, Some(contact.clone()))
    else {
        let _ = seat.call.send(Command::leave(seat.name));
        return drop(reply(transaction, 400, Vec::new(), None).await);
    };
    // Behind NAT, the Contact is an address that we cannot reach.
    if sip.config.latch
        && request.record_route_header().is_none()
        && !connection.is_reliable()
        && let Ok(target) = Uri::try_from(format!("sip:{source}"))
    {
        Dialog::Invite(dialog.clone())
            .set_remote_target(target, request.contact_header().ok().cloned());
    }

    let mut leg = Leg::new(seat, dialog.clone(), contact, timer);
    leg.peer_takes_update = takes_update(&request);
    let _ = dialog.accept(Some(headers), Some(description.into_bytes()));
    leg.pending.push(Box::pin(async move {
        let _ = dialog.handle(&mut transaction).await;
        Step::Acknowledged(dialog.last_remote_ack(), request.body.is_empty())
    }));
    leg.run().await;
}

async fn admit(
    sip: &Arc<Sip>,
    request: &Request,
    name: Name,
    source: SocketAddr,
    over_tcp: bool,
) -> Result<Admitted, Rejection> {
    if request.typed_contact_headers().unwrap_or_default().is_empty() {
        return Err(400.into());
    }
    let required = request.header_value("Require").unwrap_or_default();
    let unsupported: Vec<_> = required
        .split(',')
        .map(str::trim)
        .filter(|option| !matches!(*option, "" | "timer" | "resource-priority"))
        .collect();
    if !unsupported.is_empty() {
        return Err(Rejection(420, vec![header("Unsupported", unsupported.join(", "))]));
    }
    let (timer, timer_headers) = SessionTimer::answer(request, sip.config.session_expires)
        .map_err(|least| Rejection(422, vec![least]))?;

    let (node, reference) = (&sip.node, user_of(&request.uri).ok_or(404)?);
    let setup = Setup::new(Participant::new(name, Role::Dispatcher), reference);
    let settings = node.engine.preview(&setup).map_err(Problem::from)?;
    let agreed = (!request.body.is_empty())
        .then(|| sdp::agree(&request.body, &settings, source).ok_or(488))
        .transpose()?;
    let remote = agreed.as_ref().and_then(|agreed| agreed.rtp.remote).unwrap_or(source);
    let ongoing = node.engine.call(&reference).map(|call| call.level()).unwrap_or_default();
    let endpoint = node.open_port(Some(remote), settings.call_priority.max(ongoing))?;
    let contact = sip.contact(reference, source, over_tcp).ok_or(500)?;

    let call = match sip.calls.place(&NewCall::SetUp(Box::new(setup))).await? {
        Placed::Here(call) => call,
        Placed::Elsewhere { sip: address } => {
            let address = address.ok_or(503)?;
            return Err(Rejection(
                302,
                vec![header("Contact", format!("<sip:{reference}@{address}>"))],
            ));
        }
    };
    let mut seat = Seat::new(sip, call, name, endpoint);
    if let Err(problem) = seat.join(agreed.as_ref().map(|agreed| agreed.rtp.clone())).await {
        if seat.call.is_new() {
            let _ = seat.call.send(Command::release(None));
        }
        return Err(problem.into());
    }
    let description = match &agreed {
        Some(agreed) => seat.offer_answer.answer(agreed),
        None => seat.offer_answer.offer(&settings),
    };
    Ok(Admitted {
        seat,
        contact,
        timer,
        headers: [capabilities(), timer_headers, vec![sdp_type()]].concat(),
        description,
    })
}
