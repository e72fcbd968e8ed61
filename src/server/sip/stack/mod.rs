//! SIP's messages, transports, transactions and dialogs (RFC 3261). It knows nothing of group calls.
//!
//! ```text
//! dialog                  requests within a call, with their routes and passwords
//! endpoint                gives each message to its transaction
//! client, server          repeating requests and answers
//! locate, network         names into addresses; sockets, connections and TLS
//! message, address        syntax
//! ```

pub mod address;
mod client;
mod dialog;
pub mod digest;
pub mod dns;
mod endpoint;
mod flow;
pub mod framing;
mod locate;
mod message;
mod network;
mod server;
mod syntax;
mod tls;

pub use client::{LIFETIME, Outgoing, Silence};
pub use dialog::{Dialog, DialogId, Side};
pub use endpoint::Stack;
pub use flow::{Flow, Transport, Way};
pub use locate::transport_of;
pub use message::{Header, Message, header};
pub use network::Received;
pub use server::Incoming;
pub use syntax::{quoted, token};
pub use tls::Tls;
