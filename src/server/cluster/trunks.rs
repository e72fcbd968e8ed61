//! The anchor's side of its relays: a trunk for each, and their participants in the call.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, Weak, atomic::Ordering},
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tracing::warn;

use super::{
    departures::Departure,
    membership::Membership,
    messages::Reply,
    picture::{Picture, Place},
    seal::{End, Handshake},
    trunk::{Remote, Trunk},
};
use crate::{
    CallHandle, Command, Error, Name, Priority, Refusal, Role, RtpSettings,
    clock::{self, Micros},
    server::{problem::Problem, requests::NewParticipant},
};

/// A relay that has been silent for this long is lost, with its participants.
const SILENCE: Micros = 2_000_000;

struct Attached {
    call: CallHandle,
    node: Name,
    trunk: Arc<Trunk>,
    members: HashMap<Name, Relayed>,
}

struct Relayed {
    /// It is gone once they have left, or have another leg.
    number: Weak<u32>,
    has_media: bool,
}

impl Attached {
    fn present(&self) -> impl Iterator<Item = (Name, &Relayed)> {
        self.members
            .iter()
            .filter(|(_, it)| it.number.strong_count() > 0)
            .map(|(name, it)| (*name, it))
    }

    /// A subscriber without a stream stays, if their cell is on another node.
    fn drop_members(&self, membership: &Membership) {
        for (name, relayed) in self.present() {
            let is_elsewhere = |picture: &Picture| {
                let cell = picture.figures.get(&name)?.participant.cell?;
                Some(
                    picture.figures.contains_key(&cell)
                        && !self.members.contains_key(&cell)
                        && membership.server_of(&cell) != Some(self.node),
                )
            };
            if !relayed.has_media
                && membership.gallery.look_at(&self.call.id(), is_elsewhere).flatten() == Some(true)
            {
                insist(|| self.call.disconnect(name));
            } else {
                insist(|| self.call.send(Command::leave(name)));
            }
        }
    }
}

/// A full queue empties within a frame. Any other error means that the call has ended.
fn insist<T>(send: impl Fn() -> Result<T, Error>) {
    while let Err(Error::QueueFull) = send() {
        std::thread::yield_now();
    }
}

/// What a relay says when it asks for a trunk.
pub struct Attachment {
    pub node: Name,
    pub address: SocketAddr,
    pub key: u64,
    pub public_key: Option<String>,
    /// With its age, if that is known.
    pub emergency: Option<Option<Duration>>,
}

pub struct Trunks {
    membership: Arc<Membership>,
    /// By each trunk's key.
    attached: Mutex<HashMap<u64, Attached>>,
}

impl Trunks {
    pub fn new(membership: Arc<Membership>) -> Self {
        Self { membership, attached: Mutex::default() }
    }

    /// Prepare Group Call (TS 43.068, 12.2.1), asked for by the relay.
    pub async fn attach(&self, id: Name, attachment: Attachment) -> Result<Reply, Problem> {
        let Attachment { node, address: relay, key, public_key: relays_key, emergency } =
            attachment;
        // A node that has just claimed the call has started it by the time the lock is free.
        if self.membership.node.engine.call(&id).is_none() {
            drop(self.membership.claims.lock().await);
        }
        let Some(call) = self.membership.node.engine.call(&id) else {
            return match self.membership.gallery.source(&id) {
                Some(_) => Err(Problem::unavailable("the call has moved to another node")),
                None => Ok(Reply::Ended),
            };
        };
        let handshake = Handshake::new()?;
        let public_key = relays_key.as_ref().map(|_| handshake.public_key.clone());
        let seal =
            handshake.finish(&self.membership.node, End::Anchor, node, relays_key.as_deref())?;
        let port = self.membership.node.claim_port(Some(relay), call.level())?;
        call.hold(&port);
        port.rtp.connect(relay).map_err(Error::from)?;
        let address = self.membership.node.streams.advertised(port.local);
        let attached = Attached {
            call: call.clone(),
            node,
            trunk: Trunk::new(port, key, call.settings().rate, seal),
            members: HashMap::new(),
        };
        {
            let mut trunks = self.attached.lock();
            trunks
                .extract_if(|_, old| (old.call.id(), old.node) == (id, node))
                .for_each(|(_, old)| old.drop_members(&self.membership));
            trunks.insert(key, attached);
        }
        let has_reset =
            |age| self.membership.gallery.look_at(&id, |it| it.has_reset(age)) == Some(true);
        if emergency.is_some_and(|age| !has_reset(age)) {
            call.keep_emergency()?;
        }
        Ok(Reply::Attached {
            public_key,
            address,
            settings: Box::new(call.settings().clone()),
            emergency: call.state()?.await?.emergency,
        })
    }

