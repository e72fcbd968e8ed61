//! Messages as PBXs and desk phones write them.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
};

use serde_json::json;

use crate::{
    agent::*,
    support::{desk::*, phone::Phone},
    *,
};

fn offer() -> String {
    l16(&Phone::new("127.0.0.1"), "")
}

fn release(server: &Server) {
    server.raw("DELETE", &format!("/v1/calls/{CALL}"), &[]);
}

#[test]
fn with_latch_every_request_goes_to_where_the_phone_is_and_names_its_contact() {
    let (server, [mut called]) = called(["signaller"], "latch = true\nsession_expires = '2s'");
    let mut caller = Agent::new(
        "control",
        server.logged("listening for SIP")["address"].as_str().unwrap().parse().unwrap(),
    );
    let private = format!("sip:phone@127.0.0.9:{}", free_port());
    called.contact = Some(private.clone());
    caller.contact = Some(private.clone());
    caller.dial("");
    let invite = called.expect("INVITE");
    called.respond(&invite, "200 OK", "", &offer());
    called.expect(&format!("ACK {private} "));
    for phone in [&mut caller, &mut called] {
        let refresh = phone.expect(&format!("INVITE {private} "));
        phone.respond(&refresh, "200 OK", "", &offer());
        phone.expect(&format!("ACK {private} "));
    }
    release(&server);
    for phone in [caller, called] {
        phone.expect(&format!("BYE {private} "));
    }
}

#[test]
fn music_on_hold_reaches_nobody_and_does_not_unmute_the_talker() {
    let (server, sip) = start("", "");
    let (mut agent, events) = (Agent::new("control", sip), server.follow(""));
    let (phone, _) = agent.dial("");
    let [driver, guard] = [("driver", "subscriber"), ("guard", "listener")]
        .map(|(name, role)| server.phone(CALL, json!({ "name": name, "role": role })));
    server.command(CALL, json!({ "do": "uplink-request", "who": "driver" }));
    server.command(CALL, json!({ "do": "talk-start", "who": "control" }));
    driver.hum(400.0);
    phone.hum(700.0);
    for hold in ["a=sendonly\r\n", "a=inactive\r\n"] {
        events.until("talker-unmuted driver");
        guard.hears(&[400.0, 700.0], &[]);
        agent.request("INVITE", "", &l16(&phone, hold));
        events.until("talker-muted driver");
        guard.hears(&[400.0], &[700.0]);
        assert_eq!(server.get(&format!("/v1/calls/{CALL}/participants/control"))["on_hold"], true);
        agent.request("INVITE", "", &l16(&phone, ""));
    }
}

#[test]
fn reliable_provisional_responses_work_both_ways_with_an_update_while_ringing() {
    let (server, [mut called]) = called(["signaller"], "");
    let sip = server.logged("listening for SIP")["address"].as_str().unwrap().parse().unwrap();
    let (caller, _) = Agent::new("control", sip).dial("Require: 100rel\r\n");
    let first = called.expect("INVITE");
    called.respond(&first, "421 Extension Required", "Require: 100rel\r\n", "");
    let invite = called.expect_after(&first);
    assert_eq!(
        [invite.header("Require"), invite.header("Call-ID")],
        ["100rel", first.header("Call-ID")]
    );
    assert!(invite.header("Call-ID").ends_with("@vgcs-bridge"));

    called.respond(&invite, "180 Ringing", "", "");
    assert_eq!(called.request_back(&invite, "UPDATE", "").status(), 200);
    assert_eq!(called.request_back(&invite, "UPDATE", &offer()).status(), 491);
    let phone = Phone::new("127.0.0.1");
    for number in [7, 7, 8] {
        called.respond(
            &invite,
            "183 Progress",
            &format!("Require: 100rel\r\nRSeq: {number}\r\n"),
            &l16(&phone, ""),
        );
    }
    let mut acknowledged = [(); 2].map(|()| called.accept("PRACK").header("RAck").to_owned());
    acknowledged.sort();
    assert_eq!(acknowledged, ["7 2 INVITE", "8 2 INVITE"]);
    called.respond(&invite, "200 OK", "", "");
    assert_eq!(called.expect("ACK").header("CSeq"), "2 ACK");
    caller.hum(700.0);
    phone.hears(&[700.0], &[]);
    release(&server);
    assert_eq!(called.expect("BYE").header("CSeq"), "5 BYE");
}

