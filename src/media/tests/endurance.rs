//! A day in one call, which starts so that every counter wraps on the way.

use super::{rtcp::Reporter, *};
use crate::{
    CallSettings, Command, Event, EventKind, Name, Participant, Priority, Role,
    call::{Host, Order, Reading, Request, Session, Ticket},
};

const HOUR_MS: u64 = 3_600_000;
/// Milliseconds pass 32 bits after an hour.
const START_MS: u64 = (1 << 32) / 20 * 20 - HOUR_MS;

struct Bridge {
    receiver: Receiver,
    due: Micros,
    events: Vec<Event>,
}

impl Host<()> for Bridge {
    fn emit(&mut self, event: Event, _: Option<Ticket>) {
        self.events.push(event);
    }

    fn read(&mut self, _: &Name, _: &mut (), _: bool, samples: &mut [i16]) -> Reading {
        self.receiver.read(self.due, 20, samples)
    }

    fn retire(&mut self, _: ()) {}
}

#[test]
fn a_talker_whose_clock_is_off_is_heard_whole_for_24_hours() {
    let (format, driver) = (Format::new(Codec::Pcma, Rate::Hz8000), Name::new("driver").unwrap());
    let mut session =
        Session::new(None, CallSettings { rate: Rate::Hz8000, ..CallSettings::default() }, None);
    session.skip(START_MS);
    let join = Command::join(Participant::new(driver, Role::Subscriber));
    let mut orders = [join, Command::uplink_request(driver, Priority::Normal)]
        .map(|command| Order::new(Request::Command(command), Some(())));
    let receiver = Receiver::new(format, Rate::Hz8000, 8, None).unwrap();
    let mut bridge = Bridge { receiver, due: START_MS as Micros * 1000, events: Vec::new() };
    session.step(&mut orders, 20, &mut bridge);

    let mut stream = Stream::new(format, Rate::Hz8000).unwrap();
    let mut packet = stream.feed(0, 20, &sine(350.0, 0.3, 8000, 20)).unwrap().to_vec();
    let (mut sender, mut reporter) =
        (Sender::new(&mut fastrand::Rng::with_seed(1)), Reporter::default());
    sender.octets = u64::from(u32::MAX) - 100_000_000;
    let (mut sent_ms, mut wraps, mut last_timestamp) = (START_MS, 0, 0);
    let at_noon = sender.timestamp(START_MS + 12 * HOUR_MS, 8000);
    // 100 ppm fast, which is more than eight seconds in the day.
    let leaves = |ms: u64| (START_MS * 1000 + 25_000 + (ms - START_MS) * 9999 / 10) as Micros;
    while session.now_ms() < START_MS + 24 * HOUR_MS {
        bridge.due = session.now_ms() as Micros * 1000;
        while leaves(sent_ms) <= bridge.due {
            let timestamp = sender.timestamp(sent_ms, 8000).wrapping_sub(at_noon);
            wraps += usize::from(timestamp < std::mem::replace(&mut last_timestamp, timestamp));
            sender.stamp(&mut packet, 8, timestamp, false);
            bridge.receiver.take(&packet, leaves(sent_ms));
            sent_ms += 20;
        }
        session.step(&mut [], 20, &mut bridge);
        let (heard, elapsed_ms) = (session.full_mix(), session.now_ms() - START_MS);
        let loudest =
            crate::dsp::kernels::peak(&heard[..24]).min(crate::dsp::kernels::peak(&heard[136..]));
        assert!(loudest > 8000 || elapsed_ms < 200, "a hole after {elapsed_ms} ms");
        if elapsed_ms.is_multiple_of(60_000) {
            assert!(bridge.receiver.waiting_time(bridge.due + 20_000) < 45_000, "{elapsed_ms} ms");
            let report = reporter.report(&sender, &bridge.receiver, bridge.due, (0, 0), false);
            assert_eq!(report[24..28], (sender.octets as u32).to_be_bytes());
            assert_eq!(report[32..36], [0; 4], "nothing is lost");
        }
    }

    let source = &bridge.receiver.source;
    assert!(wraps == 1 && sender.octets > 1 << 32 && (source.sequence.highest as u32) >> 16 >= 65);
    assert_eq!((source.sequence.received, bridge.receiver.playout.late), (sender.packets, 0));
    let is_busy = |event: &&Event| matches!(event.kind, EventKind::UplinkBusy { .. });
    let times: Vec<_> = bridge.events.iter().filter(is_busy).map(|event| event.at_ms).collect();
    assert!(times.into_iter().eq((1..86_400).map(|second| START_MS + second * 1000)));
    assert_eq!(bridge.events.len(), 86_399 + 3);
}
