//! The far end of an RTP stream, written for the tests alone.

use std::{
    net::{SocketAddr, UdpSocket},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use super::{desk::eventually, *};

pub const L16: u8 = 96;

#[derive(Default)]
struct State {
    /// The payload type, and the payloads of 20 ms that are sent round and round.
    saying: Option<(u8, Vec<Vec<u8>>)>,
    received: Vec<Vec<u8>>,
    bridge: Option<SocketAddr>,
    /// It has another SSRC than the other phones.
    is_stranger: bool,
    /// The gain with which each packet that comes is sent back.
    echo: Option<f64>,
}

pub struct Phone {
    pub socket: UdpSocket,
    state: Arc<Mutex<State>>,
}

pub fn packet(second_byte: u8, sequence: u16, timestamp: u32, payload: &[u8]) -> Vec<u8> {
    [&[0x80, second_byte][..], &sequence.to_be_bytes(), &timestamp.to_be_bytes(), b"test", payload]
        .concat()
}

impl Phone {
    pub fn new(address: &str) -> Self {
        Self::on(UdpSocket::bind((address, 0)).unwrap())
    }

    /// Its stream cannot be taken for another phone's that a NAT has moved.
    pub fn stranger(address: &str) -> Self {
        let phone = Self::new(address);
        phone.state.lock().unwrap().is_stranger = true;
        phone
    }

    pub fn on(socket: UdpSocket) -> Self {
        let (own, state) = (socket.try_clone().unwrap(), Arc::<Mutex<State>>::default());
        let (shared, start) = (Arc::downgrade(&state), Instant::now());
        own.set_nonblocking(true).unwrap();
        std::thread::spawn(move || {
            for index in 0u32.. {
                std::thread::sleep(
                    (Duration::from_millis(20) * index).saturating_sub(start.elapsed()),
                );
                let Some(shared) = shared.upgrade() else { return };
                let (mut state, mut buffer) = (shared.lock().unwrap(), [0; 8000]);
                if let (Some(bridge), Some((kind, payloads))) = (state.bridge, &mut state.saying) {
                    let mut packet = packet(*kind, index as u16, index * 160, &payloads[0]);
                    payloads.rotate_left(1);
                    packet[8] ^= u8::from(state.is_stranger);
                    let _ = own.send_to(&packet, bridge);
                }
                while let Ok(length) = own.recv(&mut buffer) {
                    let came = buffer[..length].to_vec();
                    if let (Some(bridge), Some(gain)) = (state.bridge, state.echo) {
                        let samples = scaled(&Self::samples(std::slice::from_ref(&came)), gain);
                        let payload = samples.iter().flat_map(|sample| sample.to_be_bytes());
                        let back = [&came[..8], b"test", &payload.collect::<Vec<_>>()].concat();
                        let _ = own.send_to(&back, bridge);
                    }
                    state.received.push(came);
                }
            }
        });
        Self { socket, state }
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    pub fn connect(self, bridge: SocketAddr) -> Self {
        self.state.lock().unwrap().bridge = Some(bridge);
        self
    }

    pub fn bridge(&self) -> SocketAddr {
        self.state.lock().unwrap().bridge.unwrap()
    }

    pub fn send_payloads(&self, payload_type: u8, payloads: Vec<Vec<u8>>) {
        self.state.lock().unwrap().saying = Some((payload_type, payloads));
    }

    pub fn say(&self, samples: &[i16]) -> &Self {
        self.send_payloads(
            L16,
            samples
                .chunks_exact(160)
                .map(|frame| frame.iter().flat_map(|sample| sample.to_be_bytes()).collect())
                .collect(),
        );
        self
    }

    /// Hums a frequency at -13.5 dBFS, or with 0 sends silence.
    pub fn hum(&self, frequency: f64) -> &Self {
        self.say(&sine(frequency, 0.3, 8000, 1000))
    }

    /// Returns what it hears, in L16.
    pub fn echo(&self, db: f64) {
        self.state.lock().unwrap().echo = Some(amplitude(db));
    }

    pub fn stop(&self) {
        self.state.lock().unwrap().saying = None;
    }

    /// Takes the packets that have come.
    pub fn packets(&self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.state.lock().unwrap().received)
    }

    /// The next `count` packets.
    pub fn next(&self, count: usize) -> Vec<Vec<u8>> {
        self.packets();
        eventually("packets come", || {
            (self.state.lock().unwrap().received.len() >= count).then_some(())
        });
        self.packets()[..count].to_vec()
    }

    pub fn samples(packets: &[Vec<u8>]) -> Vec<i16> {
        let audio = packets.iter().filter(|packet| packet[1] & 0x7f == L16);
        audio
            .flat_map(|packet| packet[12..].as_chunks().0)
            .map(|pair| i16::from_be_bytes(*pair))
            .collect()
    }

    /// Waits for a tenth of a second that holds each of `present` and none of `absent`.
    #[track_caller]
    pub fn hears(&self, present: &[f64], absent: &[f64]) {
        eventually(&format!("a phone hears {present:?} without {absent:?}"), || {
            let heard = Self::samples(&self.next(5));
            let level = |frequency: &f64| tone_db(&heard, *frequency, 8000);
            (present.iter().all(|it| level(it) > -17.0)
                && absent.iter().all(|it| level(it) < -55.0))
            .then_some(())
        });
    }
}

/// How well the best of the four loudest quarter seconds of `said` is found in `heard`, from 0 to 1.
/// On the wall clock, a jitter buffer may change its delay inside any one of them.
pub fn best_likeness(said: &[i16], heard: &[i16]) -> f64 {
    let mut parts: Vec<_> = said.chunks_exact(2000).collect();
    parts.sort_by(|a, b| energy(b).total_cmp(&energy(a)));
    let found = |part: &&[i16]| alignment(part, heard, heard.len().saturating_sub(part.len())).1;
    parts.iter().take(4).map(found).fold(0.0, f64::max)
}
