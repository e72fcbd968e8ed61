//! The bodies of requests and answers, beyond what the vocabulary has.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    CallPriority, CallSettings, Codec, Event, Name, OriginatorInfo, Participant, ParticipantState,
    Priority, Role, RtpSettings, RtpStats, Setup, TalkerState,
    input::{Fields, Mistake},
};

/// A call with the given id and settings, or a set-up through the register.
#[derive(JsonSchema)]
#[serde(untagged)]
#[expect(clippy::large_enum_variant, reason = "it lives for one request")]
pub enum NewCall {
    Open {
        id: Name,
        #[serde(flatten)]
        settings: CallSettings,
    },
    SetUp(#[schemars(with = "SetUpFields")] Box<Setup>),
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "it describes what `NewCall::read` takes")]
struct SetUpFields {
    /// The group ID, or for a dispatcher the group call reference.
    group: Name,
    /// The originator, who then joins like anyone else.
    who: Name,
    /// `subscriber` by default.
    role: Option<Role>,
    /// A subscriber's cell.
    cell: Option<Name>,
    /// The talker priority at which a subscriber starts.
    priority: Option<Priority>,
    call_priority: Option<CallPriority>,
    originator_info: Option<OriginatorInfo>,
}

impl NewCall {
    pub fn read(mut fields: Fields, defaults: &CallSettings) -> Result<Self, Mistake> {
        if !fields.has("group") {
            let id = fields.require("id").map_err(|mistake| match fields.has("who") {
                true => fields.mistake("group", "`group` is missing"),
                false => mistake,
            })?;
            fields.fall_back_on(defaults);
            return Ok(Self::Open { id, settings: fields.finish_checked(CallSettings::check)? });
        }
        let mut originator = Participant::new(
            fields.require("who")?,
            fields.take("role")?.unwrap_or(Role::Subscriber),
        );
        // Where the register has subscriptions, they overrule this.
        originator.priority = Priority::Emergency;
        let setup = fields.set_up(originator)?;
        fields.end().map(|()| Self::SetUp(Box::new(setup)))
    }
}

/// A participant, and their audio if they have any of their own.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct NewParticipant {
    #[serde(flatten)]
    pub participant: Participant,
    pub rtp: Option<RtpSettings>,
}

impl NewParticipant {
    pub fn read(mut fields: Fields) -> Result<Self, Mistake> {
        let rtp = fields.table("rtp")?;
        let participant: Participant = fields.finish_checked(Participant::check)?;
        let read_rtp = |mut rtp: Fields| {
            rtp.fall_back_on(
                &serde_json::json!({ "codec": participant.codec.unwrap_or(Codec::Pcma) }),
            );
            rtp.finish_checked(RtpSettings::check)
        };
        Ok(Self { rtp: rtp.map(read_rtp).transpose()?, participant })
    }
}

/// A participant's RTP stream.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct StreamView {
    /// Where the participant sends RTP to.
    pub local: SocketAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remote: Option<SocketAddr>,
    pub codec: Codec,
    pub payload_type: u8,
    /// In a cluster, the node that carries it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<Name>,
    #[serde(flatten)]
    pub stats: RtpStats,
}

#[derive(Serialize, JsonSchema)]
pub struct ParticipantView {
    #[serde(flatten)]
    pub state: ParticipantState,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rtp: Option<StreamView>,
}

#[derive(Serialize, JsonSchema)]
pub struct Joined {
    pub name: Name,
    pub role: Role,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rtp: Option<StreamView>,
}

/// A call's state.
#[derive(Serialize, JsonSchema)]
pub struct CallView {
    pub id: Name,
    /// In a cluster, the node that mixes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub anchor: Option<Name>,
    /// Milliseconds from the call's start.
    pub at_ms: u64,
    pub established: bool,
    pub call_priority: CallPriority,
    pub emergency: bool,
    pub talker: Option<TalkerState>,
    pub participants: Vec<ParticipantView>,
    pub settings: CallSettings,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Calls")]
pub struct CallList {
    pub calls: Vec<CallView>,
}

/// The events that a command caused. A refusal is one of them.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Caused {
    pub events: Vec<Event>,
}

#[derive(Serialize, JsonSchema)]
pub struct Health {
    /// `ok`, or `draining`.
    pub status: &'static str,
    pub calls: usize,
    /// What is wrong without stopping calls, such as a full disk.
    pub warnings: Vec<String>,
}
