use crate::{
    sound_server,
    support::{desk::*, *},
    wait_for,
};

fn two_dispatchers(first: &str, second: &str) -> String {
    format!(
        "participant = [{{ name = 'a', role = 'dispatcher', {first} }}, {{ name = 'b', role = 'dispatcher', {second} }}]"
    )
}

/// The level of a frequency in the tenth of a second where it is strongest.
fn strongest(samples: &[i16], frequency: f64) -> f64 {
    samples.chunks_exact(1600).map(|part| tone_db(part, frequency, 16_000)).fold(f64::MIN, f64::max)
}

fn assert_each_hears_only_the_other(desk: &Desk, a: &str, b: &str) {
    for (file, other, own) in [(a, 1300.0, 500.0), (b, 500.0, 1300.0)] {
        let (other, own) = (strongest(&desk.wav(file), other), strongest(&desk.wav(file), own));
        assert!(
            (other + 13.5).abs() < 1.0 && own < other - 30.0,
            "{file}: the other at {other} dB, themselves at {own} dB"
        );
    }
}

fn converse(desk: &Desk, script: &str) {
    let _server = sound_server(desk);
    desk.write_wav("a.wav", &sine(500.0, 0.3, 48_000, 3000), 48_000).write_wav(
        "b.wav",
        &sine(1300.0, 0.3, 48_000, 3000),
        48_000,
    );
    let mut live =
        desk.spawn("bash -c '. ./environment; exec vgcs live s.toml --out out >events </dev/null'");
    wait_for(desk, "events", "joined");
    let record = "record() { timeout 5 parec -d $1.monitor --rate 16000 --channels $2 --latency-msec 50 | sox -t raw -r 16000 -c $2 -b 16 -e signed - $1.wav; }";
    desk.ok(&format!(". ./environment; {record}; {script}"));
    live.signal("INT");
    assert_eq!(live.wait(), Some(0));
    assert_each_hears_only_the_other(desk, "out/s/a.wav", "out/s/b.wav");
}

#[test]
fn two_headsets_each_hear_the_other_and_not_themselves() {
    let desk = Desk::new();
    desk.write(
        "s.toml",
        two_dispatchers(
            "input = 'default', output = 'default'",
            "input = 'alsa:mic2', output = 'K2'",
        ),
    );
    converse(
        &desk,
        "record spk1 1 & record spk2 1 & paplay -d mic1 a.wav & paplay -d mic2 b.wav & wait",
    );
    assert_each_hears_only_the_other(&desk, "spk1.wav", "spk2.wav");
}

#[test]
fn two_participants_share_a_device_with_a_channel_each() {
    let desk = Desk::new();
    let channel = |number| {
        format!(
            "input = 'rack', input_channel = {number}, output = 'rack', output_channel = {number}"
        )
    };
    desk.write("s.toml", two_dispatchers(&channel(1), &channel(2)));
    converse(
        &desk,
        "sox -M a.wav b.wav ab.wav; record rack_out 2 & paplay -d rack_in ab.wav; wait; for n in 1 2; do sox -D rack_out.wav $n.wav remix $n; done",
    );
    assert_each_hears_only_the_other(&desk, "1.wav", "2.wav");
}

#[test]
fn a_device_that_vanishes_is_reported_once_and_reopened() {
    let desk = Desk::new();
    let server = sound_server(&desk);
    desk.write("s.toml", "participant = [{ name = 'a', role = 'dispatcher', input = 'mic1' }]")
        .write_wav("a.wav", &sine(500.0, 0.3, 48_000, 2000), 48_000);
    let mut live =
        desk.spawn("bash -c '. ./environment; exec vgcs live s.toml >events 2>errors </dev/null'");
    wait_for(&desk, "events", "joined");
    drop(server);
    wait_for(&desk, "errors", "has stopped");
    std::thread::sleep(std::time::Duration::from_secs(3));
    let server = sound_server(&desk);
    wait_for(&desk, "errors", "is back");
    desk.ok(". ./environment; paplay -d mic1 a.wav");
    wait_for(&desk, "events", "dispatcher-talking");
    assert_eq!(desk.read("errors").lines().count(), 2, "{}", desk.read("errors"));

    drop(server);
    live.signal("TERM");
    assert_eq!(live.wait(), Some(0));
}

#[test]
fn a_wrong_or_ambiguous_name_lists_what_there_is() {
    let desk = Desk::new();
    let _server = sound_server(&desk);
    let listed = desk.ok(". ./environment; vgcs devices").out;
    let defaults: Vec<_> = listed.lines().filter(|line| line.ends_with("(default)")).collect();
    assert!(listed.contains("alsa:spk2"), "{listed}");
    assert!(matches!(defaults[..], [only] if only.starts_with("alsa:default ")), "{listed}");
    for name in ["mic", "banjo"] {
        let ran = desk.run(&format!(". ./environment; vgcs live --input {name}"));
        assert!(
            ran.status == 2 && ran.errors.contains("alsa:mic1") && ran.errors.contains("alsa:mic2"),
            "{ran:?}"
        );
    }
}

#[test]
fn with_no_device_at_all_it_points_to_render() {
    let ran = Desk::new().write("none.conf", "").run("ALSA_CONFIG_PATH=$PWD/none.conf vgcs live");
    assert!(
        ran.status == 1 && ran.errors.lines().count() == 1 && ran.errors.contains("vgcs render"),
        "{ran:?}"
    );
}

#[test]
fn alsas_plugins_are_no_devices() {
    let desk = Desk::new();
    let plugins = "10-rate-lav 10-samplerate 10-speexrate 50-jack 50-oss 50-pulseaudio 60-speex 60-upmix 60-vdownmix";
    desk.ok(&format!(
        "for name in {plugins}; do cat /etc/alsa/conf.d/$name.conf; done >plugins.conf"
    ));
    let run = |task| {
        desk.run(&format!(
            "PULSE_SERVER=unix:$PWD/none ALSA_CONFIG_PATH=$PWD/plugins.conf vgcs {task}"
        ))
    };
    for (ran, status) in [(run("devices"), 0), (run("live"), 1)] {
        assert!(ran.status == status && ran.out.is_empty(), "{ran:?}");
        assert!(ran.errors.lines().count() == 1 && ran.errors.contains("vgcs render"), "{ran:?}");
    }
}
