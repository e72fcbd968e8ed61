//! The on-going calls of a scenario, and which of them each participant is in.

use crate::{CallPriority, Name};

pub struct Ongoing {
    pub id: Name,
    pub priority: CallPriority,
    pub is_in_emergency_mode: bool,
    /// The releases of earlier calls with this id that are still to be seen.
    unseen_releases: usize,
}

impl Ongoing {
    pub fn level(&self) -> CallPriority {
        self.priority.lifted_by(self.is_in_emergency_mode)
    }
}

pub struct Whereabouts {
    /// Oldest first.
    calls: Vec<Ongoing>,
    /// By place in the cast. Only a cell is in more than one.
    places: Vec<Vec<Name>>,
}

impl Whereabouts {
    pub fn new(participants: usize) -> Self {
        Self { calls: Vec::new(), places: vec![Vec::new(); participants] }
    }

    pub fn calls(&self) -> &[Ongoing] {
        &self.calls
    }

    pub fn call(&self, id: Name) -> Option<&Ongoing> {
        self.calls.iter().find(|call| call.id == id)
    }

    pub fn of(&self, place: usize) -> &[Name] {
        &self.places[place]
    }

    /// That of the call that a participant is in.
    pub fn level_of(&self, place: usize) -> Option<CallPriority> {
        self.places[place].iter().filter_map(|id| self.call(*id)).map(Ongoing::level).max()
    }

    pub fn start(&mut self, id: Name, priority: CallPriority, is_in_emergency_mode: bool) {
        let unseen_releases = self.call(id).map_or(0, |old| old.unseen_releases + 1);
        self.forget(id);
        self.calls.push(Ongoing { id, priority, is_in_emergency_mode, unseen_releases });
    }

    /// Whether events with this id are still those of an earlier call.
    pub fn is_behind(&self, id: Name) -> bool {
        self.call(id).is_some_and(|call| call.unseen_releases > 0)
    }

    pub fn end(&mut self, id: Name) {
        match self.calls.iter_mut().find(|call| call.id == id) {
            Some(call) if call.unseen_releases > 0 => call.unseen_releases -= 1,
            _ => self.forget(id),
        }
    }

    fn forget(&mut self, id: Name) {
        self.calls.retain(|call| call.id != id);
        for place in 0..self.places.len() {
            self.leave(place, id);
        }
    }

    pub fn set_emergency_mode(&mut self, id: Name, is_set: bool) {
        if let Some(call) = self.calls.iter_mut().find(|call| call.id == id) {
            call.is_in_emergency_mode = is_set;
        }
    }

    pub fn enter(&mut self, place: usize, id: Name) {
        if !self.places[place].contains(&id) {
            self.places[place].push(id);
        }
    }

    pub fn leave(&mut self, place: usize, id: Name) {
        self.places[place].retain(|call| *call != id);
    }
}
