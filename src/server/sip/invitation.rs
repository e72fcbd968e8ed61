//! One try at calling a phone: through redirections, each of its addresses, and whatever it asks for first.

use std::{collections::VecDeque, io, sync::Arc};

use tracing::info;

use super::{
    headers::{Cause, SDP, capabilities, description, resource_priority, user_to_user},
    leg::{Leg, Terms},
    mailbox::Mailbox,
    notices::title,
    registrar::Target,
    ringing::{Branch, Final, Origin, Ringing},
    seat::Seat,
    session_timer::{SessionTimer, min_se},
    stack::{
        DialogId, Flow, Header, Message, Outgoing, Received, Silence, Transport, Way,
        address::{Address, Uri},
        digest::Credentials,
        header, quoted, token,
    },
    state::Sip,
};
use crate::{CallHandle, Name, OriginatorInfo};

/// The first, and those that it is redirected to.
const MOST_TARGETS: usize = 6;
/// To one address: after challenges, and for other terms.
const MOST_INVITES: usize = 10;

pub enum Failure {
    /// The next address, or another try, may do better.
    Unreachable(String),
    TryAgain(String),
    Hopeless(String),
}

impl From<io::Error> for Failure {
    fn from(why: io::Error) -> Self {
        Self::Unreachable(why.to_string())
    }
}

impl From<Silence> for Failure {
    fn from(why: Silence) -> Self {
        Self::Unreachable(why.0)
    }
}

enum Reached {
    Answered(Box<Answer>),
    Redirected(Received),
}

/// A 2xx that is not acknowledged yet.
struct Answer {
    seat: Seat,
    origin: Origin,
    outgoing: Outgoing,
    response: Message,
    branch: Branch,
    uri: String,
}

pub struct Answered {
    answer: Box<Answer>,
    invitation: Invitation,
}

/// What a peer can make us change, and ask again.
struct Demands {
    reliable_responses: bool,
    srtp: bool,
    has_switched_srtp: bool,
}

pub struct Invitation {
    sip: Arc<Sip>,
    call: CallHandle,
    who: Name,
    name: String,
    headers: Vec<Header>,
    mailbox: Mailbox,
    number: u32,
    timer: SessionTimer,
}

impl Invitation {
    pub fn new(
        sip: &Arc<Sip>,
        call: &CallHandle,
        who: Name,
        info: Option<OriginatorInfo>,
        emergency: bool,
    ) -> Self {
        let level = call.level();
        let mut headers = capabilities();
        headers.push(resource_priority(level));
        headers.extend(level.is_emergency().then(|| header("Priority", "emergency")));
        headers.extend(info.map(user_to_user));
        let mailbox = sip.mailboxes.open(DialogId {
            call_id: format!("{}{}@vgcs-bridge", token(), token()),
            own_tag: token(),
        });
        let (timer, name) =
            (SessionTimer::ours(sip.config.session_expires), title(call.id(), emergency));
        Self { sip: sip.clone(), call: call.clone(), who, name, headers, mailbox, number: 0, timer }
    }

    pub async fn send(mut self, first: Target) -> Result<Answered, Failure> {
        let (to, first_uri) = (first.uri.for_to_header(), first.uri.clone());
        let (mut targets, mut tried) = (VecDeque::from([first]), Vec::new());
        let mut failure =
            Failure::TryAgain("it is redirected in a circle, or too often".to_owned());
        while tried.len() < MOST_TARGETS
            && let Some(target) = targets.pop_front()
        {
            if tried.contains(&target.uri) {
                continue;
            }
            tried.push(target.uri.clone());
            match self.try_each_way(&target, &to).await {
                Ok(Reached::Answered(answer)) => return Ok(Answered { answer, invitation: self }),
                Ok(Reached::Redirected(response)) => {
                    let allowed = self.redirections(&response, &first_uri).await;
                    if allowed.is_empty() {
                        failure = Failure::TryAgain(
                            "it is redirected to a host that is not configured or trusted"
                                .to_owned(),
                        );
                    }
                    targets.extend(allowed);
                }
                Err(why) => failure = why,
            }
        }
        Err(failure)
    }

