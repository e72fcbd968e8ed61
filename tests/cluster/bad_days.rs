//! etcd that fails in odd ways, and what clients are told when nodes die.

use crate::*;

fn kill(node: &mut Server) {
    node.process.0.kill().unwrap();
    node.process.0.wait().unwrap();
}

#[test]
fn whoever_a_takeover_loses_leaves_and_a_call_that_no_relay_has_is_released() {
    let (etcd, mut nodes) = three_nodes();
    let (_cells, _driver) = (call_with_cells(&nodes), talker(&nodes[0], "1", "normal"));
    let bystander = etcd.node("d", "");
    let [local, empty] = ["local", "empty"].map(|id| {
        nodes[0].made("/v1/calls", json!({ "id": id }));
        Mirror::new(&nodes[1], id)
    });
    nodes[0].phone("local", json!({ "name": "shunter", "role": "subscriber" }));
    let watchers = [&nodes[1], &nodes[2], &bystander];
    let mirrors = watchers.map(|node| Mirror::new(node, CALL));
    // A call without events is found by its flag.
    std::thread::sleep(std::time::Duration::from_secs(2));
    kill(&mut nodes[0]);
    for mirror in [local, empty] {
        mirror.events.until("call-released network");
    }
    for mirror in mirrors {
        let seen = mirror.agrees_with(&nodes[1]);
        assert!(seen.names.iter().eq(["2", "3", "caller"]) && seen.talker.is_none(), "{seen:?}");
        assert!(!mirror.has_seen_a_release());
    }
}

#[test]
fn a_talker_without_a_stream_outlives_any_node_but_their_cells() {
    for (first_cell, dies) in [("1", 0), ("2", 1)] {
        let (_etcd, mut nodes) = three_nodes();
        let cells = call_with_cells(&nodes);
        let driver = json!({ "name": "driver", "role": "subscriber", "cell": first_cell, "priority": "emergency" });
        nodes[0].made(&format!("/v1/calls/{CALL}/participants"), driver);
        nodes[0].command(CALL, json!({ "do": "move", "who": "driver", "cell": "3" }));
        nodes[0].command(
            CALL,
            json!({ "do": "uplink-request", "who": "driver", "priority": "emergency" }),
        );
        cells[2].hum(400.0);
        cells[1 - dies].next(50);
        kill(&mut nodes[dies]);
        eventually("the cell has left", || {
            let names = nodes[2].names(CALL);
            (!names.is_empty() && !names.contains(&first_cell.to_owned())).then_some(())
        });
        cells[1 - dies].next(150);
        cells[1 - dies].hears(&[400.0], &[]);
    }
}

#[test]
fn a_plain_call_that_has_become_a_groups_stays_that_at_a_takeover() {
    let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
    let register =
        REGISTER.replace("initiate", "acknowledge = true, group_key_number = 7, initiate");
    let mut nodes = ["a", "b"].map(|name| etcd.node(name, &register));
    wait_for_feeds(&nodes);
    nodes[0].made("/v1/calls", json!({ "id": CALL }));
    let cell = nodes[1].phone(CALL, json!({ "name": 2, "role": "cell" }));
    let setup = json!({ "group": "299", "who": "caller", "cell": "2", "priority": "emergency" });
    let settings = nodes[0].made("/v1/calls", setup)["settings"].clone();
    cell.next(50);
    kill(&mut nodes[0]);
    one_anchor(&nodes[1..]);
    assert_eq!(state(&nodes[1])["settings"], settings);
}

#[test]
fn a_frozen_anchor_is_replaced_before_its_lease_ends_and_gives_way_when_it_wakes() {
    let etcd = Etcd::start(
        Desk::new(),
        "http://127.0.0.1",
        "--heartbeat-interval 1000 --election-timeout 5000",
    );
    let nodes = ["a", "b", "c"].map(|name| etcd.node(name, REGISTER));
    assert_eq!(nodes[0].logged("etcd has granted a longer lease than was asked for")["seconds"], 7);
    wait_for_feeds(&nodes);
    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "emergency"));
    let mirrors = nodes.each_ref().map(|node| Mirror::new(node, CALL));
    cells[1].hears(&[400.0], &[]);
    let gap = gap_ms(&cells[1], || {
        nodes[0].process.signal("STOP");
        nodes[1].logged("this node has taken over as the anchor");
    });
    println!("after an anchor froze, the talker was heard again in {gap} ms");
    nodes[0].process.signal("CONT");
    assert_eq!(one_anchor(&nodes), "b");
    cells[0].hears(&[400.0], &[]);
    for mirror in mirrors {
        assert!(mirror.agrees_with(&nodes[1]).names.len() == 5 && !mirror.has_seen_a_release());
    }
}

