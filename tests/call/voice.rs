//! Voice detection on the dispatchers, with real speech.

use serde_json::json;

use crate::{
    lab::{Lab, RATES},
    support::*,
};

const DELAY_MS: usize = 20;

/// A call with a silent talker, in which a dispatcher says `said` from time zero.
fn desk_says(said: &[i16], hz: usize) -> (Lab, usize) {
    let mut lab =
        Lab::new(json!({ "rate": hz }), "talker:subscriber desk:dispatcher guard:listener");
    let ms = said.len() * 1000 / hz;
    lab.send("talker", "uplink-request").say("desk", said).run(ms + 1000);
    (lab, ms)
}

/// The energy of what was said and did not arrive, against all of it.
fn lost_db(said: &[i16], heard: &[i16]) -> f64 {
    db(energy(&sum(said, &scaled(heard, -1.0))) / energy(said))
}

#[test]
fn speech_unmutes_the_talker_at_once_and_whole_and_only_once() {
    for (index, name) in SPEAKERS[..6].iter().enumerate() {
        for (hz, peak_dbfs) in [(8000, -6.0), (16_000, -30.0), (48_000, -18.0), (8000, -30.0)] {
            let onset = 1000 + 3 * index;
            let said = [silence(hz, onset), words(name, hz, peak_dbfs)].concat();
            let (lab, end) = desk_says(&said, hz);
            let (unmuted, muted) = (lab.times("talker-unmuted"), lab.times("talker-muted"));
            let case = format!("{name} at {peak_dbfs} dBFS, {hz} Hz: {unmuted:?} {muted:?}");
            assert_eq!((unmuted.len(), muted.len()), (1, 2), "{case}");
            assert!((onset..=onset + 40).contains(&unmuted[0]), "{case}");
            assert!((end + 480..=end + 560).contains(&muted[1]), "{case} {end}");
            for hearer in ["talker", "guard"] {
                let heard = lab.heard(hearer, DELAY_MS, end + DELAY_MS + 1);
                let syllable = (onset + 150) * hz / 1000;
                assert!(lost_db(&said[..syllable], &heard[..syllable]) < -30.0, "{case}: {hearer}");
                assert!(lost_db(&said, &heard[..said.len()]) < -50.0, "{case}: {hearer}");
            }
        }
    }
}

#[test]
fn the_hangover_is_a_setting() {
    for (hangover, muted_at) in [("0s", 240), ("100ms", 340), ("2s", 2240)] {
        let mut lab =
            Lab::new(json!({ "hangover": hangover }), "talker:subscriber desk:dispatcher");
        lab.send("talker", "uplink-request").say("desk", &sine(440.0, 0.3, 8000, 200)).run(3000);
        assert_eq!(lab.times("talker-muted"), [0, muted_at]);
    }
}

#[test]
fn steady_noise_stops_counting_within_two_seconds_and_stays_out() {
    for hz in RATES {
        for kind in [
            "whitenoise",
            "pinknoise",
            "brownnoise",
            "whitenoise sinc 300-3400",
            "sine 50",
            "sawtooth 100",
        ] {
            let line = from_bytes(&pipe(
                &format!("sox -R -V1 -r {hz} -n {} - synth 60 {kind} vol 0.2", raw(hz)),
                &[],
            ));
            let (lab, end) = desk_says(&scaled(&line, amplitude(-45.0 - rms_db(&line))), hz);
            let changes =
                [lab.times("dispatcher-talking"), lab.times("dispatcher-silent")].concat();
            println!("{kind} at {hz} Hz: {changes:?}");
            assert!(changes.iter().all(|&at| at <= 2000), "{kind} at {hz} Hz: {changes:?}");
            assert_eq!(peak(&lab.heard("guard", 2000, end)), 0.0, "{kind} at {hz} Hz");
        }
    }
}

#[test]
fn speech_on_a_noisy_line_gets_through() {
    for name in &SPEAKERS[..6] {
        let speech = [silence(8000, 3000), words(name, 8000, -12.0)].concat();
        let said = sum(&speech, &noise(-45.0, speech.len() + 16_000, 5));
        let (lab, _) = desk_says(&said, 8000);
        let unmuted = lab.times("talker-unmuted");
        // Speech sets in when it first stands 6 dB over the noise.
        let onset = 20 * speech.chunks(160).position(|frame| rms_db(frame) > -39.0).unwrap();
        assert!(
            unmuted.len() == 2 && (3000..=onset + 40).contains(&unmuted[1]),
            "{name}: {unmuted:?}"
        );
        let heard = lab.heard("guard", onset + DELAY_MS, speech.len() / 8 + DELAY_MS);
        assert!(lost_db(&said[onset * 8..][..heard.len()], &heard) < -35.0, "{name}");
    }
}

#[test]
fn anything_louder_than_minus_30_dbfs_is_always_mixed() {
    for said in [
        noise(-29.9, 80_000, 1),
        sine(941.0, amplitude(-26.9), 8000, 10_000),
        sine(20.0, 0.05, 8000, 10_000),
    ] {
        let (lab, end) = desk_says(&said, 8000);
        assert!(lab.heard("guard", 100 + DELAY_MS, end + DELAY_MS) == said[800..]);
    }
}

#[test]
fn the_talker_is_never_gated() {
    let said = [noise(-70.0, 40_000, 1), keys("123", 8000)].concat();
    let mut lab = Lab::new(json!({}), "talker:subscriber guard:listener");
    lab.send("talker", "uplink-request").run(20).say("talker", &said).run(5420);
    assert!(lab.heard("guard", 20, 5440) == said);
}

#[test]
fn the_frame_length_does_not_change_the_mix() {
    let hear = |frame| {
        let mut lab =
            Lab::new(json!({ "frame": frame }), "talker:subscriber desk:dispatcher guard:listener");
        lab.send("talker", "uplink-request").say("talker", &words("hts1a", 8000, -9.0));
        lab.say("desk", &[words("hts2a", 8000, -9.0), keys("12", 8000)].concat())
            .run(4000)
            .heard("guard", 0, 4000)
    };
    assert!(hear("5ms") == hear("20ms") && hear("10ms") == hear("20ms"));
}
