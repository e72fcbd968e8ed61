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
