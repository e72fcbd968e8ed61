//! Crowds of requests that are each within the limits, under a cap on memory.

use std::{io::Write, net::TcpStream};

use serde_json::json;

use crate::support::{desk::*, server::Server};

fn capped() -> Server {
    let command = "prlimit --data=400000000 vgcs serve --listen 127.0.0.1:0";
    Server::start_in(Desk::new(), "threads = 2\ncall.no_activity = 'off'", command)
}

/// The statuses of 30 such requests at once.
fn crowd(server: &Server, arguments: &str, path: &str) -> Vec<u16> {
    let curl = format!("curl -s --noproxy '*' -o /dev/null -w '%{{http_code}}\\n' {arguments}");
    let all = format!("for i in $(seq 30); do {curl} '{}{path}' & done; wait", server.url);
    let mut statuses: Vec<_> =
        server.desk.ok(&all).out.lines().map(|line| line.parse().unwrap()).collect();
    statuses.sort_unstable();
    statuses
}

#[test]
fn large_announcements_wait_their_turn_and_are_limited_for_all_calls_together() {
    let server = capped();
    server.desk.ok("sox -n -r 48000 -b 16 minute.wav synth 60 sine 400; cp minute.wav padded.wav
                    truncate -s 16000000 padded.wav");
    server.made("/v1/calls", json!({ "id": "7", "rate": 48_000 }));
    let statuses = crowd(&server, "--data-binary @padded.wav", "/v1/calls/7/announcements");
    assert_eq!(statuses, [&[200; 4][..], &[409; 26]].concat());

    let minute = std::fs::read(server.desk.path("minute.wav")).unwrap();
    let announce = |id: usize, level: &str| {
        server.made("/v1/calls", json!({ "id": id, "rate": 48_000, "call_priority": level }));
        server.raw("POST", &format!("/v1/calls/{id}/announcements"), &minute).0
    };
    assert_eq!((100..130).map(|id| announce(id, "4")).position(|status| status == 503), Some(19));
    assert_eq!(announce(200, "0"), 200);
    server.raw("DELETE", "/v1/calls/7", &[]);
    eventually("there is room again", || {
        (server.raw("POST", "/v1/calls/100/announcements", &minute).0 == 200).then_some(())
    });
}

#[test]
fn long_lists_and_listings_wait_their_turn() {
    let server = capped();
    let list = Vec::from_iter((0..10_000).map(|name| json!({ "name": name, "role": "listener" })));
    server.desk.write("list.json", json!(list).to_string());
    for id in 1..=3 {
        server.made("/v1/calls", json!({ "id": id }));
        let path = format!("/v1/calls/{id}/participants");
        assert_eq!(server.unchecked("POST", &path, json!(list).to_string().as_bytes()).0, 201);
    }
    assert_eq!(crowd(&server, "", "/v1/calls?others=100"), [200; 30]);
    assert_eq!(crowd(&server, "--data-binary @list.json", "/v1/calls/1/participants"), [207; 30]);
}

#[test]
fn stalled_uploads_hold_up_neither_an_emergency_nor_a_short_request() {
    let server = capped();
    server.desk.ok("sox -n -r 8000 -b 16 long.wav synth 10 sine 400");
    let list = Vec::from_iter((0..4000).map(|name| json!({ "name": name, "role": "listener" })));
    server.desk.write("list.json", json!(list).to_string());
    server.desk.write("one.json", r#"{"name": "driver", "role": "subscriber"}"#);
    server.made("/v1/calls", json!({ "id": "low" }));
    server.made("/v1/calls", json!({ "id": "stop", "call_priority": "0" }));
    let stall = |(route, length)| {
        let mut stream = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
        let head = format!(
            "POST /v1/calls/low/{route} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n"
        );
        stream.write_all((head + &" ".repeat(70_000)).as_bytes()).unwrap();
        stream
    };
    let uploads = [("participants", 1 << 20), ("announcements", 16 << 20)];
    let stalled = Vec::from_iter(uploads.repeat(6).into_iter().map(stall));
    let status = |arguments: &str, path: &str| {
        let curl = format!("curl -s --noproxy '*' -o /dev/null -w '%{{http_code}}' {arguments}");
        server.desk.run(&format!("{curl} {}/v1/calls/{path}", server.url)).out
    };
    eventually("every turn is taken", || {
        (status("--max-time 1 --data-binary @list.json", "low/participants") == "000").then_some(())
    });
    assert_eq!(status("--data-binary @list.json", "stop/participants"), "201");
    assert_eq!(status("--data-binary @long.wav", "stop/announcements"), "200");
    assert_eq!(status("-H 'Transfer-Encoding: chunked' -d @one.json", "low/participants"), "201");
    for stream in stalled {
        stream.set_nonblocking(true).unwrap();
        assert!(stream.peek(&mut [0]).is_err(), "they had to wait until an upload timed out");
    }
}
