//! A client that keeps a picture of a call from one node's events alone.

use std::collections::BTreeSet;

use crate::{support::server::Followed, *};

#[derive(Debug, Default, Clone, PartialEq)]
pub struct Seen {
    pub is_ongoing: bool,
    pub names: BTreeSet<String>,
    pub talker: Option<String>,
    pub emergency: bool,
}

impl Seen {
    pub fn of(state: &Value) -> Self {
        let participants = state["participants"].as_array().into_iter().flatten();
        Self {
            is_ongoing: state["id"].is_string(),
            names: participants.map(|it| it["name"].as_str().unwrap().to_owned()).collect(),
            talker: state["talker"]["who"].as_str().map(str::to_owned),
            emergency: state["emergency"] == true,
        }
    }

    fn take(&mut self, event: &Value) {
        let who = event["who"].as_str().unwrap_or_default().to_owned();
        self.is_ongoing = true;
        match event["event"].as_str().unwrap() {
            "joined" => drop(self.names.insert(who)),
            "left" => drop(self.names.remove(&who)),
            "uplink-granted" => {
                let other = self.talker.replace(who.clone());
                assert!(other.is_none_or(|other| other == who), "two talkers at {event}");
            }
            "uplink-free" | "uplink-preempted" => self.talker = None,
            "emergency-set" => self.emergency = true,
            "emergency-reset" => self.emergency = false,
            "call-released" => *self = Self::default(),
            kind => assert_ne!(kind, "missed"),
        }
    }
}

pub struct Mirror {
    path: String,
    start: Seen,
    pub events: Followed,
}

impl Mirror {
    pub fn new(node: &Server, call: &str) -> Self {
        let path = format!("/v1/calls/{call}");
        let state = node.get(&path);
        let last =
            state["last_event"].as_u64().map(|last| node.with("Last-Event-ID", &last.to_string()));
        let events = last.as_ref().unwrap_or(node).follow(&format!("?call={call}"));
        Self { path, start: Seen::of(&state), events }
    }

    pub fn seen(&self) -> Seen {
        let mut seen = self.start.clone();
        self.events.all().iter().for_each(|event| seen.take(event));
        seen
    }

    pub fn told(&self) -> Vec<String> {
        brief(&self.events.all())
    }

    pub fn has_seen_a_release(&self) -> bool {
        self.told().iter().any(|event| event.starts_with("call-released"))
    }

    /// Waits until the events give what `node` says the state is.
    #[track_caller]
    pub fn agrees_with(&self, node: &Server) -> Seen {
        let start = std::time::Instant::now();
        eventually("the events agree with the state", || {
            let (seen, truth) = (self.seen(), Seen::of(&node.get(&self.path)));
            assert!(
                seen == truth || start.elapsed().as_secs() < 20,
                "{seen:?} is not {truth:?} after {:?}",
                self.told()
            );
            (seen == truth).then_some(seen)
        })
    }
}
