//! Bringing a relay's participants into its call, and changing their streams.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use futures_util::future::join_all;
use tracing::warn;

use super::{
    fanout::Change,
    gallery::Doubt,
    messages::{Ask, Reply},
    peer::Peer,
};
use crate::{
    Command, Name, Participant, Priority, Refusal, RtpSettings, RtpStream, clock,
    rtp::{Endpoint, RtpConnection},
    server::{
        node::Stream,
        problem::Problem,
        requests::{Joined, NewParticipant, RtpPatch, StreamView},
    },
};

use super::relay::{Link, Member, Relay};

/// Well within the anchor's queue.
const REJOIN_AT_ONCE: usize = 256;

impl Relay {
    async fn open_port(
        &self,
        participant: &Participant,
        rtp: &RtpSettings,
    ) -> Result<Arc<Endpoint>, Problem> {
        let (node, level) = (&self.membership.node, *self.tenancy.level.lock());
        if let Some(opened) = node.open_free_port(rtp.remote, level) {
            return opened;
        }
        if !self.anchor.is_of_first_release() {
            let participant =
                Box::new(Participant { codec: Some(rtp.codec), ..participant.clone() });
            self.membership
                .client
                .ask(&self.anchor, &Ask::Consider { call: self.id, participant })
                .await?;
        }
        self.with_level(|level| node.open_port(rtp.remote, level)).await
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
            Some(rtp) => Some(self.open_port(&new.participant, rtp).await?),
            None => None,
        };
        let (name, role, member) =
            (new.participant.name, new.participant.role, Member { new, endpoint });
        if self.link.is_none() {
            self.attach().await?;
        }
        let (number, connection) = (next_number(), self.connection_of(&member)?);
        self.announce(number, &member).await?;
        let rtp = self.admit(number, member, connection);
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
        let rtp = patch.apply_to(member.new.rtp.as_ref(), member.new.participant.codec)?;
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
        self.membership.fanout.send(Change::add(link.key, number, connection));
        let stream =
            Stream { handle: RtpStream::new(&endpoint), settings: rtp.clone(), is_sip: false };
        node.streams.insert(self.id, who, stream);
        member.new.rtp = Some(rtp);
        member.endpoint = Some(endpoint);
        Ok(true)
    }

    fn link(&self) -> Result<&Link, Problem> {
        Ok(self.link.as_ref().ok_or(Refusal::NoCall)?)
    }

    fn connection_of(
        &self,
        Member { new, endpoint }: &Member,
    ) -> Result<Option<RtpConnection>, Problem> {
        let encoders = &self.link()?.encoders;
        let connection = endpoint.as_ref().zip(new.rtp.as_ref()).map(|(endpoint, rtp)| {
            endpoint.port.let_to(self.tenancy.clone());
            RtpConnection::new(endpoint, rtp, self.legacy.settings.rate, encoders)
        });
        connection.transpose().map_err(|why| Problem::from(why).inside("rtp"))
    }

    /// Brings a member into the call over the trunk.
    async fn announce(&self, number: u32, member: &Member) -> Result<(), Problem> {
        let ask =
            Ask::Join { key: self.link()?.key, number, member: Box::new(member.for_anchor()) };
        match self.membership.client.ask(&self.anchor, &ask).await? {
            Reply::Done => Ok(()),
            _ => Err(self.anchor.unreachable("it has given up the trunk; try again")),
        }
    }

    /// Starts the audio of a member whom the anchor has taken.
    fn admit(
        &mut self,
        number: u32,
        member: Member,
        connection: Option<RtpConnection>,
    ) -> Option<StreamView> {
        let (membership, link) = (&self.membership, self.link.as_ref()?);
        link.heard.fetch_max(clock::now(), Ordering::Relaxed);
        connection
            .into_iter()
            .for_each(|it| membership.fanout.send(Change::add(link.key, number, it)));
        membership.gallery.doubt(self.id, Doubt::Details);
        let view = member.endpoint.as_ref().zip(member.new.rtp.as_ref()).map(|(endpoint, rtp)| {
            let stream =
                Stream { handle: RtpStream::new(endpoint), settings: rtp.clone(), is_sip: false };
            membership.node.streams.insert(self.id, member.new.participant.name, stream)
        });
        self.legacy.members.insert(number, member);
        view
    }

    /// Brings every member into the call over a new trunk. Those whom the anchor refuses are let go.
    pub async fn announce_all(&mut self) -> Result<(), Problem> {
        let mut all = Vec::new();
        for (old, member) in &self.legacy.members {
            all.push((*old, next_number(), self.connection_of(member)?));
        }
        let numbered = all.iter().map(|(old, number, _)| (*number, &self.legacy.members[old]));
        let refusals = self.ask_to_rejoin(numbered.collect()).await?;
        let mut members = std::mem::take(&mut self.legacy.members);
        for ((old, number, connection), refusal) in all.into_iter().zip(refusals) {
            match (members.remove(&old), refusal) {
                (Some(member), None) => drop(self.admit(number, member, connection)),
                (Some(member), Some(reason)) => {
                    let who = member.new.participant.name;
                    warn!(call = self.id.as_str(), who = who.as_str(), %reason, "a participant cannot rejoin");
                }
                (None, _) => {}
            }
        }
        self.legacy.is_merging = false;
        self.mute_again().await;
        Ok(())
    }

    async fn mute_again(&mut self) {
        for who in std::mem::take(&mut self.legacy.muted) {
            if self.legacy.members.values().any(|it| it.new.participant.name == who) {
                let ask = Ask::Command {
                    call: self.id,
                    command: Box::new(Command::mute_dispatcher(who)),
                };
                if let Err(problem) = self.membership.client.ask(&self.anchor, &ask).await {
                    warn!(
                        call = self.id.as_str(),
                        who = who.as_str(),
                        problem = problem.error,
                        "a dispatcher is no longer muted"
                    );
                }
            }
        }
    }

    async fn ask_to_rejoin(
        &self,
        members: Vec<(u32, &Member)>,
    ) -> Result<Vec<Option<Refusal>>, Problem> {
        let is_ours = |who: Name| members.iter().any(|(_, it)| it.new.participant.name == who);
        let (client, talker) =
            (&self.membership.client, self.legacy.talker.filter(|it| is_ours(it.0)));
        let mut refusals = Vec::new();
        if self.anchor.is_of_first_release() {
            for outcome in
                join_all(members.iter().map(|(number, it)| self.announce(*number, it))).await
            {
                refusals
                    .push(outcome.err().map(|problem| problem.reason.ok_or(problem)).transpose()?);
            }
            if let Some((who, priority)) = talker {
                let priority = if self.legacy.emergency {
                    priority
                } else {
                    priority.min(Priority::Privileged)
                };
                let command = Box::new(Command::uplink_request(who, priority));
                client.ask(&self.anchor, &Ask::Command { call: self.id, command }).await?;
            }
            return Ok(refusals);
        }
        for part in members.chunks(REJOIN_AT_ONCE) {
            let members = part.iter().map(|(number, it)| (*number, it.for_anchor())).collect();
            let talker = talker
                .filter(|(who, _)| part.iter().any(|(_, it)| it.new.participant.name == *who));
            let ask = Ask::Rejoin {
                key: self.link()?.key,
                members,
                talker,
                is_merging: self.legacy.is_merging,
            };
            match client.ask(&self.anchor, &ask).await? {
                Reply::Rejoined(more) => refusals.extend(more),
                _ => return Err(self.anchor.unreachable("it has given up the trunk")),
            }
        }
        Ok(refusals)
    }
}

fn next_number() -> u32 {
    static NUMBERS: AtomicU64 = AtomicU64::new(1);
    NUMBERS.fetch_add(1, Ordering::Relaxed) as u32
}

impl Member {
    fn for_anchor(&self) -> NewParticipant {
        NewParticipant { rtp: self.new.rtp.as_ref().map(without_keys), ..self.new.clone() }
    }
}

/// SRTP ends here, so the anchor needs no keys.
fn without_keys(rtp: &RtpSettings) -> RtpSettings {
    RtpSettings { srtp: None, ..rtp.clone() }
}
