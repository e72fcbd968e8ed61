//! The table of routes.

use axum::http::Method;
use schemars::{Schema, SchemaGenerator as Generator};

use crate::{
    Command, Event, GroupState,
    server::requests::{
        CallList, CallView, Caused, Groups, Health, Joined, JoinedBrowser, NewBrowser, NewCall,
        NewParticipant, ParticipantView, Patch, Records, Session, SignIn, SoundFile,
    },
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Operation {
    CreateCall,
    ListCalls,
    GetCall,
    ReleaseCall,
    AddParticipant,
    RemoveParticipant,
    GetParticipant,
    ChangeParticipant,
    SendCommand,
    Announce,
    ListGroups,
    GetGroup,
    FollowEvents,
    GetHealth,
    GetMetrics,
    GetOpenApi,
    AddBrowser,
    ListRecords,
    GetRecordFile,
    GetSession,
    SignIn,
    SignOut,
}

impl Operation {
    pub fn most_body_kilobytes(self) -> usize {
        match self {
            Self::Announce => 16_384,
            Self::SignIn => 16,
            // Room for 10,000 participants.
            Self::AddParticipant => 2048,
            // Room for the settings of a call with 4096 cells.
            _ => 256,
        }
    }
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
    POST "/v1/calls/{id}/participants" AddParticipant(NewParticipant) -> Joined, "Add a participant, or a list of them as in x-list";
    GET "/v1/calls/{id}/participants/{name}" GetParticipant() -> ParticipantView, "One participant";
    PATCH "/v1/calls/{id}/participants/{name}" ChangeParticipant(Patch) -> ParticipantView, "Change a participant or their RTP stream";
    DELETE "/v1/calls/{id}/participants/{name}" RemoveParticipant() -> Caused, "Remove a participant";
    POST "/v1/calls/{id}/commands" SendCommand(Command) -> Caused, "Carry out one command";
    POST "/v1/calls/{id}/announcements" Announce(SoundFile) -> Caused, "Play a sound file to everyone";
    GET "/v1/groups" ListGroups() -> Groups, "The register's groups; starts no call";
    GET "/v1/groups/{reference}" GetGroup() -> GroupState, "One group; starts no call";
    POST "/v1/calls/{id}/webrtc" AddBrowser(NewBrowser) -> JoinedBrowser, "Add a participant whose audio comes over WebRTC";
    GET "/v1/records" ListRecords() -> Records, "The recorded calls, newest first";
    GET "/v1/records/{name}/{file}" GetRecordFile() -> String, "A record's events.jsonl, mix.wav or report.html";
    GET "/v1/session" GetSession() -> Session, "Who is signed in; renews the cookie";
    POST "/v1/session" SignIn(SignIn) -> Session, "Sign in, for a cookie; needs no token";
    DELETE "/v1/session" SignOut() -> Session, "Sign out";
    GET "/v1/events" FollowEvents() -> Event, "Server-sent events, resumable with Last-Event-ID";
    GET "/healthz" GetHealth() -> Health, "200 while new calls are taken; needs no token";
    GET "/metrics" GetMetrics() -> String, "Prometheus metrics";
    GET "/v1/openapi.json" GetOpenApi() -> serde_json::Value, "This document";
}
