//! Dispatchers' lines with noise, hum and typing on them.

use serde_json::{Value, json};

use crate::{lab::Lab, support::*};

const DELAY_MS: usize = 20;
const SETTLED_MS: usize = 3000;

const WHITE: &str = "whitenoise";
const FAN: &str = "pinknoise synth sine mix 140 lowpass 900 tremolo 20 25";
const HUM: &str = "sine 50 synth sine mix 150";

fn call(settings: Value) -> Lab {
    let mut lab = Lab::new(settings, "talker:subscriber desk:dispatcher guard:listener");
    lab.send("talker", "uplink-request");
    lab
}

fn at_level(sound: &[i16], dbfs: f64) -> Vec<i16> {
    scaled(sound, amplitude(dbfs - rms_db(sound)))
}

/// Half a minute from sox.
fn steady(kind: &str, hz: usize, dbfs: f64) -> Vec<i16> {
    let command = format!("sox -R -V1 -r {hz} -n {} - synth 30 {kind} vol 0.2", raw(hz));
    at_level(&from_bytes(&pipe(&command, &[])), dbfs)
}

/// Half a minute of a real keyboard, each key pressed and let go, up to `slowest_ms` apart.
fn typing(hz: usize, dbfs: f64, slowest_ms: usize) -> Vec<i16> {
    let click = |key: u8, stroke: u8| {
        let file = format!("/usr/share/buckle/wav/{key:02x}-{stroke}.wav");
        from_bytes(&pipe(&format!("sox -D -V1 {file} {} - vol 0.3", raw(hz)), &[]))
    };
    let keys: Vec<_> = (0x10..0x1a).map(|key| [click(key, 0), click(key, 1)]).collect();
    let (mut line, mut random, mut ms) = (silence(hz, 30_000), fastrand::Rng::with_seed(7), 0);
    while ms < 29_000 {
        let starts = [ms, ms + random.usize(50..120)];
        for (click, ms) in keys[random.usize(..keys.len())].iter().zip(starts) {
            line[ms * hz / 1000..].iter_mut().zip(click).for_each(|(out, click)| *out += click);
        }
        ms += random.usize(110..slowest_ms);
    }
    at_level(&line, dbfs)
}

/// Each speaker's first `ms`, 1.5 s apart, with the milliseconds at which each starts.
fn utterances(names: &[&str], hz: usize, dbfs: f64, ms: usize) -> (Vec<i16>, Vec<usize>) {
    let (mut speech, mut starts) = (silence(hz, SETTLED_MS), Vec::new());
    for name in names {
        let mut said = words(name, hz, -6.0);
        said.resize(ms * hz / 1000, 0);
        starts.push(speech.len() * 1000 / hz);
        speech.extend([at_speech_level(&said, hz, dbfs), silence(hz, 1500)].concat());
    }
    (speech, starts)
}

/// The most that a listener, and the talker, lose of any utterance.
fn worst_losses(
    hz: usize,
    said: &(Vec<i16>, Vec<usize>),
    line: &[i16],
    floor_dbfs: f64,
) -> [usize; 2] {
    let ((speech, starts), mut lab) = (said, call(json!({ "rate": hz })));
    lab.say("desk", &sum(speech, line)).run(speech.len() * 1000 / hz + DELAY_MS);
    let length = starts[1] - starts[0];
    ["guard", "talker"].map(|who| {
        let losses = starts.iter().map(|&start| {
            let heard = lab.heard(who, start + DELAY_MS, start + DELAY_MS + length);
            lost_ms(&speech[start * hz / 1000..], &heard, hz, floor_dbfs)
        });
        losses.max().unwrap()
    })
}

#[test]
fn a_short_soft_word_does_not_teach_the_gate_that_it_is_noise() {
    for name in &SPEAKERS[..6] {
        let said = utterances(&[*name; 3], 8000, -40.0, 300);
        let [guard, talker] = worst_losses(8000, &said, &steady(WHITE, 8000, -45.0), -45.0);
        assert!(guard <= 20 && talker <= 80, "{name}: {guard} and {talker} ms");
    }
}

#[test]
fn speech_5_db_above_noise_reaches_the_listeners_and_the_talker() {
    for (hz, levels) in [(8000, &[-45.0, -30.0][..]), (16_000, &[-30.0]), (48_000, &[-45.0])] {
        for &dbfs in levels {
            let said = utterances(&SPEAKERS[..6], hz, dbfs, 1200);
            let floor = dbfs - 5.0;
            for line in [steady(WHITE, hz, floor), steady(FAN, hz, floor), typing(hz, floor, 250)] {
                let [guard, talker] = worst_losses(hz, &said, &line, floor);
                assert!(guard <= 100 && talker <= 200, "{dbfs} at {hz}: {guard} and {talker} ms");
            }
        }
    }
}

