//! Without a terminal, and without devices.

use crate::{
    support::{desk::*, *},
    wait_for,
};

#[test]
fn it_records_what_render_writes() {
    let (desk, said) = (Desk::new(), scaled(&speech("hts1a", 16_000), 0.8));
    desk.write_wav("a.wav", &said, 16_000)
        .write("s.toml", playing("a.wav", 16_000).replace("0.1", "0.5"));
    let ran =
        desk.ok("vgcs render s.toml --out rendered >&2 && vgcs live s.toml --out out </dev/null");
    assert_eq!(
        (desk.list("out/s"), ran.out),
        (desk.list("rendered/s"), desk.read("out/s/events.jsonl"))
    );
    for file in ["guard.wav", "mix.wav", "driver.wav"] {
        assert!(
            desk.wav(&format!("out/s/{file}")) == desk.wav(&format!("rendered/s/{file}")),
            "{file}"
        );
    }
}

#[test]
fn commands_come_in_and_events_go_out_as_json_lines() {
    let desk = Desk::new();
    desk.write("s.toml", "participant = [{ name = 'driver', role = 'subscriber' }, { name = 'control', role = 'dispatcher', joined = false }]");
    let lines = [
        r#"{"do": "uplink-request", "who": "driver"}"#,
        "nonsense",
        r#"{"do": "leave", "who": "drivr"}"#,
        r#"{"do": "join", "who": "control"}"#,
        r#"{"do": "talk-start", "who": "control"}"#,
        r#"{"do": "release"}"#,
    ];
    let ran = desk.write("commands", lines.join("\r\n")).ok("vgcs live s.toml <commands >events");
    let expected = [
        "joined driver",
        "uplink-granted driver",
        "talker-muted driver",
        "joined control",
        "dispatcher-talking control",
        "talker-unmuted driver",
        "call-released network",
    ];
    assert_eq!(brief(&desk.events("events")), expected);
    assert!(
        ran.errors.contains("input:2: not JSON")
            && ran.errors.contains("input:3: who: unknown participant `drivr`; did you mean"),
        "{ran:?}"
    );
}

#[test]
fn a_call_is_set_up_through_the_register() {
    let desk = Desk::new();
    desk.ok("vgcs render $ROOT/samples/set-up.toml && vgcs live $ROOT/samples/set-up.toml >events </dev/null");
    let story = |file| {
        brief(&desk.events(file)).into_iter().filter(|line| {
            line.contains("joined") || line.contains("call-") || line.contains("refused")
        })
    };
    assert!(story("events").eq(story("out/set-up/events.jsonl")));
}

#[test]
fn signals_finish_the_files_and_after_a_kill_they_still_play() {
    for signal in ["INT", "TERM", "KILL"] {
        let desk = Desk::new();
        desk.write_wav("a.wav", &sine(500.0, 0.3, 8000, 60_000), 8000)
            .write("s.toml", playing("a.wav", 8000));
        let mut live = desk.spawn("vgcs live s.toml --out out >events </dev/null");
        wait_for(&desk, "out/s/events.jsonl", "uplink-busy");
        live.signal(signal);
        assert_eq!(live.wait(), (signal != "KILL").then_some(0));
        desk.ok("sox out/s/guard.wav played.wav");
        assert!(rms_db(&desk.wav("played.wav")[2000..4000]) > -14.0);
        assert_eq!(desk.read("out/s/report.html").contains("call-released"), signal != "KILL");
    }
}

#[test]
fn a_noisy_echoing_console_unmutes_only_with_its_voice_and_shows_in_the_report() {
    let desk = Desk::new();
    desk.ok("vgcs live $ROOT/samples/noisy-console.toml --out out >events </dev/null");
    let events = desk.events("events");
    let unmutes = events.iter().filter(|event| event["event"] == "talker-unmuted");
    let late: Vec<_> =
        unmutes.filter_map(|it| it["at_ms"].as_u64()).filter(|&at| at > 2000).collect();
    assert!(matches!(late[..], [6500..=6650]), "{late:?}");
    let report = desk.read("out/noisy-console/report.html");
    assert!(report.contains("noise -65 dBFS<br>no echo found") && report.contains("echo -15 dB"));
}

#[test]
fn changes_mutes_and_announcements_work_as_steps_and_as_lines() {
    let desk = Desk::new();
    let cast = "participant = [{ name = 'driver', role = 'subscriber' }, { name = 'control', role = 'dispatcher' }]";
    let commands = [
        r#"{"do": "uplink-request", "who": "driver"}"#,
        r#"{"do": "change", "who": "driver", "gain_db": -6}"#,
        r#"{"do": "mute-dispatcher", "who": "control"}"#,
        r#"{"do": "announce", "file": "a.wav"}"#,
        r#"{"do": "uplink-revoke"}"#,
        r#"{"do": "release"}"#,
    ];
    let step = |(index, line): (usize, &&str)| {
        let fields = line[1..].replace("\":", "\" =");
        format!("{{ at = {index}e-1, {fields},")
    };
    let steps: String = commands.iter().enumerate().map(step).collect();
    desk.write_wav("a.wav", &sine(700.0, 0.3, 8000, 30_000), 8000)
        .write("lines", commands.join("\n"))
        .write("cast.toml", cast)
        .write("s.toml", format!("duration = 1\n{cast}\nstep = [{steps}]"));
    desk.ok("vgcs render s.toml && vgcs live s.toml </dev/null >stepped && vgcs live cast.toml <lines >typed");
    let expected = [
        "changed driver",
        "dispatcher-muted control",
        "announcement-started",
        "uplink-free driver revoked",
        "call-released network",
    ];
    for file in ["out/s/events.jsonl", "stepped", "typed"] {
        assert_eq!(brief(&desk.events(file))[4..], expected, "{file}");
    }
    assert!(tone_db(&desk.wav("out/s/driver.wav")[5000..6280], 700.0, 16_000) > -14.0);
}
