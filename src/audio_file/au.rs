//! Sun's `.au`, with PCM, floating point or G.711 inside.

use std::{
    fs::File,
    io::{self, BufReader, Read, Seek, SeekFrom},
    path::Path,
};

use super::{
    Opened, broken,
    pcm::{Coding, Layout, number},
    truncated,
};

const HEADER_BYTES: usize = 24;
const UNKNOWN_LENGTH: u64 = 0xffff_ffff;
const MOST_CHANNELS: u64 = 256;

/// Gives `None` for a file of another kind.
pub fn open(path: &Path) -> io::Result<Option<Opened>> {
    let mut file = BufReader::new(File::open(path)?);
    let mut head = [0; HEADER_BYTES];
    if file.read_exact(&mut head).is_err() || !head.starts_with(b".snd") {
        return Ok(None);
    }
    let [start, declared, encoding, hz, channels] =
        [4, 8, 12, 16, 20].map(|at| number(&head[at..at + 4], true));
    let (coding, width) = match encoding {
        1 => (Coding::Ulaw, 1),
        2 => (Coding::SignedByte, 1),
        3..=5 => (Coding::Integer, encoding as usize - 1),
        6 => (Coding::Float, 4),
        7 => (Coding::Float, 8),
        27 => (Coding::Alaw, 1),
        _ => {
            let expected = "expected PCM, floating point or G.711";
            return Err(broken(format!("its AU header gives the encoding {encoding}; {expected}")));
        }
    };
    if start < HEADER_BYTES as u64 || !(1..=MOST_CHANNELS).contains(&channels) {
        return Err(broken("its AU header is damaged"));
    }
    let present = file.get_ref().metadata()?.len().saturating_sub(start);
    // A writer that was stopped leaves the length at zero.
    let declared = if matches!(declared, 0 | UNKNOWN_LENGTH) { present } else { declared };
    file.seek(SeekFrom::Start(start))?;
    let layout =
        Layout { coding, big_endian: true, channels: channels as usize, width, hz: hz as u32 };
    let mut opened = layout.open(file, declared.min(present));
    opened.warning = (declared > present).then(|| truncated(opened.frames, opened.hz));
    Ok(Some(opened))
}
