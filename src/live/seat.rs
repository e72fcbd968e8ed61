//! One participant's audio in a live scenario: their devices, their clips, and taps for the meters
//! and the recording. Files are read and written on other threads, through tapes.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU16, AtomicU64, Ordering},
        mpsc,
    },
    thread,
    time::Duration,
};

use try_lock::TryLock;

use crate::{
    Error, Headset, Rate,
    call::Reading,
    clock,
    dsp::kernels,
    engine::{
        Connection, Downlink, Outgoing, Tick,
        tape::{Position, TapeReader, TapeWriter, position, tape},
    },
    mixer,
    scenario::{Line, Member, Player, Scenario, Surroundings},
};

/// How far a disk can fall behind, and how far ahead clips are read.
pub const TAPE_MS: u64 = 3000;
const FEED_MS: u64 = 100;

/// When the scenario started on the engine's clock. The call's first frame fixes it.
#[derive(Clone)]
pub struct Origin {
    micros: Arc<AtomicU64>,
    pub rate: Rate,
}

impl Origin {
    pub fn new(rate: Rate) -> Self {
        Self { micros: Arc::default(), rate }
    }

    fn fix(&self, at: clock::Micros) -> clock::Micros {
        self.micros
            .compare_exchange(0, at, Ordering::Relaxed, Ordering::Relaxed)
            .map_or_else(|fixed| fixed, |_| at)
    }

    pub fn fix_now(&self) {
        self.fix(clock::now());
    }

    pub fn now_ms(&self) -> u64 {
        match self.micros.load(Ordering::Relaxed) {
            0 => 0,
            origin => clock::now().saturating_sub(origin) / 1000,
        }
    }

    /// The sample of the scenario at which a frame starts.
    pub fn position(&self, tick: Tick) -> Position {
        position(tick.due, self.rate) - position(self.fix(tick.due - tick.at_ms * 1000), self.rate)
    }
}

/// The peaks since they were last taken.
#[derive(Default)]
pub struct Meters {
    pub said: AtomicU16,
    pub heard: AtomicU16,
}

/// The far ends of a seat's tapes: what they said and what they heard.
pub type Tracks = [TapeReader; 2];

struct Parts {
    headset: Option<Headset>,
    surroundings: Option<Box<Surroundings>>,
    line: Option<Box<Line>>,
    clips: TapeReader,
    recorded: [TapeWriter; 2],
    said: Vec<i16>,
    scratch: Vec<i16>,
    said_at: Option<clock::Micros>,
    origin: mixer::Origin,
    heard_at: Option<clock::Micros>,
    /// What a cell's further calls have sent it. That is played a frame later.
    further: Vec<i16>,
}

#[derive(Clone)]
pub struct Seat {
    shared: Arc<(Meters, TryLock<Parts>)>,
    origin: Origin,
    has_own_line: bool,
}

pub fn new(
    scenario: &Scenario,
    member: &Member,
    headset: Option<Headset>,
    origin: &Origin,
    records: bool,
) -> Result<(Seat, Option<Feed>, Tracks), Error> {
    let rate = origin.rate;
    let tape_if = |needed: bool| tape(if needed { rate.samples(TAPE_MS) } else { 1 });
    let ((feed, clips), said, heard) =
        (tape_if(!member.cues.is_empty()), tape_if(records), tape_if(records));
    let frame_ms = super::FRAME.as_millis() as u64;
    let frame = vec![0; rate.samples(frame_ms)];
    let line = Line::new(&member.participant, member.impairment, rate)?;
    let has_own_line = headset.is_some() || scenario.has_own_line(member);
    let parts = Parts {
        headset,
        surroundings: Surroundings::new(member.disturbance, rate, frame_ms),
        line,
        clips,
        recorded: [said.0, heard.0],
        said: frame.clone(),
        further: frame.clone(),
        heard_at: None,
        scratch: frame,
        said_at: None,
        origin: mixer::Origin::Sent,
    };
    let seat = Seat {
        shared: Arc::new((Meters::default(), TryLock::new(parts))),
        origin: origin.clone(),
        has_own_line,
    };
    let feed = (!member.cues.is_empty()).then(|| Feed {
        player: Player::new(&member.cues, rate),
        tape: feed,
        seat: seat.clone(),
    });
    Ok((seat, feed, [said.1, heard.1]))
}

impl Seat {
    pub fn meters(&self) -> &Meters {
        &self.shared.0
    }

