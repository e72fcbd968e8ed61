//! Rules of SIP and SDP that a usual phone never exercises.

use crate::{
    agent::*,
    support::{desk::*, phone::*},
    *,
};

fn formats(message: &Message) -> Vec<&str> {
    message.0.lines().filter_map(|line| line.split_once(" RTP/AVP ")).map(|parts| parts.1).collect()
}

#[test]
fn an_answer_that_leaves_a_choice_of_codecs_is_narrowed_to_one() {
    let (_server, sip) = start("", "");
    let (mut agent, phone) = (Agent::new("control", sip), Phone::new("127.0.0.1"));
    agent.request_and_ack("INVITE", "", "", &sdp(phone.address(), "0 8", ""));
    assert_eq!(formats(&agent.expect("INVITE")), ["0"]);
}

#[test]
fn efr_and_g722_are_agreed_as_phones_write_them() {
    let (_server, sip) = start("", "");
    for (name, number, offered, answered, bytes) in [
        ("d1", "9", "", "G722/8000", 160),
        ("d2", "9", "a=rtpmap:9 G722/16000\r\n", "G722/8000", 160),
        ("d3", "112", "a=rtpmap:112 gsm-efr/8000\r\n", "GSM-EFR/8000", 31),
    ] {
        let (mut agent, phone) = (Agent::new(name, sip), Phone::new("127.0.0.1"));
        let answer = agent.request("INVITE", "", &sdp(phone.address(), number, offered));
        assert!(answer.0.contains(&format!("a=rtpmap:{number} {answered}\r\n")), "{}", answer.0);
        let packets = phone.next(2);
        let [first, second] =
            [0, 1].map(|at| u32::from_be_bytes(packets[at][4..8].try_into().unwrap()));
        assert_eq!((packets[0].len() - 12, second - first), (bytes, 160));
    }
}

#[test]
fn reports_go_to_the_port_and_the_address_of_the_rtcp_attribute() {
    let (_server, sip) = start("", "");
    let seats = [("d1", "127.0.0.1", ""), ("d2", "127.0.0.2", " IN IP4 127.0.0.2")];
    let seats = seats.map(|(name, address, written)| {
        let (mut agent, phone, reports) =
            (Agent::new(name, sip), Phone::new("127.0.0.1"), Phone::new(address));
        let attribute = format!("a=rtcp:{}{written}\r\n", reports.address().port());
        agent.request("INVITE", "", &l16(&phone, &attribute));
        (agent, phone, reports)
    });
    for (_, _, reports) in &seats {
        eventually("a sender report comes", || {
            reports.packets().into_iter().find(|it| it[1] == 200)
        });
    }
}

#[test]
fn a_phone_that_sends_from_another_port_is_heard_if_the_bridge_is_not_symmetric() {
    if !is_isolated(
        "standards::a_phone_that_sends_from_another_port_is_heard_if_the_bridge_is_not_symmetric",
    ) {
        return;
    }
    let (server, sip) = start("symmetric = false", "");
    let (mut agent, listening) = (Agent::new("control", sip), Phone::new("127.0.0.1"));
    let answer = agent.request("INVITE", "", &l16(&listening, ""));
    let sending = Phone::new("127.0.0.1").connect(answer.media());
    sending.hum(700.0);
    let other = server.phone(CALL, serde_json::json!({ "name": "other", "role": "dispatcher" }));
    other.hum(400.0).hears(&[700.0], &[400.0]);
    listening.hears(&[400.0], &[700.0]);
    assert!(sending.packets().is_empty());
}

#[test]
fn a_later_offer_keeps_the_streams_and_the_payload_types() {
    let (_server, sip) = start("", "");
    let (mut agent, phone) = (Agent::new("control", sip), Phone::new("127.0.0.1"));
    let more =
        "a=rtpmap:97 L16/8000\r\na=rtpmap:96 telephone-event/8000\r\nm=video 4000 RTP/AVP 31\r\n";
    let theirs = sdp(phone.address(), "97 96", more);
    agent.request("INVITE", "", &theirs);
    let offer = agent.request_and_ack("INVITE", "", "", &theirs);
    assert_eq!(formats(&offer), ["97 96 8 0 3 9", "31"]);
    assert!(offer.0.contains("a=rtpmap:97 L16/8000") && offer.0.contains("m=video 0 "));
}

#[test]
fn a_refresh_is_repeated_with_the_least_interval_and_one_that_keeps_failing_ends_the_session() {
    let (server, sip) = start("session_expires = '4s'", "");
    let mut agent = Agent::new("control", sip);
    agent.dial("");
    let first = agent.expect("INVITE");
    agent.respond(&first, "422 Session Interval Too Small", "Min-SE: 90\r\n", "");
    agent.expect("ACK");
    let second = agent.expect("INVITE");
    assert_eq!(
        (second.header("Min-SE"), second.header("Session-Expires")),
        ("90", "90;refresher=uac")
    );
    agent.respond(&second, "503 Service Unavailable", "", "");
    agent.expect("BYE");
    eventually("the seat is free", || server.names(CALL).is_empty().then_some(()));
}

