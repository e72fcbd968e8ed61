//! Would-be talkers to whom a base station has granted the uplink ahead of the network. They are
//! mixed until the contention is settled (TS 43.068, 4.2.2.1).

use super::{Host, Session, roster::Slot, timers::Timer};
use crate::{
    EventKind, Priority, Refusal, Role,
    mixer::{ALL_UPLINKS, Mix, UPLINKS},
};

/// The request that settles an early grant comes within this time, or never.
const PATIENCE_MS: u64 = 2000;

#[derive(Clone, Copy)]
pub struct EarlyGrant {
    /// A subscriber, or a cell.
    pub slot: Slot,
    priority: Priority,
    until_ms: u64,
}

impl<L> Session<L> {
    pub(super) fn grant_early(
        &mut self,
        slot: Slot,
        priority: Priority,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        if self.role(slot) != Role::Cell && !self.roster[slot].may_talk_at(priority) {
            return Err(Refusal::NotAuthorized);
        }
        if self.is_talker(slot) || self.talker.as_ref().is_some_and(|it| it.priority > priority) {
            return Err(Refusal::Busy);
        }
        let place = match self.early_place_of(slot) {
            Some(own) => own,
            None => self.make_early_place(slot, priority, host)?,
        };
        let priority = self.early[place].map_or(priority, |own| own.priority.max(priority));
        self.early[place] =
            Some(EarlyGrant { slot, priority, until_ms: self.now_ms + PATIENCE_MS });
        self.mixer.has_early = true;
        if priority == Priority::Emergency {
            self.set_timer(Timer::NoVoice, None);
        }
        self.emit_for(host, slot, EventKind::EarlyGrantStarted { priority });
        if self.role(slot) == Role::Subscriber {
            self.route(slot, Mix::Dispatchers);
        }
        Ok(())
    }

    /// A free place, or else that of the latest of a lower priority. A cell's claim is unchecked, and
    /// yields to a subscriber's.
    fn make_early_place(
        &mut self,
        slot: Slot,
        priority: Priority,
        host: &mut dyn Host<L>,
    ) -> Result<usize, Refusal> {
        let rank = |slot, priority| (priority, self.role(slot) == Role::Subscriber);
        let strength =
            |it: &EarlyGrant| (rank(it.slot, it.priority), std::cmp::Reverse(it.until_ms));
        let weakest = (0..self.early.len())
            .min_by_key(|&place| self.early[place].as_ref().map(strength))
            .filter(|&place| {
                self.early[place].is_none_or(|it| strength(&it).0 < rank(slot, priority))
            })
            .ok_or(Refusal::Busy)?;
        self.end_early_grant(weakest, host);
        for voice in &mut self.mixer.early[weakest * UPLINKS..][..UPLINKS] {
            voice.change_speaker();
        }
        Ok(weakest)
    }

    fn early_place_of(&self, slot: Slot) -> Option<usize> {
        self.early.iter().position(|early| early.is_some_and(|early| early.slot == slot))
    }

    /// Ends the early grant that a request has answered: the subscriber's own, or their cell's.
    /// Gives its place.
    pub(super) fn settle_early_grant(
        &mut self,
        slot: Slot,
        asked: Priority,
        host: &mut dyn Host<L>,
    ) -> Option<usize> {
        if !self.mixer.has_early {
            return None;
        }
        let cell = self.roster[slot].participant.cell.and_then(|cell| self.find_cell(&cell));
        // A lower request from that cell is someone else's.
        let is_theirs = |&place: &usize| self.early[place].is_some_and(|it| it.priority <= asked);
        let of_cell = cell.and_then(|cell| self.early_place_of(cell)).filter(is_theirs);
        let own = self.early_place_of(slot);
        for place in [own, of_cell].into_iter().flatten() {
            self.end_early_grant(place, host);
        }
        own.or(of_cell)
    }

    /// The new talker goes on in the voices that they had at `place`, without a fade.
    pub(super) fn promote_early_voices(&mut self, place: usize) {
        self.mixer.uplinks.swap_with_slice(&mut self.mixer.early[place * UPLINKS..][..UPLINKS]);
    }

    /// Says whether there were any.
    pub(super) fn end_early_grants(
        &mut self,
        host: &mut dyn Host<L>,
        is_over: impl Fn(&EarlyGrant) -> bool,
    ) -> bool {
        let mut has_ended = false;
        for place in 0..self.early.len() {
            if self.early[place].as_ref().is_some_and(&is_over) {
                self.end_early_grant(place, host);
                has_ended = true;
            }
        }
        has_ended
    }

    pub(super) fn end_early_grants_below(&mut self, priority: Priority, host: &mut dyn Host<L>) {
        self.end_early_grants(host, |early| early.priority < priority);
    }

    pub(super) fn end_stale_early_grants(&mut self, host: &mut dyn Host<L>) {
        let now_ms = self.now_ms;
        self.end_early_grants(host, |early| early.until_ms <= now_ms);
    }

    fn end_early_grant(&mut self, place: usize, host: &mut dyn Host<L>) {
        if let Some(early) = self.early[place].take() {
            self.emit_for(host, early.slot, EventKind::EarlyGrantEnded);
            self.route(early.slot, Mix::Full);
        }
    }

    /// Who is heard on each of the mixer's uplinks. A channel that several share stands once.
    pub(super) fn uplink_channels(&self) -> [Option<Slot>; ALL_UPLINKS] {
        let mut channels = [None; ALL_UPLINKS];
        if let Some(talker) = &self.talker {
            channels[..UPLINKS].copy_from_slice(&talker.channels());
        }
        for (place, early) in self.early.iter().enumerate() {
            let Some(EarlyGrant { slot, .. }) = *early else { continue };
            let theirs = match self.role(slot) {
                Role::Cell => [None, Some(slot)],
                _ => [Some(slot), self.carrier_of(slot)],
            };
            let theirs = theirs.map(|channel| channel.filter(|_| !channels.contains(&channel)));
            channels[(1 + place) * UPLINKS..][..UPLINKS].copy_from_slice(&theirs);
        }
        channels
    }

    pub(super) fn hear_early_grants(&mut self, length: usize, host: &mut dyn Host<L>) {
        if !self.mixer.has_early {
            return;
        }
        for (index, channel) in self.uplink_channels().into_iter().enumerate().skip(UPLINKS) {
            self.mixer.uplink(index).begin_frame();
            let (Some(slot), Some(early)) = (channel, self.early[index / UPLINKS - 1]) else {
                self.mixer.uplink(index).rest(length);
                continue;
            };
            self.read(slot, index % UPLINKS, length, host);
            let own_gain = if slot == early.slot { 1.0 } else { self.roster[early.slot].gain };
            self.speak_on_uplink(index, slot, own_gain * self.roster[slot].gain, length);
        }
        self.mixer.has_early = self.early.iter().any(Option::is_some)
            || self.mixer.early.iter().any(|voice| voice.is_audible());
    }
}
