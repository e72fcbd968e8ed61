//! What can be changed about a participant while they are in a call.

use serde::{Deserialize, Serialize};

use crate::{Info, Invalid, Name, Participant, Priority, Role};

/// New values for some of a [`Participant`]'s fields. Start from [`Change::default`], which changes
/// nothing.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Change {
    /// Gain on what they say, from -96 to 40 dB.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gain_db: Option<f32>,
    /// They talk on a channel of their own, not on their cell's. A talker keeps the uplink.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dedicated: Option<bool>,
    /// Shown to all while they talk. Empty text takes it away.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub info: Option<Info>,
    /// The highest talker priority that they may ask for. A talker keeps the one that was granted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub priority: Option<Priority>,
    /// May end emergency mode.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub may_reset_emergency: Option<bool>,
    /// A dispatcher who may end the call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub may_release: Option<bool>,
    /// May send application data.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub may_send_data: Option<bool>,
}

impl Change {
    /// Those of the `changed` event.
    pub(crate) const EVENT_FIELDS: &[&str] = &[
        "codec",
        "gain_db",
        "dedicated",
        "info",
        "priority",
        "may_reset_emergency",
        "may_release",
        "may_send_data",
    ];
    const FIELDS: &[&str] = Self::EVENT_FIELDS.split_at(1).1;

    pub(crate) fn apply_to(&self, to: &mut Participant) {
        to.gain_db = self.gain_db.unwrap_or(to.gain_db);
        to.dedicated = self.dedicated.unwrap_or(to.dedicated);
        to.info = self.info.map_or(to.info, |info| Some(info).filter(|info| !info.is_empty()));
        to.priority = self.priority.unwrap_or(to.priority);
        to.may_reset_emergency = self.may_reset_emergency.unwrap_or(to.may_reset_emergency);
        to.may_release = self.may_release.unwrap_or(to.may_release);
        to.may_send_data = self.may_send_data.unwrap_or(to.may_send_data);
    }

    pub(crate) fn check(&self, who: Name) -> Result<(), Invalid> {
        if *self == Self::default() {
            let fields = Self::FIELDS.join("`, `");
            return Err(Invalid::value(format!("a change has at least one of `{fields}`")));
        }
        let mut participant = Participant::new(who, Role::Listener);
        self.apply_to(&mut participant);
        participant.check()
    }
}
