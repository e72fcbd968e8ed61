//! Dispatchers on SIP: baresip, sipp, and a phone of our own for what they cannot be made to do.

#[path = "../support/mod.rs"]
mod support;

mod agent;
mod bad_input;
mod baresip;
mod dialling_in;
mod dialling_out;
mod encryption;
mod equipment;
mod in_call;
mod locating;
mod notices;
mod outages;
mod proxy;
mod registration;
mod sipp;
mod softphones;
mod standards;

use std::net::SocketAddr;

use agent::Agent;
use support::{desk::Desk, server::Server};

const CALL: &str = "12345299";

/// `sip` goes into the `[sip]` table, and `establish` into the list of that name.
fn start(sip: &str, establish: &str) -> (Server, SocketAddr) {
    let config = format!(
        r#"
[call]
no_activity = "off"
txx = "1h"
grant_tone = true
[[group]]
id = "299"
area = "12345"
cells = ["1001"]
call_priority = "1"
establish = [{establish}]
initiate = ["control", "sipp", "d1", "d2", "d3", "d4", "d5", "d6", "sip:%2B4930123@pbx"]
terminate = ["control", "signaller"]
[sip]
{sip}"#
    );
    serve(Desk::new(), &config)
}

fn serve(desk: Desk, config: &str) -> (Server, SocketAddr) {
    let server =
        Server::start_in(desk, config, "vgcs serve --listen 127.0.0.1:0 --sip 127.0.0.1:0");
    let address = server.logged("listening for SIP")["address"].as_str().unwrap().parse().unwrap();
    (server, address)
}

fn set_up(server: &Server) {
    server.made("/v1/calls", serde_json::json!({ "group": "299", "who": "driver", "cell": "1001", "originator_info": "km 41" }));
}

fn called<const N: usize>(names: [&str; N], sip: &str) -> (Server, [Agent; N]) {
    let agents = names.map(|name| Agent::new(name, ([127, 0, 0, 1], 9).into()));
    let (server, sip) =
        start(sip, &agents.each_ref().map(|agent| format!("'{}'", agent.uri())).join(","));
    (server, agents.map(|agent| agent.towards(sip)))
}
