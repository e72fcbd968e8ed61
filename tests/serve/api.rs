use serde_json::{Value, json};

use crate::{
    support::{desk::*, server::*},
    with_call,
};

#[test]
fn a_call_is_made_driven_read_and_released() {
    let server = with_call(json!({}));
    let events = server.follow("?call=7");
    assert_eq!(server.post("/v1/calls", json!({ "id": "7" })).0, 409);
    server.made("/v1/calls", json!({ "id": "other" }));
    server.made("/v1/calls/other/participants", json!({ "name": "stranger", "role": "listener" }));
    let _phone = server.phone("7", json!({ "name": "Zug 1/ä", "role": "subscriber" }));
    assert_eq!(
        server.command("7", json!({ "do": "uplink-request", "who": "Zug 1/ä" })),
        ["uplink-granted Zug 1/ä", "talker-muted Zug 1/ä"]
    );
    assert_eq!(
        server.command("7", json!({ "do": "leave", "who": "nobody" })),
        ["refused nobody unknown-participant"]
    );

    let state = server.get("/v1/calls/7");
    assert_eq!(
        (&state["talker"]["muted"], &state["settings"]["rate"]),
        (&json!(true), &json!(8000))
    );
    eventually("packets are counted", || {
        server.get("/v1/calls")["calls"][0]["participants"][0]["rtp"]["packets_sent"]
            .as_u64()
            .filter(|&sent| sent > 5)
    });
    assert_eq!((server.metric("calls"), server.metric("uplink_grant_seconds_count")), (2.0, 1.0));

    let delete = |path| server.raw("DELETE", path, &[]).0;
    let leave = "/v1/calls/7/participants/Zug%201%2F%C3%A4";
    assert_eq!([leave, leave, "/v1/calls/7", "/v1/calls/7"].map(delete), [200, 404, 200, 404]);
    assert_eq!(brief(&events.all())[0], "joined Zug 1/ä");
    events.until("call-released network");
    eventually("the port is free", || {
        (server.metric("rtp_ports_available") == 10_000.0).then_some(())
    });
}

#[test]
fn events_resume_after_the_last_one_seen() {
    let server = with_call(json!({}));
    let events = server.follow("");
    for name in ["a", "b", "c"] {
        server.made("/v1/calls/7/participants", json!({ "name": name, "role": "listener" }));
    }
    let resumed =
        server.with("Last-Event-ID", &events.until("joined a")["id"].to_string()).follow("");
    eventually("the rest comes again", || {
        (brief(&resumed.all()) == ["joined b", "joined c"]).then_some(())
    });
}

#[test]
fn a_call_is_set_up_through_the_register() {
    let server =
        Server::start(&std::fs::read_to_string(format!("{ROOT}/samples/server.toml")).unwrap());
    let set_up = |body| server.post("/v1/calls", body);
    let driver = json!({ "group": "299", "who": "driver", "cell": "1001" });
    let (status, call) = set_up(driver.clone());
    assert_eq!(
        (status, &call["id"], &call["call_priority"]),
        (201, &json!("12345299"), &json!("0"))
    );
    let dispatcher = |who| json!({ "group": "12345299", "who": who, "role": "dispatcher" });
    let others = [
        driver,
        dispatcher("control"),
        dispatcher("salesman"),
        json!({ "group": "1", "who": "driver", "cell": "1001" }),
    ];
    assert_eq!(others.map(|body| set_up(body).0), [409, 200, 403, 404]);
}

