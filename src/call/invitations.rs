//! Asking for a group's cells and dispatchers, until they have come (TS 42.068, 4 f; TS 43.068,
//! 11.3.1.1.2).

use std::time::Duration;

use super::{Host, Session, lifetime::Phase, roster::Slot, timers::Timer};
use crate::{EventKind, Name, Participant, Role, mixer::DISPATCHERS};

/// A cell that is lost is asked for this soon, if `retry_interval` is no shorter.
const AFTER_LOSS: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, Default, PartialEq)]
struct CellNeed {
    /// Counted only where cells are on demand.
    mobiles: u32,
    is_asked: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
struct Invitee {
    name: Name,
    is_called: bool,
    /// They were muted when they lost their leg with an anchor.
    is_muted: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Invitations {
    /// In the order of the area's cells.
    cells: Vec<CellNeed>,
    /// Those who have never come, in the order of the `establish` list.
    dispatchers: Vec<Invitee>,
    /// A dispatcher who has set the call up is still to join.
    pub keeps_a_seat: bool,
}

impl Invitations {
    pub fn new(cells: usize, dispatchers: impl Iterator<Item = Name>) -> Self {
        let mut invitees = Vec::<Invitee>::new();
        for name in dispatchers {
            if invitees.iter().all(|known| known.name != name) {
                invitees.push(Invitee { name, is_called: false, is_muted: false });
            }
        }
        Self { cells: vec![CellNeed::default(); cells], dispatchers: invitees, keeps_a_seat: false }
    }
}

impl<L> Session<L> {
    fn invitations(&mut self) -> Option<&mut Invitations> {
        self.establishment.as_mut().map(|set_up| &mut set_up.invitations)
    }

    /// Asks for each cell that is wanted and is not up.
    pub(super) fn ask_for_cells(&mut self, host: &mut dyn Host<L>) {
        for index in 0..self.settings.cells.len() {
            self.ask_for_cell(index, host);
        }
        self.set_timer(Timer::AskForCells, self.settings.retry_interval);
    }

    /// An emergency does not wait for a demand.
    pub(super) fn ask_for_remaining_cells(&mut self, host: &mut dyn Host<L>) {
        for index in 0..self.settings.cells.len() {
            if self.invitations().is_some_and(|all| !all.cells[index].is_asked) {
                self.ask_for_cell(index, host);
            }
        }
    }

    fn ask_for_cell(&mut self, index: usize, host: &mut dyn Host<L>) {
        let is_missing = self.is_cell_missing(index);
        let Some(need) = self.invitations().map(|all| &mut all.cells[index]) else { return };
        let repeated = need.is_asked;
        need.is_asked |= is_missing;
        if is_missing {
            let settings = &self.settings;
            let kind = EventKind::CellRequested {
                repeated,
                cipher_algorithm: settings.cipher_algorithm,
                group_key_number: settings.group_key_number,
            };
            self.emit(host, Some(settings.cells[index]), kind);
        }
    }

    pub(super) fn is_cell_missing(&self, index: usize) -> bool {
        let (cell, Some(set_up)) = (self.settings.cells[index], &self.establishment) else {
            return false;
        };
        let is_wanted = !self.settings.cells_on_demand
            || self.emergency
            || set_up.invitations.cells[index].mobiles > 0
            || self.awaited_cell() == Some(cell);
        is_wanted && self.find_cell(&cell).is_none()
    }

    /// The originating cell, until the call is established.
    pub(super) fn awaited_cell(&self) -> Option<Name> {
        self.establishment.as_ref()?.cell.filter(|_| self.phase == Phase::SettingUp)
    }

    pub(super) fn cell_is_lost(&mut self) {
        if self.establishment.is_some() && self.settings.retry_interval.is_some() {
            self.bring_forward(Timer::AskForCells, AFTER_LOSS);
        }
    }

    fn index_on_demand(&self, participant: &Participant) -> Option<usize> {
        let cell = participant
            .cell
            .filter(|_| self.settings.cells_on_demand && participant.is_mobile())?;
        self.settings.cells.iter().position(|other| *other == cell)
    }

    /// Someone has come into the call, or into another cell.
    pub(super) fn note_arrival(&mut self, slot: Slot, host: &mut dyn Host<L>) {
        let participant = &self.roster[slot].participant;
        let (name, role, index) =
            (participant.name, participant.role, self.index_on_demand(participant));
        let (is_originator, has_begun) =
            (self.settings.originator == Some(name), self.phase != Phase::New);
        let Some(invitations) = self.invitations() else { return };
        if role == Role::Dispatcher {
            invitations.dispatchers.retain(|invitee| invitee.name != name);
            invitations.keeps_a_seat &= !is_originator;
        }
        if let Some(index) = index {
            invitations.cells[index].mobiles += 1;
            if has_begun && !invitations.cells[index].is_asked {
                self.ask_for_cell(index, host);
            }
        }
    }

    /// Someone is about to leave the call, or their cell.
    pub(super) fn note_departure(&mut self, slot: Slot) {
        let index = self.index_on_demand(&self.roster[slot].participant);
        if let Some((index, invitations)) = index.zip(self.invitations()) {
            let need = &mut invitations.cells[index];
            need.mobiles -= 1;
            need.is_asked &= need.mobiles > 0;
        }
    }

    /// Whether a dispatcher who is being called comes back muted.
    pub(super) fn mute_on_arrival(&mut self, who: Name) -> Option<&mut bool> {
        self.invitations()?
            .dispatchers
            .iter_mut()
            .find(|it| it.name == who)
            .map(|it| &mut it.is_muted)
    }

    pub(super) fn stop_calling(&mut self, who: Name) {
        if let Some(invitations) = self.invitations() {
            invitations.dispatchers.retain(|invitee| invitee.name != who);
        }
    }

    /// Calls as many as there are seats for. Whoever is on no list would give theirs up.
    pub(super) fn call_dispatchers(&mut self, host: &mut dyn Host<L>) {
        let listed =
            self.dispatchers.iter().flatten().filter(|it| self.roster[it.slot].is_listed).count();
        let Some(set_up) = &self.establishment else { return };
        let originator_info = set_up.originator_info;
        let seats =
            DISPATCHERS.saturating_sub(listed + usize::from(set_up.invitations.keeps_a_seat));
        for index in 0..seats {
            let Some(invitee) = self.invitations().and_then(|all| all.dispatchers.get_mut(index))
            else {
                break;
            };
            let (name, repeated) = (invitee.name, std::mem::replace(&mut invitee.is_called, true));
            self.emit(host, Some(name), EventKind::DispatcherCalled { originator_info, repeated });
        }
        self.set_timer(Timer::CallDispatchers, self.settings.retry_interval);
    }
}