    /// The Contacts of a 3xx that we may call, the preferred first (RFC 3261, 8.1.3.4).
    async fn redirections(
        &self,
        Received { message, flow }: &Received,
        first: &Uri,
    ) -> Vec<Target> {
        let mut contacts: Vec<_> =
            message.list("Contact").map(Address::parse).take(4 * MOST_TARGETS).collect();
        let preference = |contact: &Address| {
            contact.parameter("q").and_then(|q| q.parse::<f64>().ok()).unwrap_or(1.0)
        };
        contacts.sort_by(|a, b| preference(b).total_cmp(&preference(a)));
        let mut targets = Vec::new();
        for uri in contacts.iter().filter_map(Address::uri).take(MOST_TARGETS) {
            if self.is_ours(&uri, flow) {
                let colleague = uri.user.and_then(|user| Name::new(&user).ok());
                targets.extend(colleague.iter().flat_map(|name| self.sip.registrar.targets(name)));
            } else if (uri.is_secure || !first.is_secure) && self.may_call(&uri, first).await {
                targets.push(Target::at(uri));
            }
        }
        targets
    }

    fn is_ours(&self, uri: &Uri, flow: &Flow) -> bool {
        let own = self.sip.stack.network.own_address(flow).ok();
        uri.place.as_ref().zip(own).is_some_and(|(place, own)| {
            place.ip() == Some(own.ip())
                && place.port.unwrap_or(flow.transport.usual_port()) == own.port()
        })
    }

    async fn may_call(&self, uri: &Uri, first: &Uri) -> bool {
        let (Some(place), config) = (&uri.place, &self.sip.config) else { return false };
        let listed = self
            .call
            .group()
            .into_iter()
            .flat_map(|group| &group.establish)
            .filter_map(|entry| Uri::parse(entry));
        if listed
            .chain([first.clone()])
            .any(|known| known.place.is_some_and(|known| known.host == place.host))
        {
            return true;
        }
        let is_known = |way: &Way| {
            config.trusts(way.address().ip())
                || !config.logins(&place.host, way.address()).is_empty()
        };
        self.sip.stack.ways_to(uri, None).await.is_ok_and(|ways| ways.iter().all(is_known))
    }

    /// RFC 3263, 4.3.
    async fn try_each_way(&mut self, target: &Target, to: &str) -> Result<Reached, Failure> {
        let ways = match target.flow.clone().filter(Flow::is_open) {
            Some(flow) => vec![Way::Open(flow)],
            None => {
                let route = target.routes.first().and_then(|route| Address::parse(route).uri());
                self.sip.stack.ways_to(route.as_ref().unwrap_or(&target.uri), None).await?
            }
        };
        let mut outcome = Err(Failure::TryAgain("it has no address".to_owned()));
        for (index, way) in ways.iter().enumerate() {
            outcome = self.try_way(target, to, way, ways.len() - index - 1).await;
            let Err(Failure::Unreachable(why)) = &outcome else { break };
            if index + 1 < ways.len() {
                info!(who = self.who.as_str(), why, "a dispatcher's next address is tried");
            }
        }
        outcome
    }

    async fn try_way(
        &mut self,
        target: &Target,
        to: &str,
        way: &Way,
        ways_left: usize,
    ) -> Result<Reached, Failure> {
        let sip = self.sip.clone();
        let flow = sip.stack.network.open(way).await?;
        let endpoint = sip.node.open_port(Some(flow.peer), self.call.level());
        let seat =
            endpoint.and_then(|endpoint| Seat::new(&sip, self.call.clone(), self.who, endpoint));
        let mut seat = seat.map_err(|problem| Failure::Unreachable(problem.error))?;
        let uri = sip.own_uri(self.call.id(), &flow, target.uri.is_secure)?;
        let host = target.uri.place.as_ref().map_or("", |place| &place.host);
        let mut credentials = Credentials::new(sip.config.logins(host, flow.peer));
        let srtp = sip.config.require_srtp || flow.transport == Transport::Tls;
        let mut demands =
            Demands { reliable_responses: false, srtp, has_switched_srtp: sip.config.require_srtp };

        for _ in 0..MOST_INVITES {
            let offer = seat.offer_answer.first_offer(self.call.settings(), demands.srtp);
            let mut invite = self.invite(target, to, &uri, &demands).with_body(SDP, offer);
            credentials.sign(&mut invite);
            let flow = sip.stack.network.open(way).await?;
            let outgoing = sip.stack.send(invite.clone(), flow, ways_left)?;
            let origin = Origin {
                stack: sip.stack.clone(),
                invite,
                credentials: credentials.clone(),
                keeps_to_flow: target.flow.is_some(),
            };
            let outcome = Ringing::new(origin.clone(), outgoing, &seat)
                .wait(&mut seat, &mut self.mailbox)
                .await?;
            let refusal = match outcome {
                Final::Refused(refusal) => refusal,
                Final::Answered(answered) => {
                    let (outgoing, response, branch) = *answered;
                    return Ok(Reached::Answered(Box::new(Answer {
                        seat,
                        origin,
                        outgoing,
                        response,
                        branch,
                        uri,
                    })));
                }
            };
            if !credentials.learn(&refusal.message) && !self.comply(&refusal.message, &mut demands)
            {
                return judge(refusal);
            }
        }
        Err(Failure::TryAgain("it keeps asking for other terms".to_owned()))
    }

