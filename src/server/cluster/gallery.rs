//! A picture of every call in the cluster, and the events that this node's clients get of other nodes'
//! calls. Each call has one source of events. Where events may be missing, the picture is doubted, and
//! then corrected with events of our own making.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, MutexGuard};

use super::{
    graves::{Grave, Graves, Life},
    peer::Peer,
    picture::Picture,
};
use crate::{Engine, Event, EventKind, Events, Name, RecvError, ReleaseReason};

/// Events that are on their way get this long to settle a doubt by themselves.
const BEFORE_ASKING: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    /// Only about what events do not give.
    Details,
    State,
}

#[derive(Clone)]
pub struct Source {
    pub anchor: Peer,
    /// It has ended the call on its own node, for another to carry it on.
    pub has_stepped_down: bool,
    /// Its events do not reach us.
    pub is_cut: bool,
}

struct Entry {
    picture: Picture,
    source: Source,
    /// Our clients may know of the call.
    is_told: bool,
    doubt: Option<(Doubt, Instant)>,
    /// The source's numbers of the last event that was applied, and of the last that a correction has shown.
    read: u64,
    shown: u64,
    /// Another node that runs one of this node's calls too.
    rival: Option<Peer>,
}

struct Entries {
    calls: HashMap<Name, Entry>,
    own_events: Events,
    graves: Graves,
}

pub struct Gallery {
    own: Peer,
    engine: Engine,
    entries: Mutex<Entries>,
}

impl Source {
    fn new(anchor: &Peer) -> Self {
        Self { anchor: anchor.clone(), has_stepped_down: false, is_cut: false }
    }

    pub fn is_sound(&self) -> bool {
        !self.has_stepped_down && !self.is_cut
    }
}

impl Entry {
    fn new(anchor: &Peer) -> Self {
        let (picture, source) = (Picture::default(), Source::new(anchor));
        Self { picture, source, is_told: false, doubt: None, read: 0, shown: 0, rival: None }
    }

    fn doubt(&mut self, doubt: Doubt) {
        let (known, _) = self.doubt.get_or_insert((doubt, Instant::now() + BEFORE_ASKING));
        *known = doubt.max(*known);
    }

    fn move_to(&mut self, anchor: &Peer) {
        (self.source, self.read, self.shown) = (Source::new(anchor), 0, 0);
    }

    /// Says whether the event is news.
    fn take(&mut self, number: u64, event: &Event) -> bool {
        (self.is_told, self.read) = (true, number);
        if event.is_move_to_another_node() {
            self.source.has_stepped_down = true;
            self.doubt(Doubt::State);
            return false;
        }
        if number <= self.shown {
            return !Picture::shows(&event.kind);
        }
        self.picture.apply(event);
        true
    }
}

fn is_end(event: &Event) -> bool {
    matches!(event.kind, EventKind::CallReleased { .. }) && !event.is_move_to_another_node()
}

impl Gallery {
    pub fn new(own: Peer, engine: Engine) -> Self {
        let entries = Entries {
            calls: HashMap::new(),
            graves: Graves::default(),
            own_events: engine.events().own_only(),
        };
        Self { own, engine, entries: Mutex::new(entries) }
    }

