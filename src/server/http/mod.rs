//! The HTTP API. One table of routes makes both the router and the OpenAPI document.

mod api;
mod attempts;
mod console;
mod events;
mod guard;
mod handlers;
mod join_list;
mod listener;
mod metrics;
mod openapi;
mod records;
mod request;
mod rights;
mod routes;
mod sessions;
mod turns;

pub use api::Api;
pub use listener::Listener;
pub use sessions::Sessions;
