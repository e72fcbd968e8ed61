//! SRTP's keys in a session description (RFC 4568).

use sdp_types::Media;

use crate::media::srtp::{MasterKey, Suite};

/// One `a=crypto` line.
#[derive(Debug, Clone, PartialEq)]
pub struct Crypto {
    pub tag: u32,
    pub suite: Suite,
    pub key: MasterKey,
}

impl Crypto {
    /// The first that we can use.
    pub fn of(media: &Media) -> Option<Self> {
        let lines =
            media.attributes.iter().filter(|line| line.attribute.eq_ignore_ascii_case("crypto"));
        lines.filter_map(|line| line.value.as_deref()).find_map(Self::parse)
    }

    fn parse(value: &str) -> Option<Self> {
        let mut words = value.split_whitespace();
        let (tag, suite) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
        let key = words.next()?.split(';').next()?.parse().ok()?;
        // 6.3.7: a parameter without a dash must be understood. The others weaken the protection.
        words
            .all(|word| {
                word.starts_with('-')
                    || word.starts_with("WSH=")
                    || ["KDR=0", "FEC_ORDER=FEC_SRTP"].contains(&word)
            })
            .then_some(Self { tag, suite, key })
    }

    pub fn line(&self) -> String {
        format!(
            "a=crypto:{} {} inline:{}\r\n",
            self.tag,
            String::from(self.suite),
            String::from(self.key.clone())
        )
    }
}
