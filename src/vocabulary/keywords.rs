//! The words with a fixed set of values. They are read in any letter case, with `-` or `_`.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Invalid;

macro_rules! keywords {
    ($(#[$meta:meta])* $name:ident as $what:literal {
        $($(#[$variant_meta:meta])* $variant:ident = $word:literal,)+
    }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_meta])* $variant,)+
        }

        impl $name {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),+];

            /// The word as files and JSON spell it.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                position(text, $what, &[$($word),+]).map(|index| Self::ALL[index])
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                super::text::deserialize_parsed(deserializer)
            }
        }
    };
}

fn position(text: &str, what: &str, words: &[&str]) -> Result<usize, Invalid> {
    let plain = text.trim().to_ascii_lowercase().replace('_', "-");
    words.iter().position(|word| *word == plain).ok_or_else(|| {
        let (text, words) = (text.escape_debug(), words.join("`, `"));
        Invalid::value(format!("unknown {what} `{text}`, expected one of `{words}`"))
    })
}

keywords! {
    /// What a participant is, which decides when they are mixed and what they hear.
    Role as "role" {
        /// May ask for the uplink, and is mixed while holding it.
        Subscriber = "subscriber",
        /// Is mixed whenever speaking, and hears everyone else. A call has five at most.
        Dispatcher = "dispatcher",
        /// Hears the full mix and is never mixed.
        Listener = "listener",
        /// A cell's shared group call channel: hears the full mix, and is mixed while it carries
        /// the talker.
        Cell = "cell",
    }
}

keywords! {
    /// A talker priority (TS 43.068, 4.2.2.1). Only a strictly higher one pre-empts.
    #[derive(Default, PartialOrd, Ord)]
    Priority as "priority" {
        /// First come, first served.
        #[default]
        Normal = "normal",
        /// Takes the uplink from a normal talker.
        Privileged = "privileged",
        /// Takes the uplink from any lower talker, and sets emergency mode.
        Emergency = "emergency",
    }
}

keywords! {
    /// A call's eMLPP level (TS 22.067). A greater value is the more important call.
    #[derive(Default, PartialOrd, Ord)]
    CallPriority as "call priority" {
        /// The lowest level.
        #[default]
        Level4 = "4",
        /// Level 3.
        Level3 = "3",
        /// Level 2.
        Level2 = "2",
        /// Level 1.
        Level1 = "1",
        /// The highest level for subscribers; railway emergency calls use it.
        Level0 = "0",
        /// For the network's own use.
        LevelB = "b",
        /// The highest level, for the network's own use.
        LevelA = "a",
    }
}

impl CallPriority {
    /// Whether a call at this level is an emergency call.
    pub(crate) fn is_emergency(self) -> bool {
        self >= Self::Level0
    }

    /// The level with which a call meets a limit. Emergency mode lifts it to that of an emergency call.
    pub(crate) fn lifted_by(self, is_in_emergency_mode: bool) -> Self {
        if is_in_emergency_mode { self.max(Self::Level0) } else { self }
    }
}

keywords! {
    /// What makes a dispatcher count as talking, and so unmutes the talker.
    #[derive(Default)]
    Unmute as "unmute mode" {
        /// Voice detection.
        Voice = "voice",
        /// `talk-start` and `talk-stop`, as commands or DTMF.
        Signal = "signal",
        /// Either of the two.
        #[default]
        Either = "either",
    }
}

keywords! {
    /// A speech codec.
    Codec as "codec" {
        /// G.711 A-law.
        Pcma = "pcma",
        /// G.711 µ-law.
        Pcmu = "pcmu",
        /// GSM full rate.
        Gsm = "gsm",
        /// AMR narrowband.
        Amr = "amr",
        /// Opus.
        Opus = "opus",
        /// Linear 16-bit samples.
        L16 = "l16",
        /// GSM enhanced full rate.
        Efr = "efr",
        /// G.722 at 64 kbit/s.
        G722 = "g722",
    }
}

keywords! {
    /// One kind of destination for application data (TS 42.068, 4 r).
    Recipient as "recipient" {
        /// The talker and everyone listening.
        Subscribers = "subscribers",
        /// The dispatchers in the call.
        Dispatchers = "dispatchers",
        /// An application in the network.
        Application = "application",
    }
}

keywords! {
    /// Why a command, an uplink request or a set-up was not carried out.
    Refusal as "reason" {
        /// The uplink is held at the same or a higher priority, or the call is already on-going.
        Busy = "busy",
        /// The role, subscription or entitlement does not allow it.
        NotAuthorized = "not-authorized",
        /// The call has five dispatchers.
        DispatcherLimit = "dispatcher-limit",
        /// The call has as many participants as it may have.
        ParticipantLimit = "participant-limit",
        /// The engine is full, and no call has a lower priority.
        CallLimit = "call-limit",
        /// More than 140 octets of data, or more than 64 digits.
        TooLong = "too-long",
        /// Nobody of that name is in the call.
        UnknownParticipant = "unknown-participant",
        /// Someone of that name is in the call already.
        AlreadyJoined = "already-joined",
        /// Only the talker can release the uplink.
        NotTalker = "not-talker",
        /// Emergency mode is not set.
        NoEmergency = "no-emergency",
        /// No recent data has that `data_id`.
        UnknownData = "unknown-data",
        /// The register has no such group or reference.
        UnknownGroup = "unknown-group",
        /// The cell is not in the group call area.
        OutsideArea = "outside-area",
        /// The call does not allow that codec.
        CodecNotAllowed = "codec-not-allowed",
        /// Every RTP port is in use.
        PortLimit = "port-limit",
        /// No such call is on-going.
        NoCall = "no-call",
    }
}

keywords! {
    /// Why the uplink became free.
    FreeReason as "reason" {
        /// The talker let go.
        Released = "released",
        /// The talker held it for `max_talk`.
        MaxTalk = "max-talk",
        /// The talker left the call or its area.
        Left = "left",
        /// The cell that carried the talker left the call, or they moved to one that is not up.
        CellLost = "cell-lost",
        /// No media came from the talker for `media_timeout`, or none could.
        MediaLost = "media-lost",
        /// The network took it back.
        Revoked = "revoked",
    }
}

keywords! {
    /// Why a call ended.
    ReleaseReason as "reason" {
        /// The originator ended it while holding the uplink.
        Originator = "originator",
        /// An entitled dispatcher ended it.
        Dispatcher = "dispatcher",
        /// Nobody talked for `no_activity`.
        NoActivity = "no-activity",
        /// The network ended it.
        Network = "network",
        /// A call of higher priority took its place.
        Preempted = "preempted",
        /// The cell that it needed was not up when `txx` ran out.
        NotEstablished = "not-established",
        /// In a cluster, the same call was running on another node too, and goes on there.
        Merged = "merged",
        /// Nobody spoke for `no_voice`.
        NoVoice = "no-voice",
    }
}
