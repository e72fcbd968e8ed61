//! A call that goes on from another node, and legs that others may take the place of.

use std::time::Duration;

use super::{
    Host, Reading, Session, Sound, Ticket,
    roster::{Member, Slot},
    timers::Timer,
    uplink::Talker,
};
use crate::{
    Change, Event, EventKind, Name, Participant, Priority, Role, mixer::Mix,
    vocabulary::duration::millis,
};

/// Those whose leg is awaited leave after this time.
const PATIENCE: Duration = Duration::from_secs(2);

/// How a member holds their place.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Tenure {
    Firm,
    /// Their leg ends soon, and a join of theirs takes its place.
    Movable,
    /// Their leg is on a node that has yet to join it. Without `is_known`, that join also says what
    /// they are entitled to.
    Awaited {
        is_known: bool,
    },
    /// Their leg has gone with the node that had the call.
    Lost,
}

#[derive(Debug)]
pub struct Heir {
    pub participant: Participant,
    pub tenure: Tenure,
    pub is_listed: bool,
    pub is_muted: bool,
    pub is_signalled: bool,
}

/// What a call has from the node that ran it before.
#[derive(Debug, Default)]
pub struct Heritage {
    pub at_ms: u64,
    pub emergency: bool,
    /// With the time at which they got the uplink.
    pub talker: Option<(Name, Priority, u64)>,
    pub last_data_id: u64,
    pub heirs: Vec<Heir>,
}

/// For what has been told already.
struct Quiet;

impl<L> Host<L> for Quiet {
    fn emit(&mut self, _: Event, _: Option<Ticket>) {}

    fn read(&mut self, _: &Name, _: &mut L, _: bool, _: &mut [i16]) -> Reading {
        Reading::default()
    }

    fn retire(&mut self, _: L) {}

    fn retire_sound(&mut self, _: Sound) {}
}

impl<L: Default> Session<L> {
    /// Before the first step, and off the audio thread. Nobody has audio yet.
    pub fn inherit(&mut self, heritage: Heritage) {
        self.earlier_ms = heritage.at_ms;
        self.sent_data.count = heritage.last_data_id;
        self.roster.reserve(heritage.heirs.len());
        for heir in heritage.heirs {
            self.take_in(heir);
        }
        let talker = heritage.talker.and_then(|it| Some((self.roster.find(&it.0)?, it.1, it.2)));
        if let Some((slot, priority, since_ms)) = talker {
            self.talker = Some(Talker::new(slot, priority, self.carrier_of(slot)));
            let talked = Duration::from_millis(heritage.at_ms.saturating_sub(since_ms));
            let left = self.settings.max_talk.map(|most| most.saturating_sub(talked));
            self.set_timer(Timer::MaxTalk, left);
            self.set_timer(Timer::UplinkBusy, Some(Duration::ZERO));
        }
        self.set_timer(Timer::Awaited, Some(PATIENCE));
    }

    fn take_in(&mut self, heir: Heir) {
        let Heir { participant, tenure, is_listed, .. } = heir;
        let role = participant.role;
        let seat = self.free_seat().filter(|_| role == Role::Dispatcher);
        if role == Role::Dispatcher && seat.is_none() {
            return;
        }
        let member = Member { is_listed, tenure, ..Member::new(participant, L::default()) };
        let slot = self.roster.insert(member);
        self.has_had_cell |= role == Role::Cell;
        self.is_reception_stale = true;
        // A dispatcher who is lost stays among those who are called.
        if seat.is_none() || tenure != Tenure::Lost {
            self.note_arrival(slot, &mut Quiet);
        }
        if let Some(is_muted) = self.mute_on_arrival(self.roster[slot].participant.name) {
            *is_muted = heir.is_muted;
        }
        let Some(seat) = seat else { return self.route(slot, Mix::Full) };
        self.seat_dispatcher(seat, slot, &mut Quiet);
        if let Some(dispatcher) = &mut self.dispatchers[seat] {
            (dispatcher.is_muted, dispatcher.signalled) = (heir.is_muted, heir.is_signalled);
        }
    }
}

impl<L> Session<L> {
    pub(super) fn dismiss(&mut self, host: &mut dyn Host<L>, is_meant: impl Fn(Tenure) -> bool) {
        for index in (0..self.roster.present().len()).rev() {
            let slot = self.roster.present()[index];
            if is_meant(self.roster[slot].tenure) {
                self.leave(slot, None, host);
            }
        }
    }

    /// Says that these legs end after `time`.
    pub(super) fn loosen(&mut self, names: &[Name], time: Duration, host: &mut dyn Host<L>) {
        for name in names {
            if let Some(slot) = self.roster.find(name) {
                self.roster[slot].tenure = Tenure::Movable;
                self.emit_for(host, slot, EventKind::LegEnding { in_ms: millis(time) });
            }
        }
    }

    /// The member whose leg a join would replace.
    pub(super) fn find_replaceable(&self, participant: &Participant) -> Option<Slot> {
        self.roster.find(&participant.name).filter(|&slot| {
            self.roster[slot].tenure != Tenure::Firm && self.role(slot) == participant.role
        })
    }

    /// They keep their place, their seat and the uplink. The old leg is left in `leg`.
    pub(super) fn replace_leg(
        &mut self,
        slot: Slot,
        participant: &Participant,
        leg: &mut Option<L>,
        host: &mut dyn Host<L>,
    ) {
        let (tenure, codec) = (self.roster[slot].tenure, participant.codec);
        if tenure == (Tenure::Awaited { is_known: false }) {
            self.note_departure(slot);
            self.roster[slot].redescribe(participant.clone());
            self.note_arrival(slot, host);
        }
        self.swap_leg(slot, codec, leg, host);
        self.update_talker(host);
        if tenure == Tenure::Movable {
            self.emit_for(host, slot, EventKind::Changed { change: Change::default(), codec });
        }
    }
}