    /// With every event of this node's own calls applied.
    fn entries(&self) -> MutexGuard<'_, Entries> {
        let mut entries = self.entries.lock();
        loop {
            match entries.own_events.try_recv() {
                Ok(Some(event)) => self.take_own(&mut entries, &event),
                Err(RecvError::Missed(_)) => {
                    let own = entries.calls.values_mut().filter(|it| it.source.anchor == self.own);
                    own.for_each(|entry| entry.doubt(Doubt::State));
                }
                Ok(None) | Err(_) => return entries,
            }
        }
    }

    fn take_own(&self, Entries { calls, own_events, graves }: &mut Entries, event: &Event) {
        let Some(id) = event.call else { return };
        if is_end(event) {
            let ended = calls.remove(&id);
            let life = ended.as_ref().map_or(Life::of(event), |entry| entry.picture.life);
            if let Some(rival) = ended.and_then(|entry| entry.rival) {
                calls.entry(id).or_insert_with(|| Entry::new(&rival)).doubt(Doubt::State);
            }
            return Grave::for_event(event, life)
                .into_iter()
                .for_each(|grave| graves.add(id, grave));
        }
        let entry = calls.entry(id).or_insert_with(|| Entry::new(&self.own));
        if entry.source.anchor != self.own || entry.source.has_stepped_down {
            entry.move_to(&self.own);
            entry.doubt(Doubt::State);
        }
        entry.take(own_events.last_number(), event);
    }

    /// Passes an event of `peer`'s on to our clients, if that is the call's source.
    pub fn take_foreign(&self, peer: &Peer, number: u64, event: Event) {
        let (Some(id), mut entries) = (event.call, self.entries()) else { return };
        let followed = entries.calls.get(&id).filter(|it| it.source.anchor == *peer && it.is_told);
        match followed.map(|entry| entry.picture.life) {
            Some(life) => {
                Grave::for_event(&event, life).into_iter().for_each(|it| entries.graves.add(id, it))
            }
            None if entries.graves.find(&id, Life::of(&event)).is_some() => return,
            None => {}
        }
        let entry = entries.calls.entry(id).or_insert_with(|| Entry::new(peer));
        let is_start = matches!(event.kind, EventKind::CallSetUp { .. });
        let is_news =
            if entry.source.anchor == *peer && !(is_start && entry.source.has_stepped_down) {
                entry.take(number, &event)
            } else if self.engine.call(&id).is_some() {
                entry.rival = Some(peer.clone());
                return;
            } else if is_start || !entry.is_told {
                // A call that is taken over keeps its clock.
                if entry.source.is_cut && event.at_ms == 0 && !peer.is_of_first_release() {
                    self.tell_end(id, &std::mem::replace(entry, Entry::new(peer)));
                }
                if entry.is_told {
                    entry.doubt(Doubt::State);
                }
                entry.move_to(peer);
                entry.take(number, &event)
            } else {
                entry.doubt(Doubt::State);
                matches!(event.kind, EventKind::Acknowledgement { .. })
            };
        if is_news {
            if is_end(&event) {
                entries.calls.remove(&id);
            }
            self.engine.publish_foreign(event);
        }
    }

    /// For an event that comes in an answer, and not in the feed.
    pub fn take_answered(&self, event: Event) {
        let mut entries = self.entries();
        if let Some(entry) = event.call.and_then(|id| entries.calls.get_mut(&id)) {
            entry.picture.apply(&event);
        }
        self.engine.publish_foreign(event);
    }

    fn tell_end(&self, id: Name, entry: &Entry) {
        let kind = EventKind::CallReleased { reason: ReleaseReason::Network };
        if entry.is_told {
            self.engine.publish_foreign(Event::new(entry.picture.now_ms(), kind, None, Some(id)));
        }
    }

    /// No node has the call. Nothing happens if its source has been heard of since.
    pub fn declare_dead(&self, id: Name, is_meant: impl Fn(&Source) -> bool) {
        let mut entries = self.entries();
        if entries.calls.get(&id).is_some_and(|entry| is_meant(&entry.source))
            && self.engine.call(&id).is_none()
            && let Some(entry) = entries.calls.remove(&id)
        {
            self.tell_end(id, &entry);
        }
    }

    /// Takes what `anchor` says of a call. Our clients are told the difference.
    pub fn settle(&self, id: Name, anchor: &Peer, fetched: Picture, doubt: Doubt) {
        let mut entries = self.entries();
        if *anchor != self.own && entries.graves.find(&id, fetched.life).is_some() {
            return;
        }
        // It has been released since.
        let Some(entry) = entries.calls.get_mut(&id) else { return };
        let is_same = entry.source.anchor == *anchor;
        if *anchor != self.own && self.engine.call(&id).is_some() {
            entry.rival = Some(anchor.clone());
        } else if is_same && entry.is_told && doubt == Doubt::Details {
            entry.picture.take_details(fetched);
        } else if is_same && entry.read > fetched.last_event && !anchor.is_of_first_release() {
            entry.doubt(Doubt::State);
        } else {
            let call_priority = fetched.settings.as_ref().map(|it| it.call_priority);
            if let Some(call_priority) =
                call_priority.filter(|_| !entry.is_told && !fetched.is_plain)
            {
                let kind = EventKind::CallSetUp { call_priority };
                self.engine.publish_foreign(Event::new(fetched.at_ms, kind, None, Some(id)));
            }
            self.correct(id, entry, anchor, fetched);
        }
    }

    fn correct(&self, id: Name, entry: &mut Entry, anchor: &Peer, truth: Picture) {
        entry.move_to(anchor);
        (entry.is_told, entry.shown) = (true, truth.last_event);
        let events = entry.picture.correct(truth, id);
        events.into_iter().for_each(|event| self.engine.publish_foreign(event));
    }

    /// This node is about to carry the call on from `picture`.
    pub fn take_over(&self, id: Name, picture: Picture) {
        let mut entries = self.entries();
        let entry = entries.calls.entry(id).or_insert_with(|| Entry::new(&self.own));
        self.correct(id, entry, &self.own, picture);
        (entry.doubt, entry.shown) = (None, 0);
    }

    /// It could not after all.
    pub fn give_up(&self, id: Name) {
        if let Some(entry) = self.entries().calls.get_mut(&id) {
            entry.source.has_stepped_down = true;
            entry.doubt(Doubt::State);
        }
    }

    /// A call that `anchor` had before we followed it. Clients that come later will not miss its past.
    pub fn hang(&self, id: Name, anchor: &Peer, picture: Picture) {
        let mut entries = self.entries();
        let entry = entries.calls.entry(id).or_insert_with(|| Entry::new(anchor));
        (entry.is_told, entry.shown) = (true, picture.last_event);
        entry.picture.correct(picture, id);
    }

    /// There is word of a call on `anchor`. Says whether that fits what is known.
    pub fn expect(&self, id: Name, anchor: &Peer) -> bool {
        let mut entries = self.entries();
        let entry = entries.calls.entry(id).or_insert_with(|| Entry::new(anchor));
        let fits = entry.source.anchor == *anchor || !entry.source.is_sound();
        if !entry.is_told || entry.source.anchor != *anchor {
            entry.doubt(Doubt::Details);
        }
        if !fits && entry.source.anchor == self.own {
            entry.rival = Some(anchor.clone());
        }
        fits
    }

    pub fn doubt(&self, id: Name, doubt: Doubt) {
        self.entries().calls.get_mut(&id).into_iter().for_each(|entry| entry.doubt(doubt));
    }

    /// Whether `peer`'s events reach us.
    pub fn set_cut(&self, peer: &Peer, is_cut: bool) {
        for entry in self.entries().calls.values_mut().filter(|it| it.source.anchor == *peer) {
            entry.source.is_cut = is_cut;
            entry.doubt(Doubt::Details);
        }
    }

    pub fn has_calls_of(&self, peer: &Peer) -> bool {
        self.entries().calls.values().any(|entry| entry.source.anchor == *peer)
    }

    /// The doubts that are due. Each counts as settled, until it is raised again.
    pub fn take_doubts(&self) -> Vec<(Name, Doubt, Source)> {
        let (mut entries, now) = (self.entries(), Instant::now());
        let due = |(id, entry): (&Name, &mut Entry)| {
            let (doubt, _) = entry.doubt.take_if(|(_, due)| *due <= now)?;
            Some((*id, doubt, entry.source.clone()))
        };
        entries.calls.iter_mut().filter_map(due).collect()
    }

    /// Of every call that this node knows.
    pub fn lives(&self) -> Vec<(Name, Life)> {
        self.entries()
            .calls
            .iter()
            .filter(|(_, it)| it.is_told)
            .map(|(id, it)| (*id, it.picture.life))
            .collect()
    }

    pub fn grave(&self, id: &Name, life: Life) -> Option<Grave> {
        self.entries().graves.find(id, life)
    }

    /// Another node knows that the call was released. One that runs here ends in `claims`.
    pub fn bury(&self, id: Name, grave: Grave) {
        self.entries().graves.add(id, grave);
        if self.is_buried(&id) {
            self.declare_dead(id, |_| true);
        }
    }

    pub fn is_buried(&self, id: &Name) -> bool {
        let entries = self.entries();
        entries.calls.get(id).is_some_and(|it| entries.graves.find(id, it.picture.life).is_some())
    }

    /// The number of the last event of `anchor`'s that the picture shows.
    pub fn progress(&self, id: &Name, anchor: Name) -> u64 {
        let entries = self.entries();
        entries
            .calls
            .get(id)
            .filter(|it| it.source.anchor.name == anchor)
            .map_or(0, |it| it.read.max(it.shown))
    }

    pub fn take_rival(&self, id: &Name) -> Option<Peer> {
        self.entries().calls.get_mut(id)?.rival.take()
    }

    pub fn source(&self, id: &Name) -> Option<Source> {
        self.entries().calls.get(id).filter(|entry| entry.is_told).map(|entry| entry.source.clone())
    }

    pub fn look_at<T>(&self, id: &Name, look: impl FnOnce(&Picture) -> T) -> Option<T> {
        self.entries().calls.get(id).map(|entry| look(&entry.picture))
    }
}
