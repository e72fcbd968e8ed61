//! `vgcs serve` beside Janus AudioBridge and the floor, on loopback. `scripts/benchmark` runs it on
//! core 1, and it starts each bridge on core 0. Arguments choose parts; with none, all run.
#![allow(dead_code, reason = "some of the crate's private modules are compiled in whole")]

mod audio;
mod bridges;
mod capacity;
mod control;
#[path = "../../src/udp/envelope.rs"]
mod envelope;
mod floor;
mod load;
mod soak;
#[path = "../../src/udp/socket.rs"]
mod socket;
#[path = "../../tests/support/mod.rs"]
mod support;
mod visitors;

/// What those need from the crate.
#[path = "../../src/clock.rs"]
mod clock;
#[path = "../../src/vocabulary/invalid.rs"]
mod invalid;
mod media;

use std::{
    ops::Range,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use audio::{Codec, Voices};
use bridges::{Bridge, Kind};
use invalid::Invalid;
use load::{Call, Network, Punctuality};

const CLEAN: Network = Network { jitter_ms: 0, loss: 0.0 };
const BAD: Network = Network { jitter_ms: 40, loss: 0.03 };

/// Runs the load, and gives each bridge's share of a core in percent.
fn run<const N: usize>(
    bridges: &[Bridge; N],
    calls: &mut Vec<Call>,
    voices: &Voices,
    network: Network,
    seconds: u64,
) -> [f64; N] {
    let (before, start) = (bridges.each_ref().map(Bridge::cpu_seconds), Instant::now());
    load::run(
        calls,
        (&mpsc::channel().1, mpsc::channel().0),
        voices,
        network,
        Duration::from_secs(seconds),
    );
    std::array::from_fn(|index| {
        100.0 * (bridges[index].cpu_seconds() - before[index]) / start.elapsed().as_secs_f64()
    })
}

fn percentile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values
        .get((values.len() as f64 * share) as usize)
        .or(values.last())
        .copied()
        .unwrap_or(f64::NAN)
}

/// The cost and memory of standard calls. The two bridges run at the same time, since a shared
/// machine's speed changes from second to second.
fn side_by_side(kinds: [Kind; 2], codec: Codec, network: Network, count: usize) -> [f64; 2] {
    let (voices, bridges) = (Voices::new(codec), kinds.map(|kind| Bridge::start(kind, codec)));
    let set_up = |ids: Range<usize>| -> Vec<_> {
        let of_bridge =
            |(bridge, first): (&Bridge, usize)| bridge.calls(first + ids.start..first + ids.end, 4);
        bridges.iter().zip([0, 1000]).flat_map(of_bridge).collect()
    };
    // What the first call costs is not for each added call.
    run(&bridges, &mut set_up(0..1), &voices, network, 1);
    let memory = bridges.each_ref().map(Bridge::memory_kb);
    let mut calls = set_up(1..count + 1);
    bridges.iter().zip([0, 1000]).for_each(|(bridge, id)| bridge.release(id));
    let shares = run(&bridges, &mut calls, &voices, network, 16).map(|share| share / count as f64);
    println!("{count} {codec:?} calls, {network:?}, a ratio of {:.2}:", shares[1] / shares[0]);
    for (index, kind) in kinds.iter().enumerate() {
        let memory = (bridges[index].memory_kb() - memory[index]) / (count - 1) as f64;
        println!("  {kind:?}: {:.3}% of a core and {memory:.0} KB a call", shares[index]);
    }
    shares
}

/// The delay and quality of four calls whose senders' phases span the frame. No other bridge runs, since
/// that would disturb this one's timing.
fn alone(kind: Kind, codec: Codec, network: Network) {
    let (voices, bridge) = (Voices::new(codec), Bridge::start(kind, codec));
    let mut calls: Vec<_> =
        [0, 5, 10, 15].iter().flat_map(|&id| bridge.calls(id..id + 1, 4)).collect();
    // A bridge that mixes the quiet lines' noise would lose a point and a half of PESQ for that alone.
    calls.iter_mut().for_each(|call| call.senders = 2);
    run(&[bridge], &mut calls, &voices, network, 16);
    let mut delays: Vec<_> =
        calls.iter().map(|call| percentile(&mut voices.delays_ms(call), 0.5)).collect();
    let scores = calls.iter().zip(&delays).map(|(call, &delay)| voices.pesq(call, delay));
    let quality = scores.sum::<f64>() / calls.len() as f64;
    let [least, most] = [0.0, 1.0].map(|share| percentile(&mut delays, share));
    println!(
        "{kind:?} alone, {codec:?}, {network:?}: delay {least:.1} to {most:.1} ms, PESQ {quality:.2}"
    );
}

