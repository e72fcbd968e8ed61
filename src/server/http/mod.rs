//! The HTTP API. One table of routes makes both the router and the OpenAPI document.

mod api;
mod events;
mod guard;
mod handlers;
mod join_list;
mod listener;
mod metrics;
mod openapi;
mod request;
mod routes;

pub use api::Api;
pub use listener::Listener;
