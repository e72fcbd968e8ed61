//! Senders as they really behave, through a seeded network, in virtual time.

mod changes;
mod codecs;
mod endurance;
mod jitter;
mod keys;
mod odd_keys;
mod pauses;
mod sharing;
mod standards;
mod timestamps;

#[path = "../../../tests/support/signal.rs"]
mod signal;

use assert_no_alloc::{assert_no_alloc, violation_count};
use signal::*;

use super::{encoders::Stream, network::Network, *};
use crate::{Codec, Rate, mixer::Origin};

const CODECS: [Codec; 8] = [
    Codec::Pcma,
    Codec::Pcmu,
    Codec::Gsm,
    Codec::Amr,
    Codec::Opus,
    Codec::L16,
    Codec::Efr,
    Codec::G722,
];
const PAYLOAD_TYPE: u8 = 96;

/// One packet on its way out, for a test to meddle with.
struct Outgoing {
    index: usize,
    at: Micros,
    sequence: u16,
    timestamp: u32,
    ssrc: u32,
    is_marked: bool,
    copies: usize,
}

struct Trial {
    format: Format,
    impairment: Impairment,
    /// When the first packet leaves.
    phase: Micros,
    /// How fast the sender's clock runs.
    pace: f64,
}

struct Outcome {
    heard: Vec<i16>,
    /// For each frame of 20 ms, the time from a packet's leaving to its being played.
    delays_ms: Vec<f64>,
    origins: Vec<Origin>,
    receiver: Receiver,
}

impl Trial {
    fn new(codec: Codec) -> Self {
        Self {
            format: Format::new(codec, Rate::Hz8000),
            impairment: Impairment::default(),
            phase: 10_000,
            pace: 1.0,
        }
    }

    fn run(&self, said: &[i16], mut meddle: impl FnMut(&mut Outgoing)) -> Outcome {
        let (format, mut stream) = (self.format, Stream::new(self.format, Rate::Hz8000).unwrap());
        let mut network = Network::new(self.impairment, 200, 1000);
        let mut receiver = Receiver::new(format, Rate::Hz8000, PAYLOAD_TYPE, None).unwrap();
        let (mut heard, mut delays_ms) = (vec![0; said.len() + 8000], Vec::new());
        let mut origins = Vec::new();
        let mut frames = said.chunks_exact(80).zip((0..).step_by(10)).peekable();
        let leaves = |at_ms: u64| {
            self.phase
                + ((at_ms + 10).saturating_sub(format.packet_ms) as f64 * 1000.0 / self.pace)
                    as Micros
        };
        for (out, due) in heard.chunks_exact_mut(160).zip((0..).step_by(20_000)) {
            while let Some((frame, at_ms)) = frames.next_if(|(_, at_ms)| leaves(*at_ms) <= due) {
                let Some(packet) = stream.feed(at_ms, 10, frame) else { continue };
                let index = (at_ms / format.packet_ms) as usize;
                // Both numbers wrap within the first seconds.
                let timestamp =
                    (index as u32 * format.packet_ms as u32 * (format.clock_hz() / 1000))
                        .wrapping_sub(10_000);
                let mut outgoing = Outgoing {
                    index,
                    at: leaves(at_ms),
                    sequence: (index as u16).wrapping_sub(70),
                    timestamp,
                    ssrc: 1,
                    is_marked: false,
                    copies: 1,
                };
                meddle(&mut outgoing);
                packet[..HEADER_BYTES].copy_from_slice(&header(
                    PAYLOAD_TYPE | u8::from(outgoing.is_marked) << 7,
                    outgoing.sequence,
                    outgoing.timestamp,
                    outgoing.ssrc,
                ));
                (0..outgoing.copies).for_each(|_| network.send(packet, outgoing.at));
            }
            origins.push(assert_no_alloc(|| {
                network.deliver(due, |packet, arrival| receiver.take(packet, arrival));
                receiver.read(due, 20, out).origin
            }));
            assert_eq!(violation_count(), 0, "the receiver used the heap");
            delays_ms.push(receiver.waiting_time(due + 20_000) as f64 / 1000.0);
        }
        delays_ms.truncate(said.len() / 160 - 5);
        Outcome { heard, delays_ms, origins, receiver }
    }
}

fn header(second_byte: u8, sequence: u16, timestamp: u32, ssrc: u32) -> Vec<u8> {
    [
        &[0x80, second_byte][..],
        &sequence.to_be_bytes(),
        &timestamp.to_be_bytes(),
        &ssrc.to_be_bytes(),
    ]
    .concat()
}

fn largest(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::MIN, f64::max)
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The level of the quietest 20 ms.
fn quietest_db(samples: &[i16]) -> f64 {
    samples.chunks_exact(160).map(rms_db).fold(f64::MAX, f64::min)
}
