//! Opus. The `opus` crate cannot copy an encoder, so that one's state is in memory of ours.
#![allow(unsafe_code)]

use std::ffi::c_int;

use opusic_sys as ffi;

use crate::{Invalid, Rate, mixer::Origin};

const COMPLEXITY: c_int = 1;
const LEAST_BITRATE: u32 = 6000;
/// The loss that the encoder plans for, without which it adds no forward error correction.
const EXPECTED_LOSS_PERCENT: c_int = 5;
/// A packet this short holds no sound.
const LONGEST_PAUSE_PACKET: usize = 2;

/// libopus documents its state as one block that holds no pointer into itself.
fn state(bytes: c_int) -> Box<[u128]> {
    vec![0; (bytes as usize).div_ceil(size_of::<u128>())].into_boxed_slice()
}

fn check(status: c_int) -> Result<(), Invalid> {
    (status == ffi::OPUS_OK)
        .then_some(())
        .ok_or_else(|| Invalid::in_field("codec", format!("libopus gave the error {status}")))
}

pub struct Encoder(Box<[u128]>);

impl Encoder {
    pub fn new(rate: Rate, most_bitrate: Option<u32>) -> Result<Self, Invalid> {
        // With less, libopus leaves the forward error correction out.
        let bits_a_second = match rate {
            Rate::Hz8000 => 28_000,
            Rate::Hz16000 => 36_000,
            Rate::Hz48000 => 48_000,
        };
        let bits_a_second =
            most_bitrate.unwrap_or(u32::MAX).clamp(LEAST_BITRATE, bits_a_second) as c_int;
        // SAFETY: the block has the size that libopus asks for, and each request takes one integer.
        unsafe {
            let mut block = state(ffi::opus_encoder_get_size(1));
            let encoder = block.as_mut_ptr().cast();
            check(ffi::opus_encoder_init(
                encoder,
                rate.hz() as i32,
                1,
                ffi::OPUS_APPLICATION_VOIP,
            ))?;
            for (request, value) in [
                (ffi::OPUS_SET_BITRATE_REQUEST, bits_a_second),
                (ffi::OPUS_SET_COMPLEXITY_REQUEST, COMPLEXITY),
                (ffi::OPUS_SET_SIGNAL_REQUEST, ffi::OPUS_SIGNAL_VOICE),
                (ffi::OPUS_SET_INBAND_FEC_REQUEST, 1),
                (ffi::OPUS_SET_PACKET_LOSS_PERC_REQUEST, EXPECTED_LOSS_PERCENT),
            ] {
                check(ffi::opus_encoder_ctl(encoder, request, value))?;
            }
            Ok(Self(block))
        }
    }

    pub fn follow(&mut self, other: &Self) {
        self.0.copy_from_slice(&other.0);
    }

    pub fn encode(&mut self, samples: &[i16], out: &mut [u8]) -> usize {
        let (length, room) = (samples.len() as c_int, out.len() as i32);
        // SAFETY: the state was initialised, and both buffers are passed with their lengths.
        let written = unsafe {
            ffi::opus_encode(
                self.0.as_mut_ptr().cast(),
                samples.as_ptr(),
                length,
                out.as_mut_ptr(),
                room,
            )
        };
        written.max(0) as usize
    }
}

pub struct Decoder {
    state: opus::Decoder,
    /// The sender has said that it stops sending (RFC 7587, 3.1.3).
    is_in_pause: bool,
}

impl Decoder {
    /// It gives mono at `rate`, whatever was sent.
    pub fn new(rate: Rate) -> Result<Self, Invalid> {
        let state = opus::Decoder::new(rate.hz(), opus::Channels::Mono)
            .map_err(|why| Invalid::in_field("codec", why.to_string()))?;
        Ok(Self { state, is_in_pause: false })
    }

    pub fn length(&self, payload: &[u8]) -> Option<usize> {
        self.state.get_nb_samples(payload).ok()
    }

    pub fn decode(&mut self, payload: &[u8], out: &mut [i16]) -> Origin {
        self.is_in_pause = payload.len() <= LONGEST_PAUSE_PACKET;
        match self.state.decode(payload, out, false) {
            Ok(_) if self.is_in_pause => Origin::ComfortNoise,
            Ok(_) => Origin::Sent,
            Err(_) => self.conceal(None, out),
        }
    }

    /// Gives what came before `next` from its redundancy, or else makes it up.
    pub fn conceal(&mut self, next: Option<&[u8]>, out: &mut [i16]) -> Origin {
        let is_rebuilt = next.is_some_and(|next| self.state.decode(next, out, true).is_ok());
        if !is_rebuilt && self.state.decode(&[], out, true).is_err() {
            out.fill(0);
        }
        if self.is_in_pause && !is_rebuilt { Origin::ComfortNoise } else { Origin::Concealed }
    }
}
