//! Finding recorded calls, and keeping them within limits.

use crate::*;

fn store(desk: &Desk, name: &str, emergency: bool, kilobytes: usize) {
    let call = name.split_once('-').unwrap().1;
    let event = json!({ "at_ms": 20, "event": if emergency { "emergency-set" } else { "call-established" }, "call": call });
    desk.write(&format!("records/{name}/events.jsonl"), format!("{event}\n{{\"at_ms\": 4"));
    desk.write_wav(&format!("records/{name}/mix.wav"), &vec![1; kilobytes * 500], 8000);
}

#[test]
fn records_are_found_by_time_group_and_emergency() {
    let desk = Desk::new();
    let names =
        ["20260101T080000Z-12345299", "20260102T080000Z-12345200", "20260103T080000Z-123452990"];
    names.iter().for_each(|name| store(&desk, name, name.ends_with("200"), 1));
    desk.write("records/notes/events.jsonl", "").write("secret", "");
    let server = Server::start_in(
        desk,
        &format!("record.folder = 'records'\n{REGISTER}"),
        "vgcs serve --listen 127.0.0.1:0",
    );
    for (query, expected) in [
        ("", &[2, 1, 0][..]),
        ("group=299", &[0]),
        ("emergency=true", &[1]),
        ("from=2026-01-02T09:00:00%2B01:00&until=2026-01-03T08:00:00Z", &[1]),
        (&format!("limit=1&before={}", names[2]), &[1]),
    ] {
        let found = server.get(&format!("/v1/records?{query}"))["records"].clone();
        let found: Vec<_> =
            found.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap()).collect();
        assert_eq!(found, Vec::from_iter(expected.iter().map(|index| names[*index])), "{query}");
    }
    assert!(server.get("/v1/records?from=yesterday")["error"].as_str().unwrap().contains("`from`"));
    let inside = format!("{}%2F..%2F..", names[0]);
    for path in [
        "notes/events.jsonl",
        "..%2F/secret",
        &format!("{inside}/secret"),
        &format!("{}/..%2F..%2Fsecret", names[0]),
    ] {
        assert_eq!(server.raw("GET", &format!("/v1/records/{path}"), &[]).0, 404, "{path}");
    }
    let part = |range| {
        server.with("Range", range).unchecked(
            "GET",
            &format!("/v1/records/{}/mix.wav", names[0]),
            &[],
        )
    };
    assert_eq!((part("bytes=8-11"), part("bytes=9999-").0), ((206, json!("WAVE")), 416));
}

#[test]
fn retention_removes_the_oldest_records_and_nothing_else() {
    let names =
        ["20200101T080000Z-1", "20200102T080000Z-2", "29990103T080000Z-3", "29990104T080000Z-4"];
    for (setting, kept) in [("keep_days = 30", &names[2..]), ("max_megabytes = 1", &names[3..])] {
        let desk = Desk::new();
        names.iter().for_each(|name| store(&desk, name, false, 600));
        desk.write(&format!("records/{}/inquiry.txt", names[1]), "")
            .write("records/notes/mix.wav", "");
        let server = Server::start_in(
            desk,
            &format!("[record]\nfolder = 'records'\n{setting}"),
            "vgcs serve --listen 127.0.0.1:0",
        );
        let expected = [&[names[1]], kept, &["notes"]].concat();
        eventually("the oldest are gone", || {
            (server.desk.list("records") == expected).then_some(())
        });
        assert_eq!(server.desk.list(&format!("records/{}", names[1])), ["inquiry.txt"]);
    }
}

#[test]
fn a_record_opens_as_a_report_with_its_sound() {
    let server = with_token("record.folder = 'records'");
    driver_calls(&server, "299", "emergency").next(100);
    server.raw("DELETE", &format!("/v1/calls/{CALL}"), &[]);
    eventually("it is written", || {
        server.get("/v1/records")["records"][0]["reason"].as_str().map(drop)
    });
    let page = Page::open(&server, 700.0);
    page.fill("#sign-in-name", "control").fill("#sign-in-secret", "secret\n").click("#to-records");
    page.shows("#record-list", "EMERGENCY").shows("#record-list", "released by the network");
    page.browser.send("url", json!({ "url": page.browser.value("all('#record-list a')[0].href") }));
    page.shows("[data-name=driver]", "emergency uplink")
        .shows("#events", "call-released")
        .click(".plot");
    eventually("it plays from the middle", || {
        page.browser.value("all('audio')[0].currentTime > 1").as_bool()?.then_some(())
    });
    assert_eq!(page.browser.value("all('svg.heard')[0].getBBox().height > 15"), true);
}

#[test]
fn only_a_calls_newest_record_is_on_going_and_shows_its_end() {
    let server = Server::start(&format!("record.folder = 'records'\n{REGISTER}"));
    store(&server.desk, "20260101T080000Z-12345299", false, 1);
    let _driver = driver_calls(&server, "299", "normal");
    eventually("it is written", || server.get("/v1/records")["records"][1].as_object().map(drop));
    let page = Page::open(&server, 700.0);
    page.shows("#call-list", "Train 913").click("#to-records").fill("#search-group", "Group 299\n");
    page.shows("#record-list tr:first-child", "on-going");
    page.shows("#record-list tr:last-child", "cut short");
    server.raw("DELETE", &format!("/v1/calls/{CALL}"), &[]);
    page.shows("#record-list tr:first-child", "released by the network");
}

#[test]
fn a_call_that_nothing_has_happened_in_has_an_empty_list_of_events() {
    let server = Server::start("record.folder = 'records'");
    server.made("/v1/calls", json!({ "id": "7" }));
    let name = eventually("it is listed", || {
        server.get("/v1/records")["records"][0]["name"].as_str().map(str::to_owned)
    });
    let path = format!("/v1/records/{name}/events.jsonl");
    assert_eq!(server.unchecked("GET", &path, &[]), (200, json!("")));
}
