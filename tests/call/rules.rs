//! The corners of a call's rules.

use serde_json::json;

use crate::{lab::Lab, support::*};

fn with_driver(settings: serde_json::Value, cast: &str) -> Lab {
    let mut lab = Lab::new(settings, cast);
    lab.join("driver", "subscriber", json!({ "priority": "emergency", "cell": "1" }));
    lab
}

#[test]
fn max_talk_starts_again_when_the_talker_rises_and_not_when_they_repeat() {
    for (priority, freed_ms) in [("emergency", 3900), ("normal", 2000)] {
        let mut lab = with_driver(json!({ "max_talk": "2s" }), "");
        lab.request("driver", "normal").run(1900).request("driver", priority).run(3000);
        assert_eq!(lab.times("uplink-free"), [freed_ms]);
    }
}

#[test]
fn a_loss_and_a_request_in_one_frame_keep_their_order() {
    let mut lab = with_driver(json!({ "max_talk": "1010ms" }), "1:cell a:subscriber b:subscriber");
    lab.request("driver", "normal").news();
    assert_eq!(
        lab.request("a", "normal").send("1", "leave").request("b", "normal").news()[..4],
        ["uplink-rejected a busy", "uplink-free driver cell-lost", "left 1", "uplink-granted b"]
    );
    lab.run(980).news();
    assert_eq!(
        lab.request("a", "normal").news()[..2],
        ["uplink-free b max-talk", "uplink-granted a"]
    );
}

#[test]
fn no_voice_ends_a_call_whoever_holds_the_uplink_or_has_signalled() {
    for noise_db in [-96.0, -35.0] {
        let mut lab = with_driver(json!({ "no_voice": "10s" }), "desk:dispatcher");
        lab.request("driver", "normal").send("desk", "talk-start");
        lab.say("driver", &noise(noise_db, 200_000, 1)).say("desk", &noise(noise_db, 200_000, 2));
        assert!((10_000..13_000).contains(&lab.run(20_000).times("call-released")[0]));
        assert_eq!(lab.all("call-released")[0]["reason"], "no-voice");
    }
    assert!(
        !with_driver(json!({}), "").request("driver", "normal").run(200_000).call.is_released()
    );
}

#[test]
fn a_stuck_key_in_a_loud_cab_is_no_voice_and_speech_there_is() {
    let voice = &speech("ve9qrp", 8000)[..160_000];
    for noise_db in [-28.0, -20.0, -14.0] {
        let cab = noise(noise_db, 320_000, 1);
        let spoken = sum(&scaled(voice, amplitude(noise_db + 3.0 - rms_db(voice))), &cab);
        for (line, expected_ms) in [(cab, 6000..12_000), (spoken, 23_000..28_000)] {
            let mut lab = with_driver(json!({ "no_voice": "6s" }), "");
            lab.request("driver", "normal").say("driver", &line).run(40_000);
            let released_ms = lab.times("call-released")[0];
            assert!(expected_ms.contains(&released_ms), "{noise_db}: {released_ms}");
        }
    }
}

#[test]
fn anyones_soft_speech_in_noise_holds_no_voice_off() {
    let voice = &speech("ve9qrp", 8000)[..160_000];
    let line = sum(&scaled(voice, amplitude(-42.0 - rms_db(voice))), &noise(-50.0, 240_000, 1));
    for who in ["driver", "1", "desk"] {
        let mut lab = with_driver(json!({ "no_voice": "4s" }), "1:cell desk:dispatcher");
        lab.request("driver", "normal").say(who, &line).run(30_000);
        let released_ms = lab.times("call-released")[0];
        assert!((22_000..24_600).contains(&released_ms), "{who}: {released_ms}");
    }
}

#[test]
fn an_emergency_starts_no_voice_again() {
    for command in ["uplink-request", "early-grant"] {
        let mut lab = with_driver(json!({ "no_voice": "2s" }), "");
        lab.run(1900).send_with("driver", command, json!({ "priority": "emergency" })).run(3000);
        assert_eq!(lab.times("call-released"), [3900], "{command}");
    }
}

#[test]
fn a_talkers_move_out_of_the_area_can_be_refused() {
    let mut lab = with_driver(json!({ "cells": ["1"], "keep_talker_in_area": true }), "");
    let out = json!({ "cell": "9" });
    lab.request("driver", "normal").news();
    assert_eq!(
        lab.send_with("driver", "move", out.clone()).news(),
        ["refused driver outside-area"]
    );
    assert_eq!(
        [&lab.state_of("driver")["cell"], &lab.state_of("driver")["talking"]],
        [&json!("1"), &json!(true)]
    );
    assert_eq!(
        lab.send("driver", "uplink-release").send_with("driver", "move", out).news()[1],
        "left driver"
    );
}

#[test]
fn only_what_could_be_received_is_acknowledged_with_the_imsi_and_the_recipient() {
    let settings =
        json!({ "acknowledge": true, "acknowledge_to": "centre", "cells": ["1", "2", "3"] });
    let mut lab = Lab::new(settings, "3:cell");
    lab.join("driver", "subscriber", json!({ "cell": "1", "imsi": "23415" }));
    lab.join("unreached", "listener", json!({ "cell": "2" })).run(1000);
    lab.join("1", "cell", json!({})).run(1000).send("1", "leave").run(1000);
    lab.send_with("driver", "move", json!({ "cell": "3" })).run(1000).send("", "release").run(20);
    let fields = ["who", "started_ms", "ended_ms", "imsi", "recipient"];
    let found: Vec<_> =
        lab.all("acknowledgement").iter().map(|it| fields.map(|key| &it[key])).collect();
    assert_eq!(
        json!(found),
        json!([
            ["driver", 1000, 2000, "23415", "centre"],
            ["driver", 3000, 4000, "23415", "centre"]
        ])
    );
}

#[test]
fn time_critical_data_goes_ahead_of_all_but_an_emergency_with_its_senders_number_and_cell() {
    let mut lab = with_driver(json!({}), "");
    lab.join("guard", "subscriber", json!({ "priority": "privileged" }));
    lab.join(
        "sender",
        "subscriber",
        json!({ "may_send_data": true, "msisdn": "+4930123", "cell": "7" }),
    );
    lab.request("guard", "privileged").send_with("", "send-data", json!({ "text": "later" }));
    lab.send_with("sender", "send-data", json!({ "hex": "01", "time_critical": true }));
    let news = lab.request("driver", "emergency").news();
    assert_eq!(
        [&news[0], &news[3], &news[4], &news[5]],
        ["uplink-granted driver", "data sender", "uplink-rejected guard busy", "data"]
    );
    let data = lab.all("data")[0];
    assert_eq!(
        json!([data["time_critical"], data["msisdn"], data["cell"]]),
        json!([true, "+4930123", "7"])
    );
}

#[test]
fn a_full_call_has_room_for_those_whom_an_emergency_needs() {
    let mut lab = Lab::new(json!({}), "");
    for index in 0..10_000 {
        lab.join(&format!("listener {index:05}"), "listener", json!({}));
    }
    lab.join("shunter", "subscriber", json!({})).join("1", "cell", json!({})).join(
        "desk",
        "dispatcher",
        json!({}),
    );
    lab.join("driver", "subscriber", json!({ "priority": "emergency" }))
        .request("driver", "emergency");
    assert_eq!(lab.news()[..2], ["refused shunter participant-limit", "uplink-granted driver"]);
}
