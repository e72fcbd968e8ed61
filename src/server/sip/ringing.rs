//! One INVITE of ours, until its final response. Dropping it before then cancels it.

use std::{collections::HashMap, sync::Arc};

use tracing::info;

use super::{
    headers::{Cause, Rejection, SDP, allow, description, offer_in},
    mailbox::Mailbox,
    seat::Seat,
    stack::{
        Dialog, Incoming, LIFETIME, Message, Outgoing, Received, Silence, Stack,
        digest::Credentials, header,
    },
};
use crate::{CallHandle, Name, ReleaseReason, RtpSettings};

/// A proxy can ring several phones.
const MOST_BRANCHES: usize = 16;

/// What makes a dialog of a response to the INVITE.
#[derive(Clone)]
pub struct Origin {
    pub stack: Arc<Stack>,
    pub invite: Message,
    pub credentials: Credentials,
    pub keeps_to_flow: bool,
}

impl Origin {
    fn dialog(&self, response: &Received) -> Option<Arc<Dialog>> {
        Dialog::as_caller(
            &self.stack,
            &self.invite,
            response,
            self.credentials.clone(),
            self.keeps_to_flow,
        )
    }

    /// For a phone that has answered and is not wanted (RFC 3261, 13.2.2.4).
    pub fn hang_up_on(&self, response: &Received, cause: Cause) {
        let (Some(dialog), invite) =
            (self.dialog(response).filter(|_| response.message.is_success()), self.invite.clone())
        else {
            return;
        };
        tokio::spawn(async move {
            let ended = async {
                dialog.send_ack(&invite).await?;
                dialog.request(cause.bye()).await
            };
            if let Err(why) = ended.await {
                info!(%why, "a phone that answered too late has not taken our BYE");
            }
        });
    }
}

/// One phone that rings.
pub struct Branch {
    pub dialog: Arc<Dialog>,
    /// That of its latest reliable response (RFC 3262).
    sequence: Option<u32>,
    /// An answer that has come before the 2xx, which then need not repeat it.
    pub answer: Option<Vec<u8>>,
    /// What an UPDATE has agreed since.
    pub updated: Option<RtpSettings>,
    pub takes_update: bool,
}

pub struct Ringing {
    origin: Origin,
    /// Gone once there is a final response.
    outgoing: Option<Outgoing>,
    call: CallHandle,
    who: Name,
    /// By their tags.
    branches: HashMap<String, Branch>,
}

pub enum Final {
    /// It is not acknowledged yet.
    Answered(Box<(Outgoing, Message, Branch)>),
    Refused(Received),
}

impl Ringing {
    pub fn new(origin: Origin, outgoing: Outgoing, seat: &Seat) -> Self {
        Self {
            origin,
            outgoing: Some(outgoing),
            call: seat.call.clone(),
            who: seat.name,
            branches: HashMap::new(),
        }
    }

    pub async fn wait(&mut self, seat: &mut Seat, mailbox: &mut Mailbox) -> Result<Final, Silence> {
        while let Some(outgoing) = &mut self.outgoing {
            let received = tokio::select! {
                biased;
                received = outgoing.next() => received?,
                Some(request) = mailbox.requests.recv() => {
                    self.answer(&request, seat);
                    continue;
                }
            };
            if received.message.status < 200 {
                self.take_progress(&received);
            } else if let Some(outcome) = self.finish(received) {
                return Ok(outcome);
            }
        }
        Err(Silence("the answer has no To header".to_owned()))
    }

    fn finish(&mut self, received: Received) -> Option<Final> {
        let outgoing = self.outgoing.take()?;
        if !received.message.is_success() {
            outgoing.acknowledge_refusal(&received.message);
            return Some(Final::Refused(received));
        }
        let mut branch = self
            .branches
            .remove(&received.message.tag("To"))
            .or_else(|| self.new_branch(&received))?;
        branch.dialog.take_routes(&received);
        branch.takes_update |= received.message.lists("Allow", "UPDATE");
        Some(Final::Answered(Box::new((outgoing, received.message, branch))))
    }

    fn new_branch(&self, response: &Received) -> Option<Branch> {
        Some(Branch {
            dialog: self.origin.dialog(response)?,
            sequence: None,
            answer: None,
            updated: None,
            takes_update: false,
        })
    }

