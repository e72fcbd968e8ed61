//! Four principles over random stories, with a register, cells that come and go, and limits:
//!
//! 1. Nothing of a lower level stops an emergency.
//! 2. Whoever holds the uplink can be heard, or loses it.
//! 3. The register decides entitlements.
//! 4. Events, states and acknowledgements tell the truth.

use std::{collections::BTreeMap, time::Duration};

use proptest::{collection::vec, prelude::*};

use super::{Bench, drain, name};
use crate::*;

const MAX_TALK_MS: u64 = 900;
const MEDIA_TIMEOUT_MS: u64 = 300;
const TXX_MS: u64 = 600;
const CELLS: [&str; 3] = ["c0", "c1", "c2"];
const SUBSCRIBERS: [&str; 5] = ["chief", "driver", "guard", "shunter", "stranger"];
const DISPATCHERS: [&str; 8] = ["listed0", "listed1", "d2", "d3", "d4", "d5", "d6", "d7"];
/// The first three are the groups' references.
const IDS: [&str; 4] = ["1", "2", "3", "plain"];

fn register(on_demand: bool) -> Register {
    let mut register = Register::default();
    for (id, level) in
        IDS.into_iter().zip([CallPriority::Level4, CallPriority::Level3, CallPriority::Level0])
    {
        let mut group = Group::new(name(id), None, CELLS.map(name).into());
        group.call_priority = Some(level);
        group.cells_on_demand = Some(on_demand);
        group.establish = vec!["listed0".into(), "listed1".into()];
        register.add_group(group).unwrap();
    }
    for who in &SUBSCRIBERS[..4] {
        let mut subscription =
            Subscription::new(name(who), IDS[..3].iter().map(|id| name(id)).collect());
        subscription.priority = entitlement(who);
        subscription.may_reset_emergency = *who == "chief";
        subscription.max_call_priority = Some(CallPriority::Level2);
        register.add_subscription(subscription).unwrap();
    }
    register
}

fn entitlement(who: &str) -> Priority {
    match who {
        "chief" | "driver" => Priority::Emergency,
        "guard" => Priority::Privileged,
        _ => Priority::Normal,
    }
}

struct Seen {
    role: Role,
    cell: Option<Name>,
}

/// A call as its events show it.
#[derive(Default)]
struct Picture {
    level: CallPriority,
    is_groups: bool,
    emergency: bool,
    members: BTreeMap<Name, Seen>,
    talker: Option<(Name, Priority)>,
    rose_ms: u64,
    /// When each mobile has been in a cell that was up, or in a plain call. The last span may be open.
    covered: BTreeMap<Name, Vec<std::ops::Range<u64>>>,
    unheard_since_ms: Option<u64>,
}

impl Picture {
    fn is_emergency(&self) -> bool {
        self.emergency || self.level >= CallPriority::Level0
    }

    fn is_up(&self, cell: Option<Name>) -> bool {
        cell.and_then(|cell| self.members.get(&cell)).is_some_and(|it| it.role == Role::Cell)
    }

    fn follow(&mut self, event: &Event, joining_cell: Option<Name>) {
        let who = || event.who.unwrap();
        match event.kind {
            EventKind::CallSetUp { call_priority } => {
                self.level = call_priority;
                self.is_groups = true;
            }
            EventKind::Joined { role } => {
                assert!(self.members.insert(who(), Seen { role, cell: joining_cell }).is_none())
            }
            EventKind::Left { .. } => assert!(self.members.remove(&who()).is_some()),
            EventKind::Moved { cell } => self.members.get_mut(&who()).unwrap().cell = Some(cell),
            EventKind::UplinkGranted { priority, .. } => {
                assert!(!self.is_groups || priority <= entitlement(&who()), "3: {event:?}");
                let before = self.talker.replace((who(), priority));
                if before.is_none_or(|(_, held)| held < priority && priority == Priority::Emergency)
                {
                    self.rose_ms = event.at_ms;
                    self.unheard_since_ms = None;
                }
            }
            EventKind::UplinkBusy { priority, emergency, .. } => {
                assert_eq!(emergency, self.emergency, "4");
                assert_eq!(self.talker.replace((who(), priority)).unwrap().0, who(), "4");
            }
            EventKind::UplinkFree { reason } => {
                assert_eq!(self.talker.take().unwrap().0, who(), "4");
                assert!(
                    reason != FreeReason::MaxTalk || event.at_ms >= self.rose_ms + MAX_TALK_MS,
                    "1"
                );
            }
            EventKind::UplinkPreempted { .. } => {
                assert!(self.talker.take().unwrap().1 < Priority::Emergency, "1")
            }
            EventKind::EmergencySet => self.emergency = true,
            EventKind::EmergencyReset => {
                assert!(!self.is_groups || who() == name("chief"), "3: {event:?}");
                self.emergency = false;
            }
            EventKind::Notification { emergency, .. } => assert_eq!(emergency, self.emergency, "4"),
            EventKind::CellRequested { .. } | EventKind::CellMissing => {
                assert!(!self.is_up(event.who), "4")
            }
            EventKind::Acknowledgement { started_ms, ended_ms, .. } if self.is_groups => {
                let holds =
                    |span: &std::ops::Range<u64>| span.start <= started_ms && ended_ms <= span.end;
                assert!(self.covered[&who()].iter().any(holds), "4: {event:?}");
            }
            EventKind::CallReleased { reason: ReleaseReason::Preempted } => {
                assert!(!self.is_emergency(), "1")
            }
            _ => {}
        }
        self.note_coverage(event.at_ms);
    }

