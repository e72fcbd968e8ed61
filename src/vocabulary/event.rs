//! What a call tells its call-control layer.

use serde::{Deserialize, Serialize};

use crate::{
    CallPriority, Change, Codec, Data, FreeReason, Imsi, Info, Msisdn, Name, Opaque,
    OriginatorInfo, Priority, Recipients, Refusal, ReleaseReason, Role,
};

/// Something that happened in a call, written `{"at_ms": …, "event": …, "who": …}`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Event {
    /// Milliseconds from the call's start to the frame in which it happened.
    pub at_ms: u64,
    /// What happened.
    #[serde(flatten)]
    pub kind: EventKind,
    /// Whom it is about, if anyone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub who: Option<Name>,
    /// The call's id. A call that is stepped by hand has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call: Option<Name>,
    /// The time of day in RFC 3339 UTC, from a server.
    #[cfg_attr(not(feature = "cli"), serde(skip))]
    #[cfg_attr(
        feature = "cli",
        serde(default, skip_serializing_if = "Option::is_none", with = "super::time_of_day"),
        schemars(with = "Option<String>")
    )]
    pub(crate) time: Option<i64>,
}

impl Event {
    pub(crate) fn new(at_ms: u64, kind: EventKind, who: Option<Name>, call: Option<Name>) -> Self {
        Self { at_ms, kind, who, call, time: None }
    }
}

/// The kinds of [`Event`]. Any of them can gain fields, so match each as `Kind { .. }`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[serde(tag = "event", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EventKind {
    /// `who` entered the call.
    #[non_exhaustive]
    Joined {
        /// As what.
        role: Role,
    },
    /// `who` left the call.
    #[non_exhaustive]
    Left {
        /// Someone whom the register lists, and who has taken their seat or their name.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        by: Option<Name>,
    },
    /// `who` changed cell inside the area.
    #[non_exhaustive]
    Moved {
        /// The new cell.
        cell: Name,
    },
    /// `who` is the talker. `talker-muted` or `talker-unmuted` follows at once.
    #[non_exhaustive]
    UplinkGranted {
        /// The talker priority.
        priority: Priority,
        /// The talker's information.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        info: Option<Info>,
        /// The talker's identity.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        imsi: Option<Imsi>,
    },
    /// `who` did not get the uplink.
    #[non_exhaustive]
    UplinkRejected {
        /// `busy` or `not-authorized`.
        reason: Refusal,
    },
    /// `who` lost the uplink to a higher priority.
    #[non_exhaustive]
    UplinkPreempted {
        /// The new talker.
        by: Name,
    },
    /// `who` no longer holds the uplink, and nobody else does.
    #[non_exhaustive]
    UplinkFree {
        /// Why.
        reason: FreeReason,
    },
    /// `who` still holds the uplink. Repeats every `t1`.
    #[non_exhaustive]
    UplinkBusy {
        /// The talker priority.
        priority: Priority,
        /// The talker's information.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        info: Option<Info>,
        /// Whether emergency mode is set.
        emergency: bool,
    },
    /// The talker `who` hears nothing, as no dispatcher is talking.
    #[non_exhaustive]
    TalkerMuted,
    /// The talker `who` hears the dispatchers.
    #[non_exhaustive]
    TalkerUnmuted,
    /// `who` now counts as talking.
    #[non_exhaustive]
    DispatcherTalking,
    /// `who` no longer counts as talking.
    #[non_exhaustive]
    DispatcherSilent,
    /// No media has come for `media_timeout` from `who`, the talker or a dispatcher.
    #[non_exhaustive]
    MediaLost,
    /// Media is coming again from the dispatcher `who`.
    #[non_exhaustive]
    MediaRestored,
    /// `who` pressed a key.
    #[non_exhaustive]
    Dtmf {
        /// 0-9, `*`, `#` or A-D.
        digit: char,
    },
    /// `who` set emergency mode.
    #[non_exhaustive]
    EmergencySet,
    /// Emergency mode is still set. Repeats every `t1`.
    #[non_exhaustive]
    EmergencyIndication,
    /// `who` ended emergency mode.
    #[non_exhaustive]
    EmergencyReset,
    /// `who`, or an application, sent data for the call-control layer to deliver.
    #[non_exhaustive]
    Data {
        /// Counts from 1 in each call.
        data_id: u64,
        /// The data.
        #[serde(flatten)]
        data: Data,
        /// Whom it is for.
        to: Recipients,
        /// Whether it was sent as time-critical.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        time_critical: bool,
        /// The sender's number.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        msisdn: Option<Msisdn>,
        /// The cell that it was sent from.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        cell: Option<Name>,
    },
    /// `who`, or an application, confirmed data.
    #[non_exhaustive]
    DataConfirmed {
        /// Which data.
        data_id: u64,
    },
    /// The register accepted a set-up by `who`.
    #[non_exhaustive]
    CallSetUp {
        /// The call's eMLPP level.
        call_priority: CallPriority,
    },
    /// The cell `who` should bring its channel up, and then `join`.
    #[non_exhaustive]
    CellRequested {
        /// It has been asked for before. Repeats every `retry_interval` while it is missing.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        repeated: bool,
        /// The cipher algorithm.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        cipher_algorithm: Option<Opaque>,
        /// The number of the group key.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        group_key_number: Option<Opaque>,
    },
    /// The dispatcher `who` should be called, and `join` on answering.
    #[non_exhaustive]
    DispatcherCalled {
        /// What the originator has to tell the dispatchers.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        originator_info: Option<OriginatorInfo>,
        /// They have been called before. Repeats every `retry_interval` until they have come.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        repeated: bool,
    },
    /// The call is established: the originator `who` may speak.
    #[non_exhaustive]
    CallEstablished,
    /// `txx` ran out before the cell `who` was up. The call goes on, and the cell may still join.
    #[non_exhaustive]
    CellMissing,
    /// The cells should announce the call for late entry. Repeats every `notification_interval`.
    #[non_exhaustive]
    Notification {
        /// The call's eMLPP level.
        call_priority: CallPriority,
        /// Whether emergency mode is set.
        emergency: bool,
        /// The number of the group key.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        group_key_number: Option<Opaque>,
    },
    /// `who` received the call between these times. A break in reception gives one for each part.
    #[non_exhaustive]
    Acknowledgement {
        /// When reception started.
        started_ms: u64,
        /// When it ended.
        ended_ms: u64,
        /// Their identity.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        imsi: Option<Imsi>,
        /// Whom it is for: the call's `acknowledge_to`.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        recipient: Option<Name>,
    },
    /// The call is over. No event follows.
    #[non_exhaustive]
    CallReleased {
        /// Why.
        reason: ReleaseReason,
    },
    /// A command from `who` was not carried out.
    #[non_exhaustive]
    Refused {
        /// Why.
        reason: Refusal,
    },
    /// The dispatcher `who` is kept out of the mix.
    #[non_exhaustive]
    DispatcherMuted,
    /// The dispatcher `who` can be heard again.
    #[non_exhaustive]
    DispatcherUnmuted,
    /// `who` was changed, or their RTP stream was.
    #[non_exhaustive]
    Changed {
        /// The values that were given.
        #[serde(flatten)]
        change: Change,
        /// The codec of a stream that was changed.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        codec: Option<Codec>,
    },
    /// Everyone hears an announcement.
    #[non_exhaustive]
    AnnouncementStarted,
    /// It has been played to its end.
    #[non_exhaustive]
    AnnouncementEnded,
    /// `who` is mixed beside the talker, on a base station's word.
    #[non_exhaustive]
    EarlyGrantStarted {
        /// The talker priority asked for.
        priority: Priority,
    },
    /// That is over. If they have won the uplink, `uplink-granted` follows.
    #[non_exhaustive]
    EarlyGrantEnded,
    /// In a cluster, the node that has `who`'s RTP stream is shutting down. If they join again
    /// before that, they get a stream on another node and keep their place and the uplink.
    #[non_exhaustive]
    LegEnding {
        /// The time that is left, in milliseconds.
        in_ms: u64,
    },
}

