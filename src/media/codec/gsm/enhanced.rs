//! GSM enhanced full rate. Its speech frames are those of AMR at 12.2 kbit/s, with the bits in
//! another order. Its silence descriptors are its own (TS 46.062).

use std::ops::RangeInclusive;

use super::{NOISE_FRAMES, Packing};
use crate::{
    Invalid,
    dsp::{FULL_SCALE, amplitude},
    media::{
        codec::{FRAME, amr},
        comfort_noise::{Background, Generator},
    },
    mixer::Origin,
};

/// Where each bit of an AMR frame lies in an EFR frame (TS 26.101, table B.8).
const PLACES: [u8; 244] = [
    0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 23, 15, 16, 17, 18, 19, 20, 21, 22, 24, 25,
    26, 27, 28, 38, 141, 39, 142, 40, 143, 41, 144, 42, 145, 43, 146, 44, 147, 45, 148, 46, 149,
    47, 97, 150, 200, 48, 98, 151, 201, 49, 99, 152, 202, 86, 136, 189, 239, 87, 137, 190, 240, 88,
    138, 191, 241, 91, 194, 92, 195, 93, 196, 94, 197, 95, 198, 29, 30, 31, 32, 33, 34, 35, 50,
    100, 153, 203, 89, 139, 192, 242, 51, 101, 154, 204, 55, 105, 158, 208, 90, 140, 193, 243, 59,
    109, 162, 212, 63, 113, 166, 216, 67, 117, 170, 220, 36, 37, 54, 53, 52, 58, 57, 56, 62, 61,
    60, 66, 65, 64, 70, 69, 68, 104, 103, 102, 108, 107, 106, 112, 111, 110, 116, 115, 114, 120,
    119, 118, 157, 156, 155, 161, 160, 159, 165, 164, 163, 169, 168, 167, 173, 172, 171, 207, 206,
    205, 211, 210, 209, 215, 214, 213, 219, 218, 217, 223, 222, 221, 73, 72, 71, 76, 75, 74, 79,
    78, 77, 82, 81, 80, 85, 84, 83, 123, 122, 121, 126, 125, 124, 129, 128, 127, 132, 131, 130,
    135, 134, 133, 176, 175, 174, 179, 178, 177, 182, 181, 180, 185, 184, 183, 188, 187, 186, 226,
    225, 224, 229, 228, 227, 232, 231, 230, 235, 234, 233, 238, 237, 236, 96, 199,
];
const SIGNATURE_BITS: usize = 4;
const AMR_HEADER_BITS: usize = 8;
/// Mode 7, and not damaged.
const AMR_HEADER: u8 = 0x3c;

/// The 95 bits that are all set in a silence descriptor (TS 101 318, 5.3.2).
const CODE_WORD: [RangeInclusive<usize>; 7] =
    [45..=46, 48..=68, 94..=96, 98..=118, 148..=171, 196..=209, 212..=221];
/// With this many of them wrong it is damaged, and with this many it is speech (TS 46.081, 6.1.1).
const DAMAGED_FROM: usize = 2;
const SPEECH_FROM: usize = 16;
const GAIN_BITS: RangeInclusive<usize> = 86..=90;
/// By that index: the noise against the hangover before the pause, in 2048ths (TS 46.060).
const GAINS: [u16; 32] = [
    159, 206, 268, 349, 419, 482, 554, 637, 733, 842, 969, 1114, 1281, 1473, 1694, 1948, 2241,
    2577, 2963, 3408, 3919, 4507, 5183, 5960, 6855, 7883, 9065, 10425, 12510, 16263, 21142, 27485,
];
/// Speech ends with this many frames of noise, unless the last descriptor is still recent.
const HANGOVER_FRAMES: usize = 7;
const RECENT_FRAMES: u8 = 24 + HANGOVER_FRAMES as u8;
/// A sender that leaves the hangover out must not get noise as loud as its speech.
const LOUDEST_DBFS: f32 = -30.0;
/// What is left of the noise after each frame of muting: -3 dB (TS 46.061).
const MUTING: f32 = 0.7;

