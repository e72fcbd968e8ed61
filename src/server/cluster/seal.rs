//! A trunk's encryption. The two nodes agree on keys by X25519 when the relay attaches, and each packet is
//! then `counter(8) ciphertext tag(16)` under ChaCha20-Poly1305. Only the agreement allocates.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use ring::{
    aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey},
    agreement::{EphemeralPrivateKey, UnparsedPublicKey, X25519, agree_ephemeral},
    error::Unspecified,
    hkdf::{HKDF_SHA256, Salt},
    rand::SystemRandom,
};
use tracing::warn;

use crate::{
    Name,
    media::{LONGEST_PACKET, srtp::Window},
    server::{node::Node, problem::Problem},
};

const COUNTER_BYTES: usize = 8;
pub const OVERHEAD: usize = COUNTER_BYTES + 16;

#[derive(Clone, Copy)]
pub enum End {
    Anchor,
    Relay,
}

pub struct Handshake {
    private: EphemeralPrivateKey,
    pub public_key: String,
}

fn failed(_: Unspecified) -> Problem {
    Problem::unavailable("the keys of a trunk could not be agreed")
}

impl Handshake {
    pub fn new() -> Result<Self, Problem> {
        let private =
            EphemeralPrivateKey::generate(&X25519, &SystemRandom::new()).map_err(failed)?;
        Ok(Self { public_key: hex::encode(private.compute_public_key().map_err(failed)?), private })
    }

    /// `theirs` is missing if the other node cannot encrypt.
    pub fn finish(
        self,
        node: &Node,
        end: End,
        peer: Name,
        theirs: Option<&str>,
    ) -> Result<Seal, Problem> {
        match theirs {
            Some(theirs) => {
                self.agree(end, theirs, node.rejected_on_trunks.clone()).map_err(failed)
            }
            None if node.config.require_srtp => Err(Problem::unavailable(format!(
                "the node {peer} cannot encrypt a trunk, and `require_srtp` is set"
            ))),
            None => {
                warn!(
                    node = peer.as_str(),
                    "this node cannot encrypt, so its trunk is in the clear"
                );
                Ok(Seal::default())
            }
        }
    }

    fn agree(self, end: End, theirs: &str, rejected: Arc<AtomicU64>) -> Result<Seal, Unspecified> {
        let theirs = UnparsedPublicKey::new(&X25519, hex::decode(theirs).map_err(|_| Unspecified)?);
        let secret = agree_ephemeral(self.private, &theirs, |it| {
            Salt::new(HKDF_SHA256, b"vgcs trunk").extract(it)
        })?;
        let key = |way: &[u8]| {
            Ok::<_, Unspecified>(LessSafeKey::new(UnboundKey::from(
                secret.expand(&[way], &CHACHA20_POLY1305)?,
            )))
        };
        let (sending, receiving) = match end {
            End::Anchor => (key(b"down")?, key(b"up")?),
            End::Relay => (key(b"up")?, key(b"down")?),
        };
        let buffer = || Vec::with_capacity(2 * LONGEST_PACKET);
        Ok(Seal {
            sealer: Sealer(Some(Box::new(Sending { key: sending, counter: 0, buffer: buffer() }))),
            opener: Opener(Some(Box::new(Receiving {
                key: receiving,
                window: Window::default(),
                buffer: buffer(),
                rejected,
            }))),
        })
    }
}

/// By default, packets pass as they are.
#[derive(Default)]
pub struct Seal {
    pub sealer: Sealer,
    pub opener: Opener,
}

#[derive(Default)]
pub struct Sealer(Option<Box<Sending>>);

struct Sending {
    key: LessSafeKey,
    counter: u64,
    buffer: Vec<u8>,
}

#[derive(Default)]
pub struct Opener(Option<Box<Receiving>>);

struct Receiving {
    key: LessSafeKey,
    window: Window,
    buffer: Vec<u8>,
    rejected: Arc<AtomicU64>,
}

fn nonce(counter: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&counter.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl Sealer {
    pub fn seal<'a>(&'a mut self, packet: &'a [u8]) -> Option<&'a [u8]> {
        let Some(Sending { key, counter, buffer }) = self.0.as_deref_mut() else {
            return Some(packet);
        };
        *counter += 1;
        buffer.clear();
        buffer.extend(counter.to_be_bytes());
        buffer.extend_from_slice(packet);
        let tag = key
            .seal_in_place_separate_tag(nonce(*counter), Aad::empty(), &mut buffer[COUNTER_BYTES..])
            .ok()?;
        buffer.extend_from_slice(tag.as_ref());
        Some(buffer)
    }
}

impl Opener {
    /// A packet that is forged or replayed is counted.
    pub fn open<'a>(&'a mut self, packet: &'a [u8]) -> Option<&'a [u8]> {
        let Some(Receiving { key, window, buffer, rejected }) = self.0.as_deref_mut() else {
            return Some(packet);
        };
        let opened = packet.split_first_chunk().and_then(|(counter, sealed)| {
            let counter = u64::from_be_bytes(*counter);
            buffer.clear();
            buffer.extend_from_slice(sealed);
            let length = key.open_in_place(nonce(counter), Aad::empty(), buffer).ok()?.len();
            window.admit(counter).then_some(length)
        });
        rejected.fetch_add(opened.is_none().into(), Ordering::Relaxed);
        Some(&buffer[..opened?])
    }
}

#[cfg(test)]
mod tests {
    use assert_no_alloc::{assert_no_alloc, violation_count};

    use super::*;

    #[test]
    fn only_the_other_end_opens_a_packet_and_only_once() {
        let ([anchor, relay], rejected) =
            ([(); 2].map(|()| Handshake::new().unwrap()), Arc::<AtomicU64>::default());
        let (down, up) = (anchor.public_key.clone(), relay.public_key.clone());
        let mut anchor = anchor.agree(End::Anchor, &up, rejected.clone()).unwrap();
        let mut relay = relay.agree(End::Relay, &down, rejected.clone()).unwrap();
        assert_no_alloc(|| {
            let sealed = anchor.sealer.seal(&[7; 300]).unwrap();
            assert!(sealed.len() == 300 + OVERHEAD && !sealed.windows(8).any(|it| it == [7; 8]));
            assert_eq!([anchor.opener.open(sealed), relay.opener.open(&sealed[..100])], [None; 2]);
            assert_eq!(relay.opener.open(sealed), Some(&[7; 300][..]));
            assert_eq!(relay.opener.open(sealed), None);
        });
        assert_eq!((rejected.load(Ordering::Relaxed), violation_count()), (3, 0));
    }
}
