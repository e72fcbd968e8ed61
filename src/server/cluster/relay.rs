//! A relay's side of one call: its trunk to the anchor, and the participants whose media ends here.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use serde::Deserialize;
use tracing::warn;

use super::{
    client::Onward,
    fanout::Change,
    gallery::Doubt,
    graves::Life,
    leavers::{AFTER_LEAVING, Leavers},
    membership::Membership,
    messages::{Ask, Reply},
    peer::Peer,
    seal::{End, Handshake},
    tenancy::Tenancy,
};
use crate::{
    CallPriority, CallSettings, Error, Event, EventKind, FreeReason, Name, Priority, Refusal,
    ReleaseReason, clock,
    rtp::{EncoderSets, Endpoint},
    server::{problem::Problem, requests::NewParticipant},
};

/// With no packet from the anchor for this long, the relay looks for another.
const SILENCE: Duration = Duration::from_millis(500);
/// Or for this long, if another node has set the call up.
const SHORT_SILENCE: Duration = Duration::from_millis(60);
/// The anchor is asked who is still in the call this often, in case an event was missed.
const ASK_EVERY: Duration = Duration::from_secs(3);

/// A participant who can be moved to another anchor with their port.
pub struct Member {
    pub new: NewParticipant,
    pub endpoint: Option<Arc<Endpoint>>,
}

pub struct Link {
    pub key: u64,
    pub heard: Arc<AtomicU64>,
    pub encoders: EncoderSets,
    /// The anchor has been told that this node is shutting down.
    has_told_of_leaving: bool,
}

/// What a new anchor needs to carry the call on.
#[derive(Default)]
pub struct Legacy {
    pub settings: CallSettings,
    pub members: HashMap<u32, Member>,
    pub emergency: bool,
    pub emergency_since: Option<Instant>,
    pub talker: Option<(Name, Priority)>,
    /// This node has been a second anchor of the call.
    pub is_merging: bool,
    /// The dispatchers who were muted there.
    pub muted: Vec<Name>,
    /// The anchor has let the talker go. That holds unless it was because it had lost this node.
    pub has_lost_talker: bool,
    pub life: Life,
}

impl Legacy {
    pub fn emergency_age(&self) -> Option<Duration> {
        self.emergency_since.map(|since| since.elapsed())
    }
}

/// Since when things have been as they are, while an anchor is looked for.
#[derive(Default)]
pub struct Search {
    pub stepped_down: Option<Instant>,
    pub alone: Option<Instant>,
    pub vacant: Option<Instant>,
}

/// What a look at the trunk has shown.
pub enum Standing {
    Relaying,
    Over,
    /// There are members, and no anchor.
    Orphaned,
}

pub struct Relay {
    pub membership: Arc<Membership>,
    pub id: Name,
    pub anchor: Peer,
    pub legacy: Legacy,
    pub link: Option<Link>,
    pub tenancy: Arc<Tenancy>,
    /// The one that is tried first, once.
    pub next_anchor: Option<Peer>,
    pub search: Search,
    leavers: Leavers,
    next_ask: Instant,
    /// The anchor has said that the call is over.
    pub is_released: bool,
}

impl Relay {
    pub fn new(membership: Arc<Membership>, id: Name, anchor: Peer, legacy: Legacy) -> Self {
        let now = Instant::now();
        Self {
            membership,
            id,
            next_anchor: (!legacy.members.is_empty()).then(|| anchor.clone()),
            search: Search::default(),
            leavers: Leavers::default(),
            anchor,
            legacy,
            link: None,
            tenancy: Tenancy::new(),
            next_ask: now,
            is_released: false,
        }
    }

    pub fn forget(&mut self) {
        // The connections say goodbye if they are the last to hold their ports.
        self.legacy = Legacy::default();
        self.tenancy = Tenancy::new();
        self.leavers = Leavers::default();
        self.is_released = false;
        self.detach();
    }

    /// Before the members go to another anchor.
    pub fn let_leavers_go(&mut self) {
        let leavers = std::mem::take(&mut self.leavers);
        self.legacy.members.retain(|_, member| !leavers.contains(&member.new.participant.name));
    }

