//! `vgcs serve`, over real sockets on loopback.

#[path = "../support/mod.rs"]
mod support;

mod addresses;
mod api;
mod codecs;
mod emergencies;
mod media;
mod memory;
mod mid_call;
mod operation;
mod security;
mod srtp;
mod stories;
mod tutorial;

use serde_json::json;
use support::server::Server;

/// A server with the call 7.
fn with_call(settings: serde_json::Value) -> Server {
    let (server, mut body) = (Server::start(""), settings);
    body["id"] = json!("7");
    server.made("/v1/calls", body);
    server
}
