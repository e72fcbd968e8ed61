//! Bytes as packets, for the fuzzer.

use super::{Format, Micros, Receiver, Sender, rtcp::Reporter};
use crate::{Codec, Rate};

/// A byte picks the format. Each packet follows a byte of milliseconds to wait and two of its length.
pub fn rtp(bytes: &[u8]) {
    let Some((&choice, mut rest)) = bytes.split_first() else { return };
    let rate = [Rate::Hz8000, Rate::Hz16000, Rate::Hz48000][usize::from(choice >> 3 & 3) % 3];
    let codec = Codec::ALL[usize::from(choice & 7) % Codec::ALL.len()];
    let format = Format { octet_align: choice & 32 != 0, ..Format::new(codec, rate) };
    let Ok(mut receiver) = Receiver::new(format, Rate::Hz8000, 96, Some(101)) else { return };
    let (sender, mut reporter) =
        (Sender::new(&mut fastrand::Rng::with_seed(1)), Reporter::default());
    let (ms, mut now, mut due) = ([20, 10, 5, 20][usize::from(choice >> 6)], 0, 0);
    while let Some((&[wait, high, low], after)) = rest.split_first_chunk() {
        let packet;
        (packet, rest) =
            after.split_at(usize::from(u16::from_be_bytes([high, low])).min(after.len()));
        now += Micros::from(wait) * 1000;
        while due < now {
            receiver.read(due, ms, &mut [0; 160][..8 * ms as usize]);
            due += ms as Micros * 1000;
        }
        receiver.take(packet, now);
        receiver.waiting_time(due);
        reporter.report(&sender, &receiver, now, (0, 0), false);
    }
}

pub fn rtcp(bytes: &[u8]) {
    let sender = Sender::new(&mut fastrand::Rng::with_seed(1));
    let format = Format::new(Codec::Pcma, Rate::Hz8000);
    let (mut reporter, Ok(receiver)) =
        (Reporter::default(), Receiver::new(format, Rate::Hz8000, 8, None))
    else {
        return;
    };
    reporter.report(&sender, &receiver, 0, (0, 0), false);
    reporter.take(bytes, 0, 1000);
    reporter.report(&sender, &receiver, 2000, (0, 0), true);
}

/// Whatever we seal opens again, and no other bytes do.
pub fn srtp(bytes: &[u8]) {
    use super::srtp::{History, MasterKey, Opener, Sealer, SrtpKeys, Suite};

    let given = str::from_utf8(bytes).ok().and_then(|text| text.parse().ok());
    let key = given.unwrap_or(MasterKey::new([1; 30]));
    let keys = SrtpKeys { suite: Suite::LongTag, send_key: key.clone(), receive_key: key };
    let (mut sealer, mut opener) = (Sealer::new(&keys), Opener::new(&keys));
    let mut history = History::default();
    assert!(opener.open(bytes, &mut history).is_err());
    if let Some(sealed) = sealer.seal(bytes, &mut history) {
        assert!(opener.open(sealed, &mut history).is_ok() && opener.opened() == bytes);
    }
}
