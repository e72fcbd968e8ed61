//! Configuration, signals, and records on disk.

use serde_json::json;

use crate::support::{desk::*, phone::Phone, server::*, *};

const GROUP: &str = "[[group]]\nid = '299'\ncells = ['1']\n";

fn talking(server: &Server) -> (Phone, Phone) {
    server.made("/v1/calls", json!({ "id": "../7" }));
    let [driver, guard] = [("driver", "subscriber"), ("guard", "listener")]
        .map(|(name, role)| server.phone("..%2F7", json!({ "name": name, "role": role })));
    driver.hum(400.0);
    server.command("..%2F7", json!({ "do": "uplink-request", "who": "driver" }));
    (driver, guard)
}

#[test]
fn a_mistake_in_the_configuration_gets_its_line() {
    let desk = Desk::new();
    assert!(
        desk.ok("vgcs init . && vgcs check server.toml")
            .out
            .ends_with("server.toml: a valid server configuration\n")
    );
    for (text, words) in [
        ("\nlisen = 1", "did you mean `listen`"),
        ("\nrtp_ports = '9-5'", "even port"),
        ("\ntoken_file = '/dev/zero'", "4096 bytes at most"),
        ("\ntoken_file = 'none'", "cannot read"),
        ("[sip]\ntrusted = ['pbx']", "10.1.0.0/16"),
        ("[[group]]\nid = '123456789'\ncells = ['1']", "8 digits"),
    ] {
        for command in ["check", "serve --config"] {
            let ran = desk.write("s.toml", text).run(&format!("vgcs {command} s.toml"));
            assert!(
                ran.status == 2 && ran.errors.contains("s.toml:2: ") && ran.errors.contains(words),
                "{ran:?}"
            );
        }
    }
}

#[test]
fn sighup_reloads_the_register_and_keeps_the_old_one_if_the_new_is_wrong() {
    let server = Server::start("");
    let set_up =
        || server.post("/v1/calls", json!({ "group": "299", "who": "driver", "cell": "1" })).0;
    assert_eq!(set_up(), 404);
    server.desk.write("server.toml", GROUP);
    server.process.signal("HUP");
    server.logged("the register was reloaded");
    server.desk.write("server.toml", "[[group]]\nid = 'x'");
    server.process.signal("HUP");
    server.logged("the register was not reloaded; the old one stays");
    assert_eq!(set_up(), 201);
}

#[test]
fn sigterm_lets_calls_finish_and_takes_no_new_ones() {
    let mut server = Server::start("drain = '1h'");
    let (_driver, guard) = talking(&server);
    server.process.signal("TERM");
    eventually("it drains", || (server.raw("GET", "/healthz", &[]).0 == 503).then_some(()));
    assert_eq!(server.post("/v1/calls", json!({ "id": "8" })).0, 503);
    guard.next(30);
    guard.hears(&[400.0], &[]);
    server.raw("DELETE", "/v1/calls/..%2F7", &[]);
    assert_eq!(server.process.wait(), Some(0));
}

#[test]
fn at_the_end_of_the_drain_calls_are_released_and_their_records_finished() {
    let mut server = Server::start("drain = '0.5s'\nrecord = { folder = 'records' }");
    let (events, _phones) = (server.follow(""), talking(&server));
    server.process.signal("TERM");
    events.until("call-released network");
    assert_eq!(server.process.wait(), Some(0));
    assert!(server.desk.ok("tail -n 1 records/*/events.jsonl").out.contains("call-released"));
}

#[test]
fn after_a_kill_the_records_lack_a_second_at_most() {
    let mut server = Server::start("record = { folder = 'records' }");
    let (_driver, guard) = talking(&server);
    guard.next(120);
    let at_ms = server.get("/v1/calls/..%2F7")["at_ms"].as_u64().unwrap() as usize;
    server.process.0.kill().unwrap();
    let folder = format!("records/{}", server.desk.list("records")[0]);
    let mix = server.desk.wav(&format!("{folder}/mix.wav"));
    assert!(
        mix.len() / 8 + 1000 > at_ms && rms_db(&mix[8000..]) > -15.0,
        "{} of {at_ms} ms",
        mix.len() / 8
    );
    assert_eq!(
        brief(&server.desk.events(&format!("{folder}/events.jsonl")))[2..5],
        ["uplink-granted driver", "talker-muted driver", "uplink-busy driver"]
    );
}

