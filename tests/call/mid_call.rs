//! What call control does to a call that is under way.

use serde_json::json;

use crate::{lab::*, support::*};

const CAST: &str = "driver:subscriber control:dispatcher guard:listener";

#[test]
fn a_change_of_gain_has_no_click() {
    for (who, hz) in ["driver", "control"].into_iter().flat_map(|who| RATES.map(|hz| (who, hz))) {
        let mut lab = Lab::new(json!({ "rate": hz, "gate": false }), CAST);
        // The change falls on the tone's peak.
        let tone = sine(100.0, 0.2, hz, 2000);
        lab.send("driver", "uplink-request").say(who, &tone[hz / 400..]).run(500);
        lab.send_with(who, "change", json!({ "gain_db": 12 })).run(500);
        let louder = rms_db(&lab.heard("guard", 700, 900)) - rms_db(&lab.heard("guard", 200, 400));
        assert!((louder - 12.0).abs() < 0.1, "{who} at {hz}: {louder}");
        let sharpest = sharpest(&lab.heard("guard", 400, 700));
        assert!(sharpest < 0.03, "{who} at {hz}: {sharpest}");
    }
}

#[test]
fn entitlements_and_information_change_in_place() {
    let mut lab = Lab::new(json!({}), CAST);
    assert_eq!(
        lab.request("driver", "emergency").news(),
        ["uplink-rejected driver not-authorized"]
    );
    lab.send_with("driver", "change", json!({ "priority": "emergency" }));
    assert_eq!(
        lab.request("driver", "emergency").news()[..2],
        ["changed driver", "uplink-granted driver"]
    );

    lab.send_with("driver", "change", json!({ "priority": "normal", "info": "train 7" })).run(20);
    assert_eq!(lab.all("uplink-busy").last().unwrap()["info"], "train 7");
    assert_eq!(json!(lab.call.state().talker)["priority"], "emergency");
    lab.send_with("driver", "change", json!({ "info": "" })).news();
    assert_eq!(lab.state_of("driver").get("info"), None);

    assert_eq!(
        lab.send_with("nobody", "change", json!({ "gain_db": 1 })).news(),
        ["refused nobody unknown-participant"]
    );
    lab.send_with("control", "change", json!({ "may_release": true })).send("control", "release");
    assert_eq!(lab.news().last().unwrap(), "call-released control dispatcher");
}

#[test]
fn a_talker_changes_channel_and_loses_no_word() {
    let (mut lab, said) =
        (Lab::new(json!({}), "1001:cell guard:listener"), words("hts1a", 8000, -6.0));
    lab.join("driver", "subscriber", json!({ "cell": "1001" })).send("driver", "uplink-request");
    // Their voice comes on one channel at a time.
    for (half_second, part) in said.chunks_exact(4000).take(4).enumerate() {
        let is_dedicated = half_second % 2 == 1;
        lab.send_with("driver", "change", json!({ "dedicated": is_dedicated }));
        lab.say(if is_dedicated { "driver" } else { "1001" }, part).run(500);
    }
    assert_eq!(lost_ms(&said[..16_000], &lab.heard("guard", 0, 2000), 8000, -50.0), 0);
    assert_eq!((lab.all("uplink-granted").len(), lab.all("uplink-free").len()), (1, 0));
}

#[test]
fn a_muted_dispatcher_hears_and_dials_but_is_not_heard() {
    let mut lab = Lab::new(json!({}), "driver:subscriber guard:listener");
    lab.join("control", "dispatcher", json!({ "may_release": true }))
        .send("driver", "uplink-request");
    lab.say("driver", &sine(400.0, 0.3, 8000, 5000)).say("control", &sine(700.0, 0.3, 8000, 5000));
    lab.send("control", "talk-start").run(480).news();
    let news = lab.send("control", "mute-dispatcher").news();
    assert_eq!(
        news,
        ["dispatcher-muted control", "dispatcher-silent control", "talker-muted driver"]
    );
    lab.run(480);
    assert!(tone_db(&lab.heard("guard", 600, 1000), 700.0, 8000) < -80.0);
    assert!(tone_db(&lab.heard("control", 600, 1000), 400.0, 8000) > -14.0);
    assert_eq!(lab.state_of("control")["muted"], true);

    lab.send("control", "unmute-dispatcher").run(500);
    assert!(tone_db(&lab.heard("driver", 1100, 1500), 700.0, 8000) > -14.0);
    assert!(sharpest(&lab.heard("guard", 100, 1500)) < 0.14);
    lab.send("control", "mute-dispatcher").say("control", &keys("***", 8000)).run(800);
    assert_eq!(lab.all("call-released")[0]["reason"], "dispatcher");
}

