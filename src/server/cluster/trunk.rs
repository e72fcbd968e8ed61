//! The one stream each way between a call's anchor and a relay, and the anchor's end of it.
//!
//! Down, once a frame: the full mix, whose audio the anchor wants, and what they hear instead.
//! Up: those participants' RTP packets as they come, or an empty packet as a sign of life.
//!
//! Each is sent inside a [`Seal`].
//!
//! ```text
//! down: key(8) at_ms(8) ms(1) count(1) count × [number(4) hears(1)] frames of samples
//! up:   key(8) number(4) RTP
//! ```

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use arrayvec::ArrayVec;
use try_lock::TryLock;

use super::seal::{OVERHEAD, Seal};
use crate::{
    Invalid, Rate, RtpSettings,
    call::Reading,
    clock,
    engine::{Connection, Downlink, Outgoing, Tick},
    media::{LONGEST_PACKET, Micros, Receiver},
    mixer::{ALL_UPLINKS, DISPATCHERS, LONGEST_FRAME_MS, UPLINKS},
    rtp::Port,
};

/// Those who are mixed in this frame, and a talker and cell who were in the last.
pub const MOST_SPEAKERS: usize = DISPATCHERS + ALL_UPLINKS + UPLINKS;
const DOWN_HEAD: usize = 18;
pub const UP_HEAD: usize = 12;
/// In place of the index of a frame of samples. The full mix is frame 0.
const SILENCE: u8 = u8::MAX;
const MOST_UP_PACKETS: usize = 64;

/// A packet on its way down.
pub struct Down<'a> {
    pub at_ms: u64,
    pub ms: u64,
    speakers: &'a [[u8; 5]],
    frames: &'a [u8],
}

impl<'a> Down<'a> {
    pub fn parse(packet: &'a [u8], key: u64) -> Option<Self> {
        let (at_ms, rest) = packet.strip_prefix(&key.to_be_bytes())?.split_first_chunk()?;
        let (&[ms, count], rest) = rest.split_first_chunk()?;
        let (speakers, frames) = rest.split_at_checked(usize::from(count) * 5)?;
        let at_ms = u64::from_be_bytes(*at_ms);
        (matches!(ms, 5 | 10 | 20) && at_ms < 1 << 48).then(|| Self {
            at_ms,
            ms: ms.into(),
            speakers: speakers.as_chunks().0,
            frames,
        })
    }

    /// The frame that a participant hears, if they are one of those whose audio is wanted.
    pub fn speaker(&self, number: u32) -> Option<u8> {
        self.speakers
            .iter()
            .find(|speaker| speaker[..4] == number.to_be_bytes())
            .map(|speaker| speaker[4])
    }

    /// A frame that is not there is silence.
    pub fn read_frame(&self, index: u8, samples: &mut [i16]) {
        samples.fill(0);
        let bytes =
            self.frames.chunks_exact(2 * samples.len()).nth(index.into()).unwrap_or_default();
        samples
            .iter_mut()
            .zip(bytes.as_chunks().0)
            .for_each(|(sample, pair)| *sample = i16::from_be_bytes(*pair));
    }
}

pub fn up_head(key: u64, number: u32) -> [u8; UP_HEAD] {
    let mut head = [0; UP_HEAD];
    head[..8].copy_from_slice(&key.to_be_bytes());
    head[8..].copy_from_slice(&number.to_be_bytes());
    head
}

#[derive(Default)]
struct Frame {
    at_ms: Option<u64>,
    speakers: ArrayVec<(u32, u8), MOST_SPEAKERS>,
    /// The full mix, then whatever else a speaker hears.
    samples: Vec<i16>,
    has_full_mix: bool,
    is_sent: bool,
    packet: Vec<u8>,
    /// What has come up since the last frame: whose, when, and where in `received`.
    arrivals: ArrayVec<(u32, Micros, std::ops::Range<usize>), MOST_UP_PACKETS>,
    received: Vec<u8>,
    seal: Seal,
}

pub struct Trunk {
    port: Port,
    key: u64,
    rate: Rate,
    /// When the relay was last heard, on the engine's clock.
    pub heard: AtomicU64,
    /// Only the call's own audio thread takes the lock, so it is always free.
    frame: TryLock<Frame>,
}

impl Trunk {
    /// The port is connected to the relay's.
    pub fn new(port: Port, key: u64, rate: Rate, seal: Seal) -> Arc<Self> {
        let frame_bytes = 2 * rate.samples(LONGEST_FRAME_MS);
        let head = DOWN_HEAD + 5 * MOST_SPEAKERS;
        let frames = ((LONGEST_PACKET - head - OVERHEAD) / frame_bytes).min(1 + MOST_SPEAKERS);
        let frame = Frame {
            samples: Vec::with_capacity(frames * frame_bytes / 2),
            packet: Vec::with_capacity(head + frames * frame_bytes),
            received: Vec::with_capacity(4 * LONGEST_PACKET),
            seal,
            ..Frame::default()
        };
        Arc::new(Self { port, key, rate, heard: clock::now().into(), frame: TryLock::new(frame) })
    }