#[test]
fn a_full_disk_is_reported_and_calls_go_on() {
    let command = r#"unshare -rm bash -c 'mkdir records; mount -t tmpfs -o size=32k none records; exec vgcs serve --listen 127.0.0.1:0 "$@"' -"#;
    let server = Server::start_in(Desk::new(), "record = { folder = 'records' }", command);
    let (_driver, guard) = talking(&server);
    assert!(
        server.logged("recording fails; calls go on")["problem"]
            .as_str()
            .unwrap()
            .contains("No space left")
    );
    guard.hears(&[400.0], &[]);
    assert!(
        server.metric("recording_failures_total") > 0.0
            && server.get("/healthz")["warnings"][0].is_string()
    );
}

#[test]
fn a_log_that_nobody_reads_stalls_nothing() {
    let (desk, port) = (Desk::new(), free_port());
    let mut command = desk.shell(&format!("exec vgcs serve --listen 127.0.0.1:{port}"));
    let _process = Process(command.stderr(std::process::Stdio::piped()).spawn().unwrap());
    eventually("it listens", || std::net::TcpStream::connect(("127.0.0.1", port)).ok());
    let api = Api { url: format!("http://127.0.0.1:{port}"), headers: Vec::new() };
    api.made("/v1/calls", json!({ "id": "7" }));
    let [control, guard] = [("control", "dispatcher"), ("guard", "listener")]
        .map(|(name, role)| api.phone("7", json!({ "name": name, "role": role })));
    for _ in 0..20 {
        assert_eq!(
            api.command("7", json!({ "do": "dtmf", "who": "control", "digits": "1".repeat(64) }))
                .len(),
            64
        );
    }
    control.hum(400.0);
    guard.hears(&[400.0], &[]);
}

#[test]
fn a_call_that_ends_while_the_disk_is_full_is_recorded_once_there_is_room() {
    if !is_isolated(
        "operation::a_call_that_ends_while_the_disk_is_full_is_recorded_once_there_is_room",
    ) {
        return;
    }
    let desk = Desk::new();
    desk.ok("mkdir records; mount -t tmpfs -o size=1m none records; head -c 1m /dev/zero >records/filler");
    let server = Server::start_in(desk, "record = { folder = 'records' }", "vgcs serve");
    let (_driver, guard) = talking(&server);
    guard.hears(&[400.0], &[]);
    server.raw("DELETE", "/v1/calls/..%2F7", &[]);
    eventually("it has tried for long", || {
        (server.metric("recording_failures_total") > 10.0).then_some(())
    });
    server.desk.ok("rm records/filler");
    server.logged("recording works again");
    let folder = format!("records/{}", server.desk.list("records")[0]);
    let events = brief(&server.desk.events(&format!("{folder}/events.jsonl")));
    assert!(events[0] == "joined driver" && events.last().unwrap() == "call-released network");
    assert!(peak(&server.desk.wav(&format!("{folder}/mix.wav"))) > 0.2);
    assert_eq!(server.get("/healthz")["warnings"], json!([]));
}

#[test]
fn a_client_that_resumes_after_a_restart_is_told_that_it_has_missed_events() {
    let [before, after] = [(); 2].map(|()| Server::start(""));
    let _phones = [&before, &after].map(talking);
    let last = before.get("/v1/calls/..%2F7")["last_event"].to_string();
    after.with("Last-Event-ID", &last).follow("").in_turn(&["missed", "joined driver"]);
    let from_the_start = after.with("Last-Event-ID", "0").follow("");
    assert_eq!(
        eventually("events come", || from_the_start.all().first().cloned())["event"],
        "joined"
    );
}

#[test]
fn check_warns_of_a_record_folder_that_cannot_be_made() {
    let desk = Desk::new();
    desk.write("bad.toml", "record.folder = 'bad.toml/records'");
    desk.write("good.toml", "record.folder = 'new/records'");
    assert!(desk.ok("vgcs check bad.toml").errors.contains("records cannot be written to"));
    assert_eq!(desk.ok("vgcs check good.toml").errors, "");
    assert!(!desk.path("new").exists());
}
