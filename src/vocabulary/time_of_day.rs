//! Milliseconds since 1970, written in RFC 3339 UTC.

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serializer, de, ser};

pub fn serialize<S: Serializer>(ms: &Option<i64>, to: S) -> Result<S::Ok, S::Error> {
    let time = Timestamp::from_millisecond(ms.unwrap_or(0)).map_err(ser::Error::custom)?;
    to.collect_str(&format_args!("{time:.3}"))
}

pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<i64>, D::Error> {
    let time: Timestamp = String::deserialize(from)?.parse().map_err(de::Error::custom)?;
    Ok(Some(time.as_millisecond()))
}