#[test]
fn an_error_names_the_field() {
    let server = with_call(json!({}));
    let (calls, participants, commands) =
        ("/v1/calls", "/v1/calls/7/participants", "/v1/calls/7/commands");
    let rtp = |mut rtp: Value| {
        rtp.as_object_mut().unwrap().entry("remote").or_insert(json!("127.0.0.1:4000"));
        json!({ "name": "a", "role": "listener", "rtp": rtp })
    };
    for (path, body, field, words) in [
        (calls, json!({}), "id", "missing"),
        (calls, json!({ "id": "8", "rate": 44_100 }), "rate", "8000, 16000 or 48000"),
        (calls, json!({ "id": "8", "hangovr": 1 }), "hangovr", "did you mean `hangover`"),
        (calls, json!({ "id": "8", "cells": ["1", true] }), "cells[1]", "text"),
        (participants, json!({ "name": "a", "role": "boss" }), "role", "`subscriber`"),
        (participants, rtp(json!({ "codec": "g729" })), "rtp.codec", "g729"),
        (participants, rtp(json!({ "remote": "nowhere" })), "rtp.remote", "address"),
        (participants, rtp(json!({ "remote": "127.0.0.1:0" })), "rtp.remote", "address"),
        (participants, rtp(json!({ "payload_type": 200 })), "rtp.payload_type", "96 to 127"),
        (
            participants,
            rtp(json!({ "codec": "gsm", "packet_time": "30ms" })),
            "rtp.packet_time",
            "[20, 40, 60]",
        ),
        (commands, json!({ "do": "dance" }), "do", "unknown command"),
        (
            commands,
            json!({ "do": "uplink-request", "who": "a", "priority": 3.5 }),
            "priority",
            "text",
        ),
        (commands, json!({ "do": "dtmf", "who": "a", "digits": "x" }), "digits", "0-9"),
    ] {
        let (status, problem) = server.post(path, body);
        assert!(
            status == 400
                && problem["field"] == field
                && problem["error"].as_str().unwrap().contains(words),
            "{problem}"
        );
    }
    for (method, path, body, status) in [
        ("POST", calls, vec![b'{'], 400),
        ("POST", calls, vec![b'['; 100_000], 400),
        ("POST", calls, vec![b' '; 262_145], 413),
        ("GET", "/v1/calls/%ff", vec![], 404),
        ("GET", "/nothing", vec![], 404),
        ("PUT", calls, vec![], 405),
        ("GET", "/v1/events?cal=7", vec![], 400),
    ] {
        let answer = server.raw(method, path, &body);
        assert!(answer.0 == status && answer.1["error"].is_string(), "{path}: {answer:?}");
    }
}

#[test]
fn limits_refuse_cleanly_and_give_back_what_they_took() {
    let server = Server::start("max_calls = 1\nrtp_ports = '30100-30111'");
    server.made("/v1/calls", json!({ "id": "7" }));
    assert_eq!(server.post("/v1/calls", json!({ "id": "8" })).1["reason"], "call-limit");
    let join = |name: usize, role| {
        let (status, answer) = server.post(
            "/v1/calls/7/participants",
            json!({ "name": name, "role": role, "rtp": { "remote": "127.0.0.1:30199" } }),
        );
        (status, answer["reason"].as_str().unwrap_or_default().to_owned())
    };
    assert!((0..5).all(|name| join(name, "dispatcher").0 == 201));
    let expected =
        [(409, "dispatcher-limit"), (409, "already-joined"), (201, ""), (503, "port-limit")]
            .map(|(status, reason)| (status, reason.to_owned()));
    assert_eq!(
        [join(5, "dispatcher"), join(0, "listener"), join(6, "listener"), join(7, "listener")],
        expected
    );
    server.made("/v1/calls", json!({ "id": "emergency", "call_priority": "0" }));
    eventually("the pre-empted call's ports are free", || {
        (server.metric("rtp_ports_available") == 6.0).then_some(())
    });
}

#[test]
fn the_openapi_document_has_every_route_and_every_schema_that_it_names() {
    let document = Server::start("").get("/v1/openapi.json");
    assert_eq!(
        document["paths"]
            .as_object()
            .unwrap()
            .values()
            .map(|path| path.as_object().unwrap().len())
            .sum::<usize>(),
        22
    );
    for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
        assert!(document.pointer(reference.split('"').next().unwrap()).is_some(), "{reference}");
    }
    assert_eq!(document["components"]["schemas"]["Command"]["oneOf"].as_array().unwrap().len(), 17);
}
