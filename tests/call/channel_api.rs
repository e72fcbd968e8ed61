//! The engine on its real threads. Nothing here depends on how fast they run.

use std::time::Duration;

use assert_no_alloc::{AllocDisabler, assert_no_alloc, violation_count};
use futures_lite::future::block_on;
use vgcs_bridge::*;

#[global_allocator]
static ALLOCATOR: AllocDisabler = AllocDisabler;

fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

#[test]
fn handles_work_from_any_thread_and_events_come_blocking_polling_or_async() {
    fn shareable<T: Clone + Send + Sync + 'static>(value: &T) -> T {
        value.clone()
    }
    let engine = Engine::start(EngineSettings::default()).unwrap();
    let mut events = engine.events();
    assert_eq!(events.try_recv(), Ok(None));
    assert_eq!(events.recv_timeout(Duration::from_millis(1)), Ok(None));

    let call = shareable(&engine).open(name("7"), CallSettings::default()).unwrap();
    let elsewhere = shareable(&call);
    let join =
        move || elsewhere.join(Participant::new(name("driver"), Role::Subscriber)).unwrap().wait();
    let port = std::thread::spawn(join).join().unwrap().unwrap();
    assert!(matches!(
        events.recv().unwrap().kind,
        EventKind::Joined { role: Role::Subscriber, .. }
    ));

    let pending = call.send(Command::uplink_request(name("driver"), Priority::Normal)).unwrap();
    let granted = block_on(events.recv_async()).unwrap();
    let caused = block_on(pending.into_future()).unwrap();
    assert_eq!(caused, [granted, events.try_recv().unwrap().unwrap()]);
    assert_eq!(caused[1].call, Some(name("7")));
    assert!(matches!(caused[1].kind, EventKind::TalkerMuted { .. }));
    assert_eq!(call.state().unwrap().wait().unwrap().talker.unwrap().who, name("driver"));

    engine.stop();
    let last = std::iter::from_fn(|| events.recv().ok()).last().unwrap();
    assert!(matches!(last.kind, EventKind::CallReleased { reason: ReleaseReason::Network, .. }));
    assert!(port.input.is_closed() && events.recv() == Err(RecvError::Stopped));
    assert!(matches!(call.send(Command::release(None)), Err(Error::Stopped)));
}

#[test]
fn one_engine_runs_many_calls_and_keeps_them_apart() {
    let engine = Engine::start(EngineSettings::default()).unwrap();
    let calls: Vec<_> = (1..=50i16)
        .map(|id| {
            let mut settings = CallSettings::default();
            settings.originator = Some(name("driver"));
            let call = engine.open(name(&id.to_string()), settings).unwrap();
            let join = |who, role| call.join(Participant::new(name(who), role)).unwrap();
            (id, join("driver", Role::Subscriber), join("guard", Role::Listener))
        })
        .collect();
    for (id, driver, guard) in calls {
        let (mut driver, mut guard) = (driver.wait().unwrap(), guard.wait().unwrap());
        let mut heard = [0; 320];
        let arrived = (0..10_000).any(|_| {
            driver.input.write(&[id; 320]);
            std::thread::sleep(Duration::from_millis(1));
            guard.output.read(&mut heard);
            assert!(heard.iter().all(|&sample| sample == 0 || sample == id));
            heard.contains(&id)
        });
        assert!(arrived);
    }
}

#[test]
fn a_refused_join_and_a_bad_setting_say_why() {
    let engine = Engine::start(EngineSettings::default()).unwrap();
    let call = engine.open(name("7"), CallSettings::default()).unwrap();
    let join = |index: usize| {
        call.join(Participant::new(name(&index.to_string()), Role::Dispatcher)).unwrap()
    };
    let sixth = (0..6).map(join).collect::<Vec<_>>().pop().unwrap();
    assert!(matches!(sixth.wait(), Err(Error::Refused(Refusal::DispatcherLimit))));

    let mut settings = CallSettings::default();
    settings.frame = Duration::from_millis(30);
    assert_eq!(
        engine.open(name("8"), settings).unwrap_err().to_string(),
        "frame: a frame is 5ms, 10ms or 20ms"
    );
    assert!(call.join(Participant::new(name("mix"), Role::Listener)).is_err());
}

