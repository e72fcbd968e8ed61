//! A stream's packets as they are on the wire: plain, or SRTP.

use std::sync::Arc;

use try_lock::TryLock;

use crate::{
    SrtpKeys,
    media::{
        Micros,
        srtp::{History, Opener, Rejection, Sealer},
    },
};

/// After a change of keys, packets under the old one are still taken for this long.
const FORMER_KEY: Micros = 2_000_000;

/// Only the thread that runs the stream takes the lock, so it is always free.
pub type SharedHistory = Arc<TryLock<History>>;

#[derive(Default)]
pub struct Protection(Option<Box<Secure>>);

struct Secure {
    history: SharedHistory,
    sealer: Sealer,
    opener: Option<Opener>,
    former: Option<Opener>,
    first_arrival: Option<Micros>,
    /// The stream has gone over to plain RTP. Its sender may not have, and ciphertext is loud noise.
    has_ended: bool,
}

impl Protection {
    pub fn new(keys: &SrtpKeys, history: SharedHistory) -> Self {
        let (sealer, opener) = (Sealer::new(keys), Some(Opener::new(keys)));
        Self(Some(Box::new(Secure {
            history,
            sealer,
            opener,
            former: None,
            first_arrival: None,
            has_ended: false,
        })))
    }

    pub fn succeed(&mut self, old: &mut Self) {
        if let (Some(new), Some(old)) = (&mut self.0, &mut old.0) {
            std::mem::swap(&mut new.former, &mut old.opener);
        } else if self.0.is_none() {
            std::mem::swap(self, old);
            self.0.iter_mut().for_each(|secure| secure.has_ended = true);
        }
    }

    /// What is sent for `packet`.
    pub fn seal<'a>(&'a mut self, packet: &'a [u8]) -> Option<&'a [u8]> {
        let Some(secure) = self.0.as_mut().filter(|it| !it.has_ended) else { return Some(packet) };
        secure.sealer.seal(packet, &mut *secure.history.try_lock()?)
    }

    /// What `packet` holds. One that is forged or replayed is counted.
    pub fn open<'a>(&'a mut self, packet: &'a [u8], arrival: Micros) -> Option<&'a [u8]> {
        let Some(secure) = &mut self.0 else { return Some(packet) };
        let Secure { history, opener, former, first_arrival, has_ended, .. } = &mut **secure;
        let is_recent = arrival - *first_arrival.get_or_insert(arrival) < FORMER_KEY;
        let (mut history, mut rejection) = (history.try_lock()?, Rejection::Forged);
        for opener in opener.iter_mut().chain(former.iter_mut().filter(|_| is_recent)) {
            match opener.open(packet, &mut history) {
                Ok(()) => return Some(opener.opened()),
                Err(Rejection::Replayed) => rejection = Rejection::Replayed,
                Err(Rejection::Forged) => {}
            }
        }
        if *has_ended && matches!(rejection, Rejection::Forged) {
            return Some(packet);
        }
        history.count(rejection);
        None
    }

    /// The packets that were forged, and those that were replayed.
    pub fn rejected(&self) -> (u64, u64) {
        let history = self.0.as_ref().and_then(|secure| secure.history.try_lock());
        history.map_or((0, 0), |history| (history.forged, history.replayed))
    }
}
