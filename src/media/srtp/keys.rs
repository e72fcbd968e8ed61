//! Master keys and suites, as SDES writes them (RFC 4568, 6).

use std::{fmt, str::FromStr};

use base64::prelude::*;
use serde::{Deserialize, Serialize};

use crate::Invalid;

/// The keys of one SRTP stream. They never show in a state, an event or a log.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct SrtpKeys {
    /// `AES_CM_128_HMAC_SHA1_80`, the default, or `AES_CM_128_HMAC_SHA1_32`.
    #[serde(default)]
    #[cfg_attr(feature = "cli", schemars(with = "String"))]
    pub(crate) suite: Suite,
    /// For what the bridge sends: a master key and salt, 30 octets in base64.
    #[cfg_attr(feature = "cli", schemars(with = "String"))]
    pub(crate) send_key: MasterKey,
    /// For what it receives.
    #[cfg_attr(feature = "cli", schemars(with = "String"))]
    pub(crate) receive_key: MasterKey,
}

impl SrtpKeys {
    /// Takes the words of SDP's `a=crypto`: `AES_CM_128_HMAC_SHA1_80` or `AES_CM_128_HMAC_SHA1_32`, and
    /// for each direction a master key and salt, 30 octets in base64.
    pub fn new(suite: &str, send_key: &str, receive_key: &str) -> Result<Self, Invalid> {
        Ok(Self {
            suite: suite.parse()?,
            send_key: send_key.parse()?,
            receive_key: receive_key.parse()?,
        })
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Suite {
    #[default]
    LongTag,
    ShortTag,
}

impl Suite {
    pub fn tag_bytes(self) -> usize {
        if self == Self::LongTag { 10 } else { 4 }
    }
}

impl From<Suite> for String {
    fn from(suite: Suite) -> String {
        format!("AES_CM_128_HMAC_SHA1_{}", 8 * suite.tag_bytes())
    }
}

impl FromStr for Suite {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let found = [Self::LongTag, Self::ShortTag]
            .into_iter()
            .find(|it| String::from(*it).eq_ignore_ascii_case(text));
        found.ok_or_else(|| {
            Invalid::value("the suite is AES_CM_128_HMAC_SHA1_80 or AES_CM_128_HMAC_SHA1_32")
        })
    }
}

impl TryFrom<String> for Suite {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct MasterKey {
    key_and_salt: [u8; 30],
    /// The MKI, which each packet carries in so many octets.
    identifier: [u8; 8],
    identifier_bytes: usize,
}

impl MasterKey {
    pub fn new(key_and_salt: [u8; 30]) -> Self {
        Self { key_and_salt, identifier: [0; 8], identifier_bytes: 0 }
    }

    pub fn key(&self) -> [u8; 16] {
        std::array::from_fn(|index| self.key_and_salt[index])
    }

    pub fn salt(&self) -> &[u8] {
        &self.key_and_salt[16..]
    }

    pub fn identifier(&self) -> &[u8] {
        &self.identifier[self.identifier.len() - self.identifier_bytes..]
    }
}

impl FromStr for MasterKey {
    type Err = Invalid;

    /// `[inline:]key[|lifetime][|MKI:length]`. No call outlasts a lifetime.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let mut parts = text.trim().trim_start_matches("inline:").split('|');
        let bytes = parts.next().and_then(|key| BASE64_STANDARD.decode(key).ok()?.try_into().ok());
        let mut key = Self::new(bytes.ok_or_else(|| {
            Invalid::value("a key is 30 octets in base64, as from `openssl rand -base64 30`")
        })?);
        if let Some((value, length)) = parts.find_map(|part| part.split_once(':')) {
            let read = value
                .parse::<u64>()
                .ok()
                .zip(length.parse().ok().filter(|length| (1..=8).contains(length)));
            let (value, length) =
                read.ok_or_else(|| Invalid::value("an MKI is a number of 1 to 8 octets"))?;
            key.identifier = value.to_be_bytes();
            key.identifier_bytes = length;
        }
        Ok(key)
    }
}

impl TryFrom<String> for MasterKey {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

impl From<MasterKey> for String {
    fn from(key: MasterKey) -> String {
        let text = BASE64_STANDARD.encode(key.key_and_salt);
        match key.identifier_bytes {
            0 => text,
            length => format!("{text}|{}:{length}", u64::from_be_bytes(key.identifier)),
        }
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
