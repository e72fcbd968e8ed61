use std::net::UdpSocket;

use rtcp_types::{Compound, Packet, ReceiverReport, ReportBlock, RtcpPacketWriterExt};
use serde_json::json;

use crate::{
    support::{desk::*, phone::*, *},
    with_call,
};

fn word(packet: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(packet[at..at + 4].try_into().unwrap())
}

#[test]
fn everyone_hears_what_their_role_should() {
    let server = with_call(json!({}));
    let [driver, shunter, control, guard] = [
        ("driver", "subscriber"),
        ("shunter", "subscriber"),
        ("control", "dispatcher"),
        ("guard", "listener"),
    ]
    .map(|(name, role)| server.phone("7", json!({ "name": name, "role": role })));
    driver.hum(400.0);
    shunter.hum(700.0);
    guard.hum(700.0);
    server.command("7", json!({ "do": "uplink-request", "who": "driver" }));
    guard.hears(&[400.0], &[700.0]);
    assert_eq!(peak(&Phone::samples(&driver.next(10))), 0.0);
    control.hum(1100.0);
    driver.hears(&[1100.0], &[400.0, 700.0]);
    control.hears(&[400.0], &[1100.0, 700.0]);
    shunter.hears(&[400.0, 1100.0], &[700.0]);
}

#[test]
fn only_a_participants_own_address_is_mixed_and_latching_happens_once() {
    // A stray packet from another test would be latched on to.
    if !is_isolated("media::only_a_participants_own_address_is_mixed_and_latching_happens_once") {
        return;
    }
    let server = with_call(json!({}));
    let guard = server.phone("7", json!({ "name": "guard", "role": "listener" }));
    let control = server.phone("7", json!({ "name": "control", "role": "dispatcher" }));
    let behind_nat = server.join(
        "7",
        json!({ "name": "mobile", "role": "dispatcher", "rtp": { "codec": "l16", "latch": true } }),
    );
    let stranger = Phone::stranger("127.0.0.1").connect(control.bridge());
    stranger.hum(700.0).socket.send_to(b"not RTP, so it must not latch", behind_nat).unwrap();
    control.hum(400.0);
    let mobile = Phone::new("127.0.0.1").connect(behind_nat);
    mobile.hum(1100.0).hears(&[400.0], &[700.0]);
    let stranger = stranger.connect(behind_nat);
    mobile.stop();
    guard.hears(&[400.0], &[700.0, 1100.0]);
    mobile.next(25);
    guard.hears(&[400.0], &[700.0]);
    assert_eq!(stranger.packets().len(), 0);
}

#[test]
fn packets_that_a_peer_reflects_are_not_mixed_again() {
    let server = with_call(json!({}));
    let mirror = UdpSocket::bind("127.0.0.1:0").unwrap();
    let rtp = json!({ "remote": mirror.local_addr().unwrap(), "codec": "l16" });
    mirror
        .connect(server.join("7", json!({ "name": "loop", "role": "dispatcher", "rtp": rtp })))
        .unwrap();
    let control = server.phone("7", json!({ "name": "control", "role": "dispatcher" }));
    control.hum(400.0);
    let mut buffer = [0; 400];
    let mut reflect = || {
        let length = mirror.recv(&mut buffer).unwrap();
        mirror.send(&buffer[..length]).unwrap();
        buffer[..length].to_vec()
    };
    let first = word(&reflect(), 8);
    assert!((0..500).any(|_| word(&reflect(), 8) != first), "the bridge takes another SSRC");
    (0..75).for_each(|_| drop(reflect()));
    control.packets();
    let reflected: Vec<_> = (0..25).map(|_| reflect()).collect();
    assert!(peak(&Phone::samples(&reflected)) > 0.2);
    assert_eq!(peak(&Phone::samples(&[control.packets(), control.next(1)].concat())), 0.0);
}

#[test]
fn keys_come_as_events_or_tones_and_the_grant_tone_goes_out_as_an_event() {
    let server = with_call(json!({ "grant_tone": true, "unmute": "signal" }));
    let (events, control) =
        (server.follow(""), server.phone("7", json!({ "name": "control", "role": "dispatcher" })));
    for sequence in 0..9u16 {
        control
            .socket
            .send_to(
                &packet(101, sequence, u32::from(sequence / 3) * 1200, &[11, 0x8a, 2, 48]),
                control.bridge(),
            )
            .unwrap();
    }
    events.until("dispatcher-talking control");
    let mut tone = Vec::new();
    eventually("the grant tone ends", || {
        tone.extend(control.packets().into_iter().filter(|packet| packet[1] & 0x7f == 101));
        (tone.len() >= 7).then_some(())
    });
    assert!(
        tone[0][1] == 0x80 | 101 && tone.iter().all(|packet| word(packet, 4) == word(&tone[0], 4))
    );
    assert_eq!(
        tone[4..].iter().map(|packet| &packet[12..]).collect::<Vec<_>>(),
        [[11, 0x8a, 3, 32]; 3]
    );

    control.say(&[silence(8000, 600), keys("#**", 8000), silence(8000, 1000)].concat());
    events.until("dispatcher-silent control");
}

#[test]
fn media_that_stops_holds_neither_the_uplink_nor_the_unmute() {
    let server = with_call(json!({ "media_timeout": "1s" }));
    let events = server.follow("");
    let [driver, control] = [("driver", "subscriber"), ("control", "dispatcher")]
        .map(|(name, role)| server.phone("7", json!({ "name": name, "role": role })));
    driver.hum(400.0);
    control.hum(0.0);
    server.command("7", json!({ "do": "uplink-request", "who": "driver" }));
    server.command("7", json!({ "do": "talk-start", "who": "control" }));
    control.stop();
    events.in_turn(&["media-lost control", "talker-muted driver"]);
    control.hum(0.0);
    events.in_turn(&["media-restored control", "talker-unmuted driver"]);
    driver.stop();
    events.in_turn(&["media-lost driver", "uplink-free driver media-lost"]);
}

