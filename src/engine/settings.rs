//! How an engine runs.

use crate::{CallSettings, Invalid, Register};

const MOST_CALLS: usize = 100_000;
const MOST_THREADS: usize = 64;

/// How an [`Engine`](crate::Engine) runs. Start from [`EngineSettings::default`] and change what you need.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct EngineSettings {
    /// Audio threads, from 1 to 64. By default one for each core, up to four.
    pub threads: usize,
    /// Calls at once, from 1 to 100,000; by default 2,000. At the limit, a new call pre-empts one
    /// of lower [`CallPriority`](crate::CallPriority) or is refused.
    pub max_calls: usize,
    /// The share of its time that an audio thread may be busy, from 0.05 to 1; by default 0.8. Past
    /// it the engine is full, as at `max_calls`, so that on-going calls stay on time.
    pub max_load: f64,
    /// The share of `max_calls`, `max_load` and the RTP ports that is kept free for emergency calls,
    /// from 0 to 0.9; by default none.
    pub emergency_reserve: f64,
    /// Ask for real-time priority for the audio threads, and carry on without it. Default true.
    pub realtime: bool,
    /// The groups that [`Engine::set_up`](crate::Engine::set_up) can call.
    pub register: Register,
    /// The settings of calls that are set up, where their group gives none.
    pub call: CallSettings,
}

impl Default for EngineSettings {
    fn default() -> Self {
        Self {
            threads: std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4)),
            max_calls: 2000,
            max_load: 0.8,
            emergency_reserve: 0.0,
            realtime: true,
            register: Register::default(),
            call: CallSettings::default(),
        }
    }
}

impl EngineSettings {
    pub(crate) fn check(&self) -> Result<(), Invalid> {
        for (field, value, most) in
            [("threads", self.threads, MOST_THREADS), ("max_calls", self.max_calls, MOST_CALLS)]
        {
            if !(1..=most).contains(&value) {
                return Err(Invalid::in_field(field, format!("this lies between 1 and {most}")));
            }
        }
        if !(0.05..=1.0).contains(&self.max_load) {
            return Err(Invalid::in_field("max_load", "this lies between 0.05 and 1"));
        }
        if !(0.0..=0.9).contains(&self.emergency_reserve) {
            return Err(Invalid::in_field(
                "emergency_reserve",
                "this is a share between 0 and 0.9",
            ));
        }
        self.call.check()
    }
}
