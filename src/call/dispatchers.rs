//! The dispatchers: their seats, their keys, and whether they count as talking.

pub use super::keypad::Way;
use super::{
    Host, Session,
    keypad::{Keypad, Sequence},
    roster::Slot,
    timers::Timer,
};
use crate::{
    EventKind, Unmute,
    mixer::{Admission, Mix},
};

pub struct Dispatcher {
    pub slot: Slot,
    /// Higher than that of everyone who was seated before.
    pub turn: u64,
    /// Between `talk-start` and `talk-stop`.
    pub signalled: bool,
    /// Their voice is in the mix, or was within the hangover.
    pub voiced: bool,
    pub talking: bool,
    pub is_muted: bool,
    pub is_away: bool,
    /// Their `talk-start` came before the hold, and counts again after it.
    pub is_signal_held: bool,
    /// How long no media has come, and whether that has been reported.
    pub missing_ms: u64,
    pub lost: bool,
    pub keypad: Keypad,
}

impl Dispatcher {
    pub fn set_away(&mut self, is_away: bool) {
        if is_away != self.is_away {
            (self.is_away, self.is_signal_held) = (is_away, is_away);
        }
    }
}

impl<L> Session<L> {
    pub(super) fn free_seat(&self) -> Option<usize> {
        self.dispatchers.iter().position(Option::is_none)
    }

    /// The dispatcher who is on no list of the register's, and came last.
    pub(super) fn latest_unlisted_dispatcher(&self) -> Option<Slot> {
        let unlisted =
            self.dispatchers.iter().flatten().filter(|it| !self.roster[it.slot].is_listed);
        unlisted.max_by_key(|dispatcher| dispatcher.turn).map(|dispatcher| dispatcher.slot)
    }

    pub(super) fn seat_of(&self, slot: Slot) -> Option<usize> {
        self.dispatchers
            .iter()
            .position(|seat| seat.as_ref().is_some_and(|taken| taken.slot == slot))
    }

    pub(super) fn seat_dispatcher(&mut self, seat: usize, slot: Slot, host: &mut dyn Host<L>) {
        let (signalled, keypad) = (self.settings.talking_on_join, Keypad::default());
        let turn = self.dispatchers.iter().flatten().map(|it| it.turn + 1).max().unwrap_or(0);
        self.dispatchers[seat] = Some(Dispatcher {
            slot,
            turn,
            signalled,
            voiced: false,
            talking: false,
            is_muted: false,
            is_away: false,
            is_signal_held: false,
            missing_ms: 0,
            lost: false,
            keypad,
        });
        self.lines[seat].reset();
        self.mixer.open(Mix::AllBut(seat));
        self.route(slot, Mix::AllBut(seat));
        self.update_talking(host);
    }

    pub(super) fn unseat_dispatcher(&mut self, slot: Slot, host: &mut dyn Host<L>) {
        let seated = self.seat_of(slot).and_then(|seat| self.dispatchers[seat].take());
        if seated.is_some_and(|dispatcher| dispatcher.talking) {
            self.emit_for(host, slot, EventKind::DispatcherSilent);
            self.update_talker(host);
        }
    }

    /// `talk-start` or `talk-stop`.
    pub(super) fn signal(&mut self, seat: usize, start: bool, host: &mut dyn Host<L>) {
        let Some(dispatcher) = &mut self.dispatchers[seat] else { return };
        let was_signalled = std::mem::replace(&mut dispatcher.signalled, start);
        dispatcher.is_signal_held = false;
        let is_granted = start && !was_signalled && self.settings.grant_tone;
        if is_granted && !host.signal_grant(&mut self.roster[dispatcher.slot].leg) {
            self.mixer.start_grant_tone(seat);
        }
        self.update_talking(host);
    }

    /// Their `talk-start` is kept, and counts again once they are unmuted.
    pub(super) fn set_muted(&mut self, seat: usize, is_muted: bool, host: &mut dyn Host<L>) {
        let Some(dispatcher) = &mut self.dispatchers[seat] else { return };
        dispatcher.is_muted = is_muted;
        let slot = dispatcher.slot;
        let kind = if is_muted { EventKind::DispatcherMuted } else { EventKind::DispatcherUnmuted };
        self.emit_for(host, slot, kind);
        self.update_talking(host);
    }

    pub(super) fn press(&mut self, seat: usize, digit: char, way: Way, host: &mut dyn Host<L>) {
        let Some(dispatcher) = &mut self.dispatchers[seat] else { return };
        if dispatcher.keypad.is_repeat(digit, way, self.now_ms) {
            return;
        }
        let slot = dispatcher.slot;
        let sequence = dispatcher.keypad.press(digit, self.now_ms, &self.settings.dtmf);
        self.emit_for(host, slot, EventKind::Dtmf { digit });
        match sequence {
            Some(Sequence::TalkStart) => self.signal(seat, true, host),
            Some(Sequence::TalkStop) => self.signal(seat, false, host),
            Some(Sequence::Release) => {
                if let Err(reason) = self.request_release(slot, host) {
                    self.emit_for(host, slot, EventKind::Refused { reason });
                }
            }
            None => {}
        }
    }

    pub(super) fn admission(&self, dispatcher: &Dispatcher) -> Admission {
        if dispatcher.is_muted || dispatcher.is_away {
            Admission::Closed
        } else if dispatcher.signalled {
            Admission::Open
        } else if self.settings.require_talk_signal {
            Admission::Closed
        } else if self.settings.gate {
            Admission::Gated
        } else {
            Admission::Open
        }
    }

    /// Reports each dispatcher who starts or stops talking, and then what that does to the talker.
    pub(super) fn update_talking(&mut self, host: &mut dyn Host<L>) {
        let mut changed = false;
        for seat in 0..self.dispatchers.len() {
            let Some(dispatcher) = &self.dispatchers[seat] else { continue };
            let voiced = dispatcher.voiced && self.admission(dispatcher) != Admission::Closed;
            let signalled = dispatcher.signalled && !dispatcher.is_signal_held;
            let talking = !dispatcher.lost
                && !dispatcher.is_muted
                && match self.settings.unmute {
                    Unmute::Voice => voiced,
                    Unmute::Signal => signalled,
                    Unmute::Either => voiced || signalled,
                };
            if let Some(dispatcher) =
                self.dispatchers[seat].as_mut().filter(|it| it.talking != talking)
            {
                (dispatcher.talking, changed) = (talking, true);
                let slot = dispatcher.slot;
                let kind = if talking {
                    EventKind::DispatcherTalking
                } else {
                    EventKind::DispatcherSilent
                };
                self.emit_for(host, slot, kind);
            }
        }
        if changed {
            self.set_timer(Timer::NoActivity, None);
            self.update_talker(host);
        }
    }
}
