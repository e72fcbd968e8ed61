//! One dispatcher's dialog, from the answer to the BYE.

use std::{sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::BoxFuture,
    stream::{FuturesUnordered, StreamExt},
};
use tokio::time::{Instant, sleep_until, timeout_at};
use tracing::{info, warn};

use super::{
    data,
    headers::{
        Cause, Rejection, SDP, allow, blames_the_network, capabilities, description, offer_in,
    },
    keys,
    mailbox::Mailbox,
    notices::Notices,
    refresh::{Schedule, Verdict},
    seat::Seat,
    session_timer::SessionTimer,
    stack::{Dialog, Incoming, Message, header},
    watch::{News, Watch},
};
use crate::{Command, EventKind, server::requests::Phone};

/// How often a leg looks whether its dispatcher is still in the call.
const WATCH_EVERY: Duration = Duration::from_millis(50);
/// The event that says why they are not comes within this time.
const CAUSE_PATIENCE: Duration = Duration::from_millis(100);
/// A notice that has no answer holds up the next for this long.
const NOTICE_PATIENCE: Duration = Duration::from_secs(4);
const NOTICE_RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Refresh,
    Offer,
    Name,
    Text,
}

enum Step {
    /// The ACK of our 200, if it came, and whether it holds the answer to an offer of ours.
    Acknowledged(Option<Message>, bool),
    Answered(Purpose, Option<Message>),
}

enum End {
    HungUp,
    /// By a PBX that has lost the phone.
    CutOff,
    Bye(Cause),
}

/// What the INVITE and its answer have settled.
pub struct Terms {
    pub dialog: Arc<Dialog>,
    pub mailbox: Mailbox,
    /// Ours.
    pub uri: String,
    /// The name that the phone has been given.
    pub name: String,
    pub timer: SessionTimer,
    pub peer_takes_update: bool,
    /// The peer's latest CSeq.
    pub peer_number: u32,
}

pub struct Leg {
    pub seat: Seat,
    dialog: Arc<Dialog>,
    mailbox: Mailbox,
    watch: Watch,
    uri: String,
    schedule: Schedule,
    notices: Notices,
    peer_takes_update: bool,
    peer_number: u32,
    pending: FuturesUnordered<BoxFuture<'static, Step>>,
    /// Our requests go one at a time, so that none overtakes another.
    asking: Option<Purpose>,
    awaited_acks: usize,
    /// An offer of ours is to be answered in an ACK.
    awaits_answer: bool,
    /// As the call's events have given it.
    cause: Option<Cause>,
    /// After a notice that has failed: no other goes out before this, and the other kind has its turn.
    setback: Option<(Purpose, Instant)>,
    looked: std::time::Instant,
    /// Their phone has registered anew since the dialog began.
    has_registered: bool,
}

impl Leg {
    pub fn new(seat: Seat, terms: Terms) -> Self {
        let (sip, id) = (&seat.sip, seat.call.id());
        Self {
            watch: sip.watchers.watch(id),
            notices: Notices::new(id, seat.name, sip.config.messages, terms.name),
            seat,
            dialog: terms.dialog,
            mailbox: terms.mailbox,
            uri: terms.uri,
            schedule: Schedule::new(terms.timer),
            peer_takes_update: terms.peer_takes_update,
            peer_number: terms.peer_number,
            pending: FuturesUnordered::new(),
            asking: None,
            awaited_acks: 0,
            awaits_answer: false,
            cause: None,
            setback: None,
            looked: std::time::Instant::now(),
            has_registered: false,
        }
    }

    /// Sends the 200 to an INVITE. With `is_offer`, the ACK holds the answer.
    pub fn accept(&mut self, invite: Incoming, response: &Message, is_offer: bool) {
        self.awaited_acks += 1;
        self.awaits_answer = is_offer;
        self.pending.push(
            invite.finish(response).map(move |ack| Step::Acknowledged(ack, is_offer)).boxed(),
        );
    }

