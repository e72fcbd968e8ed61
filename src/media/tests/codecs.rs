//! G.722 and EFR against implementations that are not ours.

use super::*;
use crate::media::codec::{Decoder, Encoder};

fn encode(codec: Codec, said: &[i16]) -> Vec<u8> {
    let format = Format::new(codec, Rate::Hz8000);
    let (mut encoder, mut payload) = (Encoder::new(format).unwrap(), [0; 160]);
    let frames = said.chunks_exact(format.rate.samples(20));
    frames
        .flat_map(|frame| {
            let length = encoder.encode(frame, &mut payload);
            payload[..length].to_vec()
        })
        .collect()
}

fn decode(codec: Codec, bytes: &[u8]) -> Vec<i16> {
    let mut decoder = Decoder::new(Format::new(codec, Rate::Hz8000)).unwrap();
    let mut heard = vec![0; decoder.length(bytes).unwrap()];
    decoder.decode(bytes, &mut heard);
    heard
}

#[test]
fn g722_is_ffmpegs_bit_for_bit_both_ways() {
    let file = "/usr/share/codec2/raw/speech_orig_16k.wav";
    let speech = from_bytes(&pipe(&format!("sox -D {file} {} - trim 0 4", raw(16_000)), &[]));
    let said =
        [speech, silence(16_000, 500), noise(-15.0, 16_000, 1), sine(1000.0, 0.9, 16_000, 500)]
            .concat();
    let coded = pipe("ffmpeg -v error -f s16le -ar 16000 -i - -f g722 -", &to_bytes(&said));
    assert!(encode(Codec::G722, &said) == coded);
    assert!(
        decode(Codec::G722, &coded)
            == from_bytes(&pipe("ffmpeg -v error -f g722 -i - -f s16le -", &coded))
    );
}

/// For each bit of an AMR frame at 12.2 kbit/s, its place in an EFR frame.
#[allow(unsafe_code)]
fn osmocoms_order() -> [u16; 244] {
    // SAFETY: codec.h declares this symbol as an array of 244 such numbers.
    unsafe {
        let library =
            libloading::Library::new("libosmocodec.so.0").expect("scripts/setup installs it");
        **library.get::<*const [u16; 244]>("gsm690_12_2_bitorder").unwrap()
    }
}

#[test]
fn efr_is_soxs_amr_in_osmocoms_order_both_ways() {
    // Noise that never pauses keeps sox from sending silence descriptors.
    let said = sum(&speech("hts1a", 8000)[..24_000], &sine(200.0, 0.1, 8000, 3000));
    let file = pipe(&format!("sox -D {} - -C 7 -t amr-nb -", raw(8000)), &to_bytes(&said));
    let order = osmocoms_order();
    let repack = |frame: &[u8]| {
        assert_eq!(frame[0], 0x3c);
        let mut bytes = [0; 31];
        bytes[0] = 0xc0;
        for (index, place) in order.into_iter().map(|place| usize::from(place) + 4).enumerate() {
            bytes[place / 8] |= (frame[1 + index / 8] << (index % 8) & 0x80) >> (place % 8);
        }
        bytes
    };
    let theirs: Vec<_> = file[6..].chunks(32).flat_map(repack).collect();
    assert!(encode(Codec::Efr, &said) == theirs);
    let heard = decode(Codec::Efr, &theirs);
    assert!(heard == from_bytes(&pipe(&format!("sox -t amr-nb - {} -", raw(8000)), &file)));
}

#[test]
fn an_amr_mode_is_changed_within_the_set_on_every_other_frame() {
    use codec::amr::{ModeChooser, ModeSet};
    let follow = |by_neighbours, requests: &[u8]| {
        let mut chooser = ModeChooser::new(ModeSet { allowed: 0b1001_0101, by_neighbours }, 7);
        let modes = (1..).zip(requests).map(|(frame, &request)| {
            chooser.request(request);
            chooser.mode(20 * frame, 20)
        });
        modes.collect::<Vec<_>>()
    };
    assert_eq!(follow(false, &[0, 0, 5, 5, 9, 9, 15, 15]), [7, 0, 0, 0, 0, 0, 0, 7]);
    assert_eq!(follow(true, &[0, 0, 0, 0, 0, 0, 7, 7]), [7, 4, 4, 2, 2, 0, 0, 2]);
}
