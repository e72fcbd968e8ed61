//! Who is in a call. It allocates only in [`Roster::with_room`], which the audio thread leaves to
//! others.

use std::ops::{Index, IndexMut};

use super::{reception::Reception, succession::Tenure};
use crate::{Participant, Priority, Role, dsp, dsp::cache::prefetch, mixer::Mix};

pub const MAX_PARTICIPANTS: usize = 10_000;
/// The places beyond the limit are for those whom an emergency needs.
pub const MOST_MEMBERS: usize = MAX_PARTICIPANTS + 256;
pub const FIRST_ROOM: usize = 12;

/// A place in the roster, valid until its member has been removed.
pub type Slot = usize;

pub struct Member<L> {
    pub participant: Participant,
    pub leg: L,
    pub tenure: Tenure,
    pub gain: f32,
    /// The gain at which they were last mixed on the uplink.
    pub mixed_gain: Option<f32>,
    /// The register knows them in this role.
    pub is_listed: bool,
    /// They were in a plain call that has become a group's, and have no subscription for it.
    pub only_listens: bool,
    /// Audio can come on their own leg.
    pub can_speak: bool,
    pub reception: Reception,
    pub hears: Mix,
    /// What they heard before, and the frame in which that changed.
    pub heard: (Mix, u64),
    /// The last frame in which they were asked for audio.
    pub read_in_frame: Option<u64>,
}

impl<L> Member<L> {
    pub fn new(participant: Participant, leg: L) -> Self {
        Self {
            gain: dsp::amplitude(participant.gain_db),
            mixed_gain: None,
            participant,
            leg,
            tenure: Tenure::Firm,
            is_listed: false,
            only_listens: false,
            can_speak: false,
            reception: Reception::default(),
            hears: Mix::Silence,
            heard: (Mix::Silence, 0),
            read_in_frame: None,
        }
    }

    pub fn redescribe(&mut self, participant: Participant) {
        self.gain = dsp::amplitude(participant.gain_db);
        self.participant = participant;
    }

    pub fn may_talk_at(&self, priority: Priority) -> bool {
        let participant = &self.participant;
        participant.role == Role::Subscriber
            && priority <= participant.priority
            && !self.only_listens
    }
}

pub struct Roster<L> {
    slots: Vec<Option<Member<L>>>,
    /// Those who have not left, sorted by name.
    present: Vec<Slot>,
    /// Those who left in this frame, and stay to hear its fade-out.
    leaving: Vec<Slot>,
    vacant: Vec<Slot>,
}

impl<L> Roster<L> {
    pub fn with_room(room: usize) -> Self {
        Self {
            slots: Vec::with_capacity(room),
            present: Vec::with_capacity(room),
            leaving: Vec::with_capacity(room),
            vacant: Vec::with_capacity(room),
        }
    }

    pub fn prefetch(&self, most: usize) {
        prefetch(&self.slots[..most.min(self.slots.len())]);
    }

    pub fn legs(&self, most: usize) -> impl Iterator<Item = &L> {
        self.slots.iter().take(most).flatten().map(|member| &member.leg)
    }

    pub fn room(&self) -> usize {
        self.slots.capacity()
    }

    /// Moves into `larger`, an empty roster, and leaves the old storage there to be dropped.
    pub fn move_into(&mut self, larger: &mut Self) {
        larger.slots.append(&mut self.slots);
        larger.present.append(&mut self.present);
        larger.leaving.append(&mut self.leaving);
        larger.vacant.append(&mut self.vacant);
        std::mem::swap(self, larger);
    }

    /// Makes room for `more` joins. This may allocate.
    pub fn reserve(&mut self, more: usize) {
        let needed = self.occupied() + more;
        if needed > self.room() {
            self.move_into(&mut Self::with_room(needed.next_power_of_two()));
        }
    }

    /// How many slots are in use, leavers included.
    pub fn occupied(&self) -> usize {
        self.present.len() + self.leaving.len()
    }

    pub(super) fn is_full(&self, limit: usize) -> bool {
        self.present.len() >= limit || self.occupied() == self.room()
    }

    fn search(&self, name: &str) -> Result<usize, usize> {
        self.present.binary_search_by(|&slot| self[slot].participant.name.as_str().cmp(name))
    }

    pub(super) fn find(&self, name: &str) -> Option<Slot> {
        self.search(name).ok().map(|index| self.present[index])
    }

    pub(super) fn find_leaver(&self, name: &str) -> Option<Slot> {
        self.leaving.iter().copied().find(|&slot| self[slot].participant.name.as_str() == name)
    }

    /// The roster must not be full, and the name must be new.
    pub(super) fn insert(&mut self, member: Member<L>) -> Slot {
        let (Ok(index) | Err(index)) = self.search(&member.participant.name);
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(member);
        self.present.insert(index, slot);
        slot
    }

    pub(super) fn mark_leaving(&mut self, slot: Slot) {
        self.present.retain(|&other| other != slot);
        self.leaving.push(slot);
    }

    pub(super) fn take_leaver(&mut self) -> Option<Member<L>> {
        let slot = self.leaving.pop()?;
        self.vacant.push(slot);
        self.slots[slot].take()
    }

    /// Those who have not left, by name.
    pub(super) fn present(&self) -> &[Slot] {
        &self.present
    }

    pub fn slot_count(&self) -> usize {
        self.slots.len()
    }

    /// Leavers are included.
    pub(super) fn members_in(
        &mut self,
        slots: std::ops::Range<usize>,
    ) -> impl Iterator<Item = &mut Member<L>> {
        self.slots[slots].iter_mut().flatten()
    }
}

impl<L> Index<Slot> for Roster<L> {
    type Output = Member<L>;

    fn index(&self, slot: Slot) -> &Member<L> {
        self.slots[slot].as_ref().expect("slots are forgotten before their members are removed")
    }
}

impl<L> IndexMut<Slot> for Roster<L> {
    fn index_mut(&mut self, slot: Slot) -> &mut Member<L> {
        self.slots[slot].as_mut().expect("slots are forgotten before their members are removed")
    }
}
