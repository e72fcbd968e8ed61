//! Set-up through the register, from scenario files.

use serde_json::Value;

use crate::support::desk::*;

const NETWORK: &str = r#"
group = [
  { id = "299", area = "12345", cells = ["1", "2"], establish = ["sip:control@127.0.0.1", "signaller"], initiate = ["control"], terminate = ["control"], call_priority = "0" },
  { id = "299", area = "777", cells = ["3"] },
  { id = "200", area = "12345", cells = ["1", "2"], supra_plmn = true, codecs = ["gsm"], no_activity = "2s", dedicated_talker = true, acknowledge = true },
  { id = "87654321", cells = ["3"], call_priority = "3" },
]
subscription = [
  { name = "driver", groups = ["299", "200"], priority = "emergency", info = "Train 472", imsi = "234150000000001" },
  { name = "shunter", groups = ["299", "87654321"] },
  { name = "visitor", groups = ["299", "200"], roaming = true },
]
participant = [
  { name = "driver", role = "subscriber", cell = "1", joined = false },
  { name = "shunter", role = "subscriber", cell = "3", priority = "emergency", joined = false },
  { name = "visitor", role = "subscriber", cell = "2", joined = false },
  { name = "stranger", role = "subscriber", cell = "1", joined = false },
  { name = "modern", role = "listener", cell = "1", codec = "opus", joined = false },
  { name = "control", role = "dispatcher", joined = false },
  { name = "signaller", role = "dispatcher", may_release = true, joined = false },
  { name = "salesman", role = "dispatcher", joined = false },
  { name = "1", role = "cell", joined = false },
  { name = "2", role = "cell", joined = false },
  { name = "3", role = "cell", joined = false },
]
"#;

/// Each step is "seconds who do" and then any further fields.
fn run(head: &str, steps: &[&str]) -> Vec<Value> {
    render(&format!("{head}\n{NETWORK}"), steps).events("out/s/events.jsonl")
}

pub fn render(head: &str, steps: &[&str]) -> Desk {
    let step = |step: &&str| {
        let words: Vec<_> = step.splitn(4, ' ').chain([""]).collect();
        format!(
            "[[step]]\nat = {}\nwho = '{}'\ndo = '{}'\n{}\n",
            words[0],
            words[1],
            words[2],
            words[3].replace(", ", "\n")
        )
    };
    let desk = Desk::new();
    desk.write("s.toml", format!("{head}\n{}", steps.iter().map(step).collect::<String>()))
        .ok("vgcs render s.toml");
    desk
}

pub fn only(events: &[Value], kinds: &[&str], field: &str) -> Vec<String> {
    let chosen = events.iter().filter(|event| kinds.iter().any(|kind| event["event"] == *kind));
    chosen
        .map(|event| {
            format!(
                "{} {}",
                brief(std::slice::from_ref(event))[0],
                event[field].to_string().trim_matches('"')
            )
        })
        .collect()
}

#[test]
fn the_group_id_and_the_cell_give_the_reference() {
    let steps = [
        "0 driver set-up group=299",
        "0 shunter set-up group=299",
        "1 shunter set-up group=87654321",
        "1 driver set-up group=87654321",
        "1 driver set-up group=1",
    ];
    let events = run("", &steps);
    assert_eq!(
        only(&events, &["call-set-up"], "call"),
        [
            "call-set-up driver 12345299",
            "call-set-up shunter 777299",
            "call-set-up shunter 87654321"
        ]
    );
    assert_eq!(
        only(&events, &["refused"], "at_ms"),
        ["refused driver outside-area 1000", "refused driver unknown-group 1000"]
    );
}

#[test]
fn a_set_up_calls_the_cells_and_dispatchers_and_the_originator_talks_first() {
    let events = run(
        "",
        &[
            "0 driver set-up group=299, priority='emergency', originator_info='km 41'",
            "0.2 2 join",
            "0.4 1 join",
        ],
    );
    let expected = [
        "call-set-up driver",
        "emergency-set driver",
        "cell-requested 1",
        "cell-requested 2",
        "dispatcher-called control",
        "dispatcher-called signaller",
        "joined driver",
        "uplink-granted driver",
        "talker-muted driver",
        "joined 2",
        "joined 1",
        "call-established driver",
        "notification",
    ];
    assert_eq!(brief(&events[..13]), expected);
    assert_eq!(
        [
            &events[0]["call_priority"],
            &events[4]["originator_info"],
            &events[7]["info"],
            &events[7]["imsi"]
        ],
        ["0", "km 41", "Train 472", "234150000000001"]
    );
}

