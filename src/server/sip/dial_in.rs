//! A dispatcher dials a group call reference. Everything that can refuse them comes before the call
//! is started.

use std::sync::Arc;

use tracing::info;

use super::{
    headers::{Rejection, SDP, asked_priority, capabilities, offer_in},
    leg::{Leg, Terms},
    notices::{identity, title},
    seat::{self, Seat},
    session_timer::SessionTimer,
    stack::{Dialog, DialogId, Flow, Incoming, Message, Transport, address::Uri, header},
    state::Sip,
};
use crate::{
    Command, Name, Participant, Refusal, Role, Setup,
    server::{calls::Placed, config::SipAddresses, problem::Problem, requests::NewCall},
};

impl From<Problem> for Rejection {
    fn from(problem: Problem) -> Self {
        let status = match problem.reason {
            Some(Refusal::UnknownGroup) => 404,
            Some(Refusal::NotAuthorized) => 403,
            Some(Refusal::DispatcherLimit | Refusal::AlreadyJoined | Refusal::ParticipantLimit) => {
                486
            }
            Some(Refusal::CodecNotAllowed) => 488,
            None if problem.field.is_some() => 488,
            _ => 503,
        };
        Self::because(status, &problem.error)
    }
}

pub async fn answer(sip: Arc<Sip>, invite: Incoming, who: Name) {
    invite.reply(100, invite.request.copy("Timestamp"));
    match admit(&sip, &invite, who).await {
        Ok((mut leg, response)) => {
            let is_offer = matches!(offer_in(&invite.request), Ok(None));
            leg.accept(invite, &response, is_offer);
            leg.run().await;
        }
        Err(rejection) => {
            let (number, status) = (sip.dialled(&invite.request), rejection.0);
            info!(source = %invite.flow, who = who.as_str(), number = number.as_deref(), status, why = rejection.words(), "an INVITE was refused");
            let response = invite.response(status, rejection.1);
            invite.finish(&response).await;
        }
    }
}

async fn admit(
    sip: &Arc<Sip>,
    invite: &Incoming,
    who: Name,
) -> Result<(Box<Leg>, Message), Rejection> {
    let (Incoming { request, flow, .. }, node) = (invite, &sip.node);
    let dialog = Dialog::as_callee(&sip.stack, invite)
        .ok_or_else(|| Rejection::because(400, "there is no Contact"))?;
    let (timer, timer_headers) = SessionTimer::answer(request, sip.config.session_expires)
        .map_err(|least| Rejection(422, vec![least]))?;
    let reference = sip.dialled(request).ok_or(404)?;
    let mut setup = Setup::new(Participant::new(who, Role::Dispatcher), reference);
    setup.call_priority = asked_priority(request)?;
    let settings = node.engine.preview(&setup).map_err(Problem::from)?;
    // A PBX may mark every call as routine, and that must not lower an emergency group's.
    let usual = node
        .engine
        .preview(&Setup { call_priority: None, ..setup.clone() })
        .map_err(Problem::from)?
        .call_priority;
    setup.call_priority.take_if(|asked| usual.is_emergency() && *asked < usual);

    let agreed = offer_in(request)?
        .map(|offer| seat::agree(sip, offer, &settings, flow.peer))
        .transpose()?;
    let remote = agreed.as_ref().and_then(|agreed| agreed.rtp.remote);
    // Behind NAT, that address says nothing about the way to the phone.
    let remote = remote.filter(|it| !sip.config.latch || it.is_ipv4() != flow.peer.is_ipv4());
    let remote = Some(remote.unwrap_or(flow.peer));
    let level = settings.call_priority.max(usual);
    let endpoint = match node.engine.call(&reference) {
        Some(call) if call.group().is_some() => {
            node.open_port_to_join(&call, &setup.originator, remote)?
        }
        plain => node.open_port(remote, plain.map_or(level, |call| call.level().max(level)))?,
    };
    let is_sips = flow.transport == Transport::Tls
        && Uri::parse(&request.uri).is_some_and(|uri| uri.is_secure);
    let uri = sip
        .own_uri(reference, flow, is_sips)
        .map_err(|why| Rejection::because(500, &why.to_string()))?;

    let call = match sip.calls.place(&NewCall::SetUp(Box::new(setup))).await? {
        Placed::Here(call) => call,
        Placed::Elsewhere { sip: addresses } => {
            return Err(redirection(reference, addresses, flow));
        }
    };
    let seated = async {
        let mut seat = Seat::new(sip, call.clone(), who, endpoint)?;
        if invite.is_cancelled() {
            return Err(Rejection::from(487));
        }
        seat.join(agreed.as_ref().map(|agreed| seat.offer_answer.stream(agreed))).await?;
        Ok(seat)
    };
    let mut seat = seated.await.inspect_err(|_| {
        if call.is_new() && let Err(why) = call.send(Command::release(None)) {
            info!(call = reference.as_str(), %why, "a call that its caller has not joined was not released");
        }
    })?;
    let description = match &agreed {
        Some(agreed) => seat.offer_answer.answer(agreed),
        None => seat.offer_answer.first_offer(&settings, sip.config.require_srtp),
    };
    let name = title(reference, false);
    let headers = [
        capabilities(),
        timer_headers,
        vec![header("Contact", format!("<{uri}>"))],
        identity(&name, &uri),
    ];
    let response = invite.response(200, headers.concat()).with_body(SDP, description);
    let mailbox = sip
        .mailboxes
        .open(DialogId { call_id: request.call_id().to_owned(), own_tag: invite.own_tag.clone() });
    let (peer_takes_update, peer_number) = (request.lists("Allow", "UPDATE"), request.number());
    let terms = Terms { dialog, mailbox, uri, name, timer, peer_takes_update, peer_number };
    Ok((Box::new(Leg::new(seat, terms)), response))
}

/// To the node that mixes the call, by the same transport.
fn redirection(reference: Name, addresses: SipAddresses, flow: &Flow) -> Rejection {
    match if flow.transport == Transport::Tls { addresses.tls } else { addresses.plain } {
        Some(address) => Rejection(
            302,
            vec![header(
                "Contact",
                format!("<sip:{reference}@{address}{}>", flow.transport.parameter()),
            )],
        ),
        None => Rejection::because(503, "the call is on a node that does not take SIP this way"),
    }
}
