//! The corners of calls that are set up through the register, from scenario files.

use serde_json::Value;

use crate::{
    register::{only, render},
    support::{desk::*, *},
};

const NETWORK: &str = r#"
group = [
  { id = "299", cells = ["1", "2"], establish = ["control"], call_priority = "0", codecs = ["gsm"], cipher_algorithm = "A5/3", group_key_number = 7 },
  { id = "200", cells = ["2", "3"], initiate = ["control"], establish = ["a", "b", "c", "d", "e", "f"] },
  { id = "100", cells = ["1", "2", "3"], cells_on_demand = true },
]
subscription = [
  { name = "driver", groups = ["299", "200", "100"], priority = "emergency" },
  { name = "shunter", groups = ["299", "200", "100"], max_call_priority = "3" },
]
participant = [
  { name = "driver", role = "subscriber", cell = "1" },
  { name = "shunter", role = "subscriber", cell = "3" },
  { name = "stranger", role = "listener", may_reset_emergency = true, may_send_data = true, joined = false },
  { name = "control", role = "dispatcher", codec = "pcma", joined = false },
  { name = "1", role = "cell" },
  { name = "2", role = "cell" },
  { name = "3", role = "cell" },
]
"#;

fn run(head: &str, steps: &[&str]) -> Vec<Value> {
    render(&format!("{head}\n{NETWORK}"), steps).events("out/s/events.jsonl")
}

#[test]
fn a_name_without_a_subscription_has_no_entitlement_in_any_role() {
    for role in ["listener", "dispatcher"] {
        let join = format!("1 stranger join role='{role}'");
        let steps = [
            "0 driver set-up group=299, priority='emergency'",
            &join,
            "2 stranger emergency-reset",
            "3 stranger change may_reset_emergency=true",
            "4 stranger send-data text='go'",
        ];
        let refusals = [2000, 3000, 4000].map(|ms| format!("refused stranger not-authorized {ms}"));
        assert_eq!(
            only(&run("", &steps), &["refused", "emergency-reset", "data"], "at_ms"),
            refusals
        );
    }
}

#[test]
fn a_set_up_gets_no_more_than_max_call_priority_or_the_groups_level() {
    let steps = [
        "0 shunter set-up group=200, call_priority='a'",
        "1 shunter set-up group=299, cell=1, call_priority='b'",
        "2 driver set-up group=100, call_priority='a'",
    ];
    let levels = ["call-set-up shunter 3", "call-set-up shunter 0", "call-set-up driver a"];
    assert_eq!(only(&run("", &steps), &["call-set-up"], "call_priority"), levels);
}

#[test]
fn emergency_mode_lifts_a_call_at_the_limit_and_a_reserve_is_kept_for_it() {
    let steps = [
        "0 shunter set-up group=200, call_priority=3",
        "1 driver set-up group=100, priority='emergency'",
        "2 shunter set-up group=200, call_priority=3",
    ];
    let found = |head| only(&run(head, &steps), &["call-released", "refused"], "at_ms");
    assert_eq!(
        found("max_calls = 1"),
        ["call-released preempted 1000", "refused shunter call-limit 2000"]
    );
    assert_eq!(found("max_calls = 2\nemergency_reserve = 0.5"), ["refused shunter busy 2000"]);
    let ordinary =
        run("max_calls = 2\nemergency_reserve = 0.5", &[steps[0], "1 driver set-up group=100"]);
    assert_eq!(only(&ordinary, &["refused"], "at_ms"), ["refused driver call-limit 1000"]);
}

#[test]
fn an_emergency_goes_on_at_txx_in_the_cells_that_it_has() {
    let head = format!(
        "duration = 3\ncall = {{ txx = 2 }}\n{}",
        NETWORK.replace("\"1\", role = \"cell\"", "\"1\", role = \"cell\", joined = false")
    );
    let events = render(&head, &["0 driver set-up group=299, priority='emergency'"])
        .events("out/s/events.jsonl");
    assert_eq!(
        only(&events, &["call-established", "call-released", "cell-missing"], "at_ms"),
        ["call-established driver 2000", "cell-missing 1 2000"]
    );
}

#[test]
fn a_groups_codecs_are_for_the_radio_side() {
    let steps = ["0 driver set-up group=299", "1 control join", "1 stranger join codec='pcma'"];
    let events = run("", &steps);
    assert_eq!(only(&events, &["refused"], "at_ms"), ["refused stranger codec-not-allowed 1000"]);
    assert!(brief(&events).contains(&"joined control".to_owned()));
}

#[test]
fn lost_cells_and_dispatchers_who_have_not_come_are_asked_for_again() {
    let steps = [
        "0 driver set-up group=299",
        "2 2 leave",
        "14 2 join",
        "21 control join",
        "22 control leave",
    ];
    let events = run("duration = 45", &steps);
    let expected = [
        "cell-requested 1 0",
        "cell-requested 2 0",
        "dispatcher-called control 0",
        "cell-requested 2 3000",
        "dispatcher-called control 10000",
        "cell-requested 2 13000",
        "dispatcher-called control 20000",
    ];
    assert_eq!(only(&events, &["cell-requested", "dispatcher-called"], "at_ms"), expected);
    assert_eq!(events.iter().filter(|event| event["repeated"] == true).count(), 4);
    assert_eq!(
        only(
            &run("duration = 45\ncall = { retry_interval = 'off' }", &steps),
            &["cell-requested", "dispatcher-called"],
            "at_ms"
        ),
        expected[..3]
    );
}

