//! A `vgcs serve` of the test's own, and a client for it.

use std::{
    cell::Cell,
    io::{BufRead, BufReader},
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use serde_json::{Value, json};

use super::{desk::*, openapi, phone::Phone};

thread_local! {
    /// False in a test that has answers from an earlier release.
    pub static IS_CHECKING: Cell<bool> = const { Cell::new(true) };
}

pub struct Server {
    pub process: Process,
    pub desk: Desk,
    pub api: Api,
}

#[derive(Clone)]
pub struct Api {
    pub url: String,
    pub headers: Vec<(&'static str, String)>,
}

impl std::ops::Deref for Server {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

impl Server {
    pub fn start(config: &str) -> Self {
        Self::start_in(Desk::new(), config, "vgcs serve --listen 127.0.0.1:0")
    }

    pub fn start_in(desk: Desk, config: &str, command: &str) -> Self {
        let process = desk
            .write("server.toml", config)
            .write("log", "")
            .spawn(&format!("{command} --config server.toml 2>log"));
        let mut server =
            Self { process, desk, api: Api { url: String::new(), headers: Vec::new() } };
        server.api.url = server.logged("listening")["url"].as_str().unwrap().to_owned();
        server
    }

    pub fn log(&self) -> Vec<Value> {
        self.desk.read("log").lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    #[track_caller]
    pub fn logged(&self, message: &str) -> Value {
        eventually(&format!("the log says {message}"), || {
            self.log().into_iter().find(|line| line["message"] == message)
        })
    }

    pub fn memory_kb(&self) -> u64 {
        self.desk
            .ok(&format!("awk '/RssAnon/ {{ print $2 }}' /proc/{}/status", self.process.0.id()))
            .out
            .trim()
            .parse()
            .unwrap()
    }

    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.process.0.id())).unwrap().count()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let log = self.desk.read("log");
        if std::thread::panicking() {
            println!(
                "{}",
                log.lines()
                    .rev()
                    .take(40)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .rev()
                    .collect::<Vec<_>>()
                    .join("\n")
            );
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

impl Api {
    pub fn with(&self, name: &'static str, value: &str) -> Self {
        Self {
            url: self.url.clone(),
            headers: [&self.headers[..], &[(name, value.to_owned())]].concat(),
        }
    }

    pub fn open(&self, method: &str, path: &str, body: &[u8]) -> ureq::http::Response<ureq::Body> {
        let agent: ureq::Agent =
            ureq::Agent::config_builder().proxy(None).http_status_as_error(false).build().into();
        let request =
            ureq::http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        let request = self
            .headers
            .iter()
            .fold(request, |request, (name, value)| request.header(*name, value));
        agent.run(request.body(body).unwrap()).unwrap()
    }

    /// The answer must fit the OpenAPI document.
    #[track_caller]
    pub fn raw(&self, method: &str, path: &str, body: &[u8]) -> (u16, Value) {
        let (status, answer) = self.unchecked(method, path, body);
        if IS_CHECKING.get() {
            openapi::check_exchange(method, path, body, status, &answer);
        }
        (status, answer)
    }

    pub fn unchecked(&self, method: &str, path: &str, body: &[u8]) -> (u16, Value) {
        let mut response = self.open(method, path, body);
        let text = response.body_mut().read_to_string().unwrap();
        (response.status().as_u16(), serde_json::from_str(&text).unwrap_or(text.into()))
    }

    pub fn post(&self, path: &str, body: Value) -> (u16, Value) {
        self.raw("POST", path, body.to_string().as_bytes())
    }

    pub fn patch(&self, path: &str, body: Value) -> (u16, Value) {
        self.raw("PATCH", path, body.to_string().as_bytes())
    }

    pub fn get(&self, path: &str) -> Value {
        self.raw("GET", path, &[]).1
    }

    #[track_caller]
    pub fn made(&self, path: &str, body: Value) -> Value {
        let (status, answer) = self.post(path, body);
        assert_eq!(status, 201, "{answer}");
        answer
    }

    /// Gives the port that the participant sends to.
    #[track_caller]
    pub fn join(&self, call: &str, participant: Value) -> SocketAddr {
        self.made(&format!("/v1/calls/{call}/participants"), participant)["rtp"]["local"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap()
    }

    /// A phone on L16 at 8 kHz, which says nothing yet.
    #[track_caller]
    pub fn phone(&self, call: &str, mut participant: Value) -> Phone {
        let phone = Phone::new("127.0.0.1");
        participant["rtp"] = json!({ "remote": phone.address(), "codec": "l16", "rate": 8000, "dtmf_payload_type": 101 });
        phone.connect(self.join(call, participant))
    }

    /// Of two listeners who share an encoder with a memory, one is changed again and again.
    pub fn keeps_the_packets_of_a_changed_stream(&self, call: &str) {
        // The first in the call is the one who would start an encoder.
        let [changed, other] = ["changed", "other"].map(|name| {
            let phone = Phone::new("127.0.0.1");
            let rtp = json!({ "remote": phone.address(), "codec": "g722", "packet_time": "60ms" });
            self.join(call, json!({ "name": name, "role": "listener", "rtp": rtp }));
            phone
        });
        other.next(1);
        changed.next(5);
        for payload_type in 100..110 {
            let path = format!("/v1/calls/{call}/participants/changed");
            assert_eq!(self.patch(&path, json!({ "dtmf_payload_type": payload_type })).0, 200);
            std::thread::sleep(std::time::Duration::from_millis(47));
        }
        let (own, mut others) = (changed.packets(), Vec::new());
        assert!(!own.is_empty());
        eventually("the other has had the same", || {
            others.extend(other.packets());
            own.iter().all(|it| others.iter().any(|same| same[12..] == it[12..])).then_some(())
        });
    }

    /// Gives the events that it caused, in brief.
    #[track_caller]
    pub fn command(&self, call: &str, command: Value) -> Vec<String> {
        let (status, answer) = self.post(&format!("/v1/calls/{call}/commands"), command);
        assert_eq!(status, 200, "{answer}");
        brief(answer["events"].as_array().unwrap())
    }

    pub fn names(&self, call: &str) -> Vec<String> {
        let state = self.get(&format!("/v1/calls/{call}"));
        state["participants"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|it| it["name"].as_str().unwrap().to_owned())
            .collect()
    }

    pub fn metric(&self, name: &str) -> f64 {
        let page = self.get("/metrics");
        page.as_str()
            .unwrap()
            .lines()
            .find_map(|line| line.strip_prefix(&format!("vgcs_{name} ")))
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn follow(&self, query: &str) -> Followed {
        let lines = BufReader::new(
            self.open("GET", &format!("/v1/events{query}"), &[]).into_body().into_reader(),
        )
        .lines();
        let (followed, mut id) = (Followed::default(), 0);
        let events = followed.0.clone();
        std::thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                id = line.strip_prefix("id: ").map_or(id, |number| number.parse().unwrap());
                if let Some(data) = line.strip_prefix("data: ") {
                    let mut event: Value = serde_json::from_str(data).unwrap();
                    event["id"] = id.into();
                    events.lock().unwrap().push(event);
                }
            }
        });
        followed
    }
}

/// Server-sent events, each with its `id` added.
#[derive(Default)]
pub struct Followed(Arc<Mutex<Vec<Value>>>);

impl Followed {
    pub fn all(&self) -> Vec<Value> {
        self.0.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn in_turn(&self, wanted: &[&str]) {
        for event in wanted {
            self.until(event);
        }
    }

    /// Waits for an event, given in brief, and forgets it and those before it.
    #[track_caller]
    pub fn until(&self, wanted: &str) -> Value {
        eventually(&format!("the event {wanted}"), || {
            let mut events = self.0.lock().unwrap();
            let index = brief(&events).iter().position(|event| event == wanted)?;
            events[..=index].iter().for_each(openapi::check_event);
            events.drain(..=index).next_back()
        })
    }
}
