//! One face for every codec.

mod amr;
mod g711;
mod opus;

use oxideav_gsm::{
    DecoderState, EncoderState, GSM_BYTE_FRAME_LEN, SidFlag, UnpackedFrame, sid_flag,
};

use super::Format;
use crate::{Codec, Invalid};

/// 20 ms at 8 kHz: a frame of GSM or AMR.
const FRAME: usize = 160;

pub enum Encoder {
    G711(&'static g711::Law),
    L16,
    Gsm(Box<EncoderState>),
    Amr(Box<amr::Encoder>),
    Opus(opus::Encoder),
}

impl Encoder {
    pub fn new(format: Format) -> Result<Self, Invalid> {
        Ok(match format.codec {
            Codec::Pcma => Self::G711(&g711::ALAW),
            Codec::Pcmu => Self::G711(&g711::ULAW),
            Codec::L16 => Self::L16,
            Codec::Gsm => Self::Gsm(Box::new(EncoderState::new())),
            Codec::Amr => Self::Amr(Box::new(amr::Encoder::new(format)?)),
            Codec::Opus => Self::Opus(opus::Encoder::new(format.rate, format.most_bitrate)?),
        })
    }

    pub fn has_memory(&self) -> bool {
        !matches!(self, Self::G711(_) | Self::L16)
    }

    /// Carries on from where `other`, of the same format, is.
    pub fn follow(&mut self, other: &Self) {
        match (self, other) {
            (Self::Gsm(state), Self::Gsm(other)) => state.as_mut().clone_from(other),
            (Self::Amr(state), Self::Amr(other)) => state.follow(other),
            (Self::Opus(state), Self::Opus(other)) => state.follow(other),
            _ => {}
        }
    }

    /// Codes one packet, and says how long its payload is.
    pub fn encode(&mut self, samples: &[i16], out: &mut [u8]) -> usize {
        match self {
            Self::G711(law) => {
                out.iter_mut().zip(samples).map(|(out, &sample)| *out = law.encode(sample)).count()
            }
            Self::L16 => {
                2 * out
                    .as_chunks_mut()
                    .0
                    .iter_mut()
                    .zip(samples)
                    .map(|(out, sample)| *out = sample.to_be_bytes())
                    .count()
            }
            Self::Gsm(state) => {
                let frames = out.as_chunks_mut().0.iter_mut().zip(samples.as_chunks().0);
                GSM_BYTE_FRAME_LEN
                    * frames
                        .map(|(out, frame)| *out = state.encode_frame(frame).to_gsm_byte_frame())
                        .count()
            }
            Self::Amr(state) => state.encode(samples, out),
            Self::Opus(state) => state.encode(samples, out),
        }
    }
}

pub enum Decoder {
    G711(&'static g711::Law),
    L16,
    Gsm(Box<DecoderState>),
    Amr(amr::Decoder),
    Opus(opus::Decoder),
}

impl Decoder {
    pub fn new(format: Format) -> Result<Self, Invalid> {
        Ok(match format.codec {
            Codec::Pcma => Self::G711(&g711::ALAW),
            Codec::Pcmu => Self::G711(&g711::ULAW),
            Codec::L16 => Self::L16,
            Codec::Gsm => Self::Gsm(Box::new(DecoderState::new())),
            Codec::Amr => Self::Amr(amr::Decoder::new(format)?),
            Codec::Opus => Self::Opus(opus::Decoder::new(format.rate)?),
        })
    }

    /// Whether a packet can be decoded out of turn.
    pub fn can_peek(&self) -> bool {
        matches!(self, Self::G711(_) | Self::L16)
    }

    /// How many samples `payload` holds, if it is well formed.
    pub fn length(&self, payload: &[u8]) -> Option<usize> {
        let length = match self {
            Self::G711(_) => Some(payload.len()),
            Self::L16 => payload.len().is_multiple_of(2).then_some(payload.len() / 2),
            Self::Gsm(_) => {
                let (frames, rest) = payload.as_chunks::<GSM_BYTE_FRAME_LEN>();
                (rest.is_empty() && frames.iter().all(|frame| frame[0] >> 4 == 0xd))
                    .then_some(frames.len() * FRAME)
            }
            Self::Amr(state) => state.length(payload),
            Self::Opus(state) => state.length(payload),
        };
        length.filter(|&length| length > 0)
    }

    /// `out` is silent, and as long as [`length`](Self::length) said. With packets that overlap it
    /// can be shorter, and gets the end.
    pub fn decode(&mut self, payload: &[u8], out: &mut [i16]) {
        match self {
            Self::G711(law) => law.decode(payload, out),
            Self::L16 => out
                .iter_mut()
                .zip(payload.as_chunks().0)
                .for_each(|(out, pair)| *out = i16::from_be_bytes(*pair)),
            Self::Gsm(state) => {
                for (out, bytes) in
                    out.as_chunks_mut().0.iter_mut().zip(payload.chunks(GSM_BYTE_FRAME_LEN))
                {
                    // Decoded as speech, a silence descriptor is a buzz.
                    if let Some(frame) = UnpackedFrame::from_gsm_byte_frame(bytes)
                        .ok()
                        .filter(|frame| sid_flag(frame) != SidFlag::Sid2)
                    {
                        *out = state.decode_frame(&frame);
                    }
                }
            }
            Self::Amr(state) => state.decode(payload, out),
            Self::Opus(state) => state.decode(payload, out, false),
        }
    }

    /// Whether the codec has concealment of its own, which works in frames of 20 ms.
    pub fn conceals(&self) -> bool {
        matches!(self, Self::Amr(_) | Self::Opus(_))
    }

    /// Fills in for what is missing. `next` is the packet that follows `out` directly.
    pub fn conceal(&mut self, next: Option<&[u8]>, out: &mut [i16]) {
        match self {
            Self::Amr(state) => state.conceal(out),
            Self::Opus(state) => state.decode(next.unwrap_or_default(), out, true),
            _ => {}
        }
    }
}
