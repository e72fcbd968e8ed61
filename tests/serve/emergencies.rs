//! Nothing of a lower level stops an emergency on a server, and its talker is heard or loses the uplink.

use serde_json::{Value, json};

use crate::support::{desk::*, phone::Phone, server::Server};

const REGISTER: &str = r#"
group = [{ id = "299", cells = ["1", "2"], establish = ["control"], call_priority = "0", codecs = ["l16"] }]
subscription = [{ name = "driver", groups = ["299"], priority = "emergency" }]
"#;

fn set_up(server: &Server) -> Value {
    server.made(
        "/v1/calls",
        json!({ "group": "299", "who": "driver", "cell": "1", "priority": "emergency" }),
    )
}

fn listener(index: usize, sink: &Phone) -> Value {
    json!({ "name": format!("listener {index}"), "role": "listener", "rtp": { "remote": sink.address(), "codec": "l16" } })
}

/// Adds listeners until one is refused, and gives their number and the refusal.
fn fill(server: &Server, call: &str, sink: &Phone) -> (usize, (u16, Value)) {
    let answers = (0..300)
        .map(|index| server.post(&format!("/v1/calls/{call}/participants"), listener(index, sink)));
    answers.enumerate().find(|(_, answer)| answer.0 != 201).unwrap()
}

/// Ten ports on an address that no other test uses.
fn few_ports(host: u8, more: &str) -> Server {
    Server::start(&format!(
        "rtp_address = '127.0.16.{host}'\nrtp_ports = '31000-31019'\n{more}\n{REGISTER}"
    ))
}

#[test]
fn at_the_last_port_or_descriptor_the_lowest_call_gives_way_and_no_other() {
    let few_descriptors = || {
        Server::start_in(
            Desk::new(),
            REGISTER,
            "prlimit --nofile=100 vgcs serve --listen 127.0.0.1:0",
        )
    };
    for (server, lack) in [(few_ports(1, ""), "rtp_ports"), (few_descriptors(), "file descriptor")]
    {
        let (sink, events) = (Phone::new("127.0.0.1"), server.follow(""));
        for (id, level) in [("idle", "4"), ("lowest", "3"), ("low", "2")] {
            server.made("/v1/calls", json!({ "id": id, "call_priority": level }));
        }
        server.join("low", listener(0, &sink));
        let (_, (status, problem)) = fill(&server, "lowest", &sink);
        assert!(status == 503 && problem["error"].as_str().unwrap().contains(lack), "{problem}");

        set_up(&server);
        let cell = server.phone("299", json!({ "name": "1", "role": "cell" }));
        server.made(
            "/v1/calls/299/participants",
            json!(Vec::from_iter((0..5).map(|index| listener(index, &sink)))),
        );
        assert_eq!(events.until("call-released preempted")["call"], "lowest");
        let desk = server.phone("299", json!({ "name": "control", "role": "dispatcher" }));
        desk.hum(700.0);
        cell.hears(&[700.0], &[]);
        assert_eq!(server.metric("calls"), 3.0);
    }
}

#[test]
fn a_share_of_the_ports_is_kept_for_emergencies() {
    let (server, sink) = (few_ports(2, "emergency_reserve = 0.3"), Phone::new("127.0.0.1"));
    server.made("/v1/calls", json!({ "id": "equal", "call_priority": "1" }));
    assert_eq!(fill(&server, "equal", &sink).0, 7);
    set_up(&server);
    for index in 0..3 {
        server.join("299", listener(index, &sink));
    }
    assert_eq!(server.names("equal").len(), 7);
}

#[test]
fn a_plain_call_with_the_reference_becomes_the_emergency_call_and_everyone_stays() {
    let server = Server::start(&format!("call = {{ txx = '1s' }}\n{REGISTER}"));
    let events = server.follow("");
    server.made("/v1/calls", json!({ "id": "299" }));
    let guard = server
        .phone("299", json!({ "name": "guard", "role": "listener", "may_reset_emergency": true }));
    let stranger = server
        .phone("299", json!({ "name": "stranger", "role": "subscriber", "priority": "emergency" }));
    stranger.hum(400.0);
    server.command(
        "299",
        json!({ "do": "uplink-request", "who": "stranger", "priority": "emergency" }),
    );
    guard.hears(&[400.0], &[]);

    let state = set_up(&server);
    assert_eq!(
        json!([state["call_priority"], state["emergency"], state["missing_cells"]]),
        json!(["0", true, ["1", "2"]])
    );
    let driver =
        server.phone("299", json!({ "name": "driver", "role": "subscriber", "cell": "1" }));
    driver.hum(1000.0);
    guard.hears(&[1000.0], &[400.0]);
    assert_eq!(
        server.command("299", json!({ "do": "emergency-reset", "who": "guard" })),
        ["refused guard not-authorized"]
    );
    events.in_turn(&[
        "call-set-up driver",
        "cell-requested 1",
        "dispatcher-called control",
        "cell-missing 2",
    ]);
    assert_eq!(server.names("299"), ["driver", "guard", "stranger"]);
}

