//! A relay's audio thread. It has no clock and no buffer: each packet is passed on as it comes.
//!
//! Like the engine's threads it never allocates or frees; what it is done with goes back to be dropped.

use std::{
    io,
    os::fd::AsRawFd,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc::{self, Receiver, SyncSender},
    },
    thread,
};

use mio::{Events, Interest, Poll, Registry, Token, Waker, unix::SourceFd};

use super::{
    seal::{Seal, Sealer},
    trunk::{Down, MOST_SPEAKERS, UP_HEAD, up_head},
};
use crate::{
    Rate,
    call::MOST_MEMBERS,
    clock,
    engine::{Connection, Downlink, Tick, ask_for_realtime},
    media::LONGEST_PACKET,
    mixer::{LONGEST_FRAME_MS, Output},
    rtp::{Port, RtpConnection},
    udp::{Outgoing, Socket},
};

const MOST_CALLS: usize = 16_384;
const QUEUE: usize = 4096;
const WAKE: Token = Token(0);
const SIGN_OF_LIFE_MS: u64 = 100;

pub struct Member {
    number: u32,
    connection: RtpConnection,
    /// What they hear, while the anchor wants their audio.
    as_speaker: Option<u8>,
}

#[expect(clippy::vec_box, reason = "a box is how a member comes and goes without allocating")]
pub struct Branch {
    key: u64,
    port: Port,
    rate: Rate,
    /// When the anchor was last heard, on the engine's clock.
    heard: Arc<AtomicU64>,
    last: Option<Tick>,
    members: Vec<Box<Member>>,
    samples: Vec<i16>,
    seal: Seal,
}

/// Each has the key of its trunk.
pub enum Change {
    Open(Box<Branch>),
    Close(u64),
    Add(u64, Box<Member>),
    Remove(u64, u32),
}

impl Change {
    /// The port is connected to the anchor's.
    pub fn open(key: u64, port: Port, rate: Rate, heard: Arc<AtomicU64>, seal: Seal) -> Self {
        let (members, samples) = (
            Vec::with_capacity(MOST_MEMBERS),
            vec![0; (2 + MOST_SPEAKERS) * rate.samples(LONGEST_FRAME_MS)],
        );
        Self::Open(Box::new(Branch { key, port, rate, heard, last: None, members, samples, seal }))
    }

    pub fn add(key: u64, number: u32, connection: RtpConnection) -> Self {
        Self::Add(key, Box::new(Member { number, connection, as_speaker: None }))
    }
}

pub struct Fanout {
    changes: SyncSender<Change>,
    waker: Waker,
}

impl Fanout {
    pub fn start(realtime: bool) -> io::Result<Self> {
        let (poll, (changes, inbox), (spent, bin)) =
            (Poll::new()?, mpsc::sync_channel(QUEUE), mpsc::sync_channel(QUEUE));
        let waker = Waker::new(poll.registry(), WAKE)?;
        thread::Builder::new()
            .name("vgcs-relay-bin".to_owned())
            .spawn(move || bin.into_iter().for_each(drop))?;
        thread::Builder::new().name("vgcs-relay".to_owned()).spawn(move || {
            if realtime {
                ask_for_realtime();
            }
            run(poll, &inbox, &spent);
        })?;
        Ok(Self { changes, waker })
    }

    pub fn send(&self, change: Change) {
        if self.changes.send(change).is_err() || self.waker.wake().is_err() {
            tracing::error!("the relay's audio thread has stopped");
        }
    }
}

fn watch(registry: &Registry, socket: &Socket, key: u64, is_wanted: bool) {
    let mut source = SourceFd(&socket.as_raw_fd());
    let _ = if is_wanted {
        registry.register(&mut source, Token(key as usize), Interest::READABLE)
    } else {
        registry.deregister(&mut source)
    };
}

