use assert_no_alloc::{assert_no_alloc, violation_count};

use super::*;

fn keys(byte: u8, identifier: &str, suite: Suite) -> SrtpKeys {
    let key = format!("inline:{}{identifier}", String::from(MasterKey::new([byte; 30])));
    SrtpKeys::new(&String::from(suite), &key, &key).unwrap()
}

fn media(sequence: u16) -> Vec<u8> {
    [&[0x80, 8][..], &sequence.to_be_bytes(), &[0; 4], b"ssrc", &[0xd5; 160]].concat()
}

#[test]
fn session_keys_are_those_of_rfc_3711() {
    let master =
        hex::decode("E1F97A0D3E018BE0D64FA32C06DE41390EC675AD498AFEEBB6960B3AABE6").unwrap();
    let master = MasterKey::new(master.try_into().unwrap());
    assert_eq!(
        hex::encode_upper(session::derive::<16>(&master, 0)),
        "C61E7A93744F39EE10734AFE3FF7A087"
    );
    assert_eq!(
        hex::encode_upper(session::derive::<14>(&master, 2)),
        "30CBBC08863D8C85D49DB34A9AE1"
    );
}

#[test]
fn every_packet_is_taken_once_through_wraps_and_reordering_and_no_changed_one() {
    let report = [&[0x80, 201, 0, 3][..], b"ssrc", &[7; 8]].concat();
    for (identifier, suite) in [("", Suite::LongTag), ("|2^31|1:4", Suite::ShortTag)] {
        let keys = keys(1, identifier, suite);
        let (mut sealer, mut opener) = (Sealer::new(&keys), Opener::new(&keys));
        let (mut random, mut sent, mut received) =
            (fastrand::Rng::with_seed(1), History::default(), History::default());
        for round in 0..3000u32 {
            let plain = (0..5)
                .map(|index| media((65_000 + round * 50 + index) as u16))
                .chain([report.clone()]);
            let mut batch: Vec<_> =
                plain.map(|it| (sealer.seal(&it, &mut sent).unwrap().to_vec(), it)).collect();
            random.shuffle(&mut batch);
            for (sealed, plain) in batch {
                let mut changed = sealed.clone();
                changed[random.usize(..sealed.len())] ^= 1 << random.u8(..8);
                let outcomes = assert_no_alloc(|| {
                    [&changed, &sealed, &sealed].map(|it| opener.open(it, &mut received))
                });
                assert_eq!(outcomes, [Err(Rejection::Forged), Ok(()), Err(Rejection::Replayed)]);
                assert!(opener.opened() == plain && sealed[12..16] != plain[12..16]);
            }
        }
        assert_no_alloc(|| sealer.seal(&report, &mut sent).is_some());
    }
    assert_eq!(violation_count(), 0);
}

#[test]
fn a_new_key_is_followed_whether_or_not_its_sender_counts_anew() {
    for starts_again in [false, true] {
        let (mut sent, mut received) = (History::default(), History::default());
        for (key, sequences) in
            [(1, (0..200_000).step_by(10_000)), (2, (200_000..220_000).step_by(10_000))]
        {
            let keys = keys(key, "", Suite::LongTag);
            let (mut sealer, mut opener) = (Sealer::new(&keys), Opener::new(&keys));
            sent.sent.take_if(|_| starts_again);
            for sequence in sequences {
                let sealed = sealer.seal(&media(sequence as u16), &mut sent).unwrap();
                assert_eq!(opener.open(sealed, &mut received), Ok(()));
            }
        }
    }
}

#[test]
fn a_key_is_not_shown() {
    let secret = String::from(MasterKey::new([1; 30]));
    assert!(!format!("{:?}", keys(1, "", Suite::LongTag)).contains(&secret));
    assert!(!secret[1..].parse::<MasterKey>().unwrap_err().to_string().contains(&secret[1..]));
}
