//! Dispatchers' lines that return what they hear.

use serde_json::{Value, json};

use crate::{
    lab::{Lab, RATES},
    support::*,
};

const DELAY_MS: usize = 20;
const TALK_MS: usize = 20_000;

/// Six people, one after another, with treble where the rate allows.
fn talk(hz: usize) -> Vec<i16> {
    let file = "/usr/share/codec2/raw/speech_orig_16k.wav";
    let speech = from_bytes(&pipe(&format!("sox -D -V1 {file} {} - repeat 1", raw(hz)), &[]));
    at_speech_level(&speech[..TALK_MS * hz / 1000], hz, -20.0)
}

/// The talker talks throughout, and the desk's line has faint noise.
fn call(settings: Value) -> Lab {
    let mut lab = Lab::new(settings, "talker:subscriber desk:dispatcher guard:listener");
    let hz = lab.hz;
    lab.send("talker", "uplink-request").say("talker", &talk(hz));
    lab.say("desk", &noise(-65.0, TALK_MS * hz / 1000, 1));
    lab
}

/// What the guard heard of the desk's line, and the desk did not.
fn from_the_desk(lab: &Lab, from_ms: usize, to_ms: usize) -> Vec<i16> {
    sum(&lab.heard("guard", from_ms, to_ms), &scaled(&lab.heard("desk", from_ms, to_ms), -1.0))
}

/// How much lower the others hear an echo of `echo_db` than it came.
fn lowered_db(lab: &Lab, echo_db: f64, from_ms: usize) -> f64 {
    let came = rms_db(&lab.heard("desk", from_ms, TALK_MS)) + echo_db;
    came - rms_db(&from_the_desk(lab, from_ms, TALK_MS))
}

#[test]
fn an_echo_is_not_heard_does_not_unmute_and_shows_in_the_state() {
    for hz in RATES {
        for (echo_db, delay_ms) in [(-12.0, 20), (-12.0, 500), (-20.0, 123), (-30.0, 700)] {
            let mut lab = call(json!({ "rate": hz }));
            lab.echo("desk", echo_db, delay_ms).run(TALK_MS);
            let (share, lowered) = (lab.unmuted_share(0), lowered_db(&lab, echo_db, 0));
            let case = format!("{echo_db} dB after {delay_ms} ms at {hz}");
            assert!(share <= 0.05 && lowered >= 20.0, "{case}: {share}, {lowered} dB");
            let state = lab.state_of("desk");
            assert!((state["echo_db"].as_f64().unwrap() - echo_db).abs() <= 1.0, "{case}: {state}");
            assert_eq!(state["echo_delay"], format!("{}s", delay_ms as f64 / 1000.0));
            assert!(lab.heard("desk", 20, TALK_MS) == talk(hz)[hz / 50..], "{case}");
        }
    }
}

#[test]
fn an_echo_that_is_little_above_the_noise_shows_in_the_state() {
    let mut lab = call(json!({}));
    lab.say("desk", &noise(-42.0, 80_000, 1)).echo("desk", -15.0, 180).run(6000);
    let shown = lab.state_of("desk")["echo_db"].as_f64();
    assert!(shown.is_some_and(|db| (db + 15.0).abs() <= 1.0), "{shown:?}");
}

#[test]
fn an_echo_is_taken_out_of_a_line_that_is_not_gated() {
    for hz in RATES {
        for settings in
            [json!({ "rate": hz, "gate": false }), json!({ "rate": hz, "talking_on_join": true })]
        {
            let lowered =
                lowered_db(call(settings).echo("desk", -12.0, 150).run(TALK_MS), -12.0, 0);
            assert!(lowered >= 20.0, "{hz}: {lowered} dB");
        }
    }
}

