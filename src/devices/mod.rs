//! Sound devices as participants' microphones and speakers.
//!
//! ```text
//! microphone ─▶ Capture ─▶ tape ─▶ Headset ─▶ call ─▶ Headset ─▶ tape ─▶ Playback ─▶ speaker
//!              (callback)              (audio thread)                   (callback)
//! ```
//!
//! Each device has its own clock, so each callback resamples to hold its place on the engine's.

mod catalogue;
mod follower;
mod headset;
mod lanes;
mod shortlist;
mod stream;
mod watchdog;

#[cfg(test)]
mod tests;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
        mpsc,
    },
    time::Duration,
};

use catalogue::Direction;
pub use catalogue::{DeviceChoice, DeviceInfo};
pub use headset::Headset;
use lanes::{Lane, Tape};

use crate::{CallSettings, Error, Invalid, Rate, engine::tape::tape};

const TAPE_MS: u64 = 4000;
/// A stream that does not close in this time is left behind.
const PATIENCE: Duration = Duration::from_secs(1);

/// A change in a device's health. The call goes on through either.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceEvent {
    /// A device has stopped. It is tried again every second.
    #[non_exhaustive]
    Lost {
        /// Its [`DeviceInfo::id`], or `"default"`.
        id: String,
        /// It is the device's input, not its output.
        input: bool,
    },
    /// It is running again.
    #[non_exhaustive]
    Restored {
        /// Its [`DeviceInfo::id`], or `"default"`.
        id: String,
        /// It is the device's input, not its output.
        input: bool,
    },
}

impl fmt::Display for DeviceEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (id, input, news) = match self {
            Self::Lost { id, input } => (id, input, "has stopped; the call goes on without it"),
            Self::Restored { id, input } => (id, input, "is back"),
        };
        let direction = if *input { Direction::Input } else { Direction::Output };
        write!(f, "the sound device {id} ({}) {news}", direction.word())
    }
}

/// A set of sound devices. Make every [`Headset`], then [`start`](Self::start). Dropping it closes
/// the devices.
///
/// For the lowest delay, give the call a `frame` of 5 ms.
pub struct Devices {
    rate: Rate,
    frame_ms: u64,
    planned: Vec<stream::Plan>,
    shared: Arc<Shared>,
    news: mpsc::Receiver<DeviceEvent>,
    /// Each closes when its stream has.
    running: Vec<mpsc::Receiver<Result<(), String>>>,
}

struct Shared {
    stop: AtomicBool,
    underruns: AtomicU64,
    news: mpsc::Sender<DeviceEvent>,
}

impl Devices {
    /// The sound devices that a person would choose among. ALSA's converters and its further ways
    /// into a card are left out, but can be named by their ids.
    pub fn list() -> Vec<DeviceInfo> {
        catalogue::list()
    }

    /// For calls with the `rate` and the `frame` of `settings`.
    pub fn new(settings: &CallSettings) -> Self {
        let (sender, news) = mpsc::channel();
        let shared = Arc::new(Shared { stop: false.into(), underruns: 0.into(), news: sender });
        Self {
            rate: settings.rate,
            frame_ms: settings.frame_ms(),
            planned: Vec::new(),
            shared,
            news,
            running: Vec::new(),
        }
    }

    /// Finds one participant's devices. A wrong or ambiguous name is an error that lists what
    /// there is. Participants can share a device, each with a channel of it.
    pub fn headset(
        &mut self,
        input: Option<DeviceChoice>,
        output: Option<DeviceChoice>,
    ) -> Result<Headset, Error> {
        let new_tape = || tape(self.rate.samples(TAPE_MS));
        let ((captured, microphone), (speaker, played)) = (new_tape(), new_tape());
        let choices = [
            (input, Direction::Input, Tape::Capture(captured)),
            (output, Direction::Output, Tape::Playback(played)),
        ];
        let mut found = Vec::new();
        for (choice, direction, tape) in choices {
            let Some(choice) = choice else { continue };
            let id = catalogue::resolve(&choice, direction)
                .map_err(|why| Invalid::in_field(direction.word(), why))?;
            found.push((id, direction, Lane::new(tape, choice.channel, self.rate, self.frame_ms)));
        }
        for (id, direction, lane) in found {
            match self
                .planned
                .iter_mut()
                .find(|plan| (&plan.id, plan.direction) == (&id, direction))
            {
                Some(plan) => plan.lanes.push(lane),
                None => self.planned.push(stream::Plan { id, direction, lanes: vec![lane] }),
            }
        }
        Ok(Headset::new(self.rate, self.frame_ms, microphone, speaker))
    }

    /// Opens the devices of the headsets made so far.
    pub fn start(&mut self) -> Result<(), Error> {
        for plan in std::mem::take(&mut self.planned) {
            let name = format!("the {} {}", plan.direction.word(), plan.id);
            let opened = stream::spawn(plan, self.shared.clone())?;
            let outcome = opened
                .recv_timeout(10 * PATIENCE)
                .unwrap_or_else(|_| Err("it does not answer".to_owned()));
            self.running.push(opened);
            outcome.map_err(|why| std::io::Error::other(format!("cannot open {name}: {why}")))?;
        }
        Ok(())
    }

    /// The oldest change in a device's health that has not been taken.
    pub fn next_event(&self) -> Option<DeviceEvent> {
        self.news.try_recv().ok()
    }

    /// How often a device or the engine has been too late for the other.
    pub fn underruns(&self) -> u64 {
        self.shared.underruns.load(Ordering::Relaxed)
    }
}

impl Drop for Devices {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
        let deadline = std::time::Instant::now() + PATIENCE;
        for stream in &self.running {
            let _ =
                stream.recv_timeout(deadline.saturating_duration_since(std::time::Instant::now()));
        }
    }
}

impl fmt::Debug for Devices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Devices").field("running", &self.running.len()).finish_non_exhaustive()
    }
}
