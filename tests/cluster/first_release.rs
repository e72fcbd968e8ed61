//! An upgrade from release 0.1, whose program `scripts/upgrade-test` builds.

use crate::{support::server::IS_CHECKING, *};

fn old_node(etcd: &Etcd, name: &str) -> Server {
    let program = std::env::var("VGCS_FIRST_RELEASE").expect("run this with scripts/upgrade-test");
    let command = format!("{program} serve --listen 127.0.0.1:0 --etcd {} --node {name}", etcd.url);
    let node = Server::start_in(Desk::new(), REGISTER, &command);
    node.logged("the shared register is in use");
    node
}

/// As the manual says: a node of release 0.1 is killed, since its drain would release its calls.
#[test]
#[ignore = "needs the program of release 0.1"]
fn a_rolling_upgrade_keeps_an_emergency_call_in_any_order() {
    IS_CHECKING.set(false);
    for order in [[0, 1, 2], [2, 1, 0], [1, 0, 2]] {
        let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
        let mut nodes = ["a", "b", "c"].map(|name| old_node(&etcd, name));
        wait_for_feeds(&nodes);
        let (mut cells, mut driver) =
            (call_with_cells(&nodes), talker(&nodes[1], "2", "emergency"));
        for index in order {
            let (name, other) = (["a", "b", "c"][index], (index + 1) % 3);
            nodes[index].process.0.kill().unwrap();
            eventually("its cell has left", || {
                let names = nodes[other].names(CALL);
                (names.contains(&(other + 1).to_string())
                    && !names.contains(&(index + 1).to_string()))
                .then_some(())
            });
            nodes[index] = etcd.node(name, "");
            wait_for_feeds(&nodes);
            cells[index] = nodes[other].phone(CALL, json!({ "name": index + 1, "role": "cell" }));
            if index == 1 {
                driver = talker(&nodes[1], "2", "emergency");
            }
            cells.iter().for_each(|cell| cell.hears(&[400.0], &[]));
            one_anchor(&nodes);
            assert!(nodes.iter().all(|node| state(node)["emergency"] == true));
        }
        drop(driver);
    }
}

#[test]
#[ignore = "needs the program of release 0.1"]
fn a_call_is_handed_over_among_old_relays_and_to_one() {
    IS_CHECKING.set(false);
    for is_b_old in [false, true] {
        let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
        let b = if is_b_old { old_node(&etcd, "b") } else { etcd.node("b", REGISTER) };
        let nodes = [etcd.node("a", REGISTER), b, old_node(&etcd, "c")];
        wait_for_feeds(&nodes);
        let (cells, _driver) = (call_with_cells(&nodes), talker(&nodes[2], "3", "emergency"));
        cells[1].hears(&[400.0], &[]);
        let gap = gap_ms(&cells[1], || {
            nodes[0].process.signal("TERM");
            nodes[0].logged("the call was handed over");
        });
        println!("with an old successor: {is_b_old}, the gap was {gap} ms");
        cells.iter().for_each(|cell| cell.hears(&[400.0], &[]));
        assert!(one_anchor(&nodes) != "a" && state(&nodes[1])["emergency"] == true);
    }
}
