//! A relay takes a call's joins one after another. If a long list were passed on all at once, its last
//! requests would time out while they wait there.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Name, Role};

const AT_ONCE: u32 = 16;

/// By call and node.
#[derive(Default)]
pub struct JoinTurns(Mutex<HashMap<(Name, Name), Weak<Semaphore>>>);

impl JoinTurns {
    /// Dispatchers go singly, so that the first in a list get the seats.
    pub async fn wait(&self, call: Name, node: Name, role: Role) -> Option<OwnedSemaphorePermit> {
        let places = if role == Role::Dispatcher { AT_ONCE } else { 1 };
        // Yielding here would let a later one overtake.
        tokio::task::coop::unconstrained(self.queue(call, node).acquire_many_owned(places))
            .await
            .ok()
    }

    fn queue(&self, call: Name, node: Name) -> Arc<Semaphore> {
        let mut queues = self.0.lock();
        queues.get(&(call, node)).and_then(Weak::upgrade).unwrap_or_else(|| {
            let queue = Arc::new(Semaphore::new(AT_ONCE as usize));
            queues.retain(|_, it| it.strong_count() > 0);
            queues.insert((call, node), Arc::downgrade(&queue));
            queue
        })
    }
}
