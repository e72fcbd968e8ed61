//! The far ends of the calls: sending on time, and noting when each packet comes back.

use std::{collections::BTreeMap, sync::mpsc, thread, time::Duration};

use crate::{
    audio::Voices,
    clock,
    media::{Micros, Srtp, rtcp::is_rtcp},
    socket::Socket,
};

pub const SENDERS: usize = 6;
const FRAME: Micros = 20_000;
/// A packet this much later than its stream's earliest is not on time.
const LATE: Micros = 10_000;
/// The calls in each thousand whose speaking dispatcher's audio is kept.
const PROBED: usize = 21;

#[derive(Debug, Clone, Copy)]
pub struct Network {
    pub jitter_ms: Micros,
    pub loss: f64,
}

pub struct Leg {
    pub socket: Socket,
    pub srtp: Option<Srtp>,
    /// Each packet's timestamp and arrival.
    arrivals: Vec<(u32, Micros)>,
}

pub struct Call {
    pub id: usize,
    /// How long it lasts.
    pub frames: usize,
    pub has_bad_lines: bool,
    /// How many of its first legs send.
    pub senders: usize,
    pub legs: Vec<Leg>,
    /// When each of the talker's packets left, before the network's jitter.
    pub sent: Vec<Micros>,
    /// What the speaking dispatcher got, and when.
    pub heard: Vec<(Micros, Vec<u8>)>,
    ticks_a_frame: u32,
}

impl Call {
    pub fn new(id: usize, legs: usize) -> Self {
        let leg = |_| Leg {
            socket: Socket::bind(([127, 0, 0, 1], 0).into()).unwrap(),
            srtp: None,
            arrivals: Vec::new(),
        };
        Self {
            id,
            frames: usize::MAX,
            has_bad_lines: false,
            senders: SENDERS,
            legs: (0..legs).map(leg).collect(),
            sent: Vec::new(),
            heard: Vec::new(),
            ticks_a_frame: 160,
        }
    }

    /// How long after its turn each of the talker's packets left.
    pub fn lateness_ms(&self) -> Vec<f64> {
        let offsets = || (0..).zip(&self.sent).map(|(frame, sent)| sent - frame * FRAME);
        let earliest = offsets().min().unwrap_or(0);
        offsets().map(|offset| (offset - earliest) as f64 / 1000.0).collect()
    }

    fn receive(&mut self, every: usize) {
        let (frame, Self { id, legs, heard, .. }) = (self.sent.len(), self);
        for (index, leg) in
            legs.iter_mut().enumerate().filter(|(index, _)| (index + frame).is_multiple_of(every))
        {
            leg.socket.drain(|packet, arrival| {
                if frame > 25 && packet.len() > 12 && !is_rtcp(packet) {
                    leg.arrivals
                        .push((u32::from_be_bytes(packet[4..8].try_into().unwrap()), arrival));
                    if index == 1 && *id % 1000 < PROBED {
                        heard.push((
                            arrival,
                            leg.srtp.as_mut().map_or_else(|| packet.to_vec(), |it| it.open(packet)),
                        ));
                    }
                }
            });
        }
    }
}

/// Counts the packets due after each call's first half second, and those that came on time.
#[derive(Default)]
pub struct Punctuality {
    due: usize,
    on_time: usize,
}

impl Punctuality {
    pub fn of(calls: &[Call]) -> f64 {
        let mut all = Self::default();
        calls.iter().for_each(|call| all.add(call));
        all.percent()
    }

    pub fn add(&mut self, call: &Call) {
        for Leg { arrivals, .. } in &call.legs {
            let frame = |timestamp: u32| {
                Micros::from(timestamp.wrapping_sub(arrivals[0].0) / call.ticks_a_frame)
            };
            let transits =
                || arrivals.iter().map(|&(timestamp, arrival)| arrival - frame(timestamp) * FRAME);
            let earliest = transits().min().unwrap_or(0);
            self.on_time += transits().filter(|transit| transit - earliest <= LATE).count();
            // A stream that stops early is still due, but for the packets that were not yet read.
            let counted = arrivals.last().map_or(0, |last| frame(last.0) as usize + 1);
            self.due += counted.max(call.sent.len().saturating_sub(40));
        }
    }

    pub fn percent(&self) -> f64 {
        100.0 * self.on_time as f64 / self.due as f64
    }
}

/// Calls can join meanwhile, and those that have lasted their `frames` go to `end`.
pub fn run(
    calls: &mut Vec<Call>,
    (joining, end): (&mpsc::Receiver<Call>, mpsc::Sender<Call>),
    voices: &Voices,
    network: Network,
    length: Duration,
) {
    let (start, mut random) = (clock::now() as Micros, fastrand::Rng::with_seed(1));
    let mut running = BTreeMap::new();
    // By time, call and leg. With no leg it is the call's next frame, and otherwise a packet held back.
    let mut agenda = BTreeMap::<(Micros, usize, Option<usize>), Vec<u8>>::new();
    loop {
        for mut call in calls.drain(..).chain(joining.try_iter()) {
            call.ticks_a_frame = voices.codec.ticks_a_frame();
            let first =
                (clock::now() as Micros / FRAME + 1) * FRAME + call.id as Micros % 20 * 1000;
            agenda.insert((first, call.id, None), Vec::new());
            running.insert(call.id, call);
        }
        let Some(((due, id, leg), packet)) = agenda.pop_first() else { continue };
        if due > start + length.as_micros() as Micros {
            return calls.extend(running.into_values());
        }
        thread::sleep(Duration::from_micros((due - clock::now() as Micros).max(0) as u64));
        let Some(call) = running.get_mut(&id) else { continue };
        if let Some(leg) = leg {
            call.legs[leg].socket.send_packet(&packet);
            continue;
        }
        if call.sent.len() == call.frames {
            let _ = end.send(running.remove(&id).unwrap());
            continue;
        }
        let frame = call.sent.len();
        call.sent.push(clock::now() as Micros);
        // Janus sends to a leg only after a packet from it.
        for leg in 0..if frame < 2 { call.legs.len().min(10) } else { call.senders } {
            let mut packet = voices.packet(call, leg, frame);
            if let Some(srtp) = &mut call.legs[leg].srtp {
                packet = srtp.seal(&packet);
            }
            if network.jitter_ms == 0 {
                call.legs[leg].socket.send_packet(&packet);
            } else if random.f64() >= network.loss {
                agenda.insert(
                    (due + random.i64(0..=network.jitter_ms * 1000), id, Some(leg)),
                    packet,
                );
            }
        }
        call.receive(if call.legs.len() > 100 { 12 } else { 8 });
        agenda.insert((due + FRAME, id, None), Vec::new());
    }
}
