//! The report in headless Chromium, through WebDriver.

use serde_json::json;

use crate::support::{browser::Browser, desk::*};

#[test]
fn the_report_draws_plays_and_follows_the_colour_scheme() {
    let desk = Desk::new();
    desk.ok("cp -r $ROOT/samples . && sed -i 's|guard|<b>guard #1?/%</b>|' samples/call.toml && vgcs render samples/call.toml");
    let browser = Browser::start("");
    browser.send(
        "url",
        json!({ "url": format!("file://{}", desk.path("out/call/report.html").display()) }),
    );

    assert_eq!(
        browser.value("all('.who b').map(b => b.textContent)"),
        json!(["mix", "driver", "shunter", "control", "<b>guard #1?/%</b>"])
    );
    assert_eq!(
        browser.value("all('svg.heard').map(svg => svg.getBBox().width > 100)"),
        json!([true; 5].to_vec())
    );
    let bands = browser.value("all('[data-name=driver] .bands span').map(band => band.className)");
    assert_eq!(bands, json!(["present", "uplink", "muted", "unmuted", "muted"]));
    assert_eq!(
        browser.value("all('#events tbody tr').length"),
        desk.events("out/call/events.jsonl").len()
    );

    browser.value("all('audio').forEach(audio => { audio.preload = 'metadata'; audio.load(); })");
    eventually("every player has its file", || {
        browser.value("all('audio').every(audio => audio.duration > 17)").as_bool()?.then_some(())
    });
    let plot = browser
        .send("element", json!({ "using": "css selector", "value": "[data-name=driver] .plot" }));
    browser.send(
        &format!(
            "element/{}/click",
            plot.as_object().unwrap().values().next().unwrap().as_str().unwrap()
        ),
        json!({}),
    );
    eventually("it plays from the middle", || {
        browser
            .value("all('audio').map(audio => !audio.paused && audio.currentTime > 8.7)[1]")
            .as_bool()?
            .then_some(())
    });

    for (scheme, background) in [("light", "rgb(255, 255, 255)"), ("dark", "rgb(18, 22, 28)")] {
        let features = json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] });
        browser.send(
            "goog/cdp/execute",
            json!({ "cmd": "Emulation.setEmulatedMedia", "params": features }),
        );
        assert_eq!(browser.value("getComputedStyle(document.body).backgroundColor"), background);
    }
    assert_eq!(browser.value("document.documentElement.scrollWidth <= innerWidth"), true);
    assert_eq!(browser.send("se/log", json!({ "type": "browser" })), json!([]));
}