    pub async fn run(mut self) {
        let ((contact, routes), seat) = (self.dialog.contact_and_routes(), &self.seat);
        seat.sip.node.streams.set_phone(seat.call.id(), seat.name, Phone { contact, routes });
        self.catch_up().await;
        let mut look = tokio::time::interval(WATCH_EVERY);
        let end = loop {
            let is_idle = self.asking.is_none() && self.awaited_acks == 0;
            let due = if self.seat.owes_an_offer && !self.schedule.is_retrying {
                Instant::now()
            } else {
                self.schedule.deadline
            };
            let end = tokio::select! {
                biased;
                Some(step) = self.pending.next() => self.take(step).map(End::Bye),
                Some(request) = self.mailbox.requests.recv() => self.answer(*request).await,
                Some(news) = self.watch.news.recv() => {
                    self.take_news(news).await;
                    None
                }
                _ = look.tick() => self.look().map(End::Bye),
                () = sleep_until(due), if is_idle => self.refresh().map(End::Bye),
            };
            if let Some(end) = end {
                break end;
            }
            self.send_notice();
        };
        let (sip, key) = (&self.seat.sip, (self.seat.call.id(), self.seat.name));
        if self.seat.call.is_ongoing()
            && self.seat.call.group().is_some_and(|it| it.called().any(|name| name == key.1))
        {
            match end {
                End::HungUp => drop(sip.gone.lock().insert(key)),
                End::CutOff | End::Bye(Cause::Unreachable(_)) => drop(sip.recalls.send(key)),
                End::Bye(_) => {}
            }
        }
        match end {
            End::HungUp => self.log_end("hung up"),
            End::CutOff => self.log_end("cut off"),
            End::Bye(cause) => self.hang_up(cause).await,
        }
    }

    fn look(&mut self) -> Option<Cause> {
        let (sip, who) = (&self.seat.sip, self.seat.name);
        let looked = std::mem::replace(&mut self.looked, std::time::Instant::now());
        if let Some(target) = sip.registrar.arrival_after(&who, looked) {
            self.has_registered = true;
            target.flow.inspect(|flow| self.dialog.follow_registration(&target.uri, flow));
        }
        if !self.seat.is_taken() {
            return Some(Cause::Removed);
        }
        let has_restarted =
            self.has_registered && sip.silent.lock().contains(&(self.seat.call.id(), who));
        has_restarted
            .then_some(Cause::Unreachable("the phone has registered anew, and sends no audio"))
    }

    fn log_end(&self, why: &str) {
        info!(
            call = self.seat.call.id().as_str(),
            who = self.seat.name.as_str(),
            why,
            "a SIP dialog ended"
        );
    }

    pub async fn hang_up(mut self, mut cause: Cause) {
        if cause == Cause::Removed {
            let end = Instant::now() + CAUSE_PATIENCE;
            while self.cause.is_none()
                && let Ok(Some(news)) = timeout_at(end, self.watch.news.recv()).await
            {
                self.take_news(news).await;
            }
            cause = self.cause.unwrap_or(cause);
        }
        self.log_end(cause.words());
        self.seat.leave().await;
        let (call, who) = (self.seat.call.id(), self.seat.name);
        let Self { seat, dialog, mailbox, watch, mut pending, mut awaited_acks, .. } = self;
        drop((seat, mailbox, watch));
        // RFC 3261, 15: no BYE before the ACK, and until then the 200 is repeated.
        while awaited_acks > 0
            && let Some(step) = pending.next().await
        {
            awaited_acks -= usize::from(matches!(step, Step::Acknowledged(..)));
        }
        drop(pending);
        let why = match dialog.request(cause.bye()).await {
            Ok(response) if response.is_success() || response.status == 481 => return,
            Ok(response) => response.outcome(),
            Err(silence) => silence.to_string(),
        };
        warn!(call = call.as_str(), who = who.as_str(), why, "a phone has not taken our BYE");
    }

    async fn catch_up(&mut self) {
        // A call that has ended has nothing to tell.
        if let Ok(asked) = self.seat.call.state()
            && let Ok(state) = asked.await
        {
            self.notices.take_state(&state);
        }
    }

    async fn take_news(&mut self, news: News) {
        let News::Event(event) = news else { return self.catch_up().await };
        let is_own = event.who == Some(self.seat.name);
        match event.kind {
            EventKind::CallReleased { reason } => self.cause = Some(Cause::Released(reason)),
            EventKind::Left { by } if is_own => {
                self.cause = Some(by.map_or(Cause::Removed, |_| Cause::NoSeat))
            }
            EventKind::Joined { .. } if is_own => self.cause = None,
            _ => self.notices.take_event(&event),
        }
    }

