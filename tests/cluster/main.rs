//! Three real nodes and a real etcd.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, reason = "the SIP tests use the rest")]
#[path = "../sip/agent.rs"]
mod agent;
mod calls;
mod failures;
mod mid_call;
mod neighbours;
mod partition;
mod security;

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
        self.process = Some(self.desk.write("log", "").spawn(&self.command));
        eventually("etcd is ready", || {
            self.desk.read("log").contains("ready to serve client requests").then_some(())
        });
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
