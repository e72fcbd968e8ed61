//! Takes what the workers hand back: publishes events, answers commands, and drops the rest.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use super::{
    address::{Address, Report},
    control::{Control, Outcome, Reply, Shared},
    message::{Message, Return},
    queue::Consumer,
};
use crate::{Error, EventKind};

pub struct Mailbox {
    pub reports: Consumer<Report>,
    pub returns: Consumer<Return>,
    pub lost: Arc<AtomicU64>,
}

pub struct Courier {
    shared: Arc<Shared>,
    mailboxes: Vec<Mailbox>,
}

impl Courier {
    pub fn new(shared: Arc<Shared>, mailboxes: Vec<Mailbox>) -> Self {
        Self { shared, mailboxes }
    }

    pub fn deliver(&mut self) {
        for mailbox in &mut self.mailboxes {
            // Returns first: the events that they caused are then in the other ring already.
            let mut returns = mailbox.returns.take_all();
            let reports = mailbox.reports.take_all();
            let lost = mailbox.lost.swap(0, Ordering::Relaxed);
            if returns.is_empty() && reports.is_empty() && lost == 0 {
                continue;
            }
            let mut control = self.shared.control.lock();
            reports.iter().for_each(|report| note(&mut control, report));
            let answers: Vec<_> =
                returns.iter_mut().filter_map(|item| settle(&mut control, item)).collect();
            drop(control);

            self.shared.log.publish(reports.into_iter().map(|report| report.event), lost, false);
            drop(returns);
            for (reply, outcome) in answers {
                reply(outcome);
            }
        }
    }

    /// Tells everyone who is still waiting that the engine has stopped.
    pub fn finish(mut self) {
        self.deliver();
        let waiting = std::mem::take(&mut self.shared.control.lock().waiting);
        drop(waiting);
        self.shared.log.close();
    }
}

fn note(control: &mut Control, report: &Report) {
    if let Some((outcome, _)) = report.cause.and_then(|ticket| control.waiting.get_mut(&ticket)) {
        outcome.events.push(report.event.clone());
    }
    if let (EventKind::CallReleased { .. }, Some(id)) = (&report.event.kind, &report.event.call) {
        control.forget(id, report.address);
    }
}

fn settle(control: &mut Control, item: &mut Return) -> Option<(Reply, Result<Outcome, Error>)> {
    let (address, message, taken) = match item {
        Return::Spent(address, message, taken) => (*address, message, *taken),
        Return::Retired(address, _) => {
            vacate_seat(control, *address);
            return None;
        }
        Return::Closed(call) => {
            control.forget(&call.id, call.address);
            control.seats.remove(&call.address);
            control.lanes[call.address.worker].free_slots.insert(call.address.slot);
            return None;
        }
    };
    control.lanes[address.worker].under_way -= 1;
    let (ticket, state) = match message {
        Message::Order(order) => {
            if order.leg.is_some() {
                vacate_seat(control, address);
            }
            (order.ticket?, Default::default())
        }
        Message::Describe(ticket, state) => (*ticket, std::mem::take(state)),
        Message::Open(_) | Message::Grow(_) => return None,
    };
    let (outcome, reply) = control.waiting.remove(&ticket)?;
    Some((reply, if taken { Ok(Outcome { state, ..outcome }) } else { Err(Error::Released) }))
}

fn vacate_seat(control: &mut Control, address: Address) {
    if let Some(seats) = control.seats.get_mut(&address) {
        seats.promised -= 1;
    }
}
