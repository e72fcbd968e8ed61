//! Phones and lines that fail in mid-call, and come back.

use std::{io::Read, net::TcpStream};

use serde_json::json;

use crate::{agent::*, support::phone::Phone, *};

fn answer(agent: &mut Agent, invite: &Message) -> Phone {
    let phone = Phone::new("127.0.0.1");
    agent.respond(invite, "200 OK", "Allow: INVITE, ACK, BYE, UPDATE\r\n", &l16(&phone, ""));
    phone.connect(invite.media())
}

fn new_invite(agent: &Agent, old: &Message) -> Message {
    agent.receive(|it| it.0.starts_with("INVITE") && it.header("Call-ID") != old.header("Call-ID"))
}

fn registered(sip: SocketAddr) -> Agent {
    let mut agent = Agent::new("control", sip);
    agent.number = "control".to_owned();
    assert_eq!(agent.request("REGISTER", "", "").status(), 200);
    agent
}

fn declare_emergency(server: &Server) {
    server.made(
        &format!("/v1/calls/{CALL}/participants"),
        json!({ "name": "train", "role": "subscriber", "priority": "emergency" }),
    );
    server
        .command(CALL, json!({ "do": "uplink-request", "who": "train", "priority": "emergency" }));
}

#[test]
fn whoever_has_lost_their_dialog_is_called_again_and_whoever_has_declined_only_in_an_emergency() {
    let (server, [mut agent]) = called(["control"], "session_expires = '2s'\nmessages = 'none'");
    set_up(&server);
    let first = agent.expect("INVITE");
    answer(&mut agent, &first);
    let refresh = agent.expect("UPDATE");
    agent.respond(&refresh, "481 Call Does Not Exist", "", "");
    let second = new_invite(&agent, &first);
    agent.respond(&second, "603 Decline", "", "");
    server.logged("a dispatcher cannot be called");
    declare_emergency(&server);
    assert!(new_invite(&agent, &second).header("From").contains("EMERGENCY"));
}

#[test]
fn a_phone_that_has_restarted_is_called_as_soon_as_its_old_stream_is_missed() {
    let (server, sip) = start("", "'control'");
    let (mut before, events) = (registered(sip), server.follow(""));
    set_up(&server);
    let invite = before.expect("INVITE");
    answer(&mut before, &invite).hum(700.0).next(10);
    events.until("joined control");
    let mut after = registered(sip);
    let invite = after.expect("INVITE");
    let _phone = answer(&mut after, &invite);
    events.in_turn(&["media-lost control", "left control", "joined control"]);
}

#[test]
fn a_phone_that_registers_while_another_rings_is_rung_too_and_the_other_misses_no_call() {
    let (server, sip) = start("ring = '1h'", "'control'");
    let mut first = registered(sip);
    set_up(&server);
    let ringing = first.expect("INVITE");
    first.respond(&ringing, "180 Ringing", "", "");
    let mut second = registered(sip);
    let invite = second.expect("INVITE");
    answer(&mut second, &invite);
    assert!(first.expect("CANCEL").header("Reason").starts_with("SIP;cause=200"));
}

#[test]
fn an_emergencys_text_and_name_outlast_an_outage() {
    let (server, sip) = start("messages = 'important'", "");
    let mut agent = Agent::new("control", sip);
    agent.dial("Allow: INVITE, ACK, BYE, UPDATE\r\n");
    declare_emergency(&server);
    let lost = agent.expect("MESSAGE");
    let refused = agent.expect("UPDATE");
    agent.respond(&refused, "503 Service Unavailable", "", "");
    let again = agent.accept("MESSAGE");
    assert!(again.body() == lost.body() && again.header("CSeq") != lost.header("CSeq"));
    assert!(agent.accept("UPDATE").header("P-Asserted-Identity").contains("EMERGENCY"));
}

#[test]
fn the_ack_of_an_answer_has_the_credentials_of_its_invite() {
    let (server, [mut agent]) = called(
        ["control"],
        "peer = [{ host = '127.0.0.1', username = 'trunk', password = 'one' }]",
    );
    set_up(&server);
    let first = agent.expect("INVITE");
    agent.respond(
        &first,
        "407 Who",
        "Proxy-Authenticate: Digest realm=\"pbx\", nonce=\"n1\"\r\n",
        "",
    );
    let second = agent.expect_after(&first);
    answer(&mut agent, &second);
    let ack = agent.receive(|it| it.header("CSeq") == "2 ACK");
    assert!(ack.header("Proxy-Authorization").contains("trunk"), "{ack:?}");
}

#[test]
fn one_strangers_idle_connections_do_not_lock_another_address_out() {
    let (server, sip) = start("trust_loopback = false", "");
    let mut idle: Vec<_> = (0..257).map(|_| TcpStream::connect(sip).unwrap()).collect();
    server.logged("there are too many SIP connections, and new ones are closed");
    let phone = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    phone.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
    phone.connect(&sip.into()).unwrap();
    phone.send(b"\r\n\r\n").unwrap();
    assert_eq!(
        [TcpStream::from(phone).read(&mut [0; 2]).unwrap(), idle[0].read(&mut [0]).unwrap()],
        [2, 0]
    );
}

#[test]
fn check_warns_of_what_cannot_be_called() {
    let group = "group = [{ id = '1', cells = ['1'], establish = ['a@10.1.0.2', 'sip:b@pbx;transport=ws', 'c', 'sip:d@pbx'] }]";
    let warnings = Desk::new().write("s.toml", group).ok("vgcs check s.toml").errors;
    assert!(
        warnings.lines().count() == 2
            && warnings.contains("sip:name@host")
            && warnings.contains("ws"),
        "{warnings}"
    );
}
