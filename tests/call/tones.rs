//! DTMF in the audio: the limits of ITU-T Q.24, real speech, GSM, and spandsp as the peer.

use std::{
    f64::consts::TAU,
    ffi::{c_char, c_int, c_void},
    ptr::null_mut,
};

use serde_json::json;

use crate::{
    lab::{Lab, RATES},
    support::*,
};

const KEYS: &str = "123A456B789C*0#D";

#[derive(Debug, Clone, Copy)]
struct Press {
    /// How far off each frequency is, in percent.
    off: (f64, f64),
    twist_db: f64,
    ms: f64,
    pause_ms: f64,
    /// The stronger tone's peak.
    peak_dbfs: f64,
    signal_to_noise_db: Option<f64>,
}

const NOMINAL: Press = Press {
    off: (0.0, 0.0),
    twist_db: 0.0,
    ms: 70.0,
    pause_ms: 70.0,
    peak_dbfs: -14.0,
    signal_to_noise_db: None,
};
const ROUNDS: usize = 12;

impl Press {
    /// Every key, `ROUNDS` times over, each time at another phase and another offset in the frame.
    fn all_keys(self, hz: usize) -> Vec<i16> {
        let mut random = fastrand::Rng::with_seed(24);
        let samples = |ms: f64| (ms * hz as f64 / 1000.0).round() as usize;
        let peak = |db: f64| 32768.0 * amplitude(self.peak_dbfs + db.min(0.0));
        let (low_peak, high_peak) = (peak(-self.twist_db), peak(self.twist_db));
        let mut line = silence(hz, 100);
        for (low, high) in KEYS.repeat(ROUNDS).chars().map(key_frequencies) {
            let phases = (random.f64(), random.f64());
            let wave = |index: usize, frequency: f64, percent: f64, phase: f64| {
                (TAU * (frequency * (1.0 + percent / 100.0) * index as f64 / hz as f64 + phase))
                    .sin()
            };
            line.extend((0..samples(self.ms)).map(|index| {
                (low_peak * wave(index, low, self.off.0, phases.0)
                    + high_peak * wave(index, high, self.off.1, phases.1)) as i16
            }));
            line.resize(line.len() + samples(self.pause_ms + 20.0 * random.f64()), 0);
        }
        let level = db((low_peak.powi(2) + high_peak.powi(2)) / 2.0 / 32768f64.powi(2));
        self.signal_to_noise_db
            .map_or(line.clone(), |ratio| sum(&line, &noise(level - ratio, line.len(), 7)))
    }
}

fn listen(line: &[i16], hz: usize) -> (Lab, usize) {
    let settings = json!({ "rate": hz, "no_activity": "off", "dtmf": { "talk_start": "", "talk_stop": "", "release": "" } });
    let mut lab = Lab::new(settings, "desk:dispatcher guard:listener");
    let ms = line.len() * 1000 / hz + 100;
    lab.say("desk", line).run(ms);
    (lab, ms)
}

fn corners(percent: f64) -> [(f64, f64); 4] {
    [(percent, percent), (percent, -percent), (-percent, percent), (-percent, -percent)]
}

#[test]
fn every_key_inside_all_the_limits_at_once_is_accepted() {
    for hz in RATES {
        for off in corners(1.5).into_iter().chain([(0.0, 0.0)]) {
            for twist_db in [-8.0, 0.0, 4.0] {
                for signal_to_noise_db in [None, Some(15.0)] {
                    let press = Press {
                        off,
                        twist_db,
                        ms: 40.0,
                        pause_ms: 40.0,
                        signal_to_noise_db,
                        ..NOMINAL
                    };
                    assert_eq!(
                        listen(&press.all_keys(hz), hz).0.digits(),
                        KEYS.repeat(ROUNDS),
                        "{press:?} at {hz}"
                    );
                }
            }
        }
    }
}

#[test]
fn keys_are_accepted_from_faint_to_loud() {
    for peak_dbfs in [-36.0, -7.0] {
        let press = Press { peak_dbfs, twist_db: -8.0, ..NOMINAL };
        assert_eq!(listen(&press.all_keys(8000), 8000).0.digits(), KEYS.repeat(ROUNDS));
    }
}

