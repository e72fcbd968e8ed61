//! Answering a browser's connectivity checks, which is all that a lite ICE agent does (RFC 8445, 7.3;
//! RFC 8489).

use std::net::{IpAddr, SocketAddr};

use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

const HEAD: usize = 20;
const COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];
const BINDING_REQUEST: [u8; 2] = [0, 1];
const BINDING_SUCCESS: [u8; 2] = [1, 1];
const USERNAME: u16 = 0x06;
const MESSAGE_INTEGRITY: u16 = 0x08;
const XOR_MAPPED_ADDRESS: u16 = 0x20;
const USE_CANDIDATE: u16 = 0x25;
const FINGERPRINT: u16 = 0x8028;
const FINGERPRINT_MASK: u32 = 0x5354_554e;

pub struct Credentials {
    pub fragment: String,
    pub password: String,
}

pub struct Check {
    pub response: Vec<u8>,
    /// The browser has chosen this way.
    pub is_nomination: bool,
}

/// Each attribute's offset, kind and value.
fn attributes(message: &[u8]) -> impl Iterator<Item = (usize, u16, &[u8])> {
    let mut next = HEAD;
    std::iter::from_fn(move || {
        let (&[a, b, c, d], rest) = message.get(next..)?.split_first_chunk()?;
        let (offset, length) = (next, usize::from(u16::from_be_bytes([c, d])));
        next += 4 + length.next_multiple_of(4);
        Some((offset, u16::from_be_bytes([a, b]), rest.get(..length)?))
    })
}

/// The length in the head counts the attribute that is about to be computed.
fn count_in(message: &mut [u8], value_length: usize) {
    let length = (message.len() - HEAD + 4 + value_length) as u16;
    message[2..4].copy_from_slice(&length.to_be_bytes());
}

fn append(message: &mut Vec<u8>, kind: u16, value: &[u8]) {
    message.extend(kind.to_be_bytes());
    message.extend((value.len() as u16).to_be_bytes());
    message.extend(value);
}

impl Credentials {
    fn integrity(&self, message: &mut [u8]) -> Hmac<Sha1> {
        count_in(message, 20);
        let mac = Hmac::new_from_slice(self.password.as_bytes());
        mac.expect("HMAC takes a key of any length").chain_update(message)
    }

    /// `None` for anything but a request that bears these credentials.
    pub fn answer(&self, request: &[u8], from: SocketAddr) -> Option<Check> {
        let head =
            request.get(..HEAD).filter(|it| it[..2] == BINDING_REQUEST && it[4..8] == COOKIE)?;
        let (end, _, proof) = attributes(request).find(|it| it.1 == MESSAGE_INTEGRITY)?;
        self.integrity(&mut request[..end].to_vec()).verify_slice(proof).ok()?;
        let find = |kind| attributes(&request[..end]).find(|it| it.1 == kind).map(|it| it.2);
        find(USERNAME)?.strip_prefix(self.fragment.as_bytes())?.strip_prefix(b":")?;

        let (family, address) = match from.ip() {
            IpAddr::V4(address) => (1, address.octets().to_vec()),
            IpAddr::V6(address) => (2, address.octets().to_vec()),
        };
        let masked =
            |octets: &[u8]| Vec::from_iter(octets.iter().zip(&head[4..]).map(|(a, b)| a ^ b));
        let mapped = [vec![0, family], masked(&from.port().to_be_bytes()), masked(&address)];
        let mut response = [&BINDING_SUCCESS, &head[2..]].concat();
        append(&mut response, XOR_MAPPED_ADDRESS, &mapped.concat());
        let proof = self.integrity(&mut response).finalize().into_bytes();
        append(&mut response, MESSAGE_INTEGRITY, &proof);
        count_in(&mut response, 4);
        let sum = crc32fast::hash(&response) ^ FINGERPRINT_MASK;
        append(&mut response, FINGERPRINT, &sum.to_be_bytes());
        Some(Check { response, is_nomination: find(USE_CANDIDATE).is_some() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// RFC 5769, 2.1.
    const REQUEST: &[u8] = include_bytes!("../../../tests/seeds/stun/request.bin");

    #[test]
    fn only_a_request_with_the_password_is_answered_and_with_its_address() {
        let ours = |password: &str| Credentials {
            fragment: "evtj".to_owned(),
            password: password.to_owned(),
        };
        let (right, from) = (ours("VOkJxbRl1RmTxUk/WvJxBt"), "192.0.2.1:32853".parse().unwrap());
        let check = right.answer(REQUEST, from).unwrap();
        // RFC 5769, 2.2.
        assert_eq!(hex::encode(&check.response[20..32]), "002000080001a147e112a643");
        assert!(!check.is_nomination && ours("guess").answer(REQUEST, from).is_none());
        for index in 4..100 {
            let mut changed = REQUEST.to_vec();
            changed[index] ^= 1;
            assert!(
                right.answer(&changed, from).is_none()
                    && right.answer(&REQUEST[..index], from).is_none()
            );
        }
    }
}
