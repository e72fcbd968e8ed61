use crate::support::desk::*;

const GOOD: &str = r#"duration = "2s"
[call]
rate = 8000
[[participant]]
name = "driver"
role = "subscriber"
[[step]]
at = "0.5s"
who = "driver"
do = "uplink-request"
priority = "normal"
[[step]]
at = "0.6s"
who = 'driver'
do = "play"
file = "driver.wav"
[[expect]]
event = "uplink-granted"
"#;

#[test]
fn a_mistake_gets_its_file_line_and_a_hint() {
    let desk = Desk::new();
    desk.write_wav("driver.wav", &[0; 80], 8000)
        .write("s.toml", GOOD)
        .write("notes.txt", "hello")
        .ok("vgcs check s.toml");
    for (good, bad, line, words) in [
        ("duration", "duraton", 1, "did you mean `duration`?"),
        ("\"2s\"", "\"2 fortnights\"", 1, "write it like"),
        ("\"2s\"", "\"200h\"", 1, "100 hours at most"),
        ("rate = 8000", "rate = 44100", 3, "8000, 16000 or 48000"),
        ("rate = 8000", "hangovr = 1", 3, "did you mean `hangover`?"),
        ("rate = 8000", "dtmf = { relese = '1' }", 3, "did you mean `release`?"),
        ("rate = 8000", "grant_tone = 'yes'", 3, "true or false"),
        ("rate = 8000", "originator = 'drivr'", 3, "did you mean `driver`?"),
        ("[[participant]]", "[participant]", 4, "double brackets"),
        ("name = \"driver\"", "name = \"Mix\"", 5, "reserved"),
        ("name = \"driver\"", "name = “driver”", 5, "straight quotes"),
        ("role = \"subscriber\"", "", 4, "`role` is missing"),
        ("subscriber\"", "subscriber\"\njoind = false", 7, "did you mean `joined`?"),
        ("subscriber\"", "subscriber\"\ngain_db = 500", 7, "between -96 and 40"),
        ("subscriber\"", "subscriber\"\nnoise_db = 45", 7, "between -96 and 0 dBFS"),
        ("subscriber\"", "subscriber\"\nnoise_db = -120", 7, "between -96 and 0 dBFS"),
        ("subscriber\"", "subscriber\"\necho_db = -200", 7, "0 to 96 dB down"),
        ("subscriber\"", "subscriber\"\necho_delay = '1s'", 7, "needs an `echo_db`"),
        ("subscriber\"", "subscriber\"\necho_delay = 120\necho_db = 20", 7, "like \"120ms\""),
        ("subscriber\"", "subscriber\"\ninfo = '123456789012345678'", 7, "17 octets"),
        (
            "subscriber\"",
            "subscriber\"\n[[participant]]\nname = 'driver'\nrole = 'cell'",
            8,
            "two participants",
        ),
        ("subscriber", "subscribr", 6, "did you mean `subscriber`?"),
        ("at = \"0.5s\"", "", 7, "`at` is missing"),
        ("\"0.5s\"", "-1", 8, "between 0 and"),
        ("who = \"driver\"", "who = \"drivr\"", 9, "did you mean `driver`?"),
        ("uplink-request", "uplink-reqest", 10, "did you mean `uplink-request`?"),
        ("priority =", "priorty =", 11, "did you mean `priority`?"),
        ("normal", "urgent", 11, "expected one of `normal`, `privileged`, `emergency`"),
        ("file =", "fiel =", 16, "did you mean `file`?"),
        ("driver.wav", "drivr.wav", 16, "did you mean `driver.wav`?"),
        ("driver.wav", "notes.txt", 16, "expected WAV"),
        ("driver.wav", "/dev/zero", 16, "not a file"),
        ("uplink-granted", "uplink-grant", 18, "did you mean `uplink-granted`?"),
        ("granted\"", "granted\"\nreason = 'busy'", 19, "unknown field `reason`"),
    ] {
        for command in ["check", "render"] {
            let ran = desk
                .write("s.toml", GOOD.replacen(good, bad, 1))
                .run(&format!("vgcs {command} s.toml"));
            let is_placed = ran.errors.starts_with(&format!("error: s.toml:{line}: "));
            assert!(
                ran.status == 2 && is_placed && ran.errors.contains(words),
                "{bad}: {}",
                ran.errors
            );
        }
    }
    assert!(!desk.path("out").exists());
}

#[test]
fn what_is_no_scenario_is_refused() {
    let desk = Desk::new();
    desk.write_wav("a.wav", &[0; 80], 8000)
        .write("empty.toml", "")
        .write("crowd.toml", "[[participant]]\n".repeat(10_001))
        .write("deep.toml", format!("a = {}", "[".repeat(100_000)));
    for (file, words) in [
        ("missing.toml", "No such file"),
        (".", "directory"),
        ("a.wav", "not a text file"),
        ("empty.toml", "participants"),
        ("/dev/zero", "16 MB at most"),
        ("crowd.toml", "1 to 10000 participants"),
        ("deep.toml", "deep.toml:1"),
        ("a/s.toml b/s.toml", "both be written"),
    ] {
        let ran = desk.run(&format!("prlimit --data=400000000 vgcs render {file}"));
        assert!(ran.status == 2 && ran.errors.contains(words), "{file}: {}", ran.errors);
    }
}
