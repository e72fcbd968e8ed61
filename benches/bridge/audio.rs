//! What the legs say, and judging what comes back.

use std::process::Command;

use audio_codec_algorithms::{decode_alaw, encode_alaw};
use opusic_sys as opus;

use crate::load::Call;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Codec {
    Pcma,
    Opus,
}

impl Codec {
    fn pick<T>(self, pcma: T, opus: T) -> T {
        if self == Self::Pcma { pcma } else { opus }
    }

    pub fn name(self) -> &'static str {
        self.pick("pcma", "opus")
    }

    pub fn hz(self) -> usize {
        self.pick(8000, 16_000)
    }

    pub fn payload_type(self) -> u8 {
        self.pick(8, 111)
    }

    pub fn ticks_a_frame(self) -> u32 {
        self.pick(160, 960)
    }

    /// Opus is coded with libopus's defaults for speech, at 32 kbit/s.
    fn encode(self, samples: &[i16]) -> Vec<Vec<u8>> {
        let frames = samples.chunks_exact(self.hz() / 50);
        if self == Self::Pcma {
            return frames
                .map(|frame| frame.iter().map(|&sample| encode_alaw(sample)).collect())
                .collect();
        }
        // SAFETY: each buffer is passed with its length. The state lives as long as the program.
        unsafe {
            let (encoder, mut payload) = (
                opus::opus_encoder_create(16_000, 1, opus::OPUS_APPLICATION_VOIP, &mut 0),
                [0; 400],
            );
            opus::opus_encoder_ctl(encoder, opus::OPUS_SET_BITRATE_REQUEST, 32_000);
            frames
                .map(|frame| {
                    (
                        opus::opus_encode(encoder, frame.as_ptr(), 320, payload.as_mut_ptr(), 400),
                        payload,
                    )
                })
                .map(|(length, payload)| payload[..length as usize].to_vec())
                .collect()
        }
    }

    fn decode<'a>(self, payloads: impl Iterator<Item = &'a [u8]>) -> Vec<i16> {
        if self == Self::Pcma {
            return payloads.flatten().map(|&code| decode_alaw(code)).collect();
        }
        // SAFETY: as above.
        unsafe {
            let (decoder, mut frame) = (opus::opus_decoder_create(16_000, 1, &mut 0), [0; 320]);
            payloads
                .flat_map(|payload| {
                    (
                        opus::opus_decode(
                            decoder,
                            payload.as_ptr(),
                            payload.len() as i32,
                            frame.as_mut_ptr(),
                            320,
                            0,
                        ),
                        frame,
                    )
                        .1
                })
                .collect()
        }
    }
}

pub struct Voices {
    pub codec: Codec,
    talker: Vec<i16>,
    /// The talker's, the speaking dispatcher's, and line noise at -65 dBFS.
    payloads: [Vec<Vec<u8>>; 3],
    /// The five dispatchers' on lines with noise at -45 dBFS, which return the others 20 dB down.
    bad_lines: Vec<Vec<Vec<u8>>>,
}

fn speech(file: &str, hz: usize) -> Vec<i16> {
    let arguments =
        format!("-D /usr/share/codec2/{file} -t raw -e signed -b 16 -r {hz} - norm -7 repeat 6");
    let bytes = Command::new("sox").args(arguments.split(' ')).output().unwrap().stdout;
    bytes.as_chunks().0.iter().map(|pair| i16::from_le_bytes(*pair)).take(hz * 62).collect()
}

impl Voices {
    pub fn new(codec: Codec) -> Self {
        let (talker, dispatcher) =
            (speech("raw/speech_orig_16k.wav", codec.hz()), speech("wav/all.wav", codec.hz()));
        let noise: Vec<_> = (0..codec.hz() * 2).map(|_| fastrand::i16(-32..=32)).collect();
        let seconds = |samples: &[i16]| {
            codec.encode(&samples[..samples.len().min(codec.hz() * codec.pick(62, 16))])
        };
        let bad_line = |leg: usize| {
            let late = |voice: &[i16], index: usize| {
                index
                    .checked_sub(codec.hz() * (80 + 40 * leg) / 1000)
                    .map_or(0, |index| voice[index] / 10)
            };
            let sample = |index| {
                let other = if leg == 1 { dispatcher[index] } else { late(&dispatcher, index) };
                other + late(&talker, index) + fastrand::i16(-320..=320)
            };
            seconds(&Vec::from_iter((0..talker.len()).map(sample)))
        };
        let bad_lines = (1..crate::load::SENDERS).map(bad_line).collect();
        Self {
            codec,
            bad_lines,
            payloads: [seconds(&talker), seconds(&dispatcher), seconds(&noise)],
            talker,
        }
    }

