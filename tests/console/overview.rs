//! Seeing calls, and acting on them without a seat.

use crate::*;

#[test]
fn an_emergency_comes_first_and_rings_until_it_is_silenced() {
    let server = Server::start(REGISTER);
    let (_routine, page) = (driver_calls(&server, "200", "normal"), Page::open(&server, 700.0));
    page.shows("#call-list", "Train 913")
        .shows("#group-list", "Group 299")
        .shows("#sound-blocked", "click");
    page.fill("#filter", "200").click("h1").hides("#sound-blocked");
    let (_driver, events) = (driver_calls(&server, "299", "emergency"), server.follow(""));
    page.shows("#alarm", "EMERGENCY in Group 299 · Area 12345 · Train 913");
    page.shows("#call-list li:first-child", "1 cell missing: 2")
        .shows("#call-list li:first-child", "EMERGENCY");
    assert_eq!(
        page.browser.value("[document.title, all('#alert')[0].paused]"),
        json!(["EMERGENCY · Group 299", false])
    );
    eventually("it rings", || (peak(&page.played("alert")) > 0.2).then_some(()));
    page.click("#alarm-silence").played("alert");
    page.played("alert");
    assert!((0..6).all(|_| peak(&page.played("alert")) < 0.01));

    page.click("#alarm-show").click("[data-action=reset]").click("#confirm-yes").hides("#alarm");
    events.in_turn(&["emergency-reset control", "left control"]);
    server.made(
        &format!("/v1/calls/{CALL}/participants"),
        json!({ "name": "desk", "role": "dispatcher" }),
    );
    page.click("[data-action=mute]")
        .click("[data-action=unmute]")
        .click("[data-action=release]")
        .click("#confirm-yes");
    events.in_turn(&["dispatcher-muted desk", "dispatcher-unmuted desk", "call-released network"]);
    page.shows("#panel", "released by the network");
}

#[test]
fn an_emergency_keeps_the_name_of_who_raised_it_and_is_not_missed() {
    let server = Server::start(REGISTER);
    let (_driver, page) = (driver_calls(&server, "299", "emergency"), Page::open(&server, 700.0));
    page.shows("#alarm", "Train 913");
    server.command(CALL, json!({ "do": "uplink-release", "who": "driver" }));
    page.shows("#call-list", "The uplink is free").shows("#alarm", "Train 913");
    server.raw("DELETE", &format!("/v1/calls/{CALL}"), &[]);
    page.hides("#alarm").shows("#notice", "unanswered here. It was raised by Train 913");
}

#[test]
fn a_late_answer_does_not_bring_a_released_call_back() {
    let server = Server::start(REGISTER);
    let (_driver, page) = (driver_calls(&server, "299", "emergency"), Page::open(&server, 700.0));
    page.shows("#alarm", "Train 913");
    page.browser.value(
        "(window.held = [], window.fetch = ((fetch) => async (path, how) => {
           const response = await fetch(path, { ...how, signal: undefined });
           if (path.startsWith('/v1/calls')) await new Promise((resolve) => held.push(resolve));
           return response;
         })(window.fetch.bind(window)), null)",
    );
    let holds = |count: u64| {
        eventually("an answer is held", || {
            (page.browser.value("held.length") == count).then_some(())
        })
    };
    holds(1);
    server.raw("DELETE", &format!("/v1/calls/{CALL}"), &[]);
    page.hides("#alarm").browser.value("held[0]()");
    holds(2);
    assert_eq!(page.text("#alarm"), "");
}

#[test]
fn an_operator_is_not_offered_the_name_of_a_dispatcher_who_can_sign_in() {
    let server = with_token("");
    let (_driver, page) = (driver_calls(&server, "299", "normal"), Page::open(&server, 700.0));
    page.click("[value=operator]").fill("#sign-in-secret", "open-sesame\n");
    page.choose(CALL).click("#join-dispatcher").shows("#seat-state", "Connected");
    assert_eq!(server.names(CALL), ["1", "driver", "operator"]);
}

