//! A key press in an INFO request.

use super::stack::Message;
use crate::media::KEYS;

/// The key of an `application/dtmf-relay` or `application/dtmf` body, or else the answer's status.
pub fn pressed(request: &Message) -> Result<char, u16> {
    let body = request.body_text().to_ascii_uppercase();
    if !request.content_type().starts_with("application/dtmf") {
        return Err(if body.trim().is_empty() { 200 } else { 415 });
    }
    let signal = body
        .lines()
        .find_map(|line| line.split_once('=').filter(|pair| pair.0.trim() == "SIGNAL"))
        .map_or(body.trim(), |pair| pair.1.trim());
    let numbered = signal.parse().ok().and_then(|code: usize| KEYS.get(code));
    let key = numbered.or_else(|| KEYS.iter().find(|&&key| signal.as_bytes() == [key]));
    key.map(|&key| key.into()).ok_or(400)
}
