//! What the demo's people say, and a line on which they say it.

use std::{io, sync::Arc, time::Duration};

use tokio::time::{MissedTickBehavior, interval};

use crate::{AudioPort, Rate, audio_file::Clip};

const RATE: Rate = Rate::Hz16000;
const FRAME_MS: u64 = 20;

pub type Words = Arc<[i16]>;

#[derive(Clone)]
pub struct Voices {
    pub report: Words,
    pub read_back: Words,
    pub emergency: Words,
    pub stop_trains: Words,
    pub cut_in: Words,
    pub closing: Words,
}

fn decode(file: &[u8]) -> io::Result<Words> {
    let mut stored = tempfile::NamedTempFile::new()?;
    io::Write::write_all(&mut stored, file)?;
    Ok(Clip::announcement(stored.path(), RATE)
        .map_err(|why| io::Error::other(why.to_string()))?
        .into())
}

macro_rules! words {
    ($name:literal) => {
        decode(include_bytes!(concat!("../../../samples/audio/", $name, ".wav")))?
    };
}

impl Voices {
    pub fn load() -> io::Result<Self> {
        Ok(Self {
            report: words!("driver-report"),
            read_back: words!("driver-reads-back"),
            emergency: words!("emergency"),
            stop_trains: words!("control-stops-trains"),
            cut_in: words!("control-cuts-in"),
            closing: words!("control-closes"),
        })
    }
}

/// Says `words` in real time, and then nothing until `seconds` are over. `hiss` is the peak of the
/// line's noise.
pub async fn say(port: &mut AudioPort, words: &[i16], seconds: u64, hiss: i16) {
    let (length, mut frames) = (RATE.samples(FRAME_MS), interval(Duration::from_millis(FRAME_MS)));
    frames.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut samples = (0..words.len().max(RATE.samples(seconds * 1000)))
        .map(|index| words.get(index).unwrap_or(&0).saturating_add(fastrand::i16(-hiss..=hiss)));
    while samples.len() > 0 && !port.input.is_closed() {
        let lacking = (3 * length).saturating_sub(port.input.queued());
        port.input.write(&Vec::from_iter(samples.by_ref().take(lacking)));
        frames.tick().await;
    }
}