    fn note_coverage(&mut self, now_ms: u64) {
        let is_covered = |seen: &Seen| !self.is_groups || self.is_up(seen.cell);
        let now: Vec<_> = self.members.iter().map(|(who, seen)| (*who, is_covered(seen))).collect();
        for (who, is_covered) in now {
            let spans = self.covered.entry(who).or_default();
            match spans.last_mut() {
                Some(last) if last.end >= now_ms => {
                    last.end = if is_covered { u64::MAX } else { now_ms }
                }
                _ if is_covered => spans.push(now_ms..u64::MAX),
                _ => {}
            }
        }
    }
}

struct World {
    bench: Bench,
    events: Events,
    pictures: BTreeMap<Name, Picture>,
    ports: Vec<(Name, Name, AudioPort)>,
}

impl World {
    /// Runs a frame, and checks every call.
    fn turn(&mut self, joining_cell: Option<Name>) {
        self.ports.retain(|(.., port)| !port.input.is_closed());
        for (.., port) in &mut self.ports {
            port.input.write(&[1000; 160]);
        }
        self.bench.run(20);
        let calls = self.bench.engine.calls();
        let states: Vec<_> = calls.iter().map(|call| call.state().unwrap()).collect();
        self.bench.run_micros(1);
        for event in drain(&mut self.events) {
            let id = event.call.unwrap();
            self.pictures.entry(id).or_default().follow(&event, joining_cell);
            if matches!(event.kind, EventKind::CallReleased { .. }) {
                self.pictures.remove(&id);
            }
        }
        for (call, state) in calls.iter().zip(states) {
            if let (Ok(state), true) = (state.wait(), self.pictures.contains_key(&call.id())) {
                self.check(call.id(), &state);
            }
        }
    }

    fn check(&mut self, id: Name, state: &CallState) {
        let picture = self.pictures.get_mut(&id).unwrap();
        let everyone = || state.participants.iter().map(|it| &it.participant);
        assert!(
            everyone()
                .map(|it| (it.name, it.role))
                .eq(picture.members.iter().map(|(who, it)| (*who, it.role))),
            "4"
        );
        assert_eq!(state.talker.as_ref().map(|it| (it.who, it.priority)), picture.talker, "4");
        assert_eq!((state.emergency, state.call_priority), (picture.emergency, picture.level), "4");
        for it in everyone().filter(|_| picture.is_groups) {
            let decided = (entitlement(&it.name), it.name == name("chief"), false);
            assert_eq!((it.priority, it.may_reset_emergency, it.may_release), decided, "3");
        }

        let has_port = |who: Name| {
            self.ports
                .iter()
                .any(|(call, owner, port)| (*call, *owner) == (id, who) && !port.input.is_closed())
        };
        let is_unheard = picture.talker.is_some_and(|(who, _)| {
            let cell = picture.members[&who].cell;
            !(has_port(who) || picture.is_up(cell) && cell.is_some_and(has_port))
        });
        if is_unheard && state.established && picture.members.keys().copied().any(has_port) {
            let since_ms = *picture.unheard_since_ms.get_or_insert(state.at_ms);
            assert!(state.at_ms <= since_ms + MEDIA_TIMEOUT_MS + 40, "2");
        } else {
            picture.unheard_since_ms = None;
        }
    }

    fn set_up(&mut self, id: Name, who: &str, cell: Name, choice: usize) {
        let mut originator = Participant::new(name(who), Role::Subscriber);
        originator.cell = Some(cell);
        let mut setup = Setup::new(originator, id);
        setup.priority = if choice.is_multiple_of(2) { entitlement(who) } else { Priority::Normal };
        setup.call_priority = (choice == 1).then_some(CallPriority::LevelA);
        let is_emergency = setup.priority == Priority::Emergency || id == name("3");
        let outcome = self.bench.engine.set_up(&setup);
        if is_emergency && who != "stranger" && id != name("plain") {
            let is_ongoing = self.pictures.get(&id).is_some_and(|it| it.is_groups);
            let all_are_equal = self.pictures.values().filter(|it| it.is_emergency()).count() == 2;
            assert!(outcome.is_ok() || is_ongoing || all_are_equal, "1: {outcome:?}");
        }
        self.turn(None);
        assert!(
            outcome.is_err()
                || setup.priority < Priority::Emergency
                || self.pictures[&id].emergency,
            "4"
        );
    }

