//! Limits on guessing a password or the token. Time is an input.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use sha2::{Digest, Sha256};
use tracing::warn;

use crate::server::problem::Problem;

/// An address may fail this often, and then once in each interval.
const FREE_ATTEMPTS: u32 = 5;
const INTERVAL: Duration = Duration::from_secs(10);
/// Any more addresses that have failed lately share one limit.
const MOST_ADDRESSES: usize = 10_000;

/// One subscriber has a whole IPv6 network.
fn network_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}

struct Failures {
    /// When the address will have all its attempts again.
    forgiven: Instant,
    latest_guess: [u8; 32],
}

#[derive(Default)]
pub struct Attempts(HashMap<Option<IpAddr>, Failures>);

impl Attempts {
    fn key(&self, from: IpAddr) -> Option<IpAddr> {
        Some(network_of(from))
            .filter(|it| self.0.len() < MOST_ADDRESSES || self.0.contains_key(&Some(*it)))
    }

    /// Whether the address may try now. If not, a right guess must get the same answer as a wrong one.
    pub fn allow(&self, from: IpAddr, now: Instant) -> Result<(), Problem> {
        let forgiven = self.0.get(&self.key(from)).map_or(now, |it| it.forgiven);
        let Some(wait) = (forgiven - now).checked_sub(INTERVAL * (FREE_ATTEMPTS - 1)) else {
            return Ok(());
        };
        let words = format!("too many attempts; try again in {} s", wait.as_secs() + 1);
        Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, words))
    }

    /// Says whether it counts. A client that repeats an outdated secret is not guessing.
    pub fn fail(&mut self, from: IpAddr, guess: &str, now: Instant) -> bool {
        let (key, latest_guess) = (self.key(from), Sha256::digest(guess).into());
        let earlier = self.0.get(&key).filter(|it| it.forgiven > now);
        if earlier.is_some_and(|it| it.latest_guess == latest_guess) {
            return false;
        }
        let forgiven = earlier.map_or(now, |it| it.forgiven) + INTERVAL;
        self.0.retain(|_, it| it.forgiven > now);
        self.0.insert(key, Failures { forgiven, latest_guess });
        true
    }
}

/// Attempts with `Authorization: Bearer`. An address that has shown the token is never made to wait, so
/// that nobody can lock call control out by guessing from behind the same proxy.
#[derive(Default)]
pub struct Bearers {
    attempts: Attempts,
    proven: HashSet<IpAddr>,
}

impl Bearers {
    pub fn check(
        &mut self,
        from: IpAddr,
        guess: &str,
        is_right: bool,
        now: Instant,
    ) -> Result<(), Problem> {
        if self.proven.contains(&from) {
            return Ok(());
        }
        self.attempts.allow(from, now)?;
        if is_right && self.proven.len() < MOST_ADDRESSES {
            self.proven.insert(from);
        } else if !is_right && self.attempts.fail(from, guess, now) {
            warn!(%from, "a request has a wrong token");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_gets_five_guesses_and_then_one_in_ten_seconds() {
        let (mut attempts, start) = (Attempts::default(), Instant::now());
        let mut try_at = |from: &str, ms: u64| {
            let (from, now) = (from.parse().unwrap(), start + Duration::from_millis(ms));
            attempts.allow(from, now).is_ok() && attempts.fail(from, &ms.to_string(), now)
        };
        let allowed: Vec<_> = (0..300).filter(|it| try_at("2001:db8::1", it * 101)).collect();
        assert_eq!(allowed, [0, 1, 2, 3, 4, 100, 199, 298]);
        assert!(!try_at("2001:db8::2", 30_300) && try_at("2001:db8:0:1::2", 30_300));
    }

    #[test]
    fn call_control_is_locked_out_neither_by_a_guesser_nor_by_an_outdated_token() {
        let (mut bearers, from, now) = (Bearers::default(), [10, 0, 0, 1].into(), Instant::now());
        assert!((0..100).all(|_| bearers.check(from, "outdated", false, now).is_ok()));
        for guess in 0..100 {
            assert!(bearers.check(from, "right", true, now).is_ok());
            assert!(bearers.check(from, &guess.to_string(), false, now).is_ok());
        }
    }
}
