//! A stream's counters.

use serde::{Deserialize, Serialize};

/// How an RTP stream is doing.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct RtpStats {
    /// Packets sent to the participant.
    pub packets_sent: u64,
    /// Packets received from them.
    pub packets_received: u64,
    /// Packets that never came.
    pub packets_lost: u64,
    /// Packets that came too late to be played.
    pub packets_late: u64,
    /// Packets that were malformed, duplicates, of another payload type, or our own come back.
    pub packets_discarded: u64,
    /// SRTP packets that failed authentication, and were dropped.
    #[serde(default)]
    pub packets_forged: u64,
    /// SRTP packets that had come before, and were dropped.
    #[serde(default)]
    pub packets_replayed: u64,
    /// Packets that they report as lost on the way to them.
    pub packets_lost_by_peer: u64,
    /// Interarrival jitter (RFC 3550, 6.4.1).
    pub jitter_ms: f64,
    /// How long their audio waits in the jitter buffer.
    pub buffer_ms: f64,
    /// The round trip, if they send RTCP reports.
    pub round_trip_ms: Option<f64>,
}