#[test]
fn the_cipher_algorithm_and_the_key_number_reach_the_cells() {
    let events = run("duration = 0.5", &["0 driver set-up group=299"]);
    assert_eq!(
        only(&events, &["cell-requested"], "cipher_algorithm"),
        ["cell-requested 1 A5/3", "cell-requested 2 A5/3"]
    );
    assert_eq!(
        only(&events, &["cell-requested", "notification"], "group_key_number")[1..],
        ["cell-requested 2 7", "notification 7"]
    );
}

#[test]
fn nobody_is_called_for_a_seat_that_is_not_there_and_check_warns() {
    let desk = render(
        &format!("duration = 12\n{NETWORK}"),
        &["0 control set-up group=200", "5 control leave"],
    );
    let events = desk.events("out/s/events.jsonl");
    let called = events.iter().filter(|event| event["event"] == "dispatcher-called");
    assert_eq!(called.map(|event| event["who"].as_str().unwrap()).collect::<String>(), "abcdabcde");
    desk.write("server.toml", &NETWORK[..NETWORK.find("participant").unwrap()]);
    for file in ["s.toml", "server.toml"] {
        assert!(
            desk.ok(&format!("vgcs check {file} 2>&1"))
                .out
                .contains("the group 200 has 6 dispatchers")
        );
    }
}

#[test]
fn channels_on_demand_follow_the_mobiles_until_there_is_an_emergency() {
    let head = format!("duration = 3\n{}", NETWORK.replace("cell = \"3\"", "cell = \"9\""));
    let steps = [
        "0 driver set-up group=100",
        "1 shunter move cell=3",
        "2 driver uplink-request priority='emergency'",
    ];
    let events = render(&head, &steps).events("out/s/events.jsonl");
    let expected = [
        "cell-requested 1 0",
        "joined driver 0",
        "joined 1 20",
        "joined shunter 1000",
        "cell-requested 3 1000",
        "joined 3 1020",
        "cell-requested 2 2000",
        "joined 2 2020",
    ];
    assert_eq!(only(&events, &["cell-requested", "joined"], "at_ms"), expected);
}

#[test]
fn a_subscriber_who_moves_into_the_area_enters_late() {
    let steps = [
        "0 driver set-up group=299",
        "1 shunter move cell=2",
        "2 shunter move cell=3",
        "3 shunter move cell=1",
    ];
    let found = only(&run("", &steps), &["joined", "left", "refused"], "at_ms");
    assert_eq!(found[3..], ["joined shunter 1000", "left shunter 2000", "joined shunter 3000"]);
}

#[test]
fn a_set_up_after_a_move_comes_from_the_actual_cell() {
    let steps = [
        "0 driver move cell=3",
        "1 driver set-up group=299",
        "1 driver set-up group=200",
        "2 driver release",
        "2 driver set-up group=200",
    ];
    let expected =
        ["refused driver outside-area 1000", "call-set-up driver 1000", "call-set-up driver 2000"];
    assert_eq!(only(&run("", &steps), &["refused", "call-set-up"], "at_ms"), expected);
}

#[test]
fn two_groups_share_a_cell() {
    let desk = Desk::new();
    desk.ok("sox -n -r 8000 -b 16 low.wav synth 2 sine 400 vol 0.2; sox -n -r 8000 -b 16 high.wav synth 2 sine 1000 vol 0.2");
    let play = |who, file| {
        format!("1 {who} play file='{}'", desk.ok(&format!("realpath {file}")).out.trim())
    };
    let steps = [
        "0 shunter set-up group=200",
        "0.5 driver set-up group=299",
        &play("shunter", "low.wav"),
        &play("driver", "high.wav"),
        "4 2 leave",
    ];
    let out = render(&format!("call = {{ rate = 8000 }}\n{NETWORK}"), &steps);
    let hears = |who| {
        [400.0, 1000.0].map(|hz| {
            tone_db(&out.wav(&format!("out/s/{who}.wav"))[12_000..20_000], hz, 8000) > -30.0
        })
    };
    assert_eq!([hears("1"), hears("2"), hears("3")], [[false, true], [true, true], [true, false]]);
    let events = out.events("out/s/events.jsonl");
    assert_eq!(only(&events, &["left"], "call"), ["left 2 200", "left 2 299"]);
}

#[test]
fn an_originators_time_to_talk_starts_when_the_call_is_established() {
    let network = NETWORK.replace(r#""1", role = "cell""#, r#""1", role = "cell", joined = false"#);
    let steps = ["0 driver set-up group=299, priority='emergency'", "1.9 1 join"];
    let file = format!("duration = 6\ncall = {{ max_talk = 2 }}\n{network}");
    let events = render(&file, &steps).events("out/s/events.jsonl");
    assert_eq!(events.iter().find(|it| it["event"] == "uplink-free").unwrap()["at_ms"], 3900);
}

#[test]
fn a_talker_whose_cell_has_their_voice_loses_the_uplink_in_a_cell_that_is_down() {
    let desk = Desk::new();
    desk.write_wav("voice.wav", &sine(400.0, 0.3, 8000, 3000), 8000).write(
        "s.toml",
        r#"
call = { cells = ["1", "2"] }
participant = [{ name = "1", role = "cell" }, { name = "driver", role = "subscriber", cell = "1" }]
step = [
  { at = 0, do = "play", who = "1", file = "voice.wav" },
  { at = 0, do = "uplink-request", who = "driver" },
  { at = 1, do = "move", who = "driver", cell = "2" },
]"#,
    );
    desk.ok("vgcs render s.toml");
    let events = desk.events("out/s/events.jsonl");
    let freed = events.iter().find(|it| it["event"] == "uplink-free").unwrap();
    assert!(freed["at_ms"] == 1000 && freed["reason"] == "cell-lost", "{freed}");
}
