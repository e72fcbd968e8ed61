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
    assert_eq!(engine.set_up(&dispatcher).unwrap().id(), call.id());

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
