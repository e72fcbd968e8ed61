//! baresip and linphone, with WAV files as their sound devices.

use std::{cell::RefCell, net::UdpSocket};

use crate::support::{desk::*, *};

pub struct Softphone {
    pub desk: Desk,
    console: UdpSocket,
    shown: RefCell<String>,
    process: Process,
}

impl Softphone {
    /// It hums `frequency`. `account` is what follows the address in its account line.
    pub fn start(name: &str, port: u16, hz: usize, frequency: f64, account: &str) -> Self {
        Self::with_account(
            &format!("<sip:{name}@127.0.0.1>;regint=0{account}"),
            "",
            port,
            hz,
            frequency,
        )
    }

    /// `more` goes into its configuration.
    pub fn with_account(account: &str, more: &str, port: u16, hz: usize, frequency: f64) -> Self {
        let (desk, console) = (Desk::new(), free_port());
        let modules = ["cons", "g711", "g722", "gsm", "amr", "opus", "aufile", "sndfile", "srtp"]
            .map(|name| format!("module {name}.so\n"))
            .concat();
        let config = format!(
            "module_path /usr/lib/baresip/modules\nsip_listen 127.0.0.1:{port}\nnet_interface 127.0.0.1\ncons_listen 127.0.0.1:{console}\n\
             audio_source aufile,in.wav\naudio_player aufile,played.wav\naudio_alert aufile,alert.wav\nopus_stereo no\nopus_sprop_stereo no\n\
             rtp_ports 32800-33800\n{more}\n{modules}module_tmp account.so\nmodule_app menu.so\n"
        );
        desk.write("config", config).write("accounts", format!("{account};answermode=auto\n"));
        desk.write_wav("in.wav", &sine(frequency, 0.3, hz, 60_000), hz).write("log", "");
        let process = desk.spawn("stdbuf -oL baresip -f . >log 2>&1 </dev/null");
        eventually("baresip is ready", || {
            desk.read("log").contains("baresip is ready").then_some(())
        });
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(("127.0.0.1", console)).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self { desk, console: socket, shown: RefCell::default(), process }
    }

    pub fn type_in(&self, text: &str) {
        self.console.send(text.as_bytes()).unwrap();
    }

    /// What its console has shown since the first keys were typed.
    pub fn shown(&self) -> String {
        let (mut shown, mut text) = (self.shown.borrow_mut(), [0; 4096]);
        while let Ok(length) = self.console.recv(&mut text) {
            *shown += &String::from_utf8_lossy(&text[..length]);
        }
        shown.clone()
    }

    pub fn press(&self, keys: &str) {
        for key in keys.chars() {
            self.type_in(&key.to_string());
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
    }

    /// Ends it, and gives the highest level that it heard of each frequency.
    pub fn heard<const N: usize>(mut self, frequencies: [f64; N]) -> [f64; N] {
        self.process.signal("TERM");
        self.process.wait();
        self.desk.ok("sox dump-*-dec.wav -r 8000 -c 1 heard.wav");
        loudest(&self.desk.wav("heard.wav"), frequencies)
    }
}

fn loudest<const N: usize>(heard: &[i16], frequencies: [f64; N]) -> [f64; N] {
    let level = |frequency| {
        heard.chunks_exact(1600).map(|part| tone_db(part, frequency, 8000)).fold(f64::MIN, f64::max)
    };
    frequencies.map(level)
}

impl Drop for Softphone {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.desk.read("log"));
        }
    }
}

pub struct Linphone {
    pub desk: Desk,
    process: Process,
}

impl Linphone {
    /// It is `control` at `domain`, with the password `secret`, and hums 700 Hz. `encryption` is `srtp` or `none`.
    pub fn start(domain: &str, transport: &str, encryption: &str, authority: &str) -> Self {
        let desk = Desk::new();
        let settings = format!(
            "[sip]\nsip_port=-1\nsip_tcp_port=-1\nsip_tls_port=-1\nuse_ipv6=0\ndefault_proxy=0\nroot_ca={authority}\nverify_server_cn=0\n\
             media_encryption={encryption}\n\
             [sound]\nechocancellation=0\n\
             [proxy_0]\nreg_proxy=<sip:{domain};transport={transport}>\nreg_route=<sip:{domain};transport={transport};lr>\n\
             reg_identity=sip:control@127.0.0.1\nreg_sendregister=1\npublish=0\n\
             [auth_info_0]\nusername=control\npasswd=secret\ndomain=127.0.0.1\n"
        );
        desk.write("rc", settings).write("log", "").write(".local/share/linphone/keep", "");
        desk.write_wav("in.wav", &sine(700.0, 0.3, 8000, 60_000), 8000).ok("mkfifo keys");
        let process =
            desk.spawn("env HOME=$PWD stdbuf -oL linphonec -c $PWD/rc -a >log 2>&1 <>keys");
        let phone = Self { desk, process };
        phone.type_in("soundcard use files\nplay in.wav\nrecord heard.wav");
        eventually("linphone has registered", || {
            phone.type_in("status register");
            phone.desk.read("log").contains("registered, identity").then_some(())
        });
        phone
    }

    pub fn type_in(&self, lines: &str) {
        self.desk.write("lines", format!("{lines}\n")).ok("cat lines >keys");
    }

    pub fn heard<const N: usize>(mut self, frequencies: [f64; N]) -> [f64; N] {
        self.type_in("quit");
        self.process.wait();
        self.desk.ok("sox heard.wav -r 8000 -c 1 plain.wav");
        loudest(&self.desk.wav("plain.wav"), frequencies)
    }
}

impl Drop for Linphone {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.desk.read("log"));
        }
    }
}
