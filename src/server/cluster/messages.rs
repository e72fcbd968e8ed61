//! What one node asks another about a call that they share.

use std::{collections::HashMap, net::SocketAddr};

use serde::{Deserialize, Serialize, Serializer};

use super::{
    departures::Departure,
    graves::{Grave, Life},
    picture::Picture,
};
use crate::{
    CallSettings, Change, Command, Name, Participant, Priority, Refusal, RtpSettings,
    server::requests::{NewParticipant, Phone, RecordSearch, RecordView, StreamView},
};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Ask {
    /// A relay asks for a trunk. Its earlier one, if any, is given up.
    Attach {
        call: Name,
        address: SocketAddr,
        key: u64,
        emergency: bool,
        /// For the trunk's keys. A node of release 0.1 neither sends nor reads it.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        public_key: Option<String>,
        /// How long ago the emergency was declared.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        emergency_ms: Option<u64>,
    },
    /// A relay brings back all its members, each with their number.
    Rejoin {
        key: u64,
        members: Vec<(u32, NewParticipant)>,
        /// One of them had the uplink.
        talker: Option<(Name, Priority)>,
        /// The relay has been an anchor of the call itself.
        is_merging: bool,
    },
    /// Whether a join would succeed, before a port is taken from another call for it.
    Consider {
        call: Name,
        participant: Box<Participant>,
    },
    /// Whether the register would allow it, before a stream is changed with it.
    ConsiderChange {
        call: Name,
        who: Name,
        change: Change,
    },
    /// The relay has had no answer to these members' joins, and has not taken them in.
    Withdraw {
        key: u64,
        numbers: Vec<u32>,
    },
    /// The relay shuts down after this time.
    Leaving {
        key: u64,
        in_ms: u64,
    },
    Stance {
        call: Name,
        /// The node that has been its anchor.
        about: Name,
        life: Life,
    },
    /// Which of these calls have been released.
    Graves(Vec<(Name, Life)>),
    /// What a node knows of a call that it does not anchor.
    Hearsay {
        call: Name,
    },
    /// Of the calls that a node anchors.
    Pictures {
        only: Option<Name>,
    },
    /// The anchor has ended the call on its own node.
    TakeOver {
        call: Name,
        picture: Box<Picture>,
        departures: Vec<Departure>,
    },
    Records(RecordSearch),
    Phones {
        who: Name,
    },
    Join {
        key: u64,
        number: u32,
        member: Box<NewParticipant>,
    },
    /// A member's stream has changed, or they have got one.
    Reconnect {
        key: u64,
        who: Name,
        rtp: Box<RtpSettings>,
    },
    /// Which of a trunk's participants are still in the call.
    Members {
        call: Name,
        key: u64,
    },
    Command {
        call: Name,
        command: Box<Command>,
    },
    /// The anchor asks for a relay's media statistics.
    Streams {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        only: Option<Name>,
        call: Name,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reply {
    Attached {
        address: SocketAddr,
        #[serde(serialize_with = "without_new_defaults")]
        settings: Box<CallSettings>,
        emergency: bool,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        public_key: Option<String>,
    },
    /// The refusal of each member, if any.
    Rejoined(Vec<Option<Refusal>>),
    Stance(Stance),
    Graves(Vec<(Name, Grave)>),
    Pictures {
        calls: Vec<(Name, Picture)>,
        /// The number of an event that came before them all.
        after: u64,
    },
    Records(Vec<RecordView>),
    Phones(Vec<Phone>),
    Done,
    Members(Vec<u32>),
    Streams(HashMap<Name, StreamView>),
    /// The call goes on, without this trunk.
    Detached,
    /// The call is not on this node.
    Ended,
}

/// What a node has to do with a call.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Stance {
    pub is_anchor: bool,
    pub has_flag: bool,
    pub has_etcd: bool,
    /// It has participants of its own in the call.
    pub is_relay: bool,
    /// It has not seen the call end.
    pub goes_on: bool,
    /// Whether it hears the node that was asked about, if that is another.
    pub hears: Option<bool>,
    /// The number of the last event that it has of that node's in this call.
    pub progress: u64,
    pub grave: Option<Grave>,
    pub is_leaving: bool,
    /// How many it anchors.
    pub calls: usize,
}

const NEW_SETTINGS: [&str; 5] =
    ["gate", "no_voice", "retry_interval", "cells_on_demand", "keep_talker_in_area"];

/// A node of release 0.1 refuses settings that it does not know, so those are sent only when changed.
fn without_new_defaults<S: Serializer>(settings: &CallSettings, to: S) -> Result<S::Ok, S::Error> {
    let mut written = serde_json::to_value(settings).map_err(serde::ser::Error::custom)?;
    let usual = serde_json::to_value(CallSettings::default()).map_err(serde::ser::Error::custom)?;
    if let Some(fields) = written.as_object_mut() {
        fields
            .retain(|name, value| !NEW_SETTINGS.contains(&name.as_str()) || *value != usual[name]);
    }
    written.serialize(to)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_setting_that_the_first_release_lacks_is_sent_only_when_changed() {
        for gate in [true, false] {
            let settings = Box::new(CallSettings { gate, ..CallSettings::default() });
            let address = ([127, 0, 0, 1], 1).into();
            let reply = Reply::Attached { address, settings, emergency: false, public_key: None };
            let written = serde_json::to_string(&reply).unwrap();
            assert_eq!(written.contains("gate"), !gate);
            let first: serde_json::Value =
                serde_json::from_str(include_str!("../../../tests/promises/v1/openapi.json"))
                    .unwrap();
            let known = &first["components"]["schemas"]["CallSettings"]["properties"];
            let sent = serde_json::to_value(&reply).unwrap();
            let mut names = sent["attached"]["settings"].as_object().unwrap().keys();
            assert_eq!(names.all(|name| known.get(name).is_some()), gate);
            let read = serde_json::from_str(&written).unwrap();
            assert!(matches!(read, Reply::Attached { settings, .. } if settings.gate == gate));
        }
    }
}
