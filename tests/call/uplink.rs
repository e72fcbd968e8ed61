//! The uplink: contention, priorities, emergency mode and cells.

use serde_json::json;

use crate::{lab::Lab, support::*};

fn crew(settings: serde_json::Value) -> Lab {
    let mut lab = Lab::new(settings, "n1:subscriber n2:subscriber desk:dispatcher guard:listener");
    lab.join("p", "subscriber", json!({ "priority": "privileged", "may_reset_emergency": true }));
    lab.join(
        "e1",
        "subscriber",
        json!({ "priority": "emergency", "info": "train 4711", "imsi": "234120000000001" }),
    );
    lab.join("e2", "subscriber", json!({ "priority": "emergency" }));
    lab
}

#[test]
fn first_come_first_served_with_no_queue() {
    let mut lab = crew(json!({}));
    assert_eq!(
        lab.request("n1", "normal").request("n2", "normal").news(),
        ["uplink-granted n1", "talker-muted n1", "uplink-rejected n2 busy"]
    );
    assert_eq!(lab.send("n2", "uplink-release").news(), ["refused n2 not-talker"]);
    assert_eq!(lab.send("n1", "uplink-release").run(500).news(), ["uplink-free n1 released"]);
    assert_eq!(lab.call.state().talker, None);
}

#[test]
fn a_priority_is_checked_against_the_subscription() {
    let mut lab = crew(json!({}));
    for (who, priority) in
        [("n1", "privileged"), ("p", "emergency"), ("desk", "normal"), ("guard", "normal")]
    {
        assert_eq!(
            lab.request(who, priority).news(),
            [format!("uplink-rejected {who} not-authorized")]
        );
    }
    assert!(!lab.call.state().emergency);
}

#[test]
fn only_a_strictly_higher_priority_preempts() {
    let mut lab = crew(json!({}));
    lab.request("n1", "normal").news();
    assert_eq!(lab.request("p", "normal").news(), ["uplink-rejected p busy"]);
    assert_eq!(
        lab.request("p", "privileged").news(),
        ["uplink-preempted n1", "uplink-granted p", "talker-muted p"]
    );
    assert_eq!(lab.request("e1", "privileged").news(), ["uplink-rejected e1 busy"]);
    assert_eq!(
        lab.request("e1", "emergency").news(),
        ["uplink-preempted p", "uplink-granted e1", "talker-muted e1", "emergency-set e1"]
    );
    assert_eq!(lab.request("e2", "emergency").news(), ["uplink-rejected e2 busy"]);
}

#[test]
fn a_talker_can_ask_again_and_raise_their_priority() {
    let mut lab = crew(json!({ "max_talk": "1s" }));
    lab.request("e1", "normal").run(480).news();
    assert_eq!(
        lab.request("e1", "emergency").news(),
        ["uplink-granted e1", "talker-muted e1", "emergency-set e1"]
    );
    lab.request("e1", "normal").run(1000);
    assert_eq!(lab.all("uplink-granted")[2]["priority"], "emergency");
    assert_eq!(lab.times("uplink-free"), [1500]);
}

#[test]
fn in_one_frame_a_reset_goes_first_then_priority_then_arrival() {
    let mut lab = crew(json!({}));
    lab.request("n1", "normal")
        .request("p", "privileged")
        .request("e2", "emergency")
        .request("e1", "emergency");
    assert_eq!(
        lab.news(),
        [
            "uplink-granted e2",
            "talker-muted e2",
            "emergency-set e2",
            "uplink-rejected e1 busy",
            "uplink-rejected p busy",
            "uplink-rejected n1 busy"
        ]
    );
    assert_eq!(
        lab.request("e1", "privileged").send("guard", "leave").send("p", "emergency-reset").news(),
        [
            "emergency-reset p",
            "uplink-busy e2",
            "uplink-preempted e2",
            "uplink-granted e1",
            "talker-muted e1",
            "left guard"
        ]
    );
}

#[test]
fn in_one_frame_a_request_never_overtakes_what_it_depends_on() {
    let mut lab = crew(json!({}));
    lab.request("n1", "normal").news();
    assert_eq!(
        lab.request("p", "normal").send("n1", "uplink-release").request("n2", "normal").news(),
        [
            "uplink-rejected p busy",
            "uplink-free n1 released",
            "uplink-granted n2",
            "talker-muted n2"
        ]
    );
    lab.request("n1", "normal")
        .join("new", "subscriber", json!({ "priority": "privileged" }))
        .request("new", "privileged");
    assert_eq!(lab.news()[1..3], ["uplink-preempted n2", "uplink-granted new"]);
}

#[test]
fn emergency_mode_is_indicated_every_t1_and_outlasts_the_talker() {
    let mut lab = crew(json!({ "t1": "500ms" }));
    lab.request("e1", "emergency").run(700).send("e1", "uplink-release").run(900);
    assert_eq!(lab.times("emergency-indication"), [500, 1000, 1500]);
    lab.news();
    assert_eq!(
        lab.request("n1", "normal").news()[0],
        "uplink-granted n1",
        "it has no say in priorities"
    );
    lab.send("p", "emergency-reset").run(2000);
    assert_eq!((lab.times("emergency-indication").len(), lab.call.state().emergency), (3, false));
}