/// Each event's name and its own fields.
pub(crate) const EVENTS: &[(&str, &[&str])] = &[
    ("joined", &["role"]),
    ("left", &["by"]),
    ("moved", &["cell"]),
    ("uplink-granted", &["priority", "info", "imsi"]),
    ("uplink-rejected", &["reason"]),
    ("uplink-preempted", &["by"]),
    ("uplink-free", &["reason"]),
    ("uplink-busy", &["priority", "info", "emergency"]),
    ("talker-muted", &[]),
    ("talker-unmuted", &[]),
    ("dispatcher-talking", &[]),
    ("dispatcher-silent", &[]),
    ("media-lost", &[]),
    ("media-restored", &[]),
    ("dtmf", &["digit"]),
    ("emergency-set", &[]),
    ("emergency-indication", &[]),
    ("emergency-reset", &[]),
    ("data", &["data_id", "text", "hex", "to", "time_critical", "msisdn", "cell"]),
    ("data-confirmed", &["data_id"]),
    ("call-set-up", &["call_priority"]),
    ("cell-requested", &["repeated", "cipher_algorithm", "group_key_number"]),
    ("dispatcher-called", &["originator_info", "repeated"]),
    ("call-established", &[]),
    ("cell-missing", &[]),
    ("notification", &["call_priority", "emergency", "group_key_number"]),
    ("acknowledgement", &["started_ms", "ended_ms", "imsi", "recipient"]),
    ("call-released", &["reason"]),
    ("refused", &["reason"]),
    ("dispatcher-muted", &[]),
    ("dispatcher-unmuted", &[]),
    ("changed", Change::EVENT_FIELDS),
    ("announcement-started", &[]),
    ("announcement-ended", &[]),
    ("early-grant-started", &["priority"]),
    ("early-grant-ended", &[]),
    ("leg-ending", &["in_ms"]),
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_list_of_events_is_complete() {
        let complaint =
            serde_json::from_str::<EventKind>(r#"{"event": ""}"#).unwrap_err().to_string();
        let known: Vec<_> = complaint.split('`').skip(3).step_by(2).collect();
        assert_eq!(known, EVENTS.iter().map(|event| event.0).collect::<Vec<_>>());
    }
}
