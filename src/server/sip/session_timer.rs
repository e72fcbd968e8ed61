//! Session timers (RFC 4028): a session that nobody refreshes ends.

use std::time::Duration;

use super::stack::{Header, Message, header};

/// The least that the RFC lets anyone ask for.
const LEAST_SECONDS: u64 = 90;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SessionTimer {
    pub seconds: u64,
    pub we_refresh: bool,
    /// The highest `Min-SE` that the peer has given.
    least: Option<u64>,
}

fn seconds_and_rest(value: &str) -> Option<(u64, String)> {
    let (seconds, rest) = value.split_once(';').unwrap_or((value, ""));
    Some((seconds.trim().parse::<u32>().ok()?.into(), rest.replace(' ', "").to_ascii_lowercase()))
}

fn session_expires(message: &Message) -> Option<(u64, String)> {
    seconds_and_rest(message.get("Session-Expires")?)
}

pub fn min_se(message: &Message) -> Option<u64> {
    seconds_and_rest(message.get("Min-SE")?).map(|(seconds, _)| seconds)
}

impl SessionTimer {
    pub fn ours(interval: Duration) -> Self {
        Self { seconds: interval.as_secs(), we_refresh: true, least: None }
    }

    /// Section 9. Gives the timer and the headers of a 200, or the header of a 422.
    pub fn answer(request: &Message, wanted: Duration) -> Result<(Self, Vec<Header>), Header> {
        let (is_supported, least) = (
            request.lists("Supported", "timer") || request.lists("Require", "timer"),
            wanted.as_secs().min(LEAST_SECONDS),
        );
        let (asked, parameters) = session_expires(request).unwrap_or((u64::MAX, String::new()));
        if asked < least && is_supported {
            return Err(header("Min-SE", least));
        }
        let seconds = wanted.as_secs().max(min_se(request).unwrap_or(0)).min(asked.max(least));
        let timer = Self {
            seconds,
            we_refresh: !is_supported || !parameters.contains("refresher=uac"),
            least: min_se(request),
        };
        let expires = header(
            "Session-Expires",
            format!("{seconds};refresher={}", if timer.we_refresh { "uas" } else { "uac" }),
        );
        Ok((
            timer,
            [expires].into_iter().chain(is_supported.then(|| header("Require", "timer"))).collect(),
        ))
    }

    /// Section 7.4: after a 422.
    pub fn at_least(self, seconds: u64) -> Self {
        Self { seconds: self.seconds.max(seconds), least: self.least.max(Some(seconds)), ..self }
    }

    pub fn request_headers(self) -> Vec<Header> {
        let expires = header(
            "Session-Expires",
            format!("{};refresher={}", self.seconds, if self.we_refresh { "uac" } else { "uas" }),
        );
        [expires].into_iter().chain(self.least.map(|least| header("Min-SE", least))).collect()
    }

    /// Section 7.2. A peer that knows no timers is still asked whether it is there.
    pub fn confirmed_by(self, response: &Message) -> Self {
        let agreed = |(seconds, parameters): (u64, String)| Self {
            seconds: seconds.max(2),
            we_refresh: !parameters.contains("refresher=uas"),
            ..self
        };
        session_expires(response).map_or(Self { we_refresh: true, ..self }, agreed)
    }

    /// Section 10: the time until we refresh, or else until we give up on the peer's doing so.
    pub fn wait(self) -> Duration {
        let whole = Duration::from_secs(self.seconds);
        if self.we_refresh { whole / 2 } else { whole - (whole / 3).min(Duration::from_secs(32)) }
    }
}