#[test]
fn an_echo_through_soxs_gsm_in_a_room_is_not_heard() {
    let room = format!("sox -D {0} - {0} - gain -18 delay 0.2 reverb 30 50 30", raw(8000));
    let line = through_gsm(&from_bytes(&pipe(&room, &to_bytes(&through_gsm(&talk(8000))))));
    let mut lab = call(json!({}));
    lab.say("desk", &line).run(TALK_MS);
    let lowered = rms_db(&line) - rms_db(&from_the_desk(&lab, 0, TALK_MS));
    assert!(lab.unmuted_share(0) <= 0.05 && lowered >= 20.0, "{}, {lowered}", lab.unmuted_share(0));
}

#[test]
fn an_echo_through_gsm_is_still_known_after_long_talk_over_it() {
    let talker = at_speech_level(&speech("ve9qrp", 8000)[..480_000], 8000, -20.0);
    let echo = [silence(8000, 200), scaled(&through_gsm(&talker), amplitude(-12.0))].concat();
    for name in ["vk5qi", "../wav/all"] {
        let said: Vec<_> = speech(name, 8000).into_iter().cycle().take(280_000).collect();
        let said = [silence(8000, 5000), at_speech_level(&said, 8000, -34.0)].concat();
        let line = through_gsm(&sum(&sum(&echo, &said), &noise(-65.0, echo.len(), 1)));
        let share = call(json!({}))
            .say("talker", &talker)
            .say("desk", &line)
            .run(55_000)
            .unmuted_share(41_000);
        assert!(share <= 0.05, "{name}: {share}");
    }
}

#[test]
fn an_echo_is_followed_while_the_clocks_drift_apart() {
    let deep = format!("sox -D {0} - {0} - gain -6 pitch -400 repeat 1", raw(8000));
    let talker = at_speech_level(&from_bytes(&pipe(&deep, &to_bytes(&talk(8000)))), 8000, -20.0);
    for speed in [0.9999, 1.0001] {
        let drifting = format!("sox -D {0} - {0} - gain -12 speed {speed} delay 0.2", raw(8000));
        let line =
            sum(&from_bytes(&pipe(&drifting, &to_bytes(&talker))), &noise(-65.0, 320_000, 1));
        let mut lab = call(json!({}));
        lab.say("talker", &talker).say("desk", &line).run(39_000);
        let lowered = rms_db(&line) - rms_db(&from_the_desk(&lab, 1000, 39_000));
        assert!(
            lab.unmuted_share(0) == 0.0 && lowered >= 30.0,
            "{speed}: {} {lowered} dB",
            lab.unmuted_share(0)
        );
    }
}

#[test]
fn a_soft_dispatcher_is_heard_over_the_echo_of_a_room() {
    let room = format!("sox -D {0} - {0} - gain -14 delay 0.2 reverb 20 50 20 0 0 6", raw(8000));
    let echo = from_bytes(&pipe(&room, &to_bytes(&talk(8000))));
    let echo = scaled(&echo, amplitude(rms_db(&talk(8000)) - 12.0 - rms_db(&echo)));
    let lost = SPEAKERS[..6].iter().map(|name| {
        let said = at_speech_level(&words(name, 8000, -6.0), 8000, -42.0);
        let line = sum(&echo, &[silence(8000, 8000), said.clone()].concat());
        let mut lab = call(json!({}));
        lab.say("desk", &line).run(12_000);
        lost_ms(&said, &lab.heard("talker", 8000 + DELAY_MS, 12_000), 8000, -45.0)
    });
    let lost: Vec<_> = lost.collect();
    assert!(lost.iter().all(|&ms| ms == 0), "{lost:?} ms");
}

#[test]
fn the_echo_of_a_deep_voice_from_a_small_loudspeaker_is_not_heard() {
    let sox = |samples: &[i16], effects: &str| {
        from_bytes(&pipe(&format!("sox -D {0} - {0} - {effects}", raw(8000)), &to_bytes(samples)))
    };
    let deep = at_speech_level(&sox(&talk(8000), "gain -20 bass 20 250"), 8000, -20.0);
    for speaker in ["sinc 600-2500", &"highpass 500 ".repeat(4)] {
        let (line, mut lab) =
            (sox(&deep, &format!("gain -6 {speaker} delay 0.15")), call(json!({})));
        lab.say("talker", &deep).say("desk", &line).run(TALK_MS);
        let lowered = rms_db(&line) - rms_db(&from_the_desk(&lab, 1000, TALK_MS));
        assert!(lab.unmuted_share(0) <= 0.05 && lowered >= 20.0, "{speaker}: {lowered} dB");
    }
}