#[test]
fn a_redirection_is_followed_within_a_limit_and_only_to_known_hosts() {
    let (server, [mut console]) = called(
        ["control"],
        "trust_loopback = false\nretry = '1s'\npeer = [{ host = '127.0.0.3', username = 'a', password = 'b' }]",
    );
    let sip = server.logged("listening for SIP")["address"].as_str().unwrap().parse().unwrap();
    let (stranger, mut deputy) = (Phone::new("127.0.0.2"), Agent::at("127.0.0.3:0", "deputy", sip));
    let events = server.follow("");
    set_up(&server);
    let mut invite = console.expect("INVITE");
    let (first_try, mut count) = (invite.header("Call-ID").to_owned(), 0);
    while invite.header("Call-ID") == first_try {
        count += 1;
        console.contact = Some(format!("sip:next{count}@{}", console.address()));
        console.respond(&invite, "302 Moved Temporarily", "", "");
        invite = console.expect_after(&invite);
    }
    assert_eq!(count, 6);
    console.contact = Some(format!("sip:a@{}", stranger.address()));
    console.respond(
        &invite,
        "302 Moved Temporarily",
        &format!("Contact: <{}>;q=0.5\r\n", deputy.uri()),
        "",
    );
    let invite = deputy.expect(&format!("INVITE {} ", deputy.uri()));
    deputy.respond(&invite, "200 OK", "", &offer());
    events.until("joined control");
    assert!(stranger.packets().is_empty());
}

#[test]
fn a_user_part_with_parameters_or_escapes_is_not_the_host() {
    let (server, [mut desk]) = called(["%2B49;tgrp=1;trunk-context=127.0.0.9"], "");
    let events = server.follow("");
    set_up(&server);
    let invite = desk.expect(&format!("INVITE {} ", desk.uri()));
    desk.respond(&invite, "200 OK", "", &offer());
    desk.expect(&format!("ACK {} ", desk.uri()));
    events.until("joined +49");
}

#[test]
fn a_proxys_challenge_and_then_a_phones_are_answered_each_with_its_password_and_algorithm() {
    let peers = "peer = [{ host = '127.0.0.1', username = 'trunk', password = 'one' }, \
                 { host = '127.0.0.1', realm = 'desk', username = 'bridge', password = 'two' }]";
    let (server, [mut phone]) = called(["control"], peers);
    set_up(&server);
    let first = phone.expect("INVITE");
    phone.respond(&first, "407 Who", "Proxy-Authenticate: Digest realm=\"pbx\", nonce=\"n1\", qop=\"auth,auth-int\", opaque=\"o\"\r\n", "");
    let second = phone.expect_after(&first);
    let challenges = "WWW-Authenticate: Digest realm=\"desk\", nonce=\"n2\", algorithm=BLAKE\r\n\
                      WWW-Authenticate: Digest realm=\"desk\", nonce=\"n2\", algorithm=SHA-256, qop=\"auth-int\"\r\n\
                      WWW-Authenticate: Digest realm=\"desk\", nonce=\"n2\", algorithm=MD5\r\n";
    phone.respond(&second, "401 Who", challenges, "");
    let third = phone.expect_after(&second);
    let uri = phone.uri();
    for (header, program, secret, nonce, count, qop) in [
        ("Proxy-Authorization", "md5sum", "trunk:pbx:one", "n1", "00000002", "auth"),
        ("Authorization", "sha256sum", "bridge:desk:two", "n2", "00000001", "auth-int"),
    ] {
        let body = digest(program, &[third.body()]);
        let asked = digest(program, &["INVITE", &uri, &body][..if qop == "auth" { 2 } else { 3 }]);
        let parts =
            [&digest(program, &[secret]), nonce, count, third.field(header, "cnonce"), qop, &asked];
        assert_eq!(third.field(header, "response"), digest(program, &parts), "{third:?}");
    }
    assert_eq!(third.field("Proxy-Authorization", "opaque"), "o");
}

#[test]
fn a_phone_that_challenges_our_refresh_in_vain_keeps_its_seat() {
    let (server, sip) = start("session_expires = '2s'", "");
    let mut agent = Agent::new("control", sip);
    let mut last = agent.dial("").1;
    for _ in 0..3 {
        last = agent.expect_after(&last);
        agent.respond(
            &last,
            "401 Who",
            "WWW-Authenticate: Digest realm=\"a\", nonce=\"b\"\r\n",
            "",
        );
    }
    assert_eq!(server.names(CALL), ["control"]);
}

#[test]
fn a_trusted_peers_caller_is_known_however_the_name_is_written() {
    let (server, sip) = start("", "");
    let anonymous = "\"Anonymous\" <sip:anonymous@anonymous.invalid>";
    for (from, headers, name) in [
        ("<sip:%2B4930123@pbx;user=phone>", "", "+4930123"),
        ("<tel:+49-30-123>", "", "+4930123"),
        (anonymous, "P-Asserted-Identity: \"A, B\" <sip:99@pbx>, <tel:+4930123>\r\n", "+4930123"),
        ("\"Desk <West>\" <sip:d1@pbx>", "", "d1"),
        ("\"M\u{fc}ller\" <sip:d2@pbx>", "", "d2"),
        ("sip:d3@pbx", "P-Asserted-Identity: <tel:112>\r\n", "d3"),
    ] {
        let mut agent = Agent::new("anyone", sip);
        agent.from = Some(from.to_owned());
        agent.dial(headers);
        assert_eq!(server.names(CALL), [name]);
        assert_eq!(agent.request("BYE", "", "").status(), 200);
        eventually("the seat is free", || server.names(CALL).is_empty().then_some(()));
    }
}

