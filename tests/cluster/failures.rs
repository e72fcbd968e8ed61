use std::time::Instant;

use crate::*;

#[test]
fn losing_a_relay_costs_only_its_cells_and_frees_the_uplink() {
    let (_etcd, mut nodes) = three_nodes();
    let (cells, _driver, events) =
        (call_with_cells(&nodes), talker(&nodes[2], "3", "normal"), nodes[1].follow(""));
    cells[1].hears(&[400.0], &[]);
    nodes[2].process.0.kill().unwrap();
    events.until("uplink-free driver left");
    eventually("its cell has left", || {
        (nodes[1].names(CALL) == ["1", "2", "caller"]).then_some(())
    });
    nodes[1].command(CALL, json!({ "do": "uplink-request", "who": "caller" }));
    cells[1].hum(700.0);
    cells[0].hears(&[700.0], &[400.0]);
}

#[test]
fn when_the_anchor_dies_a_relay_sets_the_call_up_again_in_emergency_mode() {
    let (etcd, mut nodes) = three_nodes();
    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "emergency"));
    cells[1].hears(&[400.0], &[]);
    let before = cells[1].next(1).remove(0);
    let gap = gap_ms(&cells[1], || nodes[0].process.0.kill().unwrap());
    println!("after an anchor was killed, the talker was heard again in {gap} ms");
    cells[1..].iter().for_each(|cell| cell.hears(&[400.0], &[]));
    assert_eq!(cells[1].next(1)[0][8..12], before[8..12]);

    // The relays may not have learned yet on which node that cell was, and then they wait for it.
    eventually("the anchor's cell leaves", || (nodes[1].names(CALL)[0] != "1").then_some(()));

    // The old anchor comes back as one node among the others.
    nodes[0] = etcd.node("a", "");
    for node in &nodes {
        let state = state(node);
        assert!(
            state["anchor"] != "a"
                && state["emergency"] == true
                && state["talker"]["priority"] == "emergency",
            "{state}"
        );
        assert_eq!(
            (node.names(CALL), set_up(node, "1").0),
            (["2", "3", "caller", "driver"].map(str::to_owned).to_vec(), 409)
        );
    }
    assert_eq!(nodes.iter().map(|node| node.metric("calls")).sum::<f64>(), 1.0);
    nodes[0].phone(CALL, json!({ "name": "1", "role": "cell" })).hears(&[400.0], &[]);
}

#[test]
fn a_dead_anchors_reference_is_free_again() {
    let (_etcd, mut nodes) = three_nodes();
    assert_eq!(set_up(&nodes[0], "1").0, 201);
    nodes[0].process.0.kill().unwrap();
    let (killed, (status, call)) = (Instant::now(), set_up(&nodes[1], "2"));
    println!("the reference was free after {:.1?}", killed.elapsed());
    assert_eq!((status, &call["anchor"]), (201, &json!("b")));
}

#[test]
fn without_etcd_calls_go_on_and_new_ones_start() {
    let (mut etcd, nodes) = three_nodes();
    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "normal"));
    etcd.process = None;
    for node in &nodes {
        eventually("the node warns", || node.get("/healthz")["warnings"][0].as_str().map(drop));
    }
    cells[1].next(200);
    cells[1].hears(&[400.0], &[]);
    assert_eq!(set_up(&nodes[1], "2").0, 409);
    nodes[1].raw("DELETE", &format!("/v1/calls/{CALL}"), &[]);

    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "emergency"));
    cells[1].hears(&[400.0], &[]);
    assert_eq!(set_up(&nodes[2], "3").0, 409);
    etcd.run();
    eventually("the flag is set", || {
        etcd.desk
            .run(&format!("etcdctl --endpoints {} get /vgcs/calls/{CALL}", etcd.url))
            .out
            .contains(r#"{"anchor":"a"}"#)
            .then_some(())
    });
    cells[1].hears(&[400.0], &[]);
}

#[test]
fn a_register_too_large_for_etcd_is_reported_and_the_shared_one_stays() {
    let (etcd, _nodes) = three_nodes();
    let cells = json!((0..4000).map(|cell| format!("{cell:020}")).collect::<Vec<_>>());
    let large = (0..20).map(|id| format!("[[group]]\nid = '123450{id:02}'\ncells = {cells}\n"));
    let node = etcd.node("d", &large.collect::<String>());
    node.logged("the register is too large for etcd; the shared one stays");
    assert_eq!(set_up(&node, "1").1["id"], CALL);
}