#[test]
fn the_echo_of_a_noisy_cab_does_not_hide_a_soft_dispatcher() {
    let cab = sum(&talk(8000), &noise(-28.0, TALK_MS * 8, 2));
    for name in &SPEAKERS[..6] {
        let (said, mut lab) =
            (at_speech_level(&words(name, 8000, -6.0), 8000, -42.0), call(json!({})));
        lab.say("talker", &cab).echo("desk", -12.0, 250).run(8000).say("desk", &said).run(4000);
        let lost = lost_ms(&said, &lab.heard("talker", 8000 + DELAY_MS, 12_000), 8000, -55.0);
        assert!(lost <= 100, "{name}: {lost} ms");
    }
}

#[test]
fn an_echo_that_has_just_ended_costs_no_word() {
    for name in &SPEAKERS[..6] {
        let (said, mut lab) =
            (at_speech_level(&words(name, 8000, -6.0), 8000, -38.0), call(json!({})));
        lab.echo("desk", -12.0, 250).run(8000).echo("desk", -96.0, 250).run(1500);
        let heard = lab.say("desk", &said).run(4000).heard("talker", 9500 + DELAY_MS, 13_500);
        let lost = lost_ms(&said, &heard, 8000, -53.0);
        assert!(lost <= 80, "{name}: {lost} ms");
    }
}

#[test]
fn a_dispatcher_who_breaks_in_over_their_echo_is_heard_without_it() {
    for hz in RATES {
        for (name, dbfs) in SPEAKERS[..6].iter().zip([-20.0, -30.0, -40.0].iter().cycle()) {
            let said = at_speech_level(&words(name, hz, -6.0), hz, *dbfs);
            let mut lab = call(json!({ "rate": hz }));
            lab.echo("desk", -12.0, 200).run(6000).say("desk", &said).run(4000);
            let heard = lab.heard("talker", 6000 + DELAY_MS, 10_000);
            let lost = lost_ms(&said, &heard, hz, dbfs - 15.0);
            let error = rms_db(&sum(&said, &scaled(&heard[..said.len()], -1.0))) - rms_db(&said);
            assert!(lost <= 60 && error < -12.0, "{name} at {hz}: {lost} ms, {error} dB");
        }
    }
}

#[test]
fn a_dispatcher_on_an_echoing_line_passes_sample_for_sample_while_nobody_else_talks() {
    let (said, mut lab) = (words("hts2a", 16_000, -12.0), call(json!({ "rate": 16_000 })));
    lab.echo("desk", -12.0, 200).run(5000).send("talker", "uplink-release").run(1000);
    lab.say("desk", &said).run(4000);
    assert!(lab.state_of("desk")["echo_db"].is_number());
    assert!(lab.heard("guard", 6000 + DELAY_MS, 10_000)[160..said.len()] == said[160..]);
}

#[test]
fn a_change_of_delay_or_level_is_followed_within_three_seconds() {
    for (echo_db, delay_ms) in [(-24.0, 40), (-24.0, 203), (-24.0, 215), (-24.0, 500), (-12.0, 200)]
    {
        let mut lab = call(json!({}));
        lab.echo("desk", -24.0, 200).run(8000).echo("desk", echo_db, delay_ms).run(3000);
        assert_eq!(lab.state_of("desk")["echo_delay"], format!("{}s", delay_ms as f64 / 1000.0));
        let lowered = lowered_db(lab.run(TALK_MS - 11_000), echo_db, 11_000);
        assert!(lab.unmuted_share(11_000) <= 0.05 && lowered >= 20.0, "{delay_ms}: {lowered} dB");
    }
}

