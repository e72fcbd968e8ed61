//! Puts packets on one timeline, in samples, whatever the sender does to its SSRC, sequence numbers
//! and timestamps.

use rtp_types::RtpPacket;

use super::{
    sequence::{REORDERING, Sequence},
    stamps::{Stamps, Step},
    store::Entry,
};
use crate::media::{Format, Micros, codec::FRAME};

/// So many packets can go missing however early or late the next one is.
const BURST: i64 = 12;
/// A gap in the timestamps is a pause or a loss if the packet comes this near the time it implies.
const PLAUSIBLE: Micros = 250_000;
/// A stream that starts anew this near the end of the old one follows on without a gap.
const SEAMLESS: Micros = 60_000;
/// For this long after the stream was last heard, stragglers of the one before it are dropped.
const STRAGGLING: Micros = 200_000;
/// Fewer packets of a new SSRC may be strays.
const SETTLED: u32 = 5;
/// No copy of a packet comes more packets late.
const MOST_BEHIND: i16 = 1000;
/// The least pause between two keys (ITU-T Q.24).
const KEY_PAUSE: Micros = 40_000;
/// A shorter gap without a mark could be a loss, after which a relay has numbered the packets anew.
const UNMARKED_PAUSE: Micros = 500_000;

/// The latest packet of audio.
#[derive(Clone, Copy)]
struct Latest {
    ssrc: u32,
    timestamp: u32,
    sequence: u16,
    /// Its sequence number, plus one for each later packet that holds keys or comfort noise.
    number: i64,
    start: i64,
    end: i64,
    arrival: Micros,
}

pub struct Source {
    format: Format,
    latest: Option<Latest>,
    /// The SSRC before this one, and when it was last heard.
    former: Option<(u32, Micros)>,
    packets_of_ssrc: u32,
    /// Packets since the latest new one.
    stale: u32,
    pub sequence: Sequence,
    stamps: Stamps,
    /// How many had been lost when the present SSRC began.
    pub lost_by_former: u64,
    /// The arrival time of the last packet, less its place on the timeline.
    pub transit: Micros,
    /// RFC 3550, A.8, in microseconds.
    pub jitter: f64,
}

/// What is known of a packet of audio before it is placed.
#[derive(Clone, Copy)]
struct Newcomer {
    /// How far its sequence number is above the highest.
    ahead: Option<i64>,
    timestamp: u32,
    length: i64,
    arrival: Micros,
    by_arrival: i64,
}

impl Source {
    pub fn new(format: Format) -> Self {
        Self {
            format,
            latest: None,
            former: None,
            packets_of_ssrc: 0,
            stale: 0,
            sequence: Sequence::default(),
            stamps: Stamps::default(),
            lost_by_former: 0,
            transit: 0,
            jitter: 0.0,
        }
    }

    pub fn count_on_from(&mut self, old: &Self) {
        let Sequence { expected, received, .. } = old.sequence;
        (self.sequence.expected, self.sequence.received) = (expected, received);
        self.lost_by_former = old.lost_by_former;
    }

    pub fn ssrc(&self) -> Option<u32> {
        self.latest.map(|latest| latest.ssrc)
    }

    /// Whether `packet` carries on the stream so far, if there is one.
    pub fn is_continued_by(&self, packet: &RtpPacket) -> bool {
        self.latest.is_none() || self.ahead(packet) > Some(0)
    }

    /// Whether audio with a later number has come.
    pub fn has_passed(&self, packet: &RtpPacket) -> bool {
        let behind = |latest: Latest| latest.sequence.wrapping_sub(packet.sequence_number()) as i16;
        self.latest
            .is_some_and(|it| it.ssrc == packet.ssrc() && (1..MOST_BEHIND).contains(&behind(it)))
    }

    fn ahead(&self, packet: &RtpPacket) -> Option<i64> {
        self.sequence.ahead(packet.sequence_number()).filter(|_| self.ssrc() == Some(packet.ssrc()))
    }

    /// Whether `start` is that of the latest packet.
    pub fn is_latest(&self, start: i64) -> bool {
        self.latest.is_some_and(|latest| latest.start == start)
    }

    /// Counts a packet that stands for audio that is missing.
    pub fn count_blank(&mut self, packet: &RtpPacket) {
        if let Some(ahead) = self.ahead(packet) {
            self.sequence.count(ahead);
        }
    }

    /// Counts a packet that stands for no audio. Gives where the audio before it ends, unless later
    /// audio has come already.
    pub fn count_other(&mut self, packet: &RtpPacket) -> Option<i64> {
        // Some gateways send keys under another SSRC, but within the audio's numbers.
        let next =
            self.sequence.ahead(packet.sequence_number()).filter(|it| (1..=BURST).contains(it));
        let ahead = self.ahead(packet).or(next);
        let Some(latest) = &mut self.latest else { return Some(i64::MIN) };
        let Some(ahead) = ahead else { return Some(latest.end) };
        let audio_between = self.sequence.highest + ahead - latest.number - 1;
        if !self.sequence.count(ahead) || audio_between < 0 {
            return None;
        }
        latest.number += 1;
        Some(latest.end + audio_between.min(1) * (latest.end - latest.start))
    }