    pub async fn join(
        &self,
        key: u64,
        number: u32,
        NewParticipant { mut participant, rtp }: NewParticipant,
    ) -> Result<Reply, Problem> {
        let found = self
            .attached
            .lock()
            .get(&key)
            .map(|attached| (attached.call.clone(), attached.trunk.clone()));
        let Some((call, trunk)) = found.filter(|(call, _)| call.is_ongoing()) else {
            return Ok(Reply::Detached);
        };
        rtp.as_ref().map(|rtp| rtp.check()).transpose().map_err(Error::from)?;
        participant.codec = rtp.as_ref().map(|rtp| rtp.codec).or(participant.codec);
        let (name, number) = (participant.name, Arc::new(number));
        let remote = Remote::new(
            trunk.clone(),
            number.clone(),
            rtp.as_ref(),
            participant.role != Role::Listener,
        )
        .map_err(Error::from)?;
        call.connect(participant, Box::new(remote), ())?.await?;
        trunk.heard.fetch_max(clock::now(), Ordering::Relaxed);
        if let Some(attached) = self.attached.lock().get_mut(&key) {
            self.membership.departures.remove(&call.id(), (attached.node, name));
            attached.members.insert(
                name,
                Relayed { number: Arc::downgrade(&number), has_media: rtp.is_some() },
            );
        }
        Ok(Reply::Done)
    }

    /// The anchor's own state stands: a talker who has lost the uplink meanwhile gets it only if it is free.
    /// Only an emergency that a second anchor has had pre-empts.
    pub async fn rejoin(
        &self,
        key: u64,
        members: Vec<(u32, NewParticipant)>,
        talker: Option<(Name, Priority)>,
        is_merging: bool,
    ) -> Result<Reply, Problem> {
        let Some((call, node)) =
            self.attached.lock().get(&key).map(|it| (it.call.clone(), it.node))
        else {
            return Ok(Reply::Detached);
        };
        let has_left = |who: &Name| self.membership.departures.contains(&call.id(), (node, *who));
        let rejoin = async |(number, new): (u32, NewParticipant)| {
            if !is_merging && has_left(&new.participant.name) {
                return Err(Refusal::UnknownParticipant.into());
            }
            self.join(key, number, new).await
        };
        let gallery = &self.membership.gallery;
        let is_in =
            |who| gallery.look_at(&call.id(), |it| it.figures.contains_key(&who)) == Some(true);
        let talker = talker.filter(|(who, _)| is_merging || !is_in(*who) && !has_left(who));
        let mut refusals = Vec::new();
        for outcome in join_all(members.into_iter().map(rejoin)).await {
            match outcome {
                Ok(Reply::Done) => refusals.push(None),
                Ok(other) => return Ok(other),
                Err(problem) => refusals
                    .push(Some(problem.reason.filter(|it| *it != Refusal::NoCall).ok_or(problem)?)),
            }
        }
        let state = gallery.look_at(&call.id(), |it| (it.talker.is_none(), it.emergency));
        if let (Some((who, priority)), Some((is_free, emergency))) = (talker, state) {
            let was_reset = priority == Priority::Emergency && !emergency;
            let priority = if was_reset { Priority::Normal } else { priority };
            if is_free || is_merging && priority == Priority::Emergency {
                call.send(Command::uplink_request(who, priority))?;
            }
        }
        Ok(Reply::Rejoined(refusals))
    }

    pub fn withdraw(&self, key: u64, numbers: &[u32]) -> Reply {
        let trunks = self.attached.lock();
        let Some(attached) = trunks.get(&key) else { return Reply::Detached };
        for (name, relayed) in attached.present() {
            if relayed.number.upgrade().is_some_and(|number| numbers.contains(&number)) {
                insist(|| attached.call.send(Command::leave(name)));
            }
        }
        Reply::Done
    }

