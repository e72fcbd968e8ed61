use super::*;

/// Each packet is a timestamp, whether it has the marker, whether it is an end, and a duration.
fn keys(packets: &[(u32, bool, bool, u16)]) -> String {
    let mut receiver =
        Receiver::new(Format::new(Codec::Pcma, Rate::Hz8000), Rate::Hz8000, 8, Some(101)).unwrap();
    for (sequence, &(timestamp, marker, ends, duration)) in (0..).zip(packets) {
        let header = header(101 | u8::from(marker) << 7, sequence, timestamp, 1);
        receiver.take(&[header, telephone_event::hash(ends, duration).to_vec()].concat(), 0);
    }
    std::iter::from_fn(|| receiver.read(0, 20, &mut [0; 160]).key).collect()
}

fn press(timestamp: u32) -> Vec<(u32, bool, bool, u16)> {
    [
        (true, false, 160),
        (false, false, 320),
        (false, true, 560),
        (false, true, 560),
        (false, true, 560),
    ]
    .map(|(marker, ends, duration)| (timestamp, marker, ends, duration))
    .to_vec()
}

#[test]
fn presses_of_one_key_are_told_apart_by_timestamp_whichever_packets_are_lost() {
    for kept in 1..32 {
        let presses = [0, 1080, 2160].map(|timestamp| {
            press(timestamp).into_iter().enumerate().filter(|(index, _)| kept >> index & 1 == 1)
        });
        assert_eq!(
            keys(&presses.into_iter().flatten().map(|(_, packet)| packet).collect::<Vec<_>>()),
            "###",
            "{kept:b}"
        );
    }
}

#[test]
fn an_update_that_comes_after_its_end_is_no_new_digit() {
    assert_eq!(
        keys(
            &[press(0), vec![(0, false, false, 480)], press(1080), vec![(0, true, false, 160)]]
                .concat()
        ),
        "##"
    );
}

#[test]
fn a_long_tone_that_continues_under_a_new_timestamp_is_one_digit() {
    assert_eq!(
        keys(&[
            (0, true, false, 160),
            (0, false, false, 65_000),
            (65_535, false, false, 160),
            (65_535, false, true, 800)
        ]),
        "#"
    );
}

#[test]
fn the_grant_tone_is_whole_though_frames_change_length_or_are_skipped() {
    let mut sender = Sender::new(&mut fastrand::Rng::with_seed(1));
    // The tone's start, and the first end and the length of the frames that follow.
    for (at_ms, first_ms, frame_ms) in [(0, 10, 10), (1010, 1020, 20), (2000, 2500, 20)] {
        let mut packets = Vec::new();
        sender.start_grant_tone(at_ms);
        for end_ms in (first_ms..).step_by(frame_ms).take(20) {
            sender.continue_grant_tone(end_ms, 101, 8000, |packet| {
                let duration = u16::from_be_bytes([packet[14], packet[15]]);
                packets.push((packet[1] >= 0x80, packet[13] >= 0x80, duration / 8));
            });
        }
        let updates = [20, 40, 60, 80].map(|ms| (ms == 20, false, ms));
        assert_eq!(packets, [&updates[..], &[(false, true, 100); 3]].concat(), "from {at_ms} ms");
    }
}
