//! G.711: encoded by table, and decoded in vectors.

use std::sync::LazyLock;

use audio_codec_algorithms::{encode_alaw, encode_ulaw};
use multiversion::multiversion;

pub static ALAW: LazyLock<Law> = LazyLock::new(|| Law::new(encode_alaw, decode_alaw));
pub static ULAW: LazyLock<Law> = LazyLock::new(|| Law::new(encode_ulaw, decode_ulaw));

pub struct Law {
    /// By the top 14 bits, which are all that either law looks at.
    codes: [u8; 1 << 14],
    decode: fn(&[u8], &mut [i16]),
}

impl Law {
    fn new(encode: fn(i16) -> u8, decode: fn(&[u8], &mut [i16])) -> Self {
        Self { codes: std::array::from_fn(|top| encode((top << 2) as i16)), decode }
    }

    pub fn encode(&self, sample: i16) -> u8 {
        self.codes[usize::from(sample as u16 >> 2)]
    }

    pub fn decode(&self, codes: &[u8], out: &mut [i16]) {
        (self.decode)(codes, out);
    }
}

// A code is a sign, a segment of three bits and a step of four, sent with some bits inverted.

#[multiversion(targets("x86_64+avx+avx2"))]
fn decode_alaw(codes: &[u8], out: &mut [i16]) {
    for (out, code) in out.iter_mut().zip(codes) {
        let bits = i32::from(code ^ 0x55);
        let (segment, step) = ((bits >> 4) & 7, (bits & 15) * 16 + 8);
        let size = if segment == 0 { step } else { ((step + 256) << segment) >> 1 };
        *out = (if bits < 128 { -size } else { size }) as i16;
    }
}

#[multiversion(targets("x86_64+avx+avx2"))]
fn decode_ulaw(codes: &[u8], out: &mut [i16]) {
    const BIAS: i32 = 132;
    for (out, code) in out.iter_mut().zip(codes) {
        let bits = i32::from(!code);
        let size = (((bits & 15) * 8 + BIAS) << ((bits >> 4) & 7)) - BIAS;
        *out = (if bits < 128 { size } else { -size }) as i16;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_code_decodes_as_in_the_reference() {
        let (codes, mut out): ([u8; 256], _) = (std::array::from_fn(|code| code as u8), [0; 256]);
        ALAW.decode(&codes, &mut out);
        assert_eq!(out, codes.map(audio_codec_algorithms::decode_alaw));
        ULAW.decode(&codes, &mut out);
        assert_eq!(out, codes.map(audio_codec_algorithms::decode_ulaw));
    }
}
