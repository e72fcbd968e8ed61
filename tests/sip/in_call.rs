use serde_json::json;

use crate::{
    agent::*,
    support::{desk::*, phone::*},
    *,
};

#[test]
fn hold_resume_and_a_new_address_keep_the_seat_and_the_stream() {
    let (server, sip) = start("", "");
    let mut agent = Agent::new("control", sip);
    let ((phone, _), events) = (agent.dial(""), server.follow(""));
    let other = server.phone(CALL, json!({ "name": "other", "role": "dispatcher" }));
    other.hum(700.0);
    let ssrc = phone.next(1)[0][8..12].to_vec();
    for (hold, direction) in [
        (l16(&phone, "a=sendonly\r\n"), "a=recvonly"),
        (l16(&phone, "").replace("c=IN IP4 127.0.0.1", "c=IN IP4 0.0.0.0"), ""),
    ] {
        assert!(agent.request("INVITE", "", &hold).0.contains(direction));
        eventually("sending stops", || {
            (phone.packets(), other.next(10), phone.packets()).2.is_empty().then_some(())
        });
        assert!(agent.request("INVITE", "", &l16(&phone, "")).0.contains("a=sendrecv"));
        let first = eventually("sending resumes", || phone.packets().into_iter().next());
        assert_eq!(first[1], 0x80 | L16, "a talkspurt starts with the marker");
        phone.hears(&[700.0], &[]);
    }
    assert_eq!(agent.request("INVITE", "", &sdp(phone.address(), "18", "")).status(), 488);
    let moved = Phone::new("127.0.0.1").connect(phone.bridge());
    assert_eq!(agent.request("UPDATE", "", &l16(&moved, "")).media(), phone.bridge());
    phone.hum(1100.0);
    moved.hum(400.0).hears(&[700.0], &[]);
    other.hears(&[400.0], &[1100.0]);
    assert!(
        moved.next(1)[0][8..12] == ssrc
            && !brief(&events.all()).contains(&"left control".to_owned())
    );
}

#[test]
fn a_phone_on_hold_gets_no_grant_tone_then_or_later() {
    let (server, sip) = start("", "");
    let (mut agent, events) = (Agent::new("control", sip), server.follow(""));
    let (phone, _) = agent.dial("");
    let signal = |digits: &str, event: &str| {
        server.command(CALL, json!({ "do": "dtmf", "who": "control", "digits": digits }));
        events.until(&format!("{event} control"));
    };
    let mut is_granted_with = |direction: &str| {
        agent.request("INVITE", "", &l16(&phone, direction));
        signal("###", "dispatcher-talking");
        signal("#**", "dispatcher-silent");
        agent.request("INVITE", "", &l16(&phone, ""));
        let mut packets = phone.packets();
        let enough = packets.len() + 20;
        eventually("the tone would be over", || {
            packets.extend(phone.packets());
            (packets.len() > enough).then_some(())
        });
        packets.iter().any(|packet| packet[1] & 0x7f == 101)
    };
    assert!(!is_granted_with("a=sendonly\r\n"));
    assert!(is_granted_with(""));
}

#[test]
fn one_press_sent_as_an_event_and_as_info_is_one_digit() {
    let (server, sip) = start("", "");
    let (mut agent, events) = (Agent::new("control", sip), server.follow(""));
    let (phone, _) = agent.dial("");
    for (index, code) in [11, 11, 11, 11, 10, 10].into_iter().enumerate() {
        phone
            .socket
            .send_to(
                &packet(101, index as u16, index as u32 * 1200, &[code, 0x8a, 2, 48]),
                phone.bridge(),
            )
            .unwrap();
        let body = format!("Signal={}\r\nDuration=70\r\n", ["*", "#"][usize::from(code - 10)]);
        assert_eq!(
            agent.request("INFO", "Content-Type: application/dtmf-relay\r\n", &body).status(),
            200
        );
        phone.next(4);
    }
    for _ in 0..3 {
        agent.request("INFO", "Content-Type: application/dtmf\r\n", "10");
    }
    agent.expect("BYE");
    let all = eventually("the events have come", || {
        Some(events.all())
            .filter(|all| all.last().is_some_and(|event| event["event"] == "call-released"))
    });
    assert_eq!(
        all.iter().filter_map(|event| event["digit"].as_str()).collect::<String>(),
        "####*****"
    );
    events.in_turn(&[
        "dispatcher-talking control",
        "dispatcher-silent control",
        "call-released control dispatcher",
    ]);
}

#[test]
fn a_phone_that_answers_refreshes_stays_and_a_dead_one_frees_its_seat() {
    let (server, sip) = start("session_expires = '2s'", "");
    let (mut agent, events) = (Agent::new("control", sip), server.follow(""));
    let (phone, _) = agent.dial("");
    for _ in 0..3 {
        let refresh = agent.expect("INVITE");
        agent.respond(&refresh, "200 OK", "", &l16(&phone, ""));
        agent.expect("ACK");
    }
    assert_eq!(server.names(CALL), ["control"]);
    events.until("left control");
}

#[test]
fn a_phone_that_promised_to_refresh_and_does_not_is_hung_up_on() {
    let (server, sip) = start("session_expires = '3s'", "");
    let (mut agent, timer) =
        (Agent::new("control", sip), "Supported: timer\r\nSession-Expires: 1800;refresher=uac\r\n");
    let (phone, answer) = agent.dial(timer);
    assert_eq!(
        (answer.header("Session-Expires"), answer.header("Require")),
        ("3;refresher=uac", "timer")
    );
    for _ in 0..3 {
        phone.next(50);
        assert_eq!(agent.request("UPDATE", timer, "").status(), 200);
    }
    agent.expect("BYE");
    eventually("the seat is free", || server.names(CALL).is_empty().then_some(()));
}

#[test]
fn a_phone_that_restarts_takes_over_from_its_silent_self() {
    let (server, sip) = start("", "");
    let (mut old, events) = (Agent::new("control", sip), server.follow(""));
    old.dial("");
    events.until("media-lost control");
    Agent::new("control", sip).dial("").0.next(5);
    old.expect("BYE");
    assert_eq!(server.names(CALL), ["control"]);
}
