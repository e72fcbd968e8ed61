//! SRTP and SRTCP (RFC 3711) with AES-128 in counter mode and HMAC-SHA1. Only [`Sealer::new`] and
//! [`Opener::new`] allocate.

mod keys;
mod session;
#[cfg(test)]
mod tests;
mod window;

use arrayvec::ArrayVec;
pub use keys::{MasterKey, SrtpKeys, Suite};
use session::{Kind, Session};
pub use window::Window;

use super::{HEADER_BYTES, LONGEST_PACKET, rtcp::is_rtcp};

const RTCP_HEADER_BYTES: usize = 8;
const RTCP_TAG_BYTES: usize = 10;
const IS_ENCRYPTED: u32 = 1 << 31;
/// Sources of one peer that are told apart. A further one takes the place of the one heard longest ago.
const MOST_SOURCES: usize = 8;

/// What belongs to a stream, and outlives a change of its codec or address.
#[derive(Default)]
pub struct History {
    /// Our SSRC, and the index of its latest packet.
    sent: Option<(u32, u64)>,
    reports_sent: u32,
    /// The one heard last is last.
    sources: ArrayVec<Source, MOST_SOURCES>,
    pub forged: u64,
    pub replayed: u64,
}

#[derive(Clone, Copy)]
struct Source {
    ssrc: u32,
    key: u64,
    media: Window,
    reports: Window,
}

fn word_at(packet: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*packet.get(at..)?.first_chunk()?))
}

/// With any contributing sources and extension, which stay in the clear.
fn header_length(packet: &[u8]) -> Option<usize> {
    let fixed = HEADER_BYTES + 4 * usize::from(packet.first()? & 0x0f);
    let extension =
        if packet[0] & 0x10 == 0 { 0 } else { 4 + 4 * (word_at(packet, fixed)? & 0xffff) as usize };
    Some(fixed + extension).filter(|&length| length <= packet.len())
}

/// The index with this sequence number that is nearest to `latest` (3.3.1).
fn index_near(latest: u64, sequence: u16) -> u64 {
    let step = sequence.wrapping_sub(latest as u16) as i16;
    latest.checked_add_signed(step.into()).unwrap_or(sequence.into())
}

struct Direction {
    key: MasterKey,
    media: Session,
    reports: Session,
    tag_bytes: usize,
    buffer: Vec<u8>,
}

impl Direction {
    fn new(key: &MasterKey, suite: Suite) -> Box<Self> {
        Box::new(Self {
            key: key.clone(),
            media: Session::new(key, Kind::Media),
            reports: Session::new(key, Kind::Reports),
            tag_bytes: suite.tag_bytes(),
            buffer: Vec::with_capacity(LONGEST_PACKET + 32),
        })
    }

    fn fill(&mut self, packet: &[u8]) -> Option<()> {
        self.buffer.clear();
        self.buffer.extend_from_slice(Some(packet).filter(|it| it.len() <= LONGEST_PACKET)?);
        Some(())
    }
}

pub struct Sealer(Box<Direction>);

impl Sealer {
    pub fn new(keys: &SrtpKeys) -> Self {
        Self(Direction::new(&keys.send_key, keys.suite))
    }

    /// Takes RTP or RTCP of our own.
    pub fn seal(&mut self, packet: &[u8], history: &mut History) -> Option<&[u8]> {
        self.0.fill(packet)?;
        let Direction { key, media, reports, tag_bytes, buffer } = &mut *self.0;
        let (tag, tag_bytes) = if is_rtcp(packet) {
            history.reports_sent = (history.reports_sent + 1) & !IS_ENCRYPTED;
            let (ssrc, index) = (word_at(packet, 4)?, history.reports_sent);
            reports.apply_keystream(ssrc, index.into(), &mut buffer[RTCP_HEADER_BYTES..]);
            buffer.extend((index | IS_ENCRYPTED).to_be_bytes());
            (reports.tag(buffer, &[]), RTCP_TAG_BYTES)
        } else {
            let (ssrc, sequence) = (word_at(packet, 8)?, word_at(packet, 0)? as u16);
            let latest = history.sent.filter(|(same, _)| *same == ssrc);
            let index = latest.map_or(sequence.into(), |(_, latest)| index_near(latest, sequence));
            history.sent = Some((ssrc, index));
            media.apply_keystream(ssrc, index, &mut buffer[header_length(packet)?..]);
            (media.tag(buffer, &rollovers(index)), *tag_bytes)
        };
        buffer.extend_from_slice(key.identifier());
        buffer.extend_from_slice(&tag[..tag_bytes]);
        Some(buffer)
    }
}

