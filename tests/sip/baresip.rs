//! Real softphones, with WAV files as their sound devices.

use serde_json::json;

use crate::{softphones::Softphone, support::desk::*, *};

#[test]
fn two_softphones_and_an_rtp_talker_hear_the_right_mixes() {
    let port = free_port();
    let (server, sip) = start(
        "trust_loopback = false\nuser = [{ name = 'control', password = 'secret' }]",
        &format!("'sip:signaller@127.0.0.1:{port}'"),
    );
    let signaller = Softphone::start("signaller", port, 8000, 1100.0, ";audio_codecs=PCMU");
    let control = Softphone::start(
        "control",
        free_port(),
        8000,
        700.0,
        ";audio_codecs=PCMA;auth_pass=secret",
    );
    let events = server.follow("");
    set_up(&server);
    let driver = server.phone(CALL, json!({ "name": "driver", "role": "subscriber" }));
    driver.hum(400.0);
    control.type_in(&format!("/dial sip:{CALL}@{sip};transport=tcp\n"));
    driver.hears(&[700.0, 1100.0], &[400.0]);
    driver.next(50);
    control.press("***");
    events.until("call-released control dispatcher");
    for (phone, [other, own]) in [(control, [1100.0, 700.0]), (signaller, [700.0, 1100.0])] {
        let [talker, other, own] = phone.heard([400.0, other, own]);
        assert!(talker > -15.0 && other > -15.0 && own < -40.0, "{talker} {other} {own}");
    }
}

#[test]
fn the_key_sequences_work_from_a_softphone() {
    let (server, sip) = start("", "");
    let (control, events) =
        (Softphone::start("control", free_port(), 8000, 0.0, ""), server.follow(""));
    control.type_in(&format!("/dial sip:{CALL}@{sip}\n"));
    eventually("the call is up", || {
        control.desk.read("log").contains("Call established").then_some(())
    });
    for (keys, event) in [
        ("###", "dispatcher-talking control"),
        ("#**", "dispatcher-silent control"),
        ("***", "call-released control dispatcher"),
    ] {
        control.press(keys);
        events.until(event);
    }
}

#[test]
fn a_softphone_is_heard_and_hears_in_each_codec() {
    for (codec, hz) in
        [("GSM", 8000), ("AMR/8000", 8000), ("G722/16000", 16_000), ("opus/48000/1", 48_000)]
    {
        let (server, sip) = start("", "");
        let (control, events) = (
            Softphone::start("control", free_port(), hz, 700.0, &format!(";audio_codecs={codec}")),
            server.follow(""),
        );
        control.type_in(&format!("/dial sip:{CALL}@{sip}\n"));
        events.until("joined control");
        let other = server.phone(CALL, json!({ "name": "other", "role": "dispatcher" }));
        other.hum(400.0).hears(&[700.0], &[400.0]);
        other.next(50);
        let agreed = server.get(&format!("/v1/calls/{CALL}"))["participants"][0]["codec"].take();
        assert!(
            codec.to_lowercase().starts_with(agreed.as_str().unwrap())
                && control.heard([400.0])[0] > -16.0,
            "{codec}"
        );
    }
}
