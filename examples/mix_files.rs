//! Mixes WAV files offline, in `f32`, with hound and dasp.
//!
//! ```text
//! cargo run --example mix_files -- mix.wav talker.wav [dispatcher.wav ...]
//! ```

use std::{error::Error, fs::File, io::BufWriter};

use dasp::{Signal, interpolate::sinc::Sinc, ring_buffer, signal};
use hound::{SampleFormat, WavReader, WavSpec, WavWriter};
use vgcs_bridge::{Call, CallSettings, Command, Name, Participant, Priority, Rate, Role};

const RATE: Rate = Rate::Hz48000;
/// Dispatchers' lines are 20 ms late, which is one frame.
const LAST_FRAMES: usize = 1;

/// The file's first channel at the call's rate.
fn read(path: &str) -> Result<Vec<f32>, hound::Error> {
    let mut file = WavReader::open(path)?;
    let WavSpec { channels, sample_rate, bits_per_sample, sample_format } = file.spec();
    let samples: Result<Vec<f32>, _> = match sample_format {
        SampleFormat::Float => file.samples().collect(),
        SampleFormat::Int => {
            let full_scale = 2f32.powi(i32::from(bits_per_sample) - 1);
            file.samples().map(|sample| sample.map(|it: i32| it as f32 / full_scale)).collect()
        }
    };
    let first_channel = signal::from_iter(samples?.into_iter().step_by(channels.into()));
    let sinc = Sinc::new(ring_buffer::Fixed::from([0.0; 32]));
    Ok(first_channel
        .from_hz_to_hz(sinc, sample_rate.into(), RATE.hz().into())
        .until_exhausted()
        .collect())
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let Some((out, paths)) = arguments.split_first().filter(|(_, paths)| !paths.is_empty()) else {
        return Err("usage: mix_files MIX.wav TALKER.wav [DISPATCHER.wav ...]".into());
    };
    let mut settings = CallSettings::default();
    settings.rate = RATE;
    let mut call = Call::new(settings)?;
    call.send(Command::join(Participant::new(Name::new("listener")?, Role::Listener)))?;

    let mut voices = Vec::new();
    for (index, path) in paths.iter().enumerate() {
        let name = Name::new(&format!("voice-{index}"))?;
        let role = if index == 0 { Role::Subscriber } else { Role::Dispatcher };
        call.send(Command::join(Participant::new(name, role)))?;
        if role == Role::Subscriber {
            call.send(Command::uplink_request(name, Priority::Normal))?;
        }
        voices.push((name, read(path).map_err(|why| format!("{path}: {why}"))?));
    }

    let spec = WavSpec {
        channels: 1,
        sample_rate: RATE.hz(),
        bits_per_sample: 32,
        sample_format: SampleFormat::Float,
    };
    let file = File::create_new(out).map_err(|why| format!("{out}: {why}"))?;
    let mut mix = WavWriter::new(BufWriter::new(file), spec)?;
    let longest = voices.iter().map(|(_, said)| said.len()).max().unwrap_or(0);
    for start in (0..longest + LAST_FRAMES * call.frame_len()).step_by(call.frame_len()) {
        call.step_as(|who, frame: &mut [f32]| {
            let said = voices
                .iter()
                .filter(|(name, _)| name == who)
                .flat_map(|(_, said)| said.get(start..));
            for (sample, said) in frame.iter_mut().zip(said.flatten()) {
                *sample = *said;
            }
        });
        for sample in call.output_as::<f32>("listener").into_iter().flatten() {
            mix.write_sample(sample)?;
        }
        while let Some(event) = call.next_event() {
            println!("{:>6} ms  {:?} {:?}", event.at_ms, event.who, event.kind);
        }
    }
    Ok(mix.finalize()?)
}