#[test]
fn names_and_data_stay_text() {
    let (server, name) = (Server::start(""), "<img src=x onerror=alert(1)>/?#%");
    let page = Page::open(&server, 700.0);
    page.shows("#no-groups", "--demo")
        .fill("#open-call-id", &format!("{name}\n"))
        .shows("#panel-title", name);
    let id = name.bytes().map(|byte| format!("%{byte:02X}")).collect::<String>();
    server.made(
        &format!("/v1/calls/{id}/participants"),
        json!({ "name": name, "role": "dispatcher" }),
    );
    server.command(&id, json!({ "do": "send-data", "text": "<b>x</b>" }));
    page.click("[data-action=mute]")
        .shows("#panel-log", &format!("{name} was muted"))
        .shows("#panel-log", "<b>x</b>");
    assert_eq!(page.browser.value("all('main img').length"), 0);
    let written = page.browser.try_send(
        "execute/sync",
        json!({ "script": "document.body.innerHTML = '<b>'", "args": [] }),
    );
    assert!(written.is_err() && !page.complaints().is_empty());
}

#[test]
fn lines_with_loss_noise_or_echo_stand_out_among_thousands() {
    let server = Server::start("");
    server.made("/v1/calls", json!({ "id": "wide" }));
    let cells: Vec<_> = (0..4000).map(|name| json!({ "name": name, "role": "cell" })).collect();
    assert_eq!(
        server
            .unchecked("POST", "/v1/calls/wide/participants", json!(cells).to_string().as_bytes())
            .0,
        201
    );
    let noisy = server.phone("wide", json!({ "name": "hiss", "role": "dispatcher" }));
    noisy.say(&noise(-35.0, 8000, 1));
    let lossy = server.phone("wide", json!({ "name": "gaps", "role": "listener" }));
    for index in 0..20 {
        let packet =
            phone::packet(phone::L16, index + index / 10 * 10, u32::from(index) * 160, &[0; 320]);
        lossy.socket.send_to(&packet, lossy.bridge()).unwrap();
    }
    for id in 0..499 {
        server.unchecked(
            "POST",
            "/v1/calls",
            json!({ "id": format!("x{id}") }).to_string().as_bytes(),
        );
    }
    let page = Page::open(&server, 700.0);
    page.shows("#call-count", "500")
        .shows("#no-calls", "300 more")
        .shows("#call-list", "gaps: packet loss");
    page.choose("wide").shows("#panel", "4,002 participants").shows("#panel", "noise -3");
    let brief = server.get("/v1/calls/wide?others=1");
    assert!(
        brief["participant_count"] == 4002 && brief["participants"].as_array().unwrap().len() == 3,
        "{brief}"
    );
}

#[test]
fn every_control_has_a_name_and_the_page_fits_a_tablet_in_light_and_dark() {
    let server = Server::start(REGISTER);
    let (_driver, page) = (driver_calls(&server, "299", "emergency"), Page::open(&server, 700.0));
    page.take_seat("control");
    let tree = page.browser.devtools("Accessibility.getFullAXTree", json!({}));
    let roles = ["button", "textbox", "searchbox", "combobox", "link", "meter"];
    let controls: Vec<_> = tree["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|it| roles.iter().any(|role| it["role"]["value"] == *role))
        .collect();
    assert!(
        controls.len() > 12 && controls.iter().all(|it| it["name"]["value"] != ""),
        "{controls:?}"
    );
    assert_eq!(page.browser.value("document.activeElement.id"), "talk");
    for (scheme, width, background) in
        [("light", 768, "rgb(238, 241, 245)"), ("dark", 1024, "rgb(14, 18, 23)")]
    {
        page.browser.devtools(
            "Emulation.setEmulatedMedia",
            json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] }),
        );
        page.browser.devtools("Emulation.setDeviceMetricsOverride", json!({ "width": width, "height": 1792 - width, "deviceScaleFactor": 1, "mobile": true }));
        assert_eq!(
            page.browser.value("getComputedStyle(document.body).backgroundColor"),
            background
        );
        let fits = "all('html, main, #overview, #panel').every(it => it.scrollWidth <= it.clientWidth) && all('#talk')[0].getBoundingClientRect().bottom <= innerHeight";
        assert_eq!(page.browser.value(fits), true);
    }
}
