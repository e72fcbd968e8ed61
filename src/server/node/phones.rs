//! Where this node's SIP phones are, for other nodes to call them.

use std::{collections::HashMap, time::Instant};

use parking_lot::Mutex;

use crate::{Name, server::requests::Phone};

/// Those that have registered, each with its expiry.
#[derive(Default)]
pub struct Phones(Mutex<HashMap<Name, Vec<(Phone, Instant)>>>);

impl Phones {
    pub fn set(&self, who: Name, phones: Vec<(Phone, Instant)>) {
        self.0.lock().insert(who, phones);
    }

    pub fn of(&self, who: &Name) -> Vec<Phone> {
        let (all, now) = (self.0.lock(), Instant::now());
        let current = all.get(who).into_iter().flatten().filter(|(_, expiry)| *expiry > now);
        current.map(|(phone, _)| phone.clone()).collect()
    }
}
