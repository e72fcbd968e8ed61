//! Changes, lists, announcements, look-ups and recovery over HTTP.

use serde_json::{Value, json};

use crate::{
    support::{desk::*, phone::*, server::Server, *},
    with_call,
};

const PARTICIPANTS: &str = "/v1/calls/7/participants";

#[test]
fn a_stream_moves_and_changes_codec_while_its_talker_keeps_the_uplink() {
    let server = with_call(json!({}));
    let [driver, guard] = [("driver", "subscriber"), ("guard", "listener")]
        .map(|(name, role)| server.phone("7", json!({ "name": name, "role": role })));
    server.command("7", json!({ "do": "uplink-request", "who": "driver" }));
    driver.hum(400.0);
    guard.hears(&[400.0], &[]);

    let moved = Phone::new("127.0.0.1").connect(driver.bridge());
    let change = json!({ "gain_db": 1, "rtp": { "remote": moved.address(), "codec": "pcma" } });
    let (status, changed) = server.patch(&format!("{PARTICIPANTS}/driver"), change);
    assert_eq!(
        (status, &changed["gain_db"], &changed["rtp"]["codec"]),
        (200, &json!(1.0), &json!("pcma"))
    );
    assert_eq!(changed["rtp"]["local"], driver.bridge().to_string());
    let a_law =
        pipe(&format!("sox {} - -t al -", raw(8000)), &to_bytes(&sine(700.0, 0.3, 8000, 1000)));
    moved.send_payloads(8, a_law.chunks(160).map(<[u8]>::to_vec).collect());
    guard.hears(&[700.0], &[400.0]);
    assert!(moved.next(3).iter().all(|packet| packet[1] & 0x7f == 8));
    assert_eq!(server.get("/v1/calls/7")["talker"]["who"], "driver");
}

#[test]
fn a_listener_whose_stream_is_changed_misses_no_packet() {
    let server = with_call(json!({}));
    let guard = server.phone("7", json!({ "name": "guard", "role": "listener" }));
    guard.next(1);
    for symmetric in [false, true, false] {
        assert_eq!(
            server.patch(&format!("{PARTICIPANTS}/guard"), json!({ "symmetric": symmetric })).0,
            200
        );
        std::thread::sleep(std::time::Duration::from_millis(70));
    }
    let packets = guard.packets();
    let number = |packet: &[u8]| u16::from_be_bytes([packet[2], packet[3]]);
    let goes_on = |pair: &[Vec<u8>]| {
        number(&pair[1]) == number(&pair[0]).wrapping_add(1) && pair[0][8..12] == pair[1][8..12]
    };
    assert!(packets.len() > 3 && packets.windows(2).all(goes_on));
}

#[test]
fn a_talker_gets_a_dedicated_channel_in_one_request() {
    let server = with_call(json!({}));
    let cell = server.phone("7", json!({ "name": "1001", "role": "cell" }));
    server.made(PARTICIPANTS, json!({ "name": "driver", "role": "subscriber", "cell": "1001" }));
    server.command("7", json!({ "do": "uplink-request", "who": "driver" }));
    cell.hum(400.0).hears(&[400.0], &[]);
    let own = Phone::new("127.0.0.1");
    let change = json!({ "dedicated": true, "rtp": { "remote": own.address(), "codec": "l16" } });
    let changed = server.patch(&format!("{PARTICIPANTS}/driver"), change).1;
    let own = own.connect(changed["rtp"]["local"].as_str().unwrap().parse().unwrap());
    own.hum(700.0);
    cell.hears(&[700.0], &[400.0]);
}

#[test]
fn a_bad_change_says_why_and_changes_nothing() {
    let server = with_call(json!({ "codecs": ["l16"] }));
    let _guard = server.phone("7", json!({ "name": "guard", "role": "listener" }));
    for (who, change, status, cause) in [
        ("guard", json!({}), 400, "gain_db"),
        ("guard", json!({ "gain_db": 41 }), 400, "gain_db"),
        ("guard", json!({ "gain": 1 }), 400, "gain"),
        ("guard", json!({ "gain_db": 1, "rtp": { "remote": "nowhere" } }), 400, "remote"),
        ("guard", json!({ "gain_db": 1, "codec": "gsm" }), 403, "codec-not-allowed"),
        ("guard", json!({ "remote": "[::1]:9" }), 400, "between IPv4 and IPv6"),
        ("nobody", json!({ "gain_db": 1 }), 404, "unknown-participant"),
    ] {
        let answer = server.patch(&format!("{PARTICIPANTS}/{who}"), change);
        assert!(answer.0 == status && answer.1.to_string().contains(cause), "{cause}: {answer:?}");
    }
    assert_eq!(
        server.get(&format!("{PARTICIPANTS}/guard"))["gain_db"].as_f64().unwrap_or(0.0),
        0.0
    );
}

