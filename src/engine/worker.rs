//! One audio thread's calls. Time is an input, and nothing here allocates, frees or locks.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use arrayvec::ArrayVec;

use super::{
    address::Address,
    gauges::Gauges,
    leg::{Incoming, Leg},
    message::{Message, QUEUE, Return},
    outbox::Outbox,
    queue::Consumer,
    running::Running,
};
use crate::{
    ReleaseReason,
    call::{Order, Request},
    clock::Micros,
};

/// The calls that fetch and send their packets together. Their sockets stay in the cache.
const AT_ONCE: usize = 5;

pub struct Worker {
    calls: Vec<Option<Box<Running>>>,
    /// When each slot is next due. It is apart from the calls so that a scan stays in the cache.
    due: Vec<Micros>,
    inbox: Consumer<(Address, Message)>,
    waiting: Vec<(Address, Order<Leg>)>,
    batch: Vec<Order<Leg>>,
    incoming: Incoming,
    pub outbox: Outbox,
    pub gauges: Arc<Gauges>,
}

impl Worker {
    pub fn new(
        slots: usize,
        inbox: Consumer<(Address, Message)>,
        outbox: Outbox,
        gauges: Arc<Gauges>,
    ) -> Self {
        Self {
            calls: Vec::with_capacity(slots),
            due: Vec::with_capacity(slots),
            inbox,
            waiting: Vec::with_capacity(QUEUE),
            batch: Vec::with_capacity(QUEUE + 1),
            incoming: Incoming::default(),
            outbox,
            gauges,
        }
    }

    /// Runs one frame of each call that is due, and says when the next one is.
    pub fn poll(&mut self, now: Micros) -> Option<Micros> {
        self.take_messages(now);
        let mut slots = 0..self.due.len();
        while !slots.is_empty() {
            let is_due = |slot: &usize| self.due[*slot] <= now;
            let group: ArrayVec<_, AT_ONCE> = slots.by_ref().filter(is_due).take(AT_ONCE).collect();
            for &slot in &group {
                if let Some(call) = &mut self.calls[slot] {
                    call.gather(&mut self.incoming);
                }
            }
            self.incoming.receive();
            for slot in group {
                self.gauges.lateness.record(now - self.due[slot]);
                self.run(slot, now, None);
            }
            self.outbox.packets.flush();
        }
        self.due.iter().copied().min().filter(|&due| due != Micros::MAX)
    }

    pub fn release_all(&mut self, now: Micros) {
        self.take_messages(now);
        for slot in 0..self.calls.len() {
            self.run(slot, now, Some(ReleaseReason::Network));
        }
    }

    fn take_messages(&mut self, now: Micros) {
        while let Some((address, mut message)) = self.inbox.try_pop() {
            let slot = address.slot;
            if let Message::Open(call) = &mut message {
                if slot >= self.calls.len() {
                    self.calls.resize_with(slot + 1, || None);
                    self.due.resize(slot + 1, Micros::MAX);
                }
                self.calls[slot] = call.take();
            }
            let call = self.calls[slot].as_mut().filter(|call| call.address == address);
            let taken = call.is_some();
            match (call, &mut message) {
                (Some(call), Message::Open(_) | Message::Order(_)) => {
                    self.due[slot] = call.wake(now)
                }
                (Some(call), Message::Grow(larger)) => call.session.roster().move_into(larger),
                (Some(call), Message::Describe(_, state)) => call.describe(now, state),
                (None, _) => {}
            }
            match message {
                Message::Order(order) if taken => self.waiting.push((address, order)),
                message => self.outbox.hand_back(Return::Spent(address, message, taken)),
            }
        }
    }

    fn run(&mut self, slot: usize, now: Micros, end: Option<ReleaseReason>) {
        let Some(call) = &mut self.calls[slot] else { return };
        let address = call.address;
        let orders = self.waiting.extract_if(.., |(to, _)| *to == address);
        self.batch.extend(orders.map(|(_, order)| order));
        let sent = self.batch.len();
        self.batch.extend(end.map(|reason| Order::new(Request::End(reason), None)));

        // A fault in one call, or in a codec that it uses, must not take the others with it.
        let tick =
            AssertUnwindSafe(|| call.tick(now, &self.incoming, &mut self.batch, &mut self.outbox));
        let next = catch_unwind(tick).unwrap_or_else(|_| {
            call.report_failure(&mut self.outbox);
            None
        });
        for order in self.batch.drain(..).take(sent) {
            let done = order.done;
            self.outbox.hand_back(Return::Spent(address, Message::Order(order), done));
        }
        self.due[slot] = next.unwrap_or(Micros::MAX);
        if let Some(call) = self.calls[slot].take_if(|_| next.is_none()) {
            self.outbox.hand_back(Return::Closed(call));
        }
    }
}