#[test]
fn a_call_is_set_up_through_the_register() {
    let mut group = Group::new(name("299"), Some(name("12345")), vec![name("1001")]);
    group.initiate.push("control".to_owned());
    let mut settings = EngineSettings::default();
    settings.register.add_group(group).unwrap();
    let engine = Engine::start(settings).unwrap();
    let mut driver = Participant::new(name("driver"), Role::Subscriber);
    driver.cell = Some(name("1001"));

    let setup = Setup::new(driver.clone(), name("299"));
    let call = engine.set_up(&setup).unwrap();
    assert_eq!(call.id(), name("12345299"));
    assert!(matches!(engine.set_up(&setup), Err(Error::Refused(Refusal::Busy))));
    let dispatcher =
        Setup::new(Participant::new(name("control"), Role::Dispatcher), name("12345299"));
    let found = engine.set_up(&dispatcher).unwrap();
    assert_eq!((found.id(), found.is_new(), call.is_new()), (call.id(), false, true));
    assert!(engine.groups(Some(&name("299")), Some(&name("1001")))[0].ongoing);
    assert_eq!(engine.groups(None, Some(&name("1002"))), []);
    let mut promotion = Change::default();
    promotion.may_release = Some(true);
    call.send(Command::join(dispatcher.originator)).unwrap();
    let refused = call.send(Command::change(name("control"), promotion)).unwrap().wait().unwrap();
    assert!(matches!(refused[0].kind, EventKind::Refused { reason: Refusal::NotAuthorized, .. }));

    let caused = |command| call.send(command).unwrap().wait().unwrap();
    caused(Command::join(Participant::new(name("other"), Role::Subscriber)));
    let early = caused(Command::uplink_request(name("other"), Priority::Normal));
    assert!(matches!(early[0].kind, EventKind::UplinkRejected { reason: Refusal::Busy, .. }));
    assert!(matches!(caused(Command::join(driver))[1].kind, EventKind::UplinkGranted { .. }));
    let cell = Command::join(Participant::new(name("1001"), Role::Cell));
    assert!(matches!(caused(cell)[1].kind, EventKind::CallEstablished { .. }));
    caused(Command::release(Some(name("driver"))));
    assert!(engine.set_up(&setup).is_ok(), "the release clears the on-going flag");
}

#[test]
fn stepping_by_hand_never_allocates() {
    let mut call = Call::new(CallSettings::default()).unwrap();
    let mut granted = 0;
    for round in 0..300 {
        let who = name(&round.to_string());
        let role = [Role::Subscriber, Role::Dispatcher, Role::Listener][round % 3];
        call.send(Command::join(Participant::new(who, role))).unwrap();
        call.send(Command::uplink_request(who, Priority::Normal)).unwrap();
        call.send(Command::dtmf(who, "###")).unwrap();
        call.send(Command::mute_dispatcher(who)).unwrap();
        call.announce(&[1000; 500]).unwrap();
        if round >= 2 && round % 3 != 1 {
            call.send(Command::leave(name(&(round - 2).to_string()))).unwrap();
        }
        assert_no_alloc(|| {
            call.step(|_, samples| samples.fill(20_000));
            while let Some(event) = call.next_event() {
                granted += usize::from(matches!(event.kind, EventKind::UplinkGranted { .. }));
            }
        });
    }
    assert_eq!((violation_count(), granted), (0, 100));
}

#[test]
fn floats_go_in_and_out_of_a_call_that_is_stepped_by_hand() {
    let mut lab = crate::lab::Lab::new(serde_json::json!({}), "driver:subscriber guard:listener");
    lab.send("driver", "uplink-request").run(40);
    lab.call.step_as(|_, frame: &mut [f32]| frame[..3].copy_from_slice(&[0.25, -0.5, f32::NAN]));
    assert!(lab.call.output_as::<f32>("guard").unwrap().take(4).eq([0.25, -0.5, 0.0, 0.0]));
    assert_eq!(lab.call.output("guard").unwrap()[..2], [8192, -16_384]);
}

