//! Calling a dispatcher of the `establish` list, again and again until they answer or the call ends.

use std::sync::Arc;

use rsipstack::{
    dialog::invitation::InviteOption,
    sip::{Header, Transport, Uri},
};
use tracing::{info, warn};

use super::{
    headers::{USUAL_PORT, capabilities, header, takes_update},
    leg::{Leg, WATCH_EVERY},
    seat::Seat,
    session_timer::{SessionTimer, min_se},
    state::Sip,
};
use crate::{CallHandle, CallPriority, Name, OriginatorInfo, register::identity};

/// ITU-T Q.931, 4.5.30: the user information is IA5 characters.
const IA5: &str = "04";

enum Outcome {
    Answered(Box<Leg>),
    TryAgain(String),
    /// The peer wants a longer session, and is called again at once.
    Longer(u64),
    Hopeless(String),
}

/// The priority (RFC 4412, 10.4) and the originator's information (RFC 7433 and 7434).
fn call_headers(priority: CallPriority, info: Option<OriginatorInfo>) -> Vec<Header> {
    let level = priority.min(CallPriority::Level0);
    let info = info.map(|info| {
        header(
            "User-to-User",
            format!(
                "{IA5}{};encoding=hex;purpose=isdn-uui;content=isdn-uui",
                hex::encode(info.as_str())
            ),
        )
    });
    capabilities()
        .into_iter()
        .chain([header("Resource-Priority", format!("q735.{level}"))])
        .chain(info)
        .collect()
}

pub async fn call(sip: Arc<Sip>, id: Name, who: Name, info: Option<OriginatorInfo>) {
    let Some(call) = sip.node.engine.call(&id) else { return };
    // A plain name on the list is for the call-control layer to call.
    let entry = call.group().and_then(|group| {
        group
            .establish
            .iter()
            .find(|entry| identity(entry) == who.as_str() && identity(entry) != *entry)
    });
    let Some(target) = entry.and_then(|entry| Uri::try_from(entry.as_str()).ok()) else { return };
    let headers = call_headers(call.settings().call_priority, info);

    let dialling = async {
        let mut timer = SessionTimer::ours(sip.config.session_expires);
        loop {
            while !call.has_seat_for_listed() {
                tokio::time::sleep(WATCH_EVERY).await;
            }
            match attempt(&sip, &call, who, &target, &headers, timer).await {
                Outcome::Answered(leg) => return Some(leg),
                Outcome::Longer(seconds) if seconds > timer.seconds => {
                    timer = timer.at_least(seconds)
                }
                Outcome::Longer(_) => return None,
                Outcome::TryAgain(why) => {
                    info!(
                        call = id.as_str(),
                        who = who.as_str(),
                        why,
                        "a dispatcher will be called again"
                    );
                    tokio::time::sleep(sip.config.retry).await;
                }
                Outcome::Hopeless(why) => {
                    warn!(
                        call = id.as_str(),
                        who = who.as_str(),
                        why,
                        "a dispatcher cannot be called"
                    );
                    return None;
                }
            }
        }
    };
    let is_needless = async {
        while call.is_ongoing() && !call.has_dispatcher(&who) {
            tokio::time::sleep(WATCH_EVERY).await;
        }
    };
    // Dropping an INVITE that is under way cancels it.
    let leg = tokio::select! { biased; leg = dialling => leg, () = is_needless => None };
    if let Some(leg) = leg {
        leg.answered().await;
    }
}

async fn attempt(
    sip: &Arc<Sip>,
    call: &CallHandle,
    who: Name,
    target: &Uri,
    headers: &[Header],
    timer: SessionTimer,
) -> Outcome {
    let (host, port) = (
        target.host_with_port.host.to_string(),
        target.host_with_port.port.map_or(USUAL_PORT, u16::from),
    );
    let found = tokio::net::lookup_host((host.trim_matches(['[', ']']), port)).await;
    let Some(peer) =
        found.ok().and_then(|mut all| all.find(|peer| peer.is_ipv4() == sip.listen.is_ipv4()))
    else {
        return Outcome::TryAgain(format!("{host} has no address that can be used"));
    };
    let over_tcp = target.params.contains(&rsipstack::sip::Param::Transport(Transport::Tcp));
    let (Ok(endpoint), Some(contact)) =
        (sip.node.open_port(Some(peer), call.level()), sip.contact(call.id(), peer, over_tcp))
    else {
        return Outcome::TryAgain(format!("there is no port or route for {peer}"));
    };
    let mut seat = Seat::new(sip, call.clone(), who, endpoint);
    let invitation = InviteOption {
        caller: Uri { params: Vec::new(), ..contact.clone() },
        callee: target.clone(),
        offer: Some(seat.offer_answer.offer(call.settings()).into_bytes()),
        contact: contact.clone(),
        credential: sip.config.login(&host, port),
        headers: Some([headers, &timer.request_headers()].concat()),
        ..InviteOption::default()
    };
    let (states, _) = sip.dialogs.new_dialog_state_channel();
    let (dialog, response) = match tokio::time::timeout(
        sip.config.ring,
        sip.dialogs.do_invite(invitation, states),
    )
    .await
    {
        Ok(Ok((dialog, Some(response)))) => (dialog, response),
        Ok(Err(why)) => return Outcome::TryAgain(why.to_string()),
        _ => return Outcome::TryAgain("no answer".to_owned()),
    };
    match response.status_code.code() {
        200..300 => {
            let rtp = seat.take_answer(&response.body);
            let mut leg = Leg::new(seat, dialog, contact, timer.confirmed_by(&response));
            (leg.peer_takes_update, leg.agreed) = (takes_update(&response), rtp);
            Outcome::Answered(Box::new(leg))
        }
        422 => Outcome::Longer(min_se(&response).unwrap_or(0)),
        408 | 480 | 486 | 487 | 500..=600 => Outcome::TryAgain(response.status_code.to_string()),
        _ => Outcome::Hopeless(response.status_code.to_string()),
    }
}
