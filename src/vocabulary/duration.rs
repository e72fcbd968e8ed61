//! Durations as users write them: `"20ms"`, `"1.5s"`, `"2min"`, `"1h"`, or a number of seconds.

use std::{fmt, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::Invalid;

const LONGEST: Duration = Duration::from_secs(10_000 * 3600);

/// A duration or `"off"`, in its written form.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Switchable(pub Option<Duration>);

/// A duration in its written form.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Written(pub Duration);

/// Whole milliseconds, which is how the core counts time.
pub fn millis(duration: Duration) -> u64 {
    duration.min(LONGEST).as_millis() as u64
}

fn parse(text: &str) -> Result<Option<Duration>, Invalid> {
    let plain = text.trim().to_ascii_lowercase();
    if plain == "off" {
        return Ok(None);
    }
    let (number, unit) = plain.split_at(plain.find(char::is_alphabetic).unwrap_or(plain.len()));
    let unit_seconds = match unit {
        "ms" => Some(0.001),
        "" | "s" | "sec" => Some(1.0),
        "min" => Some(60.0),
        "h" => Some(3600.0),
        _ => None,
    };
    match (number.trim().parse::<f64>(), unit_seconds) {
        (Ok(number), Some(unit_seconds)) => from_seconds(number * unit_seconds).map(Some),
        _ => Err(Invalid::value(format!(
            "{text:?} is not a duration; write it like \"20ms\", \"1.5s\" or \"2min\""
        ))),
    }
}

fn from_seconds(seconds: f64) -> Result<Duration, Invalid> {
    if (0.0..=LONGEST.as_secs_f64()).contains(&seconds) {
        Ok(Duration::from_micros((seconds * 1e6).round() as u64))
    } else {
        Err(Invalid::value("a duration lies between 0 and 10000 hours"))
    }
}

struct Visitor;

impl de::Visitor<'_> for Visitor {
    type Value = Option<Duration>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a duration such as \"1.5s\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        parse(text).map_err(E::custom)
    }

    fn visit_f64<E: de::Error>(self, seconds: f64) -> Result<Self::Value, E> {
        from_seconds(seconds).map(Some).map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, seconds: i64) -> Result<Self::Value, E> {
        self.visit_f64(seconds as f64)
    }

    fn visit_u64<E: de::Error>(self, seconds: u64) -> Result<Self::Value, E> {
        self.visit_f64(seconds as f64)
    }
}

impl<'de> Deserialize<'de> for Switchable {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Visitor).map(Self)
    }
}

impl<'de> Deserialize<'de> for Written {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let duration = deserializer.deserialize_any(Visitor)?;
        duration.map(Self).ok_or_else(|| de::Error::custom("this duration cannot be \"off\""))
    }
}

impl fmt::Display for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // `as_secs_f64` adds two parts, and makes 6.5600000000000005 of 6560 ms.
        write!(f, "{}s", self.0.as_nanos() as f64 / 1e9)
    }
}

impl Serialize for Written {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// For `#[serde(with)]` on a `Duration`.
pub mod required {
    use super::*;

    pub fn serialize<S: Serializer>(value: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
        Written(*value).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
        Written::deserialize(deserializer).map(|written| written.0)
    }
}

/// For `#[serde(with)]` on an `Option<Duration>`, where `None` is `"off"`.
pub mod or_off {
    use super::*;

    pub fn serialize<S: Serializer>(value: &Option<Duration>, to: S) -> Result<S::Ok, S::Error> {
        match value {
            Some(duration) => Written(*duration).serialize(to),
            None => to.serialize_str("off"),
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
        Switchable::deserialize(from).map(|switchable| switchable.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unit_is_read() {
        for (text, ms) in
            [("20ms", 20), ("1.5s", 1500), ("2min", 120_000), (" 1 H", 3_600_000), ("0.58", 580)]
        {
            assert_eq!(parse(text), Ok(Some(Duration::from_millis(ms))), "{text}");
        }
        assert_eq!(parse("Off"), Ok(None));
    }

    #[test]
    fn whole_milliseconds_are_written_with_three_decimals_at_most() {
        for ms in 0..20_000 {
            let written = Written(Duration::from_millis(ms)).to_string();
            assert!(written.len() <= "19.999s".len(), "{written}");
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "s", "-1s", "1,5s", "2m", "nan", "inf", "1e400", "99999999h", "5 säk"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
