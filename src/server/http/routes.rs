//! The table of routes.

use axum::http::Method;
use schemars::{Schema, SchemaGenerator as Generator};

use crate::{
    Command, Event,
    server::requests::{CallList, CallView, Caused, Health, Joined, NewCall, NewParticipant},
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Operation {
    CreateCall,
    ListCalls,
    GetCall,
    ReleaseCall,
    AddParticipant,
    RemoveParticipant,
    SendCommand,
    FollowEvents,
    GetHealth,
    GetMetrics,
    GetOpenApi,
}

type Describe = fn(&mut Generator) -> Schema;

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub operation: Operation,
    pub summary: &'static str,
    pub body: Option<Describe>,
    pub answer: Describe,
}

macro_rules! routes {
    ($($method:ident $path:literal $operation:ident ($($body:ty)?) -> $answer:ty, $summary:literal;)+) => {
        pub const ROUTES: &[Route] = &[$(Route {
            method: Method::$method,
            path: $path,
            operation: Operation::$operation,
            summary: $summary,
            body: [$(Some(Generator::subschema_for::<$body> as Describe),)? None][0],
            answer: Generator::subschema_for::<$answer>,
        }),+];
    };
}

routes! {
    POST "/v1/calls" CreateCall(NewCall) -> CallView, "Start a call, or set one up through the register";
    GET "/v1/calls" ListCalls() -> CallList, "Every on-going call";
    GET "/v1/calls/{id}" GetCall() -> CallView, "A call, with its participants and their media statistics";
    DELETE "/v1/calls/{id}" ReleaseCall() -> Caused, "Release a call, as the network";
    POST "/v1/calls/{id}/participants" AddParticipant(NewParticipant) -> Joined, "Add a participant";
    DELETE "/v1/calls/{id}/participants/{name}" RemoveParticipant() -> Caused, "Remove a participant";
    POST "/v1/calls/{id}/commands" SendCommand(Command) -> Caused, "Carry out one command";
    GET "/v1/events" FollowEvents() -> Event, "Server-sent events, resumable with Last-Event-ID";
    GET "/healthz" GetHealth() -> Health, "200 while new calls are taken; needs no token";
    GET "/metrics" GetMetrics() -> String, "Prometheus metrics";
    GET "/v1/openapi.json" GetOpenApi() -> serde_json::Value, "This document";
}
