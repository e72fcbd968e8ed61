use std::{thread, time::Instant};

use crate::{support::phone::*, *};

#[test]
fn a_call_spans_the_nodes_and_everyone_hears_what_they_should() {
    let (_etcd, nodes) = three_nodes();
    let events = nodes.each_ref().map(|node| node.follow(&format!("?call={CALL}")));
    let (cells, driver) = (call_with_cells(&nodes), talker(&nodes[0], "3", "emergency"));
    cells.iter().for_each(|cell| cell.hears(&[400.0], &[]));
    assert_eq!(support::peak(&Phone::samples(&driver.next(5))), 0.0);
    let control = nodes[1].phone(CALL, json!({ "name": "control", "role": "dispatcher" }));
    control.hum(700.0).hears(&[400.0], &[700.0]);
    driver.hears(&[700.0], &[400.0]);
    cells.iter().for_each(|cell| cell.hears(&[400.0, 700.0], &[]));

    let hosts = |node| {
        state(node)["participants"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["rtp"]["node"].as_str().unwrap_or("-"))
            .collect::<String>()
    };
    assert_eq!(nodes.each_ref().map(hosts), ["abc-ac"; 3]);
    assert_eq!(nodes[2].get("/v1/calls")["calls"][0]["talker"]["who"], "driver");

    nodes[1].command(CALL, json!({ "do": "send-data", "who": "caller", "text": "stop" }));
    nodes[2].raw("DELETE", &format!("/v1/calls/{CALL}/participants/driver"), &[]);
    nodes[2].command(CALL, json!({ "do": "uplink-request", "who": "caller" }));
    cells[1].hum(1100.0);
    cells[2].hears(&[1100.0], &[400.0]);
    eventually("the leaver's port is free", || {
        (nodes[2].metric("rtp_streams") == 1.0).then_some(())
    });

    assert_eq!(nodes[1].raw("DELETE", &format!("/v1/calls/{CALL}"), &[]).0, 200);
    for (node, events) in nodes.iter().zip(&events) {
        eventually("everything is freed", || {
            (node.metric("rtp_ports_available") == 10_000.0
                && events.all().last()?["event"] == "call-released")
                .then_some(())
        });
        assert_eq!(events.all().iter().filter(|event| event["text"] == "stop").count(), 1);
        events.in_turn(&[
            "call-set-up caller",
            "uplink-granted driver",
            "emergency-set driver",
            "talker-unmuted driver",
            "uplink-free driver left",
        ]);
    }
    assert_eq!(set_up(&nodes[2], "3").0, 201);
}

