//! Devices in virtual time: a microphone, the real engine, and a speaker.

use std::f64::consts::TAU;

use assert_no_alloc::{assert_no_alloc, violation_count};
use cpal::{SampleFormat, SupportedBufferSize, SupportedStreamConfigRange};

use super::{
    watchdog::{Verdict, Watchdog},
    *,
};
use crate::{
    Command, EngineSettings, Participant, Priority, Role,
    engine::tests::{Bench, name},
};

struct Device {
    lane: Lane,
    /// Its true rate.
    hz: f64,
    channels: usize,
    blocks: Vec<usize>,
    calls: usize,
    frames: u64,
}

impl Device {
    fn block(&self) -> usize {
        self.blocks[self.calls % self.blocks.len()]
    }

    fn time_of(&self, frame: u64) -> f64 {
        1.0 + frame as f64 / self.hz
    }
}

struct Rig {
    bench: Bench,
    microphone: Device,
    speaker: Device,
    speaker_is_stalled: bool,
    underruns: usize,
}

impl Rig {
    fn new(rate: Rate, role: Role, hz: u32, ppm: f64, channels: usize, blocks: &[usize]) -> Self {
        let mut bench = Bench::new(EngineSettings::default());
        bench.now = 1_000_000;
        let settings = CallSettings {
            rate,
            frame: Duration::from_millis(5),
            no_activity: None,
            ..CallSettings::default()
        };
        let call = bench.engine.open(name("1"), settings).unwrap();
        let ((captured, microphone), (speaker, played)) =
            (tape(rate.samples(TAPE_MS)), tape(rate.samples(TAPE_MS)));
        Headset::new(rate, 5, microphone, tape(1).0)
            .join(&call, Participant::new(name("speaks"), role))
            .unwrap();
        Headset::new(rate, 5, tape(1).1, speaker)
            .join(&call, Participant::new(name("hears"), Role::Listener))
            .unwrap();
        call.send(Command::uplink_request(name("speaks"), Priority::Normal)).unwrap();
        let device = |tape, ppm: f64| {
            let mut lane = Lane::new(tape, None, rate, 5);
            lane.open(hz).unwrap();
            Device {
                lane,
                hz: f64::from(hz) * (1.0 + ppm / 1e6),
                channels,
                blocks: blocks.to_vec(),
                calls: 0,
                frames: 0,
            }
        };
        let (microphone, speaker) =
            (device(Tape::Capture(captured), ppm), device(Tape::Playback(played), -ppm));
        Self { bench, microphone, speaker, speaker_is_stalled: false, underruns: 0 }
    }

    /// A microphone calls when its block is over, and a speaker when its block begins. `says` and
    /// `hears` are given the time of each sample.
    fn run_until(&mut self, end: f64, says: impl Fn(f64) -> f64, mut hears: impl FnMut(f64, f64)) {
        let mut data = Vec::<i32>::new();
        loop {
            let capture_at =
                self.microphone.time_of(self.microphone.frames + self.microphone.block() as u64);
            let play_at = self.speaker.time_of(self.speaker.frames);
            if capture_at.min(play_at) > end {
                return;
            }
            let now = (capture_at.min(play_at) * 1e6) as u64;
            self.bench.run_micros(now.saturating_sub(self.bench.now));
            let device =
                if capture_at < play_at { &mut self.microphone } else { &mut self.speaker };
            let (frames, channels) =
                (device.frames..device.frames + device.block() as u64, device.channels);
            data.clear();
            if capture_at < play_at {
                let sample = |frame| (says(device.time_of(frame)) * f64::from(i32::MAX)) as i32;
                data.extend(
                    frames.clone().flat_map(|frame| std::iter::repeat_n(sample(frame), channels)),
                );
                self.underruns +=
                    usize::from(assert_no_alloc(|| device.lane.capture(now, &data, channels)));
            } else if !self.speaker_is_stalled {
                data.resize(device.block() * channels, 0);
                self.underruns +=
                    usize::from(assert_no_alloc(|| device.lane.play(now, &mut data, channels)));
                for (frame, samples) in frames.clone().zip(data.chunks(channels)) {
                    hears(
                        device.time_of(frame),
                        f64::from(samples[channels - 1]) / f64::from(i32::MAX),
                    );
                }
            }
            assert_eq!(violation_count(), 0, "a callback used the heap");
            (device.frames, device.calls) = (frames.end, device.calls + 1);
        }
    }

    /// The milliseconds from a burst at `at` to the speaker, less one period of each device.
    fn added_delay(&mut self, at: f64) -> f64 {
        let mut first = None;
        let burst = |time: f64| {
            if (at..at + 0.1).contains(&time) {
                0.5 * (TAU * 400.0 * (time - at)).cos()
            } else {
                0.0
            }
        };
        self.run_until(at - 0.001, |_| 0.0, |_, _| {});
        self.run_until(at + 1.0, burst, |time, sample| {
            first = first.or((sample > 0.2).then_some(time))
        });
        (first.unwrap() - at - 2.0 * self.speaker.block() as f64 / self.speaker.hz) * 1000.0
    }