    fn invite(&mut self, target: &Target, to: &str, uri: &str, demands: &Demands) -> Message {
        self.number += 1;
        let (DialogId { call_id, own_tag }, bare) =
            (&self.mailbox.id, uri.split(';').next().unwrap_or(uri));
        let mut headers: Vec<_> =
            target.routes.iter().map(|route| header("Route", route)).collect();
        headers.extend([
            header("From", format!("{} <{bare}>;tag={own_tag}", quoted(&self.name))),
            header("To", format!("<{to}>")),
            header("Call-ID", call_id),
            header("CSeq", format!("{} INVITE", self.number)),
            header("Contact", format!("<{uri}>")),
        ]);
        headers.extend(demands.reliable_responses.then(|| header("Require", "100rel")));
        Message::request(
            "INVITE",
            &target.uri,
            [headers, self.headers.clone(), self.timer.request_headers()].concat(),
        )
    }

    /// Says whether the refusal asks for something that we can do.
    fn comply(&mut self, refusal: &Message, demands: &mut Demands) -> bool {
        match (refusal.status, min_se(refusal)) {
            (421, _) if refusal.lists("Require", "100rel") && !demands.reliable_responses => {
                demands.reliable_responses = true
            }
            (422, Some(least)) if least > self.timer.seconds => {
                self.timer = self.timer.at_least(least)
            }
            // A phone either insists on SRTP, or knows none.
            (415 | 488 | 606, _) if !demands.has_switched_srtp => {
                demands.has_switched_srtp = true;
                demands.srtp = !demands.srtp;
            }
            _ => return false,
        }
        true
    }
}

fn judge(refusal: Received) -> Result<Reached, Failure> {
    let outcome = refusal.message.outcome();
    match refusal.message.status {
        300..=302 => Ok(Reached::Redirected(refusal)),
        408 | 503 => Err(Failure::Unreachable(outcome)),
        // A PBX says 404 for a phone that is not registered just now.
        404 | 480 | 486 | 487 | 491 | 500..=600 => Err(Failure::TryAgain(outcome)),
        401 | 407 => Err(Failure::Hopeless(format!(
            "{outcome}: no [[sip.peer]] has a password that it takes"
        ))),
        _ => Err(Failure::Hopeless(outcome)),
    }
}

impl Answered {
    /// Gives the leg, with the dispatcher in the call. Without a seat or common media, it hangs up.
    pub async fn join(self) -> Result<Box<Leg>, Failure> {
        let Answer { mut seat, origin, outgoing, response, branch, uri } = *self.answer;
        let Invitation { mailbox, name, timer, .. } = self.invitation;
        let Branch { dialog, answer, updated, takes_update, .. } = branch;
        let acknowledged = dialog.acknowledge(outgoing, move |stray| {
            origin.hang_up_on(&stray, Cause::AnsweredElsewhere)
        });
        let rtp =
            updated.or_else(|| seat.take_answer(description(&response).or(answer.as_deref())?));
        // They are heard as soon as they have answered, however long the ACK takes to find its way.
        let joined = async {
            let rtp = rtp.ok_or((
                Cause::NoCommonMedia,
                Failure::Hopeless(Cause::NoCommonMedia.words().to_owned()),
            ))?;
            seat.join(Some(rtp))
                .await
                .map_err(|problem| (Cause::NoSeat, Failure::TryAgain(problem.error)))
        };
        let (acknowledged, joined) = tokio::join!(acknowledged, joined);
        let outcome = joined.and(
            acknowledged.map_err(|why| (Cause::Unreachable("the ACK has no way"), why.into())),
        );
        let timer = timer.confirmed_by(&response);
        let leg = Box::new(Leg::new(
            seat,
            Terms {
                dialog,
                mailbox,
                uri,
                name,
                timer,
                peer_takes_update: takes_update,
                peer_number: 0,
            },
        ));
        match outcome {
            Ok(()) => Ok(leg),
            Err((cause, failure)) => {
                tokio::spawn(leg.hang_up(cause));
                Err(failure)
            }
        }
    }
}
