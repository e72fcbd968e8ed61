//! A scenario, the library and HTTP give the same events for the same story.

use std::{net::UdpSocket, time::Duration};

use serde_json::{Value, json};
use vgcs_bridge::*;

use crate::support::{desk::*, server::Server};

const CALL: &str = "299";
const SUBSCRIBERS: [&str; 4] = ["chief", "driver", "shunter", "stranger"];
const DISPATCHERS: [&str; 7] = ["control", "d1", "d2", "d3", "d4", "d5", "d6"];
/// The last is outside the area.
const CELLS: [&str; 3] = ["1", "2", "9"];

/// No timer runs out, so that the pace makes no difference.
fn network(seed: u64) -> Value {
    json!({
        "call": {
            "rate": 8000, "frame": "5ms", "t1": "1h", "txx": "1h", "notification_interval": "1h", "retry_interval": "off",
            "no_activity": "off", "media_timeout": "off", "acknowledge": true, "keep_talker_in_area": seed.is_multiple_of(2),
        },
        "group": [{
            "id": CALL, "cells": ["1", "2"], "establish": ["control"], "initiate": ["control"], "terminate": ["control"],
            "cells_on_demand": seed.is_multiple_of(3), "acknowledge_to": "centre", "group_key_number": 3,
        }],
        "subscription": [
            { "name": "chief", "groups": [CALL], "priority": "emergency", "may_reset_emergency": true, "imsi": "23415" },
            { "name": "driver", "groups": [CALL], "priority": "emergency", "may_send_data": true, "msisdn": "4930" },
            { "name": "shunter", "groups": [CALL], "max_call_priority": "2" },
        ],
    })
}

fn story(seed: u64) -> Vec<Value> {
    let mut random = fastrand::Rng::with_seed(seed);
    let step = |index| {
        let (who, desk) =
            (random.choice(SUBSCRIBERS).unwrap(), random.choice(DISPATCHERS).unwrap());
        let (cell, priority) =
            (CELLS[random.usize(..5) % 3], random.choice(["normal", "emergency"]).unwrap());
        let anyone = random.choice([who, who, desk, cell]).unwrap();
        let mut step = match if index == 0 { 0 } else { random.usize(..28) } {
            0 | 1 => {
                return json!({ "do": "set-up", "who": who, "group": CALL, "cell": cell, "priority": priority, "call_priority": "1" });
            }
            2..5 => {
                json!({ "do": "join", "who": who, "role": "subscriber", "cell": cell, "may_reset_emergency": true })
            }
            5..8 => json!({ "do": "join", "who": cell, "role": "cell" }),
            8..13 => {
                json!({ "do": "join", "who": desk, "role": "dispatcher", "may_reset_emergency": true })
            }
            13..17 => json!({ "do": "uplink-request", "who": who, "priority": priority }),
            17 => json!({ "do": "uplink-release", "who": who }),
            18 | 19 => json!({ "do": "leave", "who": anyone }),
            20..23 => json!({ "do": "move", "who": who, "cell": cell }),
            23 => json!({ "do": "emergency-reset", "who": anyone }),
            24 => {
                json!({ "do": "send-data", "who": who, "text": "stop", "time_critical": random.bool() })
            }
            25 => json!({ "do": "talk-start", "who": desk }),
            26 => json!({ "do": "change", "who": who, "priority": priority }),
            _ => json!({ "do": "release", "who": anyone }),
        };
        step["call"] = json!(CALL);
        step
    };
    (0..90).map(step).chain([json!({ "do": "release", "call": CALL })]).collect()
}

fn toml(value: &Value) -> String {
    match value {
        Value::Object(table) => format!("{{ {} }}", lines(table, ", ")),
        Value::Array(list) => format!("[{}]", list.iter().map(toml).collect::<Vec<_>>().join(", ")),
        plain => plain.to_string(),
    }
}

fn lines(table: &serde_json::Map<String, Value>, between: &str) -> String {
    Vec::from_iter(table.iter().map(|(key, value)| format!("{key} = {}", toml(value))))
        .join(between)
}

