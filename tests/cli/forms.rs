//! Sound files and scenarios in the forms that people's tools save them in.

use crate::support::{desk::*, *};

const SOX: [&str; 18] = [
    "-r 8000 -e a-law",
    "-r 8000 -e u-law",
    "-r 8000 -e gsm-full-rate",
    "-e ima-adpcm",
    "-e ms-adpcm",
    "-b 8 -e unsigned",
    "-r 44100 -c 2",
    "-r 96000 -b 24",
    "-r 11025",
    "-e float -b 32",
    "-e float -b 64",
    "-B",
    "-t flac",
    "-c 6 -b 32",
    "-t au",
    "-t au -r 8000 -e u-law",
    "-t au -b 8 -e signed",
    "-t au -c 2 -e float -b 32",
];
const FFMPEG: [&str; 14] = [
    "-f wav -rf64 always",
    "-f wav -write_bext 1",
    "-f mp3",
    "-f ogg -c:a libvorbis",
    "-f aiff",
    "-f ipod -c:a aac",
    "-f ipod -c:a aac -ar 44100 -af 'pan=stereo|c0=c0|c1=c0' -movflags faststart",
    "-f ipod -c:a alac",
    "-f opus",
    "-f opus -af 'pan=stereo|c0=c0|c1=c0'",
    "-f webm -c:a libopus",
    "-f caf",
    "-f au - | cat >",
    "-f wav - | cat >",
];

fn desk_with_speech() -> (Desk, Vec<i16>) {
    let (desk, said) = (Desk::new(), scaled(&speech("hts1a", 16_000), 0.8));
    desk.write_wav("in.wav", &said, 16_000).write("s.toml", playing("form.wav", 16_000));
    (desk, said)
}

#[track_caller]
fn assert_plays(desk: &Desk, said: &[i16], form: &str) {
    let warnings = desk.ok("vgcs render s.toml").errors;
    let heard = desk.wav("out/s/guard.wav");
    let (delay, likeness) = alignment(said, &heard[1500..], 200);
    let (gain_db, extra_ms) =
        (db(energy(&heard) / energy(said)), (heard.len() as i64 - said.len() as i64) / 16 - 1100);
    assert!(
        delay.abs_diff(100) <= 1 && likeness > 0.95 && gain_db.abs() < 1.0,
        "{form}: {delay} {likeness} {gain_db}"
    );
    assert!(
        (0..=130).contains(&extra_ms) && warnings.is_empty(),
        "{form}: {extra_ms} ms more; {warnings}"
    );
}

#[test]
fn every_form_plays_as_the_same_speech() {
    let (desk, said) = desk_with_speech();
    let sox = SOX.map(|form| format!("sox -V1 in.wav {form} form.wav"));
    let ffmpeg = FFMPEG.map(|form| format!("ffmpeg -v error -y -i in.wav {form} form.wav"));
    let unfinished = r"sox in.wav form.wav; for at in 4 40; do printf '\0\0\0\0' | dd of=form.wav bs=1 seek=$at conv=notrunc; done";
    for form in sox.iter().chain(&ffmpeg).map(String::as_str).chain([unfinished]) {
        desk.ok(form);
        // GSM changes the waveform itself, so sox's decoding is the measure there.
        let decoded = || {
            from_bytes(&pipe(
                &format!("sox {} {} -", desk.path("form.wav").display(), raw(16_000)),
                &[],
            ))
        };
        assert_plays(&desk, &if form.contains("gsm") { decoded() } else { said.clone() }, form);
    }
}

#[test]
fn files_from_phones_and_exchanges_play_as_sox_and_ffmpeg_decode_them() {
    let (desk, _) = desk_with_speech();
    for (name, kind, hz) in [
        ("a.amr", "amr-nb", 8000),
        ("a.gsm", "gsm", 8000),
        ("a.al", "al", 8000),
        ("A.ULAW", "ul", 8000),
        ("a.sln", "sln", 8000),
        ("a.sln16", "s16", 16_000),
        ("a.g722", "g722", 16_000),
    ] {
        desk.ok(&match kind {
            "g722" => format!("ffmpeg -v error -y -i in.wav {name}; ffmpeg -v error -y -i {name} theirs.wav"),
            _ => format!("sox -V1 in.wav -t {kind} -r {hz} {name}; sox -V1 -t {kind} -r {hz} {name} -e signed -b 16 theirs.wav"),
        });
        let warnings = desk.write("s.toml", playing(name, hz)).ok("vgcs render s.toml").errors;
        let (theirs, heard) = (desk.wav("theirs.wav"), desk.wav("out/s/guard.wav"));
        assert!(
            heard[hz / 10..][..theirs.len()] == theirs && warnings.is_empty(),
            "{name}: {warnings}"
        );
    }
}