    /// Gives the cause if the leg must end.
    fn take(&mut self, step: Step) -> Option<Cause> {
        match step {
            Step::Acknowledged(ack, has_answer) => {
                self.awaited_acks -= 1;
                self.awaits_answer &= !has_answer;
                let Some(ack) = ack else { return Some(Cause::Unreachable("no ACK came")) };
                (has_answer && !self.take_answer(&ack)).then_some(Cause::NoCommonMedia)
            }
            Step::Answered(purpose, response) => {
                self.asking = None;
                self.take_response(purpose, response)
            }
        }
    }

    /// Says whether it could be used.
    fn take_answer(&mut self, message: &Message) -> bool {
        let rtp = description(message).and_then(|body| self.seat.take_answer(body));
        rtp.is_some_and(|rtp| self.seat.change(rtp).is_ok())
    }

    fn take_response(&mut self, purpose: Purpose, response: Option<Message>) -> Option<Cause> {
        let gone = Cause::Unreachable("a session refresh got no answer");
        let is_passing =
            |response: &Message| matches!(response.status, 408 | 480 | 491 | 500 | 502..=504);
        if matches!(purpose, Purpose::Text | Purpose::Name)
            && response.as_ref().is_none_or(is_passing)
        {
            match purpose {
                Purpose::Text => self.notices.text_was_lost(),
                _ => self.notices.name_was_lost(),
            }
            self.setback = Some((purpose, Instant::now() + NOTICE_RETRY));
            return None;
        }
        self.setback = None;
        if purpose == Purpose::Text {
            self.notices.text_was_answered();
        }
        let response = match (purpose, response) {
            (Purpose::Text, Some(response)) if !response.is_success() => {
                info!(
                    call = self.seat.call.id().as_str(),
                    who = self.seat.name.as_str(),
                    why = response.outcome(),
                    "a phone has not taken a text"
                );
                if matches!(response.status, 405 | 415 | 481 | 501) {
                    self.notices.stop_texts();
                }
                return None;
            }
            (Purpose::Text, _) => return None,
            (Purpose::Name, Some(response)) if !response.is_success() => {
                self.peer_takes_update &= !matches!(response.status, 405 | 501);
                return None;
            }
            (_, None) => return Some(gone),
            (_, Some(response)) => response,
        };
        if purpose == Purpose::Refresh && matches!(response.status, 405 | 501) {
            // It is tried again at once, by INVITE.
            self.peer_takes_update = false;
            return None;
        }
        let verdict = self.schedule.take(&response, self.dialog.side);
        if purpose == Purpose::Offer && matches!(verdict, Verdict::Accepted | Verdict::TurnedDown) {
            self.seat.owes_an_offer = false;
        }
        // An answer that cannot be used leaves the media as it was.
        if purpose == Purpose::Offer && verdict == Verdict::Accepted && !self.take_answer(&response)
        {
            info!(
                call = self.seat.call.id().as_str(),
                who = self.seat.name.as_str(),
                "a phone's answer to a refresh cannot be used"
            );
        }
        (verdict == Verdict::Gone).then_some(gone)
    }

    /// An UPDATE or an INVITE, each of which refreshes the session and gives the name.
    fn session_request(&mut self, method: &str) -> Message {
        let own = vec![
            allow(),
            header("Supported", "timer"),
            header("Contact", format!("<{}>", self.uri)),
        ];
        let headers =
            [own, self.schedule.timer.request_headers(), self.notices.show_name(&self.uri)];
        Message::request(method, "", headers.concat())
    }

    fn ask(&mut self, purpose: Purpose, request: Message, until: Instant) {
        let dialog = self.dialog.clone();
        let asked = async move {
            match dialog.request(request.clone()).await {
                // Some phones take texts only outside a call.
                Ok(response)
                    if purpose == Purpose::Text
                        && matches!(response.status, 403 | 405 | 481 | 501) =>
                {
                    dialog.request_beside(request).await
                }
                outcome => outcome,
            }
        };
        self.asking = Some(purpose);
        let step = timeout_at(until, asked)
            .map(move |outcome| Step::Answered(purpose, outcome.ok().and_then(Result::ok)));
        self.pending.push(step.boxed());
    }

    fn refresh(&mut self) -> Option<Cause> {
        let owes_an_offer = self.seat.owes_an_offer;
        if !self.schedule.timer.we_refresh && !owes_an_offer
            || Instant::now() >= self.schedule.expiry
        {
            return Some(Cause::Unreachable("the session was not refreshed"));
        }
        let (purpose, request) = match self.peer_takes_update && !owes_an_offer {
            true => (Purpose::Refresh, self.session_request("UPDATE")),
            false => (
                Purpose::Offer,
                self.session_request("INVITE").with_body(SDP, self.seat.offer_answer.current()),
            ),
        };
        // The session is over at its expiry, however long the transaction would wait.
        self.ask(purpose, request, self.schedule.expiry);
        None
    }

