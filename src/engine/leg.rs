//! A participant's audio connection, as a worker sees it.

#[cfg(not(feature = "rtp"))]
pub use no_sockets::{Incoming, Outgoing};

#[cfg(feature = "rtp")]
pub use crate::udp::{Incoming, Outgoing};
use crate::{call::Reading, clock::Micros, mixer::Output};

#[cfg(not(feature = "rtp"))]
mod no_sockets {
    #[derive(Default)]
    pub struct Incoming(());

    impl Incoming {
        pub fn receive(&mut self) {}
    }

    #[derive(Default)]
    pub struct Outgoing(());

    impl Outgoing {
        pub fn flush(&mut self) {}
    }
}

/// One frame of a call.
#[derive(Debug, Clone, Copy)]
pub struct Tick {
    /// When it is due on the engine's clock. The thread may be running it later.
    pub due: Micros,
    /// Its start in the call's own time.
    pub at_ms: u64,
    pub ms: u64,
}

/// What a participant hears in one frame.
#[derive(Clone, Copy)]
pub struct Downlink<'a> {
    pub samples: &'a [i16],
    pub output: Output,
    /// The same as a listener hears.
    pub is_full_mix: bool,
}

/// Every method runs on the audio thread, so none may allocate, lock or block.
pub trait Connection: Send + std::any::Any {
    /// It takes the place of `old`, and may go on with the audio that waits there.
    fn succeed(&mut self, _old: &mut dyn std::any::Any) {}

    /// Whether nobody is at its far end any more.
    fn is_abandoned(&self) -> bool {
        false
    }

    /// Whether audio can come from it at all.
    fn can_speak(&self) -> bool {
        true
    }

    /// Whether it has a UDP port to itself.
    fn holds_port(&self) -> bool {
        false
    }

    /// Drops the audio that is waiting, from before the participant could be mixed.
    fn drop_backlog(&mut self) {}

    /// Fetches what it points to and will use in the frame that is about to run.
    fn prefetch(&self) {}

    /// It will probably be read in the frame that is about to run, so it can ask for its packets.
    fn gather(&mut self, _incoming: &mut Incoming) {}

    /// Takes what it has asked for, ahead of the frame that is due at `due`.
    fn collect(&mut self, _due: Micros, _incoming: &Incoming) {}

    /// Fills the silent frame with what the participant says. If `fresh`, audio that has been
    /// waiting is from before they could be mixed, and is dropped.
    fn read(&mut self, tick: Tick, fresh: bool, samples: &mut [i16]) -> Reading;

    /// Every connection of the call sees its frame before any is written, so that they can share.
    fn prepare(&mut self, _tick: Tick, _downlink: Downlink) {}

    /// Takes the frame that the participant hears. `outgoing` is flushed before the connection is
    /// dropped.
    fn write(&mut self, tick: Tick, downlink: Downlink, outgoing: &mut Outgoing);

    /// Sends the grant tone out of band, if it can.
    fn signal_grant(&mut self) -> bool {
        false
    }

    /// Whether its packets are due in the middle of a 20 ms frame.
    fn needs_short_frames(&self) -> bool {
        false
    }
}

/// `None` is a participant without audio.
pub type Leg = Option<Box<dyn Connection>>;
