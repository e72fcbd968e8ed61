//! Asking the other nodes what they have to do with a call, and whether they hear its anchor.

use std::time::Duration;

use futures_util::future::join_all;

use super::{
    client::{Lack, Onward},
    membership::Membership,
    messages::{Ask, Reply, Stance},
    peer::Peer,
};
use crate::Name;

const PATIENCE: Duration = Duration::from_millis(500);

pub struct Survey(Vec<(Peer, Result<Stance, Lack>)>);

pub async fn ask_one(
    membership: &Membership,
    peer: &Peer,
    call: Name,
    about: Name,
) -> Result<Stance, Lack> {
    let client = &membership.client;
    if peer.is_of_first_release() {
        let state =
            client.probe_with(peer, Onward::describe(call, None).no_further(), PATIENCE).await?;
        let is_anchor = state["anchor"] == peer.name.as_str();
        // It gives way to nothing but a flag.
        return Ok(Stance { is_anchor, has_flag: is_anchor, ..Stance::default() });
    }
    let life = membership.gallery.look_at(&call, |picture| picture.life).unwrap_or_default();
    match client.probe(peer, &Ask::Stance { call, about, life }, PATIENCE).await? {
        Reply::Stance(stance) => {
            stance.grave.inspect(|grave| membership.gallery.bury(call, *grave));
            Ok(stance)
        }
        _ => Err(Lack::Silent),
    }
}

impl Survey {
    /// `about` is the node that has been the anchor.
    pub async fn take(membership: &Membership, peers: Vec<Peer>, call: Name, about: Name) -> Self {
        let stances =
            join_all(peers.iter().map(|peer| ask_one(membership, peer, call, about))).await;
        Self(peers.into_iter().zip(stances).collect())
    }

    pub fn answers(&self) -> impl Iterator<Item = (&Peer, &Stance)> {
        self.0.iter().filter_map(|(peer, stance)| Some((peer, stance.as_ref().ok()?)))
    }

    pub fn is_complete(&self) -> bool {
        self.answers().count() == self.0.len()
    }

    /// Of several, the one with the flag.
    pub fn anchor(&self) -> Option<&Peer> {
        let anchors = self.answers().filter(|(_, stance)| stance.is_anchor);
        anchors.max_by_key(|(_, stance)| stance.has_flag).map(|(peer, _)| peer)
    }

    /// `None` if it was not asked.
    pub fn of(&self, node: &Peer) -> Option<&Result<Stance, Lack>> {
        self.0.iter().find(|(peer, _)| peer == node).map(|(_, stance)| stance)
    }

    /// Whether any node hears the one that has been the anchor, or `None` if no node can tell.
    pub fn is_heard(&self) -> Option<bool> {
        self.answers().filter_map(|(_, stance)| stance.hears).reduce(|one, other| one || other)
    }

    /// Those who have participants of their own in the call.
    pub fn relays(&self) -> impl Iterator<Item = (&Peer, &Stance)> {
        self.answers().filter(|(_, stance)| stance.is_relay)
    }
}