#[test]
fn every_key_outside_a_limit_is_rejected() {
    let one_off = [(3.5, 0.0), (-3.5, 0.0), (0.0, 3.5), (0.0, -3.5)];
    let off_frequency = corners(3.5).into_iter().chain(one_off).map(|off| Press { off, ..NOMINAL });
    let others = [
        Press { ms: 23.0, ..NOMINAL },
        Press { twist_db: -14.0, ..NOMINAL },
        Press { twist_db: 10.0, ..NOMINAL },
    ];
    for press in off_frequency.chain(others) {
        for hz in RATES {
            for signal_to_noise_db in [None, Some(15.0)] {
                let press = Press { signal_to_noise_db, ..press };
                assert_eq!(listen(&press.all_keys(hz), hz).0.digits(), "", "{press:?} at {hz}");
            }
        }
    }
}

#[test]
fn a_short_break_is_bridged_and_a_short_pause_is_not() {
    let tone = &keys("#", 8000)[..560];
    for offset in 0..40 {
        for (gap_ms, digits) in [(10, "#"), (20, "#"), (40, "##")] {
            let line = [&vec![0; 800 + offset], tone, &silence(8000, gap_ms), tone].concat();
            assert_eq!(listen(&line, 8000).0.digits(), digits, "{gap_ms} ms at {offset}");
        }
    }
}

#[test]
fn a_tone_is_kept_out_of_the_mix_onset_included() {
    for hz in RATES {
        for offset in (0..160).step_by(3).map(|offset| offset * hz / 8000) {
            let tone = sum(&sine(941.0, 0.25, hz, 100), &sine(1209.0, 0.25, hz, 100));
            let (lab, ms) = listen(&[vec![0; hz / 10 + offset], tone].concat(), hz);
            assert_eq!(
                (lab.digits().as_str(), peak(&lab.heard("guard", 0, ms))),
                ("*", 0.0),
                "{offset} at {hz}"
            );
            assert_eq!(lab.times("dispatcher-talking"), [0; 0]);
        }
    }
}

#[test]
fn a_tone_between_words_is_kept_out_and_the_words_are_not() {
    let words = speech("hts1a", 8000);
    for offset in 0..40 {
        let (before, tone) = (&words[..12_000 + offset], keys("5", 8000));
        let (lab, ms) = listen(&[before, &tone, &words[12_000..]].concat(), 8000);
        let heard = &lab.heard("guard", 20, ms);
        let leaked = db(energy(&heard[before.len()..][..560]) / energy(&tone));
        assert!(lab.digits() == "5" && leaked < -30.0, "{offset}: {leaked} dB");
        assert!(heard[4000..before.len() - 120] == before[4000..before.len() - 120]);
        assert!(
            heard[before.len() + tone.len() + 80..][..8000] == words[12_080..][..8000],
            "{offset}"
        );
    }
}

#[test]
fn keys_at_the_limits_are_kept_out_too() {
    for off in corners(1.5) {
        for twist_db in [-8.0, 4.0] {
            let line = Press { off, twist_db, ms: 40.0, ..NOMINAL }.all_keys(8000);
            let (lab, ms) = listen(&line, 8000);
            assert_eq!(peak(&lab.heard("guard", 0, ms)), 0.0, "{off:?} {twist_db}");
        }
    }
}

#[test]
fn keys_that_went_through_gsm_are_found_and_kept_out() {
    for peak_dbfs in [-10.0, -20.0] {
        let line =
            through_gsm(&Press { peak_dbfs, ms: 65.0, pause_ms: 65.0, ..NOMINAL }.all_keys(8000));
        let (lab, ms) = listen(&line, 8000);
        let leaked = db(energy(&lab.heard("guard", 0, ms)) / energy(&line));
        println!("through GSM at {peak_dbfs} dBFS: {leaked:.1} dB leaked");
        assert_eq!(lab.digits(), KEYS.repeat(ROUNDS));
        assert!(leaked < -30.0, "{leaked} dB");
    }
}

