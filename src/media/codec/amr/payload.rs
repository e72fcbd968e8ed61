//! AMR frames in RTP, bandwidth-efficient or octet-aligned (RFC 4867, 4.3 and 4.4).

use arrayvec::ArrayVec;

/// In the storage format (5.3): a byte with the type and the quality bit, then the speech bits.
pub type Frame = [u8; 32];

pub const MOST_FRAMES: usize = 12;
pub const NO_DATA: Frame = {
    let mut frame = [0; 32];
    frame[0] = 15 << 3 | QUALITY;
    frame
};
const QUALITY: u8 = 1 << 2;
const NO_MODE_REQUEST: u8 = 15 << 4;

/// The frame type that follows the eight modes.
pub const DESCRIPTOR: u8 = 8;

pub fn kind(header: u8) -> u8 {
    header >> 3 & 15
}

/// The eight modes, the silence descriptor, and no data.
fn speech_bits(header: u8) -> Option<usize> {
    let kind = usize::from(kind(header));
    [95, 103, 118, 134, 148, 159, 204, 244, 39].get(kind).copied().or((kind == 15).then_some(0))
}

/// How many bytes follow this header in a file.
pub fn stored_bytes(header: u8) -> Option<usize> {
    speech_bits(header).map(|bits| bits.div_ceil(8))
}

pub fn is_usable(frame: &Frame) -> bool {
    frame[0] & QUALITY != 0 && speech_bits(frame[0]).is_some()
}

/// The mode that the sender of a payload wants to be sent (4.3.1).
pub fn mode_request(payload: &[u8]) -> Option<u8> {
    payload.first().map(|byte| byte >> 4)
}

struct Cursor {
    bit: usize,
    octet_align: bool,
}

impl Cursor {
    /// The bits of the next field.
    fn field(&mut self, length: usize) -> std::ops::Range<usize> {
        let start = self.bit;
        self.bit += if self.octet_align { length.next_multiple_of(8) } else { length };
        start..start + length
    }

    fn read(&mut self, payload: &[u8], length: usize, to: &mut [u8]) -> Option<()> {
        for (index, bit) in self.field(length).enumerate() {
            to[index / 8] |= (payload.get(bit / 8)? << (bit % 8) & 0x80) >> (index % 8);
        }
        Some(())
    }

    fn write(&mut self, payload: &mut [u8], length: usize, from: &[u8]) {
        for (index, bit) in self.field(length).enumerate() {
            payload[bit / 8] |= (from[index / 8] << (index % 8) & 0x80) >> (bit % 8);
        }
    }
}

pub fn pack(frames: &[Frame], octet_align: bool, payload: &mut [u8]) -> usize {
    let mut cursor = Cursor { bit: 0, octet_align };
    payload.fill(0);
    cursor.write(payload, 4, &[NO_MODE_REQUEST]);
    for (index, frame) in frames.iter().enumerate() {
        let more_follow = u8::from(index + 1 < frames.len()) << 7;
        cursor.write(payload, 6, &[more_follow | frame[0] | QUALITY]);
    }
    for frame in frames {
        cursor.write(payload, speech_bits(frame[0]).unwrap_or(0), &frame[1..]);
    }
    cursor.bit.div_ceil(8)
}

/// A payload of the wrong length is refused whole (4.5.1).
pub fn unpack(payload: &[u8], octet_align: bool) -> Option<ArrayVec<Frame, MOST_FRAMES>> {
    let (mut cursor, mut frames) =
        (Cursor { bit: 0, octet_align }, ArrayVec::<Frame, MOST_FRAMES>::new());
    cursor.field(4);
    while frames.last().is_none_or(|frame| frame[0] & 0x80 != 0) {
        let mut frame = Frame::default();
        cursor.read(payload, 6, &mut frame)?;
        frames.try_push(frame).ok()?;
    }
    for frame in &mut frames {
        frame[0] &= 0x7f;
        cursor.read(payload, speech_bits(frame[0])?, &mut frame[1..])?;
    }
    (cursor.bit.div_ceil(8) == payload.len()).then_some(frames)
}
