//! Whether one of a talker's two channels only repeats the other, judged by the course of their levels.
//!
//! The same voice on both would be doubled, or echo. In doubt both are mixed, so that no word is lost.

/// -60 dBFS.
const SOUND: u16 = 32;
/// How far one channel can be behind the other.
const LONGEST_LAG_MS: usize = 120;
const COMPARED_MS: usize = 180;
/// Enough for both, in frames of 10 ms.
const FRAMES: usize = 32;
/// Codecs change a frame's peak by less.
const TOLERANCE: f32 = 1.4;
/// Beside a frame this many times as loud, an earlier one is a pause, in which each channel has its own noise.
const PAUSE: u16 = 8;
/// A shorter likeness may be the two halves of a vowel, if the other channel then falls silent.
const PROVED_MS: u64 = 60;
/// A channel that has had sound for less has no course yet, and repeats only what it equals.
const YOUNG_MS: usize = 80;

#[derive(Default, Clone, Copy)]
struct Channel {
    /// Newest first.
    peaks: [u16; FRAMES],
    frames_since_first_sound: Option<usize>,
}

#[derive(Default)]
pub struct Repetition {
    channels: [Channel; 2],
    /// The one that was last found to repeat. It stays that while either could be.
    suspect: usize,
    /// For how long it has, without a break.
    found_ms: u64,
    /// The most frames that each channel has been found behind the other.
    proved_lags: [usize; 2],
}

impl Channel {
    fn take(&mut self, peak: u16) {
        self.peaks.rotate_right(1);
        self.peaks[0] = peak;
        let frames = self.frames_since_first_sound.map(|frames| frames.saturating_add(1));
        self.frames_since_first_sound = frames.or((peak > SOUND).then_some(0));
    }

    /// A voice that happens to be as loud as a noise does not repeat it.
    fn is_noise(&self, ms: usize) -> bool {
        let peaks = self.peaks[..COMPARED_MS / ms].iter();
        peaks.clone().max().map(|most| most / 2) < peaks.min().copied()
    }

    /// The least lag, in frames and below `limit`, at which this channel repeats the other.
    fn lag_behind(&self, other: &Self, ms: usize, limit: usize) -> Option<usize> {
        let age = self.frames_since_first_sound.filter(|_| self.peaks[0] > SOUND)?;
        if age * ms < YOUNG_MS {
            return (self.peaks[0] == other.peaks[0]).then_some(0);
        }
        let pause = SOUND.max(self.peaks[0] / PAUSE);
        // The frames of the two need not start at the same place in the voice.
        let is_like = |(&own, others): (&u16, &[u16])| {
            let (least, most) = (others[0].min(others[1]), others[0].max(others[1]));
            let likely = f32::from(least) / TOLERANCE..=f32::from(most) * TOLERANCE;
            own <= pause || likely.contains(&own.into())
        };
        let own = &self.peaks[..COMPARED_MS / ms];
        (0..limit.min(age)).find(|&lag| own.iter().zip(other.peaks[lag..].windows(2)).all(is_like))
    }
}

impl Repetition {
    /// Takes the peaks of a frame, and gives the channel that need not be mixed.
    pub fn find(&mut self, peaks: [u16; 2], ms: u64) -> Option<usize> {
        self.channels.iter_mut().zip(peaks).for_each(|(channel, peak)| channel.take(peak));
        let found = [self.suspect, 1 - self.suspect]
            .into_iter()
            .find_map(|channel| Some((channel, self.lag_of(channel, ms as usize)?)));
        let goes_on = found.is_some_and(|(channel, _)| channel == self.suspect);
        self.found_ms = if goes_on { self.found_ms + ms } else { 0 };
        let (channel, lag) = found?;
        if self.found_ms >= PROVED_MS {
            self.proved_lags[channel] = self.proved_lags[channel].max(lag);
        }
        self.suspect = channel;
        Some(channel)
    }

    fn lag_of(&self, channel: usize, ms: usize) -> Option<usize> {
        let (own, other) = (&self.channels[channel], &self.channels[1 - channel]);
        let is_proved = channel == self.suspect && self.found_ms >= PROVED_MS;
        if other.peaks[0] <= own.peaks[0] / 2 {
            // The other may have stopped for good, so only a channel that is known to be behind it is left out.
            let lag = self.proved_lags[channel];
            own.lag_behind(other, ms, if lag == 0 { 0 } else { LONGEST_LAG_MS / ms + 1 })
        } else if is_proved || !other.is_noise(ms) {
            own.lag_behind(other, ms, LONGEST_LAG_MS / ms + 1)
        } else {
            None
        }
    }
}
