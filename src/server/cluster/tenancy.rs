//! A relayed call as the holder of ports. If a higher call needs them, it ends on this node only.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use parking_lot::Mutex;

use crate::{CallPriority, Error, clock, rtp::Tenant};

pub struct Tenancy {
    pub level: Mutex<CallPriority>,
    started: u64,
    is_preempted: AtomicBool,
}

impl Tenancy {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            level: Mutex::default(),
            started: clock::now(),
            is_preempted: false.into(),
        })
    }

    pub fn is_preempted(&self) -> bool {
        self.is_preempted.load(Ordering::Relaxed)
    }
}

impl Tenant for Tenancy {
    fn level_and_serial(&self) -> Option<(CallPriority, u64)> {
        (!self.is_preempted()).then(|| (*self.level.lock(), self.started))
    }

    fn preempt(&self) -> Result<(), Error> {
        self.is_preempted.store(true, Ordering::Relaxed);
        Ok(())
    }
}
