//! GSM frames in RTP (RFC 3551, 4.5.8 and 4.5.9), and the ways in which a bad one is marked.

use crate::media::codec::FRAME;

/// Osmocom's base stations can put a byte of flags before a frame (TW-TS-001).
const FLAGS_SIGNATURE: u8 = 0xe;
const BAD_FRAME: u8 = 0x02;

#[derive(Clone, Copy)]
pub struct Packing {
    pub bytes: usize,
    /// The first four bits of each frame.
    pub signature: u8,
}

impl Packing {
    pub const FULL_RATE: Self = Self { bytes: 33, signature: 0xd };
    pub const ENHANCED: Self = Self { bytes: 31, signature: 0xc };

    /// Each frame, or `None` for a bad one. Nothing comes of a payload that is malformed.
    pub fn frames(self, payload: &[u8]) -> impl Iterator<Item = Option<&[u8]>> {
        let (flags, body) = match payload {
            [flags, body @ ..] if flags >> 4 == FLAGS_SIGNATURE => (*flags, body),
            _ => (0, payload),
        };
        let is_signed = |frame: &[u8]| frame[0] >> 4 == self.signature || is_zeroed(frame);
        let is_whole =
            body.len().is_multiple_of(self.bytes) && body.chunks(self.bytes).all(is_signed);
        let frames = if is_whole { body } else { &[] }.chunks(self.bytes);
        frames.map(move |frame| (flags & BAD_FRAME == 0 && !is_zeroed(frame)).then_some(frame))
    }

    pub fn length(self, payload: &[u8]) -> usize {
        self.frames(payload).count() * FRAME
    }

    /// Whether it says only that the radio gave nothing.
    pub fn is_blank(self, payload: &[u8]) -> bool {
        matches!(payload, [flags] if flags >> 4 == FLAGS_SIGNATURE)
            || self.length(payload) > 0 && self.frames(payload).all(|frame| frame.is_none())
    }
}

/// Other base stations clear a bad frame, with or without its signature.
fn is_zeroed(frame: &[u8]) -> bool {
    frame[0] & 0x0f == 0 && frame[1..].iter().all(|&byte| byte == 0)
}