fn rollovers(index: u64) -> [u8; 4] {
    ((index >> 16) as u32).to_be_bytes()
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rejection {
    Forged,
    Replayed,
}

impl History {
    pub fn count(&mut self, rejection: Rejection) {
        match rejection {
            Rejection::Forged => self.forged += 1,
            Rejection::Replayed => self.replayed += 1,
        }
    }

    fn source(&self, ssrc: u32, key: u64) -> Source {
        let known = self.sources.iter().find(|it| (it.ssrc, it.key) == (ssrc, key));
        known.copied().unwrap_or(Source {
            ssrc,
            key,
            media: Window::default(),
            reports: Window::default(),
        })
    }

    fn keep(&mut self, source: Source) {
        self.sources.retain(|it| (it.ssrc, it.key) != (source.ssrc, source.key));
        if self.sources.is_full() {
            self.sources.remove(0);
        }
        self.sources.push(source);
    }
}

pub struct Opener(Box<Direction>);

impl Opener {
    pub fn new(keys: &SrtpKeys) -> Self {
        Self(Direction::new(&keys.receive_key, keys.suite))
    }

    /// Leaves the packet in [`opened`](Self::opened). Only one that is genuine and new changes `history`.
    pub fn open(&mut self, packet: &[u8], history: &mut History) -> Result<(), Rejection> {
        let tag_bytes = if is_rtcp(packet) { RTCP_TAG_BYTES } else { self.0.tag_bytes };
        let (rest, tag) = packet.split_at(packet.len().saturating_sub(tag_bytes));
        let signed = rest.strip_suffix(self.0.key.identifier()).ok_or(Rejection::Forged)?;
        let is_new = match is_rtcp(packet) {
            true => self.open_report(signed, tag, history),
            false => self.open_media(signed, tag, history),
        };
        if is_new.ok_or(Rejection::Forged)? { Ok(()) } else { Err(Rejection::Replayed) }
    }

    pub fn opened(&self) -> &[u8] {
        &self.0.buffer
    }

    /// Says whether it is new, if it is genuine.
    fn open_media(&mut self, signed: &[u8], tag: &[u8], history: &mut History) -> Option<bool> {
        let (ssrc, sequence, clear) =
            (word_at(signed, 8)?, word_at(signed, 0)? as u16, header_length(signed)?);
        let mut source = history.source(ssrc, self.0.media.fingerprint);
        let near = |window: &Window| window.latest().map(|latest| index_near(latest, sequence));
        // Under a new key some senders go on counting, and some start again.
        let former =
            history.sources.iter().rfind(|it| it.ssrc == ssrc).and_then(|it| near(&it.media));
        let guesses = match near(&source.media) {
            Some(index) => [Some(index), Some(index + (1 << 16)), None],
            None => [Some(sequence.into()), former, Some(u64::from(sequence) + (1 << 16))],
        };
        let is_right = |index: &u64| self.0.media.verifies(signed, &rollovers(*index), tag);
        let index = guesses.into_iter().flatten().find(is_right)?;
        if !source.media.admit(index) {
            return Some(false);
        }
        self.0.fill(signed)?;
        self.0.media.apply_keystream(ssrc, index, &mut self.0.buffer[clear..]);
        history.keep(source);
        Some(true)
    }

    fn open_report(&mut self, signed: &[u8], tag: &[u8], history: &mut History) -> Option<bool> {
        let (report, trailer) =
            signed.split_last_chunk().filter(|_| self.0.reports.verifies(signed, &[], tag))?;
        let (ssrc, trailer) = (word_at(report, 4)?, u32::from_be_bytes(*trailer));
        let (mut source, index) =
            (history.source(ssrc, self.0.media.fingerprint), u64::from(trailer & !IS_ENCRYPTED));
        if !source.reports.admit(index) {
            return Some(false);
        }
        self.0.fill(report)?;
        if trailer & IS_ENCRYPTED != 0 {
            self.0.reports.apply_keystream(ssrc, index, &mut self.0.buffer[RTCP_HEADER_BYTES..]);
        }
        history.keep(source);
        Some(true)
    }
}