#[test]
fn the_network_takes_the_uplink_back_from_the_talker_that_it_means() {
    let mut lab = Lab::new(json!({}), "driver:subscriber shunter:subscriber");
    assert_eq!(lab.send("", "uplink-revoke").news(), ["refused not-talker"]);
    lab.send("driver", "uplink-request").news();
    assert_eq!(lab.send("shunter", "uplink-revoke").news(), ["refused shunter not-talker"]);
    lab.send("driver", "uplink-revoke").send("shunter", "uplink-request");
    assert_eq!(lab.news()[..2], ["uplink-free driver revoked", "uplink-granted shunter"]);
    assert_eq!(lab.send("", "uplink-revoke").news(), ["uplink-free shunter revoked"]);
}

#[test]
fn everyone_hears_an_announcement_and_the_talker_stays_muted() {
    let (mut lab, said) = (Lab::new(json!({}), CAST), words("hts1a", 8000, -6.0));
    lab.join("1001", "cell", json!({})).send("driver", "uplink-request").run(100);
    lab.call.announce(&said[..8000]).unwrap();
    lab.call.announce(&said[8000..16_000]).unwrap();
    lab.run(2200);
    for who in ["driver", "control", "guard", "1001"] {
        assert_eq!(lost_ms(&said[..16_000], &lab.heard(who, 100, 2100), 8000, -50.0), 0, "{who}");
        assert!(lab.heard(who, 120, 1080) == said[160..7840], "{who}");
    }
    assert_eq!(lab.times("announcement-started"), [100, 1100]);
    assert_eq!(lab.times("announcement-ended"), [1100, 2100]);
    assert_eq!(lab.times("talker-unmuted"), [0; 0]);
}

#[test]
fn announcements_are_limited_and_keep_the_call_from_timing_out() {
    let mut lab = Lab::new(json!({ "no_activity": "1s" }), CAST);
    assert!(lab.call.announce(&[]).is_err());
    lab.call.announce(&silence(8000, 60_001)).unwrap();
    assert_eq!(lab.news(), ["refused too-long"]);
    (0..5).for_each(|_| lab.call.announce(&silence(8000, 60_000)).unwrap());
    assert_eq!(lab.news(), ["announcement-started", "refused busy"]);
    assert_eq!(lab.run(3000).call.state().announcements, 4);
}

#[test]
fn the_state_has_what_the_events_told() {
    let mut lab = Lab::new(json!({ "cells": ["1", "2"] }), "1:cell control:dispatcher");
    lab.send("control", "talk-start").send_with("", "send-data", json!({ "text": "stop" })).run(20);
    let state = json!(lab.call.state());
    assert_eq!(state["missing_cells"], json!(["2"]));
    assert_eq!(state["last_data_id"], lab.all("data")[0]["data_id"]);
    assert_eq!(state["last_event"], lab.events.len());
    assert_eq!(lab.state_of("control")["signalled"], true);
}

#[test]
fn a_talkers_gain_holds_on_their_cells_channel() {
    let mut lab = Lab::new(json!({}), "1001:cell guard:listener");
    lab.join("driver", "subscriber", json!({ "cell": "1001", "gain_db": -6 }));
    lab.send("driver", "uplink-request").say("1001", &sine(400.0, 0.3, 8000, 500)).run(500);
    assert!((tone_db(&lab.heard("guard", 100, 500), 400.0, 8000) + 19.5).abs() < 0.1);
}