#[test]
fn a_frozen_anchors_call_without_a_relay_is_released_only_once_the_anchor_is_known_to_be_gone() {
    let (etcd, mut nodes) = three_nodes();
    nodes[0].made("/v1/calls", json!({ "id": "yard" }));
    let _shunter = nodes[0].phone("yard", json!({ "name": "shunter", "role": "subscriber" }));
    let mirror = Mirror::new(&nodes[1], "yard");
    let freeze = |anchor: &Server| {
        anchor.process.signal("STOP");
        eventually("the flag has gone", || {
            etcd.ctl("get /vgcs/calls/yard").is_empty().then_some(())
        });
        std::thread::sleep(std::time::Duration::from_secs(5));
    };
    freeze(&nodes[0]);
    assert_eq!(nodes[1].get("/v1/calls")["unreachable"], json!(["yard"]));
    nodes[0].process.signal("CONT");
    eventually("it is back", || (nodes[1].names("yard") == ["shunter"]).then_some(()));
    nodes[1].command("yard", json!({ "do": "uplink-request", "who": "shunter" }));
    assert_eq!(mirror.agrees_with(&nodes[0]).talker.unwrap(), "shunter");

    freeze(&nodes[0]);
    assert!(!mirror.has_seen_a_release(), "{:?}", mirror.told());
    kill(&mut nodes[0]);
    mirror.events.until("call-released network");
}

#[test]
fn the_call_of_an_anchor_that_stays_silent_is_released_in_the_end() {
    let (_etcd, nodes) = three_nodes();
    nodes[0].made("/v1/calls", json!({ "id": "yard" }));
    let events = nodes[1].follow("?call=yard");
    nodes[0]
        .made("/v1/calls/yard/participants", json!({ "name": "shunter", "role": "subscriber" }));
    events.until("joined shunter");
    nodes[0].process.signal("STOP");
    std::thread::sleep(std::time::Duration::from_secs(20));
    assert_eq!(nodes[1].raw("GET", "/v1/calls/yard", &[]).0, 503);
    events.until("call-released network");
    assert_eq!(nodes[1].raw("GET", "/v1/calls/yard", &[]).0, 404);
}

#[test]
fn a_set_up_waits_for_as_long_as_etcd_keeps_a_dead_anchors_flag() {
    let etcd = Etcd::start(
        Desk::new(),
        "http://127.0.0.1",
        "--heartbeat-interval 1000 --election-timeout 5000",
    );
    let mut nodes = ["a", "b"].map(|name| etcd.node(name, REGISTER));
    set_up(&nodes[0], "1");
    kill(&mut nodes[0]);
    assert_eq!(set_up(&nodes[1], "2").1["anchor"], "b");
}

#[test]
fn an_etcd_that_refuses_writes_is_named_and_leaves_one_anchor() {
    let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "--quota-backend-bytes 1000000");
    let mut nodes = ["a", "b", "c"].map(|name| etcd.node(name, REGISTER));
    wait_for_feeds(&nodes);
    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "emergency"));
    etcd.desk.write("filler", "x".repeat(400_000));
    eventually("etcd is full", || {
        etcd.ctl("put filler <filler");
        etcd.ctl("alarm list").contains("NOSPACE").then_some(())
    });
    for node in &nodes {
        eventually("it warns", || warnings(node).contains("database space exceeded").then_some(()));
        assert!(node.desk.read("log").contains("database space exceeded"));
    }
    kill(&mut nodes[0]);
    assert_eq!(one_anchor(&nodes[1..]), "b");
    cells[1].next(200);
    cells[1].hears(&[400.0], &[]);
    assert_eq!(nodes[2].metric("calls"), 0.0);
}

#[test]
fn without_etcd_the_later_name_of_two_anchors_gives_way() {
    let (mut etcd, nodes) = three_nodes();
    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "emergency"));
    etcd.process = None;
    nodes[0].process.signal("STOP");
    nodes[1].logged("this node has taken over as the anchor");
    nodes[0].process.signal("CONT");
    assert_eq!(one_anchor(&nodes), "a");
    cells.iter().for_each(|cell| cell.hears(&[400.0], &[]));
}

#[test]
fn a_node_signs_in_again_after_etcds_users_have_changed() {
    let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
    for words in ["user add root:secret", "user grant-role root root", "auth enable"] {
        etcd.ctl(words);
    }
    let node = etcd
        .node("a", &format!("cluster = {{ username = 'root', password = 'secret' }}\n{REGISTER}"));
    etcd.ctl("--user root:secret user passwd root --interactive=false <<<other");
    eventually("it warns", || warnings(&node).contains("auth").then_some(()));
    etcd.ctl("--user root:other user passwd root --interactive=false <<<secret");
    eventually("it is back", || (warnings(&node) == "[]").then_some(()));
    set_up(&node, "1");
    eventually("the flag is set", || {
        etcd.ctl(&format!("--user root:secret get /vgcs/calls/{CALL}"))
            .contains("anchor")
            .then_some(())
    });
}

#[test]
fn the_register_is_stored_again_in_an_etcd_that_has_lost_it() {
    let (mut etcd, mut nodes) = three_nodes();
    kill(&mut nodes[0]);
    etcd.process = None;
    etcd.desk.ok("rm -r data");
    etcd.run();
    assert_eq!(set_up(&etcd.node("d", ""), "1").1["id"], CALL);
    etcd.ctl("del /vgcs/register");
    eventually("it is back", || etcd.ctl("get /vgcs/register").contains("12345").then_some(()));
}

