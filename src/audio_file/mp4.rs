//! Where the sound starts in an MP4 file. symphonia plays the encoder's lead-in too, which would make
//! a clip up to 260 ms late.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    ops::Range,
    path::Path,
};

use super::pcm::number;

const MOST_BOXES: usize = 1024;

/// The frames that the first track's edit list leaves out (ISO/IEC 14496-12, 8.6.6).
pub fn lead_in(path: &Path) -> io::Result<Option<u32>> {
    let mut file = File::open(path)?;
    let mut body = 0..file.metadata()?.len();
    if !read_at(&mut file, 4, 4)?.starts_with(b"ftyp") {
        return Ok(None);
    }
    for name in [b"moov", b"trak", b"edts", b"elst"] {
        let Some(inner) = find(&mut file, body, name)? else { return Ok(None) };
        body = inner;
    }
    // A version and flags, a count, and then the first edit's length and start.
    let list = read_at(&mut file, body.start, 24)?;
    let start = if list.first() == Some(&1) { list.get(16..24) } else { list.get(12..16) };
    Ok(start.and_then(|bytes| i32::try_from(number(bytes, true)).ok()).map(i32::unsigned_abs))
}

/// The body of the first box of that name.
fn find(file: &mut File, mut within: Range<u64>, name: &[u8]) -> io::Result<Option<Range<u64>>> {
    for _ in 0..MOST_BOXES {
        let head = read_at(file, within.start, 16)?;
        if within.is_empty() || head.len() < 16 {
            break;
        }
        let (length, head_bytes) = match number(&head[..4], true) {
            1 => (number(&head[8..], true), 16),
            length => (length, 8),
        };
        let end = within.start.saturating_add(length.max(head_bytes)).min(within.end);
        if &head[4..8] == name {
            return Ok(Some(within.start + head_bytes..end));
        }
        within.start = end;
    }
    Ok(None)
}

fn read_at(file: &mut File, position: u64, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(position))?;
    file.take(most).read_to_end(&mut bytes)?;
    Ok(bytes)
}
