//! Those who have left a call of this anchor's, and whose relay may not know it yet. A relay that was
//! frozen, or has had to find a new anchor, would bring them back.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;

use crate::{CallHandle, Name};

/// A relay, and someone who was in the call through it.
pub type Departure = (Name, Name);

#[derive(Default)]
pub struct Departures(Mutex<HashMap<Name, (CallHandle, HashSet<Departure>)>>);

impl Departures {
    pub fn add(&self, call: &CallHandle, departure: Departure) {
        let mut calls = self.0.lock();
        calls
            .entry(call.id())
            .or_insert_with(|| (call.clone(), HashSet::new()))
            .1
            .insert(departure);
    }

    pub fn contains(&self, call: &Name, departure: Departure) -> bool {
        self.0.lock().get(call).is_some_and(|(_, all)| all.contains(&departure))
    }

    pub fn of(&self, call: &Name) -> Vec<Departure> {
        self.0.lock().get(call).into_iter().flat_map(|(_, all)| all).copied().collect()
    }

    /// They have joined anew.
    pub fn remove(&self, call: &Name, departure: Departure) {
        self.0.lock().get_mut(call).into_iter().for_each(|(_, all)| _ = all.remove(&departure));
    }

    pub fn were_told_to(&self, call: &Name, relay: Name) {
        if let Some((_, all)) = self.0.lock().get_mut(call) {
            all.retain(|(node, _)| *node != relay);
        }
    }

    pub fn forget_ended_calls(&self) {
        self.0.lock().retain(|_, (call, all)| !all.is_empty() && call.is_ongoing());
    }
}
