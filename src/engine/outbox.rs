//! What leaves an audio thread: events and spent messages for the courier, and packets.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use super::{
    address::{Address, Report},
    leg::{Leg, Outgoing},
    message::Return,
    queue::Producer,
    running::Outlet,
};
use crate::call::Sound;

pub struct Outbox {
    reports: Producer<Report>,
    returns: Producer<Return>,
    /// Events that found the ring full. Receivers are told how many.
    pub lost: Arc<AtomicU64>,
    pub has_news: bool,
    pub packets: Outgoing,
}

impl Outbox {
    pub fn new(reports: Producer<Report>, returns: Producer<Return>) -> Self {
        Self {
            reports,
            returns,
            lost: Arc::default(),
            has_news: false,
            packets: Outgoing::default(),
        }
    }

    pub fn hand_back(&mut self, item: Return) {
        // It may hold a socket that packets are waiting for.
        self.packets.flush();
        self.has_news = true;
        let pushed = self.returns.try_push(item);
        debug_assert!(pushed.is_ok(), "the ring has room for all that can be under way");
    }
}

impl Outlet for Outbox {
    fn report(&mut self, report: Report) {
        self.has_news = true;
        let events = u64::from(report.event.is_some());
        if self.reports.try_push(report).is_err() {
            self.lost.fetch_add(events, Ordering::Relaxed);
        }
    }

    fn retire(&mut self, address: Address, leg: Leg) {
        self.hand_back(Return::Retired(address, leg));
    }

    fn retire_sound(&mut self, sound: Sound) {
        self.hand_back(Return::Played(sound));
    }

    fn packets(&mut self) -> &mut Outgoing {
        &mut self.packets
    }
}