    /// Plays a sine, and gives its peak and its worst departure from a sine's own recurrence.
    fn sine_until(&mut self, from: f64, end: f64) -> (f64, f64) {
        let twice_cosine = 2.0 * (TAU * 400.0 / self.speaker.hz).cos();
        let (mut last, mut peak, mut worst) = ([0.0; 2], 0f64, 0f64);
        self.run_until(
            end,
            |time| 0.5 * (TAU * 400.0 * time).sin(),
            |time, sample| {
                if time > from {
                    (peak, worst) = (
                        peak.max(sample),
                        worst.max((sample - twice_cosine * last[1] + last[0]).abs()),
                    );
                }
                last = [last[1], sample];
            },
        );
        (peak, worst)
    }
}

#[test]
fn the_engine_and_its_buffers_add_30_ms_at_most() {
    for (role, most) in [(Role::Subscriber, 10.0), (Role::Dispatcher, 30.0)] {
        let delay = Rig::new(Rate::Hz16000, role, 48_000, 30.0, 1, &[960]).added_delay(30.0);
        println!("a {role} is delayed by {delay:.1} ms");
        assert!(delay <= most);
    }
}

#[test]
fn two_devices_200_ppm_apart_run_for_an_hour() {
    let mut rig = Rig::new(Rate::Hz8000, Role::Subscriber, 8000, 100.0, 1, &[160]);
    let before = rig.added_delay(120.0);
    let (peak, worst) = rig.sine_until(122.0, 3600.0);
    let after = rig.added_delay(3601.0);
    assert!(
        rig.underruns == 0 && (peak - 0.5).abs() < 0.01 && worst < 0.001,
        "{} {peak} {worst}",
        rig.underruns
    );
    assert!((after - before).abs() < 1.0, "{before} ms, then {after} ms");
}

#[test]
fn uneven_callbacks_give_the_same_sound_as_even_ones() {
    for blocks in [&[882][..], &[8190, 484, 1470]] {
        let mut rig = Rig::new(Rate::Hz16000, Role::Subscriber, 44_100, 0.0, 2, blocks);
        let (peak, worst) = rig.sine_until(3.0, 60.0);
        assert!(
            rig.underruns == 0 && (peak - 0.5).abs() < 0.005 && worst < 0.0005,
            "{blocks:?}: {} {peak} {worst}",
            rig.underruns
        );
    }
}

#[test]
fn a_device_that_offers_only_192_khz_stereo_i32_is_converted() {
    let offer = SupportedStreamConfigRange::new(
        2,
        192_000,
        192_000,
        SupportedBufferSize::Unknown,
        SampleFormat::I32,
    );
    let chosen = stream::choose([offer], 1).unwrap();
    assert_eq!(
        (chosen.sample_rate(), chosen.channels(), chosen.sample_format()),
        (192_000, 2, SampleFormat::I32)
    );
    let (peak, worst) =
        Rig::new(Rate::Hz16000, Role::Subscriber, 192_000, 0.0, 2, &[3840]).sine_until(2.0, 4.0);
    assert!((peak - 0.5).abs() < 0.005 && worst < 0.0005, "{peak} {worst}");
}

#[test]
fn a_speaker_stalled_for_two_seconds_is_current_again() {
    let mut rig = Rig::new(Rate::Hz16000, Role::Subscriber, 48_000, 0.0, 1, &[960]);
    rig.sine_until(2.0, 5.0);
    rig.speaker_is_stalled = true;
    rig.sine_until(5.0, 7.0);
    rig.speaker_is_stalled = false;
    rig.run_until(7.1, |_| 0.0, |_, _| {});
    assert!(rig.added_delay(7.2) < 10.0 && rig.underruns == 1);
}

#[test]
fn a_device_that_fails_is_reported_once_and_tried_once_a_second() {
    let (mut watchdog, mut verdicts) = (Watchdog::new(0), Vec::new());
    for now_ms in (0..70_000u64).step_by(50) {
        let callbacks = now_ms.min(1000) + now_ms.saturating_sub(65_000);
        let verdict = watchdog.check(now_ms, callbacks);
        // For a while it even opens, and gives nothing.
        if verdict == Verdict::Reopen && now_ms > 50_000 {
            watchdog.reopened();
        }
        verdicts.push(verdict);
    }
    let count = |wanted: Verdict| verdicts.iter().filter(|verdict| **verdict == wanted).count();
    assert_eq!(
        (count(Verdict::Close { report: true }), count(Verdict::Restored), count(Verdict::Reopen)),
        (1, 1, 53)
    );
}

#[test]
fn devices_are_picked_by_id_or_part_of_the_name() {
    let info = |id: &str, name: &str| DeviceInfo {
        id: id.to_owned(),
        name: name.to_owned(),
        input: true,
        output: false,
        is_default_input: false,
        is_default_output: false,
    };
    let all = [info("alsa:mic1", "USB Headset"), info("alsa:mic10", "USB Desk Microphone")];
    let find = |text| catalogue::find(&all, &DeviceChoice::new(text), Direction::Input);
    assert_eq!(
        ["alsa:mic1", "mic1", "DESK"].map(|text| find(text).unwrap()),
        ["alsa:mic1", "alsa:mic1", "alsa:mic10"]
    );
    for text in ["usb", "nothing"] {
        assert!(
            find(text)
                .unwrap_err()
                .ends_with("alsa:mic1  (USB Headset)\n  alsa:mic10  (USB Desk Microphone)")
        );
    }
}
