//! Our side of one session's offers and answers (RFC 3264).

use std::{net::SocketAddr, time::Duration};

use super::sdp::{Agreement, Listed, Section, encoding};
use crate::{CallSettings, Codec, Rate, Role, RtpSettings, media::Format};

/// Our payload type for telephone-events at each clock rate.
const KEY_TYPES: [(u8, u32); 3] = [(101, 8000), (102, 48_000), (103, 16_000)];
const OCTET_ALIGNED_AMR: u8 = 98;
const FIRST_DYNAMIC_TYPE: u8 = 96;

/// The version goes up whenever what we say changes (section 8).
pub struct OfferAnswer {
    local: SocketAddr,
    id: u32,
    version: u32,
    section: Option<Section>,
}

/// Every codec that the call allows, the best for its rate first.
fn formats(call: &CallSettings) -> Vec<Listed> {
    use Codec::{Amr, Efr, G722, Gsm, L16, Opus, Pcma, Pcmu};
    let codecs = match call.rate {
        Rate::Hz8000 => [Pcma, Pcmu, Gsm, Amr, L16, Opus, G722, Efr],
        _ => [Opus, G722, Pcma, Pcmu, Gsm, Amr, L16, Efr],
    };
    let codecs = codecs
        .into_iter()
        .filter(|&codec| call.allows(Role::Dispatcher, codec) && Format::is_available(codec));
    let audio = codecs.flat_map(|codec| {
        let listed = |number, fmtp: &str| Listed {
            number,
            encoding: encoding(codec, call.rate),
            fmtp: fmtp.to_owned(),
        };
        let usual = listed(
            Format::usual_payload_type(codec),
            if codec == Codec::Opus { "useinbandfec=1" } else { "" },
        );
        [usual]
            .into_iter()
            .chain((codec == Codec::Amr).then(|| listed(OCTET_ALIGNED_AMR, "octet-align=1")))
    });
    let keys = KEY_TYPES.into_iter().filter(|keys| keys.1 != 16_000 || call.rate == Rate::Hz16000);
    audio.chain(keys.map(Listed::keys)).collect()
}

impl OfferAnswer {
    pub fn new(local: SocketAddr) -> Self {
        Self { local, id: fastrand::u32(..1 << 31), version: 0, section: None }
    }

    /// A later offer keeps the session's streams and payload types (sections 8 and 8.3.2), and adds
    /// only codecs whose numbers are fixed.
    pub fn offer(&mut self, call: &CallSettings) -> String {
        let Some(mut section) = self.section.clone() else {
            return self.describe(Section {
                profile: "RTP/AVP".to_owned(),
                formats: formats(call),
                packet_time: Duration::from_millis(20),
                direction: "sendrecv",
                others: Default::default(),
            });
        };
        for format in formats(call).into_iter().filter(|format| format.number < FIRST_DYNAMIC_TYPE)
        {
            if section.formats.iter().all(|listed| listed.number != format.number) {
                section.formats.push(format);
            }
        }
        self.describe(Section { direction: "sendrecv", ..section })
    }

    pub fn answer(&mut self, agreement: &Agreement) -> String {
        self.describe(agreement.section.clone())
    }

    /// Takes the answer to our offer. If that leaves the peer a choice of codecs, what we say next
    /// has only the one that we take (section 10.2).
    pub fn take_answer(&mut self, agreement: Agreement) -> RtpSettings {
        let Some(mut section) = self.section.clone() else { return agreement.rtp };
        let own = |theirs: &Listed| {
            let alike = section.formats.iter().filter(|ours| ours.is_like(theirs));
            alike
                .min_by_key(|ours| ours.number != theirs.number)
                .map_or(theirs.number, |ours| ours.number)
        };
        let mut numbers = agreement.section.formats.iter().map(own);
        let (audio, keys) = (numbers.next().unwrap_or_default(), numbers.next());
        if agreement.leaves_a_choice && section.formats.iter().any(|ours| ours.number == audio) {
            section.formats.retain(|ours| ours.number == audio || Some(ours.number) == keys);
            self.describe(section);
        }
        RtpSettings { received_as: Some((audio, keys)), ..agreement.rtp }
    }

    pub fn version(&self) -> u32 {
        self.version
    }

    fn describe(&mut self, section: Section) -> String {
        self.version += u32::from(self.section.replace(section.clone()) != Some(section));
        self.current()
    }

    /// What we said last, or have to say next.
    pub fn current(&self) -> String {
        let (Self { id, version, .. }, address) = (self, self.local.ip());
        let host = format!("IN {} {address}", if address.is_ipv4() { "IP4" } else { "IP6" });
        let media: String = self.section.iter().map(|it| it.lines(self.local.port())).collect();
        format!("v=0\r\no=vgcs {id} {version} {host}\r\ns=-\r\nc={host}\r\nt=0 0\r\n{media}")
    }
}
