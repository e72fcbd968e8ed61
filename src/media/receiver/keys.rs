//! Counts presses in RFC 4733 telephone-events.
//!
//! The standard tells presses apart by timestamp. Real senders restamp each packet of one press, give
//! three presses one timestamp, and mark every packet or none. So a packet starts a press only if it
//! cannot be more of a known one: in doubt, `*` must not become `***`.

use arrayvec::ArrayVec;
use rtp_types::RtpPacket;

use super::sequence::REORDERING;
use crate::media::{
    Micros,
    telephone_event::{END, KEYS},
};

const RECENT_PRESSES: usize = 8;
/// Timestamps this close leave no room for a pause.
const SEAM: i64 = 240;
/// Presses that start closer than this (125 ms at 8 kHz) must show an end between them. EIRENE's
/// keys take 140 ms each.
const SHORTEST_CYCLE: i64 = 1000;
const SHORTEST_PAUSE: Micros = 40_000;
/// A segment that has come this near the longest duration is about to be continued (2.5.1.3).
const NEARLY_FULL: i64 = 0xf000;
/// The packets of one press come at most 50 ms apart (2.5.1.2).
const NEXT_PACKET: Micros = 65_000;
/// A press is not thought to go on through a longer silence.
const LONGEST_LOSS: Micros = 300_000;
/// No packet is delayed by more.
const LONGEST_DELAY: Micros = 1_500_000;
/// The tone of a key can be in the audio until this long after its last packet.
const TONE_LINGERS: Micros = 150_000;

/// One event in one packet.
#[derive(Clone, Copy)]
struct Report {
    code: u8,
    is_marked: bool,
    ends: bool,
    timestamp: u32,
    duration: i64,
    ssrc: u32,
    sequence: u16,
    arrival: Micros,
    /// Audio of the same source with a later number has come before it.
    is_overtaken: bool,
}

struct Press {
    first: Report,
    latest: Report,
    ended_at: Option<Micros>,
    /// Its sender marks more than the first packet, so a mark proves nothing.
    is_always_marked: bool,
    /// Its sender gives each packet a new timestamp.
    is_restamped: bool,
    /// An update has come after its end.
    has_straggler: bool,
}

pub struct KeyReceiver {
    /// Oldest first.
    /// Its room is reserved, and not touched without keys.
    recent: Vec<Press>,
    pressed: ArrayVec<char, 16>,
    /// The start of a known press, which has come again well after the last one ended.
    replayed: Option<Report>,
}

impl Default for KeyReceiver {
    fn default() -> Self {
        Self {
            recent: Vec::with_capacity(RECENT_PRESSES),
            pressed: ArrayVec::new(),
            replayed: None,
        }
    }
}

impl KeyReceiver {
    pub fn take(&mut self, packet: &RtpPacket, arrival: Micros, is_overtaken: bool) {
        let mut timestamp = packet.timestamp();
        for (index, &[code, flags, high, low]) in packet.payload().as_chunks().0.iter().enumerate()
        {
            let duration = u16::from_be_bytes([high, low]);
            if index > 0 && duration == 0 {
                // It is padding.
                return;
            }
            self.take_report(Report {
                code,
                is_marked: packet.marker_bit() || index > 0,
                ends: flags & END != 0,
                timestamp,
                duration: duration.into(),
                ssrc: packet.ssrc(),
                sequence: packet.sequence_number(),
                arrival,
                is_overtaken,
            });
            // Several events can share a packet, each starting where the one before ended (2.5.1.5).
            timestamp = timestamp.wrapping_add(duration.into());
        }
    }