#[test]
fn recordings_that_are_chained_in_one_ogg_file_all_play() {
    let (desk, said) = desk_with_speech();
    for form in ["-f opus", "-f ogg -c:a libvorbis"] {
        desk.ok(&format!("for _ in 1 2; do ffmpeg -v error -i in.wav {form} -; done >form.wav; vgcs render s.toml"));
        let twice_db = db(energy(&desk.wav("out/s/guard.wav")) / energy(&said));
        assert!((twice_db - 3.0).abs() < 0.5, "{form}: {twice_db} dB");
    }
}

#[test]
fn a_file_that_cannot_be_played_says_what_to_do() {
    let (desk, _) = desk_with_speech();
    for (name, bytes, problem) in [
        ("a.amr", &b"#!AMR-WB\n"[..], "wideband"),
        ("a.gsm", &[0x55; 66], "does not start with a frame of gsm"),
        ("a.raw", &[0x55; 66], "whose name ends in .gsm, .al"),
        ("a.au", b".snd\0\0\0\x18\0\0\0\0\0\0\0\x17\0\0\x1f\x40\0\0\0\x01", "the encoding 23"),
    ] {
        let ran =
            desk.write(name, bytes).write("s.toml", playing(name, 8000)).run("vgcs render s.toml");
        assert!(ran.status == 2 && ran.errors.contains(problem), "{ran:?}");
    }
}

#[test]
fn channels_that_cancel_are_heard_with_a_warning() {
    let (desk, said) = desk_with_speech();
    for form in ["", "-t flac"] {
        let ran =
            desk.ok(&format!("sox -D in.wav {form} form.wav remix 1 1i pad 1; vgcs render s.toml"));
        assert!(
            ran.errors.contains("its channels cancel each other; playing channel 1"),
            "{ran:?}"
        );
        assert!(desk.wav("out/s/guard.wav")[17_600..][..said.len()] == said);
    }
    assert_eq!(desk.ok("sox in.wav form.wav remix 0 1 0 0; vgcs render s.toml").errors, "");
}

#[test]
fn a_wrong_block_size_is_overlooked() {
    let (desk, said) = desk_with_speech();
    for (form, blocks) in
        [("-b 24", &[0, 1, 2, 4, 6, 24][..]), ("-b 24 -c 2", &[3, 4, 8]), ("-c 2", &[2])]
    {
        desk.ok(&format!("sox -V1 in.wav {form} -t wavpcm form.wav"));
        let mut bytes = std::fs::read(desk.path("form.wav")).unwrap();
        for &block in blocks {
            bytes[32] = block;
            assert_plays(desk.write("form.wav", &bytes), &said, &format!("{form} in {block}"));
        }
    }
}

#[test]
fn the_example_mixes_wav_files() {
    let desk = Desk::new();
    desk.write_wav("a.wav", &sine(400.0, 0.2, 8000, 1000), 8000).write_wav(
        "b.wav",
        &sine(700.0, 0.2, 16_000, 1000),
        16_000,
    );
    let example =
        std::path::Path::new(env!("CARGO_BIN_EXE_vgcs")).with_file_name("examples/mix_files");
    desk.ok(&format!("sox b.wav -b 24 -c 2 -r 44100 c.wav; {} mix.wav a.wav c.wav; sox -V1 mix.wav -b 16 out.wav", example.display()));
    for arguments in ["a.wav", "a.wav c.wav", "--help"] {
        assert_eq!(desk.run(&format!("{} {arguments}", example.display())).status, 1);
    }
    assert_eq!(desk.wav("a.wav"), sine(400.0, 0.2, 8000, 1000));
    for frequency in [400.0, 700.0] {
        let level = tone_db(&desk.wav("out.wav")[9600..38_400], frequency, 48_000);
        assert!((level + 17.0).abs() < 0.5, "{frequency} Hz: {level} dBFS");
    }
}

