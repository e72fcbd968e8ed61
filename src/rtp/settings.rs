//! What is agreed with the far end of an RTP stream.

use std::{net::SocketAddr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    Codec, Invalid, Rate, SrtpKeys,
    media::{Format, codec::amr::ModeSet},
    vocabulary::duration,
};

/// One participant's RTP stream. Start from [`RtpSettings::new`] and change what you need.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RtpSettings {
    /// Where audio is sent, and the only address that audio is taken from. It can be left out with
    /// `latch`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub remote: Option<SocketAddr>,
    /// The codec, both ways.
    pub codec: Codec,
    /// By default 8, 0, 3 or 9 as RFC 3551 has it, 96 for L16, 97 for AMR, 110 for EFR and 111 for Opus.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload_type: Option<u8>,
    /// The payload type of RFC 4733 telephone-events, if they are used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dtmf_payload_type: Option<u8>,
    /// The audio in each packet that is sent, from 10 to 60 ms. Default 20 ms.
    #[serde(default = "usual_packet_time", with = "duration::required")]
    #[cfg_attr(feature = "cli", schemars(with = "duration::Written"))]
    pub packet_time: Duration,
    /// The rate of L16. By default the call's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate: Option<Rate>,
    /// AMR is octet-aligned, not bandwidth-efficient.
    #[serde(default)]
    pub octet_align: bool,
    /// The AMR mode that is sent unless the far end asks for a lower one, from 0 to 7. By default 7,
    /// which is 12.2 kbit/s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub amr_mode: Option<u8>,
    /// For a participant behind NAT: the source of the first valid packet becomes `remote`. Its
    /// address then never changes, and its port only if the same stream goes on from another.
    #[serde(default)]
    pub latch: bool,
    /// With `false`, audio is taken from any port of `remote`'s address. Default `true`.
    // A node of release 0.1 refuses fields that it does not know.
    #[serde(default = "is_usually_symmetric", skip_serializing_if = "Clone::clone")]
    pub symmetric: bool,
    /// With keys, the stream is SRTP both ways, and nothing else is taken.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub srtp: Option<SrtpKeys>,
    /// Where RTCP goes, if not to the port after `remote`'s.
    #[serde(skip)]
    pub(crate) rtcp_remote: Option<SocketAddr>,
    #[serde(skip)]
    pub(crate) amr_modes: ModeSet,
    /// The far end has asked not to be sent audio.
    #[serde(skip)]
    pub(crate) on_hold: bool,
    /// Whatever the far end sends, such as music on hold, is not for the call.
    #[serde(skip)]
    pub(crate) is_away: bool,
    #[serde(skip)]
    pub(crate) most_bitrate: Option<u32>,
    /// The payload types of audio and keys coming in, where an answer gave others for going out.
    #[serde(skip)]
    pub(crate) received_as: Option<(u8, Option<u8>)>,
}

fn is_usually_symmetric() -> bool {
    true
}

fn usual_packet_time() -> Duration {
    Duration::from_millis(20)
}

impl RtpSettings {
    pub(crate) const FIELDS: &[&str] = &[
        "remote",
        "codec",
        "payload_type",
        "dtmf_payload_type",
        "packet_time",
        "rate",
        "octet_align",
        "amr_mode",
        "latch",
        "symmetric",
        "srtp",
    ];

    /// Packets of 20 ms under the codec's usual payload type.
    pub fn new(remote: SocketAddr, codec: Codec) -> Self {
        Self {
            remote: Some(remote),
            codec,
            payload_type: None,
            dtmf_payload_type: None,
            packet_time: usual_packet_time(),
            rate: None,
            octet_align: false,
            amr_mode: None,
            latch: false,
            symmetric: true,
            rtcp_remote: None,
            amr_modes: ModeSet::default(),
            srtp: None,
            on_hold: false,
            is_away: false,
            most_bitrate: None,
            received_as: None,
        }
    }

    pub(crate) fn audio_payload_type(&self) -> u8 {
        self.payload_type.unwrap_or(Format::usual_payload_type(self.codec))
    }

    pub(crate) fn format(&self, call_rate: Rate) -> Format {
        let format = Format::new(
            self.codec,
            self.rate.filter(|_| self.codec == Codec::L16).unwrap_or(call_rate),
        );
        let (packet_ms, amr_mode) =
            (duration::millis(self.packet_time), self.amr_mode.unwrap_or(format.amr_mode));
        Format {
            packet_ms,
            amr_mode,
            octet_align: self.octet_align,
            most_bitrate: self.most_bitrate,
            ..format
        }
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        match self.remote {
            None if !self.latch => {
                return Err(Invalid::in_field(
                    "remote",
                    "`remote` is missing; only `latch` can do without it",
                ));
            }
            Some(remote)
                if remote.port() == 0
                    || remote.ip().is_unspecified()
                    || remote.ip().is_multicast() =>
            {
                return Err(Invalid::in_field(
                    "remote",
                    format!("{remote} is not one host's address and port"),
                ));
            }
            _ => {}
        }
        for (field, number) in
            [("payload_type", self.payload_type), ("dtmf_payload_type", self.dtmf_payload_type)]
        {
            // RFC 5761, 4: the numbers between would be taken for RTCP.
            if number.is_some_and(|number| !matches!(number, 0..64 | 96..128)) {
                return Err(Invalid::in_field(field, "a payload type is 0 to 63 or 96 to 127"));
            }
        }
        if self.dtmf_payload_type == Some(self.audio_payload_type()) {
            return Err(Invalid::in_field(
                "dtmf_payload_type",
                "this is the audio's own payload type",
            ));
        }
        self.format(Rate::default()).check()
    }
}