    /// Gathers what is said in this frame, mixed or not.
    fn listen(&self, parts: &mut Parts, tick: Tick) {
        if parts.said_at.replace(tick.due) == Some(tick.due) {
            return;
        }
        parts.said.fill(0);
        if let Some(headset) = &mut parts.headset {
            headset.read(tick, false, &mut parts.said);
        }
        parts.clips.read_at(self.origin.position(tick), &mut parts.scratch);
        kernels::overlay(&mut parts.said, &parts.scratch);
        if let Some(surroundings) = &mut parts.surroundings {
            surroundings.add_to(&mut parts.said);
        }
        parts.recorded[0].write_at(self.origin.position(tick), &parts.said);
        self.meters().said.fetch_max(kernels::peak(&parts.said), Ordering::Relaxed);
        if let Some(line) = &mut parts.line {
            parts.origin = line.up.carry(&mut parts.said).origin;
        }
    }
}

impl Connection for Seat {
    fn can_speak(&self) -> bool {
        self.has_own_line
    }

    fn read(&mut self, tick: Tick, _: bool, samples: &mut [i16]) -> Reading {
        let Some(mut parts) = self.shared.1.try_lock() else { return Reading::default() };
        self.listen(&mut parts, tick);
        samples.copy_from_slice(&parts.said);
        Reading { origin: parts.origin, ..Reading::default() }
    }

    fn write(&mut self, tick: Tick, downlink: Downlink, outgoing: &mut Outgoing) {
        let Some(mut parts) = self.shared.1.try_lock() else { return };
        let parts = &mut *parts;
        self.listen(parts, tick);
        if parts.heard_at.replace(tick.due) == Some(tick.due) {
            return kernels::overlay(&mut parts.further, downlink.samples);
        }
        parts.scratch.copy_from_slice(downlink.samples);
        kernels::overlay(&mut parts.scratch, &parts.further);
        parts.further.fill(0);
        if let Some(line) = &mut parts.line {
            line.down.carry(&mut parts.scratch);
        }
        if let Some(surroundings) = &mut parts.surroundings {
            surroundings.hear(&parts.scratch);
        }
        let downlink = Downlink { samples: &parts.scratch, ..downlink };
        if let Some(headset) = &mut parts.headset {
            headset.write(tick, downlink, outgoing);
        }
        parts.recorded[1].write_at(self.origin.position(tick), downlink.samples);
        self.meters().heard.fetch_max(kernels::peak(downlink.samples), Ordering::Relaxed);
    }
}

/// One participant's clips on their way to the tape.
pub struct Feed {
    player: Player,
    tape: TapeWriter,
    seat: Seat,
}

/// The thread that reads the clips ahead. It ends when this is dropped.
pub struct Feeder {
    pub failures: mpsc::Receiver<String>,
    _stop: mpsc::Sender<()>,
}

impl Feeder {
    pub fn start(mut feeds: Vec<Feed>, origin: &Origin) -> io::Result<Self> {
        let (origin, (failed, failures), (stop, stopped)) =
            (origin.clone(), mpsc::channel(), mpsc::channel());
        let (mut fed_ms, mut samples) = (0, vec![0; origin.rate.samples(FEED_MS)]);
        let mut feed_ahead = move || {
            let now_ms = origin.now_ms();
            while fed_ms < now_ms + TAPE_MS / 3 {
                for feed in &mut feeds {
                    // While they are in no call, nothing else takes the old samples off the tape.
                    if feed.tape.room() < samples.len()
                        && let Some(mut parts) = feed.seat.shared.1.try_lock()
                    {
                        parts.clips.read_at(origin.rate.samples(now_ms) as Position, &mut []);
                    }
                    samples.fill(0);
                    let _ = feed
                        .player
                        .add_to(&mut samples)
                        .map_err(|why| failed.send(why.to_string()));
                    feed.tape.write_at(origin.rate.samples(fed_ms) as Position, &samples);
                }
                fed_ms += FEED_MS;
            }
        };
        feed_ahead();
        thread::Builder::new().name("vgcs-clips".to_owned()).spawn(move || {
            while stopped.recv_timeout(Duration::from_millis(FEED_MS))
                == Err(mpsc::RecvTimeoutError::Timeout)
            {
                feed_ahead();
            }
        })?;
        Ok(Self { failures, _stop: stop })
    }
}
