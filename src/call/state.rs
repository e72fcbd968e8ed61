//! A picture of a call at one instant.

use std::{collections::HashSet, time::Duration};

use serde::Serialize;

use super::{Session, Tenure, lifetime::Phase, roster::Slot};
use crate::{
    CallPriority, CallSettings, Name, OriginatorInfo, Participant, Priority, Role,
    mixer::Condition, vocabulary::duration,
};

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
    /// The cells that the call wants, and that are not in it.
    pub missing_cells: Vec<Name>,
    /// The dispatchers whom the group's set-up calls, and who are not in the call.
    pub missing_dispatchers: Vec<Name>,
    /// What the originator has to tell them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub originator_info: Option<OriginatorInfo>,
    /// The announcements that are playing or waiting.
    pub announcements: usize,
    /// The `data_id` of the latest data, or zero.
    pub last_data_id: u64,
    /// This state shows the events up to this number and no others:
    /// [`Events::after`](crate::Events::after) goes on from there. A [`Call`](crate::Call) counts its own.
    pub last_event: u64,
    /// The originating cell, while the set-up waits for it.
    #[serde(skip)]
    pub(crate) awaited_cell: Option<Name>,
}

impl CallState {
    /// Fills in the lists that the audio thread has no room for.
    pub(crate) fn find_missing(
        &mut self,
        settings: &CallSettings,
        called: impl IntoIterator<Item = Name>,
    ) {
        let everyone = || self.participants.iter().map(|state| &state.participant);
        let is_missing = |name: &Name, role: Role| {
            let found =
                self.participants.binary_search_by(|it| it.participant.name.as_str().cmp(name));
            !found.is_ok_and(|index| self.participants[index].participant.role == role)
        };
        let demanded: Option<HashSet<_>> =
            (settings.cells_on_demand && !self.emergency).then(|| {
                everyone()
                    .filter(|it| it.is_mobile())
                    .filter_map(|it| it.cell)
                    .chain(self.awaited_cell)
                    .collect()
            });
        let wanted = settings
            .cells
            .iter()
            .copied()
            .filter(|cell| demanded.as_ref().is_none_or(|it| it.contains(cell)));
        self.missing_cells = wanted.filter(|cell| is_missing(cell, Role::Cell)).collect();
        self.missing_dispatchers =
            called.into_iter().filter(|name| is_missing(name, Role::Dispatcher)).collect();
    }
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
    /// They are mixed on a base station's `early-grant`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[cfg_attr(feature = "cli", schemars(default))]
    pub early_grant: bool,
    /// A dispatcher who is kept out of the mix.
    pub muted: bool,
    /// A SIP dispatcher who has put the call on hold or only listens, and so is not mixed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[cfg_attr(feature = "cli", schemars(default))]
    pub on_hold: bool,
    /// A dispatcher between `talk-start` and `talk-stop`.
    pub signalled: bool,
    /// A dispatcher from whom no media has come for `media_timeout`.
    pub media_lost: bool,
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
    /// Their leg is on another node, and has yet to come.
    #[serde(skip)]
    pub(crate) is_awaited: bool,
}

impl<L> Session<L> {
    /// Allocates only if `state` has too little room for the participants.
    pub fn describe(&self, only: Option<&Name>, state: &mut CallState) {
        state.at_ms = self.age_ms();
        state.established = self.phase == Phase::Established;
        state.call_priority = self.settings.call_priority;
        state.emergency = self.emergency;
        state.awaited_cell = self.awaited_cell();
        state.originator_info = self.establishment.as_ref().and_then(|it| it.originator_info);
        state.announcements =
            if self.is_announcing() { self.announcements.sounds.len() } else { 0 };
        state.last_data_id = self.sent_data.count;
        state.talker = self.talker.as_ref().map(|talker| TalkerState {
            who: self.roster[talker.slot].participant.name,
            priority: talker.priority,
            muted: talker.muted == Some(true),
        });
        let named = only.map(|who| self.roster.find(who));
        let slots = named.as_ref().map_or(self.roster.present(), Option::as_slice);
        state.participants.extend(slots.iter().map(|&slot| self.state_of(slot)));
    }

    fn state_of(&self, slot: Slot) -> ParticipantState {
        let seat = self.seat_of(slot);
        let dispatcher = seat.and_then(|seat| self.dispatchers[seat].as_ref());
        let Condition { noise_db, echo_db, echo_delay } =
            seat.map(|seat| self.lines[seat].condition()).unwrap_or_default();
        ParticipantState {
            participant: self.roster[slot].participant.clone(),
            talking: self.is_talker(slot) || dispatcher.is_some_and(|seated| seated.talking),
            early_grant: self.early.iter().flatten().any(|early| early.slot == slot),
            muted: dispatcher.is_some_and(|seated| seated.is_muted),
            on_hold: dispatcher.is_some_and(|seated| seated.is_away),
            signalled: dispatcher.is_some_and(|seated| seated.signalled),
            media_lost: dispatcher.is_some_and(|seated| seated.lost),
            is_awaited: matches!(self.roster[slot].tenure, Tenure::Awaited { .. }),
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
