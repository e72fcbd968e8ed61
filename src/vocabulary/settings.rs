//! The settings of one call.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::duration;
use crate::{CallPriority, Codec, Digits, Invalid, Name, Opaque, Role, Unmute};

const MAX_CELLS: usize = 4096;
const SHORTEST_TIMER: Duration = Duration::from_millis(20);

/// A mixing rate.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
#[non_exhaustive]
pub enum Rate {
    /// Narrowband, as on the radio.
    Hz8000,
    /// Wideband.
    #[default]
    Hz16000,
    /// Full band.
    Hz48000,
}

impl Rate {
    /// Samples in a second.
    pub fn hz(self) -> u32 {
        match self {
            Self::Hz8000 => 8000,
            Self::Hz16000 => 16000,
            Self::Hz48000 => 48000,
        }
    }

    pub(crate) fn samples(self, ms: u64) -> usize {
        (u64::from(self.hz() / 1000) * ms) as usize
    }
}

impl TryFrom<u32> for Rate {
    type Error = Invalid;

    fn try_from(hz: u32) -> Result<Self, Invalid> {
        [Self::Hz8000, Self::Hz16000, Self::Hz48000]
            .into_iter()
            .find(|rate| rate.hz() == hz)
            .ok_or_else(|| Invalid::value(format!("the rate is 8000, 16000 or 48000, not {hz}")))
    }
}

impl From<Rate> for u32 {
    fn from(rate: Rate) -> u32 {
        rate.hz()
    }
}

/// How a call behaves. Start from [`CallSettings::default`] and change what you need.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CallSettings {
    /// The mixing rate.
    pub rate: Rate,
    /// How much audio one step mixes: 5, 10 or 20 ms (the default).
    #[serde(with = "duration::required")]
    #[cfg_attr(feature = "cli", schemars(with = "duration::Written"))]
    pub frame: Duration,
    /// What makes a dispatcher count as talking.
    pub unmute: Unmute,
    /// A dispatcher is mixed only between `talk-start` and `talk-stop`.
    pub require_talk_signal: bool,
    /// A dispatcher who joins counts as having signalled `talk-start`.
    pub talking_on_join: bool,
    /// Keep a dispatcher's line out of the mix while it holds only noise. Default `true`.
    pub gate: bool,
    /// Silence after which a dispatcher's voice no longer counts. Default 500 ms.
    #[serde(with = "duration::required")]
    #[cfg_attr(feature = "cli", schemars(with = "duration::Written"))]
    pub hangover: Duration,
    /// Release after this long with the uplink free and no dispatcher talking. Default 60 s.
    #[serde(with = "duration::or_off")]
    #[cfg_attr(feature = "cli", schemars(with = "duration::Switchable"))]
    pub no_activity: Option<Duration>,
    /// Release after this long with no speech from anyone, whoever holds the uplink or has
    /// signalled. Default off.
    #[serde(with = "duration::or_off")]
    #[cfg_attr(feature = "cli", schemars(with = "duration::Switchable"))]
    pub no_voice: Option<Duration>,
    /// Take the uplink back after this long. Default off.
    #[serde(with = "duration::or_off")]
    #[cfg_attr(feature = "cli", schemars(with = "duration::Switchable"))]
    pub max_talk: Option<Duration>,
    /// With no packet for this long, a talker loses the uplink and a dispatcher stops counting as
    /// talking. Default 5 s.
    #[serde(with = "duration::or_off")]
    #[cfg_attr(feature = "cli", schemars(with = "duration::Switchable"))]
    pub media_timeout: Option<Duration>,
    /// Who set the call up. A subscriber of this name is granted the uplink on first joining, and
    /// may release the call while holding it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub originator: Option<Name>,
    /// The dispatchers' key sequences.
    pub dtmf: DtmfSettings,
    /// Answer a dispatcher's `talk-start` with a 100 ms `#`, to that dispatcher alone.
    pub grant_tone: bool,
    /// Every talker has a dedicated channel: the talker channel parameter (TS 43.068, 8.1.2).
    pub dedicated_talker: bool,
    /// Every subscriber and listener acknowledges the call (TS 42.068, 4 l).
    pub acknowledge: bool,
    /// Whom the acknowledgements are for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acknowledge_to: Option<Name>,
    /// The call's eMLPP level.
    pub call_priority: CallPriority,
    /// The group call area, up to 4096 cells. If empty, it is the cells that have joined.
    pub cells: Vec<Name>,
    /// A call that was set up asks only for the cells that someone is in, until there is an
    /// emergency (TS 43.068, 11.3.1.1.2).
    pub cells_on_demand: bool,
    /// Refuse the talker's move out of the area (TS 43.068, 11.3.5.2).
    pub keep_talker_in_area: bool,
    /// The radio side's cipher algorithm, for the cells.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cipher_algorithm: Option<Opaque>,
    /// The number of the group key, for the cells.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group_key_number: Option<Opaque>,
    /// The codecs that participants may use. If empty, any.
    pub codecs: Vec<Codec>,
    /// Stands in for `codecs` for dispatchers, where that list is a group's and so the radio side's.
    #[serde(skip)]
    pub(crate) dispatcher_codecs: Option<Vec<Codec>>,
    /// The period of `uplink-busy` and `emergency-indication`. Default 1 s.
    #[serde(with = "duration::required")]
    #[cfg_attr(feature = "cli", schemars(with = "duration::Written"))]
    pub t1: Duration,
    /// How long a set-up waits for its cells. Default 10 s.
    #[serde(with = "duration::required")]
    #[cfg_attr(feature = "cli", schemars(with = "duration::Written"))]
    pub txx: Duration,
    /// The period of `notification` in a call set up through the register. Default 1 s.
    #[serde(with = "duration::required")]
    #[cfg_attr(feature = "cli", schemars(with = "duration::Written"))]
    pub notification_interval: Duration,
    /// How often a call that was set up asks again for missing cells and dispatchers. Default 10 s.
    #[serde(with = "duration::or_off")]
    #[cfg_attr(feature = "cli", schemars(with = "duration::Switchable"))]
    pub retry_interval: Option<Duration>,
}

