//! A call's establishment (TS 43.068, 11.3.1.1.2) and release (TS 42.068, 4 j).

use std::panic::{RefUnwindSafe, UnwindSafe};

use super::{Host, Invitations, Session, Tenure, roster::Slot, silence::Ear, timers::Timer};
use crate::{
    CallSettings, EventKind, Name, OriginatorInfo, Participant, Priority, Refusal, ReleaseReason,
    Role, mixer::Mix,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    New,
    SettingUp,
    Established,
    Released,
}

/// What the register decided about a set-up.
#[derive(Debug, Clone, PartialEq)]
pub struct Establishment {
    /// The cell that must come up. For a dispatcher's call, any will do.
    pub cell: Option<Name>,
    /// The priority at which a calling subscriber starts as the talker.
    pub first_turn: Option<Priority>,
    pub invitations: Invitations,
    pub originator_info: Option<OriginatorInfo>,
    pub past: Past,
}

impl Establishment {
    /// Whether the call starts in emergency mode.
    pub fn is_emergency(&self) -> bool {
        self.first_turn == Some(Priority::Emergency)
            || self.past == Past::Elsewhere { emergency: true }
    }
}

/// What a call was before its set-up.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Past {
    Nothing,
    /// Established on another node.
    Elsewhere {
        emergency: bool,
    },
    /// A plain call with the same id.
    Plain,
}

/// The bounds keep those of a [`Call`](crate::Call), which can hold one.
type Entitle =
    dyn Fn(&mut Participant) -> Result<bool, Refusal> + Send + Sync + UnwindSafe + RefUnwindSafe;

/// What makes a plain call the call of a group. Afterwards it holds what the call has given up.
pub struct Adoption {
    settings: CallSettings,
    establishment: Option<Establishment>,
    ear: Option<Box<Ear>>,
    /// Gives a participant what the register gives them, and says whether it lists them.
    entitle: Box<Entitle>,
}

impl Adoption {
    /// `settings` have the call's own rate and frame. `entitle` runs on the audio thread.
    pub fn new(
        settings: CallSettings,
        establishment: Option<Establishment>,
        entitle: impl Fn(&mut Participant) -> Result<bool, Refusal>
        + Send
        + Sync
        + UnwindSafe
        + RefUnwindSafe
        + 'static,
    ) -> Box<Self> {
        let ear = Ear::for_call(&settings);
        Box::new(Self { settings, establishment, ear, entitle: Box::new(entitle) })
    }
}

impl<L> Session<L> {
    pub fn is_released(&self) -> bool {
        self.phase == Phase::Released
    }

    pub(super) fn begin(&mut self, host: &mut dyn Host<L>) {
        if self.phase != Phase::New {
            return;
        }
        let Some(set_up) = &self.establishment else {
            self.phase = Phase::Established;
            return;
        };
        let (is_resumed, needed) = (matches!(set_up.past, Past::Elsewhere { .. }), set_up.cell);
        let (originator, call_priority) = (self.settings.originator, self.settings.call_priority);
        self.emit(host, originator, EventKind::CallSetUp { call_priority });
        if set_up.is_emergency() {
            self.set_emergency(originator.filter(|_| !is_resumed), host);
        }
        self.phase = Phase::SettingUp;
        if is_resumed {
            self.dismiss(host, |tenure| tenure == Tenure::Lost);
            self.update_talking(host);
            self.update_talker(host);
        }
        self.ask_for_cells(host);
        self.call_dispatchers(host);
        self.set_timer(Timer::Txx, Some(self.settings.txx));
        if is_resumed || self.has_cell(needed) {
            self.establish(host);
        } else if self.settings.cells_on_demand {
            // Mobiles answer a notification, and only then is there a demand.
            self.notify(host);
        }
    }

    /// Whether that cell is up, or with none any.
    fn has_cell(&self, cell: Option<Name>) -> bool {
        match cell {
            Some(cell) => self.find_cell(&cell).is_some(),
            None => self.settings.cells.iter().any(|cell| self.find_cell(cell).is_some()),
        }
    }

