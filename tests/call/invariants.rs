//! What holds after any sequence of commands, judged from the events alone.

use std::collections::BTreeSet;

use proptest::{collection::vec, prelude::*, sample::select};
use serde_json::{Value, json};

use crate::{lab::Lab, support::*};

const ROLES: [&str; 13] = [
    "subscriber",
    "subscriber",
    "subscriber",
    "subscriber",
    "dispatcher",
    "dispatcher",
    "dispatcher",
    "dispatcher",
    "dispatcher",
    "dispatcher",
    "cell",
    "cell",
    "listener",
];
const PRIORITIES: [&str; 3] = ["normal", "privileged", "emergency"];

fn act(lab: &mut Lab, action: usize, index: usize, choice: usize) {
    let who = &format!("p{index}");
    let entitled = choice.is_multiple_of(2);
    let fields = json!({ "priority": PRIORITIES[index % 3], "may_reset_emergency": entitled, "may_release": choice == 0, "cell": "p10" });
    match action {
        0..8 => lab.join(who, ROLES[index], fields),
        8..10 => lab.send(who, "leave"),
        10..18 => lab.request(&format!("p{}", index % 5), PRIORITIES[choice % 3]),
        18..21 => lab.send(&format!("p{}", index % 5), "uplink-release"),
        21 => lab.send(who, "talk-start"),
        22..25 => lab.send(who, "talk-stop"),
        25 => lab.dial(who, ["###", "#**", "***", "#", "*", "#**"][choice]),
        26 => lab.send(who, "emergency-reset"),
        27 => lab.send_with(who, "move", json!({ "cell": format!("p{}", 10 + choice % 3) })),
        28 => lab.say(who, &sine(400.0, 0.5, 8000, 50 * choice)),
        29 => lab.send(who, "release"),
        _ => lab.run(20 + 60 * choice * (action % 2)),
    };
}

#[derive(Default)]
struct Observer {
    talker: Option<String>,
    unmuted: bool,
    talking: BTreeSet<String>,
    released: bool,
    seen: usize,
}

impl Observer {
    fn follow(&mut self, events: &[Value]) {
        for (index, event) in events.iter().enumerate().skip(self.seen) {
            assert!(!self.released, "{event} came after the release");
            let who = event["who"].as_str().map(str::to_owned);
            match event["event"].as_str().unwrap() {
                "uplink-granted" => {
                    assert!(self.talker.is_none() || self.talker == who, "two talkers");
                    assert!(events[index + 1]["event"].as_str().unwrap().starts_with("talker-"));
                    self.talker = who;
                }
                "uplink-free" | "uplink-preempted" => assert_eq!(self.talker.take(), who),
                kind @ ("talker-muted" | "talker-unmuted") => {
                    let was = std::mem::replace(&mut self.unmuted, kind == "talker-unmuted");
                    assert!(
                        self.talker == who
                            && (was != self.unmuted
                                || events[index - 1]["event"] == "uplink-granted")
                    );
                }
                "dispatcher-talking" => assert!(self.talking.insert(who.unwrap())),
                "dispatcher-silent" => assert!(self.talking.remove(&who.unwrap())),
                "left" => assert!(self.talker != who && !self.talking.contains(&who.unwrap())),
                "call-released" => (self.released, self.talker) = (true, None),
                _ => {}
            }
        }
        self.seen = events.len();
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn one_talker_unmuted_exactly_when_a_dispatcher_talks_and_nothing_after_release(
        actions in vec((0..40usize, 0..ROLES.len(), 0..6usize), 0..400),
        unmute in select(&["voice", "signal", "either"][..]),
        switches in any::<[bool; 2]>(),
    ) {
        let settings = json!({
            "unmute": unmute, "require_talk_signal": switches[0], "talking_on_join": switches[1], "grant_tone": true,
            "originator": "p0", "max_talk": "900ms", "no_activity": "1500ms", "hangover": "100ms", "acknowledge": true,
        });
        let (mut lab, mut observer) = (Lab::new(settings, ""), Observer::default());
        for (action, index, choice) in actions {
            act(&mut lab, if observer.released { 30 } else { action }, index, choice);
            observer.follow(&lab.events);
            let talker = lab.call.state().talker;
            prop_assert_eq!(talker.as_ref().map(|talker| talker.who.to_string()), observer.talker.clone());
            if let Some(talker) = talker {
                prop_assert_eq!((observer.unmuted, talker.muted), (!observer.talking.is_empty(), observer.talking.is_empty()));
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(3000))]

    /// Rivals swap places, but the highest and first wins either way.
    #[test]
    fn commands_in_one_frame_leave_the_uplink_where_one_after_another_would(
        actions in vec((0..9usize, 0..3usize, 0..3usize), 2..9),
    ) {
        let outcomes = [0, 20].map(|pause_ms| {
            let mut lab = Lab::new(json!({ "cells": ["0", "1", "2"], "originator": "s2" }), "0:cell 1:cell");
            let fields = |cell: usize| json!({ "priority": "emergency", "cell": cell });
            lab.join("s0", "subscriber", fields(0)).join("s1", "subscriber", fields(1));
            lab.request("s0", "normal").run(20);
            for &(action, person, choice) in &actions {
                let (who, cell) = (&format!("s{person}"), &choice.to_string());
                match action {
                    0..3 => lab.request(who, PRIORITIES[choice]),
                    3 => lab.send(who, "uplink-release"),
                    4 => lab.send(cell, "leave"),
                    5 => lab.join(cell, "cell", json!({})),
                    6 => lab.send_with(who, "move", json!({ "cell": choice + 1 })),
                    7 => lab.join(who, "subscriber", fields(choice)),
                    _ => lab.send(who, "leave"),
                }
                .run(pause_ms);
            }
            let state = lab.run(20).call.state();
            (state.talker, state.emergency)
        });
        prop_assert_eq!(&outcomes[0], &outcomes[1]);
    }
}
