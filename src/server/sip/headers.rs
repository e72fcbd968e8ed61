//! What our messages have in common.

use rsipstack::sip::{Header, headers::make_header, prelude::HeadersExt};

const ALLOW: &str = "INVITE, ACK, BYE, CANCEL, OPTIONS, INFO, UPDATE";
pub const USUAL_PORT: u16 = 5060;

pub fn header(name: &str, value: impl ToString) -> Header {
    make_header(name, value.to_string())
}

pub fn takes_update(message: &impl HeadersExt) -> bool {
    message.header_value("Allow").is_some_and(|methods| methods.contains("UPDATE"))
}

pub fn capabilities() -> Vec<Header> {
    vec![header("Allow", ALLOW), header("Supported", "timer")]
}
