//! Takes what the workers hand back: publishes events, answers commands, and drops the rest.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use super::{
    address::{Address, Report},
    control::{Control, Outcome, Reply, Shared},
    message::{Message, Return},
    queue::Consumer,
};
use crate::{Error, EventKind, Refusal, Role, call::Ticket};

pub struct Mailbox {
    pub reports: Consumer<Report>,
    pub returns: Consumer<Return>,
    pub lost: Arc<AtomicU64>,
}

pub struct Courier {
    shared: Arc<Shared>,
    mailboxes: Vec<Mailbox>,
    /// For each state that is on its way: the number of the last event before it.
    marks: HashMap<Ticket, u64>,
}

struct Answer {
    ticket: Ticket,
    reply: Reply,
    outcome: Result<Outcome, Error>,
}

impl Courier {
    pub fn new(shared: Arc<Shared>, mailboxes: Vec<Mailbox>) -> Self {
        Self { shared, mailboxes, marks: HashMap::new() }
    }

    pub fn deliver(&mut self) {
        for mailbox in &mut self.mailboxes {
            // Returns first: the events that they caused are then in the other ring already.
            let mut returns = mailbox.returns.take_all();
            let mut reports = mailbox.reports.take_all();
            let lost = mailbox.lost.swap(0, Ordering::Relaxed);
            if returns.is_empty() && reports.is_empty() && lost == 0 {
                continue;
            }
            let mut control = self.shared.control.lock();
            let time = control.time();
            for report in &mut reports {
                note(&mut control, report, time);
            }
            let answers: Vec<_> =
                returns.iter_mut().filter_map(|item| settle(&mut control, item)).collect();
            drop(control);

            for run in reports.split_inclusive_mut(|report| report.event.is_none()) {
                let mark = run.last().filter(|last| last.event.is_none()).and_then(|it| it.cause);
                let events = run.iter_mut().filter_map(|report| report.event.take());
                let number = self.shared.log.publish(events, 0, false);
                self.marks.extend(mark.map(|ticket| (ticket, number)));
            }
            let latest = self.shared.log.publish(std::iter::empty(), lost, false);
            drop_and_count(returns, &self.shared);
            for Answer { ticket, reply, mut outcome } in answers {
                let mark = self.marks.remove(&ticket);
                if let Ok(outcome) = &mut outcome {
                    outcome.state.last_event = mark.unwrap_or(latest);
                }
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

/// A leaver counts until their port is free.
fn drop_and_count(returns: Vec<Return>, shared: &Shared) {
    for item in returns {
        let Return::Retired(address, leg) = item else { continue };
        drop(leg);
        if let Some(seats) = shared.control.lock().seats.get_mut(&address) {
            seats.leaving = seats.leaving.saturating_sub(1);
        }
    }
}

fn note(control: &mut Control, report: &mut Report, time: Option<i64>) {
    let Some(event) = &mut report.event else { return };
    event.time = time;
    if let Some((outcome, _)) = report.cause.and_then(|ticket| control.waiting.get_mut(&ticket)) {
        outcome.events.push(event.clone());
    }
    let Some(id) = event.call else { return };
    match (&event.kind, control.seats.get_mut(&report.address)) {
        (EventKind::Joined { role: Role::Dispatcher }, Some(seats)) => {
            seats.dispatchers.extend(event.who)
        }
        (EventKind::Left { .. }, Some(seats)) => {
            seats.dispatchers.retain(|name| Some(*name) != event.who);
            seats.leaving += 1;
        }
        _ => {}
    }
    if control.is_ongoing(&id, report.address) {
        control.directory.observe(event);
    }
}

fn settle(control: &mut Control, item: &mut Return) -> Option<Answer> {
    let (address, message, taken) = match item {
        Return::Spent(address, message, taken) => (*address, message, *taken),
        Return::Retired(address, _) => {
            vacate_seat(control, *address);
            return None;
        }
        Return::Played(_) => return None,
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
        Message::Describe(ticket, _, state) => (*ticket, std::mem::take(state)),
        Message::Tap { ticket, .. } => (*ticket, Default::default()),
        Message::Open(_) | Message::Grow(_) => return None,
    };
    let (outcome, reply) = control.waiting.remove(&ticket)?;
    let outcome = match message {
        _ if !taken => Err(Error::Released),
        Message::Tap { has_room: false, .. } => Err(Error::Refused(Refusal::Busy)),
        _ => Ok(Outcome { state, ..outcome }),
    };
    Some(Answer { ticket, reply, outcome })
}

fn vacate_seat(control: &mut Control, address: Address) {
    if let Some(seats) = control.seats.get_mut(&address) {
        seats.promised -= 1;
    }
}
