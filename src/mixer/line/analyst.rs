//! Looks at a line every 10 ms: takes its echo out, and says what else is on it.
//!
//! A spectrum is worked out only where the level leaves a doubt, or there is an echo to remove.

use crate::{
    dsp::{
        cache::prefetch,
        echo::{Company, Correction, Echo, Finder, Hop, LINE_SAMPLES, SENT_SAMPLES},
        history::{History, Past},
        reserved::Reserved,
        spectrum::{Frame, HOP_MS},
        voice::{Level, Meter, Verdict, VoiceDetector},
    },
    mixer::sent::SentTo,
};

/// How long after a sound a softer one is looked out for.
const RECENT_MS: u64 = 200;
/// A plain sound this soon after a voice is more of it.
const SAME_VOICE_MS: u64 = 120;

pub struct Analyst {
    pub meter: Meter,
    pub correction: Correction,
    pub echo: Reserved<Echo>,
    voice: Reserved<VoiceDetector>,
    history: History,
    finder: Finder,
    since_sound_ms: u64,
    since_voice_ms: u64,
    /// Since the voice detector last had a hop.
    since_judged_ms: u64,
    /// For how much longer a new sound may be mixed, but proves nothing.
    doubt_ms: u64,
}

pub enum Analysis {
    Holds(Verdict),
    /// The sound so far has turned out to be echo.
    WasEcho,
}

/// What a hop holds, and whether an echo that is not known could explain it.
struct Finding {
    verdict: Verdict,
    is_suspect: bool,
}

impl Analyst {
    pub fn new(hz: u32) -> Self {
        Self {
            meter: Meter::default(),
            correction: Correction::new(hz),
            echo: Reserved::default(),
            voice: Reserved::default(),
            history: History::new(LINE_SAMPLES, hz),
            finder: Finder::default(),
            since_sound_ms: u64::MAX,
            since_voice_ms: u64::MAX,
            since_judged_ms: u64::MAX,
            doubt_ms: 0,
        }
    }

    pub fn reset(&mut self) {
        self.meter = Meter::default();
        self.correction.clear();
        self.echo.clear();
        self.voice.clear();
        self.history.clear();
        self.finder = Finder::default();
        self.doubt_ms = 0;
        self.forget_sound();
    }

    pub fn prefetch(&self) {
        self.history.prefetch();
        if let Some(voice) = self.voice.get().filter(|_| self.since_sound_ms < RECENT_MS) {
            prefetch(voice);
        }
    }

    fn forget_sound(&mut self) {
        self.since_sound_ms = u64::MAX;
        self.since_voice_ms = u64::MAX;
        self.since_judged_ms = u64::MAX;
    }

    /// A quiet line has nothing to distort, and may only be starting again after a pause.
    pub fn doubt_for(&mut self, ms: u64) {
        if !self.meter.is_quiet() && self.since_sound_ms > RECENT_MS {
            self.doubt_ms = ms;
        }
    }

    pub fn take_block(&mut self, block: &[i16], level: Level) {
        let is_idle = self.meter.stays_idle(level) && self.since_sound_ms > RECENT_MS;
        if is_idle && self.echo.get().is_none() {
            self.history.rest(block.len());
        } else {
            self.history.push(block);
        }
    }

    /// Takes the level of the hop whose blocks have just come. `has_tone` if a key is in its window.
    pub fn analyse(&mut self, level: Level, has_tone: bool, sent: &SentTo) -> Analysis {
        self.finder.tick();
        for since in [&mut self.since_sound_ms, &mut self.since_voice_ms, &mut self.since_judged_ms]
        {
            *since = since.saturating_add(HOP_MS);
        }
        self.doubt_ms = self.doubt_ms.saturating_sub(HOP_MS);
        self.meter.push(level);
        let has_echo = self.echo.get().is_some_and(|echo| echo.is_due(sent));
        if !has_echo && self.meter.is_idle() {
            return Analysis::Holds(self.meter.verdict());
        }
        let voice_goes_on = self.since_voice_ms <= SAME_VOICE_MS && self.meter.is_sudden(level);
        let finding = if voice_goes_on && !has_echo && !has_tone {
            self.since_sound_ms = 0;
            // A hum that is taken for a voice must still become noise in time.
            if let Some(voice) = self.voice.get_mut() {
                voice.learn_the_same_noise(&self.meter);
            }
            Finding { verdict: Verdict::Sound, is_suspect: true }
        } else {
            self.analyse_spectrum(has_tone, sent)
        };
        if finding.is_suspect
            && sent.silent_for() < SENT_SAMPLES as isize
            && self.finds_new_echo(sent)
        {
            self.forget_sound();
            return Analysis::WasEcho;
        }
        Analysis::Holds(finding.verdict)
    }

    // Apart, so that an idle line does not pay for this one's stack.
    #[inline(never)]
    fn analyse_spectrum(&mut self, has_tone: bool, sent: &SentTo) -> Finding {
        let line = Frame::of(&self.history, 0);
        let voice = self.voice.get_or_insert_with(VoiceDetector::default);
        let mut echo = self.echo.get_mut().filter(|echo| echo.is_due(sent));
        let hop = echo.as_mut().map(|echo| echo.cancel(&line, sent));
        // The echo of a noisy cab is cancelled, and hides no voice.
        voice.learn_noise(&hop.as_ref().map_or(&line, Hop::left).bands, &self.meter);

        let mut verdict = Verdict::Background;
        if !has_tone && !self.meter.is_idle() {
            voice.skip(std::mem::take(&mut self.since_judged_ms) / HOP_MS - 1);
            verdict = match &hop {
                Some(hop) => voice.judge(hop.left(), Some(&hop.expected), &self.meter),
                None => voice.judge(&line, None, &self.meter),
            };
        }
        if self.doubt_ms > 0 {
            verdict = verdict.min(Verdict::Faint);
        }
        let is_sound = verdict >= Verdict::Sound;
        if is_sound {
            self.since_sound_ms = 0;
        }
        if verdict == Verdict::Voice {
            self.since_voice_ms = 0;
            self.meter.distrust_the_start();
        }
        let (Some(echo), Some(hop)) = (echo, hop) else {
            return Finding { verdict, is_suspect: is_sound };
        };

        let is_suspect = hop.casts_doubt() && (is_sound || self.meter.is_sudden(self.meter.level));
        let company = match self.since_sound_ms {
            0 => Company::Sound,
            1..RECENT_MS => Company::Recent,
            _ => Company::None,
        };
        // A key is not judged, and is no lesson on the echo.
        if !has_tone {
            echo.learn(&line, &hop, &voice.noise(&self.meter), company);
        }
        hop.suppress(&line, company, &mut self.correction);
        if echo.is_gone() {
            self.echo.clear();
        }
        Finding { verdict, is_suspect }
    }

    #[inline(never)]
    fn finds_new_echo(&mut self, sent: &SentTo) -> bool {
        let known = self.echo.get().filter(|echo| echo.is_confirmed()).map(Echo::coupling);
        let Some(found) = self.finder.suspect(&self.history, sent, known) else { return false };
        if let Some(echo) = self.echo.get_mut() {
            return echo.follow(found);
        }
        self.echo.get_or_insert_with(|| Echo::new(found));
        true
    }
}
