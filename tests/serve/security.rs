use std::{
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use serde_json::json;

use crate::support::{desk::*, server::*};

#[test]
fn a_web_page_cannot_drive_the_tokenless_api() {
    let server = Server::start("");
    for (name, value) in [
        ("Origin", "https://example.org"),
        ("Origin", "null"),
        ("Host", "rebound.example.org:8468"),
        ("Sec-Fetch-Site", "cross-site"),
    ] {
        assert_eq!(
            server.with(name, value).post("/v1/calls", json!({ "id": "7" })).0,
            403,
            "{name}"
        );
    }
    assert_eq!(server.with("Host", "localhost:8468").get("/v1/calls"), json!({ "calls": [] }));
}

#[test]
fn any_address_but_loopback_needs_a_token() {
    let ran = Desk::new().run("vgcs serve --listen 0.0.0.0:0");
    assert!(ran.status == 2 && ran.errors.contains("token"), "{ran:?}");
}

#[test]
fn the_token_is_checked_on_everything_but_health() {
    let server = Server::start("token = 'open-sesame'");
    let status = |api: &Api| {
        ["/healthz", "/v1/calls", "/metrics", "/v1/openapi.json"]
            .map(|path| api.raw("GET", path, &[]).0)
    };
    assert_eq!(status(&server), [200, 401, 401, 401]);
    assert_eq!(status(&server.with("Authorization", "Bearer open-sesam")), [200, 401, 401, 401]);
    assert_eq!(status(&server.with("Authorization", "bearer open-sesame")), [200; 4]);
    assert!(!server.desk.read("log").contains("sesam"));
}

#[test]
fn tls_is_offered() {
    let desk = Desk::new();
    desk.ok("openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=vgcs -addext subjectAltName=IP:127.0.0.1");
    let server = Server::start_in(
        desk,
        "tls = { certificate = 'cert.pem', key = 'key.pem' }",
        "env VGCS_TOKEN=open-sesame vgcs serve --listen 127.0.0.1:0",
    );
    let ran = server.desk.ok(&format!("curl -sSf --noproxy '*' --cacert cert.pem -H 'Authorization: Bearer open-sesame' {}/v1/calls", server.url));
    assert!(server.url.starts_with("https:") && ran.out == r#"{"calls":[]}"#);

    server.desk.ok("openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=renewed -addext subjectAltName=IP:127.0.0.1");
    server.process.signal("HUP");
    server.logged("the certificates were read again");
    server.desk.ok(&format!("curl -sS --noproxy '*' --cacert cert.pem {}/healthz", server.url));
}

#[test]
fn stalled_and_idle_clients_are_closed_but_not_one_that_follows_events() {
    let server = Server::start("");
    let events = server.follow("");
    let clients = [
        ("", ""),
        ("GET /healthz HTTP/1.1\r\nHo", ""),
        ("POST /v1/calls HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{", "408"),
        ("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n", "200"),
    ]
    .map(|(request, status)| {
        let mut client = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
        client.write_all(request.as_bytes()).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        (client, status)
    });
    for (mut client, status) in clients {
        let mut answer = String::new();
        client.read_to_string(&mut answer).expect("the bridge closes the connection");
        assert_eq!(answer.split(' ').nth(1).unwrap_or(""), status, "{answer}");
    }
    server.made("/v1/calls", json!({ "id": "7" }));
    server.raw("DELETE", "/v1/calls/7", &[]);
    events.until("call-released network");
}
