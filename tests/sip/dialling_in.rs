use serde_json::json;

use crate::{
    agent::*,
    support::{desk::*, phone::Phone, pipe},
    *,
};

#[test]
fn a_refused_invite_says_why_and_starts_no_call() {
    let (server, sip) = start("", "");
    let (events, phone) = (server.follow(""), Phone::new("127.0.0.1"));
    let (good, secure) = (l16(&phone, ""), l16(&phone, "").replace("RTP/AVP", "RTP/SAVP"));
    for (name, number, headers, body, status) in [
        ("salesman", CALL, "", good.as_str(), 403),
        ("signaller", CALL, "", &good, 403),
        ("control", "999", "", &good, 404),
        ("control", CALL, "", &sdp(phone.address(), "18", ""), 488),
        ("control", CALL, "", &secure, 488),
        ("control", CALL, "", "v=0\r\nnonsense", 488),
        ("control", CALL, "Require: precondition\r\n", &good, 420),
        (
            "control",
            CALL,
            "Require: resource-priority\r\nResource-Priority: dsn.flash\r\n",
            &good,
            417,
        ),
        ("control", CALL, "Content-Type: text/plain\r\n", "hello", 415),
        ("control", CALL, "Supported: timer\r\nSession-Expires: 10\r\n", &good, 422),
    ] {
        let mut agent = Agent::new(name, sip);
        agent.number = number.to_owned();
        assert_eq!(
            agent.request("INVITE", headers, body).status(),
            status,
            "{name} {headers} {body}"
        );
    }
    assert_eq!(
        (events.all().len(), server.metric("calls"), server.metric("rtp_ports_available")),
        (0, 0.0, 10_000.0)
    );
}

#[test]
fn a_listed_dispatcher_joins_an_ongoing_call_and_a_sixth_is_busy() {
    let (server, sip) = start("", "");
    let mut agents =
        ["d1", "d2", "d3", "d4", "signaller", "d6", "d1"].map(|name| Agent::new(name, sip));
    let phone = Phone::new("127.0.0.1");
    assert_eq!(
        agents.each_mut().map(|agent| agent.request("INVITE", "", &l16(&phone, "")).status()),
        [200, 200, 200, 200, 200, 486, 486]
    );
    assert_eq!(agents[0].request("BYE", "", "").status(), 200);
    agents[5].dial("");
    server.raw("DELETE", &format!("/v1/calls/{CALL}"), &[]);
    agents[1..6].iter().for_each(|agent| drop(agent.expect("BYE")));
}

#[test]
fn the_answer_takes_the_first_codec_that_we_have_and_refuses_other_media() {
    let (_server, sip) = start("", "");
    let address = Phone::new("127.0.0.1").address();
    let keys = "a=rtpmap:120 telephone-event/8000\r\na=rtpmap:121 telephone-event/48000\r\n";
    for (formats, lines, expected) in [
        ("18 0 8", "a=ptime:30\r\n", &["RTP/AVP 0\r", "a=ptime:30"][..]),
        ("3 120", "a=ptime:30\r\n", &["RTP/AVP 3 120\r", "GSM/8000", "a=ptime:20"]),
        ("107 120 121", "a=rtpmap:107 OPUS/48000/2\r\n", &["RTP/AVP 107 121\r", "useinbandfec=1"]),
        (
            "99 100",
            "a=rtpmap:99 AMR/8000\r\na=fmtp:99 crc=1\r\na=rtpmap:100 AMR/8000/1\r\na=fmtp:100 octet-align=1; mode-set=0,2\r\n",
            &["a=fmtp:100 octet-align=1; mode-set=0,2"],
        ),
        (
            "8",
            "m=video 5000 RTP/AVP 31\r\n",
            &["RTP/AVP 8\r", "a=sendrecv\r\nm=video 0 RTP/AVP 31\r\n"],
        ),
    ] {
        let mut agent = Agent::new("control", sip);
        let answer = agent.request("INVITE", "", &sdp(address, formats, &format!("{keys}{lines}")));
        assert!(expected.iter().all(|text| answer.0.contains(text)), "{}", answer.0);
        agent.request("BYE", "", "");
    }
}

