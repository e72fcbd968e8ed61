//! Taking part over WebRTC.

use crate::{support::browser::Browser, *};

#[test]
fn two_dispatchers_hear_each_other_and_not_themselves_and_unmute_the_talker() {
    let server = Server::start(REGISTER);
    let (driver, events) = (driver_calls(&server, "299", "normal"), server.follow(""));
    let [control, yard] = [700.0, 1100.0].map(|frequency| Page::open(&server, frequency));
    control.take_seat("control").hears(&[400.0], &[700.0]);
    yard.take_seat("yard").hears(&[400.0], &[700.0, 1100.0]);
    assert_eq!(state(&server)["talker"]["muted"], true);

    control.space("keyDown").shows("#talk", "Talking");
    events.until("talker-unmuted driver");
    yard.mouse(true);
    driver.hears(&[700.0, 1100.0], &[400.0]);
    control.hears(&[400.0, 1100.0], &[700.0]);
    yard.hears(&[400.0, 700.0], &[1100.0]);
    yard.shows("#call-list", "control is talking").shows("#call-list", "talker unmuted");
    assert_eq!(
        yard.browser.value("all('#seat meter').map(it => it.value > -25)"),
        json!([true, true])
    );
    control.space("keyUp");
    yard.mouse(false);
    events.until("talker-muted driver");
    driver.hears(&[], &[400.0, 700.0, 1100.0]);

    let other_tab = yard.browser.send("window/new", json!({}));
    yard.space("keyDown");
    events.until("dispatcher-talking yard");
    yard.browser.close_tab();
    events.until("left yard");
    assert_eq!(state(&server)["talker"]["muted"], true);
    yard.browser.send("window", json!({ "handle": other_tab["handle"] }));
}

#[test]
fn speech_gets_through_the_browsers_filters_and_the_key_lets_go_with_the_focus() {
    let server = Server::start(REGISTER);
    let (driver, events) = (driver_calls(&server, "299", "normal"), server.follow(""));
    driver.hum(0.0);
    let page = Page::with(&server.url, Some(&speech("ve9qrp", 8000)[..160_000]), "");
    page.take_seat("control").space("keyDown");
    eventually("the driver hears speech", || {
        (rms_db(&Phone::samples(&driver.next(25))) > -35.0).then_some(())
    });
    page.browser.value("dispatchEvent(new Event('blur'))");
    events.until("dispatcher-silent control");
    page.shows("#talk", "Push to talk").space("keyUp");

    for end in ["touchEnd", "touchCancel"] {
        page.touch("touchStart");
        events.until("dispatcher-talking control");
        page.touch(end);
        events.until("dispatcher-silent control");
    }
    page.fill("#data-text", "km 41\n");
    assert_eq!(events.until("data control")["text"], "km 41");
    assert!(!brief(&events.all()).contains(&"dispatcher-talking control".to_owned()));
    eventually("the key has the focus again", || {
        (page.browser.value("document.activeElement.id") == "talk").then_some(())
    });
}

#[test]
fn a_radio_is_refused_pre_empts_in_an_emergency_and_can_start_a_call() {
    let server = Server::start(REGISTER);
    let (driver, events) = (driver_calls(&server, "299", "normal"), server.follow(""));
    let page = Page::open(&server, 700.0);
    page.choose(CALL).click("summary").click("#join-radio").shows("#seat-state", "Connected");
    page.space("keyDown").shows("#seat-state", "Someone else has the uplink").space("keyUp");
    page.click("#talk-priority option:last-child").space("keyDown").shows("#talk", "Talking");
    driver.hears(&[700.0], &[400.0]);
    page.click("[data-action=revoke]").shows("#seat-state", "taken back").space("keyUp");
    events.in_turn(&[
        "uplink-preempted driver",
        "emergency-set radio 1",
        "uplink-free radio 1 revoked",
    ]);

    page.choose("12345200").click("#join-radio");
    events.in_turn(&["left radio 1", "call-set-up radio 1", "uplink-free radio 1 released"]);
}

