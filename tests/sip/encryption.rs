//! SIP over TLS, and SRTP by SDES.

use serde_json::json;

use crate::{
    agent::*,
    softphones::Softphone,
    support::{desk::*, phone::Phone},
    *,
};

const KEY: &str = "inline:AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEB";

/// Makes `ca.pem` if there is none, and with it `name.pem` and `name.key` for `host`.
pub fn issue(desk: &Desk, name: &str, host: &str) {
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    desk.ok(&format!(
        "[ -e ca.pem ] || {new} -keyout ca.key -out ca.pem -subj /CN=authority
         {new} -keyout {name}.key -out {name}.pem -subj /CN={name} -CA ca.pem -CAkey ca.key \
         -addext basicConstraints=CA:FALSE -addext subjectAltName={host}"
    ));
}

fn secure(establish: &str, sip: &str, tls: &str) -> (Server, SocketAddr, String) {
    let desk = Desk::new();
    issue(&desk, "bridge", "IP:127.0.0.1");
    let (server, plain) = serve(
        desk,
        &format!(
            "call = {{ txx = '1h' }}\n\
         group = [{{ id = '299', area = '12345', cells = ['1001'], establish = [{establish}], initiate = ['control'] }}]\n\
         [sip]\nretry = '1s'\n{sip}\n\
         [sip.tls]\nlisten = '127.0.0.1:0'\ncertificate = 'bridge.pem'\nkey = 'bridge.key'\nauthority = 'ca.pem'\n{tls}"
        ),
    );
    let address = server.logged("listening for SIP")["tls"].as_str().unwrap().to_owned();
    (server, plain, address)
}

#[test]
fn a_softphone_registers_over_tls_and_is_called_with_srtp_where_both_are_required() {
    let (server, plain, tls) = secure(
        "'control'",
        "require_tls = true\nrequire_srtp = true\nuser = [{ name = 'control', password = 'secret' }]",
        "",
    );
    assert_eq!(
        Agent::new("control", plain)
            .request("INVITE", "", &l16(&Phone::new("127.0.0.1"), ""))
            .status(),
        403
    );
    let account = format!("<sip:control@{tls};transport=tls>;auth_pass=secret;mediaenc=srtp-mand");
    let phone = Softphone::with_account(
        &account,
        &format!("sip_cafile {}", server.desk.path("ca.pem").display()),
        free_port(),
        8000,
        700.0,
    );
    server.logged("a phone has registered");
    set_up(&server);
    let driver = server.phone(CALL, json!({ "name": "driver", "role": "subscriber" }));
    driver.hum(400.0).hears(&[700.0], &[400.0]);
    driver.next(30);
    let rtp = server.get(&format!("/v1/calls/{CALL}/participants/control"))["rtp"].take();
    assert_eq!(json!([rtp["srtp"], rtp["packets_forged"]]), json!([true, 0]));
    assert!(phone.heard([400.0])[0] > -15.0);
}

#[test]
fn a_peer_is_called_only_if_its_certificate_is_the_authoritys_and_for_its_name() {
    let port = free_port();
    let (server, ..) = secure(&format!("'sips:control@127.0.0.1:{port}'"), "", "");
    let desk = &server.desk;
    issue(desk, "misnamed", "DNS:other.test");
    issue(desk, "right", "IP:127.0.0.1");
    desk.ok("openssl req -x509 -newkey rsa:2048 -nodes -keyout own.key -out own.pem -subj /CN=own -addext subjectAltName=IP:127.0.0.1; mkfifo quiet");
    set_up(&server);
    let peer = |name: &str| {
        desk.write("got", "").spawn(&format!("openssl s_server -quiet -accept 127.0.0.1:{port} -cert {name}.pem -key {name}.key -Verify 1 -CAfile ca.pem >got 2>&1 <>quiet"))
    };
    let is_called = || desk.read("got").contains("INVITE sips:control@");
    for (name, complaint) in [("own", "CaUsedAsEndEntity"), ("misnamed", "not valid for name")] {
        let _peer = peer(name);
        eventually(complaint, || desk.read("log").contains(complaint).then_some(()));
        assert!(!is_called());
    }
    desk.ok("cat own.pem >>ca.pem");
    server.process.signal("HUP");
    for name in ["right", "own"] {
        let _peer = peer(name);
        eventually("the INVITE comes", || {
            (is_called() && desk.read("got").contains("RTP/SAVP")).then_some(())
        });
    }
}

#[test]
fn a_renewed_certificate_is_shown_after_sighup_and_a_broken_one_is_not() {
    let (server, _, tls) = secure("", "", "require_client_certificate = true");
    let desk = &server.desk;
    let options = "OPTIONS sip:a SIP/2.0\r\nv: SIP/2.0/TLS a;branch=z9hG4bK1\r\nf: <sip:a@a>;tag=1\r\nt: <sip:a>\r\ni: 1\r\nCSeq: 1 OPTIONS\r\n\r\n";
    issue(desk.write("options", options), "client", "DNS:client.test");
    let ask = |identity: &str| {
        desk.run(&format!(
            "(cat options; sleep 0.5) | openssl s_client -connect {tls} -CAfile ca.pem {identity}"
        ))
        .out
    };
    let known = "-cert client.pem -key client.key";
    assert!(!ask("").contains("SIP/2.0 200"));
    eventually("it is answered", || ask(known).contains("SIP/2.0 200").then_some(()));

    issue(desk, "renewed", "IP:127.0.0.1");
    desk.ok("cp renewed.pem bridge.pem");
    server.process.signal("HUP");
    server.logged("the certificates were not read again; the old ones stay");
    assert!(ask(known).contains("CN = bridge"));
    desk.ok("cp renewed.key bridge.key");
    server.process.signal("HUP");
    server.logged("the certificates were read again");
    assert!(ask(known).contains("CN = renewed"));
}

#[test]
fn the_first_usable_key_is_answered_and_plain_media_is_refused_where_srtp_is_required() {
    let (_server, sip) = start("require_srtp = true", "");
    let lines = format!(
        "a=crypto:1 AEAD_AES_256_GCM {KEY}\r\na=crypto:2 AES_CM_128_HMAC_SHA1_80 {KEY} UNENCRYPTED_SRTP\r\n\
         a=crypto:3 AES_CM_128_HMAC_SHA1_32 {KEY}|2^31|1:1\r\n"
    );
    let (phone, mut agent) = (Phone::new("127.0.0.1"), Agent::new("control", sip));
    assert_eq!(agent.request("INVITE", "", &l16(&phone, "")).status(), 488);
    let keys = ["RTP/AVP", "RTP/SAVP"].map(|profile| {
        let answer = agent.request("INVITE", "", &l16(&phone, &lines).replace("RTP/AVP", profile));
        assert!(answer.0.contains(profile) && !answer.0.contains(KEY), "{answer:?}");
        answer.0.split("a=crypto:3 AES_CM_128_HMAC_SHA1_32 inline:").nth(1).unwrap()[..40]
            .to_owned()
    });
    assert_eq!(keys[0], keys[1]);
    assert_eq!(agent.request("INVITE", "", &l16(&phone, "")).status(), 488);
    assert_eq!(phone.next(1)[0].len(), 12 + 320 + 4);
}

#[test]
fn a_phone_that_insists_on_srtp_is_offered_it() {
    let (server, [mut phone]) = called(["control"], "");
    set_up(&server);
    let plain = phone.expect("INVITE");
    phone.respond(&plain, "488 Not Acceptable Here", "", "");
    assert!(plain.0.contains("RTP/AVP") && phone.expect_after(&plain).0.contains("RTP/SAVP"));
}
