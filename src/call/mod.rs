//! One group call as a deterministic state machine: who may talk, the timers, and the mix.
//!
//! Time is an input. [`Session::step`] never allocates, frees, blocks or reads a clock, so an
//! offline render, a live call and a server all run this same code.

mod announcements;
mod audio;
mod by_hand;
mod channels;
mod commands;
mod contention;
mod data;
mod dispatchers;
mod early;
mod invitations;
mod keypad;
mod lifetime;
mod membership;
mod reception;
mod repetition;
mod roster;
mod shortage;
mod silence;
mod state;
mod succession;
mod supervision;
mod timers;
mod uplink;

pub(crate) use announcements::{LONGEST_ANNOUNCEMENT_MS, Sound, sound_of};
pub use by_hand::Call;
pub(crate) use commands::{Order, Request};
pub(crate) use invitations::Invitations;
pub(crate) use lifetime::{Adoption, Establishment, Past};
pub(crate) use roster::{MAX_PARTICIPANTS, MOST_MEMBERS, Roster};
pub(crate) use shortage::Applicant;
pub use state::{CallState, ParticipantState, TalkerState};
pub(crate) use succession::{Heir, Heritage, Tenure};
pub(crate) use supervision::Reading;

use crate::{
    CallSettings, Event, EventKind, Name, Priority,
    mixer::{DISPATCHERS, EARLY_GRANTS, LONGEST_FRAME_MS, Line, Mix, Mixer, Sent},
};

/// Ties events to the command that caused them.
pub(crate) type Ticket = u64;

/// The driver's side of a step. `L` is a leg: whatever the driver needs to reach a participant.
pub(crate) trait Host<L> {
    fn emit(&mut self, event: Event, cause: Option<Ticket>);

    /// Fills `samples`, which starts out silent, with what `name` says in this frame. Only those
    /// who can be mixed are asked. `fresh` is set when they were not asked in the frame before:
    /// audio that has waited since then must not be played.
    fn read(&mut self, name: &Name, leg: &mut L, fresh: bool, samples: &mut [i16]) -> Reading;

    /// Whether the participant has a line of their own, on which audio can come.
    fn can_speak(&self, _leg: &L) -> bool {
        true
    }

    /// Whether the leg has a UDP port of this process to itself.
    fn holds_port(&self, _leg: &L) -> bool {
        false
    }

    /// Sends the grant tone out of band. If the leg cannot, it is played in the audio.
    fn signal_grant(&mut self, _leg: &mut L) -> bool {
        false
    }

    /// Takes back the leg of someone who has left.
    fn retire(&mut self, leg: L);

    /// Takes back an announcement that has been played.
    fn retire_sound(&mut self, sound: Sound) {
        drop(sound);
    }

    /// A participant's `new` leg takes the place of the `old`, and may go on with what that holds.
    fn hand_over(&mut self, _old: &mut L, _new: &mut L) {}
}

pub(crate) struct Session<L> {
    id: Option<Name>,
    settings: CallSettings,
    now_ms: u64,
    /// How long the call has run on other nodes.
    earlier_ms: u64,
    /// Counts steps, from one.
    frame: u64,
    /// Commands have been carried out for the frame that is mixed next.
    is_frame_open: bool,
    cause: Option<Ticket>,
    phase: lifetime::Phase,
    establishment: Option<Establishment>,
    timers: timers::Timers,
    roster: Roster<L>,
    talker: Option<uplink::Talker>,
    /// The priority at which the originator gets the uplink on joining.
    first_turn: Option<Priority>,
    early: [Option<early::EarlyGrant>; EARLY_GRANTS],
    /// Listens to the talker, where `no_voice` is set.
    ear: Option<Box<silence::Ear>>,
    emergency: bool,
    /// A cell has joined at some time.
    has_had_cell: bool,
    /// Someone may have started or stopped receiving the call in this frame.
    is_reception_stale: bool,
    dispatchers: [Option<dispatchers::Dispatcher>; DISPATCHERS],
    sent_data: data::SentData,
    announcements: announcements::Announcements,
    lines: [Line; DISPATCHERS],
    sent: Sent,
    mixer: Mixer,
    inputs: [Vec<i16>; 2],
    widened: Vec<i32>,
}

impl<L> Session<L> {
    /// `settings` must have passed their check.
    pub fn new(id: Option<Name>, settings: CallSettings, set_up: Option<Establishment>) -> Self {
        let rate = settings.rate;
        let mut mixer = Mixer::new(rate);
        mixer.open(Mix::Dispatchers);
        mixer.open(Mix::Announcements);
        Self {
            id,
            now_ms: 0,
            earlier_ms: 0,
            frame: 0,
            is_frame_open: false,
            cause: None,
            phase: lifetime::Phase::New,
            first_turn: set_up.as_ref().map_or(Some(Priority::Normal), |set_up| set_up.first_turn),
            establishment: set_up,
            timers: timers::Timers::default(),
            roster: Roster::with_room(roster::FIRST_ROOM),
            talker: None,
            early: Default::default(),
            ear: silence::Ear::for_call(&settings),
            emergency: false,
            has_had_cell: false,
            is_reception_stale: false,
            dispatchers: Default::default(),
            sent_data: data::SentData::default(),
            announcements: Default::default(),
            lines: std::array::from_fn(|_| Line::new(rate)),
            sent: Sent::new(rate),
            mixer,
            inputs: std::array::from_fn(|_| vec![0; rate.samples(LONGEST_FRAME_MS)]),
            widened: vec![0; rate.samples(LONGEST_FRAME_MS)],
            settings,
        }
    }

    /// Carries out `orders`, runs the timers and mixes the next `ms` milliseconds: 5, 10 or 20.
    pub fn step(&mut self, orders: &mut [Order<L>], ms: u64, host: &mut dyn Host<L>) {
        self.obey_now(orders, host);
        self.run_timers(host);
        self.follow_reception(host);
        self.mix(ms, host);
        self.now_ms += ms;
        self.is_frame_open = false;
    }

    /// Carries out `orders` ahead of the next step, just as that would have. The latest frame's
    /// outputs cannot be read after this.
    pub fn obey_now(&mut self, orders: &mut [Order<L>], host: &mut dyn Host<L>) {
        if !std::mem::replace(&mut self.is_frame_open, true) {
            self.frame += 1;
            self.remove_leavers(host);
            self.begin(host);
        }
        self.carry_out(orders, host);
    }

    /// Lets time pass without audio.
    pub fn skip(&mut self, ms: u64) {
        self.now_ms += ms;
    }

    /// The start of the next frame.
    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    /// The time that events and states give.
    pub fn age_ms(&self) -> u64 {
        self.earlier_ms + self.now_ms
    }

    pub fn settings(&self) -> &CallSettings {
        &self.settings
    }

    pub fn roster(&mut self) -> &mut Roster<L> {
        &mut self.roster
    }

    fn emit(&self, host: &mut dyn Host<L>, who: Option<Name>, kind: EventKind) {
        host.emit(Event::new(self.age_ms(), kind, who, self.id), self.cause);
    }

    fn emit_for(&self, host: &mut dyn Host<L>, slot: roster::Slot, kind: EventKind) {
        self.emit(host, Some(self.roster[slot].participant.name), kind);
    }
}
