//! Nodes that shut down politely, and lose no call.

use crate::{agent::*, support::server::Api, *};

fn kinds(mirror: &Mirror, kind: &str) -> Vec<String> {
    mirror.told().into_iter().filter(|event| event.starts_with(kind)).collect()
}

#[test]
fn an_anchor_hands_over_the_talker_the_emergency_the_entitlements_and_the_clock() {
    let (_etcd, nodes) = three_nodes();
    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[1], "2", "emergency"));
    let path = format!("/v1/calls/{CALL}/participants");
    nodes[0].made(&path, json!({ "name": "chief", "role": "dispatcher" }));
    nodes[0].patch(&format!("{path}/chief"), json!({ "may_reset_emergency": true }));
    nodes[0].command(CALL, json!({ "do": "mute-dispatcher", "who": "chief" }));
    nodes[0].command(CALL, json!({ "do": "send-data", "who": "caller", "text": "stop" }));
    cells[2].hears(&[400.0], &[]);
    let (before, mirrors) =
        (state(&nodes[0]), nodes.each_ref().map(|node| Mirror::new(node, CALL)));

    let gap = gap_ms(&cells[2], || {
        nodes[0].process.signal("TERM");
        nodes[0].logged("the call was handed over");
    });
    println!("a hand-over left a gap of {gap} ms");
    let after = state(&nodes[2]);
    assert!(after["anchor"] != "a" && after["at_ms"].as_u64() > before["at_ms"].as_u64());
    for field in ["talker", "emergency", "settings", "last_data_id"] {
        assert_eq!(after[field], before[field], "{field}");
    }
    let without_rtp = |state: &Value| {
        let mut all = state["participants"].clone();
        all.as_array_mut()
            .unwrap()
            .iter_mut()
            .for_each(|it| it["rtp"] = it["rtp"]["local"].clone());
        all
    };
    assert_eq!(without_rtp(&after), without_rtp(&before));
    cells[0].hears(&[400.0], &[]);
    for mirror in &mirrors {
        mirror.agrees_with(&nodes[2]);
        assert!(
            !mirror.has_seen_a_release() && kinds(mirror, "left").is_empty(),
            "{:?}",
            mirror.told()
        );
    }
    let reset = nodes[1].command(CALL, json!({ "do": "emergency-reset", "who": "chief" }));
    assert_eq!(reset[0], "emergency-reset chief");
}

#[test]
fn call_control_is_told_of_the_legs_on_a_leaving_node_and_moves_them() {
    for leaving in [0, 2] {
        let (_etcd, mut nodes) = three_nodes();
        let cell = (leaving + 1).to_string();
        let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[leaving], &cell, "normal"));
        let (mirror, events) = (Mirror::new(&nodes[1], CALL), nodes[1].follow(""));
        nodes[leaving].process.signal("TERM");
        assert!(events.until(&format!("leg-ending {cell}"))["in_ms"].as_u64() > Some(1000));
        events.until("leg-ending driver");

        let driver =
            json!({ "name": "driver", "role": "subscriber", "cell": cell, "dedicated": true });
        let (driver, moved) = (
            nodes[1].phone(CALL, driver),
            nodes[1].phone(CALL, json!({ "name": cell, "role": "cell" })),
        );
        driver.hum(700.0);
        [&moved, &cells[1]].iter().for_each(|cell| cell.hears(&[700.0], &[400.0]));
        assert_eq!(nodes[leaving].process.wait(), Some(0));
        assert_eq!(mirror.agrees_with(&nodes[1]).talker.unwrap(), "driver");
        assert!(kinds(&mirror, "left").is_empty() && kinds(&mirror, "uplink-free").is_empty());
    }
}

#[test]
fn a_leg_that_nobody_moves_leaves_with_its_node_even_without_a_drain() {
    let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
    let nodes = ["a", "b", "c"].map(|name| etcd.node(name, &format!("drain = 0\n{REGISTER}")));
    wait_for_feeds(&nodes);
    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[1], "2", "emergency"));
    let mirror = Mirror::new(&nodes[2], CALL);
    nodes[0].process.signal("TERM");
    eventually("the cell has left", || (kinds(&mirror, "left") == ["left 1"]).then_some(()));
    cells[2].hears(&[400.0], &[]);
    assert!(mirror.agrees_with(&nodes[1]).emergency && !mirror.has_seen_a_release());
}

