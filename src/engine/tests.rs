//! The engine in virtual time: a worker and the courier, turned by hand.

mod principles;

use assert_no_alloc::{assert_no_alloc, violation_count};

use std::sync::Arc;

use super::{assembly::assemble, courier::Courier, leg::Connection, worker::Worker, *};
use crate::{
    CallPriority, CallSettings, Command, Error, Event, EventKind, Name, Participant, Priority,
    Rate, Recipients, Refusal, ReleaseReason, Role,
};

pub struct Bench {
    pub engine: Engine,
    worker: Worker,
    courier: Courier,
    pub now: u64,
    wake_ups: u64,
}

impl Bench {
    pub fn new(settings: EngineSettings) -> Self {
        let (shared, mut workers, courier) = assemble(EngineSettings { threads: 1, ..settings });
        let threads = Arc::new(threads::Threads::none(&shared));
        Self {
            engine: Engine { shared, threads },
            worker: workers.remove(0),
            courier,
            now: 0,
            wake_ups: 0,
        }
    }

    /// Runs the audio thread alone, and fails if it allocates or frees.
    fn run_audio(&mut self, micros: u64) {
        let end = self.now + micros;
        while self.now < end {
            let next = assert_no_alloc(|| self.worker.poll(self.now));
            assert_eq!(violation_count(), 0, "the audio thread used the heap");
            self.now = next.unwrap_or(end).clamp(self.now, end);
            self.wake_ups += 1;
        }
    }

    pub fn run_micros(&mut self, micros: u64) {
        self.run_audio(micros);
        self.courier.deliver();
    }

    pub fn run(&mut self, ms: u64) {
        self.run_micros(ms * 1000);
    }

    pub fn open(&self, id: &str) -> CallHandle {
        let settings =
            CallSettings { rate: Rate::Hz8000, grant_tone: true, ..CallSettings::default() };
        self.engine.open(name(id), settings).unwrap()
    }

    fn join(&mut self, call: &CallHandle, who: &str, role: Role) -> AudioPort {
        let port = call.join(Participant::new(name(who), role)).unwrap();
        self.run(20);
        port.wait().unwrap()
    }
}

pub fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

fn drain(events: &mut Events) -> Vec<Event> {
    std::iter::from_fn(|| events.try_recv().unwrap()).collect()
}

#[test]
fn the_allocation_check_can_fail() {
    assert_no_alloc(|| drop(std::hint::black_box(vec![1u8])));
    assert!(violation_count() > 0);
}

#[test]
fn audio_thread_never_allocates_while_it_finds_and_removes_an_echo() {
    for rate in [Rate::Hz8000, Rate::Hz48000] {
        let mut bench = Bench::new(EngineSettings::default());
        let settings = CallSettings { rate, ..CallSettings::default() };
        let call = bench.engine.open(name("1"), settings).unwrap();
        let mut talker = bench.join(&call, "talker", Role::Subscriber);
        let mut desk = bench.join(&call, "desk", Role::Dispatcher);
        call.send(Command::uplink_request(name("talker"), Priority::Normal)).unwrap();
        let (mut random, mut frame) = (fastrand::Rng::with_seed(1), vec![0; rate.samples(20)]);
        for index in 0..200 {
            let peak = if index % 25 < 10 { 0 } else { 9000 };
            frame.fill_with(|| random.i16(-peak..=peak));
            talker.input.write(&frame);
            bench.run(20);
            desk.output.read(&mut frame);
            frame.iter_mut().for_each(|sample| *sample /= 8);
            desk.input.write(&frame);
        }
        let state = call.state().unwrap();
        bench.run(20);
        assert_eq!(state.wait().unwrap().participants[0].echo_db, Some(-18.0));
    }
}

