//! The console on a node that anchors nothing.

use crate::{page::Page, *};

#[test]
fn a_seat_outlasts_a_hand_over_and_every_nodes_records_are_found() {
    let etcd = Etcd::start(Desk::new(), "http://127.0.0.1", "");
    let mut nodes = [("a", "record.folder = 'records'"), ("b", ""), ("c", "")]
        .map(|(name, more)| etcd.node(name, &format!("{more}\n{REGISTER}")));
    wait_for_feeds(&nodes);
    let (cells, driver) = (call_with_cells(&nodes), talker(&nodes[1], "2", "normal"));
    let page = Page::open(&nodes[2], 700.0);
    page.take_seat("control").space("keyDown").hears(&[400.0], &[700.0]);
    driver.hears(&[700.0], &[]);

    let name = eventually("it is recorded", || {
        nodes[2].get("/v1/records?group=299")["records"][0]["name"].as_str().map(str::to_owned)
    });
    let file = |file: &str| {
        nodes[2].with("Range", "bytes=8-11").unchecked(
            "GET",
            &format!("/v1/records/{name}/{file}"),
            &[],
        )
    };
    assert_eq!(file("mix.wav"), (206, json!("WAVE")));
    assert!(file("report.html").1.as_str().unwrap().contains("data-name=\"driver\""));

    let events = nodes[1].follow("");
    nodes[0].process.signal("TERM");
    events.until("leg-ending 1");
    nodes[1].raw("DELETE", &format!("/v1/calls/{CALL}/participants/1"), &[]);
    nodes[0].process.wait();
    page.shows("#seat-state", "Connected")
        .space("keyUp")
        .space("keyDown")
        .hears(&[400.0], &[700.0]);
    cells[2].hears(&[400.0, 700.0], &[]);
    assert!(!brief(&events.all()).contains(&"left control".to_owned()));
}