#[test]
fn when_the_network_drops_the_key_lets_go_and_the_seat_is_taken_again() {
    if !is_isolated("talking::when_the_network_drops_the_key_lets_go_and_the_seat_is_taken_again") {
        return;
    }
    pipe(
        "ip link add near type veth peer name far; ip address add 10.9.0.1/24 dev near; ip link set near up; ip link set far up; ip route add default via 10.9.0.2",
        &[],
    );
    let server = Server::start(REGISTER);
    let (driver, events) = (driver_calls(&server, "299", "normal"), server.follow(""));
    let page = Page::open(&server, 700.0);
    page.take_seat("control").space("keyDown");
    driver.hears(&[700.0], &[]);
    // All that the page asks, and the gateway's odd ports.
    let rules = "table inet cut { chain input { type filter hook input priority 0; udp dport { 10001, 10003, 10005, 10007, 10009 } drop; udp sport { 10001, 10003, 10005, 10007, 10009 } drop; }; }\n";
    page.browser.devtools("Network.enable", json!({}));
    page.browser.devtools("Network.setBlockedURLs", json!({ "urls": ["*/v1/*"] }));
    pipe("nft -f -", rules.as_bytes());
    events.in_turn(&["dispatcher-silent control", "left control"]);
    page.shows("#offline", "No connection").shows("#seat-state", "Connection lost");

    pipe("nft flush ruleset", &[]);
    page.browser.devtools("Network.setBlockedURLs", json!({ "urls": [] }));
    page.shows("#seat-state", "Connected").hides("#offline").hears(&[400.0], &[]);
    assert_eq!(state(&server)["talker"]["muted"], true);
    page.space("keyUp").space("keyDown");
    driver.hears(&[700.0], &[]);
}

#[test]
fn the_key_lets_go_when_only_http_is_down() {
    let server = Server::start(REGISTER);
    let (driver, events) = (driver_calls(&server, "299", "normal"), server.follow(""));
    let page = Page::open(&server, 700.0);
    page.take_seat("control").space("keyDown");
    events.until("talker-unmuted driver");
    driver.hears(&[700.0], &[]);
    page.browser.devtools("Network.enable", json!({}));
    page.browser.devtools("Network.setBlockedURLs", json!({ "urls": ["*/v1/*"] }));
    page.space("keyUp");
    events.until("talker-muted driver");

    page.browser.devtools("Network.setBlockedURLs", json!({ "urls": [] }));
    page.hides("#offline").shows("#seat-state", "Connected").space("keyDown");
    driver.hears(&[700.0], &[]);
}

#[test]
fn a_page_that_hangs_with_the_key_down_stops_talking_and_then_takes_its_seat_again() {
    let server = Server::start(REGISTER);
    let (driver, events) = (driver_calls(&server, "299", "normal"), server.follow(""));
    let page = Page::open(&server, 700.0);
    page.take_seat("control").space("keyDown");
    driver.hears(&[700.0], &[]);
    driver.next(300);
    assert_eq!(state(&server)["talker"]["muted"], false, "a page that runs keeps its key down");
    page.browser.value(&format!(
        "setTimeout(() => {{
           for (let isSeated = true, looks = 0; isSeated && looks < 175; looks++) {{
             const request = new XMLHttpRequest();
             request.open('GET', '/v1/calls/{CALL}/participants/control', false);
             request.send();
             isSeated = request.status === 200;
             for (const start = Date.now(); Date.now() < start + 200; );
           }}
         }}, 200)"
    ));
    events.in_turn(&["left control", "joined control"]);
    page.shows("#seat-state", "Connected").shows("#talk-words", "Push to talk");
    page.space("keyUp").space("keyDown");
    driver.hears(&[700.0], &[]);
}

#[test]
fn a_seat_waits_for_its_call_after_a_restart() {
    let command = format!("vgcs serve --listen 127.0.0.1:{}", free_port());
    let first = Server::start_in(Desk::new(), REGISTER, &command);
    let _driver = driver_calls(&first, "299", "normal");
    let page = Page::open(&first, 700.0);
    page.take_seat("control");
    first.process.signal("KILL");
    drop(first);
    let second = Server::start_in(Desk::new(), REGISTER, &command);
    page.shows("#seat-state", "Connection lost");
    std::thread::sleep(std::time::Duration::from_secs(6));
    let _driver = driver_calls(&second, "299", "normal");
    page.shows("#seat-state", "Connected").hears(&[400.0], &[]);
}

#[test]
fn without_a_microphone_the_page_says_what_to_do_and_can_listen() {
    let server = with_token("");
    let _driver = driver_calls(&server, "299", "normal");
    let elsewhere = server.url.replace("127.0.0.1", "bridge.test");
    for (url, words) in
        [(&server.url, "Allow it for this page"), (&elsewhere, "open it with https")]
    {
        let page = Page::with(url, None, "--host-resolver-rules=MAP bridge.test 127.0.0.1");
        page.fill("#sign-in-name", "control").fill("#sign-in-secret", "secret\n");
        page.choose(CALL).click("#join-dispatcher").shows("#notice", words);
        page.click("#join-listener").shows("#seat-state", "Connected").hears(&[400.0], &[]);
        page.click("#leave");
        eventually("they have left", || (server.names(CALL) == ["1", "driver"]).then_some(()));
    }
}

