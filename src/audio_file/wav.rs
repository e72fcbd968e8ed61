//! WAV, RIFX and RF64 with PCM, floating point, G.711 or GSM inside.
//!
//! The chunks are walked here because recorders leave lengths that are zero, too large or odd, and
//! the libraries refuse such files or read them as empty.

use std::{
    fs::File,
    io::{self, BufReader, Read, Seek, SeekFrom},
    path::Path,
};

use oxideav_gsm::{DecoderState, MSGSM_BLOCK_LEN};

use super::{
    Opened, broken,
    pcm::{Coding, Layout, number},
    truncated,
};

const MAX_CHUNKS: usize = 1024;
/// So much from the middle of a file shows how wide its samples are.
const SAMPLED_BYTES: u64 = 60_000;
const EXTENSIBLE: u64 = 0xfffe;
/// Writers that cannot seek put a length from here up in place of the real one.
const UNKNOWN_LENGTH: u64 = 0x7fff_0000;

/// Gives `None` for a file of another kind or coding.
pub fn open(path: &Path) -> io::Result<Option<Opened>> {
    let mut file = BufReader::new(File::open(path)?);
    let (size, mut head) = (file.get_ref().metadata()?.len(), [0; 12]);
    if file.read_exact(&mut head).is_err()
        || !matches!((&head[..4], &head[8..]), (b"RIFF" | b"RIFX" | b"RF64" | b"BW64", b"WAVE"))
    {
        return Ok(None);
    }
    let big_endian = &head[..4] == b"RIFX";
    let (mut format, mut data, mut long_length, mut position) = (None, None, None, 12);
    for _ in 0..MAX_CHUNKS {
        let mut chunk = Vec::new();
        file.seek(SeekFrom::Start(position))?;
        file.by_ref().take(48).read_to_end(&mut chunk)?;
        let Some((head, body)) = chunk.split_at_checked(8) else { break };
        let length = number(&head[4..], big_endian);
        match &head[..4] {
            b"ds64" => long_length = body.get(8..16).map(|bytes| number(bytes, false)),
            b"fmt " => format = Some(body[..body.len().min(length as usize)].to_vec()),
            b"data" => {
                data = Some((
                    position + 8,
                    long_length.filter(|_| length == 0xffff_ffff).unwrap_or(length),
                ))
            }
            _ => {}
        }
        if format.is_some() && data.is_some() {
            break;
        }
        position += 8 + length + length % 2;
    }
    let (
        Some(format @ [_, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, ..]),
        Some((start, declared)),
    ) = (format.as_deref(), data)
    else {
        return Err(broken("its WAV header is cut short or damaged"));
    };

    let field = |at: usize, length: usize| {
        format.get(at..at + length).map_or(0, |bytes| number(bytes, big_endian))
    };
    let present = size.saturating_sub(start);
    let is_unfinished = declared == 0 && number(&head[4..8], big_endian) + 8 != size;
    let length = if is_unfinished { present } else { declared.min(present) };

    let (channels, block, bits) = (field(2, 2) as usize, field(12, 2) as usize, field(14, 2));
    let tag = if field(0, 2) == EXTENSIBLE { field(24, 2) } else { field(0, 2) };
    let by_bits = bits.div_ceil(8) as usize;
    let by_block =
        block.checked_div(channels).filter(|width| width * channels == block).unwrap_or(0);
    let (coding, width) = match (tag, by_bits, by_block) {
        (1 | 3 | 6 | 7 | 0x31, ..) if channels == 0 => {
            return Err(broken("its WAV header gives no channels"));
        }
        (1, width @ 1..=8, _) | (1, _, width @ 1..=8) => (Coding::Integer, width),
        (3, width @ (4 | 8), _) | (3, _, width @ (4 | 8)) => (Coding::Float, width),
        (6, ..) => (Coding::Alaw, 1),
        (7, ..) => (Coding::Ulaw, 1),
        (0x31, _, MSGSM_BLOCK_LEN) if channels == 1 => {
            (Coding::MicrosoftGsm(Box::new(DecoderState::new())), MSGSM_BLOCK_LEN)
        }
        (1 | 3 | 0x31, ..) => {
            return Err(broken(format!(
                "its WAV header gives {bits} bits, and {block} bytes for {channels} channels"
            )));
        }
        _ => return Ok(None),
    };
    let mut layout = Layout { coding, big_endian, channels, width, hz: field(4, 4) as u32 };
    if tag == 1 && by_block != width && (1..=8).contains(&by_block) {
        // Either may be wrong, or the samples may lie in wider containers.
        let both_blocks = (width * by_block * channels) as u64;
        let mut middle = Vec::new();
        file.seek(SeekFrom::Start(start + length / 2 / both_blocks * both_blocks))?;
        file.by_ref().take(SAMPLED_BYTES.min(length / 2)).read_to_end(&mut middle)?;
        let [as_bits, as_blocks] =
            [width, by_block].map(|width| roughness(&layout, &middle, width));
        if as_blocks < as_bits || as_blocks == as_bits && by_block > width {
            layout.width = by_block;
        }
    }
    file.seek(SeekFrom::Start(start))?;
    let mut opened = layout.open(file, length);
    let was_streamed = (UNKNOWN_LENGTH..=0xffff_ffff).contains(&declared);
    opened.warning =
        (declared > present && !was_streamed).then(|| truncated(opened.frames, opened.hz));
    Ok(Some(opened))
}

/// The mean step from one sample of a channel to the next. Read at the wrong width, sound is noise.
fn roughness(layout: &Layout, bytes: &[u8], width: usize) -> f32 {
    let samples: Vec<_> = bytes.chunks_exact(width).map(|bytes| layout.sample(bytes)).collect();
    let steps = samples.iter().zip(samples.iter().skip(layout.channels));
    steps.map(|(before, after)| (after - before).abs()).sum::<f32>() / samples.len().max(1) as f32
}
