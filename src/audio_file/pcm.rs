//! Samples that lie in a file one block after another.

use std::{
    fs::File,
    io::{self, BufReader, Read, Take},
};

use audio_codec_algorithms::{decode_alaw, decode_ulaw};
use dasp::Sample;
use oxideav_gsm::{DecoderState, MSGSM_BLOCK_SAMPLES, UnpackedFrame};

use super::{Opened, Source, broken};

const READ_BYTES: usize = 32_768;

pub enum Coding {
    /// Unsigned if a sample has one byte, as in WAV.
    Integer,
    SignedByte,
    Float,
    Alaw,
    Ulaw,
    /// Two frames in 65 bytes.
    MicrosoftGsm(Box<DecoderState>),
}

pub struct Layout {
    pub coding: Coding,
    pub big_endian: bool,
    pub channels: usize,
    /// The bytes of one sample, or of one GSM block.
    pub width: usize,
    pub hz: u32,
}

pub fn number(bytes: &[u8], big_endian: bool) -> u64 {
    let push = |number: u64, byte: &u8| number << 8 | u64::from(*byte);
    if big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rev().fold(0, push) }
}

impl Layout {
    /// For the next `length` bytes of `file`. There is a channel, and a sample has 1 to 8 bytes.
    pub fn open(self, file: BufReader<File>, length: u64) -> Opened {
        let is_gsm = matches!(self.coding, Coding::MicrosoftGsm(_));
        let per_block = if is_gsm { MSGSM_BLOCK_SAMPLES as u64 } else { 1 };
        let (hz, frames) = (self.hz, length / self.block() as u64 * per_block);
        let source = Box::new(Pcm { data: file.take(length), layout: self, bytes: Vec::new() });
        Opened { source, hz, frames, warning: None }
    }

    fn block(&self) -> usize {
        self.width * self.channels
    }

    pub fn sample(&self, bytes: &[u8]) -> f32 {
        let bits = number(bytes, self.big_endian);
        let value: f32 = match (&self.coding, bytes.len()) {
            (Coding::Integer, 1) => bytes[0].to_sample(),
            (Coding::Integer | Coding::SignedByte, width) => {
                ((bits << (64 - 8 * width)) as i64).to_sample()
            }
            (Coding::Float, 4) => f32::from_bits(bits as u32),
            (Coding::Float, _) => f64::from_bits(bits).to_sample(),
            (Coding::Alaw, _) => decode_alaw(bytes[0]).to_sample(),
            (Coding::Ulaw | Coding::MicrosoftGsm(_), _) => decode_ulaw(bytes[0]).to_sample(),
        };
        if value.is_finite() { value.clamp(-8.0, 8.0) } else { 0.0 }
    }
}

struct Pcm {
    data: Take<BufReader<File>>,
    layout: Layout,
    bytes: Vec<u8>,
}

impl Pcm {
    /// Reads whole blocks.
    fn fill(&mut self) -> io::Result<()> {
        self.bytes.clear();
        let wanted = READ_BYTES.next_multiple_of(self.layout.block());
        self.bytes.reserve(wanted);
        let length = self.data.by_ref().take(wanted as u64).read_to_end(&mut self.bytes)?;
        self.bytes.truncate(length - length % self.layout.block());
        Ok(())
    }
}

impl Source for Pcm {
    fn read(&mut self, samples: &mut Vec<f32>) -> io::Result<()> {
        self.fill()?;
        let pieces = self.bytes.chunks_exact(self.layout.width);
        let Coding::MicrosoftGsm(decoder) = &mut self.layout.coding else {
            samples.extend(pieces.map(|bytes| self.layout.sample(bytes)));
            return Ok(());
        };
        for block in pieces {
            let (first, second) = UnpackedFrame::pair_from_msgsm_block(block).map_err(broken)?;
            let decoded = [decoder.decode_frame(&first), decoder.decode_frame(&second)];
            samples.extend(decoded.as_flattened().iter().map(|sample| sample.to_sample::<f32>()));
        }
        Ok(())
    }

    fn channels(&self) -> usize {
        self.layout.channels
    }

    fn read_whole(&mut self, samples: &mut Vec<i16>) -> io::Result<bool> {
        let is_plain = matches!(
            self.layout,
            Layout { coding: Coding::Integer, big_endian: false, channels: 1, width: 2, .. }
        );
        if is_plain {
            self.fill()?;
            samples.extend(self.bytes.as_chunks().0.iter().map(|pair| i16::from_le_bytes(*pair)));
        }
        Ok(is_plain)
    }
}