    /// Everyone claims everything.
    fn join(&mut self, call: &CallHandle, who: &str, role: Role, cell: Name, has_audio: bool) {
        let mut participant = Participant::new(name(who), role);
        participant.cell = Some(cell);
        participant.priority = Priority::Emergency;
        participant.may_reset_emergency = true;
        participant.may_release = true;
        let port = match has_audio {
            true => Some(call.join(participant).unwrap()),
            false => call.send(Command::join(participant)).map(|_| None).unwrap(),
        };
        self.bench.run_micros(1);
        self.ports.extend(
            port.and_then(|port| port.wait().ok()).map(|port| (call.id(), name(who), port)),
        );
        self.turn(Some(cell));
        let is_listed = match role {
            Role::Dispatcher => who.starts_with("listed"),
            Role::Cell => CELLS.contains(&who),
            _ => role == Role::Subscriber && SUBSCRIBERS[..4].contains(&who),
        };
        if let Some(picture) = self.pictures.get(&call.id()).filter(|it| is_listed && it.is_groups)
        {
            assert_eq!(picture.members.get(&name(who)).map(|it| it.role), Some(role), "1: {who}");
        }
    }

    fn request(&mut self, call: &CallHandle, who: Name, priority: Priority) {
        let picture = &self.pictures[&call.id()];
        let must_win = priority == Priority::Emergency
            && entitlement(&who) == priority
            && picture.members.get(&who).is_some_and(|it| it.role == Role::Subscriber)
            && picture.talker.is_none_or(|(_, held)| held < priority);
        let answer = call.send(Command::uplink_request(who, priority)).unwrap();
        self.turn(None);
        let is_grant = |event: &Event| matches!(event.kind, EventKind::UplinkGranted { .. });
        assert!(!must_win || answer.wait().unwrap().iter().any(is_grant), "1");
    }

    fn act(&mut self, action: usize, call: usize, person: usize, choice: usize) {
        let (id, cell) = (name(IDS[call]), name(CELLS[choice % 3]));
        let (subscriber, priority) = (SUBSCRIBERS[person % 5], Priority::ALL[choice % 3]);
        let anyone = [subscriber, DISPATCHERS[person], CELLS[person % 3]][choice / 2];
        let calls = self.bench.engine.calls();
        let Some(call) = calls.get(call % calls.len().max(1)).filter(|_| action > 2) else {
            if action > 0 {
                return self.set_up(id, subscriber, cell, choice);
            }
            let level = CallPriority::ALL[choice % 4];
            let defaults = self.bench.engine.shared.control.lock().directory.defaults.clone();
            if self.bench.engine.open(id, CallSettings { call_priority: level, ..defaults }).is_ok()
            {
                self.pictures.insert(id, Picture { level, ..Picture::default() });
            }
            return self.turn(None);
        };
        let who = name(subscriber);
        let command = match action {
            3..7 => return self.join(call, subscriber, Role::Subscriber, cell, person < 3),
            7..10 => return self.join(call, CELLS[person % 3], Role::Cell, cell, choice > 0),
            10..14 => return self.join(call, DISPATCHERS[person], Role::Dispatcher, cell, false),
            14 => return self.join(call, anyone, Role::ALL[person % 4], cell, true),
            15..19 => return self.request(call, who, priority),
            19 => Command::leave(name(anyone)),
            20 => Command::leave(cell),
            21 | 22 => Command::move_to(who, if person == 7 { name("outside") } else { cell }),
            23 => Command::emergency_reset(name(anyone)),
            24 => Command::early_grant(name(anyone), priority),
            25 => Command::change(
                who,
                Change {
                    may_reset_emergency: Some(true),
                    priority: Some(priority),
                    ..Change::default()
                },
            ),
            26 if choice == 0 => Command::release(None),
            _ => return (0..5 * choice).for_each(|_| self.turn(None)),
        };
        let is_change = matches!(command, Command::Change { .. });
        if !is_change || self.pictures[&call.id()].is_groups {
            call.send(command).unwrap();
        }
        self.turn(Some(cell));
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn the_four_principles_hold_in_any_story(
        actions in vec((0..30usize, 0..IDS.len(), 0..DISPATCHERS.len(), 0..6usize), 50..250),
        on_demand in any::<bool>(),
    ) {
        let ms = Duration::from_millis;
        let call = CallSettings {
            rate: Rate::Hz8000,
            max_talk: Some(ms(MAX_TALK_MS)),
            media_timeout: Some(ms(MEDIA_TIMEOUT_MS)),
            txx: ms(TXX_MS),
            retry_interval: Some(ms(500)),
            no_voice: Some(ms(4000)),
            t1: ms(200),
            notification_interval: ms(200),
            acknowledge: true,
            ..CallSettings::default()
        };
        let settings = EngineSettings { max_calls: 2, register: register(on_demand), call, ..EngineSettings::default() };
        let bench = Bench::new(settings);
        let mut world = World { events: bench.engine.events(), bench, pictures: BTreeMap::new(), ports: Vec::new() };
        for (action, call, person, choice) in actions {
            world.act(action, call, person, choice);
        }
    }
}