fn at_once<T: Send>(
    nodes: &[Server],
    work: impl Fn(usize, &support::server::Api) -> T + Sync,
) -> Vec<T> {
    thread::scope(|scope| {
        let threads: Vec<_> = nodes
            .iter()
            .enumerate()
            .map(|(index, node)| (index, &node.api, &work))
            .map(|(index, api, work)| scope.spawn(move || work(index, api)))
            .collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn of_set_ups_in_the_same_instant_exactly_one_starts_the_call() {
    let (_etcd, nodes) = three_nodes();
    for id in 0..20 {
        let mut statuses = at_once(&nodes, |_, node| node.post("/v1/calls", json!({ "id": id })).0);
        statuses.sort();
        assert_eq!(statuses, [201, 409, 409]);
    }
    assert_eq!(nodes.iter().map(|node| node.metric("calls")).sum::<f64>(), 20.0);
}

#[test]
fn of_two_nodes_subscribers_exactly_one_gets_the_uplink() {
    let (_etcd, nodes) = three_nodes();
    let _cells = call_with_cells(&nodes);
    let _phones = [0, 1].map(|index| {
        nodes[1 + index].phone(CALL, json!({ "name": format!("s{index}"), "role": "subscriber" }))
    });
    for _ in 0..10 {
        let answers = at_once(&nodes[1..], |index, node| {
            node.command(CALL, json!({ "do": "uplink-request", "who": format!("s{index}") }))
                .remove(0)
        });
        let winner = usize::from(answers[1].starts_with("uplink-granted"));
        assert_eq!(
            [&answers[winner], &answers[1 - winner]],
            [
                &format!("uplink-granted s{winner}"),
                &format!("uplink-rejected s{} busy", 1 - winner)
            ]
        );
        nodes[0].command(CALL, json!({ "do": "uplink-release", "who": format!("s{winner}") }));
    }
}

#[test]
fn a_register_that_one_node_reloads_reaches_the_others() {
    let (_etcd, nodes) = three_nodes();
    nodes[2].desk.write("server.toml", REGISTER.replace("299", "200"));
    nodes[2].process.signal("HUP");
    eventually("the new group is known", || {
        (nodes[1].post("/v1/calls", json!({ "group": "200", "who": "x", "cell": "2" })).0 == 201)
            .then_some(())
    });
}

/// Prints figures, and checks only that they could be taken.
#[test]
fn the_delay_that_a_relay_adds_can_be_measured() {
    let (_etcd, nodes) = three_nodes();
    nodes[0].made("/v1/calls", json!({ "id": "7" }));
    let join = |node: &Server, name, role| {
        let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(node.join("7", json!({ "name": name, "role": role, "rtp": { "remote": socket.local_addr().unwrap(), "codec": "l16" } }))).unwrap();
        socket.set_read_timeout(Some(std::time::Duration::from_secs(5))).unwrap();
        socket
    };
    let talkers = [join(&nodes[0], "near", "subscriber"), join(&nodes[1], "far", "subscriber")];
    let listeners = [join(&nodes[0], "here", "listener"), join(&nodes[2], "there", "listener")];
    // Each packet's samples are its number. One schedule for both talkers gives both the same phase.
    let start = Instant::now();
    let sent_at = |number: u32| start + std::time::Duration::from_millis(20) * number;
    let delays = thread::scope(|scope| {
        let listen = |socket: &std::net::UdpSocket| {
            let (mut packet, mut delays) = ([0; 400], [Vec::new(), Vec::new()]);
            while start.elapsed().as_secs() < 6 {
                socket.recv(&mut packet).unwrap();
                let number = u32::from(u16::from_be_bytes([packet[200], packet[201]]));
                delays[usize::from(number >= 150)].extend(
                    (number % 150 > 25).then(|| sent_at(number).elapsed().as_secs_f64() * 1000.0),
                );
            }
            delays.map(|mut delays| (delays.sort_by(f64::total_cmp), delays[delays.len() / 2]).1)
        };
        let threads = listeners.each_ref().map(|socket| scope.spawn(move || listen(socket)));
        nodes[0].command("7", json!({ "do": "uplink-request", "who": "near" }));
        for number in 0..300 {
            if number == 150 {
                nodes[0].command("7", json!({ "do": "uplink-release", "who": "near" }));
                nodes[0].command("7", json!({ "do": "uplink-request", "who": "far" }));
            }
            thread::sleep(sent_at(number).saturating_duration_since(Instant::now()));
            talkers[number as usize / 150]
                .send(&packet(
                    L16,
                    number as u16,
                    number * 160,
                    &(number as u16).to_be_bytes().repeat(160),
                ))
                .unwrap();
        }
        threads.map(|thread| thread.join().unwrap())
    });
    println!(
        "median ms from a talker on the anchor, then on a relay: to the anchor {:.2?}, to a relay {:.2?}",
        delays[0], delays[1]
    );
    assert!(delays.as_flattened().iter().all(|delay| *delay > 0.0));
}

#[test]
fn nodes_that_start_together_before_etcd_all_get_the_register() {
    let mut etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
    etcd.process = None;
    let command =
        |name| format!("vgcs serve --listen 127.0.0.1:0 --etcd {} --node {name}", etcd.url);
    let starts =
        [("a", REGISTER), ("b", ""), ("c", "")].map(|(name, config)| (command(name), config));
    let starting = starts.map(|(command, config)| {
        thread::spawn(move || Server::start_in(Desk::new(), config, &command))
    });
    etcd.run();
    for node in starting.map(|node| node.join().unwrap()) {
        node.logged("the shared register is in use");
    }
}

#[test]
fn a_relay_that_is_out_of_ports_gives_up_a_lower_call_for_an_emergency() {
    let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
    let few_ports = "rtp_address = '127.0.16.3'\nrtp_ports = '31000-31007'";
    let nodes = [("a", REGISTER), ("b", few_ports)].map(|(name, config)| etcd.node(name, config));
    wait_for_feeds(&nodes);
    let ([anchor, relay], events) = (&nodes, nodes[0].follow(""));
    anchor.made("/v1/calls", json!({ "id": "low" }));
    let _listeners =
        ["x", "y", "z"].map(|name| relay.phone("low", json!({ "name": name, "role": "listener" })));
    assert_eq!(relay.metric("rtp_ports_available"), 0.0);

    anchor.made(
        "/v1/calls",
        json!({ "group": "299", "who": "caller", "cell": "1", "priority": "emergency" }),
    );
    let cell = relay.phone(CALL, json!({ "name": "2", "role": "cell" }));
    let _driver = talker(anchor, "1", "emergency");
    cell.hears(&[400.0], &[]);
    events.until("left x");
    assert_eq!(anchor.get("/v1/calls/low")["id"], "low");
}

#[test]
fn a_relays_cell_is_heard_on_an_early_grant() {
    let (_etcd, nodes) = three_nodes();
    let cells = call_with_cells(&nodes);
    let _driver = talker(&nodes[0], "1", "normal");
    cells[1].hum(1000.0);
    nodes[1].command(CALL, json!({ "do": "early-grant", "who": "2", "priority": "emergency" }));
    cells[2].hears(&[400.0, 1000.0], &[]);
}

#[test]
fn a_list_in_brief_counts_the_participants_of_every_nodes_calls() {
    let (_etcd, nodes) = three_nodes();
    let list = Vec::from_iter((0..30).map(|name| json!({ "name": name, "role": "listener" })));
    for (id, node) in nodes.iter().enumerate() {
        node.made("/v1/calls", json!({ "id": id }));
        node.made(&format!("/v1/calls/{id}/participants"), json!(list));
    }
    let calls = nodes[1].get("/v1/calls?others=2")["calls"].clone();
    let counts = calls.as_array().unwrap().iter().map(|call| {
        (call["participant_count"].as_u64(), call["participants"].as_array().unwrap().len())
    });
    assert_eq!(Vec::from_iter(counts), [(Some(30), 2); 3]);
}