#[test]
fn a_number_can_have_parameters() {
    let (server, sip) = start("", "");
    let mut agent = Agent::new("control;cpc=ordinary", sip);
    agent.number += ";phone-context=rail";
    agent.dial("");
    assert_eq!(server.names(CALL), ["control"]);
}

#[test]
fn an_ipv6_source_is_written_as_a_plain_address() {
    let server = Server::start_in(Desk::new(), "", "vgcs serve --listen 127.0.0.1:0 --sip [::1]:0");
    let sip: SocketAddr =
        server.logged("listening for SIP")["address"].as_str().unwrap().parse().unwrap();
    let phone = Phone::new("::1");
    let options = "OPTIONS sip:1@[::1] SIP/2.0\r\nVia: SIP/2.0/UDP [::1]:9;rport;branch=z9hG4bK1\r\nFrom: <sip:a@[::1]>;tag=a\r\n\
                   To: <sip:1@[::1]>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n";
    phone.socket.send_to(options.as_bytes(), sip).unwrap();
    let answer = String::from_utf8(eventually("it answers", || phone.packets().pop())).unwrap();
    assert!(answer.starts_with("SIP/2.0 200") && answer.contains(";received=::1"), "{answer}");
}

#[test]
fn an_answer_goes_to_the_port_in_the_via_unless_rport_is_asked_for_or_the_bridge_latches() {
    for (config, rport, goes_to_via) in
        [("", "", true), ("", ";rport", false), ("latch = true", "", false)]
    {
        let (_server, sip) = start(config, "");
        let [sending, listening] = [(); 2].map(|()| Phone::new("127.0.0.1"));
        let via = listening.address();
        let head = format!(
            "INVITE sip:{CALL}@{sip} SIP/2.0\r\nVia: SIP/2.0/UDP {via}{rport};branch=z9hG4bK1\r\n\
             From: <sip:control@{via}>;tag=a\r\nTo: <sip:{CALL}@{sip}>\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\n\
             Contact: <sip:control@{via}>\r\n"
        );
        let invite = with_body(head, &l16(&listening, ""));
        sending.socket.send_to(invite.as_bytes(), sip).unwrap();
        let [right, wrong] = if goes_to_via { [listening, sending] } else { [sending, listening] };
        let is_answered =
            |phone: &Phone| phone.packets().iter().any(|it| it.starts_with(b"SIP/2.0 200"));
        eventually("the answer comes", || is_answered(&right).then_some(()));
        eventually("it is repeated", || is_answered(&right).then_some(()));
        assert!(!is_answered(&wrong), "{config} {rport}");
    }
}

#[test]
fn no_bye_comes_before_the_ack() {
    let (server, sip) = start("", "");
    let (agent, phone) = (Agent::new("control", sip), Phone::new("127.0.0.1"));
    agent.send("INVITE", 1, "", "", &l16(&phone, ""));
    agent.expect("SIP/2.0 200");
    server.raw("DELETE", &format!("/v1/calls/{CALL}"), &[]);
    let repeats = [(); 2].map(|()| agent.receive(|_| true));
    assert_eq!(repeats.each_ref().map(Message::status), [200; 2]);
    agent.send("ACK", 2, repeats[0].header("To").split_once('>').unwrap().1, "", "");
    agent.expect("BYE");
}

#[test]
fn after_a_move_the_old_address_is_not_latched_on_to_again() {
    // A stray packet from another test would be latched on to.
    let name = "standards::after_a_move_the_old_address_is_not_latched_on_to_again";
    if !crate::support::desk::is_isolated(name) {
        return;
    }
    let (_server, sip) = start("latch = true", "");
    let mut agent = Agent::new("control", sip);
    let (old, _) = agent.dial("");
    old.hum(400.0).next(10);
    let (claimed, moved) = (Phone::new("127.0.0.1"), Phone::new("127.0.0.1").connect(old.bridge()));
    agent.request("INVITE", "", &l16(&claimed, ""));
    claimed.next(5);
    moved.hum(400.0).next(5);
}

#[test]
fn a_challenge_from_a_peer_that_dialled_in_is_answered() {
    let (server, sip) =
        start("peer = [{ host = '127.0.0.1', username = 'bridge', password = 'secret' }]", "");
    let mut agent = Agent::new("control", sip);
    agent.dial("");
    server.raw("DELETE", &format!("/v1/calls/{CALL}"), &[]);
    let first = agent.expect("BYE");
    let challenge = "WWW-Authenticate: Digest realm=\"pbx\", nonce=\"1\"\r\n";
    agent.respond(&first, "401 Unauthorized", challenge, "");
    let second =
        agent.receive(|bye| bye.header("CSeq") != first.header("CSeq") && bye.status() == 0);
    assert!(second.header("Authorization").contains("username=\"bridge\""), "{second:?}");
}
