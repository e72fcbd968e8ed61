//! Each dialog's requests go to whoever runs it, in order.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::stack::{DialogId, Incoming, Message};

const WAITING: usize = 64;

#[derive(Default)]
pub struct Mailboxes(Mutex<HashMap<DialogId, mpsc::Sender<Box<Incoming>>>>);

pub struct Mailbox {
    all: Arc<Mailboxes>,
    pub id: DialogId,
    pub requests: mpsc::Receiver<Box<Incoming>>,
}

impl Mailboxes {
    pub fn open(self: &Arc<Self>, id: DialogId) -> Mailbox {
        let (sender, requests) = mpsc::channel(WAITING);
        self.0.lock().insert(id.clone(), sender);
        Mailbox { all: self.clone(), id, requests }
    }

    pub fn len(&self) -> usize {
        self.0.lock().len()
    }

    pub fn has_one_for(&self, request: &Message) -> bool {
        self.0.lock().contains_key(&DialogId::of_request(request))
    }

    /// Answers it if there is no such dialog, or that is flooded.
    pub fn deliver(&self, incoming: Incoming) {
        let mailbox = self.0.lock().get(&DialogId::of_request(&incoming.request)).cloned();
        match mailbox.as_ref().map(mpsc::Sender::try_reserve) {
            Some(Ok(place)) => place.send(Box::new(incoming)),
            Some(Err(mpsc::error::TrySendError::Full(()))) => incoming.reply(500, Vec::new()),
            _ => incoming.reply(481, Vec::new()),
        }
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.id);
        while let Ok(unread) = self.requests.try_recv() {
            unread.reply(481, Vec::new());
        }
    }
}
