//! Three real nodes and a real etcd.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, reason = "the SIP tests use the rest")]
#[path = "../sip/agent.rs"]
mod agent;
mod bad_days;
mod calls;
mod console;
mod failures;
mod fault_run;
mod first_release;
mod mid_call;
mod mirror;
mod neighbours;
mod network;
#[allow(dead_code, reason = "the console's tests use the rest")]
#[path = "../console/page.rs"]
mod page;
mod partition;
mod security;
mod upgrade;

use mirror::Mirror;
use serde_json::{Value, json};
use support::{desk::*, phone::Phone, server::Server};

const CALL: &str = "12345299";
const REGISTER: &str = r#"
node = [{ name = "a", cells = ["1"] }, { name = "b", cells = ["2"] }, { name = "c", cells = ["3"] }]
group = [{ id = "299", area = "12345", cells = ["1", "2", "3"], initiate = ["control"] }]
"#;

struct Etcd {
    process: Option<Process>,
    desk: Desk,
    url: String,
    command: String,
}

impl Etcd {
    fn start(desk: Desk, url: &str, flags: &str) -> Self {
        let (url, peers) =
            (format!("{url}:{}", free_port()), format!("http://127.0.0.1:{}", free_port()));
        let command = format!(
            "etcd --data-dir data --listen-client-urls {url} --advertise-client-urls {url} --listen-peer-urls {peers} \
             --initial-advertise-peer-urls {peers} --initial-cluster default={peers} {flags} >log 2>&1"
        );
        let mut etcd = Self { process: None, desk, url, command };
        etcd.run();
        etcd
    }

    fn run(&mut self) {
        self.spawn();
        self.wait();
    }

    fn spawn(&mut self) {
        self.process = Some(self.desk.write("log", "").spawn(&self.command));
    }

    fn wait(&self) {
        eventually("etcd is ready", || {
            self.desk.read("log").contains("ready to serve client requests").then_some(())
        });
    }

    fn ctl(&self, words: &str) -> String {
        self.desk.run(&format!("etcdctl --endpoints {} {words}", self.url)).out
    }

    fn node(&self, name: &str, config: &str) -> Server {
        let node = Server::start_in(
            Desk::new(),
            config,
            &format!("vgcs serve --listen 127.0.0.1:0 --etcd {} --node {name}", self.url),
        );
        node.logged("the shared register is in use");
        node
    }
}

/// Only `a` has the register in its file.
fn three_nodes() -> (Etcd, [Server; 3]) {
    let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
    let nodes =
        [("a", REGISTER), ("b", ""), ("c", "")].map(|(name, config)| etcd.node(name, config));
    wait_for_feeds(&nodes);
    (etcd, nodes)
}

/// Until each node gives the events of every other's calls.
fn wait_for_feeds(nodes: &[Server]) {
    let followed: Vec<_> = nodes.iter().map(|node| node.follow("")).collect();
    for (index, node) in nodes.iter().enumerate() {
        eventually("the nodes follow each other", || {
            node.post("/v1/calls", json!({ "id": format!("probe{index}") }));
            node.raw("DELETE", &format!("/v1/calls/probe{index}"), &[]);
            followed
                .iter()
                .all(|events| {
                    events.all().iter().any(|event| event["call"] == format!("probe{index}"))
                })
                .then_some(())
        });
    }
}

fn set_up(node: &Server, cell: &str) -> (u16, Value) {
    node.post("/v1/calls", json!({ "group": "299", "who": "caller", "cell": cell }))
}

/// A call with each node's cell in it, and a free uplink.
fn call_with_cells(nodes: &[Server; 3]) -> [Phone; 3] {
    assert_eq!(set_up(&nodes[1], "2").1["anchor"], "a");
    let cells = [0, 1, 2]
        .map(|index| nodes[index].phone(CALL, json!({ "name": index + 1, "role": "cell" })));
    nodes[1].made(
        &format!("/v1/calls/{CALL}/participants"),
        json!({ "name": "caller", "role": "subscriber", "cell": "2", "may_send_data": true }),
    );
    nodes[1].command(CALL, json!({ "do": "uplink-release", "who": "caller" }));
    cells
}

/// A subscriber on a channel of their own, who takes the uplink and hums 400 Hz.
fn talker(node: &Server, cell: &str, priority: &str) -> Phone {
    let phone = node.phone(CALL, json!({ "name": "driver", "role": "subscriber", "cell": cell, "dedicated": true, "priority": priority }));
    assert_eq!(
        node.command(
            CALL,
            json!({ "do": "uplink-request", "who": "driver", "priority": priority })
        )[0],
        "uplink-granted driver"
    );
    phone.hum(400.0);
    phone
}

fn state(node: &Server) -> Value {
    node.get(&format!("/v1/calls/{CALL}"))
}

fn warnings(node: &Server) -> String {
    node.get("/healthz")["warnings"].to_string()
}

#[track_caller]
fn one_anchor(nodes: &[Server]) -> Value {
    eventually("there is one anchor", || {
        let anchors: Vec<_> = nodes.iter().map(|node| state(node)["anchor"].clone()).collect();
        let is_agreed = anchors.iter().all(|it| it.is_string() && *it == anchors[0]);
        (is_agreed && nodes.iter().map(|node| node.metric("calls")).sum::<f64>() == 1.0)
            .then(|| anchors[0].clone())
    })
}

/// The longest time without the 400 Hz hum from now on, until `fault` is over and the hum is back.
fn gap_ms(phone: &Phone, fault: impl FnOnce()) -> u128 {
    let (is_over, mut last) =
        (std::sync::atomic::AtomicBool::new(false), std::time::Instant::now());
    phone.packets();
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let (mut longest, mut good) = (0, 0);
            eventually("the hum is back", || {
                for packet in phone.packets().chunks(1).map(Phone::samples) {
                    if support::tone_db(&packet, 400.0, 8000) > -17.0 {
                        let gap = std::mem::replace(&mut last, std::time::Instant::now()).elapsed();
                        longest = longest.max(gap.as_millis().saturating_sub(20));
                        good += usize::from(is_over.load(std::sync::atomic::Ordering::Relaxed));
                    }
                }
                (good > 25).then_some(longest)
            })
        });
        fault();
        is_over.store(true, std::sync::atomic::Ordering::Relaxed);
        watcher.join().unwrap()
    })
}
