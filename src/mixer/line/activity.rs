//! Whether a dispatcher's voice counts, which is what unmutes the talker.
//!
//! A voice is proved only some way into a word, too late for its start. So any sound counts at once,
//! on credit: without the hangover, and only while the line has not wasted that trust on clicks.

use super::since;
use crate::dsp::{BLOCK_MS, voice::Verdict};

/// Sound this soon after a voice is the rest of the word.
const WORD_END_MS: u64 = 400;
/// A sound on credit counts for this long, which bridges the stop in "st".
const BRIDGE_MS: u64 = 120;
/// How long sounds may count without a voice following. A lasting sound earns half of it.
const CREDIT_MS: f32 = 600.0;
/// It comes back at this share of the time, which is the most that clicks can go on unmuting.
const RECOVERY: f32 = 0.015;

pub struct Activity {
    since_voice_ms: u64,
    since_speech_ms: u64,
    since_sound_ms: u64,
    /// Whether the latest run of sound counts on credit.
    is_trusted: bool,
    credit_ms: f32,
}

impl Default for Activity {
    fn default() -> Self {
        Self {
            since_voice_ms: u64::MAX,
            since_speech_ms: u64::MAX,
            since_sound_ms: u64::MAX,
            is_trusted: false,
            credit_ms: CREDIT_MS,
        }
    }
}

impl Activity {
    /// Takes the block that is played: whether it is a sound, and the latest verdict on the line.
    pub fn push(&mut self, is_sound: bool, verdict: Verdict) {
        if is_sound && self.since_sound_ms > BRIDGE_MS {
            self.is_trusted = self.credit_ms > BRIDGE_MS as f32;
        }
        self.since_sound_ms = since(self.since_sound_ms, is_sound);
        let word_goes_on = verdict == Verdict::Lasting && self.since_voice_ms <= WORD_END_MS;
        self.since_voice_ms = since(self.since_voice_ms, verdict == Verdict::Voice || word_goes_on);
        let is_in_word = self.since_voice_ms <= WORD_END_MS;
        let is_heard = is_sound || verdict == Verdict::Faint;
        self.since_speech_ms = since(self.since_speech_ms, is_heard && is_in_word);

        let block_ms = BLOCK_MS as f32;
        if verdict == Verdict::Voice {
            self.credit_ms = CREDIT_MS;
            self.is_trusted = true;
        } else if verdict == Verdict::Lasting {
            self.credit_ms = self.credit_ms.max(CREDIT_MS / 2.0);
            self.is_trusted = true;
        } else if self.since_sound_ms <= BRIDGE_MS && !is_in_word {
            self.credit_ms = (self.credit_ms - block_ms).max(0.0);
            self.is_trusted &= self.credit_ms > 0.0;
        } else {
            self.credit_ms = (self.credit_ms + block_ms * RECOVERY).min(CREDIT_MS);
        }
    }

    /// Whether a frame of `frame_ms` that has just been played holds speech that was proved.
    pub fn has_speech(&self, frame_ms: u64) -> bool {
        self.since_speech_ms < frame_ms
    }

    /// Whether the voice counts in a frame of `frame_ms` that has just been played.
    pub fn counts(&self, hangover_ms: u64, frame_ms: u64) -> bool {
        self.since_speech_ms < hangover_ms + frame_ms
            || self.is_trusted && self.since_sound_ms < hangover_ms.min(BRIDGE_MS) + frame_ms
    }
}
