//! The calls' events in the log.

use tracing::{debug, info, warn};

use crate::{Events, RecvError};

pub async fn log_events(mut events: Events) {
    loop {
        match events.recv_async().await {
            Ok(event) => {
                let (call, who) = (event.call.as_deref(), event.who.as_deref());
                if event.is_periodic() {
                    debug!(call, who, event.at_ms, event = event.in_words().0, "event");
                } else {
                    let (kind, details) = event.in_words();
                    info!(call, who, at_ms = event.at_ms, event = kind, details, "event");
                }
            }
            Err(RecvError::Missed(count)) => warn!(count, "events were not logged"),
            Err(_) => return,
        }
    }
}
