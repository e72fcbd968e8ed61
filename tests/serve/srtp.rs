//! RTP legs with given keys, against ffmpeg.

use serde_json::{Value, json};

use crate::{
    support::{desk::*, phone::*, server::Server, *},
    with_call,
};

const UP: &str = "AQIDBAUGBwgJCgsMDQ4PEBESExQVFhcYGRobHB0e";
const DOWN: &str = "Hh0cGxoZGBcWFRQTEhEQDw4NDAsKCQgHBgUEAwIB";

fn dispatcher(remote: &str, suite: &str) -> Value {
    let keys = json!({ "suite": suite, "send_key": DOWN, "receive_key": UP });
    json!({ "name": "desk", "role": "dispatcher", "rtp": { "remote": remote, "symmetric": false, "srtp": keys } })
}

fn sender(desk: &Desk, to: &str, suite: &str) -> Process {
    desk.spawn(&format!(
        "ffmpeg -v error -nostdin -re -f lavfi -i sine=700:r=8000:samples_per_frame=160 -af volume=2.4 -c:a pcm_alaw \
         -f rtp -seq 65500 -srtp_out_suite {suite} -srtp_out_params {UP} srtp://{to} >/dev/null"
    ))
}

#[test]
fn ffmpeg_hears_and_is_heard_in_both_suites_through_a_wrap() {
    for suite in ["AES_CM_128_HMAC_SHA1_80", "AES_CM_128_HMAC_SHA1_32"] {
        let (server, port) = (with_call(json!({})), free_port());
        let local = server.join("7", dispatcher(&format!("127.0.0.1:{port}"), suite));
        let other = server.phone("7", json!({ "name": "other", "role": "dispatcher" }));
        other.hum(400.0);
        let _sender = sender(&server.desk, &local.to_string(), suite);
        let description = format!(
            "v=0\nc=IN IP4 127.0.0.1\nm=audio {port} RTP/SAVP 8\na=crypto:1 {suite} inline:{DOWN}\n"
        );
        server.desk.write("in.sdp", description).ok("timeout 30 ffmpeg -v error -nostdin -protocol_whitelist file,udp,rtp,srtp -analyzeduration 0 -i in.sdp -t 1.5 heard.wav");
        assert!(tone_db(&server.desk.wav("heard.wav")[6000..10_000], 400.0, 8000) > -15.0);
        other.hears(&[700.0], &[400.0]);
        let state = server.get("/v1/calls/7").to_string();
        assert!(state.contains(r#""srtp":true"#) && !state.contains(UP) && !state.contains(DOWN));
    }
}

#[test]
fn forged_and_replayed_packets_are_counted_and_neither_heard_nor_latched_on_to() {
    let (server, tap, suite) =
        (with_call(json!({})), Phone::new("127.0.0.1"), "AES_CM_128_HMAC_SHA1_80");
    let _sender = sender(&server.desk, &tap.address().to_string(), suite);
    let genuine = tap.next(10);
    let mut desk = dispatcher("127.0.0.1:9", suite);
    desk["rtp"]["latch"] = json!(true);
    desk["rtp"]["symmetric"] = json!(true);
    let local = server.join("7", desk);
    let [forger, phone] = ["127.0.0.2", "127.0.0.1"].map(Phone::new);
    for index in 0..7 {
        forger
            .socket
            .send_to(&packet(8, index, 160 * u32::from(index), &[0x55; 170]), local)
            .unwrap();
    }
    for packet in genuine.iter().chain(&genuine[..4]) {
        phone.socket.send_to(packet, local).unwrap();
    }
    let counts = || {
        ["received", "forged", "replayed"]
            .map(|fate| server.metric(&format!("rtp_packets_{fate}_total")))
    };
    eventually("they are counted", || (counts() == [10.0, 7.0, 4.0]).then_some(()));
    assert!(phone.next(1).len() == 1 && forger.packets().is_empty());

    assert_eq!(
        server.patch("/v1/calls/7/participants/desk", json!({ "packet_time": "40ms" })).0,
        200
    );
    phone.socket.send_to(&genuine[9], local).unwrap();
    eventually("a change of the stream forgets nothing", || {
        (counts()[1..] == [7.0, 5.0]).then_some(())
    });
}

#[test]
fn a_bridge_that_requires_srtp_takes_no_plain_stream() {
    let server = Server::start("require_srtp = true");
    server.made("/v1/calls", json!({ "id": "7" }));
    let mut desk = dispatcher("127.0.0.1:9", "AES_CM_128_HMAC_SHA1_80");
    server.join("7", desk.clone());
    assert_eq!(
        server.patch("/v1/calls/7/participants/desk", json!({ "srtp": null })).1["field"],
        "rtp.srtp"
    );
    desk["rtp"]["srtp"]["send_key"] = json!(&DOWN[1..]);
    let problem = server.post("/v1/calls/7/participants", desk.clone()).1;
    assert!(
        problem["field"] == "rtp.srtp.send_key" && !problem.to_string().contains(&DOWN[1..]),
        "{problem}"
    );
    desk["rtp"]["srtp"].take();
    assert_eq!(server.post("/v1/calls/7/participants", desk).1["field"], "rtp.srtp");
}

#[test]
fn a_sender_who_still_encrypts_after_srtp_is_turned_off_is_heard_and_no_noise() {
    let (server, suite) = (with_call(json!({})), "AES_CM_128_HMAC_SHA1_80");
    let local = server.join("7", dispatcher(&format!("127.0.0.1:{}", free_port()), suite));
    let guard = server.phone("7", json!({ "name": "guard", "role": "listener" }));
    server.command("7", json!({ "do": "talk-start", "who": "desk" }));
    let _sender = sender(&server.desk, &local.to_string(), suite);
    guard.hears(&[700.0], &[]);
    assert_eq!(
        server.patch("/v1/calls/7/participants/desk", json!({ "srtp": null })).1["rtp"]["srtp"],
        false
    );
    assert!(peak(&Phone::samples(&guard.next(50))) < 0.4);
    guard.hears(&[700.0], &[]);
}