/// Without times, and without what only says that someone has been given an RTP stream.
fn plain(events: Vec<Value>) -> Vec<Value> {
    let mut events = Vec::from_iter(events.into_iter().filter(|event| event["codec"].is_null()));
    for event in &mut events {
        let timely = ["at_ms", "time", "id", "started_ms", "ended_ms"];
        event.as_object_mut().unwrap().retain(|key, _| !timely.contains(&key.as_str()));
    }
    events
}

/// Gives the events, and apart from them the refusals that reached no call.
fn as_scenario(mut file: Value, story: &[Value]) -> (Vec<Value>, Vec<Value>) {
    let cast = [("subscriber", &SUBSCRIBERS[..]), ("dispatcher", &DISPATCHERS), ("cell", &CELLS)];
    let member = |role, name| json!({ "name": name, "role": role, "joined": false });
    file["participant"] = cast
        .iter()
        .flat_map(|(role, names)| names.iter().map(move |name| member(role, name)))
        .collect();
    file["step"] = story.into();
    for (index, step) in file["step"].as_array_mut().unwrap().iter_mut().enumerate() {
        step["at"] = json!(format!("{}ms", 20 * index));
    }
    let desk = Desk::new();
    desk.write("s.toml", lines(file.as_object().unwrap(), "\n")).ok("vgcs render s.toml");
    let (events, refusals): (Vec<_>, Vec<_>) =
        desk.events("out/s/events.jsonl").into_iter().partition(|it| it["call"].is_string());
    (plain(events), refusals.into_iter().map(|it| it["reason"].clone()).collect())
}

/// A call-control layer. Each error is the reason of a refusal that reached no call.
trait Route {
    fn set_up(&self, fields: Value) -> Result<(), Value>;
    fn join(&self, participant: Value) -> Result<(), Value>;
    fn send(&self, command: Value) -> Result<Vec<Value>, Value>;
    fn give_audio(&self, who: &str);
    fn now_ms(&self) -> Option<u64>;
}

/// In a scenario the originator joins by themselves, and everyone has audio.
fn tell(route: &impl Route, story: &[Value]) -> Vec<Value> {
    let perform = |step: &Value| {
        let mut fields = step.as_object().unwrap().clone();
        fields.remove("call");
        let verb = fields.remove("do").unwrap();
        let outcome = match verb.as_str().unwrap() {
            "set-up" => route.set_up(fields.into()).and_then(|()| {
                route
                    .join(json!({ "who": step["who"], "role": "subscriber", "cell": step["cell"] }))
            }),
            "join" => route.join(fields.into()),
            _ => {
                fields.insert("do".to_owned(), verb);
                let events = route.send(fields.into());
                if events.iter().flatten().any(|event| event["event"] == "joined") {
                    route.give_audio(step["who"].as_str().unwrap());
                }
                events.map(drop)
            }
        };
        let sent_ms = route.now_ms();
        while route.now_ms().is_some_and(|now_ms| Some(now_ms) == sent_ms) {
            std::thread::sleep(Duration::from_millis(2));
        }
        outcome.err()
    };
    story.iter().filter_map(perform).collect()
}

struct Library {
    engine: Engine,
    ports: RtpPorts,
    rtp: RtpSettings,
}

fn read<T: serde::de::DeserializeOwned>(value: &Value) -> T {
    serde_json::from_value(value.clone()).unwrap()
}

impl Library {
    fn call(&self) -> Result<CallHandle, Value> {
        self.engine.call(&CALL.parse().unwrap()).ok_or(json!("no-call"))
    }
}

impl Route for Library {
    fn set_up(&self, fields: Value) -> Result<(), Value> {
        let originator =
            json!({ "who": fields["who"], "role": "subscriber", "cell": fields["cell"] });
        let mut setup = Setup::new(read(&originator), read(&fields["group"]));
        setup.priority = read(&fields["priority"]);
        setup.call_priority = read(&fields["call_priority"]);
        match self.engine.set_up(&setup) {
            Err(Error::Refused(reason)) => Err(json!(reason)),
            other => other.map(drop).map_err(|why| panic!("{why}")),
        }
    }

