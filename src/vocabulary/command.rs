//! What a call-control layer can ask of a call.

use serde::{Deserialize, Serialize};

use super::text::is_key;
use crate::{Change, Invalid, Name, Participant, Priority, Recipients};

/// One command, written `{"do": …, "who": …}`. Build it with the function of the same name.
///
/// It is heard from the call's next frame on. If it is not carried out, the call says so with a
/// `refused` or `uplink-rejected` event.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[serde(tag = "do", rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Command {
    /// Enter the call. For a cell, this says that its channel is up.
    Join(Participant),
    /// Leave the call.
    #[non_exhaustive]
    Leave {
        /// The participant.
        who: Name,
    },
    /// Ask for the uplink.
    #[non_exhaustive]
    UplinkRequest {
        /// The subscriber.
        who: Name,
        /// The talker priority asked for.
        #[serde(default)]
        priority: Priority,
    },
    /// Give the uplink back.
    #[non_exhaustive]
    UplinkRelease {
        /// The talker.
        who: Name,
    },
    /// Signal the wish to talk.
    #[non_exhaustive]
    TalkStart {
        /// The dispatcher.
        who: Name,
    },
    /// Signal the end of talking.
    #[non_exhaustive]
    TalkStop {
        /// The dispatcher.
        who: Name,
    },
    /// Press keys, out of band.
    #[non_exhaustive]
    Dtmf {
        /// The dispatcher.
        who: Name,
        /// Up to 64 of 0-9, `*`, `#` and A-D.
        digits: String,
    },
    /// End emergency mode.
    #[non_exhaustive]
    EmergencyReset {
        /// A participant with `may_reset_emergency`.
        who: Name,
    },
    /// Send up to 140 octets of application data, as `text` or as `hex`.
    #[non_exhaustive]
    SendData {
        /// A participant with `may_send_data`, or nobody for an application in the network.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        who: Option<Name>,
        /// The data as text.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        text: Option<String>,
        /// The data as hexadecimal digits.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        hex: Option<String>,
        /// Whom it is for.
        #[serde(default)]
        to: Recipients,
        /// It goes ahead of every request for the uplink but an emergency (TS 42.068, 4 r).
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        time_critical: bool,
    },
    /// Confirm the receipt of data.
    #[non_exhaustive]
    ConfirmData {
        /// A recipient, or nobody for an application in the network.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        who: Option<Name>,
        /// From the `data` event.
        data_id: u64,
    },
    /// Change cell. Moving out of the group call area leaves the call, and someone with a
    /// subscription who moves into it joins.
    #[non_exhaustive]
    Move {
        /// The subscriber or listener.
        who: Name,
        /// The new cell.
        cell: Name,
    },
    /// End the call.
    #[non_exhaustive]
    Release {
        /// The originator, an entitled dispatcher, or nobody for the network.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        who: Option<Name>,
    },
    /// Take the uplink back, as the network.
    #[non_exhaustive]
    UplinkRevoke {
        /// Only if this is the talker, or from whoever it is.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        who: Option<Name>,
    },
    /// Keep a dispatcher out of the mix. Their keys still work.
    #[non_exhaustive]
    MuteDispatcher {
        /// The dispatcher.
        who: Name,
    },
    /// Let a muted dispatcher be heard again.
    #[non_exhaustive]
    UnmuteDispatcher {
        /// The dispatcher.
        who: Name,
    },
    /// Change a participant, who stays in the call.
    #[non_exhaustive]
    Change {
        /// The participant.
        who: Name,
        /// The new values.
        #[serde(flatten)]
        change: Change,
    },
    /// A base station has granted the uplink ahead of the network. Mix that channel beside the
    /// talker until the `uplink-request` that follows has been answered, or for 2 s.
    #[non_exhaustive]
    EarlyGrant {
        /// The subscriber, or their cell while it is not known who they are.
        who: Name,
        /// The talker priority asked for.
        #[serde(default)]
        priority: Priority,
    },
}

impl Command {
    /// `join`
    pub fn join(participant: Participant) -> Self {
        Self::Join(participant)
    }

    /// `leave`
    pub fn leave(who: Name) -> Self {
        Self::Leave { who }
    }

    /// `uplink-request`
    pub fn uplink_request(who: Name, priority: Priority) -> Self {
        Self::UplinkRequest { who, priority }
    }

