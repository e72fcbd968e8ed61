//! One dispatcher's dialog, from the answer to the BYE.

use std::time::Duration;

use futures_util::{
    FutureExt,
    future::BoxFuture,
    stream::{FuturesUnordered, StreamExt},
};
use rsipstack::{
    dialog::{dialog::Dialog, invite_dialog::InviteDialog},
    sip::{Header, Method, Request, Response, Uri, prelude::HeadersExt},
    transaction::transaction::Transaction,
};
use tokio::{sync::mpsc, time::Instant};
use tracing::info;

use super::{
    headers::{capabilities, header},
    keys,
    replies::reply,
    seat::Seat,
    session_timer::{SessionTimer, min_se},
};
use crate::{Command, RtpSettings};

/// How often a leg looks whether its dispatcher is still in the call.
pub const WATCH_EVERY: Duration = Duration::from_millis(50);
/// After a refresh that failed, or met another request of the peer's (RFC 3261, 14.1).
const RETRY_WAIT: Duration = Duration::from_secs(2);
/// The time for which a 200 is repeated (RFC 3261, 13.3.1.4).
const ACK_PATIENCE: Duration = Duration::from_secs(32);

pub enum Step {
    /// The ACK of our 200, if it came, and whether it holds the answer to an offer of ours.
    Acknowledged(Option<Request>, bool),
    Refreshed(Option<Response>),
}

pub fn sdp_type() -> Header {
    header("Content-Type", "application/sdp")
}

pub struct Leg {
    seat: Seat,
    dialog: InviteDialog,
    contact: Uri,
    requests: mpsc::Receiver<Transaction>,
    pub pending: FuturesUnordered<BoxFuture<'static, Step>>,
    timer: SessionTimer,
    deadline: Instant,
    expiry: Instant,
    pub peer_takes_update: bool,
    /// What a dispatcher whom we called has answered.
    pub agreed: Option<RtpSettings>,
    is_refreshing: bool,
    /// The refresh under way holds an offer.
    is_offering: bool,
    last_sequence: u32,
}

impl Leg {
    pub fn new(seat: Seat, dialog: InviteDialog, contact: Uri, timer: SessionTimer) -> Self {
        let (sender, requests) = mpsc::channel(64);
        seat.sip.legs.lock().insert(dialog.id(), sender);
        let (pending, deadline) = (FuturesUnordered::new(), Instant::now() + timer.wait());
        Self {
            seat,
            dialog,
            contact,
            requests,
            pending,
            timer,
            deadline,
            expiry: Instant::now() + Duration::from_secs(timer.seconds),
            peer_takes_update: false,
            agreed: None,
            is_refreshing: false,
            is_offering: false,
            last_sequence: 0,
        }
    }

    /// For a dispatcher whom we called. Without a seat or a common codec, the leg ends at once.
    pub async fn answered(mut self) {
        if let Some(rtp) = self.agreed.take()
            && let Err(problem) = self.seat.join(Some(rtp)).await
        {
            info!(
                call = self.seat.call.id().as_str(),
                who = self.seat.name.as_str(),
                why = problem.error,
                "a dispatcher answered in vain"
            );
        }
        self.narrow_soon();
        self.run().await;
    }

    fn narrow_soon(&mut self) {
        if self.seat.owes_an_offer {
            self.deadline = Instant::now();
        }
    }

    pub async fn run(mut self) {
        let mut watch = tokio::time::interval(WATCH_EVERY);
        let (why, say_bye) = loop {
            let ended = tokio::select! {
                biased;
                Some(step) = self.pending.next() => self.take(step).map(|why| (why, true)),
                Some(request) = self.requests.recv() => self.answer(request).await.then_some(("hung up", false)),
                () = tokio::time::sleep_until(self.deadline), if !self.is_refreshing => self.refresh().map(|why| (why, true)),
                _ = watch.tick() => (!self.seat.is_taken()).then_some(("no longer in the call", true)),
            };
            if let Some(ended) = ended {
                break ended;
            }
        };
        let Self { seat, dialog, mut pending, .. } = self;
        info!(call = seat.call.id().as_str(), who = seat.name.as_str(), why, "a SIP dialog ended");
        if say_bye {
            seat.leave();
        }
        let sip = seat.sip.clone();
        sip.legs.lock().remove(&dialog.id());
        drop(seat);
        if say_bye && dialog.state().waiting_ack() {
            // RFC 3261, 15: no BYE before the ACK, and until then the 200 is repeated.
            let _ = tokio::time::timeout(ACK_PATIENCE, pending.next()).await;
        }
        drop(pending);
        if say_bye {
            let _ = dialog.bye().await;
        }
        sip.dialogs.remove_dialog(&dialog.id());
    }

