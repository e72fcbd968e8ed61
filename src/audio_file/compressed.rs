//! FLAC, MP3, AAC, ALAC, Vorbis, AIFF and ADPCM through symphonia, and Opus from its containers.

use std::{
    fs::File,
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    path::Path,
};

use symphonia::core::{
    codecs::audio::{
        AudioCodecParameters, AudioDecoder,
        well_known::{CODEC_ID_MP3, CODEC_ID_OPUS},
    },
    errors::Error,
    formats::{FormatReader, Track, TrackType, probe::Hint},
    io::MediaSourceStream,
    packet::Packet,
};

use super::{Opened, Source, broken, mp4, truncated};

const KINDS: &str = "expected WAV, FLAC, MP3, M4A, Ogg, Opus, WebM, AMR, AIFF, CAF or AU, or on disk a file \
    without a header whose name ends in .gsm, .al, .ul, .sln, .sln16 or .g722";
const CONVERT: &str = "convert it, as with `ffmpeg -i FILE out.wav`";
const OPUS_HZ: u32 = 48_000;
/// 120 ms.
const LONGEST_OPUS_PACKET: usize = 5760;

enum Decoder {
    Symphonia(Box<dyn AudioDecoder>),
    Opus(opus::Decoder),
}

struct Compressed {
    format: Box<dyn FormatReader>,
    decoder: Decoder,
    track: u32,
    hz: u32,
    channels: usize,
    /// Frames that an encoder has put before the sound, and the decoder does not take away.
    lead_in: usize,
    declared_frames: Option<u64>,
    /// For MP3, whose stated length may be a guess or that of its first part: the most that is cut off.
    padding: Option<u64>,
    damaged: bool,
    interleaved: Vec<f32>,
}

/// Decodes the file once to learn its true length, or until that is more than `most_ms`.
pub fn open(path: &Path, most_ms: u64) -> io::Result<Opened> {
    // symphonia has assertions that a damaged header can trip.
    catch_unwind(AssertUnwindSafe(|| {
        let (mut trial, mut samples, mut frames) = (Compressed::new(path)?, Vec::new(), 0);
        let most_frames = most_ms.saturating_mul(trial.hz.into()) / 1000;
        while frames <= most_frames && trial.read(&mut samples).is_ok() && !samples.is_empty() {
            frames += (samples.drain(..).len() / trial.channels) as u64;
        }
        let hz = trial.hz;
        let mut source = Box::new(Compressed::new(path)?);
        source.channels = trial.channels;
        let missing = trial.declared_frames.filter(|&declared| declared < 1 << 31);
        let missing = missing.unwrap_or(0).saturating_sub(frames + source.lead_in as u64);
        let warning =
            (trial.damaged || missing > u64::from(hz / 10)).then(|| truncated(frames, hz));
        Ok(Opened { source, hz, frames, warning })
    }))
    .unwrap_or_else(|_| Err(broken("it is damaged")))
}

/// From the start again, for a file that has been opened.
pub fn reopen(path: &Path) -> io::Result<Box<dyn Source>> {
    Ok(Box::new(Compressed::new(path)?))
}

impl Compressed {
    fn new(path: &Path) -> io::Result<Self> {
        let stream = MediaSourceStream::new(Box::new(File::open(path)?), Default::default());
        let format = symphonia::default::get_probe()
            .probe(&Hint::new(), stream, Default::default(), Default::default())
            .map_err(|_| broken(format!("it is not a sound file that can be read; {KINDS}. If it is one of those, it is damaged or in a rare coding: {CONVERT}")))?;
        let (track, parameters) = sound_track(format.as_ref())?;
        let is_opus = parameters.codec == CODEC_ID_OPUS;
        let (hz, is_mp3) = (rate(parameters), parameters.codec == CODEC_ID_MP3);
        let lead_in = match mp4::lead_in(path)? {
            Some(frames) => frames,
            None if is_opus => track.delay.or_else(|| pre_skip(parameters)).unwrap_or(0),
            None => 0,
        };
        Ok(Self {
            decoder: Decoder::new(parameters)?,
            track: track.id,
            hz,
            channels: 1,
            lead_in: lead_in.min(hz) as usize,
            declared_frames: track.num_frames.filter(|_| !is_mp3 || track.padding.is_some()),
            padding: is_mp3.then(|| track.padding.unwrap_or(0).into()),
            damaged: false,
            interleaved: Vec::new(),
            format,
        })
    }