#[test]
fn a_voice_is_heard_once_when_the_radio_side_switches_late_or_uses_both_channels() {
    let said = &words("hts1a", 8000, -9.0)[..16_000];
    let between = |from_ms: usize, to_ms: usize| {
        [&silence(8000, from_ms), &said[from_ms * 8..to_ms * 8]].concat()
    };
    for (old, new) in [("1001", "driver"), ("driver", "1001")] {
        for (old_ends_ms, new_starts_ms) in [(800, 800), (2000, 500)] {
            let mut lab = Lab::new(json!({}), "1001:cell guard:listener");
            lab.join(
                "driver",
                "subscriber",
                json!({ "cell": "1001", "dedicated": old == "driver" }),
            );
            lab.say(old, &between(0, old_ends_ms)).say(new, &between(new_starts_ms, 2000));
            lab.send("driver", "uplink-request").run(500);
            lab.send_with("driver", "change", json!({ "dedicated": new == "driver" })).run(1500);
            let heard = lab.heard("guard", 0, 2000);
            assert_eq!(lost_ms(said, &heard, 8000, -50.0), 0, "{old} until {old_ends_ms}");
            assert!((rms_db(&heard) - rms_db(said)).abs() < 0.2, "{old} until {old_ends_ms}");
        }
    }
}

/// What a listener hears of a talker who is given a dedicated channel after 1 s.
fn across_channels(frame: &str, cell: &[i16], own: &[i16]) -> Vec<i16> {
    let mut lab = Lab::new(json!({ "frame": frame }), "1001:cell guard:listener");
    lab.join("driver", "subscriber", json!({ "cell": "1001" }));
    lab.say("1001", cell).say("driver", own).send("driver", "uplink-request").run(1000);
    lab.send_with("driver", "change", json!({ "dedicated": true })).run(3000);
    lab.heard("guard", 0, 4000)
}

#[test]
fn noise_on_either_channel_costs_no_word_of_a_talker_who_changes_channel() {
    for (voice, frame) in [("hts1a", "20ms"), ("hts2a", "10ms")] {
        let said = &words(voice, 8000, -9.0).repeat(3)[..32_000];
        for (at, dbfs) in [10_400, 13_000, 16_000]
            .into_iter()
            .flat_map(|at| [-60.0, -40.0, -20.0].map(|it| (at, it)))
        {
            let hiss = noise(dbfs, 32_000, 1);
            let quiet = vec![0; 32_000];
            for (idle, left) in [(&hiss, &quiet), (&quiet, &hiss)] {
                let cell = [&said[..at], &left[at..]].concat();
                let heard = across_channels(
                    frame,
                    &cell,
                    &[&quiet[..8400], &idle[8400..at], &said[at..]].concat(),
                );
                // The share of the voice that is in each 20 ms.
                let is_lost = |(said, heard): &(&[i16], &[i16])| {
                    let common: f64 =
                        said.iter().zip(*heard).map(|(a, b)| f64::from(*a) * f64::from(*b)).sum();
                    let own: f64 = said.iter().map(|it| f64::from(*it).powi(2)).sum();
                    rms_db(said) > (dbfs - 6.0).max(-45.0) && common < 0.4 * own
                };
                let lost = 20 * said.chunks(160).zip(heard.chunks(160)).filter(is_lost).count();
                assert!(lost <= 20, "{voice} at {at}, {dbfs} dBFS: {lost} ms");
            }
        }
    }
}

#[test]
fn a_voice_on_both_channels_has_no_echo_and_no_hole_when_the_old_one_ends() {
    let said = &words("hts1a", 8000, -9.0).repeat(3)[..32_000];
    let both = across_channels("20ms", said, &[&silence(8000, 1300), &said[10_400..]].concat());
    assert_eq!(lost_ms(said, &both, 8000, -50.0), 0);
    let (tone, quiet) = (sine(400.0, 0.3, 8000, 4000), silence(8000, 1300));
    let heard = across_channels("20ms", &tone[..16_000], &[&quiet, &tone[10_400..]].concat());
    assert_eq!(lost_ms(&tone, &heard, 8000, -50.0), 0, "a steady tone whose old channel stops");
    for lag_ms in [25, 60, 110] {
        let late = [silence(8000, 1300), through_gsm(&said[10_400 - 8 * lag_ms..])].concat();
        let heard = across_channels("20ms", said, &late);
        let louder = rms_db(&heard[12_000..24_000]) - rms_db(&said[12_000..24_000]);
        assert!(louder.abs() < 1.0, "{lag_ms} ms later: {louder:.1} dB");
    }
}
