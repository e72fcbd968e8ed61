//! Bytes as what a browser sends, for the fuzzer.

use super::{sdp::Offer, stun::Credentials};

fn credentials() -> Credentials {
    Credentials { fragment: "evtj".to_owned(), password: "VOkJxbRl1RmTxUk/WvJxBt".to_owned() }
}

pub fn stun(bytes: &[u8]) {
    if let Some(check) = credentials().answer(bytes, ([192, 0, 2, 1], 9).into()) {
        assert_eq!(check.response[8..20], bytes[8..20]);
    }
}

pub fn offer(bytes: &[u8]) {
    if let Ok(offer) = Offer::read(&String::from_utf8_lossy(bytes)) {
        let answer = offer.answer(([192, 0, 2, 1], 9).into(), &credentials(), &[0; 32]);
        assert_eq!(answer.split(['\r', '\n']).filter(|line| !line.is_empty()).count(), 20);
    }
}
