//! The session keys of one direction (RFC 3711, 4).

use aes::{
    Aes128Enc, Block,
    cipher::{BlockCipherEncrypt, KeyInit},
};
use hmac::{Hmac, Mac};
use sha1::Sha1;

use super::keys::MasterKey;

/// The first of its three labels (4.3.2).
#[derive(Clone, Copy)]
pub enum Kind {
    Media = 0,
    Reports = 3,
}

pub struct Session {
    cipher: Aes128Enc,
    salt: u128,
    signer: Hmac<Sha1>,
    /// Tells it from that of another key.
    pub fingerprint: u64,
}

/// 112 bits, above the 16 that count blocks.
fn widened(salt: &[u8]) -> u128 {
    salt.iter().fold(0, |value, &byte| value << 8 | u128::from(byte)) << 16
}

fn apply_counter_mode(cipher: &Aes128Enc, mut counter: u128, bytes: &mut [u8]) {
    let mut blocks = [Block::default(); 16];
    for bytes in bytes.chunks_mut(16 * blocks.len()) {
        let blocks = &mut blocks[..bytes.len().div_ceil(16)];
        for block in blocks.iter_mut() {
            *block = counter.to_be_bytes().into();
            counter = counter.wrapping_add(1);
        }
        cipher.encrypt_blocks(blocks);
        for (bytes, block) in bytes.chunks_mut(16).zip(blocks) {
            bytes.iter_mut().zip(block.iter()).for_each(|(byte, key)| *byte ^= key);
        }
    }
}

pub fn derive<const N: usize>(master: &MasterKey, label: u8) -> [u8; N] {
    let (cipher, mut key) = (Aes128Enc::new(&master.key().into()), [0; N]);
    apply_counter_mode(&cipher, widened(master.salt()) ^ u128::from(label) << 64, &mut key);
    key
}

impl Session {
    pub fn new(master: &MasterKey, kind: Kind) -> Self {
        let label = kind as u8;
        let signer = Hmac::new_from_slice(&derive::<20>(master, label + 1))
            .expect("HMAC takes a key of any length");
        let salt = widened(&derive::<14>(master, label + 2));
        Self {
            cipher: Aes128Enc::new(&derive::<16>(master, label).into()),
            salt,
            signer,
            fingerprint: (salt >> 64) as u64,
        }
    }

    pub fn apply_keystream(&self, ssrc: u32, index: u64, bytes: &mut [u8]) {
        apply_counter_mode(
            &self.cipher,
            self.salt ^ u128::from(ssrc) << 64 ^ u128::from(index) << 16,
            bytes,
        );
    }

    fn sign(&self, signed: &[u8], more: &[u8]) -> Hmac<Sha1> {
        self.signer.clone().chain_update(signed).chain_update(more)
    }

    pub fn tag(&self, signed: &[u8], more: &[u8]) -> [u8; 20] {
        self.sign(signed, more).finalize().into_bytes().into()
    }

    pub fn verifies(&self, signed: &[u8], more: &[u8], tag: &[u8]) -> bool {
        self.sign(signed, more).verify_truncated_left(tag).is_ok()
    }
}
