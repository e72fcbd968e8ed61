//! A relay's side of one call: its trunk to the anchor, and the participants whose media ends here.

use std::{
    collections::HashMap,
    net::SocketAddr,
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
    membership::Membership,
    messages::{Ask, Reply},
    peer::Peer,
    seal::{End, Handshake},
    tenancy::Tenancy,
};
use crate::{
    CallPriority, CallSettings, Error, Event, EventKind, Name, Priority, Refusal, ReleaseReason,
    RtpSettings, RtpStream, clock,
    rtp::{EncoderSets, Endpoint, RtpConnection},
    server::{
        node::Stream,
        problem::Problem,
        requests::{Joined, NewParticipant, RtpPatch, StreamView},
    },
};

/// With no packet from the anchor for this long, the relay looks for another.
const SILENCE: Duration = Duration::from_secs(1);
/// The anchor is asked who is still in the call this often, in case an event was missed.
const ASK_EVERY: Duration = Duration::from_secs(3);
/// Someone who has left is in the call for one more frame.
const AFTER_LEAVING: Duration = Duration::from_millis(50);

/// A participant who can be moved to another anchor with their port.
pub struct Member {
    pub new: NewParticipant,
    pub endpoint: Option<Arc<Endpoint>>,
}

struct Link {
    key: u64,
    heard: Arc<AtomicU64>,
    encoders: EncoderSets,
}

/// What a new anchor needs to carry the call on.
#[derive(Default)]
pub struct Legacy {
    pub settings: CallSettings,
    pub members: HashMap<u32, Member>,
    pub emergency: bool,
    pub talker: Option<(Name, Priority)>,
}

/// A member who has been brought into the call.
pub struct Announced {
    /// Theirs on the trunk.
    pub number: u32,
    rtp: Option<StreamView>,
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
    link: Option<Link>,
    tenancy: Arc<Tenancy>,
    /// When the anchor was last known to be there.
    pub last_contact: Instant,
    next_ask: Instant,
    /// The anchor has said that the call is over.
    is_released: bool,
}

impl Relay {
    pub fn new(membership: Arc<Membership>, id: Name, anchor: Peer, legacy: Legacy) -> Self {
        let now = Instant::now();
        Self {
            membership,
            id,
            anchor,
            legacy,
            link: None,
            tenancy: Tenancy::new(),
            last_contact: now,
            next_ask: now,
            is_released: false,
        }
    }

    pub fn forget(&mut self) {
        // The connections say goodbye if they are the last to hold their ports.
        self.legacy = Legacy::default();
        self.tenancy = Tenancy::new();
        self.is_released = false;
        self.detach();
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
        let legacy = &mut self.legacy;
        match (&event.kind, event.who) {
            (EventKind::EmergencySet | EventKind::EmergencyIndication, _) => {
                legacy.emergency = true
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
            ) => legacy.talker = Some((who, *priority)),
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
                }
            }
            (EventKind::Left { .. }, _) => {
                self.next_ask = self.next_ask.min(Instant::now() + AFTER_LEAVING)
            }
            (EventKind::CallReleased { reason }, _) => {
                self.is_released = *reason != ReleaseReason::Merged;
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
    async fn with_level<T>(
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

    async fn open_port(&self, remote: Option<SocketAddr>) -> Result<Arc<Endpoint>, Problem> {
        self.with_level(|level| self.membership.node.open_port(remote, level)).await
    }

    pub async fn look_over(&mut self) -> Standing {
        if self.tenancy.is_preempted() {
            let participants = self.legacy.members.len();
            warn!(call = self.id.as_str(), participants, "a higher call needs this relay's ports");
            return Standing::Over;
        }
        let Some(link) = &self.link else {
            if !self.legacy.members.is_empty() {
                return if self.is_released { Standing::Over } else { Standing::Orphaned };
            }
            return if self.attach().await.is_ok() { Standing::Relaying } else { Standing::Over };
        };
        let silence =
            Duration::from_micros(clock::now().saturating_sub(link.heard.load(Ordering::Relaxed)));
        let is_silent = silence > SILENCE && !self.legacy.members.is_empty();
        self.last_contact = Instant::now().checked_sub(silence).unwrap_or(self.last_contact);
        if !is_silent && Instant::now() < self.next_ask {
            return Standing::Relaying;
        }
        self.next_ask = Instant::now() + ASK_EVERY;
        let key = link.key;
        match self.membership.client.ask(&self.anchor, &Ask::Members { call: self.id, key }).await {
            Ok(Reply::Members(present)) => {
                self.is_released = false;
                for (number, _) in
                    self.legacy.members.extract_if(|number, _| !present.contains(number))
                {
                    let _ = self.membership.fanout.send(Change::Remove(key, number));
                }
                return Standing::Relaying;
            }
            _ if self.is_released || self.legacy.members.is_empty() => return Standing::Over,
            Err(_) if !is_silent => return Standing::Relaying,
            _ => self.detach(),
        }
        Standing::Relaying
    }

    pub fn detach(&mut self) {
        if let Some(link) = self.link.take() {
            let _ = self.membership.fanout.send(Change::Close(link.key));
        }
    }

    /// Opens a trunk to the anchor. The refusal `no-call` means that the call is not there.
    pub async fn attach(&mut self) -> Result<(), Problem> {
        let (membership, anchor, key) =
            (&self.membership, &self.anchor, fastrand::usize(1..) as u64);
        let host = anchor.url.split_once("://").map_or("", |parts| parts.1);
        let found =
            tokio::net::lookup_host(host).await.map_err(|why| anchor.unreachable(why))?.next();
        let port = self.with_level(|level| Ok(membership.node.claim_port(found, level)?)).await?;
        let handshake = Handshake::new()?;
        let ask = Ask::Attach {
            public_key: Some(handshake.public_key.clone()),
            call: self.id,
            address: membership.node.streams.advertised(port.local),
            key,
            emergency: self.legacy.emergency,
        };
        let Reply::Attached { address, settings, emergency, public_key } =
            membership.client.ask(anchor, &ask).await?
        else {
            return Err(Refusal::NoCall.into());
        };
        let seal =
            handshake.finish(&membership.node, End::Relay, anchor.name, public_key.as_deref())?;
        port.rtp.connect(address).map_err(Error::from)?;
        let link =
            Link { key, heard: Arc::new(clock::now().into()), encoders: EncoderSets::default() };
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
        ))?;
        self.link = Some(link);
        self.next_ask = Instant::now() + ASK_EVERY;
        self.last_contact = Instant::now();
        self.is_released = false;
        Ok(())
    }

