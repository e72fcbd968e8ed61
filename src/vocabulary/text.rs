//! Short texts held inline, so that the audio thread can copy them without allocating.

use std::{fmt, marker::PhantomData, ops::Deref, str::FromStr};

use arrayvec::ArrayString;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::Invalid;

macro_rules! inline_text {
    ($(#[$meta:meta])* $name:ident as $what:literal, $octets:literal, $rule:expr) => {
        $(#[$meta])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(ArrayString<$octets>);

        impl $name {
            /// Checks `text` and copies it.
            pub fn new(text: &str) -> Result<Self, Invalid> {
                let inline = ArrayString::from(text).map_err(|_| {
                    let length = text.len();
                    Invalid::value(format!("{} holds {} octets at most, not {length}", $what, $octets))
                })?;
                let rule: fn(&str) -> Option<&'static str> = $rule;
                match rule(text) {
                    Some(broken) => Err(Invalid::value(format!("{} {broken}: {text:?}", $what))),
                    None => Ok(Self(inline)),
                }
            }

            /// The text itself.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                Self::new(text)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Debug::fmt(self.as_str(), f)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self)
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserialize_parsed(deserializer)
            }
        }
    };
}

inline_text! {
    /// The name of a participant, cell or call: 1 to 124 octets in any script, with no control
    /// characters.
    Name as "a name", 124, |text| {
        if text.trim().is_empty() {
            Some("cannot be blank")
        } else {
            text.contains(char::is_control).then_some("cannot hold control characters")
        }
    }
}

inline_text! {
    /// Up to 17 octets shown to everyone while a subscriber talks (TS 43.068, 4.2.2.1).
    Info as "talker information", 17, |_| None
}

inline_text! {
    /// Up to 128 octets that the originator gives the dispatchers at set-up (TS 42.068, 4 n).
    OriginatorInfo as "originator information", 128, |_| None
}

inline_text! {
    /// A subscriber's identity for the event records: 1 to 15 digits.
    Imsi as "an IMSI", 15, |text| {
        (text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_digit())).then_some("is made of digits")
    }
}

inline_text! {
    /// A subscriber's number: 1 to 15 digits, with or without a `+`.
    Msisdn as "a number", 16, |text| {
        let digits = text.strip_prefix('+').unwrap_or(text);
        let is_number = (1..=15).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit());
        (!is_number).then_some("is 1 to 15 digits, with or without a +")
    }
}

inline_text! {
    /// Up to 32 octets that the bridge passes on and does not read.
    Opaque as "this value", 32, |_| None
}

inline_text! {
    /// A sequence of up to 8 DTMF keys. An empty one never matches.
    Digits as "a DTMF sequence", 8, |text| {
        (!text.chars().all(is_key)).then_some("is made of 0-9, *, # and A-D")
    }
}

/// Whether `key` is one of the 16 DTMF keys, in either letter case.
pub(super) fn is_key(key: char) -> bool {
    matches!(key.to_ascii_uppercase(), '0'..='9' | '*' | '#' | 'A'..='D')
}

/// Reads a string, or a whole number as its digits: people write `cell = 1001`.
pub(super) fn deserialize_parsed<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err = Invalid>,
{
    struct Parsed<T>(PhantomData<T>);

    impl<T: FromStr<Err = Invalid>> de::Visitor<'_> for Parsed<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("text in quotes")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            text.parse().map_err(E::custom)
        }

        fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
            self.visit_str(&number.to_string())
        }

        fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
            self.visit_str(&number.to_string())
        }
    }

    deserializer.deserialize_any(Parsed(PhantomData))
}