#[test]
fn an_entitled_reset_demotes_the_talker_and_any_other_is_discarded() {
    let mut lab = crew(json!({}));
    assert_eq!(lab.send("p", "emergency-reset").news(), ["refused p no-emergency"]);
    lab.request("e1", "emergency").news();
    assert_eq!(lab.send("e1", "emergency-reset").news(), ["refused e1 not-authorized"]);
    assert!(lab.call.state().emergency);
    assert_eq!(lab.send("p", "emergency-reset").news(), ["emergency-reset p", "uplink-busy e1"]);
    assert_eq!(
        json!(lab.call.state().talker),
        json!({ "who": "e1", "priority": "normal", "muted": true })
    );
}

#[test]
fn the_busy_indication_repeats_with_priority_and_information() {
    let mut lab = crew(json!({}));
    lab.request("e1", "privileged").run(2500).send("e1", "uplink-release").run(2000);
    let busy = |at_ms| json!({ "at_ms": at_ms, "event": "uplink-busy", "who": "e1", "priority": "privileged", "info": "train 4711", "emergency": false });
    assert_eq!(lab.all("uplink-busy"), [&busy(1000), &busy(2000)]);
}

#[test]
fn the_event_records_name_each_talker() {
    let mut lab = crew(json!({}));
    lab.request("e1", "normal").run(20);
    let grant = json!({ "at_ms": 0, "event": "uplink-granted", "who": "e1", "priority": "normal", "info": "train 4711", "imsi": "234120000000001" });
    assert_eq!(lab.all("uplink-granted"), [&grant]);
}

#[test]
fn max_talk_takes_the_uplink_back() {
    let mut lab = crew(json!({ "max_talk": "800ms" }));
    lab.request("n1", "normal").run(400).request("p", "privileged").run(780).news();
    assert_eq!(lab.news(), ["uplink-free p max-talk"]);
}

fn two_cells(settings: serde_json::Value, dedicated: bool) -> Lab {
    let mut lab = Lab::new(settings, "1001:cell 1002:cell desk:dispatcher guard:listener");
    lab.join("driver", "subscriber", json!({ "cell": "1001", "dedicated": dedicated }))
        .request("driver", "normal");
    for (name, frequency) in [("driver", 300.0), ("1001", 400.0), ("1002", 500.0)] {
        lab.say(name, &sine(frequency, 0.1, 8000, 2000));
    }
    lab
}

fn tones_heard(lab: &Lab, who: &str, from_ms: usize) -> Vec<u32> {
    let heard = lab.heard(who, from_ms, from_ms + 100);
    [300, 400, 500, 600]
        .into_iter()
        .filter(|&tone| tone_db(&heard, tone.into(), 8000) > -60.0)
        .collect()
}

#[test]
fn a_shared_channel_carries_the_talker_and_gives_them_their_echo() {
    let mut lab = two_cells(json!({}), false);
    lab.run(200).say("desk", &sine(600.0, 0.1, 8000, 300)).run(200);
    assert_eq!(tones_heard(&lab, "1001", 100), [300, 400]);
    assert_eq!(peak(&lab.heard("driver", 0, 200)), 0.0);
    assert_eq!(tones_heard(&lab, "driver", 300), [300, 400, 600]);
}

#[test]
fn a_dedicated_channel_has_no_echo() {
    for mut lab in
        [two_cells(json!({}), true), two_cells(json!({ "dedicated_talker": true }), false)]
    {
        lab.say("desk", &sine(600.0, 0.1, 8000, 300)).run(200);
        assert_eq!(tones_heard(&lab, "guard", 100), [300, 600]);
        assert_eq!(tones_heard(&lab, "driver", 100), [600]);
    }
}

#[test]
fn a_talker_who_changes_cell_keeps_the_uplink() {
    let mut lab = two_cells(json!({}), false);
    lab.run(180).news();
    assert_eq!(
        lab.send_with("driver", "move", json!({ "cell": 1002 })).run(200).news(),
        ["moved driver"]
    );
    assert_eq!(tones_heard(&lab, "guard", 300), [300, 500]);
    assert_eq!(lab.send("1001", "leave").news(), ["left 1001"]);
    assert_eq!(lab.send("1002", "leave").news(), ["uplink-free driver cell-lost", "left 1002"]);
}

#[test]
fn a_talker_who_leaves_the_area_loses_the_uplink_and_the_call_goes_on() {
    for settings in [json!({ "originator": "driver" }), json!({ "cells": ["1001", "1002"] })] {
        let mut lab = two_cells(settings, false);
        lab.news();
        assert_eq!(
            lab.send_with("driver", "move", json!({ "cell": "2001" })).news(),
            ["uplink-free driver left", "left driver"]
        );
        assert!(!lab.call.is_released());
    }
}

#[test]
fn the_area_and_the_codec_list_are_checked_on_joining() {
    let mut lab = Lab::new(json!({ "cells": ["1001"], "codecs": ["gsm"] }), "1001:cell 2001:cell");
    lab.join("far", "subscriber", json!({ "cell": "2001" })).join(
        "desk",
        "dispatcher",
        json!({ "codec": "opus" }),
    );
    assert_eq!(
        lab.news(),
        ["refused 2001 outside-area", "refused far outside-area", "refused desk codec-not-allowed"]
    );
}