#[test]
fn an_echo_that_comes_late_is_found_and_one_that_ends_is_forgotten() {
    let mut lab = call(json!({}));
    lab.say("desk", &scaled(&speech("ve9qrp", 8000)[..80_000], 0.2)).run(10_000);
    assert!(lab.state_of("desk")["echo_db"].is_null());
    assert_eq!(lab.echo("desk", -20.0, 90).run(3000).state_of("desk")["echo_delay"], "0.09s");
    lab.echo("desk", -96.0, 90).say("talker", &talk(8000)).run(10_000);
    assert!(lab.state_of("desk")["echo_db"].is_null());
}

#[test]
fn echoing_lines_do_not_howl() {
    for (count, settings) in [(2, json!({})), (5, json!({})), (5, json!({ "gate": false }))] {
        let mut lab = Lab::new(settings, "talker:subscriber guard:listener");
        for seat in 0..count {
            let name = format!("d{seat}");
            // The gain gives back all that the echo path loses.
            lab.join(&name, "dispatcher", json!({ "gain_db": if count == 2 { 12 } else { 3 } }));
            lab.echo(&name, -12.0, 60 + 70 * seat);
        }
        lab.send("talker", "uplink-request").say("talker", &words("hts1a", 8000, -9.0)).run(4000);
        lab.say("d0", &words("hts2a", 8000, -21.0)).run(6000);
        let after = rms_db(&lab.heard("guard", 8000, 10_000));
        assert!(after < -70.0 && lab.unmuted_share(8000) == 0.0, "{count} lines: {after} dBFS");
    }
}

#[test]
fn a_voice_that_is_no_echo_is_never_taken_for_one() {
    for name in LONG_SPEECH {
        let mut said = at_speech_level(&speech(name, 8000), 8000, -34.0);
        said.resize(TALK_MS * 8, 0);
        let mut lab = call(json!({ "gate": false }));
        lab.say("desk", &said);
        for _ in 0..TALK_MS / 100 {
            assert!(lab.run(100).state_of("desk")["echo_db"].is_null(), "{name}");
        }
    }
}

#[test]
fn the_same_steady_tone_on_two_lines_is_no_echo() {
    let mut lab = call(json!({}));
    lab.run(20).say("talker", &sine(440.0, 0.5, 8000, 5000)).run(1000);
    lab.say("desk", &sine(440.0, 0.05, 8000, 3000)).run(3000);
    assert!((tone_db(&from_the_desk(&lab, 1100, 4000), 440.0, 8000) + 29.0).abs() < 0.1);
}

#[test]
fn the_echo_of_a_tone_is_not_the_dispatchers_key() {
    for known_after_ms in [20, 5000] {
        for delay_ms in [20, 130, 500] {
            let mut lab = call(json!({ "grant_tone": true }));
            lab.echo("desk", -12.0, delay_ms).run(known_after_ms);
            lab.say("talker", &[silence(8000, 500), keys("***", 8000)].concat()).run(2000);
            lab.send("desk", "talk-start").run(1000);
            assert_eq!(lab.digits(), "", "{delay_ms} ms, after {known_after_ms} ms");
            lab.say("talker", &talk(8000)).say("desk", &keys("#**", 8000)).run(1000);
            assert_eq!(lab.digits(), "#**", "{delay_ms} ms, after {known_after_ms} ms");
        }
    }
}

#[test]
fn the_frame_length_does_not_change_what_becomes_of_an_echo() {
    let hear = |frame| {
        let mut lab = call(json!({ "frame": frame }));
        lab.echo("desk", -15.0, 100).run(3000).say("desk", &words("hts2a", 8000, -15.0)).run(3000);
        lab.heard("guard", 0, 6000)
    };
    assert!(hear("5ms") == hear("20ms") && hear("10ms") == hear("20ms"));
}
