//! Starting each bridge on core 0, and putting standard calls on it.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    ops::Range,
    process::{Child, Command, Stdio},
    sync::Mutex,
    thread,
    time::Duration,
};

use serde_json::{Value, json};

use crate::{
    audio::Codec,
    load::{Call, SENDERS},
    media::{SRTP_KEY, Srtp},
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Floor,
    Vgcs,
    /// The program that `$VGCS_OTHER` names.
    OtherVgcs,
    VgcsWithSrtp,
    VgcsOnBadLines,
    /// Every third call has SRTP, and there is a group for SIP phones and browsers.
    VgcsWithEverything,
    Janus,
}

const GROUP: &str = "group = [{ id = '9', area = '999999', cells = ['1'], initiate = ['sipp'], no_activity = 'off' }]";

pub struct Bridge {
    kind: Kind,
    codec: Codec,
    process: Mutex<Child>,
    pub url: String,
    pub sip: SocketAddr,
    agent: ureq::Agent,
    /// Janus's session for each call.
    sessions: Mutex<Vec<(usize, String)>>,
    _folder: tempfile::TempDir,
}

fn configure_janus(folder: &std::path::Path, port: u16) {
    let libraries = fs::read_dir("/usr/lib")
        .unwrap()
        .flatten()
        .map(|entry| entry.path().join("janus"))
        .find(|path| path.exists())
        .unwrap();
    for (kind, library) in
        [("plugins", "libjanus_audiobridge.so"), ("transports", "libjanus_http.so")]
    {
        fs::create_dir_all(folder.join(kind)).unwrap();
        fs::copy(libraries.join(kind).join(library), folder.join(kind).join(library)).unwrap();
    }
    let at = folder.display();
    for (file, text) in [
        (
            "janus",
            format!(
                r#"configs_folder = "{at}"; plugins_folder = "{at}/plugins"; transports_folder = "{at}/transports"; session_timeout = 0; debug_level = 1; interface = "127.0.0.1""#
            ),
        ),
        (
            "janus.transport.http",
            format!(r#"http = true; port = {port}; ip = "127.0.0.1"; base_path = "/janus""#),
        ),
        (
            "janus.plugin.audiobridge",
            r#"local_ip = "127.0.0.1"; rtp_port_range = "20000-29999""#.to_owned(),
        ),
    ] {
        fs::write(folder.join(format!("{file}.jcfg")), format!("general: {{ {text} }}\n")).unwrap();
    }
}

impl Bridge {
    pub fn start(kind: Kind, codec: Codec) -> Self {
        Self::start_on("0", kind, codec)
    }

    pub fn start_on(cores: &str, kind: Kind, codec: Codec) -> Self {
        let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [http, sip] = listeners.map(|listener| listener.local_addr().unwrap());
        let (folder, port) = (tempfile::tempdir().unwrap(), http.port());
        let mut command = Command::new("taskset");
        command
            .args(["-c", cores])
            .stdin(Stdio::piped())
            .stdout(if kind == Kind::Floor { Stdio::piped() } else { Stdio::null() })
            .stderr(Stdio::null());
        match kind {
            Kind::Floor => command.arg(std::env::current_exe().unwrap()).arg("--be-the-floor"),
            Kind::Janus => {
                configure_janus(folder.path(), port);
                command.args(["janus", "-F"]).arg(folder.path())
            }
            _ => {
                let (file, address) =
                    (folder.path().join("server.toml"), format!("'127.0.0.1:{port}'"));
                let mut config = format!("listen = {address}\n");
                if kind == Kind::VgcsWithEverything {
                    config += &format!("sip.listen = '{sip}'\n{GROUP}");
                }
                fs::write(&file, config).unwrap();
                let program = match kind {
                    Kind::OtherVgcs => std::env::var("VGCS_OTHER").expect("VGCS_OTHER is set"),
                    _ => env!("CARGO_BIN_EXE_vgcs").to_owned(),
                };
                command.args([&program, "serve", "--config"]).arg(file)
            }
        };
        let mut process = command.spawn().unwrap();
        for _ in (0..200)
            .take_while(|_| kind != Kind::Floor && TcpStream::connect(("127.0.0.1", port)).is_err())
        {
            thread::sleep(Duration::from_millis(50));
            // Janus now and then exits at its start.
            if process.try_wait().unwrap().is_some() {
                process = command.spawn().unwrap();
            }
        }
        let agent = ureq::Agent::config_builder().proxy(None).build().into();
        Self {
            kind,
            codec,
            process: Mutex::new(process),
            url: format!("http://127.0.0.1:{port}"),
            sip,
            agent,
            sessions: Mutex::default(),
            _folder: folder,
        }
    }

    pub fn post(&self, path: &str, body: Value) -> Option<Value> {
        self.request("POST", path, Some(body))
    }

    pub fn request(&self, method: &str, path: &str, body: Option<Value>) -> Option<Value> {
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.url))
            .header("content-type", "application/json")
            .body(body.map(|body| body.to_string()).unwrap_or_default());
        self.agent.run(request.unwrap()).ok()?.body_mut().read_json().ok()
    }

    /// Leg 0 is the talker, 1 the dispatcher who speaks, 2 to 5 the quiet ones, and the rest listen.
    pub fn call(&self, id: usize, listeners: usize) -> Option<Call> {
        let mut call = Call::new(id, SENDERS + listeners);
        for leg in call.legs.iter_mut().filter(|_| self.has_srtp(id)) {
            leg.srtp = Some(Srtp::new());
        }
        call.has_bad_lines = self.kind == Kind::VgcsOnBadLines;
        let remotes: Vec<_> =
            call.legs.iter().map(|leg| leg.socket.local_addr().unwrap()).collect();
        let locals = match self.kind {
            Kind::Floor => self.floor_call(&remotes),
            Kind::Janus => self.janus_call(id, &remotes)?,
            _ => self.vgcs_call(id, &remotes)?,
        };
        call.legs.iter().zip(locals).for_each(|(leg, local)| leg.socket.connect(local).unwrap());
        Some(call)
    }

    fn has_srtp(&self, id: usize) -> bool {
        self.kind == Kind::VgcsWithSrtp || self.kind == Kind::VgcsWithEverything && id % 3 == 2
    }

    pub fn calls(&self, ids: Range<usize>, listeners: usize) -> Vec<Call> {
        let calls = self.calls_taken(ids.clone(), listeners);
        assert_eq!(calls.len(), ids.len(), "the bridge is full; is the machine busy?");
        calls
    }

    /// Leaves out those that are refused.
    pub fn calls_taken(&self, ids: Range<usize>, listeners: usize) -> Vec<Call> {
        let ids: Vec<_> = ids.collect();
        let set_up = |ids: &[usize]| {
            ids.iter().filter_map(|&id| self.call(id, listeners)).collect::<Vec<_>>()
        };
        thread::scope(|scope| {
            let parts: Vec<_> = ids
                .chunks(ids.len().div_ceil(16))
                .map(|ids| scope.spawn(move || set_up(ids)))
                .collect();
            parts.into_iter().flat_map(|part| part.join().unwrap()).collect()
        })
    }

    fn floor_call(&self, remotes: &[SocketAddr]) -> Vec<String> {
        let (mut process, mut line) = (self.process.lock().unwrap(), String::new());
        writeln!(
            process.stdin.as_mut().unwrap(),
            "{}",
            remotes.iter().map(|remote| format!("{remote} ")).collect::<String>()
        )
        .unwrap();
        BufReader::new(process.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        line.split_whitespace().map(str::to_owned).collect()
    }

    fn vgcs_call(&self, id: usize, remotes: &[SocketAddr]) -> Option<Vec<String>> {
        self.post(
            "/v1/calls",
            json!({ "id": id, "rate": self.codec.hz(), "media_timeout": "off" }),
        )?;
        let join = |leg: usize| {
            let role = if leg == 0 {
                "subscriber"
            } else if leg < SENDERS {
                "dispatcher"
            } else {
                "listener"
            };
            let mut body = json!({ "name": leg, "role": role, "rtp": { "remote": remotes[leg], "codec": self.codec.name() } });
            if self.has_srtp(id) {
                body["rtp"]["srtp"] = json!({ "send_key": SRTP_KEY, "receive_key": SRTP_KEY });
            }
            self.post(&format!("/v1/calls/{id}/participants"), body).unwrap()["rtp"]["local"]
                .as_str()
                .unwrap()
                .to_owned()
        };
        let legs: Vec<_> = (0..remotes.len()).collect();
        let locals = thread::scope(|scope| {
            let parts: Vec<_> = legs
                .chunks(50)
                .map(|legs| scope.spawn(|| legs.iter().map(|&leg| join(leg)).collect::<Vec<_>>()))
                .collect();
            parts.into_iter().flat_map(|part| part.join().unwrap()).collect()
        });
        self.post(
            &format!("/v1/calls/{id}/commands"),
            json!({ "do": "uplink-request", "who": "0" }),
        )
        .map(|_| locals)
    }

    fn janus_call(&self, id: usize, remotes: &[SocketAddr]) -> Option<Vec<String>> {
        let ask = |path: &str, verb: &str, body: Value| {
            self.post(path, json!({ "janus": verb, "transaction": "t", "plugin": "janus.plugin.audiobridge", "body": body }))
        };
        let session = format!("/janus/{}", ask("/janus", "create", json!({}))?["data"]["id"]);
        self.sessions.lock().unwrap().push((id, session.clone()));
        let attach =
            || Some(format!("{session}/{}", ask(&session, "attach", json!({}))?["data"]["id"]));
        ask(
            &attach()?,
            "message",
            json!({ "request": "create", "room": id + 1, "sampling_rate": self.codec.hz(), "allow_rtp_participants": true }),
        )?;
        let join = |(leg, remote): (usize, &SocketAddr)| {
            let rtp = json!({ "ip": "127.0.0.1", "port": remote.port(), "payload_type": self.codec.payload_type() });
            ask(
                &attach()?,
                "message",
                json!({ "request": "join", "room": id + 1, "codec": self.codec.name(), "muted": leg >= SENDERS, "rtp": rtp }),
            )?;
            let next = || {
                self.agent
                    .get(format!("{}{session}", self.url))
                    .call()
                    .ok()?
                    .body_mut()
                    .read_json::<Value>()
                    .ok()
            };
            std::iter::from_fn(next)
                .take(200)
                .find_map(|event| event["plugindata"]["data"]["rtp"]["port"].as_u64())
                .map(|port| format!("127.0.0.1:{port}"))
        };
        remotes.iter().enumerate().map(join).collect()
    }

    pub fn release(&self, id: usize) {
        let _ = self.agent.delete(format!("{}/v1/calls/{id}", self.url)).call();
        if let Some((_, session)) =
            self.sessions.lock().unwrap().iter().find(|session| session.0 == id)
        {
            self.post(session, json!({ "janus": "destroy", "transaction": "t" }));
        }
    }

    fn proc(&self, path: &str) -> String {
        format!("/proc/{}/{path}", self.process.lock().unwrap().id())
    }

    pub fn cpu_seconds(&self) -> f64 {
        let threads = fs::read_dir(self.proc("task"))
            .unwrap()
            .flatten()
            .filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
        threads.filter_map(|line| line.split(' ').next()?.parse::<f64>().ok()).sum::<f64>() / 1e9
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(self.proc("fd")).unwrap().count()
    }

    pub fn memory_kb(&self) -> f64 {
        let status = fs::read_to_string(self.proc("status")).unwrap();
        status
            .lines()
            .find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next()?.parse().ok())
            .unwrap()
    }
}

impl Drop for Bridge {
    fn drop(&mut self) {
        let process = self.process.get_mut().unwrap();
        let _ = process.kill();
        let _ = process.wait();
    }
}
