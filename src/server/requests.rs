//! The bodies of requests and answers, beyond what the vocabulary has.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::problem::Problem;
use crate::{
    CallPriority, CallSettings, Change, Codec, Event, GroupState, Name, OriginatorInfo,
    Participant, ParticipantState, Priority, ReleaseReason, Role, RtpSettings, RtpStats, Setup,
    TalkerState,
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

/// What became of one in a list of participants.
#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
#[schemars(rename = "JoinResult")]
pub enum JoinResult<T> {
    Joined(T),
    Failed {
        /// What the request alone would have got.
        status: u16,
        #[serde(flatten)]
        problem: Problem,
    },
}

/// The fields of `change`, and any of `rtp`'s.
#[derive(Clone, JsonSchema)]
pub struct Patch {
    #[serde(flatten)]
    pub change: Option<Change>,
    #[schemars(with = "Option<serde_json::Map<String, serde_json::Value>>")]
    pub rtp: Option<RtpPatch>,
}

/// It can be read only against the stream that it changes.
#[derive(Clone)]
pub struct RtpPatch(Fields);

impl Patch {
    /// `rtp`'s fields can stand in a table of that name, or beside the others.
    pub fn read(mut fields: Fields, who: Name) -> Result<Self, Mistake> {
        let change = Some(fields.change()?).filter(|change| *change != Change::default());
        let mut rtp = fields.table("rtp")?;
        if rtp.is_none() && RtpSettings::FIELDS.iter().any(|field| fields.has(field)) {
            rtp = Some(fields.clone());
        } else {
            fields.end()?;
        }
        if change.is_some() || rtp.is_none() {
            let check = change.clone().unwrap_or_default().check(who);
            check.map_err(|invalid| fields.invalid(&invalid))?;
        }
        Ok(Self { change, rtp: rtp.map(RtpPatch) })
    }
}

impl RtpPatch {
    /// Another codec has its own usual payload type, unless one is given. A first stream has the
    /// codec that the participant has joined with.
    pub fn apply_to(
        &self,
        old: Option<&RtpSettings>,
        joined_with: Option<Codec>,
    ) -> Result<RtpSettings, Mistake> {
        let mut fields = self.0.clone();
        let codec = fields.clone().take::<Codec>("codec")?;
        match old {
            Some(old) if codec.is_some_and(|codec| codec != old.codec) => {
                fields.fall_back_on(&RtpSettings { payload_type: None, ..old.clone() });
            }
            Some(old) => fields.fall_back_on(old),
            None => fields
                .fall_back_on(&serde_json::json!({ "codec": joined_with.unwrap_or(Codec::Pcma) })),
        }
        fields.finish_checked(RtpSettings::check)
    }
}

/// A sound file of up to 60 s and 16 MB, in a form with a header.
#[derive(JsonSchema)]
#[expect(dead_code, reason = "it describes a body")]
pub struct SoundFile(String);

#[derive(Serialize, JsonSchema)]
pub struct Groups {
    pub groups: Vec<GroupState>,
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
    /// Whether it is encrypted.
    #[serde(default)]
    pub srtp: bool,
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
    /// With `?others`: any of `no-media`, `loss`, `noise` and `echo`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub troubles: Option<Vec<String>>,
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
    /// The cells that the call wants, and that are not in it.
    pub missing_cells: Vec<Name>,
    /// The dispatchers whom the group's set-up calls, and who are not in the call.
    pub missing_dispatchers: Vec<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub originator_info: Option<OriginatorInfo>,
    /// The announcements that are playing or waiting.
    pub announcements: usize,
    /// The `data_id` of the latest data, or zero.
    pub last_data_id: u64,
    /// As `Last-Event-ID` at the node that was asked, it misses nothing that came after this state.
    pub last_event: u64,
    /// With `?others`: how many there are in all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub participant_count: Option<usize>,
    pub settings: CallSettings,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Calls")]
pub struct CallList<Call = CallView> {
    pub calls: Vec<Call>,
    /// In a cluster, the calls that are on-going as far as is known, and whose state could not be fetched.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unreachable: Option<Vec<Name>>,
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

/// A registered SIP phone, and the proxies on the way to it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Phone {
    pub contact: String,
    pub routes: Vec<String>,
}

/// A participant whose audio comes over WebRTC.
#[derive(JsonSchema)]
pub struct NewBrowser {
    #[serde(flatten)]
    pub participant: Participant,
    /// An SDP offer of one audio stream with Opus. It needs no candidates.
    pub offer: String,
}

impl NewBrowser {
    pub fn read(mut fields: Fields) -> Result<Self, Mistake> {
        let offer = fields.require("offer")?;
        Ok(Self { offer, participant: fields.finish_checked(Participant::check)? })
    }
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "it describes an answer")]
pub struct JoinedBrowser {
    #[serde(flatten)]
    joined: Joined,
    /// The SDP answer.
    answer: String,
}

/// The token, or a dispatcher's name and password.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SignIn {
    pub token: Option<String>,
    pub name: Option<String>,
    pub password: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Session {
    /// Without one, it is an operator's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dispatcher: Option<Name>,
    /// Whether the bridge asks anyone to sign in.
    pub needs_token: bool,
    /// Whether this node records calls.
    pub records: bool,
}

/// A recorded call.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct RecordView {
    /// That of its folder.
    pub name: String,
    pub call: String,
    /// In RFC 3339 UTC.
    pub started: String,
    pub duration_ms: u64,
    /// Whether it was ever in emergency mode.
    pub emergency: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub originator: Option<Name>,
    /// Why it was released. One that is on-going or was cut short has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<ReleaseReason>,
    pub has_audio: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Records {
    /// Newest first.
    pub records: Vec<RecordView>,
    /// The nodes whose records could not be fetched.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// Which records are wanted.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RecordSearch {
    /// The range of their names, which start with the time.
    pub from: Option<String>,
    pub before: Option<String>,
    /// The ids of their calls.
    pub calls: Option<Vec<Name>>,
    pub emergency: Option<bool>,
    pub limit: usize,
}
