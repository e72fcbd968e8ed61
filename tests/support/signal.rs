//! Signals, measurements and outside tools.
#![allow(dead_code, reason = "each test program uses its own part")]

use std::{
    f64::consts::TAU,
    io::Write,
    process::{Command, Stdio},
};

/// Recordings of people from Debian's `codec2-examples`, at 8 kHz.
pub const SPEAKERS: [&str; 8] =
    ["hts1a", "hts2a", "forig", "morig", "big_dog", "cross", "kristoff", "cq_ref"];
/// Longer ones, about four minutes in all.
pub const LONG_SPEECH: [&str; 6] = ["hts", "ve9qrp", "vk5qi", "mmt1", "g3plx", "../wav/all"];

/// Runs a tool on `input` and gives its output. A tool that is missing fails the test.
pub fn pipe(command_line: &str, input: &[u8]) -> Vec<u8> {
    let mut child = Command::new("bash")
        .args(["-o", "pipefail", "-c", command_line])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "`{command_line}` failed (scripts/setup installs the tools): {errors}"
    );
    output.stdout
}

pub fn to_bytes(samples: &[i16]) -> Vec<u8> {
    samples.iter().flat_map(|sample| sample.to_le_bytes()).collect()
}

pub fn from_bytes(bytes: &[u8]) -> Vec<i16> {
    bytes.as_chunks().0.iter().map(|pair| i16::from_le_bytes(*pair)).collect()
}

pub fn raw(hz: usize) -> String {
    format!("-t raw -e signed -b 16 -c 1 -r {hz}")
}

pub fn speech(name: &str, hz: usize) -> Vec<i16> {
    let path = format!("/usr/share/codec2/raw/{name}");
    let source = if name.contains("wav") {
        format!("{path}.wav")
    } else {
        format!("{} {path}.raw", raw(8000))
    };
    from_bytes(&pipe(&format!("sox -D -V1 {source} {} -", raw(hz)), &[]))
}

/// The recording without the hiss before and after its words.
pub fn words(name: &str, hz: usize, peak_dbfs: f64) -> Vec<i16> {
    let all = speech(name, hz);
    let limit = peak(&all) * 32768.0 * 0.05;
    let is_loud = |sample: &i16| f64::from(sample.unsigned_abs()) > limit;
    let (first, last) =
        (all.iter().position(is_loud).unwrap(), all.iter().rposition(is_loud).unwrap());
    scaled(&all[first..last], amplitude(peak_dbfs) / peak(&all))
}

/// Speech whose 10 ms frames within 20 dB of the loudest have this RMS level.
pub fn at_speech_level(speech: &[i16], hz: usize, dbfs: f64) -> Vec<i16> {
    let frames = || speech.chunks_exact(hz / 100);
    let loudest = frames().map(rms_db).fold(f64::MIN, f64::max);
    let voiced: Vec<_> = frames().filter(|frame| rms_db(frame) > loudest - 20.0).collect();
    scaled(speech, amplitude(dbfs - rms_db(&voiced.concat())))
}

/// How much of `said`, where it is above `floor_dbfs`, comes out in `heard` over 10 dB weaker.
pub fn lost_ms(said: &[i16], heard: &[i16], hz: usize, floor_dbfs: f64) -> usize {
    let frames = said.chunks_exact(hz / 100).zip(heard.chunks_exact(hz / 100));
    let levels = frames.map(|(said, heard)| (rms_db(said), rms_db(heard)));
    10 * levels.filter(|&(said, heard)| said > floor_dbfs && heard < said - 10.0).count()
}

/// Through sox's GSM full rate codec and back, at 8 kHz.
pub fn through_gsm(samples: &[i16]) -> Vec<i16> {
    let format = raw(8000);
    from_bytes(&pipe(
        &format!("sox -D {format} - -t gsm - | sox -D -t gsm - {format} -"),
        &to_bytes(samples),
    ))
}

pub fn amplitude(db: f64) -> f64 {
    10f64.powf(db / 20.0)
}

/// A sine whose peak is `peak` of full scale.
pub fn sine(frequency: f64, peak: f64, hz: usize, ms: usize) -> Vec<i16> {
    let at = |index| {
        (32767.0 * peak * (TAU * frequency * index as f64 / hz as f64).sin()).round() as i16
    };
    (0..hz * ms / 1000).map(at).collect()
}

