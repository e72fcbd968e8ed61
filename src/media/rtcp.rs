//! Sender and receiver reports (RFC 3550, 6.4). They are built by hand because the library's
//! builders allocate.

use arrayvec::ArrayVec;
use rtcp_types::{Compound, Packet, ReportBlock};

use super::{Micros, Receiver, Sender};

/// From 1900, where NTP counts from, to 1970.
const NTP_OFFSET_SECONDS: u64 = 2_208_988_800;

pub type Report = ArrayVec<u8, 96>;

/// The 32.32 fixed-point form of a time since 1970.
pub fn ntp(since_1970: std::time::Duration) -> u64 {
    ((since_1970.as_secs() + NTP_OFFSET_SECONDS) << 32)
        | ((u64::from(since_1970.subsec_nanos()) << 32) / 1_000_000_000)
}

/// RFC 5761, 4: on a shared port, RTCP is told from RTP by its second byte.
pub fn is_rtcp(packet: &[u8]) -> bool {
    packet.get(1).is_some_and(|kind| (192..=223).contains(kind))
}

#[derive(Default)]
pub struct Reporter {
    /// Packets expected and received at the last report.
    before: (u64, u64),
    /// The far end's SSRC, the middle of its last NTP time, and when that came.
    their_report: Option<(u32, u32, Micros)>,
    /// Packets sent at the report before the last, and at the last.
    sent_before: [u64; 2],
    our_report: Option<(u32, Micros)>,
    pub round_trip: Option<Micros>,
    /// What the far end says that it has lost.
    pub lost_by_peer: u32,
}

impl Reporter {
    /// Says whether it was a report. That comes first in a compound packet, and the rest is not
    /// parsed, since the library would allocate for it.
    pub fn take(&mut self, packet: &[u8], own_ssrc: u32, arrival: Micros) -> bool {
        let compound =
            Compound::parse(packet).ok().filter(|_| matches!(packet.get(1), Some(200 | 201)));
        let is_ours = |block: &ReportBlock| block.ssrc() == own_ssrc;
        let first = compound.and_then(|mut packets| packets.next()?.ok());
        let block = match &first {
            Some(Packet::Sr(report)) => {
                self.their_report =
                    Some((report.ssrc(), (report.ntp_timestamp() >> 16) as u32, arrival));
                report.report_blocks().find(is_ours)
            }
            Some(Packet::Rr(report)) => report.report_blocks().find(is_ours),
            _ => return false,
        };
        let Some(block) = block else { return true };
        // The count is signed, and duplicates can take it below zero.
        self.lost_by_peer =
            Some(block.cumulative_lost()).filter(|lost| lost >> 23 == 0).unwrap_or(0);
        if let Some((_, sent)) =
            self.our_report.filter(|ours| ours.0 == block.last_sender_report_timestamp())
        {
            let held =
                (i64::from(block.delay_since_last_sender_report_timestamp()) * 1_000_000) >> 16;
            self.round_trip = Some((arrival - sent - held).max(0));
        }
        true
    }

    /// RFC 3550, 6.3.7: whoever has sent nothing says no goodbye.
    pub fn has_reported(&self) -> bool {
        self.our_report.is_some()
    }

    /// A sender report, or on hold a receiver report; then the CNAME, and with `bye` the goodbye.
    pub fn report(
        &mut self,
        sender: &Sender,
        receiver: &Receiver,
        now: Micros,
        (ntp, timestamp): (u64, u32),
        bye: bool,
    ) -> Report {
        let header = |count: u32, kind: u32, words: u32| 2 << 30 | count << 24 | kind << 16 | words;
        let mut words = ArrayVec::<u32, 24>::new();
        let blocks = u32::from(receiver.source.ssrc().is_some());
        if sender.packets == self.sent_before[0] {
            words.extend([header(blocks, 201, 1 + 6 * blocks), sender.ssrc]);
        } else {
            words.extend([header(blocks, 200, 6 + 6 * blocks), sender.ssrc]);
            words.extend([(ntp >> 32) as u32, ntp as u32, timestamp]);
            words.extend(
                [sender.packets - sender.former.0, sender.octets - sender.former.1]
                    .map(|count| count as u32),
            );
        }
        self.sent_before = [self.sent_before[1], sender.packets];
        if let Some(ssrc) = receiver.source.ssrc() {
            let source = &receiver.source;
            let (expected, received) = (
                source.sequence.expected - self.before.0,
                source.sequence.received - self.before.1,
            );
            let fraction = (expected.saturating_sub(received) << 8)
                .checked_div(expected)
                .unwrap_or(0)
                .min(255) as u32;
            let (_, last, came) =
                self.their_report.filter(|it| it.0 == ssrc).unwrap_or((0, 0, now));
            words.extend([
                ssrc,
                fraction << 24
                    | source.sequence.lost().saturating_sub(source.lost_by_former).min(0x7f_ffff)
                        as u32,
                (source.sequence.highest as u32),
                receiver.jitter_in_ticks(),
            ]);
            words.extend([last, (((now - came).max(0) << 16) / 1_000_000) as u32]);
            self.before = (source.sequence.expected, source.sequence.received);
        }
        let mut name = *b"\x01\x0dvgcs-00000000\0";
        let _ = hex::encode_to_slice(sender.name.to_be_bytes(), &mut name[7..15]);
        words.extend([header(1, 202, 5), sender.ssrc]);
        words.extend(name.as_chunks().0.iter().map(|word| u32::from_be_bytes(*word)));
        if bye {
            words.extend([header(1, 203, 1), sender.ssrc]);
        }
        self.our_report = Some(((ntp >> 16) as u32, now));
        words.iter().flat_map(|word| word.to_be_bytes()).collect()
    }
}