fn read_until(stream: &mut TcpStream, end: &str) -> Message {
    stream.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    let mut text = String::new();
    while !text.contains(end) {
        let mut buffer = [0; 4000];
        let length = stream.read(&mut buffer).unwrap();
        assert!(length > 0, "{text}");
        text += str::from_utf8(&buffer[..length]).unwrap();
    }
    Message(text)
}

#[test]
fn past_a_tcp_proxy_the_ack_goes_to_the_contact_and_a_second_phone_that_answers_is_hung_up_on() {
    let [proxy, phone, other] = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let (server, _) =
        start("", &format!("'sip:control@{};transport=tcp'", proxy.local_addr().unwrap()));
    set_up(&server);
    let mut stream = proxy.accept().unwrap().0;
    let invite = read_until(&mut stream, "a=sendrecv");
    let [via, from, to, call_id] = ["Via", "From", "To", "Call-ID"].map(|name| invite.header(name));
    for (tag, listener, last) in [("a", &phone, "CSeq: 1 ACK"), ("b", &other, "SIP;cause=200")] {
        let contact = format!("sip:{};transport=tcp", listener.local_addr().unwrap());
        let head = format!(
            "SIP/2.0 200 OK\r\nv: {via}\r\nf: {from}\r\nt: {to};tag={tag}\r\ni: {call_id}\r\nCSeq: 1 INVITE\r\nm: <{contact}>\r\n"
        );
        stream.write_all(with_body(head, &offer()).as_bytes()).unwrap();
        assert!(
            read_until(&mut listener.accept().unwrap().0, last)
                .0
                .starts_with(&format!("ACK {contact} "))
        );
    }
}

#[test]
fn a_strict_router_gets_the_contact_as_the_last_route() {
    let (server, sip) = start("", "");
    let (mut phone, router) = (Agent::new("control", sip), Agent::new("router", sip));
    let routes = format!("Record-Route: <{}>, <sip:127.0.0.9;lr>\r\n", router.uri());
    assert!(phone.dial(&routes).1.0.contains(&routes));
    release(&server);
    let bye = router.expect(&format!("BYE {} ", router.uri()));
    assert!(
        bye.0.contains(&format!("Route: <sip:127.0.0.9;lr>\r\nRoute: <{}>\r\n", phone.uri())),
        "{bye:?}"
    );
}

#[test]
fn resource_priority_sets_the_level_within_the_entitlement_and_a_bye_says_why() {
    let config = "max_calls = 1\ngroup = [{ id = '12345299', cells = ['1'], initiate = ['d1', 'd2'] }]\n\
                  subscription = [{ name = 'd1', groups = ['12345299'], max_call_priority = '2' }]";
    let (server, sip) = serve(Desk::new(), config);
    for (name, level, reason) in [("d2", "0", "Q.850;cause=16"), ("d1", "2", "preemption;cause=1")]
    {
        let mut agent = Agent::new(name, sip);
        agent.dial("Resource-Priority: dsn.routine, Q735.0\r\n");
        assert_eq!(server.get(&format!("/v1/calls/{CALL}"))["call_priority"], level);
        if server.post("/v1/calls", json!({ "id": "higher", "call_priority": "1" })).0 != 201 {
            release(&server);
        }
        assert!(agent.expect("BYE").header("Reason").starts_with(reason));
    }
}

#[test]
fn a_reference_is_dialled_with_the_prefix_or_without_and_shown_with_it() {
    let (server, [called]) = called(["signaller"], "prefix = 50");
    let sip = server.logged("listening for SIP")["address"].as_str().unwrap().parse().unwrap();
    let mut agent = Agent::new("control", sip);
    agent.number = format!("50{CALL}");
    agent.dial("");
    Agent::new("d1", sip).dial("");
    assert_eq!(server.names(CALL), ["control", "d1"]);
    assert!(called.expect("INVITE").header("From").contains(&format!("<sip:50{CALL}@")));
}

#[test]
fn an_invite_that_is_repeated_or_comes_by_two_ways_takes_one_seat() {
    let (server, sip) = start("", "");
    let (agent, offer) = (Agent::new("control", sip), offer());
    agent.send("INVITE", 1, "", "", &offer);
    let answer = agent.expect("SIP/2.0 200");
    agent.send("INVITE", 1, "", "", &offer);
    assert_eq!(agent.receive(|_| true).0, answer.0);
    agent.send("INVITE", 2, "", "", &offer);
    agent.expect("SIP/2.0 482");
    agent.send("CANCEL", 1, "", "", "");
    assert_eq!(agent.receive(|it| it.header("CSeq").ends_with("CANCEL")).status(), 200);
    assert_eq!(server.names(CALL), ["control"]);
}

#[test]
fn an_answer_that_crosses_our_cancel_is_acknowledged_and_hung_up_on() {
    let (server, [mut phone]) = called(["control"], "");
    set_up(&server);
    let invite = phone.expect("INVITE");
    phone.respond(&invite, "180 Ringing", "", "");
    release(&server);
    phone.accept("CANCEL");
    phone.respond(&invite, "200 OK", "", &offer());
    phone.expect("ACK");
    phone.expect("BYE");
}