    /// The first of a frame's participants to come here starts it.
    fn frame(&self, tick: Tick) -> Option<try_lock::Locked<'_, Frame>> {
        let mut frame = self.frame.try_lock()?;
        if frame.at_ms.replace(tick.at_ms) == Some(tick.at_ms) {
            return Some(frame);
        }
        let Frame { speakers, samples, has_full_mix, is_sent, arrivals, received, seal, .. } =
            &mut *frame;
        (*has_full_mix, *is_sent) = (false, false);
        speakers.clear();
        samples.clear();
        samples.resize(self.rate.samples(tick.ms), 0);
        arrivals.clear();
        received.clear();
        self.port.rtp.drain(|packet, arrival| {
            let Some((number, rtp)) = seal
                .opener
                .open(packet)
                .and_then(|it| it.strip_prefix(&self.key.to_be_bytes())?.split_first_chunk())
            else {
                return;
            };
            self.heard.store(tick.due, Ordering::Relaxed);
            let place = received.len()..received.len() + rtp.len();
            if !rtp.is_empty()
                && place.end <= received.capacity()
                && arrivals.try_push((u32::from_be_bytes(*number), arrival, place)).is_ok()
            {
                received.extend_from_slice(rtp);
            }
        });
        Some(frame)
    }
}

/// A participant whose media ends on a relay. Their jitter buffer is here, with the mixer.
pub struct Remote {
    trunk: Arc<Trunk>,
    /// Whoever holds a weak copy can tell when they have left.
    number: Arc<u32>,
    receiver: Option<Receiver>,
    has_short_packets: bool,
    mixed_until_ms: Option<u64>,
}

impl Remote {
    /// `rtp` is given for someone who has a stream of their own, and `speaks` if they can be mixed.
    pub fn new(
        trunk: Arc<Trunk>,
        number: Arc<u32>,
        rtp: Option<&RtpSettings>,
        speaks: bool,
    ) -> Result<Self, Invalid> {
        let receiver = |rtp: &RtpSettings| {
            Receiver::new(
                rtp.format(trunk.rate),
                trunk.rate,
                rtp.audio_payload_type(),
                rtp.dtmf_payload_type,
            )
        };
        let receiver = rtp.filter(|_| speaks).map(receiver).transpose()?;
        let has_short_packets = rtp.is_some_and(|rtp| rtp.format(trunk.rate).needs_short_frames());
        Ok(Self { trunk, number, receiver, has_short_packets, mixed_until_ms: None })
    }

    /// For one that takes another's place.
    pub fn prepare_to_succeed(&mut self) -> Result<(), Invalid> {
        self.receiver
            .as_mut()
            .map_or(Ok(()), |receiver| receiver.prepare_to_succeed(self.trunk.rate))
    }
}

impl Connection for Remote {
    fn succeed(&mut self, old: &mut dyn std::any::Any) {
        let Some(old) = old.downcast_mut::<Self>() else { return };
        self.mixed_until_ms = old.mixed_until_ms;
        if let (Some(receiver), Some(old)) = (&mut self.receiver, &mut old.receiver) {
            receiver.succeed(old);
        }
    }

    fn can_speak(&self) -> bool {
        self.receiver.is_some()
    }

    fn drop_backlog(&mut self) {
        self.receiver.iter_mut().for_each(Receiver::flush);
    }

    fn read(&mut self, tick: Tick, fresh: bool, samples: &mut [i16]) -> Reading {
        let (Some(frame), Some(receiver)) = (self.trunk.frame(tick), &mut self.receiver) else {
            return Reading::default();
        };
        for (_, arrival, place) in frame.arrivals.iter().filter(|arrival| arrival.0 == *self.number)
        {
            receiver.take(&frame.received[place.clone()], *arrival);
        }
        if fresh {
            receiver.flush();
        }
        self.mixed_until_ms = Some(tick.at_ms + tick.ms);
        receiver.read(tick.due as Micros, tick.ms, samples)
    }

    fn prepare(&mut self, tick: Tick, downlink: Downlink) {
        let Some(mut frame) = self.trunk.frame(tick) else { return };
        let length = downlink.samples.len();
        if downlink.is_full_mix && !std::mem::replace(&mut frame.has_full_mix, true) {
            frame.samples[..length].copy_from_slice(downlink.samples);
        }
        // One frame longer than they are mixed, for the fade back to the full mix.
        if self.mixed_until_ms >= Some(tick.at_ms) {
            let hears = match frame.samples.len() {
                _ if downlink.is_full_mix => 0,
                used if used + length > frame.samples.capacity()
                    || downlink.samples.iter().all(|&sample| sample == 0) =>
                {
                    SILENCE
                }
                used => {
                    frame.samples.extend_from_slice(downlink.samples);
                    (used / length) as u8
                }
            };
            let _ = frame.speakers.try_push((*self.number, hears));
        }
    }

    fn write(&mut self, tick: Tick, _: Downlink, outgoing: &mut Outgoing) {
        let Some(mut frame) = self.trunk.frame(tick).filter(|frame| !frame.is_sent) else { return };
        let Frame { speakers, samples, packet, is_sent, seal, .. } = &mut *frame;
        packet.clear();
        packet.extend(
            self.trunk
                .key
                .to_be_bytes()
                .into_iter()
                .chain(tick.at_ms.to_be_bytes())
                .chain([tick.ms as u8, speakers.len() as u8]),
        );
        packet.extend(
            speakers
                .iter()
                .flat_map(|(number, hears)| number.to_be_bytes().into_iter().chain([*hears])),
        );
        packet.extend(samples.iter().flat_map(|sample| sample.to_be_bytes()));
        if let Some(sealed) = seal.sealer.seal(packet) {
            outgoing.send(&self.trunk.port.rtp, sealed);
        }
        *is_sent = true;
    }

    fn needs_short_frames(&self) -> bool {
        self.has_short_packets
    }
}