#[test]
fn a_list_joins_in_its_order_and_a_bad_entry_stops_no_other() {
    let server = with_call(json!({}));
    let events = server.follow("");
    let cells: Value = (0..4000).map(|name| json!({ "name": name, "role": "cell" })).collect();
    let joined = server.made(PARTICIPANTS, cells);
    assert!((0..4000).all(|index| joined[index]["name"] == index.to_string().as_str()));
    let ids = |event: &Value| event["who"].as_str().unwrap().parse::<usize>().unwrap();
    let told = eventually("all is told", || Some(events.all()).filter(|it| it.len() >= 4000));
    assert!(told.iter().filter(|it| it["event"] == "joined").map(ids).is_sorted());

    let list = json!([{ "name": 0, "role": "cell" }, { "name": "x", "role": "pilot" }, { "name": "y", "role": "listener" }]);
    let (status, results) = server.post(PARTICIPANTS, list);
    assert_eq!(
        (status, &results[0]["status"], &results[0]["reason"]),
        (207, &json!(409), &json!("already-joined"))
    );
    assert_eq!((&results[1]["field"], &results[2]["name"]), (&json!("role"), &json!("y")));
    assert_eq!(server.names("7").len(), 4001);
    assert_eq!(server.post("/v1/calls/8/participants", json!([])).0, 404);
}

#[test]
fn an_announcement_reaches_the_talker_and_a_bad_one_is_refused() {
    let server = with_call(json!({}));
    let driver = server.phone("7", json!({ "name": "driver", "role": "subscriber" }));
    server.command("7", json!({ "do": "uplink-request", "who": "driver" }));
    let announce = |body: &[u8]| server.raw("POST", "/v1/calls/7/announcements", body);
    let tone = |seconds| {
        pipe(&format!("sox -n -r 44100 -b 16 -t flac - synth {seconds} sine 700 vol 0.3"), &[])
    };
    assert_eq!(announce(&tone(61)).0, 413);
    assert_eq!(announce(b"no sound").0, 400);
    let sound = tone(30);
    assert_eq!(announce(&sound).1["events"][0]["event"], "announcement-started");
    driver.hum(400.0).hears(&[700.0], &[400.0]);
    assert_eq!([(); 4].map(|()| announce(&sound).0), [200, 200, 200, 409]);
}

#[test]
fn the_register_is_looked_up_and_no_call_starts() {
    let server = Server::start(
        r#"group = [{ id = "299", area = "1", cells = ["a"] }, { id = "299", area = "2", cells = ["b"] }]"#,
    );
    assert_eq!(server.get("/v1/groups")["groups"].as_array().unwrap().len(), 2);
    let found = server.get("/v1/groups?group=299&cell=b")["groups"].take();
    assert_eq!(
        (&found[0]["reference"], &found[0]["ongoing"], &found[1]),
        (&json!("2299"), &json!(false), &Value::Null)
    );
    assert_eq!(server.get("/v1/calls")["calls"], json!([]));
    server.made("/v1/calls", json!({ "group": "299", "who": "driver", "cell": "b" }));
    assert_eq!(server.get("/v1/groups/2299")["ongoing"], true);
    assert_eq!(server.get("/v1/groups/3299")["reason"], "unknown-group");
}

