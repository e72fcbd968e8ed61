//! A scenario's noise and echo, and an echo through each of our codecs.

use crate::support::{desk::*, *};

const LENGTH_MS: usize = 24_000;

/// The talker talks throughout. `line` holds the dispatcher's fields, and `more` further steps.
fn scenario(hz: usize, line: &str, more: &str) -> String {
    format!(
        r#"duration = "{LENGTH_MS}ms"
call = {{ rate = {hz} }}
participant = [
  {{ name = "driver", role = "subscriber" }},
  {{ name = "desk", role = "dispatcher", {line} }},
  {{ name = "guard", role = "listener" }},
]
step = [
  {{ at = 0, who = "driver", do = "uplink-request" }},
  {{ at = 0, who = "driver", do = "play", file = "talk.wav" }},
  {more}
]
"#
    )
}

fn desk_with_talk(hz: usize) -> (Desk, Vec<i16>) {
    let (desk, talk) = (Desk::new(), at_speech_level(&speech("hts", hz), hz, -22.0));
    desk.write_wav("talk.wav", &talk, hz);
    (desk, talk)
}

#[test]
fn noise_and_echo_have_the_levels_and_the_delay_that_are_asked_for() {
    let (desk, talk) = desk_with_talk(8000);
    // A talker's line is left as it is, so the guard hears all of it.
    let cast = r#"call = { rate = 8000 }
participant = [
  { name = "driver", role = "subscriber", LINE },
  { name = "desk", role = "dispatcher" },
]
step = [
  { at = 0, who = "driver", do = "uplink-request" },
  { at = 0, who = "desk", do = "talk-start" },
  { at = 0.1, who = "desk", do = "play", file = "talk.wav" },
]"#;
    let returned = |line: &str| {
        desk.write("s.toml", cast.replace("LINE", line)).ok("vgcs render s.toml");
        desk.wav("out/s/desk.wav")
    };
    assert!((rms_db(&returned("noise_db = -40")) + 40.0).abs() < 0.1);
    for (line, delay_ms) in [
        ("echo_db = -20", 100),
        ("echo_db = 20, echo_delay = '333ms'", 333),
        ("echo_db = -20, echo_delay = 0", 20),
    ] {
        // The clip starts at 100 ms, and the dispatcher's line adds 20.
        let echo = &returned(line)[(120 + delay_ms) * 8..][..80_000];
        let error = sum(echo, &scaled(&talk[..80_000], -0.1));
        assert!(rms_db(&error) < rms_db(echo) - 35.0, "{line}");
    }
}

#[test]
fn an_echo_through_any_codec_is_not_heard_and_its_dispatcher_is() {
    let lines = ["pcma", "pcmu", "gsm", "amr", "opus", "l16"].map(|it| format!("codec = '{it}'"));
    let lossy = "codec = 'pcma', loss_percent = 2, jitter = '30ms'".to_owned();
    for (line, hz) in lines.iter().chain([&lossy]).flat_map(|line| [(line, 8000), (line, 16_000)]) {
        let ((desk, talk), said) = (desk_with_talk(hz), words("big_dog", hz, -12.0));
        let fields = format!("{line}, noise_db = -60, echo_db = -12, echo_delay = '500ms'");
        let speaks = r#"{ at = 20, who = "desk", do = "play", file = "said.wav" }"#;
        desk.write_wav("said.wav", &said, hz).write("s.toml", scenario(hz, &fields, speaks));
        desk.ok("vgcs render s.toml");

        let (before, to_driver) = (20 * hz, desk.wav("out/s/driver.wav"));
        let leaked = sum(&desk.wav("out/s/guard.wav")[..before], &scaled(&talk[..before], -1.0));
        let lowered = rms_db(&talk[..before]) - 12.0 - rms_db(&leaked);
        let unmuted = to_driver[..before].chunks(hz / 50).filter(|it| peak(it) > 0.0).count();
        assert!(lowered >= 20.0 && unmuted <= 50, "{line} at {hz}: {lowered} dB, {unmuted} frames");

        let delay = alignment(&said[..hz / 2], &to_driver[before..], hz / 8).0;
        let lost = lost_ms(&said, &to_driver[before + delay..], hz, -40.0);
        assert!(lost <= 100, "{line} at {hz}: {lost} ms");
        assert!(desk.read("out/s/report.html").contains("<b>echo -1"), "{line} at {hz}");
    }
}

#[test]
fn the_report_gives_each_dispatchers_noise_and_echo() {
    let (desk, _) = desk_with_talk(8000);
    desk.write_wav("fan.wav", &noise(-40.0, 80_000, 1), 8000);
    let fan_starts = r#"{ at = 14, who = "desk", do = "play", file = "fan.wav" }"#;
    for (line, more, words) in [
        ("noise_db = -50", "", "noise -50 dBFS<br>no echo found"),
        ("noise_db = -70, echo_db = -20", "", "dBFS<br><b>echo -20 dB after 100 ms</b>"),
        ("noise_db = -60", fan_starts, "noise -60 to -40 dBFS<br>no echo found"),
        ("gain_db = 0", "", "no sound came<br>no echo found"),
    ] {
        desk.write("s.toml", scenario(8000, line, more)).ok("vgcs render s.toml");
        let report = desk.read("out/s/report.html");
        let shown: Vec<_> = report.split("<div class=\"line\">").skip(1).collect();
        assert!(shown.len() == 1 && shown[0].contains(words), "{:.80}", shown[0]);
    }
}

#[test]
fn concealed_packets_do_not_make_a_hum_a_voice() {
    let (desk, _) = desk_with_talk(8000);
    desk.write_wav("hum.wav", &sine(50.0, amplitude(-32.0), 8000, LENGTH_MS), 8000);
    let hums = r#"{ at = 0, who = "desk", do = "play", file = "hum.wav" }"#;
    desk.write("s.toml", scenario(8000, "codec = 'pcma', loss_percent = 3", hums));
    desk.ok("vgcs render s.toml");
    let heard = desk.wav("out/s/driver.wav");
    let frames = || heard[3 * 8000..].chunks(160);
    let unmuted = frames().filter(|frame| peak(frame) > 0.0).count();
    assert!(unmuted * 50 <= frames().count(), "{unmuted} frames");
}