impl Default for CallSettings {
    fn default() -> Self {
        Self {
            rate: Rate::default(),
            frame: Duration::from_millis(20),
            unmute: Unmute::default(),
            require_talk_signal: false,
            talking_on_join: false,
            gate: true,
            hangover: Duration::from_millis(500),
            no_activity: Some(Duration::from_secs(60)),
            no_voice: None,
            max_talk: None,
            media_timeout: Some(Duration::from_secs(5)),
            originator: None,
            dtmf: DtmfSettings::default(),
            grant_tone: false,
            dedicated_talker: false,
            acknowledge: false,
            acknowledge_to: None,
            call_priority: CallPriority::default(),
            cells: Vec::new(),
            cells_on_demand: false,
            keep_talker_in_area: false,
            cipher_algorithm: None,
            group_key_number: None,
            codecs: Vec::new(),
            dispatcher_codecs: None,
            t1: Duration::from_secs(1),
            txx: Duration::from_secs(10),
            notification_interval: Duration::from_secs(1),
            retry_interval: Some(Duration::from_secs(10)),
        }
    }
}

impl CallSettings {
    pub(crate) fn check(&self) -> Result<(), Invalid> {
        if ![5, 10, 20].map(Duration::from_millis).contains(&self.frame) {
            return Err(Invalid::in_field("frame", "a frame is 5ms, 10ms or 20ms"));
        }
        for (field, timer) in [
            ("no_activity", self.no_activity),
            ("no_voice", self.no_voice),
            ("retry_interval", self.retry_interval),
            ("max_talk", self.max_talk),
            ("media_timeout", self.media_timeout),
            ("t1", Some(self.t1)),
            ("txx", Some(self.txx)),
            ("notification_interval", Some(self.notification_interval)),
        ] {
            if timer.is_some_and(|timer| timer < SHORTEST_TIMER) {
                return Err(Invalid::in_field(field, "a timer runs for 20ms at least"));
            }
        }
        if self.cells.len() > MAX_CELLS {
            return Err(Invalid::in_field(
                "cells",
                format!("an area has {MAX_CELLS} cells at most"),
            ));
        }
        self.dtmf.check()
    }

    pub(crate) fn allows(&self, role: Role, codec: Codec) -> bool {
        let own = self.dispatcher_codecs.as_ref().filter(|_| role == Role::Dispatcher);
        let codecs = own.unwrap_or(&self.codecs);
        codecs.is_empty() || codecs.contains(&codec)
    }

    pub(crate) fn frame_ms(&self) -> u64 {
        duration::millis(self.frame)
    }
}

/// The key sequences with which dispatchers control a call.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DtmfSettings {
    /// Starts talking. Default `###`.
    pub talk_start: Digits,
    /// Stops talking. Default `#**`.
    pub talk_stop: Digits,
    /// Ends the call. Default `***`.
    pub release: Digits,
    /// A longer pause between two keys starts a new sequence. Default 2 s.
    #[serde(with = "duration::required")]
    #[cfg_attr(feature = "cli", schemars(with = "duration::Written"))]
    pub timeout: Duration,
}

impl Default for DtmfSettings {
    fn default() -> Self {
        let digits = |keys| Digits::new(keys).expect("the default sequences are valid");
        Self {
            talk_start: digits("###"),
            talk_stop: digits("#**"),
            release: digits("***"),
            timeout: Duration::from_secs(2),
        }
    }
}

impl DtmfSettings {
    fn check(&self) -> Result<(), Invalid> {
        let sequences =
            [self.talk_start, self.talk_stop, self.release].map(|keys| keys.to_ascii_uppercase());
        for (index, inner) in sequences.iter().enumerate().filter(|(_, keys)| !keys.is_empty()) {
            let mut others = sequences.iter().enumerate().filter(|(other, _)| *other != index);
            if let Some((_, outer)) = others.find(|(_, outer)| outer.contains(inner.as_str())) {
                let problem =
                    format!("{inner:?} is part of {outer:?}, so they cannot be told apart");
                return Err(Invalid::in_field("dtmf", problem));
            }
        }
        Ok(())
    }
}
