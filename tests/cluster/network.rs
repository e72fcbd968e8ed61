//! Three nodes, each in a network namespace of its own, and three members of etcd. The test must be isolated.

use crate::{support::pipe, *};

pub const NAMES: [&str; 3] = ["a", "b", "c"];
/// Where etcd, the phones and call control are.
const HUB: &str = "10.9.0.1";

pub struct Network {
    pub etcd: [Etcd; 3],
    config: String,
}

impl Network {
    pub fn new(config: &str) -> Self {
        pipe(
            "set -e; mount -t tmpfs none /run; ip link add hub type bridge; ip address add 10.9.0.1/24 dev hub; ip link set hub up
             for n in 0 1 2; do
               ip netns add n$n; ip link add to$n type veth peer name own netns n$n; ip link set to$n master hub up
               ip -n n$n address add 10.9.0.1$n/24 dev own; ip -n n$n link set own up; ip -n n$n link set lo up
             done",
            &[],
        );
        let members = [0, 1, 2].map(|n| format!("e{n}=http://127.0.0.1:238{n}")).join(",");
        let mut etcd = [0, 1, 2].map(|n| {
            let (url, peers) = (format!("http://{HUB}:237{n}"), format!("http://127.0.0.1:238{n}"));
            let command = format!(
                "etcd --name e{n} --data-dir data --listen-client-urls {url} --advertise-client-urls {url} --listen-peer-urls {peers} \
                 --initial-advertise-peer-urls {peers} --initial-cluster {members} >log 2>&1"
            );
            Etcd { process: None, desk: Desk::new(), url, command }
        });
        etcd.iter_mut().for_each(Etcd::spawn);
        etcd.iter().for_each(Etcd::wait);
        Self { etcd, config: format!("token = 'open-sesame'\n{config}") }
    }

    pub fn node(&self, index: usize) -> Server {
        let etcd = self.etcd.each_ref().map(|member| format!("--etcd {}", member.url)).join(" ");
        let command = format!(
            "ip netns exec n{index} vgcs serve --listen 10.9.0.1{index}:8000 {etcd} --node {}",
            NAMES[index]
        );
        let mut node = Server::start_in(Desk::new(), &self.config, &command);
        node.api = node.with("Authorization", "Bearer open-sesame");
        node.logged("joined the cluster");
        node
    }

    pub fn leader(&self) -> usize {
        let leads =
            |member: &Etcd| member.ctl("endpoint status").split(", ").nth(4) == Some("true");
        eventually("etcd has a leader", || self.etcd.iter().position(leads))
    }

    /// Cuts a node off from these others, and perhaps from etcd. Phones and call control still reach it.
    pub fn cut(&self, node: usize, from: &[usize], from_etcd: bool) {
        let mut rules: Vec<_> = from
            .iter()
            .flat_map(|n| ["saddr", "daddr"].map(|way| format!("ip {way} 10.9.0.1{n} drop;")))
            .collect();
        rules.extend(
            from_etcd.then(|| "tcp sport 2370-2372 drop; tcp dport 2370-2372 drop;".to_owned()),
        );
        let chain = |hook| {
            format!("chain {hook} {{ type filter hook {hook} priority 0; {} }}\n", rules.join(" "))
        };
        let table = format!("table inet cut {{\n{}{}}}\n", chain("input"), chain("output"));
        pipe(&format!("ip netns exec n{node} nft -f -"), table.as_bytes());
    }

    pub fn mend(&self, node: usize) {
        pipe(&format!("ip netns exec n{node} nft flush ruleset"), &[]);
    }
}

/// `None` if the join is refused.
pub fn try_phone(node: &Server, call: &str, mut participant: Value) -> Option<Phone> {
    let phone = Phone::new(HUB);
    participant["rtp"] = json!({ "remote": phone.address(), "codec": "l16" });
    let (_, joined) = node.post(&format!("/v1/calls/{call}/participants"), participant);
    Some(phone.connect(joined["rtp"]["local"].as_str()?.parse().unwrap()))
}

/// Anchored on `a`, with an emergency talker on `b`. Gives the three cells' phones, and theirs.
fn emergency_call() -> (Network, [Server; 3], [Phone; 3], Phone) {
    let network = Network::new(REGISTER);
    let nodes = [0, 1, 2].map(|index| network.node(index));
    wait_for_feeds(&nodes);
    set_up(&nodes[0], "1");
    let phone = |participant| try_phone(&nodes[0], CALL, participant).unwrap();
    let cells = [1, 2, 3].map(|name| phone(json!({ "name": name, "role": "cell" })));
    let driver = phone(
        json!({ "name": "caller", "role": "subscriber", "cell": 2, "dedicated": true, "priority": "emergency" }),
    );
    nodes[0]
        .command(CALL, json!({ "do": "uplink-request", "who": "caller", "priority": "emergency" }));
    driver.hum(400.0);
    cells[2].hears(&[400.0], &[]);
    (network, nodes, cells, driver)
}