    pub fn observe(&mut self, node: Peer, event: &Event) {
        if matches!(event.kind, EventKind::CellRequested { .. })
            && (self.is_released || self.legacy.members.is_empty() && node != self.anchor)
        {
            self.forget();
            self.anchor = node.clone();
        }
        if node != self.anchor {
            return;
        }
        if !self.legacy.members.is_empty() && changes_details(event) {
            self.membership.gallery.doubt(self.id, Doubt::Details);
        }
        let is_hearing = self.is_hearing();
        let legacy = &mut self.legacy;
        match (&event.kind, event.who) {
            (EventKind::EmergencySet | EventKind::EmergencyIndication, _) if !legacy.emergency => {
                (legacy.emergency, legacy.emergency_since) = (true, Some(Instant::now()))
            }
            // A plain call has become a group's.
            (EventKind::CallSetUp { call_priority }, originator) => {
                legacy.settings.call_priority = *call_priority;
                legacy.settings.originator = originator;
                legacy.settings.cells = self.membership.node.engine.area(&self.id);
            }
            (EventKind::EmergencyReset, _) => legacy.emergency = false,
            (
                EventKind::UplinkGranted { priority, .. } | EventKind::UplinkBusy { priority, .. },
                Some(who),
            ) => (legacy.talker, legacy.has_lost_talker) = (Some((who, *priority)), false),
            (EventKind::UplinkFree { reason: FreeReason::Left | FreeReason::CellLost }, _) => {
                legacy.has_lost_talker = true;
            }
            (EventKind::UplinkFree { .. }, _) => legacy.talker = None,
            (EventKind::Moved { cell }, Some(who)) => {
                let mut members = legacy.members.values_mut().map(|it| &mut it.new.participant);
                if let Some(participant) = members.find(|participant| participant.name == who) {
                    participant.cell = Some(*cell);
                }
            }
            (EventKind::Changed { change, .. }, Some(who)) => {
                let mut members = legacy.members.values_mut().map(|it| &mut it.new.participant);
                if let Some(participant) = members.find(|participant| participant.name == who) {
                    change.apply_to(participant);
                    // They may have moved to another node.
                    self.next_ask = self.next_ask.min(Instant::now() + AFTER_LEAVING);
                }
            }
            (EventKind::Joined { .. }, Some(who)) => self.leavers.remove(&who),
            (EventKind::Left { .. }, Some(who)) => {
                self.leavers.add(who, is_hearing);
                self.next_ask = self.next_ask.min(Instant::now() + AFTER_LEAVING)
            }
            (EventKind::CallReleased { reason: ReleaseReason::Merged }, _) => {
                self.search.stepped_down = Some(Instant::now());
                self.detach();
            }
            (EventKind::CallReleased { .. }, _) => {
                self.is_released = true;
                self.next_ask = Instant::now();
            }
            _ => {}
        }
        self.note_level();
    }

    fn note_level(&self) {
        *self.tenancy.level.lock() =
            self.legacy.settings.call_priority.lifted_by(self.legacy.emergency);
    }

    /// Opens a port with the call's level. Before there is a trunk, only the anchor knows that.
    pub async fn with_level<T>(
        &self,
        open: impl Fn(CallPriority) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let level = *self.tenancy.level.lock();
        match open(level) {
            Err(problem) if problem.is_unavailable() && self.link.is_none() => {
                let asked =
                    self.membership.client.pass_on(&self.anchor, Onward::describe(self.id, None));
                let state = asked.await??.body;
                let level =
                    CallPriority::deserialize(&state["call_priority"]).map_err(|_| problem)?;
                open(level.lifted_by(state["emergency"] == true))
            }
            opened => opened,
        }
    }

    pub fn note_life(&mut self) {
        let life = self.membership.gallery.look_at(&self.id, |picture| picture.life);
        self.legacy.life = life.unwrap_or(self.legacy.life);
    }

    /// Whether the call that the members were in has been released, whatever has its id now.
    pub fn is_buried(&self) -> bool {
        self.membership.gallery.grave(&self.id, self.legacy.life).is_some()
    }

    fn silence(&self) -> Duration {
        let since = |link: &Link| clock::now().saturating_sub(link.heard.load(Ordering::Relaxed));
        self.link.as_ref().map_or(Duration::MAX, |link| Duration::from_micros(since(link)))
    }

    pub fn is_hearing(&self) -> bool {
        self.silence() <= SILENCE
    }

    /// Whether the call has started on another node than its anchor, which may be this one.
    pub fn has_news(&self) -> bool {
        let source = self.membership.gallery.source(&self.id);
        source.is_some_and(|it| {
            it.is_sound()
                && it.anchor != self.anchor
                && (it.anchor == self.membership.own || self.membership.is_heard(&it.anchor))
        })
    }

    pub async fn look_over(&mut self) -> Standing {
        if self.tenancy.is_preempted() {
            let participants = self.legacy.members.len();
            warn!(call = self.id.as_str(), participants, "a higher call needs this relay's ports");
            return Standing::Over;
        }
        self.leavers.note_trunk(self.legacy.members.is_empty() || self.is_hearing());
        if self.legacy.members.is_empty() {
            let is_attached = match self.link {
                None => self.search.stepped_down.is_none() && self.attach().await.is_ok(),
                Some(_) => Instant::now() < self.next_ask || self.is_still_attached().await,
            };
            return if is_attached { Standing::Relaying } else { Standing::Over };
        }
        if self.is_released {
            // A new call with the same id may have taken this trunk since.
            return if self.is_still_attached().await {
                Standing::Relaying
            } else {
                Standing::Over
            };
        }
        if !self.is_hearing() || self.silence() > SHORT_SILENCE && self.has_news() {
            return Standing::Orphaned;
        }
        self.search = Search::default();
        self.note_life();
        if Instant::now() >= self.next_ask {
            self.is_still_attached().await;
        }
        self.tell_of_leaving().await;
        Standing::Relaying
    }