#[test]
fn audio_thread_never_allocates_through_joins_leaves_and_talker_changes() {
    let mut bench = Bench::new(EngineSettings::default());
    let mut events = bench.engine.events();
    let mut random = fastrand::Rng::with_seed(1);
    let call = bench.open("1");
    let (mut ports, mut joining) = (Vec::<AudioPort>::new(), Vec::new());
    for _ in 0..2000 {
        for _ in 0..random.usize(..4) {
            let index = random.usize(..120);
            let who = name(&index.to_string());
            let role = [Role::Dispatcher, Role::Cell, Role::Listener, Role::Subscriber]
                [(index / 8).min(3)];
            let priority =
                [Priority::Normal, Priority::Privileged, Priority::Emergency][random.usize(..3)];
            let command = match random.usize(..12) {
                0..4 => {
                    let mut participant = Participant::new(who, role);
                    (participant.priority, participant.cell) =
                        (Priority::Emergency, Some(name("8")));
                    (participant.may_send_data, participant.may_reset_emergency) = (true, true);
                    joining.push(call.join(participant).unwrap());
                    continue;
                }
                4 => Command::leave(who),
                5 | 6 => Command::uplink_request(who, priority),
                7 => Command::emergency_reset(who),
                8 => Command::dtmf(name(&(index % 8).to_string()), ["###", "#**"][index % 2]),
                9 => Command::send_text(Some(who), "stop", Recipients::default()),
                10 => Command::move_to(who, name("9")),
                _ => {
                    call.state().unwrap();
                    continue;
                }
            };
            call.send(command).unwrap();
        }
        ports.retain(|port| !port.input.is_closed());
        for port in &mut ports {
            port.input.write(&std::array::from_fn::<_, 160, _>(|_| random.i16(..)));
        }
        bench.run(20);
        ports.extend(joining.drain(..).filter_map(|port| port.wait().ok()));
    }
    call.send(Command::release(None)).unwrap();
    bench.run(20);

    let events = drain(&mut events);
    let count = |is: fn(&EventKind) -> bool| events.iter().filter(|event| is(&event.kind)).count();
    assert!(count(|kind| matches!(kind, EventKind::Joined { .. })) > 200);
    assert!(count(|kind| matches!(kind, EventKind::Left { .. })) > 100);
    assert!(count(|kind| matches!(kind, EventKind::UplinkPreempted { .. })) > 20);
    assert_eq!(count(|kind| *kind == EventKind::Refused { reason: Refusal::ParticipantLimit }), 0);
    assert!(ports.iter().all(|port| port.output.is_closed()));
}

#[test]
fn audio_queued_before_a_grant_is_never_played() {
    let mut bench = Bench::new(EngineSettings::default());
    let call = bench.open("1");
    let mut driver = bench.join(&call, "driver", Role::Subscriber);
    let mut guard = bench.join(&call, "guard", Role::Listener);
    driver.input.write(&[-9000; 800]);
    call.send(Command::uplink_request(name("driver"), Priority::Normal)).unwrap();
    bench.run(20);
    driver.input.write(&[7; 200]);
    bench.run(80);

    let mut heard = [0; 1600];
    let count = guard.output.read(&mut heard);
    heard[..count].sort_unstable();
    assert_eq!((heard[0], heard.iter().filter(|&&sample| sample == 7).count()), (0, 200));
}

#[test]
fn a_reader_stalled_for_two_seconds_is_current_again() {
    let mut bench = Bench::new(EngineSettings::default());
    let call = bench.open("1");
    let mut driver = bench.join(&call, "driver", Role::Subscriber);
    let mut guard = bench.join(&call, "guard", Role::Listener);
    call.send(Command::uplink_request(name("driver"), Priority::Normal)).unwrap();
    let mut heard = [0; 160];
    for frame in 0..=150 {
        driver.input.write(&[frame; 160]);
        bench.run(20);
        if [100, 101, 115, 130, 131].contains(&frame) {
            let count = guard.output.read(&mut heard);
            assert!(heard[..count].iter().all(|&sample| sample == frame), "frame {frame}");
            assert!(count == 160 || frame == 100);
        }
    }
    assert!(guard.output.skipped() > 16_000);
}

