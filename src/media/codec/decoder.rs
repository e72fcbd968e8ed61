//! From one packet's payload, or the lack of one, to samples.

use super::{
    FRAME, amr, g711, g722,
    gsm::{self, Packing},
    opus,
};
use crate::{Codec, Invalid, media::Format, mixer::Origin};

pub enum Decoder {
    G711(&'static g711::Law),
    G722(Box<g722::Decoder>),
    L16,
    Gsm(Box<gsm::full_rate::Decoder>),
    Efr(Box<gsm::enhanced::Decoder>),
    Amr(amr::Decoder),
    Opus(opus::Decoder),
}

impl Decoder {
    pub fn new(format: Format) -> Result<Self, Invalid> {
        Ok(match format.codec {
            Codec::Pcma => Self::G711(&g711::ALAW),
            Codec::Pcmu => Self::G711(&g711::ULAW),
            Codec::G722 => Self::G722(Box::default()),
            Codec::L16 => Self::L16,
            Codec::Gsm => Self::Gsm(Box::default()),
            Codec::Efr => Self::Efr(Box::new(gsm::enhanced::Decoder::new()?)),
            Codec::Amr => Self::Amr(amr::Decoder::new(format.octet_align)?),
            Codec::Opus => Self::Opus(opus::Decoder::new(format.rate)?),
        })
    }

    /// Whether a packet can be decoded out of turn.
    pub fn can_peek(&self) -> bool {
        matches!(self, Self::G711(_) | Self::L16)
    }

    /// Whether `payload` is sent in place of audio that the sender does not have.
    pub fn is_blank(&self, payload: &[u8]) -> bool {
        match self {
            _ if payload.is_empty() => true,
            Self::Gsm(_) => Packing::FULL_RATE.is_blank(payload),
            Self::Efr(_) => Packing::ENHANCED.is_blank(payload),
            _ => false,
        }
    }

    /// How many samples `payload` holds, if it is well formed.
    pub fn length(&self, payload: &[u8]) -> Option<usize> {
        let length = match self {
            Self::G711(_) => Some(payload.len()),
            Self::G722(_) => Some(2 * payload.len()),
            Self::L16 => payload.len().is_multiple_of(2).then_some(payload.len() / 2),
            Self::Gsm(_) => Some(Packing::FULL_RATE.length(payload)),
            Self::Efr(_) => Some(Packing::ENHANCED.length(payload)),
            Self::Amr(state) => state.length(payload),
            Self::Opus(state) => state.length(payload),
        };
        length.filter(|&length| length > 0)
    }

    /// `out` is silent, and as long as [`length`](Self::length) said. With packets that overlap it
    /// can be shorter, and gets the end.
    pub fn decode(&mut self, payload: &[u8], out: &mut [i16]) -> Origin {
        match self {
            Self::G711(law) => law.decode(payload, out),
            Self::G722(state) => state.decode(payload, out),
            Self::L16 => {
                for (out, pair) in out.iter_mut().zip(payload.as_chunks().0) {
                    *out = i16::from_be_bytes(*pair);
                }
            }
            Self::Gsm(state) => {
                let mut frames = Packing::FULL_RATE.frames(payload);
                return each_frame(out, |out| state.decode(frames.next().flatten(), out));
            }
            Self::Efr(state) => {
                let mut frames = Packing::ENHANCED.frames(payload);
                return each_frame(out, |out| state.decode(frames.next().flatten(), out));
            }
            Self::Amr(state) => return state.decode(payload, out),
            Self::Opus(state) => return state.decode(payload, out),
        }
        Origin::Sent
    }

    /// Takes note that `samples` were made up from `from` on.
    pub fn adopt(&mut self, samples: &[i16], from: usize) {
        if let Self::G722(state) = self {
            state.adopt(samples, from);
        }
    }

    /// Whether the codec has concealment of its own, which works in frames of 20 ms.
    pub fn conceals(&self) -> bool {
        matches!(self, Self::Gsm(_) | Self::Efr(_) | Self::Amr(_) | Self::Opus(_))
    }

    /// Fills in for what is missing: after a silence descriptor, with comfort noise. `next` is the
    /// packet that follows `out` directly.
    pub fn conceal(&mut self, next: Option<&[u8]>, out: &mut [i16]) -> Origin {
        match self {
            Self::Gsm(state) => each_frame(out, |out| state.decode(None, out)),
            Self::Efr(state) => each_frame(out, |out| state.decode(None, out)),
            Self::Amr(state) => each_frame(out, |out| state.decode_frame(&amr::NO_DATA, out)),
            Self::Opus(state) => state.conceal(next, out),
            Self::G711(_) | Self::G722(_) | Self::L16 => Origin::Concealed,
        }
    }
}

pub fn each_frame(out: &mut [i16], decode: impl FnMut(&mut [i16; FRAME]) -> Origin) -> Origin {
    out.as_chunks_mut().0.iter_mut().map(decode).max().unwrap_or_default()
}
