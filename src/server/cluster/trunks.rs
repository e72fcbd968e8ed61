//! The anchor's side of its relays: a trunk for each, and their participants in the call.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{Arc, Weak, atomic::Ordering},
};

use parking_lot::Mutex;
use tracing::warn;

use super::{
    membership::Membership,
    messages::Reply,
    seal::{End, Handshake},
    trunk::{Remote, Trunk},
};
use crate::{
    CallHandle, Command, Error, Name, Refusal, Role, RtpSettings,
    clock::{self, Micros},
    server::{problem::Problem, requests::NewParticipant},
};

/// A relay that has been silent for this long is lost, with its participants.
const SILENCE: Micros = 2_000_000;

struct Attached {
    call: CallHandle,
    node: Name,
    trunk: Arc<Trunk>,
    members: HashMap<Name, Weak<u32>>,
}

impl Attached {
    fn drop_members(&self) {
        for (name, _) in self.members.iter().filter(|(_, number)| number.strong_count() > 0) {
            while let Err(Error::QueueFull) = self.call.send(Command::leave(*name)) {
                std::thread::yield_now();
            }
        }
    }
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
    pub async fn attach(
        &self,
        id: Name,
        node: Name,
        relay: SocketAddr,
        key: u64,
        emergency: bool,
        relays_key: Option<String>,
    ) -> Result<Reply, Problem> {
        // A node that has just claimed the call has started it by the time the lock is free.
        drop(self.membership.claims.lock().await);
        let Some(call) = self.membership.node.engine.call(&id) else { return Ok(Reply::Ended) };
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
                .for_each(|(_, old)| old.drop_members());
            trunks.insert(key, attached);
        }
        if emergency {
            call.keep_emergency()?;
        }
        Ok(Reply::Attached {
            public_key,
            address,
            settings: Box::new(call.settings().clone()),
            emergency: emergency || call.state()?.await?.emergency,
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
            attached.members.insert(name, Arc::downgrade(&number));
        }
        Ok(Reply::Done)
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
                attached.members.get(&who).and_then(Weak::upgrade),
            )
        });
        let Some((call, trunk, number)) = found else { return Ok(Reply::Detached) };
        rtp.check().map_err(Error::from)?;
        let number = number.ok_or(Refusal::UnknownParticipant)?;
        let mut remote = Remote::new(trunk, number, Some(rtp), true).map_err(Error::from)?;
        remote.prepare_to_succeed().map_err(Error::from)?;
        call.reconnect(who, rtp.codec, true, Box::new(remote), ())?.await?;
        Ok(Reply::Done)
    }

    pub fn members(&self, id: Name, key: u64) -> Reply {
        match self.attached.lock().get(&key) {
            Some(attached) if attached.call.is_ongoing() => Reply::Members(
                attached
                    .members
                    .values()
                    .filter_map(|number| number.upgrade().map(|number| *number))
                    .collect(),
            ),
            None if self.membership.node.engine.call(&id).is_some() => Reply::Detached,
            _ => Reply::Ended,
        }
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
                && attached.members.get(who).is_some_and(|it| it.strong_count() > 0)
        };
        self.attached.lock().values().find(has).map(|attached| attached.node)
    }

    pub fn supervise(&self) {
        self.attached.lock().retain(|_, attached| {
            attached.members.retain(|_, number| number.strong_count() > 0);
            let is_lost = !attached.members.is_empty()
                && clock::now().saturating_sub(attached.trunk.heard.load(Ordering::Relaxed))
                    > SILENCE;
            if is_lost {
                warn!(
                    call = attached.call.id().as_str(),
                    node = attached.node.as_str(),
                    "a relay is lost, with its participants"
                );
                attached.drop_members();
            }
            !is_lost && attached.call.is_ongoing()
        });
    }
}