fn listeners() {
    let voices = Voices::new(Codec::Pcma);
    let [none, few, many] = [0, 10, 1000].map(|count| {
        let (bridge, calls_at_once) =
            (Bridge::start(Kind::Vgcs, Codec::Pcma), if count == 1000 { 1 } else { 20 });
        let mut calls = bridge.calls(0..calls_at_once, count);
        run(&[bridge], &mut calls, &voices, CLEAN, 5)[0] / calls_at_once as f64
    });
    println!(
        "Vgcs, a listener: {:.4}% of a core among 10, {:.4}% among 1000",
        (few - none) / 10.0,
        (many - none) / 1000.0
    );
}

/// Opus calls are added until the bridge refuses, at a pace that its load meter can follow.
fn overload() {
    let (voices, bridge, (sender, joining), mut all) = (
        Voices::new(Codec::Opus),
        Bridge::start(Kind::Vgcs, Codec::Opus),
        mpsc::channel(),
        Vec::new(),
    );
    thread::scope(|scope| {
        scope.spawn(|| {
            (0..80)
                .inspect(|_| thread::sleep(Duration::from_millis(150)))
                .filter_map(|id| bridge.call(id, 4))
                .try_for_each(|call| sender.send(call))
        });
        load::run(&mut all, (&joining, mpsc::channel().0), &voices, CLEAN, Duration::from_secs(20));
    });
    println!(
        "Vgcs, asked for 80 Opus calls: took {}, {:.3}% of packets on time",
        all.len(),
        Punctuality::of(&all)
    );
}

fn plot(costs: &[(&str, f64)]) -> String {
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='560' height='{}' font-family='sans-serif' font-size='13'>",
        40 + 26 * costs.len()
    );
    svg += "<rect width='100%' height='100%' fill='#fff'/><text x='10' y='20' font-weight='bold'>Standard calls on one core (100% over the share of a call)</text>";
    let most = costs.iter().map(|cost| 100.0 / cost.1).fold(1.0, f64::max);
    for (row, (name, share)) in costs.iter().enumerate() {
        let (y, width, colour) = (
            34 + 26 * row,
            370.0 * 100.0 / share / most,
            if name.starts_with("vgcs") { "#1d63c9" } else { "#8a94a3" },
        );
        svg += &format!(
            "<text x='10' y='{}'>{name}</text><rect x='140' y='{y}' width='{width:.0}' height='18' fill='{colour}'/>",
            y + 14
        );
        svg +=
            &format!("<text x='{:.0}' y='{}'>{:.0}</text>", 146.0 + width, y + 14, 100.0 / share);
    }
    svg + "</svg>\n"
}

fn main() {
    let parts: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if parts == ["--be-the-floor"] {
        return floor::run();
    }
    if let Some(minutes) = parts.first().and_then(|part| part.strip_prefix("soak")) {
        return soak::run(minutes.trim_start_matches('=').parse().unwrap_or(30));
    }
    let wants = |part: &str| parts.is_empty() || parts.iter().any(|wanted| wanted == part);
    for (part, kinds) in [
        ("floor", [Kind::Floor, Kind::Vgcs]),
        ("srtp", [Kind::Vgcs, Kind::VgcsWithSrtp]),
        ("bad-lines", [Kind::Vgcs, Kind::VgcsOnBadLines]),
    ] {
        if wants(part) {
            side_by_side(kinds, Codec::Pcma, CLEAN, 20);
        }
    }
    if parts == ["other"] {
        side_by_side([Kind::OtherVgcs, Kind::Vgcs], Codec::Pcma, CLEAN, 20);
    }
    let (rivals, mut costs) = ([Kind::Vgcs, Kind::Janus], Vec::new());
    for (part, codec, count, names) in [
        ("pcma", Codec::Pcma, 20, ["vgcs, PCMA", "Janus 1.1.2, PCMA"]),
        ("opus", Codec::Opus, 4, ["vgcs, Opus", "Janus 1.1.2, Opus"]),
    ] {
        if wants(part) {
            costs.extend(names.into_iter().zip(side_by_side(rivals, codec, CLEAN, count)));
            rivals.into_iter().for_each(|kind| alone(kind, codec, CLEAN));
        }
    }
    if costs.len() == 4 {
        std::fs::write("target/benchmark.svg", plot(&costs)).unwrap();
    }
    if wants("jitter") {
        rivals.into_iter().for_each(|kind| alone(kind, Codec::Pcma, BAD));
    }
    let counts = parts.iter().filter_map(|part| part.strip_prefix("capacity=")?.parse().ok());
    counts.chain(wants("capacity").then_some(200)).for_each(capacity::run);
    for (part, run) in
        [("control", control::run as fn()), ("listeners", listeners), ("overload", overload)]
    {
        if wants(part) {
            run();
        }
    }
}