#[test]
fn subscriptions_decide_and_roamers_use_supra_plmn_groups_only() {
    let steps = [
        "0 stranger set-up group=299",
        "1 visitor set-up group=299",
        "2 shunter set-up group=299, priority='emergency'",
        "3 visitor set-up group=200",
        "4 stranger join",
        "5 modern join",
    ];
    let expected = [
        "refused stranger not-authorized 0",
        "refused visitor not-authorized 1000",
        "refused shunter not-authorized 2000",
        "call-set-up visitor 3000",
        "refused stranger not-authorized 4000",
        "refused modern codec-not-allowed 5000",
    ];
    assert_eq!(only(&run("", &steps), &["refused", "call-set-up"], "at_ms"), expected);
}

#[test]
fn a_second_set_up_is_busy_for_a_subscriber_and_joins_a_dispatcher() {
    let steps = [
        "0 signaller set-up group=12345299",
        "1 driver set-up group=299",
        "2 shunter set-up group=299, cell=2",
        "3 signaller set-up group=12345299",
        "4 salesman set-up group=12345299",
        "5 control set-up group=12345299",
        "6 signaller release",
        "7 control release",
        "8 driver set-up group=299",
    ];
    let expected = [
        "refused signaller not-authorized 0",
        "joined driver 1000",
        "refused shunter busy 2000",
        "joined signaller 3000",
        "refused salesman not-authorized 4000",
        "joined control 5000",
        "refused signaller not-authorized 6000",
        "call-released control dispatcher 7000",
        "joined driver 8000",
    ];
    assert_eq!(only(&run("", &steps), &["refused", "joined", "call-released"], "at_ms"), expected);
}

#[test]
fn at_txx_a_call_goes_on_with_the_cells_it_has_or_is_released() {
    let (head, kinds) = (
        "duration = 6\ncall = { txx = '3s' }",
        ["call-established", "cell-missing", "call-released", "dispatcher-called"],
    );
    let calls = ["dispatcher-called control 0", "dispatcher-called signaller 0"];
    let without_own_cell = run(head, &["0 driver set-up group=299", "1 2 join"]);
    assert_eq!(
        only(&without_own_cell, &kinds, "at_ms"),
        [calls[0], calls[1], "call-released not-established 3000"]
    );
    let by_dispatcher = run(head, &["0 control set-up group=12345299", "1 2 join"]);
    assert_eq!(
        only(&by_dispatcher, &kinds, "at_ms"),
        [calls[1], "call-established control 1000", "cell-missing 1 3000"]
    );
}

#[test]
fn notifications_repeat_for_late_cells_and_late_entry() {
    let events = run(
        "duration = 5.5\ncall = { txx = 1, notification_interval = 2 }",
        &["0 driver set-up group=200", "0.5 1 join", "3 2 join", "4 visitor join"],
    );
    let expected = [
        "joined driver 0",
        "joined 1 500",
        "notification 500",
        "notification 2500",
        "joined 2 3000",
        "joined visitor 4000",
        "notification 4500",
    ];
    assert_eq!(only(&events, &["notification", "joined"], "at_ms"), expected);
}

#[test]
fn a_group_has_its_own_no_activity_time_channel_and_acknowledgement() {
    let events = run(
        "duration = 6",
        &["0 driver set-up group=200", "0 1 join", "1 1 leave", "2 driver uplink-release"],
    );
    let expected = [
        "uplink-free driver released 2000",
        "acknowledgement driver 4000",
        "call-released no-activity 4000",
    ];
    assert_eq!(
        only(&events, &["uplink-free", "acknowledgement", "call-released"], "at_ms"),
        expected
    );
}

#[test]
fn at_the_call_limit_emlpp_preempts_the_lowest() {
    let steps = [
        "0 visitor set-up group=200",
        "1 shunter set-up group=87654321",
        "2 driver set-up group=299, call_priority=4",
        "3 driver set-up group=299",
    ];
    let expected = [
        "call-set-up visitor 12345200",
        "call-set-up shunter 87654321",
        "refused driver call-limit null",
        "call-released preempted 12345200",
        "call-set-up driver 12345299",
    ];
    assert_eq!(
        only(&run("max_calls = 2", &steps), &["call-set-up", "refused", "call-released"], "call"),
        expected
    );
}
