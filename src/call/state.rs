//! A picture of a call at one instant.

use std::time::Duration;

use serde::Serialize;

use super::{Session, lifetime::Phase, roster::Slot};
use crate::{CallPriority, Name, Participant, Priority, mixer::Condition, vocabulary::duration};

/// A call's state between two frames. After missing events, read this to catch up.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct CallState {
    /// Milliseconds from the call's start.
    pub at_ms: u64,
    /// False while a set-up waits for its cell, and after release.
    pub established: bool,
    /// The call's eMLPP level.
    pub call_priority: CallPriority,
    /// Whether emergency mode is set.
    pub emergency: bool,
    /// Who holds the uplink.
    pub talker: Option<TalkerState>,
    /// Everyone in the call, by name.
    pub participants: Vec<ParticipantState>,
}

/// The subscriber who holds the uplink.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct TalkerState {
    /// Their name.
    pub who: Name,
    /// The priority at which they hold it.
    pub priority: Priority,
    /// Whether their downlink is muted.
    pub muted: bool,
}

/// One participant in a [`CallState`].
#[derive(Debug, Clone, PartialEq, Serialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct ParticipantState {
    /// Who they are, with the cell that they are in now.
    #[serde(flatten)]
    pub participant: Participant,
    /// They are the talker, or a dispatcher who counts as talking.
    pub talking: bool,
    /// The noise on a dispatcher's line in dBFS, before their gain, once any sound has come.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub noise_db: Option<f32>,
    /// If a dispatcher's line returns what they hear: the level of that echo against what was sent,
    /// such as -20.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub echo_db: Option<f32>,
    /// How much later that echo comes back.
    #[serde(
        skip_serializing_if = "Option::is_none",
        serialize_with = "duration::or_off::serialize"
    )]
    #[cfg_attr(feature = "cli", schemars(with = "Option<duration::Written>"))]
    pub echo_delay: Option<Duration>,
}

impl<L> Session<L> {
    /// Allocates only if `state` has too little room for the participants.
    pub fn describe(&self, state: &mut CallState) {
        state.at_ms = self.now_ms;
        state.established = self.phase == Phase::Established;
        state.call_priority = self.settings.call_priority;
        state.emergency = self.emergency;
        state.talker = self.talker.as_ref().map(|talker| TalkerState {
            who: self.roster[talker.slot].participant.name,
            priority: talker.priority,
            muted: talker.muted == Some(true),
        });
        state.participants.extend(self.roster.present().iter().map(|&slot| self.state_of(slot)));
    }

    fn state_of(&self, slot: Slot) -> ParticipantState {
        let seat = self.seat_of(slot);
        let dispatcher = seat.and_then(|seat| self.dispatchers[seat].as_ref());
        let Condition { noise_db, echo_db, echo_delay } =
            seat.map(|seat| self.lines[seat].condition()).unwrap_or_default();
        ParticipantState {
            participant: self.roster[slot].participant.clone(),
            talking: self.is_talker(slot) || dispatcher.is_some_and(|seated| seated.talking),
            noise_db,
            echo_db,
            echo_delay,
        }
    }

    /// The state of each dispatcher.
    pub fn dispatcher_states(&self) -> impl Iterator<Item = ParticipantState> {
        self.dispatchers.iter().flatten().map(|dispatcher| self.state_of(dispatcher.slot))
    }
}