    pub fn packet(&self, call: &Call, leg: usize, frame: usize) -> Vec<u8> {
        let timestamp = frame as u32 * self.codec.ticks_a_frame();
        let bad_line = self.bad_lines.get(leg.wrapping_sub(1)).filter(|_| call.has_bad_lines);
        let (payloads, place) = match bad_line {
            Some(payloads) => (payloads, frame),
            None => (&self.payloads[leg.min(2)], frame + leg.saturating_sub(2) * 17),
        };
        let payload = &payloads[place % payloads.len()];
        [
            &[0x80, self.codec.payload_type()][..],
            &((frame + 1) as u16).to_be_bytes(),
            &timestamp.to_be_bytes(),
            &[1, 2, 3, leg as u8],
            payload,
        ]
        .concat()
    }

    fn heard(&self, call: &Call) -> Vec<i16> {
        self.codec.decode(call.heard.iter().map(|(_, packet)| &packet[12..]))
    }

    /// From the leaving of the talker's packet to the arrival of the packet with the same samples,
    /// at each half second where the speech is clearly found.
    pub fn delays_ms(&self, call: &Call) -> Vec<f64> {
        let (heard, frame) = (self.heard(call), self.codec.hz() / 50);
        // What went through one codec is compared, so that only the bridge's own delay counts.
        let said = self.codec.decode(self.payloads[0].iter().map(Vec::as_slice));
        let dot = |a: &[i16], b: &[i16]| {
            a.iter().zip(b).map(|(&a, &b)| i64::from(a) * i64::from(b)).sum::<i64>() as f64
        };
        let at_packet = |packet: usize| {
            let (arrival, part) = (call.heard[packet].0, &heard[packet * frame..][..5 * frame]);
            let latest = call.sent.partition_point(|&sent| sent < arrival) * frame;
            let energy = dot(part, part);
            let likeness = |start: usize| {
                let other = said[start % said.len()..].get(..part.len())?;
                Some((start, dot(part, other) / (energy * dot(other, other) + 1.0).sqrt()))
            };
            let (start, best) = (latest.saturating_sub(14 * frame)..latest)
                .filter_map(likeness)
                .max_by(|a, b| a.1.total_cmp(&b.1))?;
            (best > 0.8).then(|| {
                (arrival - call.sent[((start + frame / 2) / frame).min(call.sent.len() - 1)]) as f64
                    / 1000.0
            })
        };
        (50..call.heard.len().saturating_sub(6)).step_by(25).filter_map(at_packet).collect()
    }

    /// What was said is taken `delay_ms` earlier, or a slow bridge would lose for the words that it lacks at the ends.
    pub fn pesq(&self, call: &Call, delay_ms: f64) -> f64 {
        let (folder, heard, frame) =
            (tempfile::tempdir().unwrap(), self.heard(call), self.codec.hz() / 50);
        let left_at = call.heard[0].0 - (delay_ms * 1000.0) as i64;
        let first = call.sent.partition_point(|&sent| sent < left_at - 10_000) * frame;
        let files = [("said", &self.talker[first..][..heard.len()]), ("heard", &heard[..])].map(
            |(name, samples)| {
                std::fs::write(
                    folder.path().join(name),
                    samples.iter().flat_map(|sample| sample.to_le_bytes()).collect::<Vec<_>>(),
                )
                .unwrap();
                folder.path().join(name)
            },
        );
        let output = Command::new("python3")
            .args(["benches/bridge/quality.py", &self.codec.hz().to_string()])
            .args(files)
            .output()
            .unwrap();
        String::from_utf8_lossy(&output.stdout)
            .trim()
            .parse()
            .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
    }
}
