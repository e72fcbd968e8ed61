//! What a dispatcher's phone is told of the call, and the data that it sends.

use serde_json::json;

use crate::{agent::*, *};

const TEXT: &str = "Content-Type: text/plain\r\n";

fn add_driver(server: &Server) {
    let driver = json!({ "name": "driver", "role": "subscriber", "priority": "emergency", "info": "Zug \"9\"\r\nX: 1", "may_reset_emergency": true });
    server.made(&format!("/v1/calls/{CALL}/participants"), driver);
}

#[test]
fn a_phone_is_told_of_the_emergency_the_talker_and_the_data_in_texts_and_as_the_name() {
    let (server, sip) = start("", "");
    let mut agent = Agent::new("control", sip);
    agent.dial("Allow: INVITE, ACK, BYE, UPDATE\r\n");
    add_driver(&server);
    let mut told = |command, texts: &[&str], name: Option<&str>| {
        server.command(CALL, command);
        for text in texts {
            assert_eq!(agent.accept("MESSAGE").body(), *text);
        }
        if let Some(name) = name {
            let update = agent.accept("UPDATE");
            assert!(
                update.header("P-Asserted-Identity").starts_with(name)
                    && update.header("X").is_empty(),
                "{update:?}"
            );
        }
    };
    told(
        json!({ "do": "uplink-request", "who": "driver", "priority": "emergency" }),
        &["EMERGENCY in group call 12345299 from driver", "Talking: Zug \"9\"\r\nX: 1 (driver)"],
        Some(r#""EMERGENCY: Zug \"9\"  X: 1 (driver)" <sip:12345299@"#),
    );
    told(json!({ "do": "uplink-release", "who": "driver" }), &[], Some("\"EMERGENCY 12345299\""));
    told(
        json!({ "do": "emergency-reset", "who": "driver" }),
        &["Emergency in group call 12345299 ended by driver"],
        Some("\"Group call 12345299\""),
    );
    told(json!({ "do": "send-data", "text": "for the trains", "to": ["subscribers"] }), &[], None);
    told(json!({ "do": "send-data", "hex": "01ff" }), &["Data from the network: 0x01ff"], None);
}

#[test]
fn a_phone_that_is_called_in_an_emergency_sees_it_while_it_rings_and_may_take_texts_only_outside_the_call()
 {
    let (server, [mut phone]) = called(["control"], "messages = 'important'");
    server.made(
        "/v1/calls",
        json!({ "group": "299", "who": "driver", "cell": "1001", "priority": "emergency" }),
    );
    add_driver(&server);
    let invite = phone.expect("INVITE");
    assert!(invite.header("From").starts_with("\"EMERGENCY 12345299\""));
    assert_eq!(
        [invite.header("Priority"), invite.header("Resource-Priority")],
        ["emergency", "q735.0"]
    );
    phone.respond(&invite, "200 OK", "", &l16(&support::phone::Phone::new("127.0.0.1"), ""));
    let inside = phone.expect("MESSAGE");
    phone.respond(&inside, "405 Method Not Allowed", "", "");
    let outside = phone.accept("MESSAGE");
    assert!(
        outside.header("Call-ID") != invite.header("Call-ID")
            && !outside.header("To").contains("tag=")
    );
    assert_eq!(outside.body(), "EMERGENCY in group call 12345299");
    server.command(CALL, json!({ "do": "send-data", "text": "km 41" }));
    assert_eq!(phone.expect("MESSAGE").body(), "Data from the network: km 41");
}

#[test]
fn a_dispatcher_sends_data_in_the_call_or_to_its_number() {
    let (server, sip) = start("", "");
    let ([mut control, mut other], events) =
        (["control", "d1"].map(|name| Agent::new(name, sip)), server.follow(""));
    let outside = |name, text| Agent::new(name, sip).request("MESSAGE", TEXT, text).status();
    assert_eq!(outside("control", "early"), 480);
    control.dial("");
    other.dial("");
    assert_eq!(control.request("MESSAGE", TEXT, "stop\r\n").status(), 200);
    assert_eq!(events.until("data control")["text"], "stop");
    assert_eq!(other.accept("MESSAGE").body(), "Data from control: stop");
    assert_eq!(
        [outside("d1", "understood"), outside("d2", "absent"), outside("salesman", "buy")],
        [200, 403, 403]
    );
    assert_eq!(control.accept("MESSAGE").body(), "Data from d1: understood");
    assert_eq!(control.request("MESSAGE", TEXT, &"a".repeat(141)).status(), 413);
    assert_eq!(control.request("MESSAGE", "Content-Type: text/html\r\n", "<b>").status(), 415);
}