    /// `uplink-release`
    pub fn uplink_release(who: Name) -> Self {
        Self::UplinkRelease { who }
    }

    /// `talk-start`
    pub fn talk_start(who: Name) -> Self {
        Self::TalkStart { who }
    }

    /// `talk-stop`
    pub fn talk_stop(who: Name) -> Self {
        Self::TalkStop { who }
    }

    /// `dtmf`
    pub fn dtmf(who: Name, digits: &str) -> Self {
        Self::Dtmf { who, digits: digits.to_owned() }
    }

    /// `emergency-reset`
    pub fn emergency_reset(who: Name) -> Self {
        Self::EmergencyReset { who }
    }

    /// `send-data` with `text`
    pub fn send_text(who: Option<Name>, text: &str, to: Recipients) -> Self {
        Self::SendData { who, text: Some(text.to_owned()), hex: None, to, time_critical: false }
    }

    /// `send-data` with `hex`
    pub fn send_data(who: Option<Name>, octets: &[u8], to: Recipients) -> Self {
        Self::SendData { who, text: None, hex: Some(hex::encode(octets)), to, time_critical: false }
    }

    /// Makes a `send-data` time-critical, and leaves any other command as it is.
    #[must_use]
    pub fn time_critical(mut self) -> Self {
        if let Self::SendData { time_critical, .. } = &mut self {
            *time_critical = true;
        }
        self
    }

    /// `confirm-data`
    pub fn confirm_data(who: Option<Name>, data_id: u64) -> Self {
        Self::ConfirmData { who, data_id }
    }

    /// `move`
    pub fn move_to(who: Name, cell: Name) -> Self {
        Self::Move { who, cell }
    }

    /// `release`
    pub fn release(who: Option<Name>) -> Self {
        Self::Release { who }
    }

    /// `uplink-revoke`
    pub fn uplink_revoke(who: Option<Name>) -> Self {
        Self::UplinkRevoke { who }
    }

    /// `mute-dispatcher`
    pub fn mute_dispatcher(who: Name) -> Self {
        Self::MuteDispatcher { who }
    }

    /// `unmute-dispatcher`
    pub fn unmute_dispatcher(who: Name) -> Self {
        Self::UnmuteDispatcher { who }
    }

    /// `change`
    pub fn change(who: Name, change: Change) -> Self {
        Self::Change { who, change }
    }

    /// `early-grant`
    pub fn early_grant(who: Name, priority: Priority) -> Self {
        Self::EarlyGrant { who, priority }
    }

    /// The participant that the command comes from or is about, if any.
    pub fn who(&self) -> Option<Name> {
        match self {
            Self::Join(participant) => Some(participant.name),
            Self::Leave { who }
            | Self::UplinkRequest { who, .. }
            | Self::EarlyGrant { who, .. }
            | Self::UplinkRelease { who }
            | Self::TalkStart { who }
            | Self::TalkStop { who }
            | Self::Dtmf { who, .. }
            | Self::EmergencyReset { who }
            | Self::MuteDispatcher { who }
            | Self::UnmuteDispatcher { who }
            | Self::Change { who, .. }
            | Self::Move { who, .. } => Some(*who),
            Self::SendData { who, .. }
            | Self::ConfirmData { who, .. }
            | Self::Release { who }
            | Self::UplinkRevoke { who } => *who,
        }
    }

    /// Finds what is malformed. What is merely not allowed is for the call to refuse.
    pub(crate) fn check(&self) -> Result<(), Invalid> {
        match self {
            Self::Join(participant) => participant.check(),
            Self::Change { who, change } => change.check(*who),
            Self::Dtmf { digits, .. } if digits.is_empty() || !digits.chars().all(is_key) => {
                Err(Invalid::in_field("digits", "digits are one or more of 0-9, *, # and A-D"))
            }
            Self::SendData { text, hex, .. } if text.is_some() == hex.is_some() => {
                Err(Invalid::in_field("text", "send-data takes either `text` or `hex`"))
            }
            Self::SendData { hex: Some(hex), .. } if hex::decode(hex).is_err() => {
                Err(Invalid::in_field("hex", "hex is pairs of 0-9 and a-f, such as \"01ff\""))
            }
            Self::SendData { to, .. } if *to == Recipients::from_iter([]) => {
                Err(Invalid::in_field("to", "data needs at least one recipient"))
            }
            _ => Ok(()),
        }
    }
}
