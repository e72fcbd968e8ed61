//! Where a call runs, and the events that come from there.

use crate::{Event, call::Ticket};

/// Slots are used again; serial numbers are not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Address {
    pub worker: usize,
    pub slot: usize,
    pub serial: u64,
}

pub struct Report {
    /// With none, it marks the place among the events at which the state for `cause` was taken.
    pub event: Option<Event>,
    pub address: Address,
    pub cause: Option<Ticket>,
}