    fn take_report(&mut self, new: Report) {
        if new.is_overtaken && self.recent.iter().any(|press| press.spans(new)) {
            return;
        }
        if let Some(start) = self.replayed.take().filter(|start| new.is_update_of(*start)) {
            // A test tool plays one recording for each press, sequence numbers and all.
            self.recent.clear();
            self.start_press(start);
        }
        if self.is_replayed_start(new) {
            self.replayed = Some(new);
            return;
        }
        if self.is_out_of_turn(new) {
            if self.recent.iter().all(|press| press.first.code != new.code) {
                self.start_press(new);
                // The latest press stays the last.
                self.recent.last_chunk_mut::<2>().into_iter().for_each(|two| two.reverse());
            }
            return;
        }
        if let Some((last, earlier)) = self.recent.split_last_mut() {
            let is_late = |press: &Press| press.had_sent(new) || press.is_repeated_by(new, last);
            if last.had_sent(new) || earlier.iter().any(is_late) {
                return;
            }
            if last.goes_on_in(new) {
                return last.update(new);
            }
        }
        self.start_press(new);
    }

    /// Whether it was sent before the latest press began. It may then be part of any known press of its key.
    fn is_out_of_turn(&self, new: Report) -> bool {
        let is_earlier = |last: &Press| {
            new.packets_after(last.first).is_some_and(|it| (-REORDERING..0).contains(&it))
                && new.arrival - last.latest.arrival < LONGEST_DELAY
        };
        self.recent.last().is_some_and(is_earlier)
    }

    fn is_replayed_start(&self, new: Report) -> bool {
        let is_its_start = |press: &Press| {
            let first = press.first;
            (first.code, first.timestamp) == (new.code, new.timestamp)
                && new.packets_after(first) == Some(0)
        };
        let has_paused = |last: &Press| {
            last.ended_at.is_some() && new.arrival - last.latest.arrival > NEXT_PACKET
        };
        new.is_marked
            && !new.ends
            && self.recent.last().is_some_and(has_paused)
            && self.recent.iter().any(is_its_start)
    }

    fn start_press(&mut self, new: Report) {
        if self.recent.len() == RECENT_PRESSES {
            self.recent.remove(0);
        }
        self.recent.push(Press::new(new));
        // Keys are taken every frame, so only a flood finds no room.
        if let Some(key) = key(new.code).filter(|_| !self.pressed.is_full()) {
            self.pressed.push(key);
        }
    }

    pub fn next_key(&mut self) -> Option<char> {
        self.pressed.pop_at(0)
    }

    /// The key that is down, or has just been.
    pub fn held_key(&self, now: Micros) -> Option<char> {
        let last = self.recent.last().filter(|last| now - last.latest.arrival < TONE_LINGERS)?;
        key(last.first.code)
    }
}

fn key(code: u8) -> Option<char> {
    KEYS.get(usize::from(code)).map(|&key| key.into())
}

impl Report {
    fn is_update_of(self, start: Self) -> bool {
        (self.code, self.timestamp) == (start.code, start.timestamp)
            && self.packets_after(start).is_some_and(|packets| (1..=3).contains(&packets))
            && self.arrival - start.arrival <= NEXT_PACKET
    }

    fn ticks_after(self, other: Self) -> i64 {
        (self.timestamp.wrapping_sub(other.timestamp) as i32).into()
    }

    /// Sequence numbers of different sources say nothing.
    fn packets_after(self, other: Self) -> Option<i64> {
        (self.ssrc == other.ssrc)
            .then(|| (self.sequence.wrapping_sub(other.sequence) as i16).into())
    }
}

impl Press {
    fn new(first: Report) -> Self {
        Self {
            first,
            latest: first,
            ended_at: first.ends.then_some(first.arrival),
            is_always_marked: false,
            is_restamped: false,
            has_straggler: false,
        }
    }

    /// Whether `new` has the number of one of its packets.
    fn spans(&self, new: Report) -> bool {
        new.code == self.first.code
            && new.packets_after(self.first) >= Some(0)
            && new.packets_after(self.latest).is_some_and(|it| it <= 0)
    }

    /// Whether `new` is one of its packets that the network has delayed or doubled.
    fn had_sent(&self, new: Report) -> bool {
        let is_older =
            new.packets_after(self.latest).is_some_and(|it| (-REORDERING..0).contains(&it));
        let span = -SHORTEST_CYCLE.max(self.latest.duration + SEAM)
            ..=self.latest.ticks_after(self.first).max(0) + SEAM;
        new.code == self.first.code
            && is_older
            && new.arrival - self.latest.arrival < LONGEST_DELAY
            && span.contains(&new.ticks_after(self.first))
    }

