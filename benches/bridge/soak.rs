//! 100 calls: ten that last, and ninety that are replaced every 15 to 45 seconds. A third have SRTP, and
//! SIP phones and a browser come and go beside them.

use std::{
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use crate::{
    CLEAN,
    audio::{Codec, Voices},
    bridges::{Bridge, Kind},
    load::{self, Punctuality},
    percentile, visitors,
};

const PARTS: u32 = 10;

pub fn run(minutes: u64) {
    let length = Duration::from_secs(60 * minutes);
    let (voices, bridge) =
        (Voices::new(Codec::Pcma), &Bridge::start(Kind::VgcsWithEverything, Codec::Pcma));
    // One client sets up about four calls a second. With briefer calls it would fall behind.
    let brief = |mut call: load::Call| {
        call.frames = fastrand::usize(750..2250);
        call
    };
    let mut calls = bridge.calls(0..10, 4);
    calls.extend(bridge.calls(100..190, 4).into_iter().map(brief));
    let ((join, joining), (end, ended)) = (mpsc::channel(), mpsc::channel::<load::Call>());
    let mut punctuality = thread::scope(|scope| {
        scope.spawn(move || {
            println!("{:?} SIP calls and browsers", visitors::come_and_go(bridge, length))
        });
        let churn = scope.spawn(move || {
            let (start, mut part, mut punctuality) = (Instant::now(), 1, Punctuality::default());
            let mut refused = 0;
            for (id, old) in (190..).zip(ended) {
                bridge.release(old.id);
                punctuality.add(&old);
                drop(old);
                if start.elapsed() > length * part / PARTS - Duration::from_secs(5) {
                    let (kb, descriptors) = (bridge.memory_kb(), bridge.descriptors());
                    let share = 100.0 * bridge.cpu_seconds() / start.elapsed().as_secs_f64();
                    println!(
                        "{part}: call {id}, {refused} refused, {kb} KB, {descriptors} files, \
                         {share:.0}% of a core so far"
                    );
                    part += 1;
                }
                let attempt = || {
                    bridge.call(id, 4).or_else(|| {
                        refused += 1;
                        thread::sleep(Duration::from_millis(100));
                        None
                    })
                };
                let new = std::iter::repeat_with(attempt).take(600).flatten().next();
                let _ = join.send(brief(new.expect("the bridge recovers")));
            }
            punctuality
        });
        load::run(&mut calls, (&joining, end), &voices, CLEAN, length);
        churn.join().unwrap()
    });
    calls.iter().for_each(|call| punctuality.add(call));
    println!("{:.3}% of packets on time", punctuality.percent());
    for call in calls.iter().filter(|call| call.id < 3) {
        let delays = in_each_part(voices.delays_ms(call), 0.5);
        println!("Call {}: the median delay in each tenth is {delays:.1?} ms", call.id);
        // To the bridge this is the network's jitter, which its buffer must wait out.
        let jitter = in_each_part(call.lateness_ms(), 0.99);
        println!("  the load itself was late by {jitter:.1?} ms at the 99th percentile");
    }
}

fn in_each_part(mut values: Vec<f64>, share: f64) -> Vec<f64> {
    let length = values.len().div_ceil(PARTS as usize);
    values.chunks_mut(length).map(|part| percentile(part, share)).collect()
}