    fn join(&self, participant: Value) -> Result<(), Value> {
        let outcome =
            self.call()?.join_rtp(read(&participant), &self.ports, &self.rtp).unwrap().wait();
        assert!(matches!(outcome, Ok(_) | Err(Error::Refused(_))));
        Ok(())
    }

    fn send(&self, command: Value) -> Result<Vec<Value>, Value> {
        Ok(read(&json!(self.call()?.send(read(&command)).unwrap().wait().unwrap())))
    }

    fn give_audio(&self, who: &str) {
        self.call()
            .unwrap()
            .connect_rtp(who.parse().unwrap(), &self.ports, &self.rtp)
            .unwrap()
            .wait()
            .unwrap();
    }

    fn now_ms(&self) -> Option<u64> {
        Some(self.call().ok()?.state().unwrap().wait().unwrap().at_ms)
    }
}

struct Http {
    server: Server,
    rtp: Value,
}

impl Route for Http {
    fn set_up(&self, fields: Value) -> Result<(), Value> {
        let (status, answer) = self.server.post("/v1/calls", fields);
        if status == 201 { Ok(()) } else { Err(answer["reason"].clone()) }
    }

    fn join(&self, mut participant: Value) -> Result<(), Value> {
        participant["rtp"] = self.rtp.clone();
        let (status, answer) =
            self.server.post(&format!("/v1/calls/{CALL}/participants"), participant);
        if status == 404 { Err(answer["reason"].clone()) } else { Ok(()) }
    }

    fn send(&self, command: Value) -> Result<Vec<Value>, Value> {
        let (status, answer) = self.server.post(&format!("/v1/calls/{CALL}/commands"), command);
        if status == 200 { Ok(read(&answer["events"])) } else { Err(answer["reason"].clone()) }
    }

    fn give_audio(&self, who: &str) {
        assert_eq!(
            self.server.patch(&format!("/v1/calls/{CALL}/participants/{who}"), self.rtp.clone()).0,
            200
        );
    }

    fn now_ms(&self) -> Option<u64> {
        self.server.get(&format!("/v1/calls/{CALL}"))["at_ms"].as_u64()
    }
}

#[track_caller]
fn assert_same(seed: u64, found: &[Value], expected: &[Value]) {
    let same = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
    let rest = |events: &[Value]| {
        json!(events[same.saturating_sub(2)..events.len().min(same + 2)]).to_string()
    };
    assert!(found == expected, "story {seed}:\n{}\n{}", rest(found), rest(expected));
}

#[test]
fn a_scenario_the_library_and_http_tell_the_same_story() {
    let sink = UdpSocket::bind("127.0.0.1:0").unwrap();
    let rtp = json!({ "remote": sink.local_addr().unwrap(), "codec": "pcma" });
    let mut kinds = std::collections::BTreeSet::new();
    for seed in 0..12 {
        let (network, story) = (network(seed), story(seed));
        let (expected, refusals) = as_scenario(network.clone(), &story);
        kinds.extend(expected.iter().map(|event| event["event"].to_string()));

        let mut settings = EngineSettings::default();
        settings.call = read(&network["call"]);
        settings.register.add_group(read(&network["group"][0])).unwrap();
        for subscription in read::<Vec<Subscription>>(&network["subscription"]) {
            settings.register.add_subscription(subscription).unwrap();
        }
        let ports = RtpPorts::new(None, 31_100..=31_299).unwrap();
        let library = Library { engine: Engine::start(settings).unwrap(), ports, rtp: read(&rtp) };
        let mut events = library.engine.events();
        assert_same(seed, &tell(&library, &story), &refusals);
        let told = std::iter::from_fn(|| events.try_recv().unwrap()).map(|event| json!(event));
        assert_same(seed, &plain(told.collect()), &expected);

        let http = Http {
            server: Server::start(&lines(network.as_object().unwrap(), "\n")),
            rtp: rtp.clone(),
        };
        let events = http.server.follow("");
        assert_same(seed, &tell(&http, &story), &refusals);
        eventually("the events have come", || {
            (plain(events.all()).len() >= expected.len()).then_some(())
        });
        assert_same(seed, &plain(events.all()), &expected);
    }
    assert!(kinds.len() >= 20, "{kinds:?}");
}