    /// Everyone stays, with what the register gives them.
    pub(super) fn adopt(&mut self, adoption: &mut Adoption, host: &mut dyn Host<L>) {
        std::mem::swap(&mut self.settings, &mut adoption.settings);
        std::mem::swap(&mut self.establishment, &mut adoption.establishment);
        std::mem::swap(&mut self.ear, &mut adoption.ear);
        self.phase = Phase::New;
        self.first_turn = self.establishment.as_ref().and_then(|set_up| set_up.first_turn);
        self.is_reception_stale = true;
        self.set_timer(Timer::NoVoice, None);
        for index in 0..self.roster.present().len() {
            let slot = self.roster.present()[index];
            let member = &mut self.roster[slot];
            let admitted = (adoption.entitle)(&mut member.participant);
            (member.is_listed, member.only_listens) = (admitted == Ok(true), admitted.is_err());
            self.note_arrival(slot, host);
        }
        self.begin(host);
        if let Some(talker) = &mut self.talker {
            let entitled = self.roster[talker.slot].participant.priority;
            if talker.priority > entitled {
                talker.priority = entitled;
                self.indicate_busy(host);
            }
        }
        self.update_talker(host);
        if let Some(slot) = self.settings.originator.and_then(|name| self.roster.find(&name)) {
            self.give_first_turn(slot, host);
        }
    }

    pub(super) fn cell_is_up(&mut self, cell: Name, host: &mut dyn Host<L>) {
        self.has_had_cell = true;
        if self.phase == Phase::SettingUp && self.awaited_cell().is_none_or(|needed| needed == cell)
        {
            self.establish(host);
        }
    }

    fn establish(&mut self, host: &mut dyn Host<L>) {
        self.phase = Phase::Established;
        self.is_reception_stale = true;
        if let Some(max_talk) = self.settings.max_talk.filter(|_| self.talker.is_some()) {
            self.bring_forward(Timer::MaxTalk, max_talk);
        }
        self.emit(host, self.settings.originator, EventKind::CallEstablished);
        self.notify(host);
    }

    pub(super) fn notify(&mut self, host: &mut dyn Host<L>) {
        let CallSettings { call_priority, group_key_number, .. } = self.settings;
        let emergency = self.emergency;
        self.emit(
            host,
            None,
            EventKind::Notification { call_priority, emergency, group_key_number },
        );
        self.set_timer(Timer::Notification, Some(self.settings.notification_interval));
    }

    pub(super) fn stop_waiting(&mut self, host: &mut dyn Host<L>) {
        let was_plain = self.establishment.as_ref().is_some_and(|it| it.past == Past::Plain);
        if self.phase == Phase::SettingUp {
            // An emergency goes on in whatever cells it has.
            if !(was_plain || self.emergency && self.has_cell(None)) {
                return self.release(None, ReleaseReason::NotEstablished, host);
            }
            self.establish(host);
        }
        // An originator who never came must not block the uplink, or a seat.
        self.first_turn = None;
        if let Some(set_up) = &mut self.establishment {
            set_up.invitations.keeps_a_seat = false;
        }
        for (index, cell) in self.settings.cells.iter().enumerate() {
            if self.is_cell_missing(index) {
                self.emit(host, Some(*cell), EventKind::CellMissing);
            }
        }
    }

    pub(super) fn request_release(
        &mut self,
        slot: Slot,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        let participant = &self.roster[slot].participant;
        let reason = match participant.role {
            Role::Dispatcher if participant.may_release => ReleaseReason::Dispatcher,
            _ if self.settings.originator == Some(participant.name) && self.is_talker(slot) => {
                ReleaseReason::Originator
            }
            _ => return Err(Refusal::NotAuthorized),
        };
        self.release(Some(participant.name), reason, host);
        Ok(())
    }

    /// Everyone stays in the roster, hearing silence, until the driver drops the call.
    pub(super) fn release(
        &mut self,
        who: Option<Name>,
        reason: ReleaseReason,
        host: &mut dyn Host<L>,
    ) {
        for index in 0..self.roster.present().len() {
            let slot = self.roster.present()[index];
            self.update_reception(slot, host);
            self.report_reception(slot, host);
            self.route(slot, Mix::Silence);
        }
        self.emit(host, who, EventKind::CallReleased { reason });
        self.phase = Phase::Released;
        self.talker = None;
        self.emergency = false;
        self.early = Default::default();
        self.timers = Default::default();
        self.dispatchers = Default::default();
    }
}
