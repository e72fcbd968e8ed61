//! A second look at a match. An echo leaves nothing out, but a voice that matches by chance, in one
//! vowel, lacks much of what was sent at other moments and in other bands.

use std::ops::Range;

use super::search::{Match, highest};
use crate::dsp::{
    history::Past,
    spectrum::{Frame, WINDOW},
};

/// A match is checked over a quarter of a second, in the bands that any loudspeaker passes (375 to
/// 3000 Hz), wherever what was sent is within 25 dB of its strongest.
const CHECKED_WINDOWS: usize = 8;
const CHECKED_BANDS: Range<usize> = 3..24;
const CHECKED_RANGE: f32 = 0.003;
/// The echo is missing where the line has less than this share of it, and may be in this many places.
const MISSING: f32 = 0.25;
const MOST_MISSING: f32 = 0.15;

impl Match {
    pub fn is_complete(&self, line: &impl Past, sent: &impl Past) -> bool {
        let ages: [isize; CHECKED_WINDOWS] = std::array::from_fn(|index| (index * WINDOW) as isize);
        let sent = ages.map(|age| Frame::of(sent, age + self.delay).bands);
        let line = ages.map(|age| Frame::of(line, age).bands);
        let strongest = sent.iter().map(|bands| highest(&bands[CHECKED_BANDS])).fold(0.0, f32::max);
        let places = || {
            let windows = sent.iter().zip(&line);
            let all =
                windows.flat_map(|(sent, line)| CHECKED_BANDS.map(|band| (sent[band], line[band])));
            all.filter(|&(sent, _)| sent > strongest * CHECKED_RANGE)
        };
        let coupling = places().map(|(_, line)| line).sum::<f32>()
            / places().map(|(sent, _)| sent).sum::<f32>();
        let missing = places().filter(|&(sent, line)| line < sent * coupling * MISSING).count();
        missing as f32 <= places().count() as f32 * MOST_MISSING
    }
}
