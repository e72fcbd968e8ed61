//! Whether anyone speaks, for `no_voice` (TS 42.068, 4 j).

use super::{Session, timers::Timer};
use crate::{
    CallSettings,
    mixer::{Admission, Line, Origin, Treatment, Voice},
};

/// Judges the talker's channel as a dispatcher's line is judged. Nothing of it is mixed.
pub struct Ear {
    line: Line,
    unused: Voice,
}

impl Ear {
    pub fn for_call(settings: &CallSettings) -> Option<Box<Self>> {
        let rate = settings.rate;
        settings
            .no_voice
            .map(|_| Box::new(Self { line: Line::new(rate), unused: Voice::new(rate) }))
    }
}

impl<L> Session<L> {
    /// Takes the frame that has been read from one of the talker's channels.
    pub(super) fn listen_to_talker(&mut self, channel: usize, origin: Origin, ms: u64) {
        let Some(ear) = &mut self.ear else { return };
        let input = &self.inputs[channel][..self.settings.rate.samples(ms)];
        let treatment = Treatment { origin, admission: Admission::Gated, gain: 1.0 };
        ear.unused.begin_frame();
        ear.line.process(input, &self.sent.nothing(), treatment, &mut ear.unused);
        if ear.line.has_speech(ms) {
            self.set_timer(Timer::NoVoice, None);
        }
    }

    pub(super) fn listen_to_the_others(&mut self, ms: u64) {
        let speaks =
            |seat: usize| self.dispatchers[seat].is_some() && self.lines[seat].has_speech(ms);
        if self.ear.is_some() && (self.is_announcing() || (0..self.lines.len()).any(speaks)) {
            self.set_timer(Timer::NoVoice, None);
        }
    }
}
