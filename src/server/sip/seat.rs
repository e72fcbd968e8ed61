//! A dispatcher's place in a call: their port, and the media that has been agreed for it.

use std::sync::Arc;

use super::{offer_answer::OfferAnswer, sdp, state::Sip};
use crate::{
    CallHandle, Codec, Command, Name, Participant, Role, RtpSettings, RtpStream,
    rtp::Endpoint,
    server::{node::Stream, problem::Problem},
};

pub struct Seat {
    pub sip: Arc<Sip>,
    pub call: CallHandle,
    pub name: Name,
    pub endpoint: Arc<Endpoint>,
    pub offer_answer: OfferAnswer,
    pub rtp: RtpSettings,
    /// The peer could send any of several codecs until it is told which one we take.
    pub owes_an_offer: bool,
}

impl Seat {
    /// Until something is agreed, nothing is sent and nothing is taken.
    pub fn new(sip: &Arc<Sip>, call: CallHandle, name: Name, endpoint: Arc<Endpoint>) -> Self {
        let local = endpoint.port.local;
        let is_allowed = |codec: &Codec| call.settings().allows(Role::Dispatcher, *codec);
        let codec = Codec::ALL.iter().copied().find(is_allowed).unwrap_or(Codec::Pcma);
        call.hold(&endpoint.port);
        let rtp = RtpSettings { remote: None, on_hold: true, ..RtpSettings::new(local, codec) };
        let offer_answer = OfferAnswer::new(sip.node.streams.advertised(local));
        Self { sip: sip.clone(), call, name, endpoint, offer_answer, rtp, owes_an_offer: false }
    }

    fn as_configured(&self, rtp: RtpSettings) -> RtpSettings {
        RtpSettings { latch: self.sip.config.latch, symmetric: self.sip.config.symmetric, ..rtp }
    }

    fn participant(&self) -> Participant {
        Participant::new(self.name, Role::Dispatcher)
    }

    pub async fn join(&mut self, rtp: Option<RtpSettings>) -> Result<(), Problem> {
        self.rtp = rtp.map_or(self.rtp.clone(), |rtp| self.as_configured(rtp));
        // A phone that has restarted must not be locked out by its own dead leg.
        if self.sip.silent.lock().remove(&(self.call.id(), self.name)) {
            self.call.send(Command::leave(self.name))?;
        }
        self.sip
            .node
            .join_at(&self.call, self.participant(), &self.endpoint, self.rtp.clone(), true)
            .await
            .map(drop)
    }

    /// The call holds the endpoint for as long as the dispatcher is in it.
    pub fn is_taken(&self) -> bool {
        Arc::strong_count(&self.endpoint) > 1
    }

    pub fn agree(&self, body: &[u8]) -> Option<sdp::Agreement> {
        sdp::agree(body, self.call.settings(), self.rtp.remote.unwrap_or(self.endpoint.port.local))
    }

    /// The settings that the peer's answer to our offer gives.
    pub fn take_answer(&mut self, body: &[u8]) -> Option<RtpSettings> {
        let (agreement, before) = (self.agree(body)?, self.offer_answer.version());
        let rtp = self.offer_answer.take_answer(agreement);
        self.owes_an_offer = self.offer_answer.version() != before;
        Some(rtp)
    }

    pub fn change(&mut self, rtp: RtpSettings) -> Option<()> {
        let rtp = self.as_configured(rtp);
        if rtp != self.rtp && self.is_taken() {
            self.call.reconnect_at(self.name, &self.endpoint, &rtp, false).ok()?;
            let stream = Stream {
                handle: RtpStream::new(&self.endpoint),
                settings: rtp.clone(),
                is_sip: true,
            };
            self.sip.node.streams.insert(self.call.id(), self.name, stream);
            self.rtp = rtp;
        }
        Some(())
    }

    pub fn leave(&self) {
        if self.is_taken() {
            let _ = self.call.send(Command::leave(self.name));
        }
    }
}
