//! What our messages have in common, and what we make of a peer's headers.

use super::stack::{Header, Message, header, quoted};
use crate::{CallPriority, OriginatorInfo, ReleaseReason};

const ALLOW: &str = "INVITE, ACK, BYE, CANCEL, OPTIONS, INFO, UPDATE, PRACK, MESSAGE, REGISTER";
const EXTENSIONS: [&str; 4] = ["timer", "100rel", "resource-priority", "path"];
/// ITU-T Q.931, 4.5.30: the user information is IA5 characters.
const IA5: &str = "04";
pub const SDP: &str = "application/sdp";

/// A status other than 2xx, with its headers.
pub struct Rejection(pub u16, pub Vec<Header>);

impl From<u16> for Rejection {
    fn from(status: u16) -> Self {
        Self(status, Vec::new())
    }
}

impl Rejection {
    /// With words that a phone's log or a trace shows (RFC 3261, 20.43).
    pub fn because(status: u16, words: &str) -> Self {
        Self(status, vec![header("Warning", format!("399 vgcs {}", quoted(words)))])
    }

    pub fn words(&self) -> Option<&str> {
        self.1.iter().find(|it| it.name == "Warning")?.value.split('"').nth(1)
    }
}

pub fn allow() -> Header {
    header("Allow", ALLOW)
}

pub fn capabilities() -> Vec<Header> {
    vec![allow(), header("Supported", "timer, 100rel")]
}

/// RFC 3261, 8.2.2.3 and 8.2.3.
pub fn check_understood(request: &Message) -> Result<(), Rejection> {
    let is_unknown =
        |option: &&str| !EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(option));
    let unsupported: Vec<_> = request.list("Require").filter(is_unknown).collect();
    if !unsupported.is_empty() {
        return Err(Rejection(420, vec![header("Unsupported", unsupported.join(", "))]));
    }
    if request.list("Content-Encoding").any(|it| !it.eq_ignore_ascii_case("identity")) {
        return Err(Rejection(415, vec![header("Accept-Encoding", "identity")]));
    }
    Ok(())
}

/// A message's session description, which may be one part of its body.
pub fn description(message: &Message) -> Option<&[u8]> {
    let kind = message.content_type();
    let is_inside = kind.starts_with("multipart/") && message.body_text().contains("v=0");
    Some(&message.body[..]).filter(|body| {
        !body.trim_ascii().is_empty() && (kind == SDP || kind.is_empty() || is_inside)
    })
}

/// The same for a request, which is refused if it has some other body that matters.
pub fn offer_in(request: &Message) -> Result<Option<&[u8]>, Rejection> {
    let is_optional = request.get("Content-Disposition").is_some_and(|it| it.contains("optional"));
    match description(request) {
        None if !(request.body.trim_ascii().is_empty()
            || is_optional
            || request.content_type().starts_with("multipart/")) =>
        {
            Err(Rejection(415, vec![header("Accept", SDP)]))
        }
        offer => Ok(offer),
    }
}

/// RFC 4412, 10.4.
pub fn resource_priority(level: CallPriority) -> Header {
    header("Resource-Priority", format!("q735.{}", level.min(CallPriority::Level0)))
}

pub fn asked_priority(request: &Message) -> Result<Option<CallPriority>, Rejection> {
    let levels = request
        .list("Resource-Priority")
        .filter_map(|value| value.to_ascii_lowercase().strip_prefix("q735.")?.parse().ok());
    match levels.filter(|level| *level <= CallPriority::Level0).max() {
        None if request.lists("Require", "resource-priority") => Err(Rejection(
            417,
            vec![header("Accept-Resource-Priority", "q735.0, q735.1, q735.2, q735.3, q735.4")],
        )),
        level => Ok(level),
    }
}

/// RFC 7433 and 7434.
pub fn user_to_user(info: OriginatorInfo) -> Header {
    header(
        "User-to-User",
        format!(
            "{IA5}{};encoding=hex;purpose=isdn-uui;content=isdn-uui",
            hex::encode(info.as_str())
        ),
    )
}

/// Why we end a dialog or an INVITE.
#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    Released(ReleaseReason),
    Removed,
    AnsweredElsewhere,
    NotAnswered,
    NoSeat,
    NoCommonMedia,
    Unreachable(&'static str),
}

impl Cause {
    pub fn words(self) -> &'static str {
        match self {
            Self::Released(reason) => reason.as_str(),
            Self::Removed => "no longer in the call",
            Self::AnsweredElsewhere => "Call completed elsewhere",
            Self::NotAnswered => "no answer",
            Self::NoSeat => "no seat",
            Self::NoCommonMedia => "no common codec or encryption",
            Self::Unreachable(words) => words,
        }
    }

    /// RFC 3326, with the causes of ITU-T Q.850; RFC 4411.
    pub fn header(self) -> Header {
        let cause = match self {
            Self::Released(ReleaseReason::Preempted) => {
                "preemption;cause=1;text=\"UA Preemption\", Q.850;cause=8"
            }
            Self::Released(_) | Self::Removed => "Q.850;cause=16",
            Self::AnsweredElsewhere => "SIP;cause=200",
            Self::NotAnswered => "Q.850;cause=19",
            Self::NoSeat => "Q.850;cause=34",
            Self::NoCommonMedia => "SIP;cause=488",
            Self::Unreachable(_) => "Q.850;cause=102",
        };
        header("Reason", format!("{cause};text={}", quoted(self.words())))
    }

    pub fn bye(self) -> Message {
        Message::request("BYE", "", vec![self.header()])
    }
}

/// Whether a BYE gives one of the causes of ITU-T Q.850 that nobody chooses.
pub fn blames_the_network(bye: &Message) -> bool {
    bye.list("Reason").any(|reason| {
        let reason = reason.to_ascii_lowercase().replace(' ', "");
        let cause = reason.split(';').find_map(|it| it.strip_prefix("cause=")?.parse::<u16>().ok());
        reason.starts_with("q.850") && matches!(cause, Some(27 | 34..=47 | 102))
    })
}