#[test]
fn odd_headers_are_read() {
    let (desk, said) = desk_with_speech();
    let chunk = |id: &[u8], body: &[u8]| {
        [id, &(body.len() as u32).to_le_bytes(), body, &vec![0; body.len() % 2]].concat()
    };
    let format = |width: u8, bits: u8| {
        [&[1, 0, 1, 0], &16_000u32.to_le_bytes()[..], &[0; 4], &[width, 0, bits, 0]].concat()
    };
    let (narrow, wide) = (
        to_bytes(&said),
        said.iter().flat_map(|&sample| (i32::from(sample) << 16).to_le_bytes()).collect::<Vec<_>>(),
    );
    for (form, chunks) in [
        (
            "40 bytes of fmt",
            [
                vec![],
                chunk(b"fmt ", &[format(2, 16), vec![0; 24]].concat()),
                chunk(b"data", &narrow),
            ],
        ),
        ("24 bits in 4 bytes", [vec![], chunk(b"fmt ", &format(4, 24)), chunk(b"data", &wide)]),
        (
            "odd JUNK first",
            [chunk(b"JUNK", &[1; 27]), chunk(b"fmt ", &format(2, 16)), chunk(b"data", &narrow)],
        ),
        (
            "tags last",
            [chunk(b"fmt ", &format(2, 16)), chunk(b"data", &narrow), chunk(b"LIST", &[99; 9000])],
        ),
    ] {
        desk.write("form.wav", chunk(b"RIFF", &[b"WAVE", &chunks.concat()[..]].concat()));
        assert_plays(&desk, &said, form);
    }
}

#[test]
fn a_truncated_file_plays_what_it_has_with_a_warning() {
    let (desk, said) = desk_with_speech();
    for form in ["", "-t flac", "-e ima-adpcm", "-t au"] {
        let ran = desk.ok(&format!("sox in.wav {form} form.wav; truncate -s $(($(stat -c %s form.wav) / 2 + 1)) form.wav; vgcs render s.toml"));
        assert!(ran.errors.starts_with("warning: form.wav: it is truncated"), "{form}: {ran:?}");
        assert!(alignment(&said[..16_000], &desk.wav("out/s/guard.wav")[1600..], 0).1 > 0.99);
    }
}

#[test]
fn damaged_files_never_crash() {
    let ((desk, _), mut random) = (desk_with_speech(), fastrand::Rng::with_seed(2));
    for form in [
        "",
        "-t flac",
        "-e ima-adpcm",
        "-e ms-adpcm",
        "-t aiff",
        "-r 8000 -e gsm-full-rate",
        "-t au",
        "-t amr-nb",
    ] {
        desk.ok(&format!("sox in.wav {form} form.wav trim 0 0.2"));
        let good = std::fs::read(desk.path("form.wav")).unwrap();
        for _ in 0..25 {
            let mut bad = good.clone();
            bad[random.usize(..60)] = [0, 255, random.u8(..)][random.usize(..3)];
            let ran = desk.write("form.wav", bad).run("vgcs render s.toml");
            assert!(
                matches!(ran.status, 0 | 2) && !ran.errors.contains("panic"),
                "{form}: {ran:?}"
            );
        }
    }
}

#[test]
fn scenarios_work_as_people_save_them() {
    let (desk, said) = desk_with_speech();
    desk.ok("mkdir -p takes; cp in.wav 'takes/New Zürich.WAV'");
    let plain = playing("takes/New Zürich.WAV", 16_000);
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    for (form, bytes) in [
        ("mark and CRLF", format!("\u{feff}{}", plain.replace('\n', "\r\n")).into_bytes()),
        ("UTF-16LE", utf16(&format!("\u{feff}{plain}"), u16::to_le_bytes)),
        ("UTF-16BE without a mark", utf16(&plain, u16::to_be_bytes)),
        ("Windows-1252", plain.chars().map(|c| c as u8).collect()),
        (
            "case",
            plain
                .replace("subscriber", "Subscriber")
                .replace("uplink-request", "UPLINK_REQUEST")
                .replace("play", "Play")
                .into(),
        ),
        ("backslash", playing(r".\takes\new zürich.wav", 16_000).into()),
        ("escaped backslash", playing(r"takes\\New Z\u00fcrich.WAV", 16_000).into()),
        ("drive", playing(r"C:\Users\lab\takes\New Zürich.WAV", 16_000).into()),
    ] {
        assert_plays(desk.write("s.toml", bytes), &said, form);
    }
}

#[test]
fn an_mp3_plays_whole_whatever_its_header_says_of_its_length() {
    let (desk, said) = desk_with_speech();
    desk.ok("ffmpeg -v error -i in.wav one.mp3; sox -V1 in.wav in.wav twice.wav pad 0 2");
    let piped = "ffmpeg -v error -i twice.wav -q:a 4 -f mp3 -";
    for making in ["cat one.mp3 one.mp3", piped, "ffmpeg -v error -i twice.wav -f mp3 -"] {
        let warnings = desk.ok(&format!("{making} >form.wav; vgcs render s.toml")).errors;
        let twice_db = db(energy(&desk.wav("out/s/guard.wav")) / energy(&said));
        assert!((twice_db - 3.0).abs() < 1.0, "{making}: {twice_db} dB");
        assert!(making.starts_with("cat") || warnings.is_empty(), "{making}: {warnings}");
    }
}
