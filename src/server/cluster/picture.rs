//! What a node knows of a call: enough to tell its clients the truth, and to carry the call on.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};

use super::graves::Life;
use crate::{
    CallPriority, CallSettings, Event, EventKind, FreeReason, Name, OriginatorInfo, Participant,
    Priority, server::requests::Phone,
};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Turn {
    pub who: Name,
    pub priority: Priority,
    /// When they got the uplink, on the call's clock.
    pub since_ms: u64,
}

/// Where a participant is attached to the call.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Place {
    pub node: Name,
    pub has_media: bool,
    /// For a SIP dispatcher.
    pub phone: Option<Phone>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Figure {
    pub participant: Participant,
    /// Events do not give it, nor the entitlements.
    pub place: Option<Place>,
    pub muted: bool,
    pub signalled: bool,
    pub talking: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Picture {
    /// Events do not give them.
    pub settings: Option<CallSettings>,
    pub is_plain: bool,
    pub life: Life,
    pub originator_info: Option<OriginatorInfo>,
    pub at_ms: u64,
    pub emergency: bool,
    pub talker: Option<Turn>,
    pub last_data_id: u64,
    pub figures: BTreeMap<Name, Figure>,
    /// The anchor's number of the last event that a fetched picture shows.
    pub last_event: u64,
    /// From the set-up's event, which comes before the settings.
    #[serde(skip)]
    level: Option<CallPriority>,
    #[serde(skip)]
    times: Times,
}

/// On this node's own clock.
#[derive(Debug, Clone, Copy, Default)]
struct Times {
    /// When it was `at_ms`.
    seen: Option<Instant>,
    emergency: Option<Instant>,
    reset: Option<Instant>,
}

impl Figure {
    pub fn new(participant: Participant) -> Self {
        Self { participant, place: None, muted: false, signalled: false, talking: false }
    }
}

impl Picture {
    pub fn now_ms(&self) -> u64 {
        self.at_ms + self.times.seen.map_or(0, |seen| seen.elapsed().as_millis() as u64)
    }

    /// For another node, whose clock goes on from `at_ms`.
    pub fn as_of_now(&self) -> Self {
        Self {
            at_ms: self.now_ms(),
            times: Times { seen: Some(Instant::now()), ..self.times },
            ..self.clone()
        }
    }

    /// By its level or its mode.
    pub fn is_emergency(&self) -> bool {
        let level = self.settings.as_ref().map(|it| it.call_priority).max(self.level);
        level.unwrap_or_default().lifted_by(self.emergency).is_emergency()
    }

    /// Since someone last declared the emergency that is on-going.
    pub fn emergency_age(&self) -> Option<Duration> {
        self.times.emergency.filter(|_| self.emergency).map(|since| since.elapsed())
    }

    /// Whether an emergency of this age has been reset here. One of unknown age is older than any reset.
    pub fn has_reset(&self, age: Option<Duration>) -> bool {
        self.times.reset.is_some_and(|reset| age.is_none_or(|age| age > reset.elapsed()))
    }

    /// Whether a correction stands in for events of this kind.
    pub fn shows(kind: &EventKind) -> bool {
        use EventKind::*;
        matches!(kind, Joined { .. } | Left { .. } | Moved { .. })
            || matches!(
                kind,
                UplinkGranted { .. }
                    | UplinkBusy { .. }
                    | UplinkFree { .. }
                    | UplinkPreempted { .. }
            )
            || matches!(kind, EmergencySet | EmergencyReset)
            || matches!(
                kind,
                DispatcherMuted | DispatcherUnmuted | DispatcherTalking | DispatcherSilent
            )
    }

    pub fn apply(&mut self, event: &Event) {
        let now = Some(Instant::now());
        (self.at_ms, self.times.seen) = (event.at_ms, now);
        self.life.born = self.life.born.or(Life::of(event).born);
        match (&event.kind, event.who) {
            (&EventKind::CallSetUp { call_priority }, _) => self.level = Some(call_priority),
            (&EventKind::Joined { role }, Some(who)) => {
                self.figures.insert(who, Figure::new(Participant::new(who, role)));
            }
            (EventKind::Left { .. }, Some(who)) => drop(self.figures.remove(&who)),
            (&EventKind::UplinkGranted { priority, .. }, Some(who)) => {
                if priority == Priority::Emergency {
                    (self.times.emergency, self.life.emergency) = (now, event.time);
                }
                self.give_turn(who, priority);
            }
            // A new talker is for a correction to tell, if their grant was missed.
            (&EventKind::UplinkBusy { priority, .. }, Some(who))
                if self.talker.is_some_and(|it| it.who == who) =>
            {
                self.give_turn(who, priority)
            }
            (EventKind::UplinkFree { .. } | EventKind::UplinkPreempted { .. }, _) => {
                self.talker = None
            }
            (EventKind::EmergencySet, _) if self.emergency => {}
            (EventKind::EmergencySet, _) => {
                self.emergency = true;
                (self.times.emergency, self.life.emergency) = (now, event.time);
            }
            (EventKind::EmergencyReset, _) => (self.emergency, self.times.reset) = (false, now),
            (&EventKind::Data { data_id, .. }, _) => {
                self.last_data_id = self.last_data_id.max(data_id);
            }
            (kind, Some(who)) => {
                self.figures.get_mut(&who).into_iter().for_each(|it| alter(it, kind))
            }
            _ => {}
        }
    }

    fn give_turn(&mut self, who: Name, priority: Priority) {
        let goes_on = |turn: &Turn| {
            turn.who == who && (turn.priority == priority || priority != Priority::Emergency)
        };
        let since_ms = self.talker.filter(goes_on).map_or(self.at_ms, |turn| turn.since_ms);
        self.talker = Some(Turn { who, priority, since_ms });
    }

    /// Takes from `fetched` what events do not give.
    pub fn take_details(&mut self, mut fetched: Self) {
        (self.settings, self.is_plain) = (fetched.settings, fetched.is_plain);
        self.originator_info = fetched.originator_info;
        self.life = Life {
            born: fetched.life.born.or(self.life.born),
            emergency: fetched.life.emergency.max(self.life.emergency),
        };
        self.last_data_id = self.last_data_id.max(fetched.last_data_id);
        for (name, figure) in &mut self.figures {
            let known = fetched.figures.remove(name);
            if let Some(known) = known.filter(|it| it.participant.role == figure.participant.role) {
                (figure.participant, figure.place) = (known.participant, known.place);
                figure.signalled = known.signalled;
            }
        }
    }

    /// Takes the details that this one lacks from an older one.
    pub fn complete_from(&mut self, older: Self) {
        if self.settings.is_none() {
            (self.settings, self.is_plain) = (older.settings, older.is_plain);
        }
        for (name, known) in older.figures {
            if let Some(figure) = self.figures.get_mut(&name).filter(|it| it.place.is_none()) {
                let cell = figure.participant.cell.or(known.participant.cell);
                (figure.participant, figure.place) =
                    (Participant { cell, ..known.participant }, known.place);
            }
        }
    }

    /// Becomes `truth`, and gives the events that lead there.
    pub fn correct(&mut self, truth: Self, call: Name) -> Vec<Event> {
        let event = |(who, kind)| Event::new(truth.at_ms, kind, who, Some(call));
        let events: Vec<_> = self.differences(&truth).into_iter().map(event).collect();
        for event in &events {
            self.apply(event);
        }
        let life = if truth.life.born.is_some() { truth.life } else { self.life };
        *self = Self { life, times: Times { seen: Some(Instant::now()), ..self.times }, ..truth };
        events
    }

    fn differences(&self, truth: &Self) -> Vec<(Option<Name>, EventKind)> {
        let mut steps = Vec::new();
        let (ours, theirs) = (self.talker, truth.talker);
        if let Some(old) = ours.filter(|old| theirs.is_none_or(|new| new.who != old.who)) {
            let stays = truth.figures.contains_key(&old.who);
            let reason = if stays { FreeReason::Released } else { FreeReason::Left };
            steps.push((Some(old.who), EventKind::UplinkFree { reason }));
        }
        for (name, _) in self.figures.iter().filter(|(_, old)| truth.same_as(old).is_none()) {
            steps.push((Some(*name), EventKind::Left { by: None }));
        }
        for (name, new) in &truth.figures {
            steps.extend(changes(self.same_as(new), new).map(|kind| (Some(*name), kind)));
        }
        let rank = |turn: Turn| (turn.who, turn.priority);
        if let Some(new) = theirs.filter(|new| ours.map(rank) != Some(rank(*new))) {
            let talker = truth.figures.get(&new.who).map(|it| &it.participant);
            let (info, imsi) = (talker.and_then(|it| it.info), talker.and_then(|it| it.imsi));
            steps.push((
                Some(new.who),
                EventKind::UplinkGranted { priority: new.priority, info, imsi },
            ));
        }
        match (self.emergency, truth.emergency) {
            (false, true) => steps.push((None, EventKind::EmergencySet)),
            (true, false) => steps.push((None, EventKind::EmergencyReset)),
            _ => {}
        }
        steps
    }

    fn same_as(&self, other: &Figure) -> Option<&Figure> {
        let Participant { name, role, .. } = &other.participant;
        self.figures.get(name).filter(|it| it.participant.role == *role)
    }
}

fn alter(figure: &mut Figure, kind: &EventKind) {
    match kind {
        EventKind::Moved { cell } => figure.participant.cell = Some(*cell),
        EventKind::Changed { change, .. } => change.apply_to(&mut figure.participant),
        EventKind::DispatcherMuted => figure.muted = true,
        EventKind::DispatcherUnmuted => figure.muted = false,
        EventKind::DispatcherTalking => figure.talking = true,
        EventKind::DispatcherSilent => figure.talking = false,
        _ => {}
    }
}

fn changes(old: Option<&Figure>, new: &Figure) -> impl Iterator<Item = EventKind> {
    let switch = |of: fn(&Figure) -> bool, on, off| {
        (old.is_some_and(of) != of(new)).then(|| if of(new) { on } else { off })
    };
    let old_cell = old.and_then(|old| old.participant.cell);
    let moved_to = new.participant.cell.filter(|cell| old_cell.is_some_and(|old| old != *cell));
    [
        old.is_none().then_some(EventKind::Joined { role: new.participant.role }),
        moved_to.map(|cell| EventKind::Moved { cell }),
        switch(|it| it.muted, EventKind::DispatcherMuted, EventKind::DispatcherUnmuted),
        switch(|it| it.talking, EventKind::DispatcherTalking, EventKind::DispatcherSilent),
    ]
    .into_iter()
    .flatten()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Role;

    fn name(index: usize) -> Name {
        Name::new(&format!("p{index}")).unwrap()
    }

    fn any_picture() -> impl Strategy<Value = Picture> {
        let figure = prop::option::of(any::<(bool, bool, bool)>());
        (prop::collection::vec(figure, 5), 0..7_usize, any::<(bool, bool)>()).prop_map(
            |(figures, talker, (emergency, is_urgent))| {
                let mut picture = Picture { emergency, ..Picture::default() };
                for (index, figure) in figures.into_iter().enumerate() {
                    let Some((is_dispatcher, muted, talking)) = figure else { continue };
                    let role = if is_dispatcher && index > 2 {
                        Role::Dispatcher
                    } else {
                        Role::Subscriber
                    };
                    let figure = Figure::new(Participant::new(name(index), role));
                    picture.figures.insert(name(index), Figure { muted, talking, ..figure });
                }
                let priority = if is_urgent { Priority::Emergency } else { Priority::Normal };
                let turn = Turn { who: name(talker), priority, since_ms: 0 };
                picture.talker = picture.figures.contains_key(&turn.who).then_some(turn);
                picture
            },
        )
    }

    proptest! {
        #[test]
        fn the_events_of_a_correction_lead_to_the_truth(mut ours in any_picture(), truth in any_picture()) {
            let mut clients = ours.clone();
            for event in ours.correct(truth.clone(), name(9)) {
                clients.apply(&event);
            }
            prop_assert_eq!(serde_json::json!(clients), serde_json::json!(truth));
            prop_assert!(ours.correct(truth, name(9)).is_empty());
        }
    }
}