#[test]
fn real_speech_holds_no_digit_and_is_not_taken_for_one() {
    let (mut seconds, mut cut_ms) = (0, 0);
    for name in SPEAKERS.iter().chain(&LONG_SPEECH) {
        // Played fast, the same voices are higher, with fewer and purer harmonics.
        for speed in [8000, 6400, 5000] {
            let said = scaled(&speech(name, speed), 0.8);
            let (lab, ms) = listen(&said, 8000);
            assert_eq!(lab.digits(), "", "{name} at {speed}");
            let heard = lab.heard("guard", 20, ms);
            let is_cut =
                |(said, heard): &(&[i16], &[i16])| rms_db(said) > -33.0 && peak(heard) == 0.0;
            cut_ms += 5 * said.chunks(40).zip(heard.chunks(40)).filter(is_cut).count();
            seconds += ms / 1000;
        }
    }
    println!("{cut_ms} ms cut from {seconds} s of speech");
    assert!(cut_ms * 10 < seconds, "more than 0.01% was cut: {cut_ms} ms of {seconds} s");
}

#[test]
fn a_vowel_that_only_resembles_a_key_loses_its_onset_at_most() {
    let harmonics = [(340.0, 0.04), (510.0, 0.04), (680.0, 0.06), (850.0, 0.1), (1190.0, 0.07)];
    let vowel = harmonics.map(|(frequency, peak)| sine(frequency, peak, 8000, 300));
    let said = vowel.iter().fold(silence(8000, 300), |all, part| sum(&all, part));
    let (lab, _) = listen(&[silence(8000, 500), said.clone()].concat(), 8000);
    let lost = lost_ms(&said, &lab.heard("guard", 520, 820), 8000, -40.0);
    assert!(lost <= 40 && lab.digits().is_empty(), "{lost} ms");
}

#[test]
fn speech_right_after_a_key_gets_through() {
    for name in SPEAKERS {
        for start in (0..10_000).step_by(1000) {
            let (key, words) = (keys("#", 8000), &speech(name, 8000)[start..][..2400]);
            let heard = listen(&[&key, words].concat(), 8000).0.heard("guard", 160, 460);
            assert!(
                rms_db(words) < -50.0 || db(energy(&heard) / energy(words)) > -1.0,
                "{name} from {start}"
            );
        }
    }
}

/// The keys that spandsp's receiver finds.
fn spandsp(line: &[i16]) -> String {
    type State = *mut c_void;
    // SAFETY: the signatures are those of spandsp's dtmf.h, each buffer is passed with its length,
    // and the state is not used after it is freed.
    unsafe {
        let library =
            libloading::Library::new("libspandsp.so.2").expect("scripts/setup installs spandsp");
        let init = library
            .get::<unsafe extern "C" fn(State, State, State) -> State>("dtmf_rx_init")
            .unwrap();
        let feed = library
            .get::<unsafe extern "C" fn(State, *const i16, c_int) -> c_int>("dtmf_rx")
            .unwrap();
        let get = library
            .get::<unsafe extern "C" fn(State, *mut c_char, c_int) -> usize>("dtmf_rx_get")
            .unwrap();
        let free = library.get::<unsafe extern "C" fn(State) -> c_int>("dtmf_rx_free").unwrap();
        let (state, mut found) = (init(null_mut(), null_mut(), null_mut()), String::new());
        for frame in line.chunks(160) {
            let mut digits = [0u8; 9];
            feed(state, frame.as_ptr(), frame.len() as c_int);
            let count = get(state, digits.as_mut_ptr().cast(), 8);
            found.extend(digits[..count].iter().map(|&digit| char::from(digit)));
        }
        free(state);
        found
    }
}

#[test]
fn we_find_what_spandsp_finds_and_what_it_misses() {
    let all = KEYS.repeat(ROUNDS);
    assert_eq!(spandsp(&NOMINAL.all_keys(8000)), all);
    for press in [
        Press { off: (1.5, 1.5), ..NOMINAL },
        Press { off: (-1.5, -1.5), ..NOMINAL },
        Press { twist_db: -7.5, ..NOMINAL },
    ] {
        let line = press.all_keys(8000);
        let theirs = spandsp(&line);
        println!("{press:?}: spandsp finds {} of {}", theirs.len(), all.len());
        assert_eq!(listen(&line, 8000).0.digits(), all);
    }
}

#[test]
fn sox_tones_are_found() {
    let synth = |(low, high)| {
        format!(
            "sox -V1 -n {} - synth 0.07 sine {low} sine {high} remix - vol 0.4 pad 0.07",
            raw(16_000)
        )
    };
    let line: Vec<u8> =
        KEYS.chars().map(key_frequencies).flat_map(|key| pipe(&synth(key), &[])).collect();
    assert_eq!(listen(&from_bytes(&line), 16_000).0.digits(), KEYS);
}