pub fn silence(hz: usize, ms: usize) -> Vec<i16> {
    vec![0; hz * ms / 1000]
}

/// Gaussian white noise at an RMS level.
pub fn noise(dbfs: f64, length: usize, seed: u64) -> Vec<i16> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut next = || (0..12).map(|_| random.f64()).sum::<f64>() - 6.0;
    (0..length).map(|_| (next() * 32768.0 * amplitude(dbfs)).round() as i16).collect()
}

pub fn key_frequencies(key: char) -> (f64, f64) {
    let index = "123A456B789C*0#D".find(key).unwrap();
    ([697.0, 770.0, 852.0, 941.0][index / 4], [1209.0, 1336.0, 1477.0, 1633.0][index % 4])
}

/// Keys as EIRENE has them: 70 ms each, 70 ms apart.
pub fn keys(keys: &str, hz: usize) -> Vec<i16> {
    let press = |(low, high)| {
        [sum(&sine(low, 0.2, hz, 70), &sine(high, 0.2, hz, 70)), silence(hz, 70)].concat()
    };
    keys.chars().map(key_frequencies).flat_map(press).collect()
}

pub fn sum(a: &[i16], b: &[i16]) -> Vec<i16> {
    let at = |samples: &[i16], index| samples.get(index).copied().unwrap_or(0i16);
    (0..a.len().max(b.len())).map(|index| at(a, index).saturating_add(at(b, index))).collect()
}

pub fn scaled(samples: &[i16], gain: f64) -> Vec<i16> {
    samples.iter().map(|&sample| (f64::from(sample) * gain).round() as i16).collect()
}

pub fn peak(samples: &[i16]) -> f64 {
    f64::from(samples.iter().map(|sample| sample.unsigned_abs()).max().unwrap_or(0)) / 32768.0
}

pub fn energy(samples: &[i16]) -> f64 {
    samples.iter().map(|&sample| (f64::from(sample) / 32768.0).powi(2)).sum()
}

pub fn db(power_ratio: f64) -> f64 {
    10.0 * power_ratio.max(1e-20).log10()
}

pub fn rms_db(samples: &[i16]) -> f64 {
    db(energy(samples) / samples.len() as f64)
}

/// The RMS level in dBFS of one frequency.
pub fn tone_db(samples: &[i16], frequency: f64, hz: usize) -> f64 {
    let (mut real, mut imaginary) = (0.0, 0.0);
    for (index, &sample) in samples.iter().enumerate() {
        let (sin, cos) = (TAU * frequency * index as f64 / hz as f64).sin_cos();
        (real, imaginary) = (real + cos * f64::from(sample), imaginary + sin * f64::from(sample));
    }
    db(2.0 * (real * real + imaginary * imaginary) / (32768.0 * samples.len() as f64).powi(2))
}

/// What is not `frequency`, against what is, in dB. The samples hold whole cycles.
pub fn distortion_db(samples: &[i16], frequency: f64, hz: usize) -> f64 {
    db(10f64.powf((rms_db(samples) - tone_db(samples, frequency, hz)) / 10.0) - 1.0)
}

/// The largest second difference, as a share of full scale. A click stands far above a low tone's.
pub fn sharpest(samples: &[i16]) -> f64 {
    let bend = |s: &[i16]| (i32::from(s[0]) - 2 * i32::from(s[1]) + i32::from(s[2])).abs();
    f64::from(samples.windows(3).map(bend).max().unwrap_or(0)) / 32768.0
}

/// The delay in `0..=most` at which `heard` is most like `said`, and how alike they are there (1 at
/// best).
pub fn alignment(said: &[i16], heard: &[i16], most: usize) -> (usize, f64) {
    let likeness = |delay: usize| {
        let heard = &heard[delay.min(heard.len())..(delay + said.len()).min(heard.len())];
        let product: i64 = said.iter().zip(heard).map(|(&a, &b)| i64::from(a) * i64::from(b)).sum();
        product as f64
    };
    let (delay, product) = (0..=most)
        .map(|delay| (delay, likeness(delay)))
        .max_by(|a, b| a.1.total_cmp(&b.1))
        .unwrap();
    let heard = &heard[delay.min(heard.len())..(delay + said.len()).min(heard.len())];
    (delay, product / 32768f64.powi(2) / (energy(said) * energy(heard)).sqrt().max(1e-12))
}