    fn next_packet(&mut self) -> Option<Packet> {
        loop {
            match self.format.next_packet() {
                Ok(packet) => return packet,
                Err(Error::ResetRequired) if self.follow_chain().is_some() => {}
                Err(Error::ResetRequired) => {
                    self.damaged = true;
                    return None;
                }
                // An error after good packets is how a streamed or truncated file ends.
                Err(_) => return None,
            }
        }
    }

    /// An Ogg file can hold several recordings, one after another.
    fn follow_chain(&mut self) -> Option<()> {
        let (track, parameters) = sound_track(self.format.as_ref()).ok()?;
        self.decoder = Decoder::new(parameters).ok().filter(|_| rate(parameters) == self.hz)?;
        self.track = track.id;
        Some(())
    }
}

fn sound_track(format: &dyn FormatReader) -> io::Result<(&Track, &AudioCodecParameters)> {
    let track = format.default_track(TrackType::Audio);
    let found = track.and_then(|track| Some((track, track.codec_params.as_ref()?.audio()?)));
    found.ok_or_else(|| broken(format!("it has no sound track that can be read; {CONVERT}")))
}

fn rate(parameters: &AudioCodecParameters) -> u32 {
    if parameters.codec == CODEC_ID_OPUS { OPUS_HZ } else { parameters.sample_rate.unwrap_or(0) }
}

/// RFC 7845, 5.1.
fn pre_skip(parameters: &AudioCodecParameters) -> Option<u32> {
    let head = parameters.extra_data.as_deref()?.strip_prefix(b"OpusHead")?;
    Some(u16::from_le_bytes(*head.get(2..)?.first_chunk()?).into())
}

impl Decoder {
    fn new(parameters: &AudioCodecParameters) -> io::Result<Self> {
        let unknown = || broken(format!("its sound is in a coding that cannot be read; {CONVERT}"));
        if parameters.codec != CODEC_ID_OPUS {
            let decoder = symphonia::default::get_codecs()
                .make_audio_decoder(parameters, &Default::default());
            return decoder.map(Self::Symphonia).map_err(|_| unknown());
        }
        if parameters.channels.as_ref().is_some_and(|channels| channels.count() > 2) {
            return Err(unknown());
        }
        opus::Decoder::new(OPUS_HZ, opus::Channels::Stereo).map(Self::Opus).map_err(broken)
    }

    /// Replaces `interleaved`, and says how many frames it holds.
    fn decode(&mut self, packet: &Packet, interleaved: &mut Vec<f32>) -> Result<usize, Error> {
        match self {
            Self::Symphonia(decoder) => {
                let audio = decoder.decode(packet)?;
                interleaved.resize(audio.samples_interleaved(), 0.0);
                audio.copy_to_slice_interleaved(&mut *interleaved);
                Ok(audio.frames())
            }
            Self::Opus(decoder) => {
                interleaved.resize(2 * LONGEST_OPUS_PACKET, 0.0);
                let frames = decoder.decode_float(&packet.data, interleaved, false);
                let frames = frames.map_err(|_| Error::DecodeError("opus"))?;
                let frames = frames.saturating_sub(packet.trim_end.get() as usize);
                interleaved.truncate(2 * frames);
                Ok(frames)
            }
        }
    }
}

impl Source for Compressed {
    fn read(&mut self, samples: &mut Vec<f32>) -> io::Result<()> {
        while let Some(mut packet) = self.next_packet() {
            if packet.track_id != self.track {
                continue;
            }
            if let Some(padding) = &mut self.padding {
                packet.trim_end = packet.trim_end.get().min(*padding).into();
                *padding -= packet.trim_end.get();
            }
            match self.decoder.decode(&packet, &mut self.interleaved) {
                Ok(frames) if frames > self.lead_in => {
                    self.channels = (self.interleaved.len() / frames).max(1);
                    samples.extend(
                        &self.interleaved[std::mem::take(&mut self.lead_in) * self.channels..],
                    );
                    break;
                }
                Ok(frames) => self.lead_in -= frames,
                Err(Error::DecodeError(_)) => self.damaged = true,
                Err(_) => break,
            }
        }
        Ok(())
    }

    fn channels(&self) -> usize {
        self.channels
    }
}