    fn take_progress(&mut self, received: &Received) {
        let (response, tag) = (&received.message, received.message.tag("To"));
        if response.status > 100
            && !tag.is_empty()
            && !self.branches.contains_key(&tag)
            && self.branches.len() < MOST_BRANCHES
        {
            self.branches.extend(self.new_branch(received).map(|branch| (tag.clone(), branch)));
        }
        let Some(branch) = self.branches.get_mut(&tag) else { return };
        branch.takes_update |= response.lists("Allow", "UPDATE");
        if branch.answer.is_none() {
            branch.answer = description(response).map(<[u8]>::to_vec);
        }
        let sequence = response
            .get("RSeq")
            .filter(|_| response.lists("Require", "100rel"))
            .and_then(|it| it.parse().ok());
        // RFC 3262, 4: one that is repeated or out of order gets none.
        let is_next =
            |new: &u32| branch.sequence.is_none_or(|old| old.checked_add(1) == Some(*new));
        let Some(sequence) = sequence.filter(is_next) else { return };
        branch.sequence = Some(sequence);
        branch.dialog.take_routes(received);
        let (dialog, acknowledged) = (
            branch.dialog.clone(),
            header("RAck", format!("{sequence} {} INVITE", response.number())),
        );
        tokio::spawn(async move {
            if let Err(why) =
                dialog.request(Message::request("PRACK", "", vec![acknowledged])).await
            {
                info!(%why, "a PRACK has no answer");
            }
        });
    }

    fn answer(&mut self, incoming: &Incoming, seat: &mut Seat) {
        match self.take_request(incoming, seat) {
            Ok(response) => incoming.reply_with(&response),
            Err(Rejection(status, headers)) => incoming.reply(status, headers),
        }
    }

    /// RFC 3311, 5.2.
    fn take_request(&mut self, incoming: &Incoming, seat: &mut Seat) -> Result<Message, Rejection> {
        let request = &incoming.request;
        let branch = self.branches.get_mut(&request.tag("From")).ok_or(481)?;
        let response =
            incoming.response(200, [vec![allow()], self.origin.invite.copy("Contact")].concat());
        match request.method.as_str() {
            "UPDATE" => branch.dialog.follow(request, &incoming.flow),
            "OPTIONS" | "INFO" | "BYE" => return Ok(response),
            "INVITE" => return Err(491.into()),
            _ => return Err(Rejection(405, vec![allow()])),
        }
        let Some(offer) = offer_in(request)? else { return Ok(response) };
        // Our own offer must have had its answer.
        branch.answer.as_ref().ok_or(491)?;
        let agreed = seat.agree(offer)?;
        branch.updated = Some(seat.offer_answer.stream(&agreed));
        Ok(response.with_body(SDP, seat.offer_answer.answer(&agreed)))
    }
}

impl Drop for Ringing {
    fn drop(&mut self) {
        let cause = match (self.call.is_ongoing(), self.call.has_dispatcher(&self.who)) {
            (false, _) => Cause::Released(ReleaseReason::Network),
            (true, true) => Cause::AnsweredElsewhere,
            (true, false) => Cause::NotAnswered,
        };
        // With no runtime left, the process is ending.
        if let Some((outgoing, runtime)) =
            self.outgoing.take().zip(tokio::runtime::Handle::try_current().ok())
        {
            runtime.spawn(tokio::time::timeout(
                LIFETIME,
                abandon(self.origin.clone(), outgoing, cause),
            ));
        }
    }
}

/// RFC 3261, 9.1: the CANCEL waits for a first response, and can cross the answer.
async fn abandon(origin: Origin, mut outgoing: Outgoing, cause: Cause) -> Result<(), Silence> {
    outgoing.give_up();
    let mut is_cancelled = false;
    loop {
        if outgoing.is_proceeding && !std::mem::replace(&mut is_cancelled, true) {
            let mut cancel = outgoing.cancel(cause.header())?;
            tokio::spawn(async move { cancel.final_response().await });
        }
        let received = outgoing.next().await?;
        match received.message.status {
            ..200 => {}
            200..300 => origin.hang_up_on(&received, cause),
            _ => {
                outgoing.acknowledge_refusal(&received.message);
                return Ok(());
            }
        }
    }
}