#[test]
fn speech_under_a_louder_hum_gets_through() {
    let said = utterances(&SPEAKERS[..6], 8000, -45.0, 1200);
    for dbfs in [-40.0, -34.0] {
        let [guard, talker] = worst_losses(8000, &said, &steady(HUM, 8000, dbfs), -60.0);
        assert!(guard <= 100 && talker <= 200, "{dbfs}: {guard} and {talker} ms");
    }
}

#[test]
fn speech_at_the_level_of_the_noise_is_not_lost() {
    let said = utterances(&SPEAKERS[..6], 8000, -45.0, 400);
    for kind in [WHITE, FAN] {
        let [guard, _] = worst_losses(8000, &said, &steady(kind, 8000, -45.0), -45.0);
        assert!(guard <= 50, "{kind}: {guard} ms");
    }
}

#[test]
fn soft_speech_gets_through_after_a_long_loud_sound() {
    for pause_ms in [0, 200, 600, 900] {
        let before = [sine(400.0, 0.3, 8000, 4000), silence(8000, pause_ms)].concat();
        let speech = at_speech_level(&words("hts1a", 8000, -6.0), 8000, -45.0);
        let (start, mut lab) = (4000 + pause_ms + DELAY_MS, call(json!({})));
        lab.say("desk", &[before, speech.clone()].concat()).run(9000);
        for who in ["guard", "talker"] {
            let lost = lost_ms(&speech, &lab.heard(who, start, 9000), 8000, -65.0);
            assert!(lost <= 20, "{who} after {pause_ms} ms: {lost} ms");
        }
    }
}

#[test]
fn a_whisper_reaches_the_talker() {
    // ffmpeg keeps each short spectrum and scrambles its phase, which takes the pitch out.
    let scramble = "afftfilt=real='hypot(re,im)*cos(random(0)*6.28)':imag='hypot(re,im)*sin(random(1)*6.28)':win_size=64:overlap=0.8";
    let command = format!("ffmpeg -f s16le -ar 8000 -i - -af \"{scramble}\" -f s16le -");
    let (speech, starts) = utterances(&SPEAKERS[..6], 8000, -35.0, 2000);
    let said = (from_bytes(&pipe(&command, &to_bytes(&speech))), starts);
    let [guard, talker] = worst_losses(8000, &said, &steady(WHITE, 8000, -65.0), -58.0);
    assert!(guard == 0 && talker <= 80, "{guard} and {talker} ms");
}

#[test]
fn steady_noise_hum_and_offsets_do_not_unmute() {
    for (hz, levels) in [(8000, &[-64.0, -60.0, -58.0, -45.0, -30.0][..]), (48_000, &[-30.0])] {
        for &dbfs in levels {
            let offset = vec![(32768.0 * amplitude(dbfs)) as i16; 30 * hz];
            let lines = [WHITE, FAN, HUM, "brownnoise highpass 40", "sawtooth 60"]
                .map(|it| steady(it, hz, dbfs));
            for (index, line) in lines.iter().chain([&offset]).enumerate() {
                let mut lab = call(json!({ "rate": hz }));
                let share = lab.say("desk", line).run(30_000).unmuted_share(SETTLED_MS);
                assert!(share <= 0.02, "line {index} at {dbfs} dBFS, {hz} Hz: {share}");
                let shown = lab.state_of("desk")["noise_db"].as_f64().unwrap();
                assert!((shown - dbfs).abs() <= 2.0, "line {index} at {dbfs} dBFS: {shown}");
            }
        }
    }
}

#[test]
fn lost_packets_do_not_make_a_hum_a_voice() {
    let mut line = steady(HUM, 8000, -35.0);
    for (second, ms) in line.chunks_mut(24_000).skip(1).zip([20, 60, 100, 200].iter().cycle()) {
        second[..8 * ms].fill(0);
    }
    let share = call(json!({})).say("desk", &line).run(30_000).unmuted_share(SETTLED_MS);
    assert!(share <= 0.05, "{share}");
}

