//! baresip and linphone behind Kamailio, with tshark watching. Each test has a network of its own.

use serde_json::json;

use crate::{
    encryption::issue,
    softphones::{Linphone, Softphone},
    support::desk::*,
    *,
};

/// The bridge calls baresip, and linphone dials in.
fn both_phones_talk_to_a_driver(transport: &str) {
    let desk = Desk::new();
    issue(&desk, "bridge", "IP:127.0.0.1");
    issue(&desk, "proxy", "IP:127.0.0.1");
    let (secure, authority) =
        (u16::from(transport == "tls"), desk.path("ca.pem").display().to_string());
    let (proxy, bridge) =
        (format!("127.0.0.1:{}", 5070 + secure), format!("127.0.0.1:{}", 5060 + secure));
    let mut capture = desk
        .write("capture.log", "")
        .spawn("dumpcap -q -i lo -w all.pcapng -f 'not port 8468' 2>capture.log");
    let _proxy = desk.write("proxy.log", "").spawn(&format!(
        "unshare -pf --kill-child kamailio -DD -E -f $ROOT/tests/sip/kamailio.cfg -w . -Y . -m 64 -A 'BRIDGE=\"{bridge};transport={transport}\"' >proxy.log 2>&1"
    ));
    eventually("the capture runs", || desk.read("capture.log").contains("File:").then_some(()));
    eventually("the proxy listens", || std::net::TcpStream::connect(&proxy).ok());
    let config = format!(
        "call = {{ txx = '1h' }}\n\
         [[group]]\nid = '299'\narea = '12345'\ncells = ['1001']\nestablish = ['sip:signaller@{proxy};transport={transport}']\nterminate = ['control']\n\
         [sip]\nlisten = '127.0.0.1:5060'\nprefix = '50'\nsession_expires = '90s'\nrequire_srtp = {}\n\
         tls = {{ certificate = 'bridge.pem', key = 'bridge.key', authority = 'ca.pem' }}",
        secure == 1
    );
    let server = Server::start_in(desk, &config, "vgcs serve");
    let (desk, events) = (&server.desk, server.follow(""));
    let account = format!(
        "<sip:signaller@{proxy};transport={transport}>{}",
        ["", ";mediaenc=srtp-mand"][usize::from(secure)]
    );
    let signaller =
        Softphone::with_account(&account, &format!("sip_cafile {authority}"), 5080, 8000, 1100.0);
    let control =
        Linphone::start(&proxy, transport, ["none", "srtp"][usize::from(secure)], &authority);
    eventually("baresip has registered", || {
        desk.read("proxy.log").contains("registered: signaller").then_some(())
    });

    signaller.type_in("\n");
    set_up(&server);
    let driver = server.phone(CALL, json!({ "name": "driver", "role": "subscriber", "priority": "emergency", "info": "Train 913" }));
    driver.hum(400.0);
    events.until("joined signaller");
    control.type_in(&format!("call sip:50{CALL}@127.0.0.1"));
    driver.hears(&[700.0, 1100.0], &[400.0]);
    server
        .command(CALL, json!({ "do": "uplink-request", "who": "driver", "priority": "emergency" }));
    for text in ["EMERGENCY in group call", "Talking: Train 913"] {
        eventually("baresip shows the text", || signaller.shown().contains(text).then_some(()));
        eventually("linphone shows it", || control.desk.read("log").contains(text).then_some(()));
    }
    control.type_in(&format!("chat sip:50{CALL}@127.0.0.1 stop at km 41"));
    eventually("the data has come", || {
        signaller.shown().contains("Data from control: stop at km 41").then_some(())
    });
    driver.next(50);
    server.raw("DELETE", &format!("/v1/calls/{CALL}"), &[]);
    eventually("both are hung up on", || {
        (signaller.desk.read("log").contains("terminated")
            && control.desk.read("log").contains("ended"))
        .then_some(())
    });
    for [talker, other, own] in
        [control.heard([400.0, 1100.0, 700.0]), signaller.heard([400.0, 700.0, 1100.0])]
    {
        assert!(talker > -16.0 && other > -16.0 && own < -35.0, "{talker} {other} {own}");
    }

    capture.signal("TERM");
    capture.wait();
    let ours = "(udp.srcport == 5060 || sip.User-Agent contains \"vgcs\" || tcp.srcport in {5060, 5061} || udp.srcport in {10000..29999})";
    let count =
        |filter: &str| desk.ok(&format!("tshark -r all.pcapng -Y '{ours} && ({filter})'")).out;
    assert_eq!(count("_ws.malformed || _ws.expert.severity == error"), "");
    assert!(count(if secure == 1 { "tls.app_data" } else { "sip" }).lines().count() > 8);
    assert!(!desk.read("proxy.log").contains("malformed") && !desk.read("log").contains("WARN"));
}

#[test]
fn through_kamailio_over_udp() {
    if is_isolated("proxy::through_kamailio_over_udp") {
        both_phones_talk_to_a_driver("udp");
    }
}

#[test]
fn through_kamailio_over_tcp() {
    if is_isolated("proxy::through_kamailio_over_tcp") {
        both_phones_talk_to_a_driver("tcp");
    }
}

#[test]
fn through_kamailio_over_tls_with_srtp() {
    if is_isolated("proxy::through_kamailio_over_tls_with_srtp") {
        both_phones_talk_to_a_driver("tls");
    }
}
