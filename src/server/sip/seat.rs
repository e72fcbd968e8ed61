//! A dispatcher's place in a call: their port, and the media that has been agreed for it.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tracing::warn;

use super::{
    headers::Rejection,
    offer_answer::OfferAnswer,
    sdp::{self, Agreement},
    state::Sip,
};
use crate::{
    CallHandle, CallSettings, Codec, Command, Error, Name, Participant, Role, RtpSettings,
    RtpStream,
    rtp::Endpoint,
    server::{node::Stream, problem::Problem},
};

pub struct Seat {
    pub sip: Arc<Sip>,
    pub call: CallHandle,
    pub name: Name,
    endpoint: Arc<Endpoint>,
    pub offer_answer: OfferAnswer,
    rtp: RtpSettings,
    /// The peer could send any of several codecs until it is told which one we take.
    pub owes_an_offer: bool,
}

/// `held_at` stands in for the address 0.0.0.0.
pub fn agree(
    sip: &Sip,
    body: &[u8],
    call: &CallSettings,
    held_at: SocketAddr,
) -> Result<Agreement, Rejection> {
    match sdp::agree(body, call, held_at) {
        None => Err(Rejection::because(488, "no common codec, or no keys that can be used")),
        Some(agreed) if sip.config.require_srtp && agreed.crypto.is_none() => {
            Err(Rejection::because(488, "this bridge takes SRTP only"))
        }
        Some(agreed) => Ok(agreed),
    }
}

impl Seat {
    /// Until something is agreed, nothing is sent and nothing is mixed.
    pub fn new(
        sip: &Arc<Sip>,
        call: CallHandle,
        name: Name,
        endpoint: Arc<Endpoint>,
    ) -> Result<Self, Problem> {
        let local = endpoint.port.local;
        let is_allowed = |codec: &Codec| call.settings().allows(Role::Dispatcher, *codec);
        let codec = Codec::ALL.iter().copied().find(is_allowed).unwrap_or(Codec::Pcma);
        call.hold(&endpoint.port);
        let rtp = RtpSettings {
            remote: None,
            on_hold: true,
            is_away: true,
            ..RtpSettings::new(local, codec)
        };
        let offer_answer =
            OfferAnswer::new(sip.node.streams.advertised(local)).map_err(Error::from)?;
        Ok(Self { sip: sip.clone(), call, name, endpoint, offer_answer, rtp, owes_an_offer: false })
    }

    fn as_configured(&self, rtp: RtpSettings) -> RtpSettings {
        RtpSettings { latch: self.sip.config.latch, symmetric: self.sip.config.symmetric, ..rtp }
    }

    pub async fn join(&mut self, rtp: Option<RtpSettings>) -> Result<(), Problem> {
        self.rtp = rtp.map_or(self.rtp.clone(), |rtp| self.as_configured(rtp));
        let (node, id) = (&self.sip.node, self.call.id());
        // A phone that has restarted must not be locked out by its own dead leg.
        let is_on_hold = node
            .streams
            .get(&id, &self.name)
            .is_some_and(|old| old.settings.is_away && old.settings.remote.is_some());
        if self.sip.silent.lock().remove(&(id, self.name)) || is_on_hold {
            self.call.send(Command::leave(self.name))?;
        }
        // The register has the last word on that.
        let participant =
            Participant { may_send_data: true, ..Participant::new(self.name, Role::Dispatcher) };
        node.join_at(&self.call, participant, &self.endpoint, self.rtp.clone(), true)
            .await
            .map(drop)
    }

    /// The call holds the endpoint for as long as the dispatcher is in it.
    pub fn is_taken(&self) -> bool {
        Arc::strong_count(&self.endpoint) > 1
    }

    pub fn agree(&self, body: &[u8]) -> Result<Agreement, Rejection> {
        agree(
            &self.sip,
            body,
            self.call.settings(),
            self.rtp.remote.unwrap_or(self.endpoint.port.local),
        )
    }

    /// The settings that the peer's answer to our offer gives.
    pub fn take_answer(&mut self, body: &[u8]) -> Option<RtpSettings> {
        let (agreement, before) = (
            self.agree(body).ok().filter(|it| self.offer_answer.fits(it))?,
            self.offer_answer.version(),
        );
        let rtp = self.offer_answer.take_answer(agreement);
        self.owes_an_offer = self.offer_answer.version() != before;
        Some(rtp)
    }

    /// Gives our answer.
    pub fn take_offer(&mut self, body: &[u8]) -> Result<String, Rejection> {
        let agreed = self.agree(body)?;
        self.change(self.offer_answer.stream(&agreed))
            .map_err(|why| Rejection::because(488, &why.to_string()))?;
        self.owes_an_offer = false;
        Ok(self.offer_answer.answer(&agreed))
    }

    pub fn change(&mut self, rtp: RtpSettings) -> Result<(), Error> {
        let rtp = self.as_configured(rtp);
        if rtp != self.rtp && self.is_taken() {
            self.call.reconnect_at(self.name, &self.endpoint, &rtp, false)?;
            let stream = Stream {
                handle: RtpStream::new(&self.endpoint),
                settings: rtp.clone(),
                is_sip: true,
            };
            self.sip.node.streams.insert(self.call.id(), self.name, stream);
            self.rtp = rtp;
        }
        Ok(())
    }

    /// Says whether the call has taken it.
    pub fn send(&self, command: Command) -> bool {
        let sent = self.call.send(command);
        if let Err(why @ Error::QueueFull) = &sent {
            warn!(call = self.call.id().as_str(), who = self.name.as_str(), %why, "a phone's request was not carried out");
        }
        sent.is_ok()
    }

    pub async fn leave(&self) {
        while self.is_taken()
            && matches!(self.call.send(Command::leave(self.name)), Err(Error::QueueFull))
        {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
}
