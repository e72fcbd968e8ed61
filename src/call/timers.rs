//! Every timer of a call.

use std::time::Duration;

use super::{Host, Session, Tenure, lifetime::Phase};
use crate::{EventKind, FreeReason, ReleaseReason, vocabulary::duration::millis};

#[derive(Clone, Copy)]
pub enum Timer {
    Awaited,
    Txx,
    MaxTalk,
    NoActivity,
    NoVoice,
    UplinkBusy,
    Emergency,
    Notification,
    AskForCells,
    CallDispatchers,
}

impl Timer {
    /// In the order that they fire within a frame: what ends a state goes before what repeats it.
    const ALL: [Self; 10] = [
        Self::Awaited,
        Self::Txx,
        Self::MaxTalk,
        Self::NoActivity,
        Self::NoVoice,
        Self::UplinkBusy,
        Self::Emergency,
        Self::Notification,
        Self::AskForCells,
        Self::CallDispatchers,
    ];
}

#[derive(Default)]
pub struct Timers([Option<u64>; Timer::ALL.len()]);

impl<L> Session<L> {
    /// Starts `timer` again, or stops it.
    pub(super) fn set_timer(&mut self, timer: Timer, after: Option<Duration>) {
        self.timers.0[timer as usize] = after.map(|after| self.now_ms + millis(after));
    }

    /// Has `timer` run out within `after`.
    pub(super) fn bring_forward(&mut self, timer: Timer, after: Duration) {
        let (due_ms, latest_ms) = (&mut self.timers.0[timer as usize], self.now_ms + millis(after));
        *due_ms = Some(due_ms.map_or(latest_ms, |due_ms| due_ms.min(latest_ms)));
    }

    pub(super) fn is_due(&self, timer: Timer) -> bool {
        self.timers.0[timer as usize].is_some_and(|due_ms| due_ms <= self.now_ms)
    }

    pub(super) fn expire_if_due(&mut self, timer: Timer, host: &mut dyn Host<L>) {
        if self.is_due(timer) {
            self.set_timer(timer, None);
            self.expire(timer, host);
        }
    }

    /// For a call with nobody in it: the time until which steps would change nothing.
    pub fn idle_until_ms(&self) -> Option<u64> {
        let idle = self.roster.occupied() == 0 && self.phase != Phase::New && !self.is_announcing();
        idle.then(|| self.timers.0.into_iter().flatten().min().unwrap_or(u64::MAX))
    }

    pub(super) fn run_timers(&mut self, host: &mut dyn Host<L>) {
        self.end_stale_early_grants(host);
        self.watch_activity();
        for timer in Timer::ALL {
            self.expire_if_due(timer, host);
        }
    }

    fn watch_activity(&mut self) {
        // A voice keeps the call up even where only signals count as talking.
        let active = self.talker.is_some()
            || self.early.iter().any(Option::is_some)
            || self.is_announcing()
            || self
                .dispatchers
                .iter()
                .flatten()
                .any(|dispatcher| dispatcher.talking || dispatcher.voiced);
        if active || self.phase != Phase::Established {
            self.set_timer(Timer::NoActivity, None);
        } else if self.timers.0[Timer::NoActivity as usize].is_none() {
            self.set_timer(Timer::NoActivity, self.settings.no_activity);
        }
        // Speech stops this one.
        if self.phase == Phase::Established && self.timers.0[Timer::NoVoice as usize].is_none() {
            self.set_timer(Timer::NoVoice, self.settings.no_voice);
        }
    }

    fn expire(&mut self, timer: Timer, host: &mut dyn Host<L>) {
        match timer {
            Timer::Awaited => self.dismiss(host, |it| matches!(it, Tenure::Awaited { .. })),
            Timer::Txx => self.stop_waiting(host),
            Timer::MaxTalk => self.free_uplink(FreeReason::MaxTalk, host),
            Timer::NoActivity => self.release(None, ReleaseReason::NoActivity, host),
            Timer::NoVoice => self.release(None, ReleaseReason::NoVoice, host),
            Timer::AskForCells => self.ask_for_cells(host),
            Timer::CallDispatchers => self.call_dispatchers(host),
            Timer::UplinkBusy => {
                self.indicate_busy(host);
                self.set_timer(timer, Some(self.settings.t1));
            }
            Timer::Emergency => {
                self.emit(host, None, EventKind::EmergencyIndication);
                self.set_timer(timer, Some(self.settings.t1));
            }
            Timer::Notification => self.notify(host),
        }
    }
}
