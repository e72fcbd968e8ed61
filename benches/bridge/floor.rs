//! The floor: a program that reads each call's 6 packets and sends its 10, and does nothing else.
//! Each line of input gives a call's far ends, and is answered with its own addresses.

use std::{
    net::UdpSocket,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

pub fn run() {
    let (sender, new_calls) = mpsc::channel::<Vec<UdpSocket>>();
    thread::spawn(move || {
        let (mut calls, start, mut packet) = (Vec::new(), Instant::now(), [0x80; 172]);
        for tick in 0.. {
            thread::sleep((Duration::from_millis(20) * tick).saturating_sub(start.elapsed()));
            calls.extend(new_calls.try_iter());
            let mut sent = [0x80; 172];
            sent[4..8].copy_from_slice(&(tick * 160u32).to_be_bytes());
            // A call whose far ends have gone is over.
            calls.retain(|legs| {
                legs.iter().take(crate::load::SENDERS).for_each(|leg| drop(leg.recv(&mut packet)));
                legs.iter().all(|leg| leg.send(&sent).is_ok())
            });
        }
    });
    for line in std::io::stdin().lines().map_while(Result::ok) {
        let open = |remote| {
            UdpSocket::bind("127.0.0.1:0")
                .and_then(|leg| leg.connect(remote).and(leg.set_nonblocking(true)).map(|()| leg))
                .unwrap()
        };
        let legs: Vec<_> = line.split_whitespace().map(open).collect();
        println!(
            "{}",
            legs.iter().map(|leg| format!("{} ", leg.local_addr().unwrap())).collect::<String>()
        );
        sender.send(legs).unwrap();
    }
}