#[test]
fn events_go_on_from_a_state_and_carry_the_time_of_day() {
    let server = with_call(json!({}));
    server.made(PARTICIPANTS, json!({ "name": "before", "role": "listener" }));
    let last_event = server.get("/v1/calls/7")["last_event"].to_string();
    server.made(PARTICIPANTS, json!({ "name": "after", "role": "listener" }));
    let events = server.with("last-event-id", &last_event).follow("?call=7");
    let first = eventually("an event comes", || events.all().first().cloned());
    assert_eq!(first["who"], "after");
    let time = first["time"].as_str().unwrap();
    let age = server.desk.ok(&format!("echo $(($(date +%s) - $(date +%s -d {time})))")).out;
    assert!(time.len() == 24 && time.ends_with('Z') && age.trim().parse::<u8>().is_ok(), "{time}");
}

#[test]
fn the_old_address_is_heard_until_the_new_one_sends_and_no_other_is() {
    let server = with_call(json!({}));
    let [driver, guard] = [("driver", "subscriber"), ("guard", "listener")]
        .map(|(name, role)| server.phone("7", json!({ "name": name, "role": role })));
    server.command("7", json!({ "do": "uplink-request", "who": "driver" }));
    let [moved, stranger] = [(); 2].map(|()| Phone::stranger("127.0.0.1").connect(driver.bridge()));
    stranger.hum(1100.0);
    for _retry in 0..2 {
        server.patch(&format!("{PARTICIPANTS}/driver"), json!({ "remote": moved.address() }));
    }
    driver.hum(400.0);
    guard.hears(&[400.0], &[1100.0]);
    moved.hum(700.0);
    guard.hears(&[700.0], &[400.0, 1100.0]);
}

#[test]
fn two_changes_at_once_both_hold() {
    let (server, path) = (with_call(json!({})), format!("{PARTICIPANTS}/guard"));
    let _guard = server.phone("7", json!({ "name": "guard", "role": "listener" }));
    for round in 0..30 {
        let (codec, remote) = (["pcma", "pcmu"][round % 2], Phone::new("127.0.0.1"));
        std::thread::scope(|scope| {
            for change in [json!({ "codec": codec }), json!({ "remote": remote.address() })] {
                scope.spawn(|| server.api.patch(&path, change));
            }
        });
        let rtp = &server.get(&path)["rtp"];
        assert_eq!((&rtp["codec"], &rtp["remote"]), (&json!(codec), &json!(remote.address())));
    }
}

#[test]
fn a_change_of_a_stream_leaves_its_encoder_and_its_packets_as_they_are() {
    let server = with_call(json!({}));
    let driver = server.phone("7", json!({ "name": "driver", "role": "subscriber" }));
    server.command("7", json!({ "do": "uplink-request", "who": "driver" }));
    driver.hum(400.0);
    server.keeps_the_packets_of_a_changed_stream("7");
}

#[test]
fn a_change_that_the_register_refuses_leaves_the_stream_where_it_was() {
    let server = Server::start("group = [{ id = '299', cells = ['1'], initiate = ['control'] }]");
    server.made("/v1/calls", json!({ "group": "299", "who": "control", "role": "dispatcher" }));
    let control = server.phone("299", json!({ "name": "control", "role": "dispatcher" }));
    let path = "/v1/calls/299/participants/control";
    assert_eq!(server.patch(path, json!({ "may_release": true, "remote": "127.0.0.1:9" })).0, 403);
    assert_eq!(server.get(path)["rtp"]["remote"], json!(control.address()));
}

#[test]
fn a_first_stream_has_the_codec_that_its_participant_has_joined_with() {
    let (server, own) = (with_call(json!({})), Phone::new("127.0.0.1"));
    server.made(PARTICIPANTS, json!({ "name": "driver", "role": "subscriber", "codec": "gsm" }));
    let change = json!({ "dedicated": true, "rtp": { "remote": own.address() } });
    assert_eq!(server.patch(&format!("{PARTICIPANTS}/driver"), change).1["rtp"]["codec"], "gsm");
}

#[test]
fn a_whole_minute_is_announced_though_its_encoder_has_added_to_it() {
    let server = with_call(json!({}));
    for (file, seconds, status) in
        [("a.m4a", 60.0, 200), ("a.webm", 60.0, 200), ("b.m4a", 60.3, 413)]
    {
        server.desk.ok(&format!("ffmpeg -v error -f lavfi -i sine=r=16000:d={seconds} {file}"));
        let sound = std::fs::read(server.desk.path(file)).unwrap();
        assert_eq!(server.raw("POST", "/v1/calls/7/announcements", &sound).0, status, "{file}");
    }
}
