//! Keys as RFC 4733 telephone-events.

/// By event code (3.2).
pub const KEYS: &[u8; 16] = b"0123456789*#ABCD";
pub const END: u8 = 0x80;

/// The payload of a `#` at -10 dBm0.
pub fn hash(ends: bool, duration: u16) -> [u8; 4] {
    let [high, low] = duration.to_be_bytes();
    [11, if ends { END | 10 } else { 10 }, high, low]
}