#[test]
fn every_packet_time_is_sent_whole_over_ipv4_and_ipv6() {
    let server = with_call(json!({}));
    let control = server.phone("7", json!({ "name": "control", "role": "dispatcher" }));
    control.hum(400.0);
    for (ms, address) in [(10, "127.0.0.1"), (30, "::1"), (60, "127.0.0.1")] {
        let phone = Phone::new(address);
        server.join("7", json!({ "name": ms, "role": "listener", "rtp": { "remote": phone.address(), "codec": "l16", "packet_time": format!("{ms}ms") } }));
        phone.hears(&[400.0], &[]);
        let packets = phone.next(10);
        assert!(packets.iter().all(|packet| packet.len() == 12 + ms * 16));
        assert!(packets.windows(2).all(|pair| (
            word(&pair[1], 4) - word(&pair[0], 4),
            word(&pair[1], 0) as u16 - word(&pair[0], 0) as u16
        ) == (ms as u32 * 8, 1)));
    }
}

#[test]
fn rtcp_reports_go_both_ways() {
    let server = with_call(json!({}));
    let (rtp, rtcp) = eventually("two ports in a row are free", || {
        let rtp = UdpSocket::bind("127.0.0.1:0").unwrap();
        UdpSocket::bind(("127.0.0.1", rtp.local_addr().unwrap().port() + 1))
            .ok()
            .map(|rtcp| (rtp, Phone::on(rtcp)))
    });
    let bridge = server.join("7", json!({ "name": "control", "role": "dispatcher", "rtp": { "remote": rtp.local_addr().unwrap() } }));
    for sequence in (0..20).filter(|sequence| sequence % 10 != 5) {
        rtp.send_to(&packet(8, sequence, u32::from(sequence) * 160, &[0xd5; 160]), bridge).unwrap();
    }
    let report = rtcp.next(1).remove(0);
    let parts: Vec<_> = Compound::parse(&report).unwrap().map(Result::unwrap).collect();
    let [Packet::Sr(sent), Packet::Sdes(_)] = &parts[..] else { panic!("{parts:?}") };
    let block = sent.report_blocks().next().unwrap();
    assert_eq!(
        (
            block.ssrc().to_be_bytes(),
            block.cumulative_lost(),
            block.fraction_lost(),
            block.extended_sequence_number()
        ),
        (*b"test", 2, 25, 19)
    );
    assert_eq!(sent.octet_count(), sent.packet_count() * 160);

    let block = ReportBlock::builder(sent.ssrc())
        .cumulative_lost(3)
        .last_sender_report_timestamp((sent.ntp_timestamp() >> 16) as u32);
    let mut answer = [0; 32];
    ReceiverReport::builder(1).add_report_block(block).write_into(&mut answer).unwrap();
    rtcp.socket.send_to(&answer, ("127.0.0.1", bridge.port() + 1)).unwrap();
    let stats = eventually("our report is read", || {
        Some(server.get("/v1/calls/7")["participants"][0]["rtp"].take())
            .filter(|stats| stats["round_trip_ms"].is_number())
    });
    assert_eq!(
        [&stats["packets_lost_by_peer"], &stats["packets_lost"], &stats["packets_received"]],
        [3, 2, 18]
    );

    server.raw("DELETE", "/v1/calls/7", &[]);
    eventually("it says goodbye", || {
        rtcp.packets()
            .iter()
            .find(|report| {
                Compound::parse(report).unwrap().any(|part| matches!(part, Ok(Packet::Bye(_))))
            })
            .map(drop)
    });
}

#[test]
fn a_participants_state_shows_the_noise_and_the_echo_of_their_line() {
    let server = with_call(json!({}));
    let [driver, echoing, noisy] =
        [("driver", "subscriber"), ("echoing", "dispatcher"), ("noisy", "dispatcher")]
            .map(|(name, role)| server.phone("7", json!({ "name": name, "role": role })));
    echoing.echo(-14.0);
    noisy.say(&noise(-40.0, 80_000, 1));
    driver.say(&speech("hts", 8000));
    server.command("7", json!({ "do": "uplink-request", "who": "driver" }));
    eventually("the talker is muted beside both lines", || {
        let state = server.get("/v1/calls/7");
        let [_, echoing, noisy] = [0, 1, 2].map(|index| &state["participants"][index]);
        let is_found =
            (echoing["echo_db"].as_f64()? + 14.0).abs() <= 1.0 && noisy["noise_db"] == -40.0;
        assert!(noisy["echo_db"].is_null() && echoing["echo_delay"].is_string());
        (is_found && state["talker"]["muted"] == true).then_some(())
    });
    eventually("only the talker is heard", || {
        (peak(&Phone::samples(&driver.next(100))) == 0.0).then_some(())
    });
}

#[test]
fn loud_comfort_noise_from_a_dispatcher_is_heard_and_never_unmutes_the_talker() {
    let server = with_call(json!({}));
    let [driver, control, guard] =
        [("driver", "subscriber"), ("control", "dispatcher"), ("guard", "listener")]
            .map(|(name, role)| server.phone("7", json!({ "name": name, "role": role })));
    server.command("7", json!({ "do": "uplink-request", "who": "driver" }));
    control.send_payloads(13, vec![vec![24]]);
    eventually("the noise is heard", || {
        ((rms_db(&Phone::samples(&guard.next(25))) + 24.0).abs() < 1.0).then_some(())
    });
    assert_eq!(peak(&Phone::samples(&driver.packets())), 0.0);
}
