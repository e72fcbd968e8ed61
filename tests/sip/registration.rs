//! Phones that register with the bridge.

use crate::{
    agent::*,
    softphones::Softphone,
    support::{desk::*, phone::Phone},
    *,
};

const USERS: &str =
    "user = [{ name = 'control', password = 'secret' }, { name = 'd1', password = 'other' }]";

/// Registers `control` as `user`, and gives the answer.
fn register(
    agent: &mut Agent,
    program: &str,
    user: &str,
    password: &str,
    headers: &str,
) -> Message {
    agent.number = "control".to_owned();
    let challenge = agent.request("REGISTER", headers, "");
    assert_eq!(challenge.status(), 401);
    let [nonce, algorithm] =
        ["nonce", "algorithm"].map(|name| challenge.field("WWW-Authenticate", name));
    let parts = [
        &digest(program, &[user, "vgcs", password]),
        nonce,
        "00000001",
        "c",
        "auth",
        &digest(program, &["REGISTER", "sip:bridge"]),
    ];
    let answer = format!(
        "Authorization: Digest username=\"{user}\",realm=\"vgcs\",nonce=\"{nonce}\",uri=\"sip:bridge\",response=\"{}\",\
         algorithm={algorithm},qop=auth,nc=00000001,cnonce=\"c\"\r\n{headers}",
        digest(program, &parts)
    );
    agent.request("REGISTER", &answer, "")
}

#[test]
fn only_the_names_own_password_registers_it_and_guessing_is_stopped() {
    let (_server, sip) = start(&format!("digest = ['SHA-256']\n{USERS}"), "");
    let mut agent = Agent::new("control", sip);
    let mut status =
        |user, password| register(&mut agent, "sha256sum", user, password, "").status();
    assert_eq!(
        [status("d1", "other"), status("nobody", "secret"), status("control", "secret")],
        [403, 403, 200]
    );
    assert_eq!([0; 10].map(|_| status("control", "guess")), [403; 10]);
    assert_eq!(status("control", "secret"), 403);
    agent.number = "salesman".to_owned();
    assert_eq!(agent.request("REGISTER", "", "").status(), 403);
}

#[test]
fn every_registered_phone_rings_and_the_first_to_answer_has_the_seat() {
    let (server, sip) = start(USERS, "'control'");
    let ([mut desk, mut mobile, mut gone], events) =
        ([(); 3].map(|()| Agent::new("control", sip)), server.follow(""));
    let answer = register(&mut desk, "md5sum", "control", "secret", "Expires: 3600\r\n");
    assert_eq!(answer.header("Contact"), format!("<{}>;expires=120", desk.uri()));
    register(&mut mobile, "md5sum", "control", "secret", "");
    register(&mut gone, "md5sum", "control", "secret", "");
    let answer = register(&mut gone, "md5sum", "control", "secret", "Expires: 0\r\n");
    assert!(
        answer.0.matches("Contact:").count() == 2
            && !answer.0.contains(&format!("<{}>;expires", gone.uri()))
    );

    set_up(&server);
    let [first, second] = [&desk, &mobile].map(|phone| phone.expect("INVITE"));
    desk.respond(&first, "180 Ringing", "", "");
    mobile.respond(&second, "200 OK", "", &l16(&Phone::new("127.0.0.1"), ""));
    desk.expect("CANCEL");
    events.until("joined control");
}

#[test]
fn a_softphone_that_registers_in_mid_call_is_called_where_it_is() {
    for transport in ["udp", "tcp"] {
        let (server, sip) = start(USERS, "'control'");
        set_up(&server);
        let driver =
            server.phone(CALL, serde_json::json!({ "name": "driver", "role": "subscriber" }));
        driver.hum(400.0);
        let account = format!("<sip:control@{sip};transport={transport}>;auth_pass=secret");
        let phone = Softphone::with_account(&account, "", free_port(), 8000, 700.0);
        driver.hears(&[700.0], &[400.0]);
        driver.next(30);
        assert!(phone.heard([400.0])[0] > -15.0);
    }
}
