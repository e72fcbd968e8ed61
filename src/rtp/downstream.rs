//! How the legs of one call find the encoders that they share.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicUsize, Ordering},
};

use parking_lot::Mutex;
use try_lock::TryLock;

use crate::{
    Invalid, Rate,
    engine::{Downlink, Tick},
    media::{Encoders, Format, Share, Wanted},
};

/// Only the call's own audio thread takes the lock, so it is always free.
struct Set {
    encoders: TryLock<Encoders>,
    /// How many streams its legs have brought.
    gifts: AtomicUsize,
}

/// A call's encoders, for each format that is in use.
#[derive(Default)]
pub struct EncoderSets(Mutex<Vec<(Format, Weak<Set>)>>);

pub struct Downstream {
    set: Arc<Set>,
    share: Share,
}

impl EncoderSets {
    pub fn join(&self, format: Format, call_rate: Rate) -> Result<Downstream, Invalid> {
        let mut sets = self.0.lock();
        sets.retain(|(_, set)| set.strong_count() > 0);
        let set = sets
            .iter()
            .filter(|(other, _)| *other == format)
            .find_map(|(_, set)| set.upgrade())
            .unwrap_or_else(|| {
                let set = Arc::new(Set { encoders: TryLock::default(), gifts: 0.into() });
                sets.push((format, Arc::downgrade(&set)));
                set
            });
        Ok(Downstream {
            share: Share::new(format, call_rate, set.gifts.load(Ordering::Relaxed))?,
            set,
        })
    }
}

impl Downstream {
    /// Goes on with `old`'s encoder, and says so, if that is of the same call and format.
    pub fn take_over(&mut self, old: &mut Self) -> bool {
        let is_alike = Arc::ptr_eq(&self.set, &old.set);
        if is_alike {
            std::mem::swap(self, old);
        }
        is_alike
    }

    pub fn route(&mut self, tick: Tick, downlink: Downlink, amr_mode: u8) {
        let wanted = Wanted { output: downlink.output, amr_mode };
        if let Some(mut encoders) = self.set.encoders.try_lock() {
            encoders.route(&mut self.share, tick.at_ms, wanted, downlink.is_full_mix);
            self.set.gifts.store(encoders.streams(), Ordering::Relaxed);
        }
    }

    /// Gives `send` the packet that this frame ends, with room for its header.
    pub fn feed(&self, tick: Tick, downlink: Downlink, send: impl FnOnce(&mut [u8])) {
        if let Some(mut encoders) = self.set.encoders.try_lock() {
            encoders.feed(&self.share, tick.at_ms, tick.ms, downlink.samples).map(send);
        }
    }
}