    /// The packet's place on the timeline, unless it is to be dropped.
    pub fn place(&mut self, packet: &RtpPacket, length: usize, arrival: Micros) -> Option<Entry> {
        let ssrc = packet.ssrc();
        let mut new = Newcomer {
            ahead: self.ahead(packet),
            timestamp: packet.timestamp(),
            length: length as i64,
            arrival,
            by_arrival: self.samples(arrival - self.transit),
        };
        let mut entry =
            Entry { start: new.by_arrival, length, follows_a_pause: false, is_spliced: false };
        match self.latest {
            None => {}
            Some(latest) if latest.ssrc == ssrc => self.continue_from(latest, &mut new, &mut entry),
            Some(latest) => {
                if self.is_straggler(ssrc, arrival, latest) {
                    self.former = Some((ssrc, arrival));
                    return None;
                }
                (self.former, self.packets_of_ssrc) = (Some((latest.ssrc, latest.arrival)), 0);
                self.lost_by_former = self.sequence.lost();
                entry.is_spliced = true;
                entry.start = self.fresh_start(latest, new);
            }
        }
        let gap = self.latest.map_or(0, |latest| self.micros(entry.start - latest.end));
        entry.follows_a_pause &= packet.marker_bit() || gap >= UNMARKED_PAUSE;
        let ahead = new.ahead.unwrap_or_else(|| {
            self.sequence.restart(packet.sequence_number());
            1
        });
        let number = self.sequence.highest + ahead;
        if !self.sequence.count(ahead) {
            self.stale = self.stale.saturating_add(1);
            return None;
        }
        (self.stale, self.packets_of_ssrc) = (0, self.packets_of_ssrc.saturating_add(1));

        let Entry { start, .. } = entry;
        let transit = arrival - self.micros(start);
        self.jitter += (((transit - self.transit) as f64).abs() - self.jitter) / 16.0;
        self.transit = transit;
        if ahead > 0 || self.latest.is_some_and(|latest| start > latest.start) {
            let Newcomer { timestamp, length, .. } = new;
            self.latest = Some(Latest {
                ssrc,
                timestamp,
                sequence: packet.sequence_number(),
                number,
                start,
                end: start + length,
                arrival,
            });
        }
        Some(entry)
    }

    /// Whether the former SSRC has only not stopped yet, and the present one goes on.
    fn is_straggler(&self, ssrc: u32, arrival: Micros, latest: Latest) -> bool {
        let next_packet = self.micros(latest.end - latest.start) * 3 / 2;
        let patience = if self.packets_of_ssrc < SETTLED { next_packet } else { STRAGGLING };
        self.former.is_some_and(|(former, heard)| former == ssrc && arrival - heard < STRAGGLING)
            && arrival - latest.arrival < patience
    }

    /// Places a packet of the same SSRC, and takes its `ahead` away if the numbering is new.
    fn continue_from(&mut self, latest: Latest, new: &mut Newcomer, entry: &mut Entry) {
        let ticks = i64::from(new.timestamp.wrapping_sub(latest.timestamp) as i32);
        let mut claimed =
            ticks * i64::from(self.format.rate.hz()) / i64::from(self.format.clock_hz());
        let packets = new.ahead.map(|ahead| self.sequence.highest + ahead - latest.number);
        // Under an old number, a later timestamp is new audio and not a duplicate.
        if let Some(packets) =
            packets.filter(|&packets| packets > 0 || claimed <= 0 || !self.stamps.are_believed())
        {
            claimed = self.stamps.correct(Step {
                packets,
                claimed,
                by_arrival: new.by_arrival - latest.start,
                latest_length: latest.end - latest.start,
                length: new.length,
                jitter: self.samples(self.jitter as Micros),
                shortest_pause: self.samples(SEAMLESS),
                repeatable: self.format.may_overlap().then_some(FRAME as i64),
            });
        }
        let claimed = latest.start + claimed;
        if !self.is_plausible(latest, *new, claimed) {
            entry.start = self.fresh_start(latest, *new);
            new.ahead = None;
            return;
        }
        entry.start = claimed;
        entry.follows_a_pause = packets == Some(1)
            && self.stamps.are_believed()
            && self.micros(claimed - latest.end) >= KEY_PAUSE;
        // New audio under an old number, or one packet's audio after a leap, is renumbering.
        new.ahead = new.ahead.filter(|&ahead| match ahead {
            1.. => ahead < REORDERING || claimed > latest.end,
            _ => claimed <= latest.start || !self.sequence.has_seen(ahead),
        });
    }

    fn is_plausible(&self, latest: Latest, new: Newcomer, claimed: i64) -> bool {
        let has_stalled = self.stale >= 2 && new.arrival - latest.arrival > SEAMLESS - 10_000;
        let repeats_frames = self.format.may_overlap()
            && claimed >= latest.start
            && (claimed..claimed + new.length).contains(&latest.end);
        match new.ahead {
            // A stream that has stepped back a little looks like duplicates, until only those come.
            Some(ahead @ ..-2) if has_stalled && self.sequence.has_seen(ahead) => false,
            // The packet that began this numbering was a stray.
            Some(..0)
                if self.sequence.is_new() && self.micros(latest.start - claimed) > STRAGGLING =>
            {
                false
            }
            Some(ahead @ ..=0) if claimed <= latest.start => {
                self.micros(latest.start - claimed - new.length * (1 - ahead) * 4) < PLAUSIBLE
            }
            Some(1..=BURST) if repeats_frames => true,
            _ if claimed < latest.end => false,
            Some(ahead @ ..=BURST) if claimed <= latest.start + ahead * new.length => true,
            _ => claimed == latest.end || self.micros(claimed - new.by_arrival).abs() < PLAUSIBLE,
        }
    }

    fn fresh_start(&self, latest: Latest, new: Newcomer) -> i64 {
        let is_seamless = self.micros(new.by_arrival - latest.end) < SEAMLESS;
        if is_seamless { latest.end } else { new.by_arrival }
    }

    fn micros(&self, samples: i64) -> Micros {
        samples * 1000 / self.format.rate.samples(1) as i64
    }

    fn samples(&self, micros: Micros) -> i64 {
        micros * self.format.rate.samples(1) as i64 / 1000
    }
}
