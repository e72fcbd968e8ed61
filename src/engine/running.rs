//! One call on a worker: its place on the clock, and its audio going in and out.

use arrayvec::ArrayVec;

use super::{
    address::{Address, Report},
    leg::{Connection, Downlink, Incoming, Leg, Outgoing, Tick},
};
use crate::{
    CallState, Event, EventKind, Name, ReleaseReason,
    call::{Host, Order, Reading, Session, Sound, Ticket},
    clock::Micros,
    dsp::cache::prefetch,
    mixer::{LONGEST_FRAME_MS, Line, Output},
};

/// Calls share a wake-up in groups, and the groups are spread over the frame.
const CALLS_PER_PHASE: usize = 20;
/// The place of each group in turn, in tenths of a frame.
const PHASES: [Micros; 10] = [0, 5, 2, 7, 4, 9, 1, 6, 3, 8];
/// A call that is later than this skips to the present; one that is less late catches up.
const CATCH_UP: Micros = 200_000;
/// Four recordings, and the server's own.
const MOST_TAPS: usize = 5;

/// A wide call is sent to so many at a time, about 1 ms of work, and other calls run in between.
const SLICE: usize = 256;
/// More would push the first out of the cache again.
const PREFETCHED_LEGS: usize = 16;

/// Takes what a call gives out in a frame.
pub trait Outlet {
    fn report(&mut self, report: Report);

    /// Takes a leg that is no longer used, to be dropped on another thread.
    fn retire(&mut self, address: Address, leg: Leg);

    fn retire_sound(&mut self, sound: Sound);

    fn packets(&mut self) -> &mut Outgoing;
}

pub struct Running {
    pub id: Name,
    pub address: Address,
    pub session: Session<Leg>,
    /// When the first frame is or was due.
    origin: Option<Micros>,
    /// Nobody is in the call, so its frames are being skipped.
    dozing: bool,
    /// A leg has asked for frames of 10 ms.
    short_frames: bool,
    /// They hear the full mix, and are no participants.
    taps: ArrayVec<Leg, MOST_TAPS>,
    /// The latest frame, and the first slot that has yet to get it.
    unsent: Option<(Tick, usize)>,
    /// How many messages wait for its next frame.
    pub waiting: usize,
    /// It has panicked, and must not be run again.
    pub has_failed: bool,
}

impl Running {
    pub fn new(id: Name, address: Address, session: Session<Leg>, tap: Leg) -> Self {
        let taps = [tap].into_iter().collect();
        Self {
            id,
            address,
            session,
            origin: None,
            dozing: false,
            short_frames: false,
            taps,
            unsent: None,
            waiting: 0,
            has_failed: false,
        }
    }

    /// Says whether there was room. `tap` is left with one that was abandoned, if any.
    pub fn add_tap(&mut self, tap: &mut Leg) -> bool {
        if let Some(old) =
            self.taps.iter_mut().find(|old| old.as_ref().is_some_and(|it| it.is_abandoned()))
        {
            std::mem::swap(old, tap);
        } else if self.taps.is_full() {
            return false;
        } else {
            self.taps.push(tap.take());
        }
        true
    }

    /// Carries out orders between two frames. With none, a new call still begins.
    pub fn obey(&mut self, orders: &mut [Order<Leg>], outlet: &mut dyn Outlet) {
        let tick = Tick { due: self.next_frame(), at_ms: self.session.now_ms(), ms: 0 };
        let mut host = WorkerHost { address: self.address, tick, stalled: false, outlet };
        self.session.obey_now(orders, &mut host);
        self.session.start_hearing(|leg| leg.iter_mut().for_each(|it| it.drop_backlog()));
    }

    /// Says when the next frame is due, for a call that has something to do in it.
    pub fn wake(&mut self, now: Micros) -> Micros {
        if self.origin.is_none() {
            let period = LONGEST_FRAME_MS * 1000;
            let phase = period / 10 * PHASES[self.address.slot / CALLS_PER_PHASE % PHASES.len()];
            let frame = self.session.settings().frame_ms() * 1000;
            self.origin = Some(now + (phase + period - now % period) % frame);
        }
        if std::mem::take(&mut self.dozing) {
            self.skip_to(now);
        }
        self.next_frame()
    }

    fn next_frame(&self) -> Micros {
        self.origin.unwrap_or_default() + self.session.now_ms() * 1000
    }

    fn skip_to(&mut self, now: Micros) {
        let frame_ms = self.session.settings().frame_ms();
        self.session.skip(now.saturating_sub(self.next_frame()) / (frame_ms * 1000) * frame_ms);
    }

    pub fn describe(&mut self, now: Micros, only: Option<&Name>, state: &mut CallState) {
        if self.dozing {
            self.skip_to(now);
        }
        self.session.describe(only, state);
    }

    /// Each step follows pointers that the one before has fetched.
    pub const PREFETCHES: [fn(&mut Self); 4] = [
        |call| call.session.prefetch_fields(),
        |call| call.session.prefetch_buffers(PREFETCHED_LEGS),
        |call| {
            call.first_legs().for_each(prefetch);
            call.session.seated_lines().for_each(Line::prefetch);
        },
        |call| call.first_legs().for_each(Connection::prefetch),
    ];

