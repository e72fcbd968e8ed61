//! One incoming RTP stream, from packets to an even flow of samples at the call's rate.
//!
//! ```text
//! packet ─▶ Source ─▶ Store ─▶ Playout ─▶ samples
//!           (place)   (wait)   (decode, conceal, splice)
//!              └─▶ Delay (how long to wait) ─┘
//! ```

mod conceal;
mod delay;
mod elastic;
mod keys;
mod origins;
mod pause;
mod playout;
mod sequence;
mod source;
mod splice;
mod stamps;
mod store;
mod succession;

use keys::KeyReceiver;
use rtp_types::RtpPacket;

use super::{Format, Micros, codec::amr, comfort_noise::Background};
use crate::{
    Codec, Invalid, Rate, call::Reading, dsp::resampler::Resampler, mixer::LONGEST_FRAME_MS,
};

/// RFC 3389.
const COMFORT_NOISE: u8 = 13;
const LONGEST_PACKET_MS: u64 = 240;
const MOST_LEEWAY: Micros = 30_000;
/// Below this jitter, the next packet does not come much before its time.
const STEADY: Micros = 2000;

pub struct Receiver {
    format: Format,
    payload_type: u8,
    key_payload_type: Option<u8>,
    pub source: source::Source,
    delay: delay::Delay,
    pub playout: playout::Playout,
    keys: KeyReceiver,
    resampler: Option<(Resampler, Vec<i16>)>,
    former: Option<Box<succession::Former>>,
    arrived: bool,
    /// When the next packet should come, if the latest was audio in a steady stream.
    next_arrival: Option<Micros>,
    /// The AMR mode that the latest packet has asked for.
    pub mode_request: Option<u8>,
    /// Packets that were malformed, of another payload type, or duplicates.
    pub discarded: u64,
}

impl Receiver {
    pub fn new(
        format: Format,
        call_rate: Rate,
        payload_type: u8,
        key_payload_type: Option<u8>,
    ) -> Result<Self, Invalid> {
        let frame = format.rate.samples(LONGEST_FRAME_MS);
        Ok(Self {
            format,
            payload_type,
            key_payload_type,
            source: source::Source::new(format),
            delay: delay::Delay::default(),
            playout: playout::Playout::new(format)?,
            keys: KeyReceiver::default(),
            resampler: Resampler::between(format.rate.hz(), call_rate.hz(), frame)
                .map(|resampler| (resampler, vec![0; frame])),
            former: None,
            arrived: false,
            next_arrival: None,
            mode_request: None,
            discarded: 0,
        })
    }

    /// Whether `packet` is RTP of a payload type that is expected.
    pub fn expects(&self, packet: &[u8]) -> bool {
        RtpPacket::parse(packet).is_ok_and(|packet| self.knows(packet.payload_type()))
    }

    /// Whether `packet` is the next of the stream so far, or may start one.
    pub fn is_continued_by(&self, packet: &[u8]) -> bool {
        self.expects(packet)
            && RtpPacket::parse(packet).is_ok_and(|packet| self.source.is_continued_by(&packet))
    }

    fn knows(&self, payload_type: u8) -> bool {
        [Some(self.payload_type), self.key_payload_type, Some(COMFORT_NOISE)]
            .contains(&Some(payload_type))
    }

    pub fn take(&mut self, packet: &[u8], arrival: Micros) {
        self.next_arrival = None;
        if self.former.is_some()
            && !self.expects(packet)
            && let Some(former) = self.former().filter(|former| former.expects(packet))
        {
            return former.take(packet, arrival);
        }
        self.discarded += u64::from(self.accept(packet, arrival).is_none());
    }

    /// Counts a packet that is not to be taken.
    pub fn discard(&mut self) {
        (self.next_arrival, self.discarded) = (None, self.discarded + 1);
    }

    /// Whether the frame that is due at `due` could use a packet after the latest.
    pub fn may_have_more(&self, due: Micros) -> bool {
        self.next_arrival.is_none_or(|next| next <= due)
    }

    fn accept(&mut self, packet: &[u8], arrival: Micros) -> Option<()> {
        let packet =
            RtpPacket::parse(packet).ok().filter(|packet| self.knows(packet.payload_type()))?;
        if packet.payload_type() == self.payload_type {
            return self.accept_audio(&packet, arrival);
        }
        self.arrived = true;
        let audio_end = self.source.count_other(&packet);
        if Some(packet.payload_type()) == self.key_payload_type {
            // Some gateways send these under another SSRC, or repeat a sequence number.
            self.keys.take(&packet, arrival, self.source.has_passed(&packet));
        } else if let (Some(noise), Some(from)) =
            (Background::from_payload(packet.payload()), audio_end)
        {
            self.playout.pause.describe(noise, from);
        }
        Some(())
    }

    fn accept_audio(&mut self, packet: &RtpPacket, arrival: Micros) -> Option<()> {
        let payload = packet.payload();
        if self.playout.decoder.is_blank(payload) {
            // It leaves a gap, which is concealed. A talker who sends nothing else has been lost.
            self.source.count_blank(packet);
            return Some(());
        }
        let length = self
            .playout
            .decoder
            .length(payload)
            .filter(|&length| length <= self.format.rate.samples(LONGEST_PACKET_MS))?;
        self.arrived = true;
        let before = self.source.transit;
        let entry = self.source.place(packet, length, arrival)?;
        if self.format.codec == Codec::Amr && self.source.is_latest(entry.start) {
            self.mode_request = amr::mode_request(payload);
        }
        let ms = length / self.format.rate.samples(1);
        let unevenness = (self.source.transit - before).abs().max(self.source.jitter as Micros);
        self.next_arrival = (unevenness < STEADY).then_some(arrival + ms as Micros * 1000);
        self.delay.observe(arrival, self.source.transit);
        let of_long_packets = ms.saturating_sub(60) as Micros * 250;
        self.playout.leeway =
            ((self.source.jitter / 3.0) as Micros).max(of_long_packets).min(MOST_LEEWAY);
        self.playout.insert(entry, payload);
        Some(())
    }

    /// Drops whatever is waiting.
    pub fn flush(&mut self) {
        self.playout.flush();
        if let Some(former) = self.former() {
            former.flush();
        }
        while self.keys.next_key().is_some() {}
    }

    /// Fills the frame of `ms` that is due at `due`.
    pub fn read(&mut self, due: Micros, ms: u64, out: &mut [i16]) -> Reading {
        let horizon = self.delay.longest_transit().map(|transit| due - transit);
        let horizon = horizon.filter(|_| !self.waits_for_former(ms));
        let origin = match &mut self.resampler {
            None => self.playout.read(horizon, out),
            Some((resampler, frame)) => {
                let frame = &mut frame[..self.format.rate.samples(ms)];
                let origin = self.playout.read(horizon, frame);
                resampler.process(frame, out);
                origin
            }
        };
        let mut reading = Reading {
            is_away: false,
            arrived: Some(std::mem::take(&mut self.arrived)),
            is_fed: None,
            is_dropped: false,
            key: self.keys.next_key(),
            held_key: self.keys.held_key(due),
            origin,
        };
        self.add_former(due, ms, out, &mut reading);
        reading
    }

    /// RFC 3550's interarrival jitter, in timestamp units.
    pub fn jitter_in_ticks(&self) -> u32 {
        (self.source.jitter * f64::from(self.format.clock_hz()) / 1e6) as u32
    }

    /// How long a packet of the latest transit time waits for the frame that is due at `due`.
    pub fn waiting_time(&self, due: Micros) -> Micros {
        self.playout.position().map_or(0, |position| (due - position - self.source.transit).max(0))
    }
}
