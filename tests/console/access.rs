//! Who may see and do what.

use crate::{support::server::Api, *};

fn stranger(server: &Server) -> Api {
    Api { url: server.url.clone(), headers: Vec::new() }
}

fn signed_in(server: &Server, given: Value) -> Api {
    let response = stranger(server).open("POST", "/v1/session", given.to_string().as_bytes());
    let cookie = response.headers()["set-cookie"].to_str().unwrap();
    assert!(cookie.contains("HttpOnly; SameSite=Strict"), "{cookie}");
    stranger(server).with("Cookie", cookie.split(';').next().unwrap())
}

fn control(server: &Server) -> Api {
    signed_in(server, json!({ "name": "control", "password": "secret" }))
}

#[test]
fn a_dispatcher_sees_only_their_own_groups() {
    let server = with_token("record.folder = 'records'");
    let (control, events) = (control(&server), control(&server).follow(""));
    let _drivers = ["200", "299"].map(|group| driver_calls(&server, group, "normal"));
    eventually("events come", || (events.all().len() > 3).then_some(()));
    assert!(events.all().iter().all(|event| event["call"] == CALL));
    let all = eventually("both are recorded", || {
        Some(server.get("/v1/records")["records"].clone()).filter(|it| it[1].is_object())
    });
    for (path, field, key) in [
        ("calls", "calls", "id"),
        ("groups", "groups", "reference"),
        ("records", "records", "call"),
    ] {
        let list = control.get(&format!("/v1/{path}"))[field].clone();
        assert!(list[0][key] == CALL && list[1].is_null(), "{list}");
    }
    assert_eq!(control.get("/v1/records?group=200")["records"], json!([]));
    for record in all.as_array().unwrap() {
        let status = control
            .raw(
                "GET",
                &format!("/v1/records/{}/events.jsonl", record["name"].as_str().unwrap()),
                &[],
            )
            .0;
        assert_eq!(status, if record["call"] == CALL { 200 } else { 404 });
    }
    for path in ["calls/12345200", "calls/12345200/participants/driver", "groups/12345200"] {
        assert_eq!(control.raw("GET", &format!("/v1/{path}"), &[]).0, 404);
    }
}

#[test]
fn a_dispatcher_does_only_what_the_register_gives_them() {
    let server = with_token("");
    let (control, _driver) = (control(&server), driver_calls(&server, "299", "emergency"));
    let own = json!({ "name": "control", "role": "dispatcher" });
    let with = |field: &str, value: Value| {
        let mut participant = own.clone();
        participant[field] = value;
        participant
    };
    for (method, path, body) in [
        ("POST", "/participants", with("name", json!("yard"))),
        ("POST", "/participants", with("role", json!("subscriber"))),
        ("POST", "/participants", with("may_reset_emergency", json!(true))),
        ("POST", "/participants", with("rtp", json!({ "remote": "127.0.0.1:9" }))),
        ("POST", "/webrtc", json!({ "name": "yard", "role": "dispatcher", "offer": "" })),
        ("POST", "/commands", json!({ "do": "join", "who": "control", "role": "dispatcher" })),
        (
            "POST",
            "/commands",
            json!({ "do": "change", "who": "control", "may_reset_emergency": true }),
        ),
        ("POST", "/commands", json!({ "do": "unmute-dispatcher", "who": "control" })),
        ("POST", "/commands", json!({ "do": "uplink-release", "who": "driver" })),
        ("POST", "/commands", json!({ "do": "uplink-revoke" })),
        ("POST", "/commands", json!({ "do": "release" })),
        ("POST", "/announcements", json!({})),
        ("PATCH", "/participants/control", json!({ "gain_db": 40 })),
        ("DELETE", "/participants/driver", json!({})),
        ("DELETE", "", json!({})),
    ] {
        let status =
            control.raw(method, &format!("/v1/calls/{CALL}{path}"), body.to_string().as_bytes()).0;
        assert_eq!(status, 403, "{method} {path} {body}");
    }
    let path = format!("/v1/calls/{CALL}/participants");
    assert_eq!(control.post(&path, json!([with("name", json!("yard"))])).0, 400);
    for new in [
        json!({ "id": "7" }),
        json!({ "group": "12345200", "who": "yard", "role": "dispatcher" }),
        json!({ "group": "12345200", "who": "control", "role": "dispatcher" }),
    ] {
        assert_eq!(control.post("/v1/calls", new).0, 403);
    }
    assert_eq!(control.raw("GET", "/metrics", &[]).0, 403);
    control.made(&path, own);
    assert_eq!(
        control.command(CALL, json!({ "do": "emergency-reset", "who": "control" })),
        ["refused control not-authorized"]
    );
    assert_eq!(
        control.command(CALL, json!({ "do": "release", "who": "control" })),
        ["call-released control dispatcher"]
    );
}

