//! [`Calls`] for many nodes: each request goes to the node where it belongs.

use std::{
    collections::BTreeMap,
    io,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use axum::response::Response;
use futures_util::future::join_all;
use serde_json::json;
use tokio::time::timeout;
use tracing::{info, warn};

use super::{
    anchors::{Anchor, Cluster},
    client::Onward,
    membership::ROUND,
    messages::{Ask, Reply},
    peer::Peer,
    picture::Picture,
    records,
    states::renumber,
};
use crate::{
    CallHandle, Command, EventKind, GroupState, Name, Role,
    server::{
        brief,
        calls::{Answer, Asked, Calls, Listing, Outcome, Placed, RecordFile, Started},
        config::{Config, SipAddresses},
        peers::Sender,
        problem::Problem,
        requests::{
            CallView, Caused, Health, Joined, NewCall, NewParticipant, ParticipantView, Patch,
            Phone, RecordSearch, Records,
        },
    },
};

/// A set-up waits this much longer than a dead anchor's flag lasts.
const SET_UP_PATIENCE: Duration = Duration::from_secs(3);
const TAKEOVER_PATIENCE: Duration = Duration::from_secs(1);

#[async_trait]
impl Calls for Cluster {
    async fn start(&self, new: Asked<NewCall>) -> Result<Started, Problem> {
        let patience = self.membership.etcd.view.borrow().lease + SET_UP_PATIENCE;
        let (mut must_try_here, start) = (new.via.is_some(), Instant::now());
        loop {
            let peer = match self.choose_anchor(&new.what, must_try_here).await? {
                Anchor::Here(call) => {
                    return Ok(Started {
                        call: Answer::Own(self.view(&call).await?),
                        is_new: call.is_new(),
                    });
                }
                Anchor::Elsewhere(peer) => peer,
            };
            let last_event = self.last_event();
            match self.membership.client.pass_on(&peer, Onward::start(&new)).await.flatten() {
                Ok(mut passed) => {
                    renumber(&mut passed.body, last_event);
                    return Ok(Started { is_new: passed.is_created, call: passed.answer() });
                }
                // A node that is gone, full or shutting down leaves the call to this one.
                Err(problem) if problem.is_unavailable() && start.elapsed() < patience => {}
                Err(problem) => return Err(problem),
            }
            if std::mem::replace(&mut must_try_here, true) {
                tokio::time::sleep(ROUND).await;
            }
        }
    }

    async fn place(&self, new: &NewCall) -> Result<Placed, Problem> {
        Ok(match self.choose_anchor(new, false).await? {
            Anchor::Here(call) => Placed::Here(call),
            Anchor::Elsewhere(peer) => {
                Placed::Elsewhere { sip: SipAddresses { plain: peer.sip, tls: peer.sip_tls } }
            }
        })
    }

    async fn list(&self, via: Option<Sender>, others: Option<usize>) -> Listing {
        let own = self.membership.node.engine.calls();
        let own = own.iter().map(async |call| {
            Some((call.id(), brief::of(Answer::Own(self.view(call).await.ok()?), others)))
        });
        let mut calls: BTreeMap<_, _> = join_all(own).await.into_iter().flatten().collect();
        let mut unreachable = None;
        if via.is_none() {
            self.add_listed_elsewhere(&mut calls, others).await;
            unreachable = Some(self.add_unlisted(&mut calls, others).await);
        }
        let calls = calls.into_values().collect();
        Listing { calls, unreachable: unreachable.filter(|ids| !ids.is_empty()) }
    }

    async fn describe(&self, id: Name, via: Option<Sender>) -> Outcome<CallView> {
        self.at_anchor(id, |anchor| async move {
            match anchor {
                Anchor::Here(call) => self.view(&call).await.map(Answer::Own),
                Anchor::Elsewhere(peer) => {
                    let (client, last_event) = (&self.membership.client, self.last_event());
                    let mut passed = client.pass_on(&peer, Onward::describe(id, via)).await??;
                    renumber(&mut passed.body, last_event);
                    Ok(passed.answer())
                }
            }
        })
        .await
    }

    async fn participant(
        &self,
        id: Name,
        who: Name,
        via: Option<Sender>,
    ) -> Outcome<ParticipantView> {
        self.at_anchor(id, |anchor| async move {
            match anchor {
                Anchor::Here(call) => {
                    let mut view = [self.membership.node.view_of(&call, who).await?];
                    self.locate_streams(id, Some(who), &mut view).await;
                    let [view] = view;
                    Ok(Answer::Own(view))
                }
                Anchor::Elsewhere(peer) => {
                    self.pass_on(&peer, Onward::participant(id, who, via)).await
                }
            }
        })
        .await
    }

    async fn release(&self, id: Name, via: Option<Sender>) -> Outcome<Caused> {
        self.at_anchor(id, |anchor| async move {
            match anchor {
                Anchor::Here(_) => self.membership.node.release(id, via).await,
                Anchor::Elsewhere(peer) => self.pass_on(&peer, Onward::release(id, via)).await,
            }
        })
        .await
    }

    async fn join(&self, id: Name, new: Asked<NewParticipant>) -> Outcome<Joined> {
        self.at_anchor(id, |anchor| self.join_with(anchor, id, new.clone())).await
    }

    async fn leave(&self, id: Name, who: Name, via: Option<Sender>) -> Outcome<Caused> {
        self.at_anchor(id, |anchor| async move {
            match anchor {
                Anchor::Here(call) => {
                    self.note_departure(&call, who);
                    self.membership.node.leave(id, who, via).await
                }
                Anchor::Elsewhere(peer) => self.pass_on(&peer, Onward::leave(id, who, via)).await,
            }
        })
        .await
    }

    async fn command(&self, id: Name, command: Asked<Command>) -> Outcome<Caused> {
        let attempt =
            || self.at_anchor(id, |anchor| self.command_with(anchor, id, command.clone()));
        // Asking twice for the uplink does no harm, and an emergency must not wait for a dead anchor.
        if !matches!(command.what, Command::UplinkRequest { .. } | Command::UplinkRelease { .. }) {
            return attempt().await;
        }
        let mut replaced = std::pin::pin!(self.replacement(id));
        let problem = tokio::select! {
            outcome = attempt() => match outcome {
                Err(problem) if problem.is_unavailable() => problem,
                outcome => return outcome,
            },
            () = &mut replaced => return attempt().await,
        };
        timeout(TAKEOVER_PATIENCE, replaced).await.map_err(|_| problem)?;
        attempt().await
    }

    async fn change(&self, id: Name, who: Name, patch: Asked<Patch>) -> Result<(), Problem> {
        self.at_anchor(id, |anchor| self.change_with(anchor, id, who, patch.clone())).await
    }

    async fn announce(&self, id: Name, file: Asked<()>) -> Outcome<Caused> {
        let file = &file;
        self.at_anchor(id, |anchor| async move {
            match anchor {
                Anchor::Here(_) => self.membership.node.announce(id, file.clone()).await,
                Anchor::Elsewhere(peer) => self.pass_on(&peer, Onward::announce(id, file)).await,
            }
        })
        .await
    }

    fn is_emergency(&self, id: &Name) -> bool {
        self.membership.node.is_emergency(id)
            || self.membership.gallery.look_at(id, Picture::is_emergency) == Some(true)
    }

    fn groups(&self, id: Option<&Name>, cell: Option<&Name>) -> Vec<GroupState> {
        let mut groups = self.membership.node.groups(id, cell);
        for group in &mut groups {
            group.ongoing |= self.membership.anchor_of(&group.reference).is_some()
                || self.membership.gallery.source(&group.reference).is_some();
        }
        groups
    }

    async fn phones_elsewhere(&self, who: Name) -> Vec<Phone> {
        let (peers, ask) = (self.membership.peers_heard(), Ask::Phones { who });
        let peers: Vec<_> = peers.into_iter().filter(|peer| !peer.is_of_first_release()).collect();
        let mut phones = self.membership.recalled.of(&who);
        if !phones.is_empty() {
            return phones;
        }
        for reply in join_all(peers.iter().map(|peer| self.membership.client.ask(peer, &ask))).await
        {
            match reply {
                Ok(Reply::Phones(more)) => phones.extend(more),
                Ok(_) => {}
                Err(problem) => info!(
                    who = who.as_str(),
                    problem = problem.error,
                    "a node has not said which phones it has"
                ),
            }
        }
        phones
    }

    async fn records(&self, search: RecordSearch) -> Result<Records, Problem> {
        let mut all = self.membership.node.records(search.clone()).await?;
        records::add_others(&self.membership, search, &mut all).await;
        Ok(all)
    }

    async fn record_file(&self, file: RecordFile<'_>) -> Result<Option<Response>, Problem> {
        Ok(match self.membership.node.record_file(file).await? {
            None if file.via.is_none() => records::fetch(&self.membership, file).await,
            own => own,
        })
    }

    fn health(&self) -> Health {
        let mut health = self.membership.node.health();
        health.warnings.extend(self.membership.warnings());
        health
    }

    fn reload(&self, config: Config) {
        match config.register.source {
            Some(register) => self.membership.etcd.publish(register),
            None => warn!("the file has no group, so the shared register stays"),
        }
    }

    fn reload_certificates(&self, config: &Config) -> io::Result<bool> {
        self.membership.client.reload(&config.cluster)?;
        self.membership.etcd.reload(&config.cluster)?;
        Ok(config.cluster.authority.is_some())
    }

    async fn hand_over(&self, deadline: Instant) {
        self.membership.leaves_at.get_or_init(|| deadline);
        self.handover().hand_over_all(deadline).await;
    }

    async fn finish(&self) {
        self.relays.finish().await;
        self.membership.etcd.leave().await;
    }
}

impl Cluster {
    async fn pass_on<T>(&self, peer: &Peer, onward: Onward) -> Outcome<T> {
        Ok(self.membership.client.pass_on(peer, onward).await??.answer())
    }

    /// Media ends on the node that serves the participant's cell, for a dispatcher on the anchor,
    /// and otherwise on the node that was asked. One that is shutting down leaves it to the anchor.
    async fn join_with(
        &self,
        anchor: Anchor,
        id: Name,
        new: Asked<NewParticipant>,
    ) -> Outcome<Joined> {
        let (membership, participant) = (&self.membership, &new.what.participant);
        let cell = match participant.role {
            Role::Dispatcher => None,
            Role::Cell => Some(participant.name),
            _ => participant.cell,
        };
        let host = cell.filter(|_| new.via.is_none()).and_then(|cell| membership.server_of(&cell));
        if let Some(host) = host.and_then(|host| membership.peer(&host)) {
            let _turn = self.join_turns.wait(id, host.name, participant.role).await;
            if !membership.is_silent(&host)
                && let Ok(answered) = membership.client.pass_on(&host, Onward::join(id, &new)).await
            {
                return Ok(answered?.answer());
            }
        }
        let mut joined = match anchor {
            Anchor::Here(call) => membership.node.admit(&call, new.what).await?,
            Anchor::Elsewhere(peer)
                if participant.role == Role::Dispatcher || membership.node.is_draining() =>
            {
                let _turn = self.join_turns.wait(id, peer.name, participant.role).await;
                return self.pass_on(&peer, Onward::join(id, &new)).await;
            }
            Anchor::Elsewhere(peer) => self.relays.join(id, peer, new.what).await?,
        };
        if let Some(rtp) = &mut joined.rtp {
            rtp.node = Some(membership.own.name);
        }
        Ok(Answer::Own(joined))
    }

    /// A stream is changed on the node where it ends, and all else on the anchor.
    async fn change_with(
        &self,
        anchor: Anchor,
        id: Name,
        who: Name,
        patch: Asked<Patch>,
    ) -> Result<(), Problem> {
        let membership = &self.membership;
        // The stream is changed first, and must stay as it is if the rest will be refused.
        if let (Anchor::Elsewhere(anchor), Patch { change: Some(change), rtp: Some(_) }) =
            (&anchor, &patch.what)
            && !anchor.is_of_first_release()
        {
            let ask = Ask::ConsiderChange { call: id, who, change: change.clone() };
            membership.client.ask(anchor, &ask).await?;
        }
        let peer = match (anchor, &patch.what.rtp) {
            (Anchor::Here(_), rtp) => {
                match rtp.as_ref().and_then(|_| self.trunks.relay_of(id, &who)) {
                    Some(relay) => membership
                        .peer(&relay)
                        .ok_or_else(|| Problem::unavailable(format!("the node {relay} is gone")))?,
                    None => return membership.node.change(id, who, patch).await,
                }
            }
            (Anchor::Elsewhere(anchor), Some(rtp))
                if self.relays.change_stream(id, who, rtp.clone()).await? =>
            {
                let Some(change) = patch.what.change else { return Ok(()) };
                let written = json!(change).to_string().into();
                let rest =
                    Asked { what: Patch { change: Some(change), rtp: None }, written, via: None };
                return self.pass_on::<()>(&anchor, Onward::change(id, who, &rest)).await.map(drop);
            }
            (Anchor::Elsewhere(anchor), _) => anchor,
        };
        self.pass_on::<()>(&peer, Onward::change(id, who, &patch)).await.map(drop)
    }

    async fn command_with(
        &self,
        anchor: Anchor,
        id: Name,
        command: Asked<Command>,
    ) -> Outcome<Caused> {
        if let (Anchor::Here(call), Command::Leave { who, .. }) = (&anchor, &command.what) {
            self.note_departure(call, *who);
        }
        match (anchor, command.via) {
            (Anchor::Here(_), None) => self.membership.node.command(id, command).await,
            (Anchor::Here(call), Some(sender)) => {
                self.feeds.carry_out_for(sender.node, &call, command.what).await.map(Answer::Own)
            }
            (Anchor::Elsewhere(peer), _) => {
                let passed =
                    self.membership.client.pass_on(&peer, Onward::command(id, &command)).await??;
                // The anchor does not send our own data back to us.
                let caused = serde_json::from_value(passed.body.clone());
                for event in caused.into_iter().flat_map(|caused: Caused| caused.events) {
                    if matches!(event.kind, EventKind::Data { .. }) {
                        self.membership.gallery.take_answered(event);
                    }
                }
                Ok(passed.answer())
            }
        }
    }

    /// The call may have only just come here, and their relay not yet have brought them.
    fn note_departure(&self, call: &CallHandle, who: Name) {
        let (membership, id) = (&self.membership, call.id());
        let place = |picture: &Picture| Some(picture.figures.get(&who)?.place.as_ref()?.node);
        let is_relay = |node: &Name| *node != membership.own.name || self.relays.has_members(&id);
        if let Some(relay) = membership.gallery.look_at(&id, place).flatten().filter(is_relay) {
            membership.departures.add(call, (relay, who));
        }
    }
}
