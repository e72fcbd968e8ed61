//! One call's events, for its dialogs. A receiver of the engine's each would wake them all for every event.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::{Event, Name};

#[derive(Clone)]
pub enum News {
    Event(Arc<Event>),
    /// The call's state must be asked for.
    Missed,
}

#[derive(Default)]
pub struct Watchers(Mutex<HashMap<Name, Vec<mpsc::UnboundedSender<News>>>>);

pub struct Watch {
    all: Arc<Watchers>,
    call: Name,
    pub news: mpsc::UnboundedReceiver<News>,
}

impl Watchers {
    pub fn watch(self: &Arc<Self>, call: Name) -> Watch {
        let (sender, news) = mpsc::unbounded_channel();
        self.0.lock().entry(call).or_default().push(sender);
        Watch { all: self.clone(), call, news }
    }

    pub fn tell(&self, call: &Name, event: Event) {
        if let Some(watchers) = self.0.lock().get_mut(call) {
            let news = News::Event(Arc::new(event));
            watchers.retain(|watcher| watcher.send(news.clone()).is_ok());
        }
    }

    pub fn tell_of_a_gap(&self) {
        for watchers in self.0.lock().values_mut() {
            watchers.retain(|watcher| watcher.send(News::Missed).is_ok());
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.news.close();
        let mut all = self.all.0.lock();
        if let Some(watchers) = all.get_mut(&self.call) {
            watchers.retain(|watcher| !watcher.is_closed());
            if watchers.is_empty() {
                all.remove(&self.call);
            }
        }
    }
}
