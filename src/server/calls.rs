//! What front ends ask of the bridge. One node provides it, and so does a cluster.

use std::{io, time::Instant};

use async_trait::async_trait;
use axum::{body::Bytes, response::Response};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    config::{Config, SipAddresses},
    peers::Sender,
    problem::Problem,
    requests::{
        CallList, CallView, Caused, Health, Joined, NewCall, NewParticipant, ParticipantView,
        Patch, Phone, RecordSearch, Records,
    },
};
use crate::{CallHandle, Command, GroupState, Name};

/// A request that has been read.
#[derive(Clone)]
pub struct Asked<T> {
    pub what: T,
    /// What it was read from. Another node reads that with its own defaults.
    pub written: Bytes,
    /// The node that has passed it on.
    pub via: Option<Sender>,
}

/// Another node's answer is passed on as it came, since a later release may say more.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Answer<T> {
    Own(T),
    PassedOn(Value),
}

impl Answer<CallView> {
    pub fn id(&self) -> Option<Name> {
        match self {
            Self::Own(call) => Some(call.id),
            Self::PassedOn(call) => Name::deserialize(&call["id"]).ok(),
        }
    }
}

pub type Listing = CallList<Answer<CallView>>;

pub struct Started {
    pub call: Answer<CallView>,
    /// A dispatcher's set-up can find the call on-going.
    pub is_new: bool,
}

/// Where a call is, for a front end whose media must end where the call is mixed.
pub enum Placed {
    Here(CallHandle),
    Elsewhere { sip: SipAddresses },
}

#[derive(Clone, Copy)]
pub struct RecordFile<'a> {
    pub record: &'a str,
    pub file: &'a str,
    pub range: Option<&'a str>,
    pub via: Option<Sender>,
}

pub type Outcome<T> = Result<Answer<T>, Problem>;

#[async_trait]
pub trait Calls: Send + Sync {
    async fn start(&self, new: Asked<NewCall>) -> Result<Started, Problem>;

    /// Starts the call here, unless it belongs on another node.
    async fn place(&self, new: &NewCall) -> Result<Placed, Problem>;

    /// With `others`, each call is in brief.
    async fn list(&self, via: Option<Sender>, others: Option<usize>) -> Listing;

    async fn describe(&self, call: Name, via: Option<Sender>) -> Outcome<CallView>;

    async fn participant(
        &self,
        call: Name,
        who: Name,
        via: Option<Sender>,
    ) -> Outcome<ParticipantView>;

    async fn release(&self, call: Name, via: Option<Sender>) -> Outcome<Caused>;

    async fn join(&self, call: Name, new: Asked<NewParticipant>) -> Outcome<Joined>;

    async fn leave(&self, call: Name, who: Name, via: Option<Sender>) -> Outcome<Caused>;

    async fn command(&self, call: Name, command: Asked<Command>) -> Outcome<Caused>;

    async fn change(&self, call: Name, who: Name, patch: Asked<Patch>) -> Result<(), Problem>;

    /// What is `written` is a sound file.
    async fn announce(&self, call: Name, file: Asked<()>) -> Outcome<Caused>;

    /// By its level or its mode, as far as is known without asking.
    fn is_emergency(&self, call: &Name) -> bool;

    /// The register's groups with this group ID and this cell, as far as those are given.
    fn groups(&self, id: Option<&Name>, cell: Option<&Name>) -> Vec<GroupState>;

    /// A dispatcher's phones that have registered with other nodes.
    async fn phones_elsewhere(&self, _who: Name) -> Vec<Phone> {
        Vec::new()
    }

    async fn records(&self, search: RecordSearch) -> Result<Records, Problem>;

    /// One of a record's files, or the `range` of it. `None` if there is none.
    async fn record_file(&self, file: RecordFile<'_>) -> Result<Option<Response>, Problem>;

    fn health(&self) -> Health;

    /// Takes the register of a configuration that has been read again.
    fn reload(&self, config: Config);

    /// Says whether there are any.
    fn reload_certificates(&self, _config: &Config) -> io::Result<bool> {
        Ok(false)
    }

    /// Gives to others what they can take. The process ends at `deadline`.
    async fn hand_over(&self, _deadline: Instant) {}

    /// The process is about to end, and its calls have.
    async fn finish(&self) {}
}
