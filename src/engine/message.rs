//! What crosses the rings between a worker and the rest of the engine.

use super::{address::Address, leg::Leg, running::Running};
use crate::{
    CallState, Name,
    call::{Order, Roster, Sound, Ticket},
};

/// Messages that one worker can have under way. Each comes back, which bounds every ring.
pub const QUEUE: usize = ORDINARY_QUEUE + 256;
/// The rest is for emergencies.
pub const ORDINARY_QUEUE: usize = 2048;
/// Events that can wait for the courier: enough for the release of the largest call.
pub const EVENT_RING: usize = 16_384;

#[expect(clippy::large_enum_variant, reason = "a message is a slot in a ring either way")]
pub enum Message {
    Open(Option<Box<Running>>),
    Order(Order<Leg>),
    /// A larger roster going in, and the old one coming back.
    Grow(Roster<Leg>),
    Describe(Ticket, Option<Name>, CallState),
    /// A tap going in, and one that was abandoned coming back.
    Tap {
        ticket: Ticket,
        leg: Leg,
        has_room: bool,
    },
}

#[expect(clippy::large_enum_variant, reason = "a box would have to be made on the audio thread")]
pub enum Return {
    /// A message, and whether its call was there to take it.
    Spent(Address, Message, bool),
    Retired(Address, Leg),
    Played(#[expect(dead_code, reason = "it is here to be dropped")] Sound),
    Closed(Box<Running>),
}
