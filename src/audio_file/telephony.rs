//! What phones and exchanges record: AMR (RFC 4867, 5), and files whose name alone gives their coding.

use std::{
    fs::File,
    io::{self, BufReader, Read},
    path::Path,
};

use dasp::Sample;

use super::{
    Opened, Source, broken,
    pcm::{Coding, Layout},
    truncated,
};
use crate::{
    Codec, Rate,
    media::{
        Format,
        codec::{Decoder, FRAME, amr},
    },
};

const AMR_MAGIC: &[u8] = b"#!AMR\n";
const GSM_BYTES: usize = 33;
/// Comes before a stored AMR frame to make it an octet-aligned payload.
const NO_MODE_REQUEST: u8 = 0xf0;

/// Gives `None` for a file of another kind.
pub fn open(path: &Path) -> io::Result<Option<Opened>> {
    let mut head = Vec::new();
    File::open(path)?.take(AMR_MAGIC.len() as u64).read_to_end(&mut head)?;
    if head == AMR_MAGIC {
        return coded(path, Codec::Amr).map(Some);
    }
    if head.starts_with(b"#!AMR") {
        return Err(broken(
            "it is wideband or multi-channel AMR; convert it, as with `ffmpeg -i FILE out.wav`",
        ));
    }
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let (coding, width, hz) = match extension.as_str() {
        "gsm" => return coded(path, Codec::Gsm).map(Some),
        "g722" => return coded(path, Codec::G722).map(Some),
        "al" | "alaw" | "alw" | "pcma" => (Coding::Alaw, 1, 8000),
        "ul" | "ulaw" | "ulw" | "mu" | "pcmu" => (Coding::Ulaw, 1, 8000),
        other => match linear_rate(other) {
            Some(hz) => (Coding::Integer, 2, hz),
            None => return Ok(None),
        },
    };
    let file = File::open(path)?;
    let (length, layout) =
        (file.metadata()?.len(), Layout { coding, big_endian: false, channels: 1, width, hz });
    Ok(Some(layout.open(BufReader::new(file), length)))
}

/// Asterisk's `sln`, and `sln16` and the like for other rates.
fn linear_rate(extension: &str) -> Option<u32> {
    match extension.strip_prefix("sln").or(extension.strip_prefix("slin"))? {
        "" => Some(8000),
        "44" => Some(44_100),
        khz => khz.parse::<u8>().ok().map(|khz| u32::from(khz) * 1000),
    }
}

/// Goes through the file once to learn its length.
fn coded(path: &Path, codec: Codec) -> io::Result<Opened> {
    let (mut trial, mut frames) = (Coded::new(path, codec)?, 0);
    while let Some(length) = trial.next_payload()? {
        frames += length as u64;
    }
    if frames == 0 && trial.is_damaged {
        return Err(broken(format!("it does not start with a frame of {codec}")));
    }
    let hz = Format::new(codec, Rate::Hz8000).rate.hz();
    let warning = trial.is_damaged.then(|| truncated(frames, hz));
    Ok(Opened { source: Box::new(Coded::new(path, codec)?), hz, frames, warning })
}

/// Plays a file as the packets that its frames would be.
struct Coded {
    file: BufReader<File>,
    codec: Codec,
    decoder: Decoder,
    payload: Vec<u8>,
    is_damaged: bool,
}

impl Coded {
    fn new(path: &Path, codec: Codec) -> io::Result<Self> {
        let mut file = BufReader::new(File::open(path)?);
        if codec == Codec::Amr {
            file.seek_relative(AMR_MAGIC.len() as i64)?;
        }
        let format = Format { octet_align: true, ..Format::new(codec, Rate::Hz8000) };
        let decoder = Decoder::new(format).map_err(|why| broken(why.problem()))?;
        Ok(Self { file, codec, decoder, payload: Vec::new(), is_damaged: false })
    }

    /// Says how many samples it holds, or `None` at the end or at damage.
    fn next_payload(&mut self) -> io::Result<Option<usize>> {
        self.payload.clear();
        let first_bytes = match self.codec {
            Codec::Amr => 1,
            Codec::Gsm => GSM_BYTES,
            _ => FRAME,
        };
        if self.is_damaged || self.take(first_bytes)? == 0 {
            return Ok(None);
        }
        if self.codec == Codec::Amr {
            self.take(amr::stored_bytes(self.payload[0]).unwrap_or(0))?;
            self.payload.insert(0, NO_MODE_REQUEST);
        }
        let length = self.decoder.length(&self.payload);
        self.is_damaged = length.is_none();
        Ok(length)
    }

    fn take(&mut self, bytes: usize) -> io::Result<usize> {
        self.file.by_ref().take(bytes as u64).read_to_end(&mut self.payload)
    }
}

impl Source for Coded {
    fn read(&mut self, samples: &mut Vec<f32>) -> io::Result<()> {
        let mut decoded = vec![0; self.next_payload()?.unwrap_or(0)];
        if !decoded.is_empty() {
            self.decoder.decode(&self.payload, &mut decoded);
        }
        samples.extend(decoded.into_iter().map(i16::to_sample::<f32>));
        Ok(())
    }

    fn channels(&self) -> usize {
        1
    }
}
