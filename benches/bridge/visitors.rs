//! SIP phones and a browser that come and go in one call.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::{
    bridges::Bridge,
    support::{browser::Browser, desk::Desk},
};

const CALL: &str = "9999999";

/// Gives how many SIP calls and how many browser connections there were.
pub fn come_and_go(bridge: &Bridge, length: Duration) -> (usize, usize) {
    let (desk, start) = (Desk::new(), Instant::now());
    bridge
        .post("/v1/calls", json!({ "group": CALL, "who": "sipp", "role": "dispatcher" }))
        .unwrap();
    bridge
        .post(&format!("/v1/calls/{CALL}/participants"), json!({ "name": 1, "role": "cell" }))
        .unwrap();
    // A page of the bridge's that does nothing by itself.
    let browser = Browser::start("--allow-loopback-in-peer-connection");
    browser.send("url", json!({ "url": format!("{}/healthz", bridge.url) }));
    let listen = format!(
        "import('/console/link.js').then(async ({{ Link }}) => {{
           const link = new Link(undefined, () => {{}});
           await link.join('{CALL}', {{ name: 'browser ' + Math.random(), role: 'listener' }});
           setTimeout(() => link.close(), 2000);
           await link.supervise(() => {{}});
           return link.hasWorked;
         }})"
    );
    let (address, mut counts) = (bridge.sip, (0, 0));
    while start.elapsed() < length {
        let dialled = desk.run(&format!(
            "sipp -sn uac -s {CALL} -i 127.0.0.1 -m 5 -l 1 -d 200 -nostdin {address}"
        ));
        counts.0 += 5 * usize::from(dialled.status == 0);
        counts.1 += usize::from(browser.value(&listen) == true);
    }
    counts
}