#[test]
fn a_state_shows_what_was_sent_before_it_and_the_events_go_on_from_there() {
    let engine = Engine::start(EngineSettings::default()).unwrap();
    let [call, other] =
        ["7", "8"].map(|id| engine.open(name(id), CallSettings::default()).unwrap());
    for round in 0..20 {
        let who = name(&round.to_string());
        call.send(Command::join(Participant::new(who, Role::Subscriber))).unwrap();
        call.send(Command::uplink_request(who, Priority::Normal)).unwrap();
        let state = call.state().unwrap().wait().unwrap();
        assert_eq!((state.talker.unwrap().who, state.participants.len()), (who, round + 1));

        other.send(Command::leave(who)).unwrap().wait().unwrap();
        call.send(Command::uplink_revoke(None)).unwrap().wait().unwrap();
        let mut events = engine.events().after(state.last_event).of_call(call.id());
        let mut kinds = std::iter::from_fn(|| events.try_recv().unwrap()).map(|event| event.kind);
        let next = kinds.find(|kind| !matches!(kind, EventKind::UplinkBusy { .. }));
        assert!(matches!(next, Some(EventKind::UplinkFree { .. })), "{next:?}");
    }
}

#[test]
fn a_talker_whose_port_is_dropped_or_starved_loses_the_uplink() {
    let engine = Engine::start(EngineSettings::default()).unwrap();
    for is_dropped in [false, true] {
        let mut settings = CallSettings::default();
        settings.media_timeout = Some(Duration::from_millis(200));
        settings.originator = Some(name("driver"));
        let call = engine.open(name(&is_dropped.to_string()), settings).unwrap();
        let mut events = engine.events().of_call(call.id());
        let port = call.join(Participant::new(name("driver"), Role::Subscriber)).unwrap().wait();
        let _kept = (!is_dropped).then_some(port);
        let freed =
            std::iter::from_fn(|| events.recv().ok()).take(20).find_map(|event| match event.kind {
                EventKind::UplinkFree { reason, .. } => Some(reason),
                _ => None,
            });
        assert_eq!(freed, Some(FreeReason::MediaLost));
    }
}

#[test]
fn a_recording_holds_the_mix_and_gives_its_place_back() {
    let engine = Engine::start(EngineSettings::default()).unwrap();
    let call = engine.open(name("7"), CallSettings::default()).unwrap();
    let mut recordings: Vec<_> = (0..4).map(|_| call.record().unwrap().wait().unwrap()).collect();
    assert!(matches!(call.record().unwrap().wait(), Err(Error::Refused(Refusal::Busy))));
    recordings.pop();
    let mut recording = call.record().unwrap().wait().unwrap();

    let (mut events, said) = (engine.events(), crate::support::sine(400.0, 0.3, 16_000, 500));
    call.send(Command::join(Participant::new(name("guard"), Role::Listener))).unwrap();
    call.announce(&said).unwrap();
    while !matches!(events.recv().unwrap().kind, EventKind::AnnouncementEnded { .. }) {}
    let mut heard = vec![0; recording.available()];
    recording.read(&mut heard);
    assert!(heard.windows(7000).any(|part| part == &said[500..7500]));
    assert_eq!(call.state().unwrap().wait().unwrap().participants.len(), 1);
}

#[test]
fn what_is_said_at_once_after_joining_is_heard() {
    let engine = Engine::start(EngineSettings::default()).unwrap();
    let mut settings = CallSettings::default();
    settings.originator = Some(name("driver"));
    let call = engine.open(name("7"), settings).unwrap();
    let mut recording = call.record().unwrap().wait().unwrap();
    let join = |who, role| call.join(Participant::new(name(who), role)).unwrap().wait().unwrap();
    let _guard = join("guard", Role::Listener);
    join("driver", Role::Subscriber).input.write(&[1234; 640]);
    crate::support::desk::eventually("the first word is heard", || {
        let mut heard = [0; 16_000];
        recording.read(&mut heard);
        heard.contains(&1234).then_some(())
    });
}
