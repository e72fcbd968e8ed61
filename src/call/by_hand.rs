//! A call for users with a clock of their own.

use std::{collections::VecDeque, fmt};

use arrayvec::ArrayVec;
use dasp::sample::{FromSample, Sample, ToSample};

use super::{
    Host, Order, Reading, Request, Session, Sound, Ticket, announcements::MOST_ANNOUNCEMENTS,
    sound_of,
};
use crate::{
    CallSettings, CallState, Command, Error, Event, Name,
    dsp::{BLOCK_MS, LONGEST_BLOCK},
    mixer::LONGEST_FRAME_MS,
};

/// Room for the events of a busy frame, beyond those that commands reserve.
const EVENT_ROOM: usize = 64;
const LONGEST_FRAME: usize = LONGEST_BLOCK * (LONGEST_FRAME_MS / BLOCK_MS) as usize;

/// A call that you step by hand, one frame at a time. It starts no thread and reads no clock.
///
/// [`step`](Self::step) does not allocate, as long as you take the events after each frame.
/// [`send`](Self::send) may.
///
/// ```
/// use vgcs_bridge::{Call, CallSettings, Command, Name, Participant, Priority, Role};
///
/// let (driver, guard) = (Name::new("driver")?, Name::new("guard")?);
/// let mut call = Call::new(CallSettings::default())?;
/// call.send(Command::join(Participant::new(driver, Role::Subscriber)))?;
/// call.send(Command::join(Participant::new(guard, Role::Listener)))?;
/// call.send(Command::uplink_request(driver, Priority::Normal))?;
///
/// call.step(|_who, samples| samples.fill(1000));
/// assert_eq!(call.output("guard").and_then(|heard| heard.last()), Some(&1000));
/// assert_eq!(call.output("driver").and_then(|heard| heard.last()), Some(&0));
/// # Ok::<(), vgcs_bridge::Error>(())
/// ```
pub struct Call {
    session: Box<Session<()>>,
    orders: Vec<Order<()>>,
    /// How many of `orders` have been through a step. They wait for `send` to free them.
    spent: usize,
    events: VecDeque<Event>,
    events_taken: u64,
    /// Announcements that have ended, and wait to be freed like the orders.
    played: Played,
}

type Played = ArrayVec<Sound, MOST_ANNOUNCEMENTS>;

impl Call {
    /// An established call with nobody in it.
    pub fn new(settings: CallSettings) -> Result<Self, Error> {
        settings.check()?;
        let session = Box::new(Session::new(None, settings, None));
        Ok(Self {
            session,
            orders: Vec::new(),
            spent: 0,
            events: VecDeque::with_capacity(EVENT_ROOM),
            events_taken: 0,
            played: Played::new(),
        })
    }

    /// Queues a command for the next frame.
    pub fn send(&mut self, command: Command) -> Result<(), Error> {
        command.check()?;
        self.queue(Request::Command(command))
    }

    /// Queues an announcement at the call's rate, which everyone hears. It can last 60 s, and three
    /// more can wait behind the one that plays; beyond that it is `refused` as `too-long` or `busy`.
    pub fn announce(&mut self, samples: &[i16]) -> Result<(), Error> {
        self.queue(Request::Announce(sound_of(samples, self.session.settings().rate)?))
    }

    fn queue(&mut self, request: Request) -> Result<(), Error> {
        if self.is_released() {
            return Err(Error::Released);
        }
        self.orders.drain(..std::mem::take(&mut self.spent));
        self.played.clear();
        self.orders.push(Order::new(request, Some(())));
        let roster = self.session.roster();
        roster.reserve(self.orders.len());
        // A release acknowledges for everyone, and a `dtmf` command can hold many keys.
        self.events.reserve(
            roster.occupied() + EVENT_ROOM * (1 + self.orders.len().min(8)) + 2 * self.orders.len(),
        );
        Ok(())
    }

    /// Carries out the queued commands and mixes one frame.
    ///
    /// `input` is called for each participant who can be mixed: the dispatchers, the talker and
    /// the cell that carries them. It fills the silent frame with what they say.
    pub fn step(&mut self, input: impl FnMut(&Name, &mut [i16])) {
        let ms = self.session.settings().frame_ms();
        let mut host = ByHand { input, events: &mut self.events, played: &mut self.played };
        self.session.step(&mut self.orders[self.spent..], ms, &mut host);
        self.spent = self.orders.len();
    }

    /// [`step`](Self::step) for any of dasp's sample formats. Floats are clipped to -1 and 1.
    pub fn step_as<S: Sample + ToSample<i16>>(&mut self, mut input: impl FnMut(&Name, &mut [S])) {
        self.step(|name, samples| {
            let frame = &mut [S::EQUILIBRIUM; LONGEST_FRAME][..samples.len()];
            input(name, frame);
            for (sample, given) in samples.iter_mut().zip(frame) {
                *sample = given.to_sample();
            }
        });
    }

    /// [`output`](Self::output) in any of dasp's sample formats.
    pub fn output_as<S: Sample + FromSample<i16>>(
        &self,
        name: &str,
    ) -> Option<impl Iterator<Item = S> + use<'_, S>> {
        Some(self.output(name)?.iter().map(|&sample| S::from_sample(sample)))
    }

    /// What a participant hears in the latest frame, or `None` if they are not in the call.
    pub fn output(&self, name: &str) -> Option<&[i16]> {
        self.session.output(name)
    }

    /// What everyone hears in the latest frame.
    pub fn outputs(&mut self) -> impl Iterator<Item = (&Name, &[i16])> {
        self.session.outputs().map(|heard| (&heard.participant.name, heard.samples))
    }

    /// The full mix of the latest frame.
    pub fn mix(&self) -> &[i16] {
        self.session.full_mix()
    }

    /// Takes the oldest event.
    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front().inspect(|_| self.events_taken += 1)
    }

    /// The number of samples in a frame.
    pub fn frame_len(&self) -> usize {
        let settings = self.session.settings();
        settings.rate.samples(settings.frame_ms())
    }

    /// The call's state after the latest frame.
    pub fn state(&self) -> CallState {
        let mut state = CallState::default();
        self.session.describe(None, &mut state);
        state.find_missing(self.session.settings(), []);
        state.last_event = self.events_taken + self.events.len() as u64;
        state
    }

    /// Whether the call is over. Further steps give silence and no events.
    pub fn is_released(&self) -> bool {
        self.session.is_released()
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Call").field(&self.state()).finish()
    }
}

struct ByHand<'a, F> {
    input: F,
    events: &'a mut VecDeque<Event>,
    played: &'a mut Played,
}

impl<F: FnMut(&Name, &mut [i16])> Host<()> for ByHand<'_, F> {
    fn emit(&mut self, event: Event, _: Option<Ticket>) {
        self.events.push_back(event);
    }

    fn read(&mut self, name: &Name, _: &mut (), _: bool, samples: &mut [i16]) -> Reading {
        (self.input)(name, samples);
        Reading::default()
    }

    fn retire(&mut self, _: ()) {}

    fn retire_sound(&mut self, sound: Sound) {
        // If many ended in one go, the rest are freed here.
        let _ = self.played.try_push(sound);
    }
}
