//! What a dispatcher's phone is told of the call (TS 42.068, 4 p to t): as the name of the other party,
//! and as texts.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use tracing::warn;

use super::stack::{Header, header, quoted};
use crate::{
    CallState, Event, EventKind, Info, Name, Priority, Recipient, server::config::Messages,
};

/// For a phone that takes them slowly.
const MOST_WAITING: usize = 64;
/// Texts are sent again through an outage of this length.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
enum Topic {
    Emergency,
    Talker,
    Data,
}

pub struct Notices {
    call: Name,
    own: Name,
    messages: Messages,
    emergency: bool,
    talker: Option<String>,
    /// The name that the phone has been given.
    shown: String,
    waiting: VecDeque<(Topic, String)>,
    /// The one that has been sent last.
    sent: Option<(Topic, String)>,
    failing_since: Option<Instant>,
}

/// What a phone shows for a call in which nobody is talking.
pub fn title(call: Name, emergency: bool) -> String {
    format!("{} {call}", if emergency { "EMERGENCY" } else { "Group call" })
}

fn talker_words(who: Name, info: Option<Info>) -> String {
    info.map_or(who.to_string(), |info| format!("{info} ({who})"))
}

impl Notices {
    pub fn new(call: Name, own: Name, messages: Messages, shown: String) -> Self {
        Self {
            call,
            own,
            messages,
            emergency: false,
            talker: None,
            shown,
            waiting: VecDeque::new(),
            sent: None,
            failing_since: None,
        }
    }

    pub fn take_state(&mut self, state: &CallState) {
        self.set_emergency(state.emergency, None);
        let talker = state.talker.as_ref().map(|talker| {
            let found = state.participants.iter().find(|it| it.participant.name == talker.who);
            talker_words(talker.who, found.and_then(|it| it.participant.info))
        });
        self.set_talker(talker);
    }

    pub fn take_event(&mut self, event: &Event) {
        match (&event.kind, event.who) {
            (EventKind::EmergencySet, who) => self.set_emergency(true, who),
            (EventKind::EmergencyReset, who) => self.set_emergency(false, who),
            (EventKind::UplinkGranted { info, priority, .. }, Some(who)) => {
                // The emergency is told first, though its own event comes later.
                self.set_emergency(self.emergency || *priority == Priority::Emergency, Some(who));
                self.set_talker(Some(talker_words(who, *info)));
            }
            (EventKind::UplinkBusy { info, .. }, Some(who)) => {
                self.set_talker(Some(talker_words(who, *info)))
            }
            (EventKind::UplinkFree { .. }, _) => self.set_talker(None),
            (EventKind::Data { data, to, .. }, who)
                if to.contains(Recipient::Dispatchers) && who != Some(self.own) =>
            {
                let content = data
                    .as_text()
                    .map_or_else(|| format!("0x{}", hex::encode(data.as_bytes())), str::to_owned);
                self.push(
                    Topic::Data,
                    format!("Data from {}: {content}", who.as_deref().unwrap_or("the network")),
                );
            }
            _ => {}
        }
    }

    fn set_emergency(&mut self, is_set: bool, who: Option<Name>) {
        if std::mem::replace(&mut self.emergency, is_set) != is_set {
            let (call, naming) =
                (self.call, |word| who.map(|who| format!(" {word} {who}")).unwrap_or_default());
            let text = match is_set {
                true => format!("EMERGENCY in group call {call}{}", naming("from")),
                false => format!("Emergency in group call {call} ended{}", naming("by")),
            };
            self.push(Topic::Emergency, text);
        }
    }

    fn set_talker(&mut self, talker: Option<String>) {
        if self.talker != talker {
            self.waiting.retain(|(topic, _)| *topic != Topic::Talker);
            if let Some(words) = talker.as_ref().filter(|_| self.messages == Messages::All) {
                self.push(Topic::Talker, format!("Talking: {words}"));
            }
            self.talker = talker;
        }
    }

    fn push(&mut self, topic: Topic, text: String) {
        if self.waiting.len() >= MOST_WAITING {
            let oldest = self.waiting.iter().position(|(topic, _)| *topic != Topic::Emergency);
            self.waiting.remove(oldest.unwrap_or(0));
            warn!(
                call = self.call.as_str(),
                who = self.own.as_str(),
                "a phone takes texts too slowly, and misses one"
            );
        }
        self.waiting.extend((self.messages != Messages::None).then_some((topic, text)));
    }

    /// The phone has turned a text down.
    pub fn stop_texts(&mut self) {
        self.messages = Messages::None;
        self.waiting.clear();
    }

    /// Emergencies go first.
    pub fn next_text(&mut self) -> Option<String> {
        let urgent = self.waiting.iter().position(|(topic, _)| *topic == Topic::Emergency);
        self.sent = self.waiting.remove(urgent.unwrap_or(0));
        self.sent.as_ref().map(|(_, text)| text.clone())
    }

    pub fn has_text(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn text_was_answered(&mut self) {
        self.failing_since = None;
    }

    /// Who is talking is told again only if that still holds.
    pub fn text_was_lost(&mut self) {
        let Some((topic, text)) = self.sent.take() else { return };
        if self.failing_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
            warn!(
                call = self.call.as_str(),
                who = self.own.as_str(),
                "a phone answers no text, and misses one"
            );
        } else if topic != Topic::Talker
            || self.talker.as_ref().is_some_and(|it| text.ends_with(it))
        {
            self.waiting.push_front((topic, text));
        }
    }

    pub fn name_was_lost(&mut self) {
        self.shown.clear();
    }

    fn name(&self) -> String {
        match (&self.talker, self.emergency) {
            (Some(talker), true) => format!("EMERGENCY: {talker}"),
            (Some(talker), false) => talker.clone(),
            (None, emergency) => title(self.call, emergency),
        }
    }

    pub fn has_new_name(&self) -> bool {
        self.name() != self.shown
    }

    /// The headers that give the phone the present name, for our `uri`.
    pub fn show_name(&mut self, uri: &str) -> Vec<Header> {
        self.shown = self.name();
        identity(&self.shown, uri)
    }
}

/// RFC 3325 and RFC 5876, and the older header that many phones go by.
pub fn identity(name: &str, uri: &str) -> Vec<Header> {
    let address = format!("{} <{}>", quoted(name), uri.split(';').next().unwrap_or(uri));
    vec![
        header("P-Asserted-Identity", &address),
        header("Remote-Party-ID", format!("{address};screen=yes;privacy=off")),
    ]
}
