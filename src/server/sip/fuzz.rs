//! Bytes as a SIP message, a session description and a name server's answer, for the fuzzer.

use std::{path::Path, sync::LazyLock, time::Duration};

use super::{
    auth::Authenticator,
    data, headers, keys,
    offer_answer::OfferAnswer,
    registrar,
    session_timer::SessionTimer,
    stack::{
        self, Message,
        address::Address,
        digest::Credentials,
        framing::{Frame, Framer},
    },
};
use crate::{CallSettings, Name, input::Fields, server::config::SipConfig};

const INTERVAL: Duration = Duration::from_secs(120);

static CONFIG: LazyLock<SipConfig> = LazyLock::new(|| {
    let json = br#"{"user": [{"name": "control", "password": "a"}], "peer": [{"host": "a", "username": "a", "password": "a"}]}"#;
    Fields::from_json(json).and_then(|it| SipConfig::read(it, Path::new(""))).expect("it is valid")
});

pub fn sip(bytes: &[u8]) {
    let mut framer = Framer::default();
    for part in bytes.chunks(97) {
        framer.push(part);
        while let Some(Frame::Message(_) | Frame::Ping) = framer.next_frame() {}
    }
    let Some(mut message) = Message::parse(bytes) else { return };
    let authenticator = Authenticator::new(CONFIG.clone()).expect("there is randomness");
    for source in [[127, 0, 0, 1], [192, 0, 2, 1]] {
        drop(authenticator.identify(&message, source.into(), |_| false));
    }
    for address in ["Contact", "To", "Record-Route"]
        .iter()
        .flat_map(|name| message.list(name))
        .map(Address::parse)
    {
        registrar::lifetime(&message, &address);
        drop(address.uri().map(|uri| (uri.for_to_header(), uri.parameter("lr"))));
    }
    let who = Name::new("control").expect("it is valid");
    drop((message.via().map(|via| via.parameter("branch")), message.tag("From"), message.number()));
    drop((
        keys::pressed(&message),
        data::command(&message, who),
        headers::check_understood(&message),
        headers::asked_priority(&message),
    ));
    drop(SessionTimer::answer(&message, INTERVAL).map(|it| it.0.wait()));
    SessionTimer::ours(INTERVAL).confirmed_by(&message).wait();
    headers::description(&message).into_iter().for_each(sdp);

    // Nothing that a peer says makes a further line in what we send.
    let mut credentials = Credentials::new(CONFIG.peers.clone());
    credentials.learn(&message);
    credentials.sign(&mut message);
    let again = Message::parse(&message.to_bytes()).expect("we read what we write");
    assert_eq!(again.headers.len(), message.headers.len() + 1);
}

pub fn dns(bytes: &[u8]) {
    if let Ok(mut records) = stack::dns::read(bytes, 0) {
        stack::dns::put_in_order(&mut records.services, &mut fastrand::Rng::with_seed(1));
    }
}

/// What we answer, and offer later, is a description that we would take ourselves.
pub fn sdp(bytes: &[u8]) {
    let (call, local) = (CallSettings::default(), ([127, 0, 0, 1], 10_000).into());
    let Some(agreement) = super::sdp::agree(bytes, &call, local) else { return };
    let mut offer_answer = OfferAnswer::new(local).expect("there is randomness");
    let (answer, offer) = (offer_answer.answer(&agreement), offer_answer.offer(&call));
    for ours in [answer, offer] {
        let again = super::sdp::agree(ours.as_bytes(), &call, local);
        assert_eq!(again.map(|it| it.rtp.codec), Some(agreement.rtp.codec), "{ours}");
    }
    offer_answer.take_answer(agreement);
}
