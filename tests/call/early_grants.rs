//! Would-be talkers who are mixed before the contention is settled.

use serde_json::json;

use crate::{lab::Lab, support::*};

fn lab() -> Lab {
    let mut lab = Lab::new(json!({}), "1:cell 2:cell 3:cell guard:listener");
    for (who, cell) in [("shunter", "1"), ("driver", "2"), ("third", "3")] {
        lab.join(who, "subscriber", json!({ "priority": "emergency", "cell": cell }));
    }
    lab
}

fn early<'a>(lab: &'a mut Lab, who: &str, priority: &str) -> &'a mut Lab {
    lab.send_with(who, "early-grant", json!({ "priority": priority }))
}

#[test]
fn an_emergency_talker_who_is_granted_early_arrives_sample_for_sample() {
    for (granted, speaks) in [("driver", "driver"), ("driver", "2"), ("2", "2")] {
        let (mut lab, said) = (lab(), noise(-20.0, 8000, 1));
        lab.request("shunter", "normal").run(100);
        early(&mut lab, granted, "emergency").say(speaks, &said).run(400);
        assert_eq!(lab.state_of(granted)["early_grant"], true);
        lab.request("driver", "emergency").run(600);
        assert!(lab.heard("guard", 105, 1100) == said[40..], "{granted} on {speaks}");
        assert_eq!([lab.times("early-grant-ended"), lab.times("uplink-preempted")], [[500]; 2]);
    }
}

#[test]
fn two_would_be_talkers_are_mixed_until_each_has_their_answer() {
    let mut lab = lab();
    lab.say("1", &sine(400.0, 0.2, 8000, 900)).say("driver", &sine(1000.0, 0.2, 8000, 900));
    early(early(&mut lab, "1", "normal"), "driver", "normal").run(300);
    lab.request("shunter", "normal").run(300).request("driver", "normal").run(300);
    let hears = |who, from_ms| {
        [400.0, 1000.0].map(|hz| tone_db(&lab.heard(who, from_ms, from_ms + 200), hz, 8000) > -30.0)
    };
    assert_eq!(
        [50, 350, 650].map(|ms| hears("guard", ms)),
        [[true, true], [true, true], [true, false]]
    );
    assert_eq!([50, 650].map(|ms| hears("driver", ms)), [[false, false], [true, false]]);
}

#[test]
fn a_channel_that_carries_the_talker_is_not_mixed_twice() {
    let (mut lab, said) = (lab(), noise(-20.0, 8000, 1));
    lab.request("shunter", "normal").say("1", &said).run(200);
    early(&mut lab, "1", "emergency").run(800);
    assert!(lab.heard("guard", 5, 1000) == said[40..]);
}

#[test]
fn an_early_grant_gives_way_to_a_higher_one_and_never_lasts() {
    let mut lab = lab();
    early(early(&mut lab, "1", "normal").run(20), "3", "normal").news();
    assert_eq!(early(&mut lab, "2", "normal").news(), ["refused 2 busy"]);
    assert_eq!(
        early(&mut lab, "2", "emergency").news(),
        ["early-grant-ended 3", "early-grant-started 2"]
    );
    assert_eq!(early(&mut lab, "guard", "normal").news(), ["refused guard not-authorized"]);
    assert_eq!(
        lab.request("third", "privileged").news()[..2],
        ["early-grant-ended 1", "uplink-granted third"]
    );
    assert_eq!(lab.request("driver", "normal").news(), ["uplink-rejected driver busy"]);
    assert_eq!(early(&mut lab, "1", "normal").news(), ["refused 1 busy"]);
    assert_eq!(lab.run(3000).times("early-grant-ended").last(), Some(&2060));
    for end in ["uplink-release", "uplink-revoke", "leave"] {
        early(&mut lab, "driver", "emergency").news();
        assert_eq!(lab.send("driver", end).news()[0], "early-grant-ended driver");
    }
}

#[test]
fn a_subscribers_emergency_takes_the_place_of_one_that_a_cell_claims() {
    let mut lab = lab();
    early(early(&mut lab, "1", "emergency"), "3", "emergency").run(20);
    early(&mut lab, "driver", "emergency").run(20);
    assert_eq!(lab.state_of("driver")["early_grant"], true);
}