#[test]
fn a_cookie_cannot_be_forged_or_used_by_another_site_and_ends_with_its_password() {
    let server = with_token("");
    let (operator, dispatcher) =
        (signed_in(&server, json!({ "token": "open-sesame" })), control(&server));
    let status = |api: &Api| api.raw("GET", "/v1/calls", &[]).0;
    assert_eq!([&operator, &dispatcher, &stranger(&server)].map(status), [200, 200, 401]);
    for (name, value) in [("Origin", "http://127.0.0.1:1"), ("Sec-Fetch-Site", "same-site")] {
        assert_eq!(status(&operator.with(name, value)), 401);
    }
    let promoted = dispatcher.headers[0].1.replace("636f6e74726f6c", "");
    assert_eq!(status(&stranger(&server).with("Cookie", &promoted)), 401);
    operator.raw("DELETE", "/v1/session", &[]);
    assert_eq!([&operator, &dispatcher].map(status), [401, 200]);
    server.desk.write("server.toml", USERS.replace("secret", "changed"));
    server.process.signal("HUP");
    eventually("the session has ended", || (status(&dispatcher) == 401).then_some(()));
}

#[test]
fn attempts_to_sign_in_are_limited() {
    let server = with_token("");
    let attempt = |password| {
        stranger(&server).post("/v1/session", json!({ "name": "control", "password": password })).0
    };
    assert_eq!(
        ["a", "b", "c", "d", "secret", "", "f", "secret"].map(attempt),
        [401, 401, 401, 401, 200, 401, 429, 429]
    );
}

#[test]
fn attempts_with_a_bearer_token_are_limited() {
    let server = with_token("");
    let attempt = |token| {
        let api = stranger(&server).with("Authorization", &format!("Bearer {token}"));
        api.raw("GET", "/v1/calls", &[]).0
    };
    assert_eq!(
        ["a", "a", "b", "c", "d", "e", "f", "open-sesame"].map(attempt),
        [401, 401, 401, 401, 401, 401, 429, 429]
    );
}

#[test]
fn the_page_signs_in_outlasts_a_restart_and_signs_out() {
    let command = format!("vgcs serve --listen 127.0.0.1:{}", free_port());
    let start = || Server::start_in(Desk::new(), &format!("{USERS}\n{REGISTER}"), &command);
    let server = start();
    let page = Page::open(&server, 700.0);
    page.fill("#sign-in-name", "control")
        .fill("#sign-in-secret", "guess\n")
        .shows("#sign-in-problem", "is wrong");
    page.fill("#sign-in-secret", "secret\n").shows("#group-list", "Group 299");
    assert!(!page.text("#calls").contains("Group 200"));
    drop(server);
    page.shows("#offline", "No connection");
    let _server = start();
    page.hides("#offline").choose(CALL).click("#join-dispatcher").shows("#seat-state", "Connected");
    page.click("[data-action=release]")
        .click("#confirm-yes")
        .shows("#notice", "released by a dispatcher");
    page.click("#sign-out")
        .click("[value=operator]")
        .fill("#sign-in-secret", "open-sesame\n")
        .shows("#group-list", "Group 200");
}