fn run(mut poll: Poll, inbox: &Receiver<Change>, spent: &SyncSender<Change>) {
    // By key.
    let (mut branches, mut ready) =
        (Vec::<Box<Branch>>::with_capacity(MOST_CALLS), Events::with_capacity(256));
    let find =
        |branches: &[Box<Branch>], key| branches.binary_search_by_key(&key, |branch| branch.key);
    let mut outgoing = Outgoing::default();
    loop {
        let _ = poll.poll(&mut ready, None);
        for event in &ready {
            if let Ok(index) = find(&branches, event.token().0 as u64) {
                branches[index].serve(poll.registry(), &mut outgoing);
            }
        }
        for change in inbox.try_iter() {
            let key = match &change {
                Change::Open(branch) => branch.key,
                Change::Close(key) | Change::Add(key, _) | Change::Remove(key, _) => *key,
            };
            let done = match (change, find(&branches, key)) {
                (Change::Open(branch), Err(index)) if branches.len() < MOST_CALLS => {
                    watch(poll.registry(), &branch.port.rtp, key, true);
                    branches.insert(index, branch);
                    None
                }
                (Change::Close(_), Ok(index)) => {
                    let branch = branches.remove(index);
                    branch.members.iter().filter(|member| member.as_speaker.is_some()).for_each(
                        |member| watch(poll.registry(), member.connection.socket(), key, false),
                    );
                    Some(Change::Open(branch))
                }
                (Change::Add(_, member), Ok(index)) => {
                    branches[index].add(member).map(|spent| Change::Add(key, spent))
                }
                (Change::Remove(_, number), Ok(index)) => branches[index]
                    .members
                    .extract_if(.., |member| member.number == number)
                    .next()
                    .map(|member| {
                        watch(poll.registry(), member.connection.socket(), key, false);
                        Change::Add(key, member)
                    }),
                (unusable, _) => Some(unusable),
            };
            if let Some(done) = done {
                let _ = spent.try_send(done);
            }
        }
    }
}

impl Branch {
    /// A member who is there already goes on with the new connection, on the same port. Gives what is left over.
    fn add(&mut self, mut new: Box<Member>) -> Option<Box<Member>> {
        if let Some(member) = self.members.iter_mut().find(|it| it.number == new.number) {
            new.connection.succeed(&mut member.connection);
            std::mem::swap(&mut new.connection, &mut member.connection);
        } else if self.members.len() < MOST_MEMBERS {
            self.members.push(new);
            return None;
        }
        Some(new)
    }

    fn serve(&mut self, registry: &Registry, outgoing: &mut Outgoing) {
        let Self { key, port, rate, heard, last, members, samples, seal: Seal { sealer, opener } } =
            self;
        port.rtp.drain(|packet, _| {
            let Some(down) = opener
                .open(packet)
                .and_then(|packet| Down::parse(packet, *key))
                .filter(|down| last.is_none_or(|last| down.at_ms > last.at_ms))
            else {
                return;
            };
            let tick = *last.insert(Tick { due: clock::now(), at_ms: down.at_ms, ms: down.ms });
            heard.store(tick.due, Ordering::Relaxed);
            for member in members.iter_mut() {
                let was_speaker =
                    std::mem::replace(&mut member.as_speaker, down.speaker(member.number))
                        .is_some();
                if was_speaker != member.as_speaker.is_some() {
                    watch(registry, member.connection.socket(), *key, !was_speaker);
                    // What waited from before the grant is not played after it.
                    member.connection.pass_on(tick, |_| {});
                }
            }
            send_up(*key, port, sealer, members, tick);
            play(&down, tick, *rate, members, samples, outgoing);
            if tick.at_ms % SIGN_OF_LIFE_MS < tick.ms {
                send(port, sealer, &up_head(*key, 0));
            }
        });
        if let Some(tick) = *last {
            send_up(*key, port, sealer, members, tick);
        }
    }
}

fn send(port: &Port, sealer: &mut Sealer, packet: &[u8]) {
    if let Some(sealed) = sealer.seal(packet) {
        port.rtp.send_packet(sealed);
    }
}

fn send_up(key: u64, port: &Port, sealer: &mut Sealer, members: &mut [Box<Member>], tick: Tick) {
    for member in members.iter_mut().filter(|member| member.as_speaker.is_some()) {
        let mut packet = [0; UP_HEAD + LONGEST_PACKET];
        packet[..UP_HEAD].copy_from_slice(&up_head(key, member.number));
        member.connection.pass_on(tick, |rtp| {
            packet[UP_HEAD..][..rtp.len()].copy_from_slice(rtp);
            send(port, sealer, &packet[..UP_HEAD + rtp.len()]);
        });
    }
}

fn play(
    down: &Down,
    tick: Tick,
    rate: Rate,
    members: &mut [Box<Member>],
    samples: &mut [i16],
    outgoing: &mut Outgoing,
) {
    let length = rate.samples(tick.ms);
    // The last place is past every frame that a packet can hold, and so is silence.
    let place = |member: &Member| member.as_speaker.unwrap_or(0).min(MOST_SPEAKERS as u8 + 1);
    for (index, frame) in (0..=MOST_SPEAKERS as u8 + 1).zip(samples.chunks_exact_mut(length)) {
        down.read_frame(index, frame);
    }
    for is_prepared in [false, true] {
        for member in members.iter_mut() {
            let index = usize::from(place(member));
            let downlink = Downlink {
                samples: &samples[index * length..][..length],
                output: Output(place(member)),
                is_full_mix: index == 0,
            };
            if is_prepared {
                member.connection.write(tick, downlink, outgoing)
            } else {
                member.connection.prepare(tick, downlink)
            }
        }
    }
    outgoing.flush();
}
