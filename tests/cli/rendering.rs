use crate::support::{desk::*, *};

const LONG: &str = r#"
duration = "10h"
call = { rate = 8000, no_activity = "off" }
participant = [{ name = "driver", role = "subscriber" }]
step = [{ at = 0, who = "driver", do = "uplink-request" }, { at = 1, who = "driver", do = "play", file = "long.wav" }]
"#;

#[test]
fn every_sample_meets_its_expectations_and_renders_the_same_twice() {
    let desk = Desk::new();
    let scenarios = "$(ls $ROOT/samples/*.toml | grep -v server)";
    let ran = desk.ok(&format!(
        "vgcs render {scenarios} && vgcs render {scenarios} --out again && diff -r out again"
    ));
    assert_eq!((ran.out.matches("expectations met").count(), ran.errors.as_str()), (10, ""));
    let files = [
        "control.wav",
        "driver.wav",
        "events.jsonl",
        "guard.wav",
        "mix.wav",
        "report.html",
        "shunter.wav",
    ];
    assert_eq!(desk.list("out/call"), files);
    assert_eq!(
        desk.ok("for kind in -D -r -c -b; do soxi $kind out/call/*.wav | uniq; done").out,
        "17.315000\n16000\n1\n16\n"
    );
    assert!(desk.ok("du -sk $ROOT/samples | cut -f1").out.trim().parse::<u32>().unwrap() < 3000);
}

#[test]
fn init_writes_what_check_and_render_accept_and_overwrites_nothing() {
    let desk = Desk::new();
    desk.ok("vgcs init demo && vgcs init demo && vgcs check demo/call.toml && vgcs render demo/call.toml");
    assert!(rms_db(&desk.wav("out/call/guard.wav")) > -30.0);
    let ran = desk.write("demo/call.toml", "mine").run("vgcs init demo");
    assert_eq!((ran.status, desk.read("demo/call.toml").as_str()), (2, "mine"));
}

#[test]
fn a_clip_starts_on_its_sample_and_arrives_unchanged() {
    let (desk, said) = (Desk::new(), scaled(&speech("hts1a", 16_000), 0.8));
    desk.write_wav("a.wav", &said, 16_000)
        .write("s.toml", playing("a.wav", 16_000).replace("0.1", "0.1234375"));
    desk.ok("vgcs render s.toml");
    let heard = desk.wav("out/s/guard.wav");
    assert!(heard[1975..][..said.len()] == said && heard == desk.wav("out/s/mix.wav"));
    assert_eq!((heard.len(), peak(&desk.wav("out/s/driver.wav"))), (4124 * 16, 0.0));
}

#[test]
fn ten_hours_fit_in_100_mb() {
    let desk = Desk::new();
    desk.write("s.toml", LONG).ok(&format!(
        "sox -n {} -t wav long.wav synth 5 sine 440 vol 0.5 && truncate -s 576M long.wav",
        "-r 8000 -b 16"
    ));
    desk.ok(
        r"for at in 4 40; do printf '\0\0\0\0' | dd of=long.wav bs=1 seek=$at conv=notrunc; done",
    );
    let kilobytes: u32 = desk
        .ok("env time -f %M -o memory vgcs render s.toml >&2 && cat memory")
        .out
        .trim()
        .parse()
        .unwrap();
    println!("ten hours took {kilobytes} KB");
    assert!(kilobytes < 100_000);
    assert_eq!(desk.ok("soxi -D out/s/mix.wav").out, "36000.000000\n");
    assert!(desk.read("out/s/report.html").len() < 1_000_000);
}

#[test]
fn an_interrupted_or_failed_run_leaves_the_earlier_output_as_it_was() {
    let desk = Desk::new();
    desk.write_wav("long.wav", &sine(440.0, 0.5, 8000, 500), 8000)
        .write("s.toml", playing("long.wav", 8000));
    desk.ok("vgcs render s.toml && cp -r out before");
    desk.write("s.toml", LONG);
    for signal in ["INT", "TERM", "KILL"] {
        let mut render = desk.spawn("vgcs render s.toml 2>errors");
        eventually("it is writing", || {
            (desk.run("test -s out/.vgcs-*/new/mix.wav").status == 0).then_some(())
        });
        render.signal(signal);
        assert_eq!(render.wait(), (signal != "KILL").then_some(1));
        desk.ok(if signal == "KILL" { "diff -r before/s out/s" } else { "diff -r before out" });
    }
    let full = desk.run("trap '' XFSZ; ulimit -f 500; vgcs render s.toml");
    assert!(full.status == 1 && full.errors.contains("cannot write"), "{full:?}");
    desk.ok("diff -r before out");
}

#[test]
fn a_new_run_replaces_its_own_files_and_keeps_other_peoples() {
    let desk = Desk::new();
    desk.write_wav("a.wav", &[0; 80], 8000)
        .write("s.toml", playing("a.wav", 8000))
        .ok("vgcs render s.toml");
    desk.write("out/s/notes.wav", "mine")
        .write("s.toml", playing("a.wav", 8000).replace("guard", "porter"))
        .ok("vgcs render s.toml");
    assert_eq!(
        desk.list("out/s"),
        ["driver.wav", "events.jsonl", "mix.wav", "notes.wav", "porter.wav", "report.html"]
    );
    assert_eq!(desk.write("s/precious", "").run("vgcs render s.toml --out .").status, 1);
    assert_eq!(desk.list("s"), ["precious"]);
}

#[test]
fn names_stay_in_the_output_folder_and_stay_text() {
    let (desk, long) = (Desk::new(), "/".repeat(120));
    let names = [
        "../../evil",
        "/tmp/evil",
        "..",
        "a\\b",
        "<img src=x>",
        "Zürich 東京",
        "events.jsonl",
        &long,
        &format!("{long}x"),
    ];
    let cast: String = names
        .iter()
        .map(|name| format!("[[participant]]\nname = '{name}'\nrole = 'listener'\n"))
        .collect();
    desk.write("s.toml", cast).ok("vgcs render s.toml");
    assert_eq!(
        (desk.list("."), desk.list("out")),
        (vec!["out".to_owned(), "s.toml".to_owned()], vec!["s".to_owned()])
    );
    assert_eq!(desk.list("out/s").len(), names.len() + 3);
    assert!(
        desk.path("out/s/Zürich 東京.wav").exists()
            && !desk.read("out/s/report.html").contains("<img")
    );
}

#[test]
fn a_thousand_listeners_need_few_descriptors() {
    let desk = Desk::new();
    let cast: String = (0..1000)
        .map(|index| format!("[[participant]]\nname = 'l{index}'\nrole = 'listener'\n"))
        .collect();
    desk.write("s.toml", cast).ok("ulimit -n 64; vgcs render s.toml");
    assert_eq!(desk.list("out/s").len(), 1003);
}