#[test]
fn a_slow_receiver_learns_what_it_missed_and_audio_goes_on() {
    let mut bench = Bench::new(EngineSettings::default());
    let (mut slow, dropped) = (bench.engine.events(), bench.engine.events());
    drop(dropped);
    let call = bench.open("1");
    let mut desk = bench.join(&call, "desk", Role::Dispatcher);
    for _ in 0..400 {
        call.send(Command::dtmf(name("desk"), &"1".repeat(50))).unwrap();
        desk.output.read(&mut [0; 400]);
        bench.run(20);
        assert_eq!(desk.output.available(), 160);
    }
    assert_eq!(slow.try_recv(), Err(RecvError::Missed(20_001 - 16_384)));
    assert_eq!(drain(&mut slow).len(), 16_384);
}

#[test]
fn a_stalled_courier_loses_nothing_silently() {
    let mut bench = Bench::new(EngineSettings::default());
    let call = bench.open("1");
    bench.join(&call, "desk", Role::Dispatcher);
    let mut events = bench.engine.events();
    let mut sent = 0;
    while call.send(Command::dtmf(name("desk"), "1234567890")).is_ok() {
        sent += 10;
        bench.run_audio(20_000);
    }
    assert!(matches!(call.send(Command::leave(name("desk"))), Err(Error::QueueFull)));
    bench.run(20);
    let mut accounted = 0;
    while let Some(result) = events.try_recv().transpose() {
        accounted += if let Err(RecvError::Missed(count)) = result { count } else { 1 };
    }
    assert_eq!(accounted, sent);
    assert!(call.send(Command::leave(name("desk"))).is_ok());
}

#[test]
fn a_thousand_empty_calls_do_not_wake_the_thread() {
    let mut bench = Bench::new(EngineSettings::default());
    let mut events = bench.engine.events();
    let calls: Vec<_> = (0..1000).map(|id| bench.open(&id.to_string())).collect();
    bench.run(100);
    bench.wake_ups = 0;
    bench.run(30_000);
    assert_eq!(bench.wake_ups, 1);

    bench.join(&calls[0], "late", Role::Listener);
    bench.run(31_000);
    let events = drain(&mut events);
    assert_eq!((events[0].at_ms, events.len()), (30_100, 1001));
    let timed_out = EventKind::CallReleased { reason: ReleaseReason::NoActivity };
    assert!(events[1..].iter().all(|event| (event.at_ms, &event.kind) == (60_000, &timed_out)));
    assert!(bench.engine.calls().is_empty());
}

#[test]
fn a_call_that_panics_does_not_touch_another() {
    struct Faulty;
    impl Connection for Faulty {
        fn read(&mut self, _: Tick, _: bool, _: &mut [i16]) -> crate::call::Reading {
            Default::default()
        }
        fn write(&mut self, _: Tick, _: Downlink, _: &mut Outgoing) {
            panic!("a fault for the test");
        }
    }
    let mut bench = Bench::new(EngineSettings::default());
    let (bad, good) = (bench.open("bad"), bench.open("good"));
    let guard = bench.join(&good, "guard", Role::Listener);
    let mut events = bench.engine.events();
    bad.connect(Participant::new(name("x"), Role::Listener), Box::new(Faulty), ()).unwrap();
    bench.worker.poll(bench.now);
    bench.run(100);
    let last = drain(&mut events).pop().unwrap();
    assert_eq!(last.kind, EventKind::CallReleased { reason: ReleaseReason::Network });
    assert_eq!(last.call, Some(name("bad")));
    assert_eq!(guard.output.available(), 6 * 160);
}

#[test]
fn at_the_call_limit_a_higher_priority_preempts_the_lowest() {
    let mut bench = Bench::new(EngineSettings { max_calls: 2, ..EngineSettings::default() });
    let mut events = bench.engine.events();
    let open = |id, call_priority| {
        bench.engine.open(name(id), CallSettings { call_priority, ..CallSettings::default() })
    };
    let shunting = open("shunting", CallPriority::Level3).unwrap();
    open("drivers", CallPriority::Level2).unwrap();
    assert!(matches!(open("drivers", CallPriority::Level0), Err(Error::Refused(Refusal::Busy))));
    assert!(matches!(open("other", CallPriority::Level3), Err(Error::Refused(Refusal::CallLimit))));
    open("emergency", CallPriority::Level0).unwrap();
    bench.run(20);

    let released = drain(&mut events).pop().unwrap();
    assert_eq!(released.kind, EventKind::CallReleased { reason: ReleaseReason::Preempted });
    assert_eq!(released.call, Some(name("shunting")));
    assert!(matches!(shunting.send(Command::release(None)), Err(Error::Released)));
    assert_eq!(bench.engine.calls().len(), 2);
}

