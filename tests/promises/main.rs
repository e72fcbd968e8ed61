//! What every later release must keep: the API, and the formats that users store.
//!
//! `v1/` holds what the first release read and wrote. Add to these files and to `rust_api.rs`; never
//! change or remove what is there.

#[path = "../support/mod.rs"]
mod support;

mod rust_api;

use serde_json::{Value, json};
use support::{desk::*, server::Server};
use vgcs_bridge::Event;

fn v1() -> Desk {
    let desk = Desk::new();
    desk.ok("cp $ROOT/tests/promises/v1/* .");
    desk
}

/// Whether `new` holds everything that `old` does.
fn keeps(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(_), Value::Object(old)) => {
            old.iter().all(|(key, old)| keeps(&new[key], old))
        }
        (Value::Array(new), Value::Array(old)) => {
            old.iter().all(|old| new.iter().any(|new| keeps(new, old)))
        }
        _ => new == old,
    }
}

#[test]
fn a_scenario_with_every_field_gives_the_events_that_it_gave() {
    let desk = v1();
    desk.ok("vgcs render scenario.toml");
    let (new, old) =
        (desk.events("out/scenario/events.jsonl"), desk.events("scenario-events.jsonl"));
    let mut new = new.iter();
    for old in &old {
        assert!(new.any(|new| keeps(new, old)), "{old}");
    }
    assert!(old.len() > 30);
}

#[test]
fn a_configuration_with_every_key_is_valid() {
    assert!(v1().ok("vgcs check server.toml").out.contains("a valid server configuration"));
}

#[test]
fn every_kind_of_event_record_is_read_whole() {
    let desk = v1();
    for old in [desk.events("scenario-events.jsonl"), desk.events("server-events.jsonl")].concat() {
        let event: Event = serde_json::from_value(old.clone()).unwrap();
        assert!(keeps(&json!(event), &old), "{old}");
    }
}

#[test]
fn a_servers_recording_plays_sample_for_sample() {
    let desk = v1();
    desk.write("s.toml", playing("mix.wav", 8000)).ok("vgcs render s.toml");
    let recorded = desk.wav("mix.wav");
    assert!(support::peak(&recorded) > 0.2);
    assert_eq!(desk.wav("out/s/guard.wav")[800..][..recorded.len()], recorded);
}

#[test]
fn every_route_field_and_metric_is_still_there() {
    let (desk, server) = (v1(), Server::start(""));
    let (new, old) = (
        server.get("/v1/openapi.json"),
        serde_json::from_str::<Value>(&desk.read("openapi.json")).unwrap(),
    );
    for (pointer, count) in [("/paths", 9), ("/components/schemas", 30)] {
        let parts = old.pointer(pointer).unwrap().as_object().unwrap();
        let lost: Vec<_> = parts
            .iter()
            .filter(|(name, old)| !keeps(&new.pointer(pointer).unwrap()[name], old))
            .collect();
        assert!(parts.len() >= count && lost.is_empty(), "{lost:?}");
    }
    let page = server.get("/metrics");
    for line in desk.read("metrics.txt").lines() {
        assert!(page.as_str().unwrap().contains(line), "{line}");
    }
}

#[test]
fn every_command_and_flag_is_still_there() {
    for (command, flags) in [
        ("render", "-o, --out"),
        ("init", "[DIR]"),
        ("check", "<FILE>"),
        ("devices", "--help"),
        ("completions", "bash zsh fish elvish powershell"),
        ("live", "--as --input --output -o, --out"),
        ("serve", "-c, --config --listen --rtp-ports --sip --etcd --node --log"),
    ] {
        let help = Desk::new().ok(&format!("vgcs {command} --help")).out;
        assert!(flags.split(' ').chain(["Example"]).all(|flag| help.contains(flag)), "{help}");
    }
}

/// A name that is exported is promised, so it is added here on purpose.
#[test]
fn nothing_is_exported_that_the_snapshot_lacks() {
    let read = |path| std::fs::read_to_string(format!("{ROOT}/{path}")).unwrap();
    let (library, snapshot) = (read("src/lib.rs"), read("tests/promises/rust_api.rs"));
    let exports = library.split("\npub use ").skip(1).filter_map(|rest| rest.split(';').next());
    let names: Vec<_> = exports
        .flat_map(|list| list.split(|c: char| !c.is_alphanumeric()))
        .filter(|name| name.starts_with(char::is_uppercase))
        .collect();
    let missing: Vec<_> =
        names.iter().filter(|name| !snapshot.contains(&format!("traits!({name}"))).collect();
    assert!(names.len() > 40 && missing.is_empty(), "{missing:?}");
}

/// `v2/` holds what release 0.2 added.
fn v2() -> Desk {
    let desk = v1();
    desk.ok("cp $ROOT/tests/promises/v2/* .");
    desk
}

#[test]
fn the_keys_events_and_flags_of_the_second_release_are_still_there() {
    let desk = v2();
    assert!(desk.ok("vgcs check server.toml").out.contains("a valid server configuration"));
    for old in desk.events("events.jsonl") {
        let event: Event = serde_json::from_value(old.clone()).unwrap();
        assert!(keeps(&json!(event), &old), "{old}");
    }
    assert!(desk.ok("vgcs serve --help").out.contains("--demo"));
}

#[test]
fn the_second_releases_scenario_gives_the_events_that_it_gave() {
    let desk = v2();
    desk.ok("vgcs render scenario.toml");
    let (new, old) =
        (desk.events("out/scenario/events.jsonl"), desk.events("scenario-events.jsonl"));
    let mut new = new.iter();
    let lost = old.iter().find(|old| !new.any(|new| keeps(new, old)));
    assert!(old.len() > 10 && lost.is_none(), "{lost:?}");
}

#[test]
fn the_second_releases_routes_fields_and_metrics_are_still_there() {
    let (desk, server) = (v2(), Server::start(""));
    let old: Value = serde_json::from_str(&desk.read("openapi.json")).unwrap();
    let (new, page) = (server.get("/v1/openapi.json"), server.get("/metrics"));
    for pointer in ["/paths", "/components/schemas"] {
        for (name, old) in old.pointer(pointer).unwrap().as_object().unwrap() {
            assert!(keeps(&new.pointer(pointer).unwrap()[name], old), "{name}");
        }
    }
    for line in desk.read("metrics.txt").lines() {
        assert!(page.as_str().unwrap().contains(line), "{line}");
    }
}
