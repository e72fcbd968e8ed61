//! Real softphones, with WAV files as their sound devices.

use std::net::UdpSocket;

use serde_json::json;

use crate::{
    support::{desk::*, *},
    *,
};

struct Softphone {
    desk: Desk,
    console: u16,
    process: Process,
}

impl Softphone {
    /// It hums `frequency`. `account` is what follows the address in its account line.
    fn start(name: &str, port: u16, hz: usize, frequency: f64, account: &str) -> Self {
        let (desk, console) = (Desk::new(), free_port());
        let modules = ["cons", "g711", "g722", "gsm", "amr", "opus", "aufile", "sndfile"]
            .map(|name| format!("module {name}.so\n"))
            .concat();
        let config = format!(
            "module_path /usr/lib/baresip/modules\nsip_listen 127.0.0.1:{port}\nnet_interface 127.0.0.1\ncons_listen 127.0.0.1:{console}\n\
             audio_source aufile,in.wav\naudio_player aufile,played.wav\naudio_alert aufile,alert.wav\nopus_stereo no\nopus_sprop_stereo no\n\
             rtp_ports 32800-33800\n{modules}module_tmp account.so\nmodule_app menu.so\n"
        );
        desk.write("config", config).write(
            "accounts",
            format!("<sip:{name}@127.0.0.1>;regint=0;answermode=auto{account}\n"),
        );
        desk.write_wav("in.wav", &sine(frequency, 0.3, hz, 60_000), hz).write("log", "");
        let process = desk.spawn("stdbuf -oL baresip -f . >log 2>&1 </dev/null");
        eventually("baresip is ready", || {
            desk.read("log").contains("baresip is ready").then_some(())
        });
        Self { desk, console, process }
    }

    fn type_in(&self, text: &str) {
        UdpSocket::bind("127.0.0.1:0")
            .unwrap()
            .send_to(text.as_bytes(), ("127.0.0.1", self.console))
            .unwrap();
    }

    fn press(&self, keys: &str) {
        for key in keys.chars() {
            self.type_in(&key.to_string());
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
    }

    /// Ends it, and gives the highest level that it heard of each frequency.
    fn heard<const N: usize>(mut self, frequencies: [f64; N]) -> [f64; N] {
        self.process.signal("TERM");
        self.process.wait();
        self.desk.ok("sox dump-*-dec.wav -r 8000 -c 1 heard.wav");
        let heard = self.desk.wav("heard.wav");
        frequencies.map(|frequency| {
            heard
                .chunks_exact(1600)
                .map(|part| tone_db(part, frequency, 8000))
                .fold(f64::MIN, f64::max)
        })
    }
}

impl Drop for Softphone {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.desk.read("log"));
        }
    }
}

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
