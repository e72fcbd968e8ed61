//! Packets waiting for their turn, in order, in memory of a fixed size.

use bytemuck::pod_read_unaligned as read;

use super::elastic::Elastic;
use crate::{
    Invalid,
    media::{Format, LONGEST_PACKET},
};

/// The most audio that can wait. Beyond it the oldest is dropped.
const DEPTH_MS: u64 = 1200;
const MOST_PACKETS: usize = DEPTH_MS as usize / 10;
const USUAL_MS: u64 = 66;
/// A packet's start, its length in samples, its payload's in bytes, and its two flags.
const HEAD: usize = 8 + 4 + 2 + 2;

#[derive(Clone, Copy)]
pub struct Entry {
    pub start: i64,
    pub length: usize,
    /// The sender has left out what came before it.
    pub follows_a_pause: bool,
    /// It is the first of another sender, and may not fit what came before.
    pub is_spliced: bool,
}

pub struct Store {
    /// Each packet's head and then its payload.
    pub bytes: Elastic<u8>,
    count: usize,
}

impl Store {
    pub fn new(format: Format) -> Result<Self, Invalid> {
        let most = format.most_bytes(DEPTH_MS).max(LONGEST_PACKET) + MOST_PACKETS * HEAD;
        Ok(Self { bytes: Elastic::new(format.most_bytes(USUAL_MS), most)?, count: 0 })
    }

    /// Says whether older packets had to make room.
    pub fn insert(&mut self, entry: Entry, payload: &[u8]) -> bool {
        let Entry { start, length, follows_a_pause, is_spliced } = entry;
        let mut overflowed = false;
        while self.count == MOST_PACKETS || HEAD + payload.len() > self.bytes.room() {
            if self.count == 0 {
                return true;
            }
            self.remove_first();
            overflowed = true;
        }
        let mut offset = 0;
        while let Some((_, earlier)) = self.at(offset).filter(|(entry, _)| entry.start < start) {
            offset += HEAD + earlier.len();
        }
        let place = self.bytes.open(offset, HEAD + payload.len());
        place[..8].copy_from_slice(&start.to_ne_bytes());
        place[8..12].copy_from_slice(&(length as u32).to_ne_bytes());
        place[12..14].copy_from_slice(&(payload.len() as u16).to_ne_bytes());
        place[14] = follows_a_pause.into();
        place[15] = is_spliced.into();
        place[HEAD..].copy_from_slice(payload);
        self.count += 1;
        overflowed
    }

    fn at(&self, offset: usize) -> Option<(Entry, &[u8])> {
        let (head, rest) = self.bytes[offset..].split_at_checked(HEAD)?;
        let entry = Entry {
            start: read(&head[..8]),
            length: read::<u32>(&head[8..12]) as usize,
            follows_a_pause: head[14] != 0,
            is_spliced: head[15] != 0,
        };
        Some((entry, &rest[..read::<u16>(&head[12..14]).into()]))
    }

    pub fn first(&self) -> Option<(Entry, &[u8])> {
        self.at(0)
    }

    pub fn remove_first(&mut self) {
        if let Some(bytes) = self.first().map(|(_, payload)| HEAD + payload.len()) {
            self.bytes.remove(0..bytes);
            self.count -= 1;
        }
    }

    pub fn clear(&mut self) {
        self.bytes.truncate(0);
        self.count = 0;
    }
}