    /// Gives the reason if the leg must end.
    fn take(&mut self, step: Step) -> Option<&'static str> {
        match step {
            Step::Acknowledged(None, _) => Some("no ACK came"),
            Step::Acknowledged(Some(ack), true) => {
                let changed =
                    self.seat.take_answer(&ack.body).and_then(|rtp| self.seat.change(rtp));
                self.narrow_soon();
                changed.is_none().then_some("no common codec")
            }
            Step::Acknowledged(..) => None,
            Step::Refreshed(None) => Some("a session refresh got no answer"),
            Step::Refreshed(Some(response)) => self.take_refreshed(&response),
        }
    }

    /// RFC 4028, 10: only a 2xx extends the session.
    fn take_refreshed(&mut self, response: &Response) -> Option<&'static str> {
        let had_offer = std::mem::take(&mut self.is_offering);
        self.is_refreshing = false;
        let longer = min_se(response).filter(|&least| least > self.timer.seconds);
        match (response.status_code.code(), longer) {
            (408 | 481, _) => return Some("a session refresh got no answer"),
            (200..300, _) => {
                self.follow_contact(response);
                self.restart(self.timer.confirmed_by(response));
                if had_offer {
                    self.seat.owes_an_offer = false;
                    self.seat.take_answer(&response.body).and_then(|rtp| self.seat.change(rtp));
                    self.narrow_soon();
                }
            }
            (422, Some(least)) => self.timer = self.timer.at_least(least),
            // A phone that turns the request itself down is there, and is not cut off for that.
            (405 | 415 | 420 | 488 | 501 | 603 | 606, _) => {
                self.seat.owes_an_offer = false;
                self.restart(self.timer);
            }
            _ => self.deadline = self.expiry.min(Instant::now() + RETRY_WAIT),
        }
        None
    }

    fn refresh(&mut self) -> Option<&'static str> {
        if !self.timer.we_refresh && !self.seat.owes_an_offer || Instant::now() >= self.expiry {
            return Some("the session was not refreshed");
        }
        let (dialog, mut headers) =
            (self.dialog.clone(), [capabilities(), self.timer.request_headers()].concat());
        self.is_offering = !self.peer_takes_update || self.seat.owes_an_offer;
        let offer = self.is_offering.then(|| self.seat.offer_answer.current().into_bytes());
        headers.extend(offer.is_some().then(sdp_type));
        // The session is over at its expiry, however long the transaction would wait.
        let expiry = self.expiry;
        self.is_refreshing = true;
        self.pending.push(Box::pin(async move {
            let request = dialog.request(
                if offer.is_some() { Method::Invite } else { Method::Update },
                Some(headers),
                offer,
            );
            Step::Refreshed(
                tokio::time::timeout_at(expiry, request).await.ok().and_then(Result::ok).flatten(),
            )
        }));
        None
    }

    /// Says whether it was a BYE.
    async fn answer(&mut self, transaction: Transaction) -> bool {
        let request = &transaction.original;
        let sequence = request.cseq_header().and_then(|header| header.seq()).unwrap_or(0);
        let is_overtaken = sequence < self.last_sequence;
        self.last_sequence = self.last_sequence.max(sequence);
        let (method, mut headers, mut body) = (request.method, capabilities(), None);
        let status = match method {
            _ if is_overtaken => 500,
            Method::Bye => {
                self.seat.leave();
                200
            }
            Method::Options => 200,
            Method::Info => keys::pressed(request).map_or_else(
                |status| status,
                |key| {
                    let _ = self.seat.call.send(Command::dtmf(self.seat.name, &key.to_string()));
                    200
                },
            ),
            Method::Invite if self.is_offering => 491,
            Method::Update if self.is_offering && !request.body.is_empty() => 491,
            Method::Invite | Method::Update => self.renegotiate(request, &mut headers).map_or_else(
                |status| status,
                |sdp| {
                    body = sdp;
                    200
                },
            ),
            _ => 405,
        };
        let awaits_answer = request.body.is_empty();
        let replied = reply(transaction, status, headers, body);
        match (method, status) {
            (Method::Invite, 200) => self
                .pending
                .push(replied.map(move |ack| Step::Acknowledged(ack, awaits_answer)).boxed()),
            _ => drop(tokio::spawn(replied)),
        }
        (method, status) == (Method::Bye, 200)
    }

    /// Hold, resume, a new address or codec, or only a refresh. Gives our description, if one is due.
    fn renegotiate(
        &mut self,
        request: &Request,
        headers: &mut Vec<Header>,
    ) -> Result<Option<String>, u16> {
        let (timer, timer_headers) =
            SessionTimer::answer(request, self.seat.sip.config.session_expires).map_err(
                |least| {
                    headers.push(least);
                    422u16
                },
            )?;
        let description = match (request.body.is_empty(), request.method) {
            (true, Method::Update) => None,
            (true, _) => Some(self.seat.offer_answer.offer(self.seat.call.settings())),
            (false, _) => {
                let agreed = self
                    .seat
                    .agree(&request.body)
                    .filter(|agreed| self.seat.change(agreed.rtp.clone()).is_some())
                    .ok_or(488u16)?;
                Some(self.seat.offer_answer.answer(&agreed))
            }
        };
        self.follow_contact(request);
        self.restart(timer);
        headers.extend(
            timer_headers
                .into_iter()
                .chain([header("Contact", format!("<{}>", self.contact))])
                .chain(description.is_some().then(sdp_type)),
        );
        Ok(description)
    }

    fn follow_contact(&self, message: &impl HeadersExt) {
        let target = message.typed_contact_headers().unwrap_or_default().into_iter().next();
        if let Some(target) = target.filter(|_| !self.seat.sip.config.latch) {
            Dialog::Invite(self.dialog.clone())
                .set_remote_target(target.uri, message.contact_header().ok().cloned());
        }
    }

    fn restart(&mut self, timer: SessionTimer) {
        let now = Instant::now();
        (self.timer, self.deadline) = (timer, now + timer.wait());
        self.expiry = now + Duration::from_secs(timer.seconds);
    }
}
