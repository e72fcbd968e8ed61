//! Looks at a line every 10 ms: takes its echo out, and says what else is on it.

use crate::{
    dsp::{
        echo::{Company, Correction, Echo, Finder, LINE_SAMPLES, Match, SENT_SAMPLES},
        history::{History, Past},
        spectrum::{Frame, HOP_MS},
        voice::{Level, Verdict, VoiceDetector},
    },
    mixer::sent::SentTo,
};

/// How long after a sound a softer one is looked out for.
const RECENT_MS: u64 = 200;

pub struct Analyst {
    pub voice: VoiceDetector,
    pub correction: Correction,
    pub echo: Option<Echo>,
    history: History,
    finder: Finder,
    since_sound_ms: u64,
}

pub enum Analysis {
    Holds(Verdict),
    /// The sound so far has turned out to be echo.
    WasEcho,
}

impl Analyst {
    pub fn new(hz: u32) -> Self {
        Self {
            voice: VoiceDetector::default(),
            correction: Correction::new(hz),
            echo: None,
            history: History::new(LINE_SAMPLES, hz),
            finder: Finder::default(),
            since_sound_ms: u64::MAX,
        }
    }

    pub fn reset(&mut self) {
        self.voice = VoiceDetector::default();
        self.correction.clear();
        self.echo = None;
        self.history.clear();
        self.finder = Finder::default();
        self.since_sound_ms = u64::MAX;
    }

    pub fn take_block(&mut self, block: &[i16], level: Level) {
        let is_idle = self.voice.meter.stays_idle(level) && self.since_sound_ms > RECENT_MS;
        if is_idle && self.echo.is_none() {
            self.history.rest(block.len());
        } else {
            self.history.push(block);
        }
    }

    /// Takes the level of the hop whose blocks have just come. `has_tone` if a key is in its window.
    pub fn analyse(&mut self, level: Level, has_tone: bool, sent: &SentTo) -> Analysis {
        self.finder.tick();
        self.since_sound_ms = self.since_sound_ms.saturating_add(HOP_MS);
        self.voice.meter.push(level);
        if self.voice.meter.is_idle() && !self.echo.as_ref().is_some_and(|echo| echo.is_due(sent)) {
            self.voice.skip();
            return Analysis::Holds(Verdict::Background);
        }
        self.analyse_spectrum(has_tone, sent)
    }

    // Apart, so that an idle line does not pay for this one's stack.
    #[inline(never)]
    fn analyse_spectrum(&mut self, has_tone: bool, sent: &SentTo) -> Analysis {
        let line = Frame::of(&self.history, 0);
        self.voice.learn_noise(&line.bands);
        let echo = self.echo.as_mut().filter(|echo| echo.is_due(sent));
        let hop = echo.map(|echo| echo.cancel(&line, sent));
        let verdict = match &hop {
            _ if has_tone || self.voice.meter.is_idle() => {
                self.voice.skip();
                Verdict::Background
            }
            Some(hop) => self.voice.judge(hop.left(), Some(&hop.expected)),
            None => self.voice.judge(&line, None),
        };
        let is_sound = verdict >= Verdict::Sound;
        if is_sound {
            self.since_sound_ms = 0;
        }

        let mut may_be_new_echo = is_sound && sent.silent_for() < SENT_SAMPLES as isize;
        let company = self.company();
        if let (Some(echo), Some(hop)) = (&mut self.echo, hop) {
            let meter = &self.voice.meter;
            may_be_new_echo = hop.casts_doubt() && (is_sound || meter.is_sudden(meter.level));
            // A key is not judged, and is no lesson on the echo.
            if !has_tone {
                echo.learn(&line, &hop, &self.voice.noise(), company);
            }
            hop.suppress(&line, company, &mut self.correction);
            if echo.is_gone() {
                self.echo = None;
            }
        }
        if may_be_new_echo
            && let Some(found) = self.finder.suspect(&self.history, sent)
            && self.adopt(found)
        {
            self.voice.skip();
            self.since_sound_ms = u64::MAX;
            return Analysis::WasEcho;
        }
        Analysis::Holds(verdict)
    }

    fn company(&self) -> Company {
        match self.since_sound_ms {
            0 => Company::Sound,
            1..RECENT_MS => Company::Recent,
            _ => Company::None,
        }
    }

    /// Says whether this echo is news.
    fn adopt(&mut self, found: Match) -> bool {
        if let Some(echo) = &mut self.echo {
            return echo.follow(found);
        }
        self.echo = Some(Echo::new(found));
        true
    }
}
