//! Whether anyone speaks, for `no_voice` (TS 42.068, 4 j).

use super::{Session, timers::Timer};
use crate::{
    CallSettings,
    dsp::mean_square,
    mixer::{Admission, LONGEST_FRAME_MS, Line, Origin, Treatment, Voice},
};

/// A line takes all that is loud for a voice, so noise is brought down to between these levels.
const NOISE_DBFS: std::ops::Range<f32> = -46.0..-34.0;
/// The quietest frame of this time is the noise.
const NOISE_WINDOW_MS: u64 = 1500;

/// Turns a channel down for as long as its noise is loud.
#[derive(Default)]
struct Attenuator {
    halvings: u32,
    quietest: Option<f32>,
    window_ms: u64,
}

impl Attenuator {
    fn apply(&mut self, input: &[i16], ms: u64, output: &mut [i16]) {
        let energy: f32 = input.iter().map(|&sample| f32::from(sample).powi(2)).sum();
        let power = energy / input.len() as f32;
        let quietest = *self.quietest.insert(self.quietest.map_or(power, |it| it.min(power)));
        self.window_ms += ms;
        let left = |halvings: u32| quietest / 4_f32.powi(halvings as i32);
        while self.halvings > 0 && left(self.halvings) < mean_square(NOISE_DBFS.start) {
            self.halvings -= 1;
        }
        if self.window_ms >= NOISE_WINDOW_MS {
            while left(self.halvings) > mean_square(NOISE_DBFS.end) {
                self.halvings += 1;
            }
            (self.quietest, self.window_ms) = (None, 0);
        }
        output.iter_mut().zip(input).for_each(|(out, sample)| *out = sample >> self.halvings);
    }
}

/// Judges the talker's channel as a dispatcher's line is judged. Nothing of it is mixed.
pub struct Ear {
    line: Line,
    unused: Voice,
    attenuator: Attenuator,
    softened: Vec<i16>,
}

impl Ear {
    pub fn for_call(settings: &CallSettings) -> Option<Box<Self>> {
        let rate = settings.rate;
        settings.no_voice.map(|_| {
            Box::new(Self {
                line: Line::new(rate),
                unused: Voice::new(rate),
                attenuator: Attenuator::default(),
                softened: vec![0; rate.samples(LONGEST_FRAME_MS)],
            })
        })
    }
}

impl<L> Session<L> {
    /// Takes the frame that has been read from one of the talker's channels.
    pub(super) fn listen_to_talker(&mut self, channel: usize, origin: Origin, ms: u64) {
        let Some(ear) = &mut self.ear else { return };
        let input = &self.inputs[channel][..self.settings.rate.samples(ms)];
        let treatment = Treatment { origin, admission: Admission::Gated, gain: 1.0 };
        ear.unused.begin_frame();
        let softened = &mut ear.softened[..input.len()];
        ear.attenuator.apply(input, ms, softened);
        ear.line.process(softened, &self.sent.nothing(), treatment, &mut ear.unused);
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