    /// Those without a stream need no relay, and call control is told of the others.
    pub fn leaving(&self, key: u64, time: Duration) -> Reply {
        let mut trunks = self.attached.lock();
        let Some(attached) = trunks.get(&key) else { return Reply::Detached };
        if time.is_zero() {
            attached.drop_members(&self.membership);
            trunks.remove(&key);
            return Reply::Done;
        }
        let (streams, others): (Vec<_>, Vec<_>) =
            attached.present().partition(|(_, it)| it.has_media);
        others.into_iter().for_each(|(name, _)| insist(|| attached.call.disconnect(name)));
        let mut names: Vec<_> = streams.into_iter().map(|(name, _)| name).collect();
        names.sort();
        insist(|| attached.call.loosen(names.clone(), time));
        Reply::Done
    }

    pub async fn reconnect(
        &self,
        key: u64,
        who: Name,
        rtp: &RtpSettings,
    ) -> Result<Reply, Problem> {
        let found = self.attached.lock().get(&key).map(|attached| {
            (
                attached.call.clone(),
                attached.trunk.clone(),
                attached.members.get(&who).and_then(|it| it.number.upgrade()),
            )
        });
        let Some((call, trunk, number)) = found else { return Ok(Reply::Detached) };
        rtp.check().map_err(Error::from)?;
        let number = number.ok_or(Refusal::UnknownParticipant)?;
        let mut remote = Remote::new(trunk, number, Some(rtp), true).map_err(Error::from)?;
        remote.prepare_to_succeed().map_err(Error::from)?;
        call.reconnect(who, rtp.codec, true, Box::new(remote), ())?.await?;
        if let Some(relayed) =
            self.attached.lock().get_mut(&key).and_then(|it| it.members.get_mut(&who))
        {
            relayed.has_media = true;
        }
        Ok(Reply::Done)
    }

    pub fn members(&self, id: Name, key: u64) -> Reply {
        match self.attached.lock().get(&key) {
            Some(attached) if attached.call.is_ongoing() => {
                self.membership.departures.were_told_to(&id, attached.node);
                let numbers = attached.members.values().filter_map(|it| it.number.upgrade());
                Reply::Members(numbers.map(|number| *number).collect())
            }
            _ if self.membership.gallery.source(&id).is_some() => Reply::Detached,
            None if self.membership.node.engine.call(&id).is_some() => Reply::Detached,
            _ => Reply::Ended,
        }
    }

    /// Everyone whom a relay takes to be in the call.
    pub fn known_to_relays(&self, id: Name) -> Vec<Departure> {
        let trunks = self.attached.lock();
        let of_call = trunks.values().filter(|attached| attached.call.id() == id);
        let members = of_call.flat_map(|it| it.members.keys().map(|name| (it.node, *name)));
        members.chain(self.membership.departures.of(&id)).collect()
    }

    pub fn relays_of(&self, id: Name) -> Vec<Name> {
        self.attached
            .lock()
            .values()
            .filter(|attached| attached.call.id() == id && !attached.members.is_empty())
            .map(|attached| attached.node)
            .collect()
    }

    /// The relay on which a participant's media ends, if it is not here.
    pub fn relay_of(&self, id: Name, who: &Name) -> Option<Name> {
        let has = |attached: &&Attached| {
            attached.call.id() == id
                && attached.members.get(who).is_some_and(|it| it.number.strong_count() > 0)
        };
        self.attached.lock().values().find(has).map(|attached| attached.node)
    }

    /// Of everyone who is in the call through a relay.
    pub fn places(&self, id: Name) -> HashMap<Name, Place> {
        let trunks = self.attached.lock();
        let of_call = trunks.values().filter(|attached| attached.call.id() == id);
        let places = of_call.flat_map(|attached| {
            let place =
                |it: &Relayed| Place { node: attached.node, has_media: it.has_media, phone: None };
            attached.present().map(move |(name, relayed)| (name, place(relayed)))
        });
        places.collect()
    }

    pub fn supervise(&self) {
        self.membership.departures.forget_ended_calls();
        self.attached.lock().retain(|_, attached| {
            for (name, _) in attached.members.extract_if(|_, it| it.number.strong_count() == 0) {
                self.membership.departures.add(&attached.call, (attached.node, name));
            }
            let is_lost = !attached.members.is_empty()
                && clock::now().saturating_sub(attached.trunk.heard.load(Ordering::Relaxed))
                    > SILENCE;
            if is_lost {
                warn!(
                    call = attached.call.id().as_str(),
                    node = attached.node.as_str(),
                    "a relay is lost, with its participants"
                );
                attached.drop_members(&self.membership);
            }
            !is_lost && attached.call.is_ongoing()
        });
    }
}
