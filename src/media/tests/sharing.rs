//! Shared encoders, fed by a real mixer.

use super::*;
use crate::mixer::{Mix, Mixer};

#[test]
fn a_dispatcher_forks_off_the_shared_encoder_and_rejoins_it_without_a_click() {
    let talker = [sine(313.0, 0.2, 8000, 3000), silence(8000, 1000)].concat();
    for codec in CODECS {
        let (format, mut mixer, mut encoders) =
            (Format::new(codec, Rate::Hz8000), Mixer::new(Rate::Hz8000), Encoders::default());
        mixer.open(Mix::AllBut(0));
        let mut legs: Vec<_> = (0..100)
            .map(|index| {
                (
                    if index == 0 { Mix::AllBut(0) } else { Mix::Full },
                    Share::new(format, Rate::Hz8000, index).unwrap(),
                )
            })
            .collect();
        let mut receiver = Receiver::new(format, Rate::Hz8000, PAYLOAD_TYPE, None).unwrap();
        let (mut heard, mut in_use) = (vec![0; talker.len()], Vec::new());
        for (frame, (said, out)) in (0u64..).zip(talker.chunks(160).zip(heard.chunks_mut(160))) {
            let wide = |samples: &[i16]| {
                samples.iter().map(|&sample| i32::from(sample)).collect::<Vec<_>>()
            };
            mixer.uplinks[0].begin_frame();
            mixer.uplinks[0].speak(&wide(said));
            mixer.dispatchers[0].begin_frame();
            match frame {
                50..100 => mixer.dispatchers[0].speak(&wide(&sine(1000.0, 0.3, 8000, 20))),
                _ => mixer.dispatchers[0].rest(160),
            }
            mixer.mix(20);
            let header =
                header(PAYLOAD_TYPE, frame as u16, frame as u32 * format.clock_hz() / 50, 1);
            assert_no_alloc(|| {
                for (mix, share) in &mut legs {
                    encoders.route(
                        share,
                        frame * 20,
                        Wanted { output: mixer.output(*mix), amr_mode: 7 },
                        mixer.output(*mix) == mixer.output(Mix::Full),
                    );
                }
                for (mix, share) in legs.iter().rev() {
                    let packet = encoders
                        .feed(share, frame * 20, 20, mixer.samples(mixer.output(*mix)))
                        .unwrap();
                    packet[..HEADER_BYTES].copy_from_slice(&header);
                    if *mix != Mix::Full {
                        receiver.take(packet, frame as Micros * 20_000);
                    }
                }
            });
            receiver.read(frame as Micros * 20_000 + 5000, 20, out);
            in_use.push(encoders.in_use());
        }
        assert_eq!(
            (in_use[40], in_use[60], in_use[190], violation_count()),
            (1, 2, 1, 0),
            "{codec}"
        );
        let (sharpness, own_db) = (
            sharpest(&heard[7000..23_000]) / sharpest(&heard[2000..7000]),
            tone_db(&heard[8000..16_000], 1000.0, 8000),
        );
        assert!(
            sharpness < 1.6 && own_db < -60.0 && quietest_db(&heard[2000..23_000]) > -20.0,
            "{codec}: {sharpness} {own_db}"
        );
        assert!(peak(&heard[27_000..]) < 0.004, "{codec}: {:?}", &heard[27_000..27_100]);
    }
}