#[test]
fn typing_seldom_unmutes() {
    for hz in [8000, 16_000] {
        for (dbfs, slowest_ms) in [(-50.0, 250), (-40.0, 250), (-30.0, 250), (-40.0, 2000)] {
            let mut lab = call(json!({ "rate": hz }));
            lab.say("desk", &typing(hz, dbfs, slowest_ms)).run(30_000);
            let share = lab.unmuted_share(SETTLED_MS);
            assert!(share <= 0.1, "{dbfs} dBFS, up to {slowest_ms} ms apart, {hz} Hz: {share}");
        }
    }
}

#[test]
fn a_whistle_or_a_horn_is_mixed_and_unmutes_for_as_long_as_it_lasts() {
    for kind in ["sine 2800", "sine 6000", "sawtooth 311 synth sawtooth mix 370"] {
        let loud = [silence(16_000, 3000), steady(kind, 16_000, -20.0)].concat();
        let line = sum(&loud, &noise(-45.0, loud.len(), 1));
        let mut lab = call(json!({ "rate": 16_000 }));
        lab.say("desk", &line).run(10_000);
        for who in ["guard", "talker"] {
            assert!(lab.heard(who, 3060, 10_000) == line[3040 * 16..9980 * 16], "{kind}: {who}");
        }
    }
}

#[test]
fn nothing_is_gated_after_talk_start_or_with_the_gate_off() {
    let line = noise(-75.0, 48_000, 1);
    let mut signalled = call(json!({}));
    signalled.send("desk", "talk-start").say("desk", &line).run(4000).send("desk", "talk-stop");
    assert!(signalled.run(2000).heard("talker", 40, 4000) == line[160..31_840]);
    assert_eq!(peak(&signalled.heard("guard", 4040, 6000)), 0.0);

    let mut open = call(json!({ "gate": false }));
    assert!(open.say("desk", &line).run(6000).heard("guard", 40, 6000) == line[160..47_840]);
    assert_eq!(open.unmuted_share(0), 0.0);

    let mut unadmitted = call(json!({ "gate": false, "require_talk_signal": true }));
    assert_eq!(peak(&unadmitted.say("desk", &line).run(6000).heard("guard", 0, 6000)), 0.0);
}

#[test]
fn keys_and_speech_are_judged_before_the_gain() {
    let line =
        sum(&[silence(8000, 2000), words("hts1a", 8000, -24.0)].concat(), &noise(-50.0, 48_000, 1));
    let events = [0, -60, -30, 20].map(|gain_db| {
        let mut lab = Lab::new(json!({}), "talker:subscriber guard:listener");
        lab.join("desk", "dispatcher", json!({ "gain_db": gain_db, "may_release": true }));
        lab.send("talker", "uplink-request").say("desk", &line).run(6000);
        let level = rms_db(&lab.heard("guard", 2020, 4020)) - rms_db(&line[16_000..32_000]);
        assert!(gain_db == -60 || (level - f64::from(gain_db)).abs() < 0.3, "{gain_db}: {level}");
        lab.say("desk", &keys("***", 8000)).run(1000);
        assert!(lab.call.is_released(), "{gain_db}");
        lab.events
    });
    assert!(events.iter().all(|others| *others == events[0]));
}

#[test]
fn keys_on_a_noisy_line_are_found_and_unmute_nobody() {
    for offset in (0..160).step_by(7) {
        let pressed = [silence(8000, SETTLED_MS), vec![0; offset], keys("1470", 8000)].concat();
        let mut lab = call(json!({}));
        lab.say("desk", &sum(&pressed, &noise(-45.0, 40_000, 1))).run(5000);
        assert_eq!((lab.digits().as_str(), lab.unmuted_share(SETTLED_MS)), ("1470", 0.0));
        assert!(peak(&lab.heard("guard", SETTLED_MS, 5000)) < 0.03, "{offset}");
    }
}

#[test]
fn only_a_dispatcher_who_has_sent_something_has_a_noise_level() {
    let mut lab = call(json!({}));
    lab.say("talker", &noise(-40.0, 16_000, 1)).run(1000);
    assert!(["talker", "desk", "guard"].iter().all(|who| lab.state_of(who)["noise_db"].is_null()));
    assert_eq!(
        lab.say("desk", &noise(-52.0, 8000, 1)).run(1000).state_of("desk")["noise_db"],
        -52.0
    );
    lab.send("desk", "leave").run(20).join("next", "dispatcher", json!({})).run(1000);
    assert!(lab.state_of("next")["noise_db"].is_null());
}
