//! Bytes as a SIP message and as a session description, for the fuzzer.

use std::{path::Path, sync::LazyLock, time::Duration};

use rsipstack::sip::SipMessage;

use super::{auth::Authenticator, keys, offer_answer::OfferAnswer, session_timer::SessionTimer};
use crate::{CallSettings, input::Fields, server::config::SipConfig};

const INTERVAL: Duration = Duration::from_secs(120);

pub fn sip(bytes: &[u8]) {
    static AUTHENTICATOR: LazyLock<Option<Authenticator>> = LazyLock::new(|| {
        let fields = Fields::from_json(br#"{"user": [{"name": "control", "password": "secret"}]}"#);
        Authenticator::new(SipConfig::read(fields.ok()?, Path::new("")).ok()?).ok()
    });
    super::udp::named_port(bytes);
    match SipMessage::try_from(bytes) {
        Ok(SipMessage::Request(mut request)) => {
            let authenticator = AUTHENTICATOR.as_ref().expect("its configuration is valid");
            super::transport::mend_via(&mut request);
            for source in [[127, 0, 0, 1], [192, 0, 2, 1]] {
                let _ = authenticator.identify(&request, source.into());
            }
            super::auth::user_of(&request.uri);
            let _ = (
                keys::pressed(&request),
                SessionTimer::answer(&request, INTERVAL).map(|it| it.0.wait()),
            );
            sdp(&request.body);
        }
        Ok(SipMessage::Response(response)) => {
            _ = SessionTimer::ours(INTERVAL).confirmed_by(&response).wait()
        }
        Err(_) => {}
    }
}

/// What we answer, and offer later, is a description that we would take ourselves.
pub fn sdp(bytes: &[u8]) {
    let (call, local) = (CallSettings::default(), ([127, 0, 0, 1], 10_000).into());
    let Some(agreement) = super::sdp::agree(bytes, &call, local) else { return };
    let mut offer_answer = OfferAnswer::new(local);
    let (answer, offer) = (offer_answer.answer(&agreement), offer_answer.offer(&call));
    for ours in [answer, offer] {
        let again = super::sdp::agree(ours.as_bytes(), &call, local);
        assert_eq!(again.map(|it| it.rtp.codec), Some(agreement.rtp.codec), "{ours}");
    }
    offer_answer.take_answer(agreement);
}