#[test]
fn a_client_that_resumes_on_another_node_is_told_that_it_has_missed_events() {
    let (_etcd, nodes) = three_nodes();
    let last = set_up(&nodes[0], "1").1["last_event"].to_string();
    let events = nodes[1].with("Last-Event-ID", &last).follow("");
    assert_eq!(eventually("an event comes", || events.all().first().cloned())["event"], "missed");
    events.until("call-set-up caller");
}

#[test]
fn a_url_needs_no_port() {
    if !is_isolated("bad_days::a_url_needs_no_port") {
        return;
    }
    let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
    let config = format!("cluster = {{ url = 'http://localhost/' }}\n{REGISTER}");
    let command = format!("vgcs serve --listen 127.0.0.1:80 --etcd {} --node a", etcd.url);
    let nodes =
        [Server::start_in(Desk::new(), &config, &command), etcd.node("b", ""), etcd.node("c", "")];
    wait_for_feeds(&nodes);
    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "normal"));
    cells[1].hears(&[400.0], &[]);
    let wrong =
        Desk::new().write("s.toml", "[cluster]\nurl = 'node-a:8468'").run("vgcs check s.toml");
    assert!(wrong.errors.contains("http://10.0.0.1:8468"), "{wrong:?}");
}

#[test]
fn a_call_that_was_released_while_its_anchor_was_frozen_stays_released() {
    for is_set_up_again in [false, true] {
        let (_etcd, nodes) = three_nodes();
        let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "emergency"));
        cells[1].hears(&[400.0], &[]);
        let mirrors = nodes.each_ref().map(|node| Mirror::new(node, CALL));
        nodes[0].process.signal("STOP");
        nodes[1].logged("this node has taken over as the anchor");
        assert_eq!(nodes[1].raw("DELETE", &format!("/v1/calls/{CALL}"), &[]).0, 200);
        if is_set_up_again {
            assert_eq!(set_up(&nodes[1], "2").0, 201);
            nodes[1].made(
                &format!("/v1/calls/{CALL}/participants"),
                json!({ "name": 2, "role": "cell" }),
            );
        }
        nodes[0].process.signal("CONT");
        nodes[0].logged("the call has been released on another node, and ends here too");
        eventually("its clients know", || mirrors[0].has_seen_a_release().then_some(()));
        for (mirror, node) in mirrors.iter().zip(&nodes) {
            eventually("it knows", || (mirror.seen().is_ongoing == is_set_up_again).then_some(()));
            let seen = mirror.agrees_with(node);
            assert!(
                seen.is_ongoing == is_set_up_again && !seen.emergency && seen.names.len() < 2,
                "{seen:?}"
            );
        }
    }
}

#[test]
fn a_talker_whose_relay_was_frozen_gets_the_free_uplink_back() {
    let (_etcd, nodes) = three_nodes();
    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "emergency"));
    let events = nodes[0].follow("");
    nodes[2].process.signal("STOP");
    events.until("left driver");
    nodes[2].process.signal("CONT");
    events.until("uplink-granted driver");
    cells[1].hears(&[400.0], &[]);
}

#[test]
fn a_list_names_the_calls_whose_anchor_is_silent_and_a_request_for_the_uplink_finds_the_next() {
    let (_etcd, nodes) = three_nodes();
    let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "normal"));
    cells[1].hears(&[400.0], &[]);
    nodes[0].process.signal("STOP");
    let asked = nodes[2].command(CALL, json!({ "do": "uplink-request", "who": "driver" }));
    assert_eq!(asked[0], "uplink-granted driver");
    nodes[1].process.signal("KILL");
    let list = nodes[2].get("/v1/calls");
    assert!(list["calls"][0]["id"] == CALL || list["unreachable"] == json!([CALL]), "{list}");
}

#[test]
fn a_restored_snapshot_does_not_roll_the_register_back() {
    let (mut etcd, nodes) = three_nodes();
    etcd.process = None;
    etcd.desk.ok("cp -r data snapshot");
    etcd.run();
    nodes[0].desk.write("server.toml", REGISTER.replace("299", "777"));
    nodes[0].process.signal("HUP");
    eventually("it is in use", || {
        (nodes[1].get("/v1/groups")["groups"][0]["id"] == "777").then_some(())
    });
    etcd.process = None;
    etcd.desk.ok("rm -r data && mv snapshot data");
    etcd.run();
    eventually("it is stored again", || {
        etcd.ctl("get /vgcs/register").contains("777").then_some(())
    });
    assert_eq!(nodes[1].get("/v1/groups")["groups"][0]["id"], "777");
}

#[test]
fn a_call_without_a_relay_is_released_when_its_anchor_is_restarted_at_once() {
    let (etcd, mut nodes) = three_nodes();
    let events = nodes[1].follow("?call=yard");
    nodes[0].made("/v1/calls", json!({ "id": "yard" }));
    nodes[0]
        .made("/v1/calls/yard/participants", json!({ "name": "shunter", "role": "subscriber" }));
    events.until("joined shunter");
    kill(&mut nodes[0]);
    let _restarted = etcd.node("a", "");
    events.until("call-released network");
}
