//! An event for people to read, in a report, a log or a terminal.

use crate::{Event, EventKind, ReleaseReason};

impl Event {
    pub(crate) fn is_periodic(&self) -> bool {
        matches!(
            self.kind,
            EventKind::UplinkBusy { .. }
                | EventKind::EmergencyIndication
                | EventKind::CellRequested { repeated: true, .. }
                | EventKind::DispatcherCalled { repeated: true, .. }
                | EventKind::Notification { .. }
        )
    }

    /// For the first event of a server's record: the call's time at which its sound starts.
    pub(crate) fn start_of_record(&self) -> u64 {
        if matches!(self.kind, EventKind::CallSetUp { .. }) { self.at_ms } else { 0 }
    }

    /// The call has ended on this node only.
    pub(crate) fn is_move_to_another_node(&self) -> bool {
        self.kind == EventKind::CallReleased { reason: ReleaseReason::Merged }
    }

    /// The kind, and the fields beside `at_ms` and `who`.
    pub(crate) fn in_words(&self) -> (String, String) {
        let json = serde_json::json!(self);
        let fields = json
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(key, _)| !matches!(key.as_str(), "at_ms" | "time" | "event" | "who"));
        let details: Vec<_> = fields
            .map(|(key, value)| {
                format!(
                    "{key}: {}",
                    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
                )
            })
            .collect();
        (json["event"].as_str().unwrap_or_default().to_owned(), details.join(", "))
    }
}