fn bit(bytes: &[u8], index: usize) -> u8 {
    bytes[index / 8] >> (7 - index % 8) & 1
}

fn put(bytes: &mut [u8], index: usize, bit: u8) {
    bytes[index / 8] |= bit << (7 - index % 8);
}

pub fn from_amr(frame: &amr::Frame) -> [u8; Packing::ENHANCED.bytes] {
    let mut bytes = [0; Packing::ENHANCED.bytes];
    bytes[0] = Packing::ENHANCED.signature << 4;
    for (index, place) in (AMR_HEADER_BITS..).zip(PLACES) {
        put(&mut bytes, SIGNATURE_BITS + usize::from(place), bit(frame, index));
    }
    bytes
}

fn to_amr(bytes: &[u8]) -> amr::Frame {
    let mut frame = amr::Frame::default();
    frame[0] = AMR_HEADER;
    for (index, place) in (AMR_HEADER_BITS..).zip(PLACES) {
        put(&mut frame, index, bit(bytes, SIGNATURE_BITS + usize::from(place)));
    }
    frame
}

/// The noise has the descriptor's level and the hangover's spectrum: AMR's decoder cannot be given
/// the spectrum of a descriptor.
pub struct Decoder {
    speech: amr::Decoder,
    latest: [[i16; FRAME]; HANGOVER_FRAMES],
    hangover: Background,
    /// Set during a pause.
    noise: Option<Background>,
    generator: Generator,
    frames_since_descriptor: u8,
}

impl Decoder {
    pub fn new() -> Result<Self, Invalid> {
        Ok(Self {
            speech: amr::Decoder::new(false)?,
            latest: [[0; FRAME]; HANGOVER_FRAMES],
            hangover: Background::default(),
            noise: None,
            generator: Generator::default(),
            frames_since_descriptor: u8::MAX,
        })
    }

    /// Takes a frame, or `None` for one that is bad or missing.
    pub fn decode(&mut self, bytes: Option<&[u8]>, out: &mut [i16; FRAME]) -> Origin {
        self.frames_since_descriptor = self.frames_since_descriptor.saturating_add(1);
        if let Some(bytes) = bytes {
            let code_word = CODE_WORD.into_iter().flatten();
            match code_word.filter(|index| bit(bytes, SIGNATURE_BITS + index) == 0).count() {
                SPEECH_FROM.. => self.noise = None,
                DAMAGED_FROM.. => self.take_descriptor(None),
                _ => self.take_descriptor(Some(bytes)),
            }
        }
        if let Some(noise) = &mut self.noise {
            if self.frames_since_descriptor > NOISE_FRAMES {
                noise.rms *= MUTING;
            }
            self.generator.fill(noise, out);
            return Origin::ComfortNoise;
        }
        let origin = self.speech.decode_frame(&bytes.map_or(amr::NO_DATA, to_amr), out);
        if origin == Origin::Sent {
            self.latest.rotate_left(1);
            self.latest[HANGOVER_FRAMES - 1] = *out;
        }
        origin
    }

    fn take_descriptor(&mut self, valid: Option<&[u8]>) {
        if self.noise.is_none() && self.frames_since_descriptor >= RECENT_FRAMES {
            self.hangover = Background::of(self.latest.as_flattened());
        }
        self.frames_since_descriptor = 0;
        let noise = self.noise.get_or_insert(self.hangover);
        if let Some(bytes) = valid {
            let index = GAIN_BITS.fold(0, |index, at| index << 1 | bit(bytes, SIGNATURE_BITS + at));
            noise.rms = self.hangover.rms * f32::from(GAINS[usize::from(index)]) / 2048.0;
        }
        noise.rms = noise.rms.min(amplitude(LOUDEST_DBFS) * FULL_SCALE);
    }
}