    pub async fn join(&mut self, anchor: Peer, new: NewParticipant) -> Result<Joined, Problem> {
        if self.is_released || self.legacy.members.is_empty() && anchor != self.anchor {
            self.forget();
            self.anchor = anchor;
        }
        if self.link.is_none() && !self.legacy.members.is_empty() {
            return Err(self.anchor.unreachable("the call is being set up again"));
        }
        new.rtp.iter().try_for_each(|rtp| self.membership.node.check_encryption(rtp))?;
        let endpoint = match &new.rtp {
            Some(rtp) => Some(self.open_port(rtp.remote).await?),
            None => None,
        };
        let (name, role, member) =
            (new.participant.name, new.participant.role, Member { new, endpoint });
        if self.link.is_none() {
            self.attach().await?;
        }
        let Announced { number, rtp } = self.announce(&member).await?;
        self.legacy.members.insert(number, member);
        Ok(Joined { name, role, rtp })
    }

    /// Says whether `who` is one of the members. One who has no stream gets one.
    pub async fn change_stream(&mut self, who: Name, patch: &RtpPatch) -> Result<bool, Problem> {
        let (node, settings) = (&self.membership.node, &self.legacy.settings);
        // Someone who has left and come again can be here twice for a moment.
        let members =
            self.legacy.members.iter_mut().filter(|(_, it)| it.new.participant.name == who);
        let Some((&number, member)) = members.max_by_key(|(number, _)| **number) else {
            return Ok(false);
        };
        let link = self
            .link
            .as_ref()
            .ok_or_else(|| self.anchor.unreachable("the call is being set up again"))?;
        let rtp = patch.apply_to(member.new.rtp.as_ref())?;
        node.check_encryption(&rtp)?;
        if !settings.allows(member.new.participant.role, rtp.codec) {
            return Err(Refusal::CodecNotAllowed.into());
        }
        let level = *self.tenancy.level.lock();
        let endpoint =
            member.endpoint.clone().map_or_else(|| node.open_port(rtp.remote, level), Ok)?;
        endpoint.port.let_to(self.tenancy.clone());
        let connection = RtpConnection::new(&endpoint, &rtp, settings.rate, &link.encoders)
            .map_err(|why| Problem::from(why).inside("rtp"))?;
        let ask = Ask::Reconnect { key: link.key, who, rtp: Box::new(without_keys(&rtp)) };
        let Reply::Done = self.membership.client.ask(&self.anchor, &ask).await? else {
            return Err(self.anchor.unreachable("it has given up the trunk; try again"));
        };
        self.membership.fanout.send(Change::Remove(link.key, number))?;
        self.membership.fanout.send(Change::add(link.key, number, connection))?;
        let stream =
            Stream { handle: RtpStream::new(&endpoint), settings: rtp.clone(), is_sip: false };
        node.streams.insert(self.id, who, stream);
        member.new.rtp = Some(rtp);
        member.endpoint = Some(endpoint);
        Ok(true)
    }

    /// Brings a member into the call over the trunk.
    pub async fn announce(&self, Member { new, endpoint }: &Member) -> Result<Announced, Problem> {
        static NUMBERS: AtomicU64 = AtomicU64::new(1);
        let (link, number) = (
            self.link.as_ref().ok_or(Refusal::NoCall)?,
            NUMBERS.fetch_add(1, Ordering::Relaxed) as u32,
        );
        let media = endpoint.as_ref().zip(new.rtp.as_ref());
        let connection = media.map(|(endpoint, rtp)| {
            endpoint.port.let_to(self.tenancy.clone());
            RtpConnection::new(endpoint, rtp, self.legacy.settings.rate, &link.encoders)
        });
        let connection = connection.transpose().map_err(|why| Problem::from(why).inside("rtp"))?;
        let Reply::Done = self
            .membership
            .client
            .ask(
                &self.anchor,
                &Ask::Join {
                    key: link.key,
                    number,
                    member: Box::new(NewParticipant {
                        rtp: new.rtp.as_ref().map(without_keys),
                        ..new.clone()
                    }),
                },
            )
            .await?
        else {
            return Err(self.anchor.unreachable("it has given up the trunk; try again"));
        };
        link.heard.fetch_max(clock::now(), Ordering::Relaxed);
        if let Some(connection) = connection {
            self.membership.fanout.send(Change::add(link.key, number, connection))?;
        }
        let rtp = media.map(|(endpoint, rtp)| {
            let stream =
                Stream { handle: RtpStream::new(endpoint), settings: rtp.clone(), is_sip: false };
            self.membership.node.streams.insert(self.id, new.participant.name, stream)
        });
        Ok(Announced { number, rtp })
    }
}

/// SRTP ends here, so the anchor needs no keys.
fn without_keys(rtp: &RtpSettings) -> RtpSettings {
    RtpSettings { srtp: None, ..rtp.clone() }
}
