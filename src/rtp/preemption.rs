//! eMLPP where ports or descriptors run out (TS 22.067): the lowest call gives way, and of several the
//! newest.

use std::{cmp::Reverse, sync::Arc, time::Duration};

use crate::{CallHandle, CallPriority, Error, engine::WeakCall};

const LOOK_EVERY: Duration = Duration::from_millis(2);
/// A call that has ended gives its ports back within this time. If not, the next one goes.
const CLOSING: Duration = Duration::from_millis(300);
const PATIENCE: Duration = Duration::from_secs(1);

/// Who asks for a port.
#[derive(Clone, Copy)]
pub struct Claim {
    pub level: CallPriority,
    pub emergency_reserve: f64,
}

impl Claim {
    pub fn of(call: &CallHandle) -> Self {
        Self { level: call.level(), emergency_reserve: call.emergency_reserve() }
    }

    /// The share of a limit that it may not use.
    pub fn closed_share(self) -> f64 {
        if self.level.is_emergency() { 0.0 } else { self.emergency_reserve }
    }
}

/// Who holds one.
pub trait Tenant: Send + Sync {
    /// Its level and a number that is higher for a newer call, or `None` if it is on its way out.
    fn level_and_serial(&self) -> Option<(CallPriority, u64)>;

    /// Whether one of its ports may be about to close.
    fn has_leavers(&self) -> bool {
        false
    }

    fn preempt(&self) -> Result<(), Error>;
}

impl Tenant for WeakCall {
    fn level_and_serial(&self) -> Option<(CallPriority, u64)> {
        self.level_and_serial()
    }

    fn has_leavers(&self) -> bool {
        self.has_leavers()
    }

    fn preempt(&self) -> Result<(), Error> {
        self.preempt()
    }
}

/// One claim's attempt to make room.
pub struct Eviction {
    level: CallPriority,
    waited: Duration,
    next_victim_after: Duration,
    was_settled: bool,
}

impl Eviction {
    pub fn new(level: CallPriority) -> Self {
        Self { level, waited: Duration::ZERO, next_victim_after: CLOSING, was_settled: false }
    }

    /// `tenants` has an entry for each port, and `lacking` of them must become free. Says how long to
    /// wait before trying again, or `None` if that is in vain.
    pub fn go_on(
        &mut self,
        tenants: &[Arc<dyn Tenant>],
        lacking: usize,
    ) -> Result<Option<Duration>, Error> {
        if self.waited >= PATIENCE {
            return Ok(None);
        }
        let ranked = tenants.iter().filter_map(|tenant| Some((tenant.level_and_serial()?, tenant)));
        let (lower, others): (Vec<_>, Vec<_>) =
            ranked.partition(|((level, _), _)| *level < self.level);
        let leaving = tenants.len() - lower.len() - others.len();
        // Waiting for those that are leaving keeps many joins at once from each ending a call.
        let is_settled = leaving == 0 && !tenants.iter().any(|tenant| tenant.has_leavers());
        // A port may have closed since the attempt, so it takes two looks.
        let was_settled = std::mem::replace(&mut self.was_settled, is_settled);
        if was_settled && is_settled || self.waited >= self.next_victim_after {
            let is_enough = lower.len() + leaving >= lacking;
            let weakest =
                lower.into_iter().min_by_key(|&((level, serial), _)| (level, Reverse(serial)));
            let Some((_, victim)) = weakest.filter(|_| is_enough) else { return Ok(None) };
            victim.preempt()?;
            self.next_victim_after = self.waited + CLOSING;
        }
        self.waited += LOOK_EVERY;
        Ok(Some(LOOK_EVERY))
    }
}