#[test]
fn packets_of_30_ms_are_due_evenly() {
    struct Ticks(std::sync::mpsc::SyncSender<u64>);
    impl Connection for Ticks {
        fn read(&mut self, _: Tick, _: bool, _: &mut [i16]) -> crate::call::Reading {
            Default::default()
        }
        fn write(&mut self, tick: Tick, _: Downlink, _: &mut Outgoing) {
            if (tick.at_ms + tick.ms).is_multiple_of(30) {
                self.0.try_send(tick.due).unwrap();
            }
        }
        fn needs_short_frames(&self) -> bool {
            true
        }
    }
    let (mut bench, (sender, dues)) =
        (Bench::new(EngineSettings::default()), std::sync::mpsc::sync_channel(100));
    bench
        .open("1")
        .connect(Participant::new(name("x"), Role::Listener), Box::new(Ticks(sender)), ())
        .unwrap();
    bench.run(1000);
    let dues: Vec<_> = dues.try_iter().collect();
    assert!(
        dues.len() == 33 && dues.windows(2).all(|pair| pair[1] - pair[0] == 30_000),
        "{dues:?}"
    );
}

#[test]
fn an_overloaded_engine_refuses_new_calls_and_makes_room_for_important_ones() {
    let bench = Bench::new(EngineSettings::default());
    let (_call, gauges, mut meter) =
        (bench.open("1"), bench.engine.gauges(), gauges::LoadMeter::default());
    let mut work = |window: u64, busy: u64| {
        meter.record(window * 100_000 - busy, window * 100_000, 1000, &gauges[0])
    };
    let open = |id, call_priority| {
        bench.engine.open(name(id), CallSettings { call_priority, ..CallSettings::default() })
    };
    work(1, 99_000);
    assert!(open("2", CallPriority::Level4).is_ok(), "one stall is no overload");
    work(2, 85_000);
    assert!(matches!(open("3", CallPriority::Level4), Err(Error::Refused(Refusal::CallLimit))));
    assert!(open("3", CallPriority::Level0).is_ok() && bench.engine.calls().len() == 2);
}

#[cfg(feature = "rtp")]
#[test]
fn rtp_legs_of_every_codec_never_allocate() {
    let mut bench = Bench::new(EngineSettings::default());
    let (call, ports) = (bench.open("1"), crate::RtpPorts::new(None, 31_000..=31_999).unwrap());
    let mut peers = Vec::new();
    for (index, codec) in crate::Codec::ALL.iter().enumerate() {
        let peer = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        peer.set_nonblocking(true).unwrap();
        let rtp = crate::RtpSettings {
            dtmf_payload_type: Some(101),
            latch: index == 0,
            ..crate::RtpSettings::new(peer.local_addr().unwrap(), *codec)
        };
        let role = if index >= 5 { Role::Subscriber } else { Role::Dispatcher };
        peers.push((
            peer,
            call.join_rtp(Participant::new(name(codec.as_str()), role), &ports, &rtp).unwrap(),
        ));
    }
    call.send(Command::uplink_request(name("l16"), Priority::Normal)).unwrap();
    call.send(Command::talk_start(name("gsm"))).unwrap();
    for _ in 0..400 {
        bench.run(20);
        for (peer, _) in &peers {
            let mut packet = [0; 2000];
            while let Ok((length, bridge)) = peer.recv_from(&mut packet) {
                // Under its own SSRC, or the bridge would take it for a loop.
                packet[8] ^= 1;
                peer.send_to(&packet[..length], bridge).unwrap();
            }
        }
    }
    assert!(
        peers.into_iter().all(|(_, stream)| stream.wait().unwrap().stats().packets_received > 300)
    );
}

