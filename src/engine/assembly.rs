//! Builds an engine's parts, and the rings between them.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{
    control::{Control, Lane, Shared},
    courier::{Courier, Mailbox},
    gauges::Gauges,
    message::{EVENT_RING, QUEUE},
    outbox::Outbox,
    queue::queue,
    settings::EngineSettings,
    worker::Worker,
};

/// Released calls keep their slots until the courier has dropped them.
const SPARE_SLOTS: usize = 256;

pub fn assemble(settings: EngineSettings) -> (Arc<Shared>, Vec<Worker>, Courier) {
    let slots = settings.max_calls + SPARE_SLOTS;
    let (mut lanes, mut workers, mut mailboxes) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..settings.threads {
        let (inbox, messages) = queue(QUEUE);
        let (reports_in, reports) = queue(EVENT_RING);
        // A message comes back once and retires one leg at most, up to a frame later.
        // A call also gives back itself, and an announcement at a time.
        let (returns_in, returns) = queue(3 * QUEUE + 2 * slots);
        let outbox = Outbox::new(reports_in, returns_in);
        mailboxes.push(Mailbox { reports, returns, lost: outbox.lost.clone() });
        let gauges = Arc::<Gauges>::default();
        workers.push(Worker::new(slots, messages, outbox, gauges.clone()));
        lanes.push(Lane::new(inbox, slots, gauges));
    }
    let control = Mutex::new(Control::new(settings, lanes));
    let shared = Arc::new(Shared { control, log: Arc::default() });
    (shared.clone(), workers, Courier::new(shared, mailboxes))
}
