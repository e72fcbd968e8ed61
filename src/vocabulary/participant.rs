//! Who takes part in a call, and what they are entitled to.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{Codec, Imsi, Info, Invalid, Msisdn, Name, Priority, Role};

/// The top keeps the sum of every voice well inside 32 bits.
const GAIN_DB: RangeInclusive<f32> = -96.0..=40.0;

/// One party to a call. Start from [`Participant::new`] and change what you need.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Participant {
    /// Unique in the call. `mix` is reserved.
    #[serde(alias = "who")]
    pub name: Name,
    /// What they are.
    pub role: Role,
    /// The highest talker priority that they may ask for.
    #[serde(default)]
    pub priority: Priority,
    /// May end emergency mode.
    #[serde(default)]
    pub may_reset_emergency: bool,
    /// A dispatcher who may end the call.
    #[serde(default)]
    pub may_release: bool,
    /// May send application data.
    #[serde(default)]
    pub may_send_data: bool,
    /// Is nominated to acknowledge the call (TS 42.068, 4 l).
    #[serde(default)]
    pub acknowledge: bool,
    /// Shown to all while this subscriber talks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub info: Option<Info>,
    /// Named in the event records when this subscriber talks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imsi: Option<Imsi>,
    /// Their number, which goes with the data that they send.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub msisdn: Option<Msisdn>,
    /// Gain on what they say, from -96 to 40 dB.
    #[serde(default)]
    pub gain_db: f32,
    /// The cell that they are in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cell: Option<Name>,
    /// They talk on a channel of their own, not on their cell's.
    #[serde(default)]
    pub dedicated: bool,
    /// The codec on their line.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub codec: Option<Codec>,
}

impl Participant {
    /// A participant of normal priority with no entitlements.
    pub fn new(name: Name, role: Role) -> Self {
        Self {
            name,
            role,
            priority: Priority::Normal,
            may_reset_emergency: false,
            may_release: false,
            may_send_data: false,
            acknowledge: false,
            info: None,
            imsi: None,
            msisdn: None,
            gain_db: 0.0,
            cell: None,
            dedicated: false,
            codec: None,
        }
    }

    /// Whether they are a mobile, which is in a cell and acknowledges a call.
    pub(crate) fn is_mobile(&self) -> bool {
        matches!(self.role, Role::Subscriber | Role::Listener)
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        if self.name.eq_ignore_ascii_case("mix") {
            return Err(Invalid::in_field("name", "`mix` is reserved for the full mix"));
        }
        if !GAIN_DB.contains(&self.gain_db) {
            let (low, high) = GAIN_DB.into_inner();
            return Err(Invalid::in_field(
                "gain_db",
                format!("a gain lies between {low} and {high} dB"),
            ));
        }
        Ok(())
    }
}