#[test]
fn every_call_moves_and_no_request_fails_meanwhile() {
    let (_etcd, mut nodes) = three_nodes();
    for id in 0..20 {
        nodes[0].made("/v1/calls", json!({ "id": id }));
    }
    nodes[0].made("/v1/calls/7/participants", json!({ "name": "driver", "role": "subscriber" }));
    nodes[0].process.signal("TERM");
    while nodes[0].process.0.try_wait().unwrap().is_none() {
        for (command, event) in [
            ("uplink-request", "uplink-granted driver"),
            ("uplink-release", "uplink-free driver released"),
        ] {
            assert_eq!(nodes[1].command("7", json!({ "do": command, "who": "driver" }))[0], event);
        }
    }
    assert_eq!(nodes[1].get("/v1/calls")["calls"].as_array().unwrap().len(), 20);
    assert!(nodes[1].metric("calls") > 3.0 && nodes[2].metric("calls") > 3.0);
}

#[test]
fn no_route_misses_a_call_that_is_between_two_anchors() {
    let (_etcd, nodes) = three_nodes();
    nodes[0].desk.ok("sox -n -r 8000 -b 16 beep.wav synth 0.02 sine 400");
    let beep = std::fs::read(nodes[0].desk.path("beep.wav")).unwrap();
    let driver = json!({ "name": "driver", "role": "subscriber" });
    for id in 0..60 {
        nodes[0].made("/v1/calls", json!({ "id": id }));
        nodes[0].made(&format!("/v1/calls/{id}/participants"), driver.clone());
    }
    // It keeps the leaving node there to be asked.
    let _listener = nodes[0].phone("0", json!({ "name": "listener", "role": "listener" }));
    let routes: [(_, _, &[u8]); 5] = [
        ("GET", "", b""),
        ("GET", "/participants/driver", b""),
        ("PATCH", "/participants/driver", br#"{"gain_db": 1}"#),
        ("POST", "/commands", br#"{"do": "uplink-release", "who": "driver"}"#),
        ("POST", "/announcements", &beep),
    ];
    // Calls move in the order of their ids, so each client keeps to the one that is next.
    let follow = |node: &Api, (method, route, body): (&str, &str, &[u8])| {
        let mut ids = Vec::from_iter((0..60).map(|id| format!("/v1/calls/{id}")));
        ids.sort();
        for call in ids.iter().step_by(3) {
            eventually("the call has moved", || {
                (0..20).find_map(|_| {
                    let (status, answer) = node.unchecked(method, &format!("{call}{route}"), body);
                    assert!(status == 200 || answer["reason"] == "busy", "{call}{route}: {answer}");
                    let (status, state) = node.unchecked("GET", call, &[]);
                    assert_eq!(status, 200, "{call}: {state}");
                    (state["anchor"] != "a").then_some(())
                })
            });
        }
    };
    std::thread::scope(|scope| {
        for (node, route) in nodes.iter().flat_map(|node| routes.map(|it| (&node.api, it))) {
            scope.spawn(move || follow(node, route));
        }
        nodes[0].process.signal("TERM");
    });
}

#[test]
fn a_dispatcher_who_has_dialled_in_is_called_by_the_new_anchor() {
    let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
    let nodes = ["a", "b"]
        .map(|name| etcd.node(name, &format!("sip = {{ listen = '127.0.0.1:0' }}\n{REGISTER}")));
    wait_for_feeds(&nodes);
    let [a, b] = nodes
        .each_ref()
        .map(|node| node.logged("listening for SIP")["address"].as_str().unwrap().parse().unwrap());
    let mut agent = Agent::new("control", a);
    let (phone, _) = agent.dial("");
    let (cell, events) =
        (nodes[1].phone(CALL, json!({ "name": 2, "role": "cell" })), nodes[1].follow(""));
    nodes[0].process.signal("TERM");
    let (invite, mut agent) = (agent.expect("INVITE"), agent.towards(b));
    agent.respond(&invite, "200 OK", "", &l16(&phone, ""));
    events.in_turn(&["left control", "joined control"]);
    let phone = phone.connect(invite.media());
    phone.hum(700.0);
    cell.hears(&[700.0], &[]);
}

#[test]
fn the_last_node_keeps_its_calls_until_the_drain_is_over() {
    let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
    let node = etcd.node("a", &format!("drain = '3s'\n{REGISTER}"));
    set_up(&node, "1");
    let (_cell, events) = (node.phone(CALL, json!({ "name": 1, "role": "cell" })), node.follow(""));
    node.process.signal("TERM");
    assert_eq!(node.logged("the call was not handed over")["problem"], "no other node can take it");
    events.until("call-released network");
}
