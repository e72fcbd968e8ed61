//! The headers of one outgoing RTP stream (RFC 3550, 5.1), and its telephone-events.

use super::{HEADER_BYTES, telephone_event};
use crate::dsp::keys::GRANT_TONE_MS;

const UPDATE_MS: u64 = 20;
/// How many of the latest packets are known again if they come back.
const REMEMBERED: u16 = 1000;

/// Whether the far end has used our SSRC (RFC 3550, 8.2).
#[derive(Clone, Copy, PartialEq)]
pub enum Collision {
    None,
    Found,
    /// We have taken another, which is done once.
    Resolved,
}

pub struct Sender {
    pub ssrc: u32,
    /// For the CNAME, which outlasts an SSRC.
    pub name: u32,
    sequence: u16,
    first_timestamp: u32,
    pub packets: u64,
    pub octets: u64,
    /// When the grant tone began, and how long after that its next packet is due.
    grant_tone: Option<(u64, u64)>,
    /// The timestamp of the latest frame, its time in microseconds, and its clock rate.
    latest: Option<(u32, u64, u32)>,
    /// The packets and octets that went under earlier SSRCs.
    pub former: (u64, u64),
    pub collision: Collision,
}

impl Sender {
    /// The identifier and the starting numbers come from `random`.
    pub fn new(random: &mut fastrand::Rng) -> Self {
        // Starting low keeps the first wrap, which some receivers mishandle, out of a short call.
        Self {
            ssrc: random.u32(1..),
            sequence: random.u16(..1 << 15),
            first_timestamp: random.u32(..1 << 31),
            name: random.u32(..),
            packets: 0,
            octets: 0,
            grant_tone: None,
            latest: None,
            former: (0, 0),
            collision: Collision::None,
        }
    }

    pub fn timestamp(&self, at_ms: u64, clock_hz: u32) -> u32 {
        self.first_timestamp.wrapping_add((at_ms as u32).wrapping_mul(clock_hz / 1000))
    }

    pub fn mark(&mut self, at_ms: u64, micros: u64, clock_hz: u32) {
        self.latest = Some((self.timestamp(at_ms, clock_hz), micros, clock_hz));
    }

    /// Keeps the timestamps running on from the last mark, under another call time. Another clock
    /// rate takes another SSRC (RFC 7160, 4.1).
    pub fn carry_on(&mut self, at_ms: u64, micros: u64, clock_hz: u32) {
        self.grant_tone = None;
        if let Some((timestamp, then, former_hz)) = self.latest {
            if former_hz != clock_hz && self.packets > self.former.0 {
                self.renew_ssrc();
            }
            let ms = micros.saturating_sub(then).div_ceil(1000);
            self.first_timestamp = timestamp
                .wrapping_add((ms.wrapping_sub(at_ms) as u32).wrapping_mul(clock_hz / 1000));
        }
    }

    fn renew_ssrc(&mut self) {
        self.ssrc = fastrand::Rng::with_seed(self.ssrc.into()).u32(1..);
        self.former = (self.packets, self.octets);
    }

    pub fn resolve_collision(&mut self) {
        self.renew_ssrc();
        self.collision = Collision::Resolved;
    }

    /// Whether an incoming `packet` is one of ours that has come back. A peer who merely copies our
    /// SSRC must still be heard, so it has to follow a new one and carry our numbers too.
    pub fn is_looped(&mut self, packet: &[u8]) -> bool {
        if packet.get(8..HEADER_BYTES) != Some(&self.ssrc.to_be_bytes()) {
            return false;
        }
        if self.collision != Collision::Resolved {
            self.collision = Collision::Found;
            return false;
        }
        let age = self.sequence.wrapping_sub(u16::from_be_bytes([packet[2], packet[3]]));
        (1..=REMEMBERED).contains(&age)
    }

    /// Writes the header over the start of `packet`.
    pub fn stamp(&mut self, packet: &mut [u8], payload_type: u8, timestamp: u32, marker: bool) {
        packet[..2]
            .copy_from_slice(&[0x80, payload_type | u8::from(marker || self.packets == 0) << 7]);
        packet[2..4].copy_from_slice(&self.sequence.to_be_bytes());
        packet[4..8].copy_from_slice(&timestamp.to_be_bytes());
        packet[8..12].copy_from_slice(&self.ssrc.to_be_bytes());
        (self.sequence, self.packets) = (self.sequence.wrapping_add(1), self.packets + 1);
        self.octets += (packet.len() - HEADER_BYTES) as u64;
    }

    pub fn start_grant_tone(&mut self, at_ms: u64) {
        self.grant_tone.get_or_insert((at_ms, UPDATE_MS));
    }

    /// Gives `send` the grant tone's packet for the frame that ends at `end_ms`. Its last one goes
    /// three times, at the same pace (RFC 4733, 2.5.1.4).
    pub fn continue_grant_tone(
        &mut self,
        end_ms: u64,
        payload_type: u8,
        clock_hz: u32,
        send: impl FnOnce(&[u8]),
    ) {
        let Some((since_ms, elapsed_ms)) = self.grant_tone else { return };
        if end_ms < since_ms + elapsed_ms {
            return;
        }
        let (ms, mut packet) = (elapsed_ms.min(GRANT_TONE_MS), [0; HEADER_BYTES + 4]);
        let event =
            telephone_event::hash(ms == GRANT_TONE_MS, (ms as u32 * clock_hz / 1000) as u16);
        packet[HEADER_BYTES..].copy_from_slice(&event);
        self.stamp(&mut packet, payload_type, self.timestamp(since_ms, clock_hz), ms == UPDATE_MS);
        send(&packet);
        self.grant_tone = (elapsed_ms < GRANT_TONE_MS + 2 * UPDATE_MS)
            .then_some((since_ms, elapsed_ms + UPDATE_MS));
    }
}