    fn send_notice(&mut self) {
        let (now, deadline) = (Instant::now(), self.schedule.deadline);
        if self.asking.is_some() || self.awaited_acks > 0 || now >= deadline || self.cause.is_some()
        {
            return;
        }
        let until = (now + NOTICE_PATIENCE).min(deadline + (self.schedule.expiry - deadline) / 2);
        if self.setback.is_some_and(|(_, retry)| now < retry) {
            return;
        }
        let has_name = self.peer_takes_update && self.notices.has_new_name();
        let has_text_failed = self.setback.is_some_and(|(purpose, _)| purpose == Purpose::Text);
        if has_name && (has_text_failed || !self.notices.has_text()) {
            let request = self.session_request("UPDATE");
            self.ask(Purpose::Name, request, until);
        } else if let Some(text) = self.notices.next_text() {
            let request = Message::request("MESSAGE", "", Vec::new())
                .with_body("text/plain;charset=UTF-8", text);
            self.ask(Purpose::Text, request, until);
        }
    }

    async fn answer(&mut self, incoming: Incoming) -> Option<End> {
        let request = &incoming.request;
        let outcome = match request.method.as_str() {
            _ if request.tag("From") != self.dialog.peer_tag => Err(481.into()),
            _ if request.number() < self.peer_number => {
                Err(Rejection::because(500, "a later request has come already"))
            }
            "BYE" => {
                self.seat.leave().await;
                incoming.reply(200, Vec::new());
                return Some(if blames_the_network(request) { End::CutOff } else { End::HungUp });
            }
            "MESSAGE" => {
                self.peer_number = request.number();
                tokio::spawn(data::take(
                    self.seat.sip.clone(),
                    incoming,
                    self.seat.call.id(),
                    self.seat.name,
                ));
                return None;
            }
            _ => {
                self.peer_number = request.number();
                self.carry_out(&incoming)
            }
        };
        let response =
            outcome.unwrap_or_else(|Rejection(status, headers)| incoming.response(status, headers));
        match (request.method == "INVITE", response.is_success()) {
            (true, true) => {
                let is_offer = description(request).is_none();
                self.accept(incoming, &response, is_offer);
            }
            (true, false) => drop(tokio::spawn(incoming.finish(&response))),
            (false, _) => incoming.reply_with(&response),
        }
        None
    }

    fn carry_out(&mut self, incoming: &Incoming) -> Result<Message, Rejection> {
        let status = match incoming.request.method.as_str() {
            "INVITE" | "UPDATE" => return self.renegotiate(incoming),
            "OPTIONS" => 200,
            "PRACK" => 481,
            "INFO" => match keys::pressed(&incoming.request) {
                Ok(key) if self.seat.send(Command::dtmf(self.seat.name, &key.to_string())) => 200,
                Ok(_) => 500,
                Err(status) => status,
            },
            _ => 405,
        };
        Ok(incoming.response(status, capabilities()))
    }

    /// Hold, resume, a new address, codec or key, or only a refresh.
    fn renegotiate(&mut self, incoming: &Incoming) -> Result<Message, Rejection> {
        let (request, is_invite) = (&incoming.request, incoming.request.method == "INVITE");
        let offer = offer_in(request)?;
        if (is_invite || offer.is_some())
            && (self.asking == Some(Purpose::Offer) || self.awaits_answer)
        {
            return Err(491.into());
        }
        let (timer, timer_headers) =
            SessionTimer::answer(request, self.seat.sip.config.session_expires)
                .map_err(|least| Rejection(422, vec![least]))?;
        let ours = match offer {
            Some(offer) => Some(self.seat.take_offer(offer)?),
            None => is_invite.then(|| self.seat.offer_answer.offer(self.seat.call.settings())),
        };
        self.dialog.follow(request, &incoming.flow);
        self.schedule = Schedule::new(timer);
        let contact = vec![header("Contact", format!("<{}>", self.uri))];
        let response = incoming.response(
            200,
            [capabilities(), timer_headers, contact, self.notices.show_name(&self.uri)].concat(),
        );
        Ok(match ours {
            Some(ours) => response.with_body(SDP, ours),
            None => response,
        })
    }
}
