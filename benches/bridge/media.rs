//! What the crate's modules that are compiled in need from it, and the far end of an SRTP leg.

#[allow(unused_imports, reason = "its tests come with it, and are not run")]
#[path = "../../src/media/srtp/mod.rs"]
mod srtp;

pub type Micros = i64;
pub const LONGEST_PACKET: usize = 2048;
const HEADER_BYTES: usize = 12;
pub const SRTP_KEY: &str = "AQIDBAUGBwgJCgsMDQ4PEBESExQVFhcYGRobHB0e";

pub mod rtcp {
    pub fn is_rtcp(packet: &[u8]) -> bool {
        (192..=223).contains(&packet[1])
    }
}

pub struct Srtp {
    sealer: srtp::Sealer,
    opener: srtp::Opener,
    history: srtp::History,
}

impl Srtp {
    pub fn new() -> Self {
        let keys = srtp::SrtpKeys::new("AES_CM_128_HMAC_SHA1_80", SRTP_KEY, SRTP_KEY).unwrap();
        Self {
            sealer: srtp::Sealer::new(&keys),
            opener: srtp::Opener::new(&keys),
            history: Default::default(),
        }
    }

    pub fn seal(&mut self, packet: &[u8]) -> Vec<u8> {
        self.sealer.seal(packet, &mut self.history).unwrap().to_vec()
    }

    pub fn open(&mut self, packet: &[u8]) -> Vec<u8> {
        self.opener.open(packet, &mut self.history).unwrap();
        self.opener.opened().to_vec()
    }
}
