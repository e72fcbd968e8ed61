use serde_json::json;

use crate::{
    agent::*,
    support::{desk::*, phone::Phone},
    *,
};

#[test]
fn the_list_is_called_with_the_priority_and_the_information_and_released_with_bye_or_cancel() {
    let (server, [mut answers, mut rings]) = called(["control", "signaller"], "");
    set_up(&server);
    let (invite, ringing, phone) =
        (answers.expect("INVITE"), rings.expect("INVITE"), Phone::new("127.0.0.1"));
    assert_eq!(invite.header("Resource-Priority"), "q735.1");
    assert!(
        invite.header("User-to-User").starts_with("046b6d203431;encoding=hex")
            && invite.header("From").contains(CALL)
    );
    rings.respond(&ringing, "180 Ringing", "", "");
    answers.respond(&invite, "200 OK", "", &l16(&phone, ""));
    server.phone(CALL, json!({ "name": "driver", "role": "subscriber" })).hum(400.0).next(1);
    let other = server.phone(CALL, json!({ "name": "other", "role": "dispatcher" }));
    other.hum(700.0);
    phone.hears(&[700.0], &[]);

    server.raw("DELETE", &format!("/v1/calls/{CALL}"), &[]);
    answers.expect("BYE");
    rings.expect("CANCEL");
}

#[test]
fn a_busy_or_unanswered_dispatcher_is_called_again() {
    let (server, [mut control]) = called(["control"], "retry = '1s'\nring = '1s'");
    let events = server.follow("");
    set_up(&server);
    let first = control.expect("INVITE");
    control.respond(&first, "486 Busy Here", "", "");
    let second = control.expect("INVITE");
    control.respond(&second, "180 Ringing", "", "");
    control.expect("CANCEL");
    let third = control.expect("INVITE");
    control.respond(&third, "200 OK", "", &l16(&Phone::new("127.0.0.1"), ""));
    events.until("joined control");
    assert!(
        first.header("Call-ID") != second.header("Call-ID")
            && second.header("Call-ID") != third.header("Call-ID")
    );
}

#[test]
fn the_caller_is_not_called_and_one_who_dials_in_is_called_no_longer() {
    let (server, [mut control, mut signaller]) = called(["control", "signaller"], "");
    let events = server.follow("");
    control.dial("");
    let invite = signaller.expect("INVITE");
    signaller.respond(&invite, "180 Ringing", "", "");
    eventually("the events have come", || {
        brief(&events.all()).contains(&"joined control".to_owned()).then_some(())
    });
    let called: Vec<_> = events
        .all()
        .into_iter()
        .filter(|event| event["event"] == "dispatcher-called")
        .map(|event| event["who"].clone())
        .collect();
    assert_eq!(called, ["signaller"]);
    let sip = server.logged("listening for SIP")["address"].as_str().unwrap().parse().unwrap();
    Agent::new("signaller", sip).dial("");
    signaller.expect("CANCEL");
}

#[test]
fn a_phone_is_offered_more_than_the_radio_sides_codecs_and_is_not_rung_twice_at_once() {
    let control = Agent::new("control", ([127, 0, 0, 1], 9).into());
    let config = format!(
        "call = {{ retry_interval = '100ms' }}\n\
         group = [{{ id = '299', area = '12345', cells = ['1001'], codecs = ['gsm'], establish = ['{}'] }}]",
        control.uri()
    );
    let (server, sip) = serve(Desk::new(), &config);
    let (mut control, events) = (control.towards(sip), server.follow(""));
    set_up(&server);
    let invite = control.expect("INVITE");
    control.respond(&invite, "180 Ringing", "", "");
    events.in_turn(&["dispatcher-called control"; 4]);
    assert!(invite.0.contains("PCMA/8000") && server.metric("rtp_ports_available") == 9999.0);
    control.respond(&invite, "200 OK", "", &l16(&Phone::new("127.0.0.1"), ""));
    events.until("joined control");
}
