//! Senders whose packets do not come from where they listen, or not for ever.

use std::net::{SocketAddr, UdpSocket};

use serde_json::json;

use crate::{
    support::{desk::*, phone::*, *},
    with_call,
};

/// Sends 400 Hz in L16 at the pace at which `clock` is sent packets, and gives what that heard.
fn hum(
    from: &[&UdpSocket],
    bridge: SocketAddr,
    numbers: std::ops::Range<u16>,
    clock: &Phone,
) -> Vec<i16> {
    let payload: Vec<_> =
        sine(400.0, 0.3, 8000, 20).iter().flat_map(|it| it.to_be_bytes()).collect();
    let (mut heard, first) = (Vec::new(), numbers.start);
    clock.packets();
    for number in numbers {
        for socket in from {
            socket
                .send_to(&packet(L16, number, u32::from(number) * 160, &payload), bridge)
                .unwrap();
        }
        eventually("a packet comes", || {
            heard.extend(clock.packets());
            (heard.len() > usize::from(number - first)).then_some(())
        });
    }
    Phone::samples(&heard)
}

fn is_heard_in_the_end(heard: &[i16]) -> bool {
    rms_db(&heard[heard.len() - 3200..]) > -25.0
}

fn has_packets(socket: &UdpSocket) -> bool {
    socket.set_nonblocking(true).unwrap();
    std::iter::from_fn(|| socket.recv(&mut [0; 400]).ok()).count() > 0
}

#[test]
fn a_latched_stream_follows_its_nat_to_a_new_port_and_nowhere_else() {
    if !is_isolated("addresses::a_latched_stream_follows_its_nat_to_a_new_port_and_nowhere_else") {
        return;
    }
    let server = with_call(json!({}));
    let guard = server.phone("7", json!({ "name": "guard", "role": "listener" }));
    let rtp = json!({ "codec": "l16", "latch": true });
    let bridge = server.join("7", json!({ "name": "mobile", "role": "dispatcher", "rtp": rtp }));
    let [old, new, elsewhere] =
        ["127.0.0.1:0", "127.0.0.1:0", "127.0.0.2:0"].map(|it| UdpSocket::bind(it).unwrap());

    assert!(is_heard_in_the_end(&hum(&[&old, &new], bridge, 0..40, &guard)));
    assert!(has_packets(&old) && !has_packets(&new), "the old port is still in use");
    assert!(!is_heard_in_the_end(&hum(&[&elsewhere], bridge, 40..90, &guard)));
    assert!(!is_heard_in_the_end(&hum(&[&new], bridge, 30_000..30_030, &guard)), "another stream");
    assert!(!has_packets(&new) && !has_packets(&elsewhere));

    assert!(is_heard_in_the_end(&hum(&[&new], bridge, 120..160, &guard)));
    has_packets(&old);
    hum(&[&new], bridge, 160..170, &guard);
    assert!(has_packets(&new) && !has_packets(&old));
    let state = server.get("/v1/calls/7/participants/mobile");
    assert_eq!(state["rtp"]["remote"], json!(new.local_addr().unwrap()));
}

#[test]
fn an_asymmetric_peer_is_heard_from_any_port_of_its_address_and_answered_where_it_asked() {
    if !is_isolated(
        "addresses::an_asymmetric_peer_is_heard_from_any_port_of_its_address_and_answered_where_it_asked",
    ) {
        return;
    }
    for (address, latch) in [("127.0.0.1", false), ("127.0.0.1", true), ("::1", false)] {
        let server = with_call(json!({}));
        let guard = server.phone("7", json!({ "name": "guard", "role": "listener" }));
        let [listening, sending] = [0; 2].map(|port| UdpSocket::bind((address, port)).unwrap());
        let rtp = json!({ "remote": listening.local_addr().unwrap(), "codec": "l16", "symmetric": false, "latch": latch });
        let bridge = server.join("7", json!({ "name": "desk", "role": "dispatcher", "rtp": rtp }));
        assert!(is_heard_in_the_end(&hum(&[&sending], bridge, 0..30, &guard)), "{address}");
        if bridge.is_ipv4() {
            let elsewhere = UdpSocket::bind("127.0.0.2:0").unwrap();
            assert!(!is_heard_in_the_end(&hum(&[&elsewhere], bridge, 30..70, &guard)));
        }
        has_packets(&listening);
        guard.next(3);
        assert!(has_packets(&listening) && !has_packets(&sending));
    }
}
