//! One audio thread's calls. Time is an input, and nothing here allocates, frees or locks.
//!
//! A message is answered as it comes. Only those that contend for the uplink wait for their frame, and
//! whatever follows them for the same call or comes while a wide call is being sent.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use arrayvec::ArrayVec;

use super::{
    address::{Address, Report},
    gauges::Gauges,
    leg::{Incoming, Leg},
    message::{Message, QUEUE, Return},
    outbox::Outbox,
    queue::Consumer,
    running::{Outlet, Running},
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
    waiting: Vec<(Address, Message)>,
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
            self.fetch(&group);
            for slot in group {
                if self.calls[slot].as_ref().is_some_and(|call| !call.is_sending()) {
                    self.gauges.lateness.record(now - self.due[slot]);
                }
                self.run(slot, now, None);
            }
            self.outbox.packets.flush();
        }
        self.due.iter().copied().min().filter(|&due| due != Micros::MAX)
    }

    /// Brings the calls' memory and their packets in.
    fn fetch(&mut self, slots: &[usize]) {
        for prefetch in Running::PREFETCHES {
            for &slot in slots {
                if let Some(call) = self.calls[slot].as_mut().filter(|call| !call.is_sending()) {
                    prefetch(call);
                }
            }
        }
        for &slot in slots {
            if let Some(call) = &mut self.calls[slot] {
                call.gather(&mut self.incoming);
            }
        }
        self.incoming.receive();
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
            let Some(call) = self.calls[slot].as_mut().filter(|call| call.address == address)
            else {
                self.outbox.hand_back(Return::Spent(address, message, false));
                continue;
            };
            if matches!(message, Message::Open(_) | Message::Order(_)) && !call.is_sending() {
                self.due[slot] = call.wake(now);
            }
            let keeps_its_turn = matches!(message, Message::Order(_) | Message::Describe(..));
            if contends(&message) || keeps_its_turn && (call.waiting > 0 || call.is_sending()) {
                call.waiting += 1;
                self.waiting.push((address, message));
            } else {
                answer(call, message, now, &mut self.outbox);
            }
        }
    }

    fn run(&mut self, slot: usize, now: Micros, end: Option<ReleaseReason>) {
        let Self { calls, waiting, batch, incoming, outbox, .. } = self;
        let Some(call) = &mut calls[slot] else { return };
        let goes_on_sending = call.is_sending() && end.is_none();
        if !goes_on_sending {
            take_orders(call, waiting, batch);
        }
        let sent = batch.len();
        batch.extend(end.map(|reason| Order::new(Request::End(reason), None)));
        let next = guarded(call, outbox, |call, outbox| {
            if goes_on_sending {
                call.send_slice(now, &mut outbox.packets)
            } else {
                call.tick(now, incoming, batch, outbox)
            }
        })
        .flatten();
        for order in batch.drain(..).take(sent) {
            let done = order.done;
            outbox.hand_back(Return::Spent(call.address, Message::Order(order), done));
        }

        if call.waiting > 0 && (next.is_none() || !call.is_sending()) {
            let (address, mut must_wait) = (call.address, false);
            let ready = waiting.extract_if(.., |(to, message)| {
                must_wait |= *to == address && next.is_some() && contends(message);
                *to == address && !must_wait
            });
            for (_, message) in ready {
                call.waiting -= 1;
                answer(call, message, now, outbox);
            }
            // One of them may have woken a call that was about to doze.
            self.due[slot] = next.map_or(Micros::MAX, |_| call.wake(now));
        } else {
            self.due[slot] = next.unwrap_or(Micros::MAX);
        }
        if let Some(call) = calls[slot].take_if(|_| next.is_none()) {
            outbox.hand_back(Return::Closed(call));
        }
    }
}

fn contends(message: &Message) -> bool {
    matches!(message, Message::Order(order) if order.contends())
}

/// Moves the orders for the call's next frame into `batch`. A state that is taken after that frame has
/// no room for anyone who joined after it was asked for, so such a join waits for it.
fn take_orders(
    call: &mut Running,
    waiting: &mut Vec<(Address, Message)>,
    batch: &mut Vec<Order<Leg>>,
) {
    if call.waiting == 0 {
        return;
    }
    let (mut has_query, mut must_wait) = (false, false);
    let taken = waiting.extract_if(.., |(to, message)| match message {
        _ if *to != call.address => false,
        Message::Order(order) => {
            must_wait |= has_query && order.leg.is_some();
            !must_wait
        }
        _ => {
            has_query = true;
            false
        }
    });
    for (_, message) in taken {
        if let Message::Order(order) = message {
            batch.push(order);
        }
    }
    call.waiting -= batch.len();
}

fn answer(call: &mut Running, mut message: Message, now: Micros, outbox: &mut Outbox) {
    let address = call.address;
    let is_taken = guarded(call, outbox, |call, outbox| {
        match &mut message {
            Message::Open(_) => call.obey(&mut [], outbox),
            Message::Order(order) => {
                call.obey(std::slice::from_mut(order), outbox);
                return order.done;
            }
            Message::Grow(larger) => call.session.roster().move_into(larger),
            Message::Describe(ticket, only, state) => {
                call.describe(now, only.as_ref(), state);
                outbox.report(Report { event: None, address, cause: Some(*ticket) });
            }
            Message::Tap { leg, has_room, .. } => *has_room = call.add_tap(leg),
        }
        true
    });
    outbox.hand_back(Return::Spent(address, message, is_taken == Some(true)));
}

/// A fault in one call, or in a codec that it uses, must not take the others with it.
fn guarded<T>(
    call: &mut Running,
    outbox: &mut Outbox,
    work: impl FnOnce(&mut Running, &mut Outbox) -> T,
) -> Option<T> {
    if call.has_failed {
        return None;
    }
    let outcome = catch_unwind(AssertUnwindSafe(|| work(call, outbox))).ok();
    if outcome.is_none() {
        call.has_failed = true;
        call.report_failure(outbox);
    }
    outcome
}
