//! An event as the log keeps it, in a fifth of the memory.

use std::{collections::VecDeque, sync::Arc};

use crate::{Event, EventKind, Name};

const RECENT_KINDS: usize = 32;

pub struct Stored {
    at_ms: u64,
    time: Option<i64>,
    kind: Arc<EventKind>,
    /// `who` and `call`, with a line break between them, which no name holds.
    names: Box<str>,
}

/// Most events are of the same few kinds, with the same fields, and share them.
#[derive(Default)]
pub struct Kinds(VecDeque<Arc<EventKind>>);

impl Stored {
    pub fn new(Event { at_ms, kind, who, call, time }: Event, Kinds(recent): &mut Kinds) -> Self {
        let kind = recent.iter().find(|known| ***known == kind).cloned().unwrap_or_else(|| {
            recent.truncate(RECENT_KINDS - 1);
            recent.push_front(Arc::new(kind));
            recent[0].clone()
        });
        let names = [who, call]
            .each_ref()
            .map(|name| name.as_deref().unwrap_or_default())
            .join("\n")
            .into();
        Self { at_ms, time, kind, names }
    }

    pub fn is_of(&self, call: &str) -> bool {
        self.names.split_once('\n').is_some_and(|(_, own)| own == call)
    }

    pub fn event(&self) -> Event {
        let (who, call) = self.names.split_once('\n').unwrap_or_default();
        let [who, call] = [who, call].map(|name| Name::new(name).ok());
        Event { at_ms: self.at_ms, kind: (*self.kind).clone(), who, call, time: self.time }
    }
}
