//! When a session is refreshed, and what a refresh's outcome means (RFC 4028, 10).

use std::time::Duration;

use tokio::time::Instant;

use super::{
    session_timer::{SessionTimer, min_se},
    stack::{Message, Side},
};

const RETRY_WAIT: Duration = Duration::from_secs(2);

pub struct Schedule {
    pub timer: SessionTimer,
    /// When we refresh, or else give up on the peer's doing so.
    pub deadline: Instant,
    pub expiry: Instant,
    /// The deadline is that of another try, which must not come sooner.
    pub is_retrying: bool,
}

#[derive(PartialEq)]
pub enum Verdict {
    Accepted,
    /// The phone is there, though it turns the request itself down.
    TurnedDown,
    TryAgain,
    Gone,
}

impl Schedule {
    pub fn new(timer: SessionTimer) -> Self {
        let now = Instant::now();
        Self {
            timer,
            deadline: now + timer.wait(),
            expiry: now + Duration::from_secs(timer.seconds),
            is_retrying: false,
        }
    }

    pub fn take(&mut self, response: &Message, side: Side) -> Verdict {
        let longer = min_se(response).filter(|&least| least > self.timer.seconds);
        let wait = match (response.status, longer) {
            (404 | 408 | 410 | 481 | 604, _) => return Verdict::Gone,
            (200..300, _) => {
                *self = Self::new(self.timer.confirmed_by(response));
                return Verdict::Accepted;
            }
            // If it wants a password that we lack, it would not take a BYE either, and be left in a dead call.
            (401 | 403 | 405 | 407 | 415 | 420 | 421 | 488 | 501 | 603 | 606, _) => {
                *self = Self::new(self.timer);
                return Verdict::TurnedDown;
            }
            (422, Some(least)) => {
                self.timer = self.timer.at_least(least);
                Duration::ZERO
            }
            // RFC 3261, 14.1: of two that have met, the caller's waits longer.
            (491, _) => Duration::from_millis(fastrand::u64(if side == Side::Caller {
                2100..4000
            } else {
                0..2000
            })),
            _ => RETRY_WAIT,
        };
        self.deadline = self.expiry.min(Instant::now() + wait);
        self.is_retrying = true;
        Verdict::TryAgain
    }
}