#[test]
fn an_emergency_is_notified_before_its_originator_has_joined() {
    let server = Server::start(REGISTER);
    let events = server.follow("");
    assert_eq!(set_up(&server)["emergency"], true);
    server.made("/v1/calls/299/participants", json!({ "name": "1", "role": "cell" }));
    assert_eq!(events.until("notification")["emergency"], true);
}

#[test]
fn whoever_the_register_lists_takes_the_seat_or_the_name_of_someone_whom_it_does_not() {
    let server = Server::start(REGISTER);
    let events = server.follow("");
    set_up(&server);
    let join = |name: &str, role: &str| {
        server.post("/v1/calls/299/participants", json!({ "name": name, "role": role })).0
    };
    assert_eq!(
        ["e", "d", "c", "a", "b", "f"].map(|name| join(name, "dispatcher")),
        [201, 201, 201, 201, 201, 409]
    );
    server.phone("299", json!({ "name": "control", "role": "dispatcher" }));
    assert_eq!(events.until("left b")["by"], "control");
    let pcma = json!({ "codec": "pcma", "remote": "127.0.0.1:9" });
    assert_eq!(server.patch("/v1/calls/299/participants/control", pcma.clone()).0, 200);
    assert_eq!([join("1", "listener"), join("1", "cell"), join("1", "cell")], [201, 201, 409]);
    events.in_turn(&["left 1", "joined 1", "call-established driver"]);
    assert_eq!(server.patch("/v1/calls/299/participants/1", pcma).0, 403);
}

#[test]
fn a_talker_who_cannot_be_heard_loses_the_uplink() {
    let server = Server::start(&format!("call = {{ media_timeout = '1s' }}\n{REGISTER}"));
    let events = server.follow("");
    set_up(&server);
    let cell = server.phone("299", json!({ "name": "1", "role": "cell" }));
    cell.hum(0.0);
    server.made(
        "/v1/calls/299/participants",
        json!({ "name": "driver", "role": "subscriber", "cell": "1" }),
    );
    let moved = server.command("299", json!({ "do": "move", "who": "driver", "cell": "2" }));
    assert_eq!(moved, ["moved driver", "uplink-free driver cell-lost"]);
    server.command("299", json!({ "do": "uplink-request", "who": "driver" }));
    events.until("uplink-free driver media-lost");
}

#[test]
fn an_early_grant_is_heard_over_rtp() {
    let server = crate::with_call(json!({}));
    let [first, second, guard] = [("1", "cell"), ("2", "cell"), ("guard", "listener")]
        .map(|(name, role)| server.phone("7", json!({ "name": name, "role": role })));
    first.hum(400.0);
    second.hum(1000.0);
    for cell in ["1", "2"] {
        server.command("7", json!({ "do": "early-grant", "who": cell }));
    }
    guard.hears(&[400.0, 1000.0], &[]);
    guard.hears(&[], &[400.0, 1000.0]);
}

#[test]
fn no_call_gives_way_to_a_request_that_is_refused_or_to_someone_who_has_just_left() {
    let (server, sink) = (few_ports(11, ""), Phone::new("127.0.0.1"));
    server.made("/v1/calls", json!({ "id": "low" }));
    server.made("/v1/calls", json!({ "id": "mid", "call_priority": "3", "cells": ["1"] }));
    server.join("mid", listener(0, &sink));
    fill(&server, "low", &sink);
    let (path, rtp) = ("/v1/calls/mid/participants", &listener(0, &sink)["rtp"]);
    assert_eq!(server.post(path, listener(0, &sink)).1["reason"], "already-joined");
    let outside = json!({ "name": "9", "role": "cell", "rtp": rtp });
    assert_eq!(server.post(path, outside).1["reason"], "outside-area");
    assert_eq!(server.patch(&format!("{path}/nobody"), json!({ "rtp": rtp })).0, 404);
    for _ in 0..10 {
        server.raw("DELETE", &format!("{path}/listener%200"), &[]);
        server.join("mid", listener(0, &sink));
    }
    assert_eq!(server.names("low").len(), 9);
}

#[test]
fn an_emergencys_own_listeners_give_their_ports_to_its_cell_its_talker_and_its_dispatcher() {
    let (server, sink) = (few_ports(12, ""), Phone::new("127.0.0.1"));
    server.made("/v1/calls", json!({ "id": "299" }));
    server.made("/v1/calls/299/participants", json!({ "name": "stranger", "role": "subscriber" }));
    fill(&server, "299", &sink);
    let events = server.follow("");
    set_up(&server);
    let cell = server.phone("299", json!({ "name": "1", "role": "cell" }));
    assert_eq!(events.until("left listener 0")["by"], "1");
    let driver =
        server.phone("299", json!({ "name": "driver", "role": "subscriber", "cell": "1" }));
    server.phone("299", json!({ "name": "control", "role": "dispatcher" }));
    driver.hum(400.0);
    cell.hears(&[400.0], &[]);
    assert_eq!(server.post("/v1/calls/299/participants", listener(99, &sink)).0, 503);

    // Whoever has no subscription may stay, and only listens.
    server.command("299", json!({ "do": "uplink-release", "who": "driver" }));
    server.command("299", json!({ "do": "uplink-request", "who": "stranger" }));
    events.until("uplink-rejected stranger not-authorized");
}