#[test]
fn an_offer_that_cannot_be_used_is_refused_and_one_that_never_connects_loses_its_seat() {
    let server = Server::start(REGISTER);
    let (_driver, events) = (driver_calls(&server, "299", "normal"), server.follow(""));
    let offer = std::fs::read_to_string(format!("{ROOT}/tests/seeds/offer/audio.sdp")).unwrap();
    let join = |offer: &str| {
        server.post(
            &format!("/v1/calls/{CALL}/webrtc"),
            json!({ "name": "desk", "role": "dispatcher", "offer": offer }),
        )
    };
    for (part, words) in
        [("opus", "no Opus"), ("sha-256", "fingerprint"), ("m=audio", "one audio stream")]
    {
        let (status, problem) = join(&offer.replace(part, "x"));
        assert!(
            status == 400
                && problem["field"] == "offer"
                && problem["error"].as_str().unwrap().contains(words),
            "{problem}"
        );
    }
    let ports = server.metric("rtp_ports_available");
    assert!(join(&offer).1["answer"].as_str().unwrap().contains("a=rtpmap:109 opus"));
    assert_eq!(join(&offer).1["reason"], "already-joined");
    events.until("left desk");
    eventually("its ports are free", || {
        (server.metric("rtp_ports_available") == ports).then_some(())
    });
}

#[test]
fn the_demo_has_a_driver_who_is_heard() {
    let server = Server::start_in(Desk::new(), "", "vgcs serve --demo --listen 127.0.0.1:0");
    let page = Page::open(&server, 700.0);
    page.shows("#call-list", "Train 472")
        .shows("#call-list", "Yard South")
        .shows("#call-list", "yard tower: noise");
    page.choose("12345200").click("#join-dispatcher").shows("#seat-state", "Connected");
    eventually("the driver is heard", || (rms_db(&page.played("voice")) > -35.0).then_some(()));
}

/// Prints the delay from one browser's microphone to another's speaker, on virtual PulseAudio devices.
#[test]
#[ignore = "a measurement"]
fn mouth_to_ear() {
    let (desk, server) = (Desk::new(), Server::start(""));
    let _sound = desk.spawn("$ROOT/tests/live/sound-server .");
    eventually("PulseAudio runs", || {
        (desk.run("source environment && pactl info").status == 0).then_some(())
    });
    server.made(
        "/v1/calls",
        json!({ "id": CALL, "no_activity": "off", "rate": 16_000, "frame": "10ms" }),
    );
    desk.ok("sox -n -r 48000 -b 16 burst.wav synth 0.2 sine 1000 vol 0.5 pad 1 1 remix 1 0");
    desk.ok("source environment
             pactl load-module module-remap-source source_name=left master=rack_out.monitor channels=1 master_channel_map=front-left channel_map=mono remix=no
             pactl load-module module-remap-sink sink_name=right master=rack_out channels=1 master_channel_map=front-right channel_map=mono remix=no
             pactl set-default-source left; pactl set-default-sink right");
    let environment = desk.read("environment").replace("export", "env");
    let [speaks, hears] = [(); 2].map(|()| {
        let page = Page::of(
            Browser::start_with(environment.trim(), "--use-fake-ui-for-media-stream"),
            &server.url,
        );
        page.browser.value("localStorage.setItem('headset', 'true')");
        page
    });
    hears.choose(CALL).click("#join-listener").shows("#seat-state", "Connected");
    speaks.choose(CALL).click("summary");
    for button in ["#join-radio", "#join-dispatcher"] {
        speaks.click(button).shows("#seat-state", "Connected").space("keyDown");
        let delays = [(); 7].map(|()| {
            desk.ok("source environment; paplay -d rack_out --latency-msec 20 burst.wav &
                     timeout 3 parec -d rack_out.monitor --rate 48000 --channels 2 --latency-msec 20 >both.raw; wait");
            let [said, heard] = [1, 2].map(|channel| {
                let rest = format!("sox -t raw -r 48000 -c 2 -b 16 -e signed both.raw -t raw - remix {channel} silence 1 1s 10% | wc -c");
                desk.ok(&rest).out.trim().parse::<i64>().unwrap()
            });
            assert!(heard > 0 && said > heard);
            (said - heard) / 96
        });
        println!("{button}: {delays:?} ms");
        speaks.space("keyUp").click("#leave");
    }
}
