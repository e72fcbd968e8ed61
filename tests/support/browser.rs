//! Headless Chromium, through WebDriver.

use serde_json::{Value, json};

use super::{desk::*, pipe};

pub struct Browser {
    session: String,
    _driver: Process,
    _desk: Desk,
}

fn agent() -> ureq::Agent {
    ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().into()
}

fn post(url: &str, body: Value) -> Result<Value, String> {
    let read = || agent().post(url).send_json(body)?.body_mut().read_json::<Value>();
    let value = read().map_err(|why| why.to_string())?["value"].take();
    if value["error"].is_string() { Err(value["message"].to_string()) } else { Ok(value) }
}

impl Browser {
    /// `more` are further flags, parted by `|`.
    pub fn start(more: &str) -> Self {
        Self::start_with("", &format!("--mute-audio|{more}"))
    }

    /// `prefix` goes before the driver's command.
    pub fn start_with(prefix: &str, more: &str) -> Self {
        let (desk, port) = (Desk::new(), free_port());
        desk.ok("command -v chromedriver");
        let driver = desk.spawn(&format!("{prefix} chromedriver --port={port} --silent"));
        let mut flags = format!(
            "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update \
             --disable-sync --no-proxy-server --window-size=1200,900 --user-data-dir={}",
            desk.path("profile").display()
        );
        if pipe("id -u", &[]) == b"0\n" {
            flags += " --no-sandbox";
        }
        let flags: Vec<_> = flags.split(' ').chain(more.split_terminator('|')).collect();
        let options = json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "ALL" } });
        let url = format!("http://127.0.0.1:{port}/session");
        let session = eventually("Chromium starts", || {
            post(&url, json!({ "capabilities": { "alwaysMatch": options } })).ok()
        });
        Self {
            session: format!("{url}/{}", session["sessionId"].as_str().unwrap()),
            _driver: driver,
            _desk: desk,
        }
    }

    pub fn try_send(&self, command: &str, body: Value) -> Result<Value, String> {
        post(&format!("{}/{command}", self.session), body)
    }

    #[track_caller]
    pub fn send(&self, command: &str, body: Value) -> Value {
        self.try_send(command, body).unwrap()
    }

    /// A command of Chromium's own protocol.
    pub fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.send("goog/cdp/execute", json!({ "cmd": command, "params": parameters }))
    }

    /// A promise is awaited.
    #[track_caller]
    pub fn value(&self, expression: &str) -> Value {
        let script = format!(
            "const all = (what) => [...document.querySelectorAll(what)]; return {expression}"
        );
        self.send("execute/sync", json!({ "script": script, "args": [] }))
    }

    pub fn close_tab(&self) {
        agent().delete(format!("{}/window", self.session)).call().unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = agent().delete(&self.session).call();
    }
}
