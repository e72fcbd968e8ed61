//! How soon requests are answered, and how soon a wide call is up, while other calls run.

use std::{
    process::Command,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use crate::{
    CLEAN,
    audio::{Codec, Voices},
    bridges::{Bridge, Kind},
    clock,
    load::{self, Call, Punctuality},
    media::Micros,
    percentile,
    socket::Socket,
};

const OTHER_CALLS: usize = 20;
const CELLS: usize = 4000;
const WIDE: usize = 999;
const PARTICIPANTS: &str = "/v1/calls/999/participants";

pub fn run() {
    beside_other_calls("0", answer_times);
    // The wide call fills whichever core it is on, so the far ends must be free to take the other.
    move_to("0,1");
    beside_other_calls("0,1", wide_call);
    move_to("1");
}

fn move_to(cores: &str) {
    let own = std::process::id().to_string();
    assert!(Command::new("taskset").args(["-acp", cores, &own]).output().unwrap().status.success());
}

fn beside_other_calls(cores: &str, work: fn(&Bridge, &Voices) -> String) {
    let (voices, bridge) =
        (Voices::new(Codec::Pcma), Bridge::start_on(cores, Kind::Vgcs, Codec::Pcma));
    let mut calls = bridge.calls(0..OTHER_CALLS, 4);
    let report = thread::scope(|scope| {
        let worker = scope.spawn(|| {
            thread::sleep(Duration::from_secs(1));
            let report = work(&bridge, &voices);
            bridge.release(WIDE);
            report
        });
        let links = (&mpsc::channel().1, mpsc::channel().0);
        load::run(&mut calls, links, &voices, CLEAN, Duration::from_secs(4));
        worker.join().unwrap()
    });
    let on_time = Punctuality::of(&calls);
    println!("Vgcs, {report}; {on_time:.2}% of {OTHER_CALLS} other calls' packets on time");
}

fn cell(name: usize, socket: &Socket) -> Value {
    json!({ "name": format!("cell-{name}"), "role": "cell", "rtp": { "remote": socket.local_addr().unwrap() } })
}

fn answer_times(bridge: &Bridge, _: &Voices) -> String {
    bridge.call(WIDE, 4).unwrap();
    let (far_end, mut times) = (Call::new(WIDE, 1), [const { Vec::new() }; 4]);
    for name in 0..200 {
        let own = format!("{PARTICIPANTS}/cell-{name}");
        let requests = [
            ("POST", PARTICIPANTS, Some(cell(name, &far_end.legs[0].socket))),
            ("PATCH", &own, Some(json!({ "gain_db": 3 }))),
            ("GET", "/v1/calls/999", None),
            ("DELETE", &own, None),
        ];
        for ((method, path, body), times) in requests.into_iter().zip(&mut times) {
            thread::sleep(Duration::from_micros(fastrand::u64(..3000)));
            let start = Instant::now();
            bridge.request(method, path, body).unwrap();
            times.push(start.elapsed().as_secs_f64() * 1000.0);
        }
    }
    let [join, change, query, leave] = times.map(|mut times| percentile(&mut times, 0.5));
    format!("median ms to join {join:.2}, change {change:.2}, query {query:.2}, leave {leave:.2}")
}

/// Timed from the start of the request to the first of the talker's sound at the last cell.
fn wide_call(bridge: &Bridge, voices: &Voices) -> String {
    let (talker, mut cells) = (bridge.call(WIDE, 0).unwrap(), Call::new(WIDE, CELLS));
    // Only the first packets matter, and the rest would fill the kernel's memory.
    cells.legs.iter().for_each(|leg| keep_few_packets(&leg.socket));
    let list = cells.legs.iter().enumerate().map(|(name, leg)| cell(name, &leg.socket)).collect();
    let (start, answered) = thread::scope(|scope| {
        scope.spawn(|| say_a_constant(&talker, voices));
        thread::sleep(Duration::from_millis(200));
        let start = clock::now() as Micros;
        bridge.post(PARTICIPANTS, list).unwrap();
        (start, clock::now() as Micros)
    });
    let first_sound = |socket: &mut Socket| {
        let mut first = None;
        socket.drain(|packet, arrival| {
            first =
                first.or((packet.len() == 172 && packet[12..].contains(&LOUD)).then_some(arrival));
        });
        first
    };
    let heard: Vec<_> =
        cells.legs.iter_mut().filter_map(|leg| first_sound(&mut leg.socket)).collect();
    let [answered, last] = [answered, *heard.iter().max().unwrap()].map(|at| (at - start) / 1000);
    format!(
        "{CELLS} cells in one request: answered in {answered} ms, {} hear the talker by {last} ms",
        heard.len()
    )
}

fn keep_few_packets(socket: &std::net::UdpSocket) {
    socket2::SockRef::from(socket).set_recv_buffer_size(8192).unwrap();
}

/// An A-law sample that silence does not hold.
const LOUD: u8 = 0xb5;

fn say_a_constant(talker: &Call, voices: &Voices) {
    let start = Instant::now();
    for frame in 0..100 {
        thread::sleep((Duration::from_millis(20) * frame).saturating_sub(start.elapsed()));
        let mut packet = voices.packet(talker, 0, frame as usize);
        packet[12..].fill(LOUD);
        talker.legs[0].socket.send_packet(&packet);
    }
}
