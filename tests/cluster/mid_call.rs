//! Whichever node is asked, the participant's own node and the anchor do their parts.

use crate::{support::*, *};

#[test]
fn a_relays_talker_is_changed_through_any_node() {
    let (_etcd, nodes) = three_nodes();
    let (cells, mut driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "normal"));
    for (node, frequency) in nodes.iter().zip([700.0, 1100.0, 1500.0]) {
        let moved = Phone::new("127.0.0.1").connect(driver.bridge());
        let change = json!({ "info": frequency.to_string(), "remote": moved.address() });
        let (status, changed) =
            node.patch(&format!("/v1/calls/{CALL}/participants/driver"), change);
        assert_eq!((status, &changed["info"]), (200, &json!(frequency.to_string())), "{changed}");
        moved.hum(frequency).next(1);
        cells[1].hears(&[frequency], &[400.0]);
        driver = moved;
    }
    assert_eq!(
        nodes[1].command(CALL, json!({ "do": "uplink-revoke" })),
        ["uplink-free driver revoked"]
    );
}

#[test]
fn announcements_lists_look_ups_and_states_work_on_a_relay() {
    let (_etcd, nodes) = three_nodes();
    assert_eq!(set_up(&nodes[1], "2").0, 201);
    let path = format!("/v1/calls/{CALL}/participants");
    let phones = [(); 3].map(|()| Phone::new("127.0.0.1"));
    let cell = |index: usize| json!({ "name": index + 1, "role": "cell", "rtp": { "remote": phones[index].address(), "codec": "l16" } });
    let joined = nodes[1].made(&path, (0..3).map(cell).collect());
    assert_eq!([0, 1, 2].map(|index| &joined[index]["rtp"]["node"]), ["a", "b", "c"]);
    nodes[1].made(&path, json!({ "name": "caller", "role": "subscriber", "cell": "2" }));
    nodes[1].command(CALL, json!({ "do": "uplink-release", "who": "caller" }));
    let driver = talker(&nodes[2], "3", "normal");

    let last_event = state(&nodes[2])["last_event"].to_string();
    let sound = pipe("sox -n -r 8000 -b 16 -t flac - synth 30 sine 700 vol 0.3", &[]);
    assert_eq!(nodes[2].raw("POST", &format!("/v1/calls/{CALL}/announcements"), &sound).0, 200);
    driver.hears(&[700.0], &[400.0]);
    phones.iter().for_each(|cell| cell.hears(&[400.0, 700.0], &[]));
    let events = nodes[2].with("last-event-id", &last_event).follow("");
    assert!(events.until("announcement-started")["time"].is_string());
    eventually("the flag is seen", || {
        (nodes[2].get(&format!("/v1/groups/{CALL}"))["ongoing"] == true).then_some(())
    });
}

#[test]
fn a_relay_keeps_a_changed_streams_encoder_and_moves_no_stream_for_a_refused_change() {
    let (_etcd, nodes) = three_nodes();
    let (cells, driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "normal"));
    cells[1].hears(&[400.0], &[]);
    nodes[1].keeps_the_packets_of_a_changed_stream(CALL);

    let path = format!("/v1/calls/{CALL}/participants/driver");
    for node in &nodes {
        let change = json!({ "may_release": true, "remote": "127.0.0.1:9" });
        assert_eq!(node.patch(&path, change).0, 403);
        assert_eq!(node.get(&path)["rtp"]["remote"], json!(driver.address()));
    }
}

fn listener(node: &Server, name: usize) -> Phone {
    node.phone(CALL, json!({ "name": format!("guard {name}"), "role": "listener" }))
}

fn remove_listener(node: &Server, name: usize) {
    let path = format!("/v1/calls/{CALL}/participants/guard%20{name}");
    assert_eq!(node.raw("DELETE", &path, &[]).0, 200);
}

#[test]
fn whoever_was_removed_is_not_brought_back_by_a_relay_that_was_frozen() {
    let (_etcd, nodes) = three_nodes();
    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "normal"));
    let (guard, events) = (listener(&nodes[1], 0), nodes[0].follow(""));
    guard.hears(&[400.0], &[]);
    nodes[1].process.signal("STOP");
    remove_listener(&nodes[0], 0);
    events.in_turn(&["left guard 0", "left 2"]);
    nodes[1].process.signal("CONT");
    events.until("joined 2");
    cells[1].next(25);
    assert!(!nodes[0].names(CALL).contains(&"guard 0".to_owned()));
}

#[test]
fn whoever_was_removed_just_before_a_hand_over_stays_out() {
    let (_etcd, nodes) = three_nodes();
    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "normal"));
    let _guards = Vec::from_iter((0..40).map(|name| listener(&nodes[1 + name % 2], name)));
    for name in 0..40 {
        if name == 10 {
            nodes[0].process.signal("TERM");
        }
        remove_listener(&nodes[2], name);
    }
    nodes[0].logged("the call was handed over");
    cells[1].next(150);
    let names = nodes[2].names(CALL);
    assert!(names.len() >= 4 && !names.iter().any(|it| it.starts_with("guard")), "{names:?}");
}

#[test]
fn a_dispatcher_stays_muted_when_their_frozen_anchor_gives_way() {
    let (_etcd, nodes) = three_nodes();
    let _cells = call_with_cells(&nodes);
    let _desk = nodes[0].phone(CALL, json!({ "name": "desk", "role": "dispatcher" }));
    nodes[0].command(CALL, json!({ "do": "mute-dispatcher", "who": "desk" }));
    let events = nodes[1].follow("");
    nodes[0].process.signal("STOP");
    events.until("left desk");
    nodes[0].process.signal("CONT");
    events.in_turn(&["joined desk", "dispatcher-muted desk"]);
}

#[test]
fn a_list_through_a_relay_gives_the_seats_to_its_first_dispatchers() {
    let (_etcd, nodes) = three_nodes();
    for id in 0..5 {
        nodes[0].made("/v1/calls", json!({ "id": id }));
        let list = Vec::from_iter((0..9).map(|name| json!({ "name": name, "role": "dispatcher" })));
        assert_eq!(nodes[1].post(&format!("/v1/calls/{id}/participants"), json!(list)).0, 207);
        assert_eq!(nodes[0].names(&id.to_string()), ["0", "1", "2", "3", "4"]);
    }
}

#[test]
fn a_join_that_its_relay_has_given_up_on_leaves_nobody_without_a_stream() {
    let etcd = Etcd::start(
        Desk::new(),
        "http://127.0.0.1",
        "--heartbeat-interval 1000 --election-timeout 5000",
    );
    let nodes = ["a", "b"].map(|name| etcd.node(name, REGISTER));
    wait_for_feeds(&nodes);
    nodes[0].made("/v1/calls", json!({ "id": CALL }));
    listener(&nodes[1], 0).next(10);
    let late = json!({ "name": "late", "role": "listener", "rtp": { "remote": "127.0.0.1:9" } });
    let path = format!("/v1/calls/{CALL}/participants");
    nodes[0].process.signal("STOP");
    assert_eq!(nodes[1].post(&path, late.clone()).0, 503);
    nodes[0].process.signal("CONT");
    std::thread::sleep(std::time::Duration::from_secs(1));
    eventually("it can be repeated", || {
        (nodes[1].post(&path, late.clone()).0 == 201).then_some(())
    });
}