    fn first_legs(&mut self) -> impl Iterator<Item = &dyn Connection> {
        self.session.roster().legs(PREFETCHED_LEGS).flatten().map(Box::as_ref)
    }

    pub fn gather(&mut self, incoming: &mut Incoming) {
        if !self.is_sending() {
            self.session.visit_mixed(|leg| leg.iter_mut().for_each(|it| it.gather(incoming)));
        }
    }

    /// Runs one frame. Says when the next is due, or `None` once the call is over.
    pub fn tick(
        &mut self,
        now: Micros,
        incoming: &Incoming,
        orders: &mut [Order<Leg>],
        outlet: &mut dyn Outlet,
    ) -> Option<Micros> {
        let stalled = now > self.wake(now) + CATCH_UP;
        if stalled {
            self.skip_to(now);
        }
        let (at_ms, frame_ms) = (self.session.now_ms(), self.session.settings().frame_ms());
        let ms =
            if self.short_frames || at_ms % frame_ms != 0 { frame_ms.min(10) } else { frame_ms };
        let tick = Tick { due: self.next_frame(), at_ms, ms };
        self.session
            .visit_mixed(|leg| leg.iter_mut().for_each(|it| it.collect(tick.due, incoming)));
        self.session.step(
            orders,
            ms,
            &mut WorkerHost { address: self.address, tick, stalled, outlet },
        );
        self.prepare(tick, outlet.packets());
        self.send_slice(now, outlet.packets())
    }

    /// Until everyone has the latest frame, nothing in the call may change.
    pub fn is_sending(&self) -> bool {
        self.unsent.is_some()
    }

    /// Sends the latest frame to the next few. Says what [`tick`](Self::tick) does.
    pub fn send_slice(&mut self, now: Micros, outgoing: &mut Outgoing) -> Option<Micros> {
        let (tick, first) = self.unsent.take()?;
        let (count, full) = (self.session.roster().slot_count(), self.session.full_output());
        let end = count.min(first + SLICE);
        for heard in self.session.outputs_in(first..end) {
            let downlink = downlink(heard.samples, heard.output, full);
            heard.leg.iter_mut().for_each(|it| it.write(tick, downlink, outgoing));
        }
        if end < count {
            self.unsent = Some((tick, end));
            return if self.session.is_released() {
                self.send_slice(now, outgoing)
            } else {
                Some(now)
            };
        }
        if self.session.is_released() {
            return None;
        }
        let ms = tick.ms;
        let idle_until_ms = self.session.idle_until_ms();
        self.dozing = idle_until_ms.is_some();
        let idle_ms = idle_until_ms.map_or(0, |until| until.saturating_sub(self.session.now_ms()));
        Some(self.next_frame().saturating_add(idle_ms.div_ceil(ms).saturating_mul(ms * 1000)))
    }

    fn prepare(&mut self, tick: Tick, outgoing: &mut Outgoing) {
        let full = self.session.full_output();
        self.short_frames = false;
        for heard in self.session.outputs() {
            let Some(connection) = heard.leg else { continue };
            connection.prepare(tick, downlink(heard.samples, heard.output, full));
            self.short_frames |= connection.needs_short_frames();
        }
        for tap in self.taps.iter_mut().flatten() {
            tap.write(tick, downlink(self.session.full_mix(), full, full), outgoing);
        }
        self.unsent = Some((tick, 0));
    }

    pub fn report_failure(&self, outlet: &mut dyn Outlet) {
        if !self.session.is_released() {
            let kind = EventKind::CallReleased { reason: ReleaseReason::Network };
            let event = Some(Event::new(self.session.age_ms(), kind, None, Some(self.id)));
            outlet.report(Report { event, address: self.address, cause: None });
        }
    }
}

fn downlink(samples: &[i16], output: Output, full: Output) -> Downlink<'_> {
    Downlink { samples, output, is_full_mix: output == full }
}

struct WorkerHost<'a> {
    address: Address,
    tick: Tick,
    /// Frames were skipped, so whatever audio is waiting is stale.
    stalled: bool,
    outlet: &'a mut dyn Outlet,
}

impl Host<Leg> for WorkerHost<'_> {
    fn emit(&mut self, event: Event, cause: Option<Ticket>) {
        self.outlet.report(Report { event: Some(event), address: self.address, cause });
    }

    fn read(&mut self, _: &Name, leg: &mut Leg, fresh: bool, samples: &mut [i16]) -> Reading {
        leg.as_mut()
            .map(|connection| connection.read(self.tick, fresh || self.stalled, samples))
            .unwrap_or_default()
    }

    fn can_speak(&self, leg: &Leg) -> bool {
        leg.as_ref().is_some_and(|connection| connection.can_speak())
    }

    fn holds_port(&self, leg: &Leg) -> bool {
        leg.as_ref().is_some_and(|connection| connection.holds_port())
    }

    fn signal_grant(&mut self, leg: &mut Leg) -> bool {
        leg.as_mut().is_some_and(|connection| connection.signal_grant())
    }

    fn retire(&mut self, leg: Leg) {
        self.outlet.retire(self.address, leg);
    }

    fn retire_sound(&mut self, sound: Sound) {
        self.outlet.retire_sound(sound);
    }

    fn hand_over(&mut self, old: &mut Leg, new: &mut Leg) {
        if let (Some(old), Some(new)) = (old, new) {
            new.succeed(old.as_mut());
        }
    }
}