    /// Asks the anchor, and lets those go who are no longer in the call.
    pub async fn is_still_attached(&mut self) -> bool {
        let Some(key) = self.link.as_ref().map(|link| link.key) else { return false };
        let asked = Instant::now();
        self.next_ask = asked + ASK_EVERY;
        let ask = Ask::Members { call: self.id, key };
        let Ok(Reply::Members(present)) =
            self.membership.client.probe(&self.anchor, &ask, SILENCE).await
        else {
            return false;
        };
        self.is_released = false;
        if self.leavers.confirm(asked) {
            self.next_ask = asked + AFTER_LEAVING;
        }
        self.legacy.talker.take_if(|_| self.legacy.has_lost_talker);
        self.note_life();
        let present: HashSet<_> = present.into_iter().collect();
        for (number, _) in self.legacy.members.extract_if(|number, _| !present.contains(number)) {
            self.membership.fanout.send(Change::Remove(key, number));
        }
        let numbers =
            Vec::from_iter(present.into_iter().filter(|it| !self.legacy.members.contains_key(it)));
        if !numbers.is_empty() && !self.anchor.is_of_first_release() {
            // If it fails, they are found again at the next look.
            drop(
                self.membership
                    .client
                    .probe(&self.anchor, &Ask::Withdraw { key, numbers }, SILENCE)
                    .await,
            );
        }
        true
    }

    async fn tell_of_leaving(&mut self) {
        if let Some(leaves_at) = self.membership.leaves_at.get()
            && self.link.as_ref().is_some_and(|link| !link.has_told_of_leaving)
        {
            let is_told = self
                .leave_in(leaves_at.saturating_duration_since(Instant::now()).max(AFTER_LEAVING))
                .await;
            self.link.iter_mut().for_each(|link| link.has_told_of_leaving = is_told);
            self.next_ask = Instant::now() + AFTER_LEAVING;
        }
    }

    /// Says whether the anchor knows as much as it can.
    pub async fn leave_in(&self, time: Duration) -> bool {
        let Some(link) = self.link.as_ref().filter(|_| !self.anchor.is_of_first_release()) else {
            return true;
        };
        let ask = Ask::Leaving { key: link.key, in_ms: time.as_millis() as u64 };
        let told = self.membership.client.probe(&self.anchor, &ask, SILENCE).await;
        if told.is_err() {
            warn!(
                call = self.id.as_str(),
                "the anchor could not be told that this node is leaving"
            );
        }
        told.is_ok()
    }

    pub fn detach(&mut self) {
        if let Some(link) = self.link.take() {
            self.membership.fanout.send(Change::Close(link.key));
        }
    }

    /// Opens a trunk to the anchor. The refusal `no-call` means that the call is not there.
    pub async fn attach(&mut self) -> Result<(), Problem> {
        let (membership, anchor, key) =
            (&self.membership, &self.anchor, fastrand::usize(1..) as u64);
        let found = anchor.address().await?;
        let port = self.with_level(|level| Ok(membership.node.claim_port(found, level)?)).await?;
        let handshake = Handshake::new()?;
        let ask = Ask::Attach {
            public_key: Some(handshake.public_key.clone()),
            call: self.id,
            address: membership.node.streams.advertised(port.local),
            key,
            emergency: self.legacy.emergency,
            emergency_ms: self.legacy.emergency_age().map(|age| age.as_millis() as u64),
        };
        let Reply::Attached { address, settings, emergency, public_key } =
            membership.client.ask(anchor, &ask).await?
        else {
            return Err(Refusal::NoCall.into());
        };
        let seal =
            handshake.finish(&membership.node, End::Relay, anchor.name, public_key.as_deref())?;
        port.rtp.connect(address).map_err(Error::from)?;
        let link = Link {
            key,
            heard: Arc::new(clock::now().into()),
            encoders: EncoderSets::default(),
            has_told_of_leaving: false,
        };
        self.legacy.settings = *settings;
        self.legacy.emergency = emergency;
        self.note_level();
        port.let_to(self.tenancy.clone());
        membership.fanout.send(Change::open(
            key,
            port,
            self.legacy.settings.rate,
            link.heard.clone(),
            seal,
        ));
        self.link = Some(link);
        self.next_ask = Instant::now() + ASK_EVERY;
        self.search = Search::default();
        self.is_released = false;
        Ok(())
    }
}

/// Whether the event leaves out something that a successor would need.
fn changes_details(event: &Event) -> bool {
    use EventKind::*;
    matches!(event.kind, Joined { .. } | Changed { .. } | CallSetUp { .. } | Dtmf { .. })
}