#[test]
fn a_late_offer_is_answered_in_the_ack() {
    let (server, sip) = start("", "");
    let phone = Phone::new("127.0.0.1");
    let offer = Agent::new("control", sip).request_and_ack("INVITE", "", "", &l16(&phone, ""));
    assert!(
        [
            "PCMA/8000",
            "PCMU/8000",
            "GSM/8000",
            "AMR/8000",
            "opus/48000/2",
            "L16/8000",
            "telephone-event"
        ]
        .iter()
        .all(|name| offer.0.contains(name))
    );
    let (phone, other) = (
        phone.connect(offer.media()),
        server.phone(CALL, json!({ "name": "other", "role": "dispatcher" })),
    );
    phone.hum(400.0);
    other.hum(700.0).hears(&[400.0], &[700.0]);
    phone.hears(&[700.0], &[400.0]);
}

#[test]
fn options_is_answered_and_other_requests_are_turned_down() {
    let (_server, sip) = start("", "");
    assert_eq!(
        ["OPTIONS", "SUBSCRIBE", "BYE"]
            .map(|method| Agent::new("anyone", sip).request(method, "", "").status()),
        [200, 405, 481]
    );
}

#[test]
fn an_untrusted_caller_is_who_their_password_says_and_cannot_be_replayed() {
    let (server, sip) = start(
        "trust_loopback = false\ntrusted = ['10.0.0.0/8']\nuser = [{ name = 'd1', password = 'secret' }]",
        "",
    );
    let (body, md5) = (l16(&Phone::new("127.0.0.1"), ""), |text: String| {
        String::from_utf8(pipe("md5sum", text.as_bytes())[..32].to_vec()).unwrap()
    });
    let challenge = Agent::new("control", sip).request("INVITE", "", &body);
    let (nonce, uri) = (
        challenge.header("WWW-Authenticate").split('"').nth(3).unwrap(),
        format!("sip:{CALL}@{sip}"),
    );
    let attempt = |user: &str, password: &str, nonce: &str, count: u8| {
        let response = md5(format!(
            "{}:{nonce}:{count:08x}:c:auth:{}",
            md5(format!("{user}:vgcs:{password}")),
            md5(format!("INVITE:{uri}"))
        ));
        let header = format!(
            r#"Authorization: Digest username="{user}", realm="vgcs", nonce="{nonce}", uri="{uri}", response="{response}", qop=auth, nc={count:08x}, cnonce="c""#
        );
        Agent::new("control", sip).request("INVITE", &(header + "\r\n"), &body).status()
    };
    let statuses = [
        ("d1", "wrong", nonce),
        ("control", "secret", nonce),
        ("d1", "secret", "1.made-up"),
        ("d1", "secret", nonce),
        ("d1", "secret", nonce),
    ];
    assert_eq!(
        (
            challenge.status(),
            statuses.map(|(user, password, nonce)| attempt(user, password, nonce, 1))
        ),
        (401, [403, 403, 401, 200, 401])
    );
    assert_eq!(server.names(CALL), ["d1"]);
    assert_eq!(attempt("d1", "secret", nonce, 10), 401, "a worn nonce is renewed, not forbidden");
}

#[test]
fn behind_nat_the_advertised_address_is_given_and_media_latches() {
    let config = "advertise = '192.0.2.7'\n[[group]]\nid = '12345299'\ncells = ['1']\ninitiate = ['control']\n[sip]\nlatch = true";
    let server =
        Server::start_in(Desk::new(), config, "vgcs serve --listen 127.0.0.1:0 --sip 127.0.0.1:0");
    let sip = server.logged("listening for SIP")["address"].as_str().unwrap().parse().unwrap();
    let (claimed, real) = (Phone::new("127.0.0.1"), Phone::new("127.0.0.1"));
    let answer = Agent::new("control", sip).request("INVITE", "", &l16(&claimed, ""));
    assert!(
        answer.header("Contact").contains("@192.0.2.7:")
            && answer.media().ip().to_string() == "192.0.2.7",
        "{answer:?}"
    );
    real.connect(([127, 0, 0, 1], answer.media().port()).into()).hum(0.0).next(5);
}

#[test]
fn the_softphone_page_works_as_written() {
    if !is_isolated("dialling_in::the_softphone_page_works_as_written") {
        return;
    }
    let (desk, blocks) = (Desk::new(), blocks("sip", "sh"));
    let (init, serve) = blocks[0].trim().split_once('\n').unwrap();
    desk.ok(init);
    let _server = desk.write("log", "").spawn(&format!("{serve} 2>log"));
    eventually("it listens", || desk.read("log").contains("\"listening\"").then_some(()));
    Agent::new("control", ([127, 0, 0, 1], 5060).into()).dial("");
    desk.ok(&blocks[1]);
    eventually("it is established", || desk.read("log").contains("call-established").then_some(()));
}