#[test]
fn other_calls_run_between_the_slices_of_a_wide_one() {
    let mut bench = Bench::new(EngineSettings::default());
    let (wide, other) = (bench.open("1"), bench.open("2"));
    let guard = bench.join(&other, "guard", Role::Listener);
    let joins =
        (0..600).map(|cell| wide.join(Participant::new(name(&cell.to_string()), Role::Cell)));
    let joins: Vec<_> = joins.map(Result::unwrap).collect();
    bench.run(20);
    let cells: Vec<_> = joins.into_iter().map(|join| join.wait().unwrap()).collect();
    let heard = || [&cells[0], &guard, &cells[599]].map(|port| port.output.available());

    let before = heard();
    bench.worker.poll(bench.now + 19_999);
    assert_eq!(heard(), [before[0] + 160, before[1] + 160, before[2]]);
    let left = wide.send(Command::leave(name("599"))).unwrap();
    bench.now += 19_999;
    bench.run_micros(1);
    assert_eq!(heard()[2], before[2] + 160);
    assert_eq!(left.wait().unwrap()[0].kind, EventKind::Left { by: None });
}

#[test]
fn a_dispatcher_whose_port_is_dropped_stops_talking() {
    let mut bench = Bench::new(EngineSettings::default());
    let (call, mut events) = (bench.open("1"), bench.engine.events());
    let port = bench.join(&call, "control", Role::Dispatcher);
    call.send(Command::talk_start(name("control"))).unwrap();
    bench.run(6000);
    assert_eq!(drain(&mut events).pop().unwrap().kind, EventKind::DispatcherTalking);
    drop(port);
    bench.run(5100);
    let kinds: Vec<_> = drain(&mut events).into_iter().map(|event| event.kind).collect();
    assert_eq!(kinds, [EventKind::MediaLost, EventKind::DispatcherSilent]);
}

#[test]
fn a_flood_of_requests_leaves_room_in_the_queue_for_an_emergency() {
    let mut bench = Bench::new(EngineSettings::default());
    let (flooded, quiet) = (bench.open("1"), bench.open("2"));
    let driver = Participant {
        priority: Priority::Emergency,
        ..Participant::new(name("driver"), Role::Subscriber)
    };
    quiet.send(Command::join(driver)).unwrap();
    while flooded.send(Command::leave(name("nobody"))).is_ok() {}
    let request = |priority| quiet.send(Command::uplink_request(name("driver"), priority));
    assert!(matches!(request(Priority::Privileged), Err(Error::QueueFull)));
    let granted = request(Priority::Emergency).unwrap();
    let settings = CallSettings { call_priority: CallPriority::Level0, ..CallSettings::default() };
    let joined = bench
        .engine
        .open(name("3"), settings)
        .unwrap()
        .join(Participant::new(name("1001"), Role::Cell))
        .unwrap();
    bench.run(40);
    assert!(matches!(granted.wait().unwrap()[0].kind, EventKind::UplinkGranted { .. }));
    assert!(joined.wait().is_ok());
}

#[test]
fn an_emergency_may_use_the_load_that_is_reserved_for_it() {
    let bench = Bench::new(EngineSettings { emergency_reserve: 0.25, ..EngineSettings::default() });
    bench.open("1");
    let directory = &mut bench.engine.shared.control.lock().directory;
    let mut victim = |load, call_priority| {
        directory.load = load;
        let settings = CallSettings { call_priority, ..CallSettings::default() };
        directory.open(name("2"), settings).map(|plan| plan.preempts)
    };
    assert_eq!(victim(0.7, CallPriority::Level4), Ok(None));
    assert_eq!(victim(0.8, CallPriority::Level4), Err(Refusal::CallLimit));
    assert_eq!(victim(0.8, CallPriority::Level0), Ok(None));
    assert_eq!(victim(1.1, CallPriority::Level0), Ok(Some(name("1"))));
}
