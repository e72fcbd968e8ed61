//! From samples to one packet's payload.

use oxideav_gsm::EncoderState;

use super::{FRAME, amr, g711, g722, gsm, opus};
use crate::{Codec, Invalid, media::Format};

pub enum Encoder {
    G711(&'static g711::Law),
    G722(Box<g722::Encoder>),
    L16,
    Gsm(Box<EncoderState>),
    Efr(Box<amr::Encoder>),
    Amr(Box<amr::Encoder>),
    Opus(opus::Encoder),
}

impl Encoder {
    pub fn new(format: Format) -> Result<Self, Invalid> {
        Ok(match format.codec {
            Codec::Pcma => Self::G711(&g711::ALAW),
            Codec::Pcmu => Self::G711(&g711::ULAW),
            Codec::G722 => Self::G722(Box::default()),
            Codec::L16 => Self::L16,
            Codec::Gsm => Self::Gsm(Box::new(EncoderState::new())),
            Codec::Efr => Self::Efr(Box::new(amr::Encoder::new(amr::BEST_MODE, false)?)),
            Codec::Amr => {
                Self::Amr(Box::new(amr::Encoder::new(format.amr_mode, format.octet_align)?))
            }
            Codec::Opus => Self::Opus(opus::Encoder::new(format.rate, format.most_bitrate)?),
        })
    }

    pub fn has_memory(&self) -> bool {
        !matches!(self, Self::G711(_) | Self::L16)
    }

    /// Whether a decoder goes astray for long when its state is not exactly the encoder's.
    pub fn must_stay_in_step(&self) -> bool {
        matches!(self, Self::G722(_))
    }

    /// Carries on from where `other`, of the same format, is.
    pub fn follow(&mut self, other: &Self) {
        match (self, other) {
            (Self::G722(state), Self::G722(other)) => state.as_mut().clone_from(other),
            (Self::Gsm(state), Self::Gsm(other)) => state.as_mut().clone_from(other),
            (Self::Amr(state), Self::Amr(other)) | (Self::Efr(state), Self::Efr(other)) => {
                state.follow(other);
            }
            (Self::Opus(state), Self::Opus(other)) => state.follow(other),
            _ => {}
        }
    }

    /// Says whether that changes anything. Only AMR has modes.
    pub fn set_mode(&mut self, mode: u8) -> bool {
        let Self::Amr(state) = self else { return false };
        std::mem::replace(&mut state.mode, mode) != mode
    }

    /// Codes one packet, and says how long its payload is.
    pub fn encode(&mut self, samples: &[i16], out: &mut [u8]) -> usize {
        match self {
            Self::G711(law) => each(samples, out, |&[sample]| [law.encode(sample)]),
            Self::G722(state) => each(samples, out, |&pair| [state.encode(pair)]),
            Self::L16 => each(samples, out, |&[sample]| sample.to_be_bytes()),
            Self::Gsm(state) => each(samples, out, |it| state.encode_frame(it).to_gsm_byte_frame()),
            Self::Efr(state) => each(samples, out, |frame: &[i16; FRAME]| {
                gsm::enhanced::from_amr(&state.encode_frame(*frame))
            }),
            Self::Amr(state) => state.encode(samples, out),
            Self::Opus(state) => state.encode(samples, out),
        }
    }
}

/// For a codec that makes the same number of bytes of each piece. Says how many there are in all.
fn each<const SAMPLES: usize, const BYTES: usize>(
    samples: &[i16],
    out: &mut [u8],
    mut encode: impl FnMut(&[i16; SAMPLES]) -> [u8; BYTES],
) -> usize {
    let (pieces, _) = samples.as_chunks();
    for (out, piece) in out.as_chunks_mut().0.iter_mut().zip(pieces) {
        *out = encode(piece);
    }
    pieces.len() * BYTES
}
