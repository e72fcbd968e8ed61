//! The console as someone uses it.

use serde_json::{Value, json};

use crate::{
    CALL,
    support::{browser::Browser, desk::*, server::Server, sine, tone_db},
};

pub struct Page {
    pub browser: Browser,
    microphone: Option<Desk>,
}

impl Page {
    /// Its microphone says `voice`, round and round. With none, the page is refused the microphone.
    pub fn with(url: &str, voice: Option<&[i16]>, more: &str) -> Self {
        let desk = Desk::new();
        desk.write_wav("voice.wav", voice.unwrap_or(&[0]), 8000);
        let permission = if voice.is_some() {
            "--use-fake-ui-for-media-stream"
        } else {
            "--deny-permission-prompts"
        };
        let flags = format!(
            "{permission}|--use-fake-device-for-media-stream|--allow-loopback-in-peer-connection|--use-file-for-fake-audio-capture={}|{more}",
            desk.path("voice.wav").display()
        );
        let mut page = Self::of(Browser::start(&flags), url);
        page.microphone = Some(desk);
        page
    }

    pub fn of(browser: Browser, url: &str) -> Self {
        browser.send("url", json!({ "url": url }));
        Self { browser, microphone: None }
    }

    /// It hums, with the filters off that would take a hum for noise.
    pub fn open(server: &Server, frequency: f64) -> Self {
        let page = Self::with(&server.url, Some(&sine(frequency, 0.3, 8000, 10_000)), "");
        page.browser.value("localStorage.setItem('headset', 'true')");
        page
    }

    fn element(&self, selector: &str) -> Result<Value, String> {
        self.browser.try_send("element", json!({ "using": "css selector", "value": selector }))
    }

    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: Value) {
        eventually(&format!("{selector} takes a {action}"), || {
            let element = self.element(selector).ok()?;
            let id = element.as_object()?.values().next()?.as_str()?;
            self.browser.try_send(&format!("element/{id}/{action}"), body.clone()).ok()
        });
    }

    #[track_caller]
    pub fn click(&self, selector: &str) -> &Self {
        self.act(selector, "click", json!({}));
        self
    }

    #[track_caller]
    pub fn fill(&self, selector: &str, text: &str) -> &Self {
        self.act(selector, "clear", json!({}));
        self.act(selector, "value", json!({ "text": text }));
        self
    }

    /// What can be seen of it.
    pub fn text(&self, selector: &str) -> String {
        let script = format!(
            "all({}).filter(it => it.checkVisibility()).map(it => it.innerText || it.textContent).join('\\n')",
            json!(selector)
        );
        self.browser.value(&script).as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn shows(&self, selector: &str, words: &str) -> &Self {
        eventually(&format!("{selector} shows {words}"), || {
            self.text(selector).contains(words).then_some(())
        });
        self
    }

    #[track_caller]
    pub fn hides(&self, selector: &str) -> &Self {
        eventually(&format!("{selector} is gone"), || self.text(selector).is_empty().then_some(()));
        self
    }

    #[track_caller]
    pub fn choose(&self, call: &str) -> &Self {
        self.click(&format!("li[data-key='{call}'] button"))
    }

    #[track_caller]
    pub fn take_seat(&self, name: &str) -> &Self {
        self.choose(CALL)
            .fill("#own-name", name)
            .click("#join-dispatcher")
            .shows("#seat-state", "Connected")
    }

    /// `action` is `keyDown` or `keyUp`.
    pub fn space(&self, action: &str) -> &Self {
        let keys =
            json!({ "type": "key", "id": "keys", "actions": [{ "type": action, "value": " " }] });
        self.browser.send("actions", json!({ "actions": [keys] }));
        self
    }

    /// It goes down on the talk key, or comes up somewhere else.
    pub fn mouse(&self, is_down: bool) {
        let place = if is_down { self.element("#talk").unwrap() } else { json!("viewport") };
        let steps = json!([
            { "type": "pointerMove", "origin": place, "x": 5, "y": 5 },
            { "type": if is_down { "pointerDown" } else { "pointerUp" }, "button": 0 },
        ]);
        self.browser.send(
            "actions",
            json!({ "actions": [{ "type": "pointer", "id": "mouse", "actions": steps }] }),
        );
    }

    /// `kind` is `touchStart`, on the talk key, or `touchEnd` or `touchCancel`.
    pub fn touch(&self, kind: &str) {
        let place = self.browser.value("all('#talk').map(it => it.getBoundingClientRect()).map(it => ({ x: it.x + 20, y: it.y + 20 }))");
        let points = if kind == "touchStart" { place } else { json!([]) };
        self.browser
            .devtools("Input.dispatchTouchEvent", json!({ "type": kind, "touchPoints": points }));
    }

    /// The latest quarter second of what a player has, at 8 kHz.
    pub fn played(&self, player: &str) -> Vec<i16> {
        let script = format!(
            "(async () => {{
               const context = (window.ear = window.ear || new AudioContext({{ sampleRate: 8000 }}));
               const analyser = new AnalyserNode(context, {{ fftSize: 2048 }}), samples = new Float32Array(2048);
               const source = context.createMediaStreamSource(document.getElementById('{player}').srcObject);
               source.connect(analyser);
               await new Promise((done) => setTimeout(done, 400));
               analyser.getFloatTimeDomainData(samples);
               source.disconnect();
               return [...samples].map((sample) => Math.round(Math.max(-1, Math.min(1, sample)) * 32767));
             }})()"
        );
        serde_json::from_value(self.browser.value(&script)).unwrap()
    }

    #[track_caller]
    pub fn hears(&self, present: &[f64], absent: &[f64]) {
        eventually(&format!("the page hears {present:?} without {absent:?}"), || {
            let heard = self.played("voice");
            let level = |frequency: &f64| tone_db(&heard[..2000], *frequency, 8000);
            (present.iter().all(|it| level(it) > -20.0)
                && absent.iter().all(|it| level(it) < -45.0))
            .then_some(())
        });
    }

    /// Scripts' errors, and whatever the security policy has blocked.
    pub fn complaints(&self) -> Vec<Value> {
        let log = self.browser.send("se/log", json!({ "type": "browser" }));
        log.as_array()
            .unwrap()
            .iter()
            .filter(|it| it["level"] == "SEVERE" && it["source"] != "network")
            .cloned()
            .collect()
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}\n{:?}", self.text("body"), self.complaints());
        } else {
            assert_eq!(self.complaints(), [Value::Null; 0]);
        }
    }
}
