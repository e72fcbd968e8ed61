//! Why a request failed, as JSON with a status.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Error, Refusal, input::Mistake, rtp::is_shortage};

/// Why a request was not carried out.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    #[serde(skip)]
    pub status: StatusCode,
    /// In words.
    pub error: String,
    /// The field at fault, such as `rtp.codec`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    /// For a request that was well formed and refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Refusal>,
}

impl Problem {
    pub fn new(status: StatusCode, error: impl ToString) -> Self {
        Self { status, error: error.to_string(), field: None, reason: None }
    }

    pub fn unavailable(error: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
    }

    pub fn is_unavailable(&self) -> bool {
        self.status == StatusCode::SERVICE_UNAVAILABLE
    }

    pub fn bad_request(error: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, error)
    }

    pub fn conflict(error: impl ToString) -> Self {
        Self::new(StatusCode::CONFLICT, error)
    }

    pub fn only_for_nodes() -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "this route is for the nodes of a cluster")
    }

    /// For an error in the fields of the table `outer`.
    pub fn inside(self, outer: &str) -> Self {
        let Some(field) = self.field else { return self };
        Self {
            error: format!("{outer}.{}", self.error),
            field: Some(format!("{outer}.{field}")),
            ..self
        }
    }
}

impl From<Mistake> for Problem {
    fn from(mistake: Mistake) -> Self {
        Self {
            field: Some(mistake.field()).filter(|field| !field.is_empty()),
            ..Self::new(StatusCode::BAD_REQUEST, mistake)
        }
    }
}

impl From<Refusal> for Problem {
    fn from(reason: Refusal) -> Self {
        let (status, words) = match reason {
            Refusal::NoCall => (StatusCode::NOT_FOUND, "no call with this id is on-going"),
            Refusal::UnknownGroup => (StatusCode::NOT_FOUND, "the register has no such group"),
            Refusal::UnknownParticipant => {
                (StatusCode::NOT_FOUND, "nobody of this name is in the call")
            }
            Refusal::NotAuthorized => (StatusCode::FORBIDDEN, "the register does not allow it"),
            Refusal::OutsideArea => {
                (StatusCode::FORBIDDEN, "the cell is not in the group call area")
            }
            Refusal::CodecNotAllowed => {
                (StatusCode::FORBIDDEN, "the call does not allow this codec")
            }
            Refusal::CallLimit => (
                StatusCode::SERVICE_UNAVAILABLE,
                "the bridge is at `max_calls` or `max_load`, less any `emergency_reserve`, and no call has a lower priority",
            ),
            Refusal::PortLimit => (
                StatusCode::SERVICE_UNAVAILABLE,
                "every port of `rtp_ports` is in use or reserved, and no call has a lower priority",
            ),
            Refusal::TooLong => {
                (StatusCode::PAYLOAD_TOO_LARGE, "an announcement lasts 60 s at most")
            }
            Refusal::Busy => (StatusCode::CONFLICT, "the call is on-going"),
            Refusal::AlreadyJoined => {
                (StatusCode::CONFLICT, "someone of this name is in the call already")
            }
            Refusal::DispatcherLimit => (StatusCode::CONFLICT, "the call has five dispatchers"),
            Refusal::ParticipantLimit => (StatusCode::CONFLICT, "the call has 10000 participants"),
            _ => (StatusCode::CONFLICT, "the call refused it"),
        };
        Self { reason: Some(reason), ..Self::new(status, format!("{reason}: {words}")) }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(invalid) => Self {
                field: invalid.field().map(str::to_owned),
                ..Self::new(StatusCode::BAD_REQUEST, invalid)
            },
            Error::Refused(reason) => reason.into(),
            Error::Released => Refusal::NoCall.into(),
            other if is_shortage(&other) => Self::unavailable(
                "no file descriptor is left, and no call has a lower priority; raise the limit (ulimit -n)",
            ),
            other => Self::unavailable(other),
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}
