//! A hand-stepped call that remembers what everyone heard.

use std::collections::{HashMap, VecDeque};

use serde_json::{Value, json};
use vgcs_bridge::{Call, Command};

pub const RATES: [usize; 3] = [8000, 16_000, 48_000];

/// What comes back of what someone hears.
struct Echo {
    gain: f64,
    delay: usize,
}

pub struct Lab {
    pub call: Call,
    pub hz: usize,
    pub events: Vec<Value>,
    saying: HashMap<String, VecDeque<i16>>,
    heard: HashMap<String, Vec<i16>>,
    echoes: HashMap<String, Echo>,
    position: usize,
    told: usize,
}

impl Lab {
    /// A call at 8 kHz unless `settings` say otherwise. Each of `cast` is `name:role`.
    pub fn new(mut settings: Value, cast: &str) -> Self {
        let hz = settings
            .as_object_mut()
            .unwrap()
            .entry("rate")
            .or_insert(json!(8000))
            .as_u64()
            .unwrap();
        let call = Call::new(serde_json::from_value(settings).unwrap()).unwrap();
        let (saying, heard, echoes) = Default::default();
        let mut lab = Self {
            call,
            hz: hz as usize,
            events: Vec::new(),
            saying,
            heard,
            echoes,
            position: 0,
            told: 0,
        };
        for (name, role) in cast.split_whitespace().map(|member| member.split_once(':').unwrap()) {
            lab.join(name, role, json!({}));
        }
        lab
    }

    pub fn join(&mut self, name: &str, role: &str, mut fields: Value) -> &mut Self {
        fields["role"] = json!(role);
        self.send_with(name, "join", fields)
    }

    pub fn send(&mut self, who: &str, command: &str) -> &mut Self {
        self.send_with(who, command, json!({}))
    }

    /// An empty `who` is the network.
    pub fn send_with(&mut self, who: &str, command: &str, mut fields: Value) -> &mut Self {
        fields["do"] = json!(command);
        if !who.is_empty() {
            fields["who"] = json!(who);
        }
        self.call.send(serde_json::from_value::<Command>(fields).unwrap()).unwrap();
        self
    }

    pub fn request(&mut self, who: &str, priority: &str) -> &mut Self {
        self.send_with(who, "uplink-request", json!({ "priority": priority }))
    }

    pub fn dial(&mut self, who: &str, digits: &str) -> &mut Self {
        self.send_with(who, "dtmf", json!({ "digits": digits }))
    }

    /// Says `samples` from now on, mixed or not.
    pub fn say(&mut self, who: &str, samples: &[i16]) -> &mut Self {
        self.saying.insert(who.to_owned(), samples.iter().copied().collect());
        self
    }

    /// From now on `who`'s line returns what they hear.
    pub fn echo(&mut self, who: &str, db: f64, delay_ms: usize) -> &mut Self {
        let echo = Echo { gain: 10f64.powf(db / 20.0), delay: delay_ms * self.hz / 1000 };
        self.echoes.insert(who.to_owned(), echo);
        self
    }

    pub fn run(&mut self, ms: usize) -> &mut Self {
        let (length, end) = (self.call.frame_len(), self.position + ms * self.hz / 1000);
        while self.position < end {
            self.call.step(|name, samples| {
                let said = self.saying.get(name.as_str()).into_iter().flatten();
                samples.iter_mut().zip(said).for_each(|(sample, said)| *sample = *said);
                if let Some(echo) = self.echoes.get(name.as_str())
                    && let Some(heard) = self.heard.get(name.as_str())
                {
                    for (at, sample) in (self.position..).zip(samples) {
                        let back = at.checked_sub(echo.delay).map_or(0, |then| heard[then]);
                        *sample = sample.saturating_add((f64::from(back) * echo.gain) as i16);
                    }
                }
            });
            self.saying.values_mut().for_each(|said| drop(said.drain(..length.min(said.len()))));
            for (name, samples) in self.call.outputs() {
                let heard = self.heard.entry(name.to_string()).or_default();
                heard.resize(self.position, 0);
                heard.extend(samples);
            }
            self.position += length;
            self.events
                .extend(std::iter::from_fn(|| self.call.next_event()).map(|event| json!(event)));
        }
        self
    }

    /// What `who` heard from `from_ms` to `to_ms`.
    pub fn heard(&self, who: &str, from_ms: usize, to_ms: usize) -> Vec<i16> {
        let mut heard = self.heard[who].clone();
        heard.resize(self.position, 0);
        heard[from_ms * self.hz / 1000..to_ms * self.hz / 1000].to_vec()
    }

    /// Runs a frame, and gives the events since the last time as "event who reason", without joins.
    pub fn news(&mut self) -> Vec<String> {
        self.run(20);
        let told = std::mem::replace(&mut self.told, self.events.len());
        let line = |event: &Value| {
            ["event", "who", "reason"]
                .iter()
                .filter_map(|key| event[key].as_str())
                .collect::<Vec<_>>()
                .join(" ")
        };
        self.events[told..].iter().filter(|event| event["event"] != "joined").map(line).collect()
    }

    pub fn all(&self, kind: &str) -> Vec<&Value> {
        self.events.iter().filter(|event| event["event"] == kind).collect()
    }

    pub fn times(&self, kind: &str) -> Vec<usize> {
        self.all(kind).iter().map(|event| event["at_ms"].as_u64().unwrap() as usize).collect()
    }

    /// The share of the time from `from_ms` on in which the talker was unmuted.
    pub fn unmuted_share(&self, from_ms: usize) -> f64 {
        let (end_ms, mutes) = (self.position * 1000 / self.hz, self.times("talker-muted"));
        let lengths = self.times("talker-unmuted").into_iter().map(|start| {
            let end = mutes.iter().copied().find(|&at| at > start).unwrap_or(end_ms);
            end.saturating_sub(start.max(from_ms))
        });
        lengths.sum::<usize>() as f64 / (end_ms - from_ms) as f64
    }

    pub fn state_of(&self, who: &str) -> Value {
        let mut all = self.call.state().participants.into_iter();
        json!(all.find(|state| state.participant.name.as_str() == who).unwrap())
    }

    pub fn digits(&self) -> String {
        self.all("dtmf").iter().map(|event| event["digit"].as_str().unwrap()).collect()
    }
}
