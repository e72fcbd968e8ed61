//! Dispatchers' signals, and what they do to the talker's mute.

use serde_json::{Value, json};

use crate::{lab::Lab, support::*};

fn with_talker(settings: Value) -> Lab {
    let mut lab =
        Lab::new(settings, "talker:subscriber d0:dispatcher d1:dispatcher guard:listener");
    lab.send("talker", "uplink-request").news();
    lab
}

fn without_keys(mut news: Vec<String>) -> Vec<String> {
    news.retain(|line| !line.starts_with("dtmf") && !line.starts_with("uplink-busy"));
    news
}

const UNMUTE: [&str; 2] = ["dispatcher-talking d0", "talker-unmuted talker"];
const MUTE: [&str; 2] = ["dispatcher-silent d0", "talker-muted talker"];

#[test]
fn the_sequences_work_out_of_band_and_as_tones() {
    let ways: [fn(&mut Lab, &str); 2] = [
        |lab, digits| _ = lab.dial("d2", digits),
        |lab, digits| _ = lab.say("d2", &keys(digits, 8000)).run(500),
    ];
    for press in ways {
        let mut lab = with_talker(json!({}));
        lab.join("d2", "dispatcher", json!({ "may_release": true }));
        for (digits, news) in [
            ("###", &["dispatcher-talking d2", "talker-unmuted talker"][..]),
            ("#**", &["dispatcher-silent d2", "talker-muted talker"]),
            ("***", &["call-released d2 dispatcher"]),
        ] {
            press(&mut lab, digits);
            assert_eq!(without_keys(lab.news()), news);
        }
        assert!(lab.digits().starts_with("####***"));
    }
}

#[test]
fn digits_are_cleared_after_a_match_and_after_a_pause() {
    let mut lab = with_talker(json!({}));
    assert_eq!(without_keys(lab.dial("d0", "#***").news()), [""; 0]);
    assert_eq!(
        without_keys(lab.run(2100).dial("d0", "##").run(2100).dial("d0", "#").news()),
        [""; 0]
    );
    assert_eq!(
        without_keys(lab.run(1900).dial("d0", "#").run(1900).dial("d0", "#").news()),
        UNMUTE
    );
}

#[test]
fn each_dispatcher_has_their_own_digits() {
    let mut lab = with_talker(json!({}));
    assert_eq!(without_keys(lab.dial("d0", "##").dial("d1", "#").news()), [""; 0]);
    assert_eq!(
        lab.dial("talker", "###").dial("d0", &"1".repeat(65)).news(),
        ["refused talker not-authorized", "refused d0 too-long"]
    );
}

#[test]
fn the_sequences_can_be_changed() {
    let mut lab = with_talker(json!({ "dtmf": { "talk_start": "1a", "talk_stop": "2" } }));
    assert_eq!(without_keys(lab.dial("d0", "###").news()), [""; 0]);
    assert_eq!(without_keys(lab.dial("d0", "91A").news()), UNMUTE);
    assert_eq!(without_keys(lab.dial("d0", "2").news()), MUTE);
}

#[test]
fn one_press_sent_two_ways_is_one_digit() {
    let mut lab = with_talker(json!({}));
    lab.say("d0", &keys("##1", 8000));
    for digit in ["#", "#", "1"] {
        lab.dial("d0", digit).run(140);
    }
    assert_eq!(lab.run(200).digits(), "##1");
}

#[test]
fn the_talker_is_muted_only_when_every_dispatcher_has_stopped() {
    let mut lab = with_talker(json!({}));
    lab.send("d0", "talk-start").send("d1", "talk-start").news();
    assert_eq!(lab.send("d1", "talk-stop").news(), ["dispatcher-silent d1"]);
    assert_eq!(
        lab.send("d0", "leave").news(),
        ["dispatcher-silent d0", "talker-muted talker", "left d0"]
    );
}

#[test]
fn a_new_talker_is_told_the_mute_state_at_once() {
    let mut lab = with_talker(json!({}));
    lab.send("d0", "talk-start")
        .join("p", "subscriber", json!({ "priority": "privileged" }))
        .news();
    assert_eq!(
        lab.request("p", "privileged").news(),
        ["uplink-preempted talker", "uplink-granted p", "talker-unmuted p"]
    );
}

#[test]
fn the_unmute_mode_says_what_counts() {
    for (mode, voice_counts, signal_counts) in
        [("voice", true, false), ("signal", false, true), ("either", true, true)]
    {
        let mut lab = with_talker(json!({ "unmute": mode }));
        lab.say("d0", &sine(440.0, 0.3, 8000, 200)).run(1000);
        assert_eq!(lab.times("talker-unmuted").len(), usize::from(voice_counts), "{mode}");
        assert_eq!(peak(&lab.heard("talker", 20, 1000)) > 0.0, voice_counts, "{mode}");
        assert!(peak(&lab.heard("guard", 20, 1000)) > 0.29, "the others hear it in every mode");
        lab.news();
        assert_eq!(lab.send("d0", "talk-start").news() == UNMUTE, signal_counts, "{mode}");
    }
}

#[test]
fn require_talk_signal_mixes_a_dispatcher_only_between_the_signals() {
    let mut lab = with_talker(json!({ "require_talk_signal": true }));
    assert_eq!(lab.say("d0", &sine(440.0, 0.3, 8000, 2000)).run(260).news(), [""; 0]);
    assert_eq!(lab.send("d0", "talk-start").run(280).news(), UNMUTE);
    assert_eq!(lab.send("d0", "talk-stop").run(280).news(), MUTE);
    let level = |from, to| peak(&lab.heard("guard", from, to));
    assert!(level(0, 320) == 0.0 && level(340, 600) > 0.29 && level(625, 900) == 0.0);
}

#[test]
fn talking_on_join_counts_as_a_signal() {
    let mut lab = Lab::new(json!({ "talking_on_join": true }), "talker:subscriber");
    lab.send("talker", "uplink-request").news();
    assert_eq!(lab.join("d0", "dispatcher", json!({})).news(), UNMUTE);
    assert_eq!(without_keys(lab.run(5000).dial("d0", "#**").news()), MUTE);
}

#[test]
fn the_grant_tone_goes_to_that_dispatcher_alone_and_only_once() {
    let mut lab = with_talker(json!({ "grant_tone": true }));
    lab.dial("d0", "###").run(300).dial("d0", "###").run(300);
    let heard = lab.heard("d0", 0, 620);
    let sounding = heard.iter().rposition(|&sample| sample != 0).unwrap()
        - heard.iter().position(|&sample| sample != 0).unwrap();
    assert!((760..=840).contains(&sounding), "{sounding} samples");
    assert!(["d1", "talker", "guard"].iter().all(|other| peak(&lab.heard(other, 0, 620)) == 0.0));
    assert_eq!(with_talker(json!({})).say("d1", &heard).run(700).digits(), "#");
    assert_eq!(peak(&with_talker(json!({})).dial("d0", "###").run(300).heard("d0", 0, 300)), 0.0);
}

#[test]
fn a_long_press_that_is_told_again_when_the_key_is_up_is_one_digit() {
    let mut lab = Lab::new(json!({}), "d0:dispatcher");
    let (low, high) = key_frequencies('*');
    lab.say("d0", &sum(&sine(low, 0.2, 8000, 1500), &sine(high, 0.2, 8000, 1500))).run(1600);
    assert_eq!(lab.dial("d0", "*").run(20).all("dtmf").len(), 1);
    assert_eq!(lab.run(600).dial("d0", "*").run(20).all("dtmf").len(), 2);
}