#[test]
fn an_anchor_that_has_survived_a_cut_keeps_its_own_state() {
    if !is_isolated("network::an_anchor_that_has_survived_a_cut_keeps_its_own_state") {
        return;
    }
    for from_all in [false, true] {
        if from_all {
            pipe(
                "ip link del hub; ip link del to0; ip link del to1; ip link del to2; ip -all netns del",
                &[],
            );
        }
        let (network, nodes, cells, _driver) = emergency_call();
        let mirrors = nodes.each_ref().map(|node| Mirror::new(node, CALL));
        let chief = json!({ "name": "chief", "role": "subscriber", "cell": 1, "dedicated": true, "may_reset_emergency": true });
        let chief = try_phone(&nodes[0], CALL, chief).unwrap();
        network.cut(1, if from_all { &[0, 2] } else { &[0] }, from_all);
        eventually("the talker is lost", || state(&nodes[0])["talker"].is_null().then_some(()));
        nodes[0].command(CALL, json!({ "do": "emergency-reset", "who": "chief" }));
        nodes[0].command(CALL, json!({ "do": "uplink-request", "who": "chief" }));
        chief.hum(700.0);
        cells[2].next(150);
        assert_eq!(nodes[1].metric("calls"), f64::from(u8::from(from_all)));

        network.mend(1);
        cells[1].hears(&[700.0], &[400.0]);
        assert_eq!(one_anchor(&nodes), "a");
        for mirror in mirrors {
            let seen = mirror.agrees_with(&nodes[0]);
            assert!(
                !seen.emergency && seen.talker.as_deref() == Some("chief") && seen.names.len() == 5,
                "{seen:?}"
            );
            assert!(!mirror.has_seen_a_release());
        }
    }
}

#[test]
fn an_anchor_that_stops_with_etcds_leader_is_taken_over_once() {
    if !is_isolated("network::an_anchor_that_stops_with_etcds_leader_is_taken_over_once") {
        return;
    }
    let (network, nodes, cells, _driver) = emergency_call();
    let (leader, mirror) = (network.leader(), Mirror::new(&nodes[2], CALL));
    let gap = gap_ms(&cells[2], || {
        network.etcd[leader].process.as_ref().unwrap().signal("STOP");
        nodes[0].process.signal("STOP");
        let other = &network.etcd[(leader + 1) % 3];
        eventually("the flag has moved", || {
            other.ctl(&format!("get /vgcs/calls/{CALL}")).contains(r#""b""#).then_some(())
        });
    });
    println!("with etcd's leader stopped too, the talker was heard again in {gap} ms");
    assert_eq!(one_anchor(&nodes[1..]), "b");
    assert_eq!(mirror.told().iter().filter(|it| it.starts_with("call-set-up")).count(), 1);
}

#[test]
fn a_takeover_goes_by_the_latest_that_any_node_has_seen() {
    if !is_isolated("network::a_takeover_goes_by_the_latest_that_any_node_has_seen") {
        return;
    }
    let (network, mut nodes, cells, _driver) = emergency_call();
    let chief = json!({ "name": "chief", "role": "subscriber", "cell": 3, "dedicated": true, "priority": "privileged", "may_reset_emergency": true });
    let (chief, mirrors) = (
        try_phone(&nodes[0], CALL, chief).unwrap(),
        [1, 2].map(|it| Mirror::new(&nodes[it], CALL)),
    );
    chief.hum(700.0);
    network.cut(1, &[0], false);
    nodes[2].command(CALL, json!({ "do": "emergency-reset", "who": "chief" }));
    nodes[2]
        .command(CALL, json!({ "do": "uplink-request", "who": "chief", "priority": "privileged" }));
    eventually("c has seen it", || {
        (mirrors[1].seen().talker.as_deref() == Some("chief")).then_some(())
    });
    nodes[0].process.0.kill().unwrap();
    one_anchor(&nodes[1..]);
    cells[1].hears(&[700.0], &[400.0]);
    assert!(mirrors.iter().all(|mirror| !mirror.agrees_with(&nodes[1]).emergency));
}

#[test]
fn a_node_that_was_cut_off_brings_back_only_its_own_participants() {
    if !is_isolated("network::a_node_that_was_cut_off_brings_back_only_its_own_participants") {
        return;
    }
    let (network, mut nodes, cells, _driver) = emergency_call();
    network.cut(1, &[0, 2], true);
    nodes[2].process.0.kill().unwrap();
    nodes[1].logged("this node has taken over as the anchor");
    network.mend(1);
    one_anchor(&nodes[..2]);
    cells[0].hears(&[400.0], &[]);
    assert_eq!(nodes[0].names(CALL), ["1", "2", "caller"]);
}
