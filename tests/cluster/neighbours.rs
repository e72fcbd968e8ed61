//! The cluster as others meet it: a phone, an earlier release, and a reader of the docs.

use crate::{agent::*, *};

#[test]
fn a_phone_is_sent_to_the_anchor_and_called_again_after_a_takeover() {
    let (etcd, nowhere) =
        (Etcd::start(Desk::new(), "http://127.0.0.1", ""), ([127, 0, 0, 1], 9).into());
    let (called, sip) = (Agent::new("signaller", nowhere), "sip = { listen = '127.0.0.1:0' }");
    let register =
        REGISTER.replace("initiate", &format!("establish = ['{}'], initiate", called.uri()));
    let nodes = [etcd.node("a", &(register + sip)), etcd.node("b", sip)];
    wait_for_feeds(&nodes);
    let [a, b] = nodes
        .each_ref()
        .map(|node| node.logged("listening for SIP")["address"].as_str().unwrap().to_owned());
    set_up(&nodes[1], "2");
    let _cell = nodes[1].phone(CALL, json!({ "name": 2, "role": "cell" }));
    let answer = Agent::new("control", b.parse().unwrap()).request("INVITE", "", "");
    assert_eq!((answer.status(), answer.header("Contact")), (302, &*format!("<sip:{CALL}@{a}>")));

    assert!(called.expect("INVITE").header("Contact").contains(&a));
    nodes[0].process.signal("KILL");
    called.receive(|invite| invite.header("Contact").contains(&b));
}

#[test]
fn what_the_first_release_stored_in_etcd_is_read() {
    let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
    let stored = std::fs::read(format!("{ROOT}/tests/promises/v1/etcd.json")).unwrap();
    for (key, value) in serde_json::from_slice::<Value>(&stored).unwrap().as_object().unwrap() {
        let value = value.to_string().replace(":9\"", &format!(":{}\"", free_port()));
        etcd.desk.ok(&format!("etcdctl --endpoints {} put {key} '{value}'", etcd.url));
    }
    let node = etcd.node("a", "");
    assert_eq!(set_up(&node, "1").1["id"], CALL);
    assert_eq!(
        node.post("/v1/calls", json!({ "group": "299", "who": "stranger", "cell": "1" })).0,
        403
    );
    assert!(
        node.get("/v1/calls/7")["error"]
            .as_str()
            .unwrap()
            .contains("the node old cannot be reached")
    );
}

#[test]
fn the_three_nodes_of_the_docs_work_as_written() {
    if is_isolated("neighbours::the_three_nodes_of_the_docs_work_as_written") {
        let desk = Desk::new();
        desk.write("register.toml", &blocks("cluster", "toml")[0]);
        let script = format!(
            "trap 'kill $(jobs -p); wait' EXIT; exec 2>log\n{}",
            blocks("cluster", "sh")[0]
        );
        assert!(desk.ok(&script).out.contains(r#""id":"12345299","anchor":"a""#));
    }
}

#[test]
fn a_phone_that_has_registered_with_another_node_is_called_by_the_anchor() {
    let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
    let register = REGISTER.replace("initiate", "establish");
    let sip = "sip = { listen = '127.0.0.1:0' }";
    let nodes = [etcd.node("a", &(register + sip)), etcd.node("b", sip)];
    let [a, b] = nodes
        .each_ref()
        .map(|node| node.logged("listening for SIP")["address"].as_str().unwrap().parse().unwrap());
    let (mut phone, events) = (Agent::new("control", b), nodes[0].follow(""));
    phone.number = "control".to_owned();
    assert_eq!(phone.request("REGISTER", "", "").status(), 200);
    set_up(&nodes[0], "1");
    let (invite, mut phone) = (phone.expect("INVITE"), phone.towards(a));
    phone.respond(&invite, "200 OK", "", &l16(&Phone::new("127.0.0.1"), ""));
    events.until("joined control");
}
