//! Makes one channel of a file's several.

use std::io;

use super::Source;

/// The choice is made on this many frames above -60 dBFS, among the first few minutes.
const AUDIBLE_FRAMES: usize = 100_000;
const AUDIBLE: f32 = 1e-6;
const MOST_FRAMES: usize = 10_000_000;
/// Channels that have nothing in common sum to as much power as they have. Below this share they cancel.
const CANCELLING: f64 = 0.25;

pub struct Mono {
    pub source: Box<dyn Source>,
    /// With none, the channels are averaged.
    only_channel: Option<usize>,
    interleaved: Vec<f32>,
}

impl Mono {
    pub fn new(source: Box<dyn Source>, only_channel: Option<usize>) -> Self {
        Self { source, only_channel, interleaved: Vec::new() }
    }

    /// Appends some samples; none at the end.
    pub fn read(&mut self, samples: &mut Vec<f32>) -> io::Result<()> {
        self.interleaved.clear();
        self.source.read(&mut self.interleaved)?;
        let frames = self.interleaved.chunks_exact(self.source.channels());
        samples.extend(frames.map(|frame| match self.only_channel.and_then(|it| frame.get(it)) {
            Some(&sample) => sample,
            None => frame.iter().sum::<f32>() / frame.len() as f32,
        }));
        Ok(())
    }
}

/// The loudest channel, if the channels cancel each other, as when one is wired the wrong way round.
pub fn channel_to_play_alone(source: &mut dyn Source) -> io::Result<Option<usize>> {
    let (mut energies, mut energy_of_sum) = (vec![0.0; source.channels()], 0.0);
    let (mut samples, mut frames, mut audible) = (Vec::new(), 0, 0);
    while frames < MOST_FRAMES && audible < AUDIBLE_FRAMES {
        samples.clear();
        source.read(&mut samples)?;
        if samples.is_empty() {
            break;
        }
        for frame in samples.chunks_exact(source.channels()) {
            for (energy, &sample) in energies.iter_mut().zip(frame) {
                *energy += f64::from(sample * sample);
            }
            energy_of_sum += f64::from(frame.iter().sum::<f32>().powi(2));
            audible += usize::from(frame.iter().any(|sample| sample * sample > AUDIBLE));
            frames += 1;
        }
    }
    let loudest = (0..energies.len()).rev().max_by(|&a, &b| energies[a].total_cmp(&energies[b]));
    Ok(loudest.filter(|_| energy_of_sum < CANCELLING * energies.iter().sum::<f64>()))
}