    /// Whether `new` is sent again for this press, though the `last` has begun (2.5.1.4).
    fn is_repeated_by(&self, new: Report, last: &Self) -> bool {
        let is_stray_end = new.ends && !new.is_marked && new.code != last.first.code;
        let timestamps_differ = last.first.timestamp != self.first.timestamp;
        new.code == self.first.code
            && new.timestamp == self.first.timestamp
            && (timestamps_differ || is_stray_end)
    }

    fn goes_on_in(&self, new: Report) -> bool {
        new.code == self.first.code
            && match self.ended_at {
                None => self.is_updated_by(new),
                Some(_) if new.ends => self.ends_again_in(new),
                Some(ended_at) => self.has_straggling(new, ended_at),
            }
    }

    fn is_updated_by(&self, new: Report) -> bool {
        let latest = self.latest;
        let (ticks, silence) = (new.ticks_after(latest), new.arrival - latest.arrival);
        let is_marked = new.is_marked && !self.is_always_marked;
        let reach = if latest.duration >= NEARLY_FULL { u16::MAX.into() } else { latest.duration };
        if new.duration < latest.duration {
            // Under the same timestamp, a new press shows in the gap that its lost start has left.
            let has_gap = new.packets_after(latest) > Some(1) && silence > NEXT_PACKET;
            return match ticks.abs() {
                ..=SEAM => !is_marked && !has_gap || new.ends && silence <= NEXT_PACKET,
                _ => !is_marked && (0..=reach + SEAM).contains(&ticks),
            };
        }
        let has_no_pause = (-SEAM..=reach + SEAM).contains(&ticks);
        let covers_the_start = (0..=new.duration + SEAM).contains(&new.ticks_after(self.first));
        let is_too_soon = ticks.abs() < SHORTEST_CYCLE;
        let follows_its_habit = self.is_restamped && silence < LONGEST_LOSS;
        let grows = new.duration > latest.duration && silence <= NEXT_PACKET;
        has_no_pause
            || covers_the_start
            || is_too_soon
            || !is_marked && (follows_its_habit || grows)
    }

    fn ends_again_in(&self, new: Report) -> bool {
        let latest = self.latest;
        let (ticks, is_soon) =
            (new.ticks_after(latest), new.arrival - latest.arrival <= NEXT_PACKET);
        if new.is_marked && !self.is_always_marked {
            // A sender may send nothing but ends, and mark each of the three.
            return is_soon && ticks.abs() < latest.duration.max(1)
                || ticks != 0 && ticks.abs() < SEAM;
        }
        let has_no_pause = ticks.abs() < latest.duration + SEAM;
        // A sender of updates would not have sent a whole press as ends alone.
        has_no_pause || is_soon && new.duration >= latest.duration && !self.first.ends
    }

    /// An update after the end is a new press, unless something on the way has swapped the two and
    /// numbered them anew.
    fn has_straggling(&self, new: Report, ended_at: Micros) -> bool {
        !new.is_marked
            && !self.has_straggler
            && new.arrival - ended_at < SHORTEST_PAUSE
            && new.ticks_after(self.first) < self.latest.duration.max(1)
    }

    fn update(&mut self, new: Report) {
        if self.ended_at.is_some() && !new.ends {
            self.has_straggler = true;
            return;
        }
        let is_a_copy =
            new.packets_after(self.latest) == Some(0) && new.duration == self.latest.duration;
        let is_start_again = !new.ends && new.duration == self.first.duration && !self.is_restamped;
        self.is_always_marked |= new.is_marked && !is_a_copy && !is_start_again;
        self.is_restamped |=
            new.timestamp != self.latest.timestamp && self.latest.duration < NEARLY_FULL;
        self.ended_at = self.ended_at.or(new.ends.then_some(new.arrival));
        self.latest = new;
    }
}
