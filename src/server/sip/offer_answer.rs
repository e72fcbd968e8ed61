//! Our side of one session's offers and answers (RFC 3264).

use std::{io, net::SocketAddr, time::Duration};

use super::{
    crypto::Crypto,
    sdp::{Agreement, Listed, Section, encoding},
};
use crate::{
    CallSettings, Codec, Rate, Role, RtpSettings, SrtpKeys,
    media::{
        Format,
        srtp::{MasterKey, Suite},
    },
};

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
    /// Ours, for the whole session.
    key: MasterKey,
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
    pub fn new(local: SocketAddr) -> io::Result<Self> {
        let mut key = [0; 30];
        getrandom::fill(&mut key).map_err(io::Error::other)?;
        Ok(Self {
            local,
            id: fastrand::u32(..1 << 31),
            version: 0,
            section: None,
            key: MasterKey::new(key),
        })
    }

    pub fn first_offer(&mut self, call: &CallSettings, with_srtp: bool) -> String {
        self.describe(Section {
            profile: if with_srtp { "RTP/SAVP" } else { "RTP/AVP" }.to_owned(),
            formats: formats(call),
            packet_time: Duration::from_millis(20),
            direction: "sendrecv",
            crypto: with_srtp.then(|| Crypto {
                tag: 1,
                suite: Suite::LongTag,
                key: self.key.clone(),
            }),
            others: Default::default(),
        })
    }

    /// A later offer keeps the session's streams and payload types (sections 8 and 8.3.2), and adds
    /// only codecs whose numbers are fixed.
    pub fn offer(&mut self, call: &CallSettings) -> String {
        let Some(mut section) = self.section.clone() else { return self.current() };
        for format in formats(call).into_iter().filter(|format| format.number < FIRST_DYNAMIC_TYPE)
        {
            if section.formats.iter().all(|listed| listed.number != format.number) {
                section.formats.push(format);
            }
        }
        self.describe(Section { direction: "sendrecv", ..section })
    }

    /// The stream that an agreement gives, with both sides' keys.
    pub fn stream(&self, agreement: &Agreement) -> RtpSettings {
        let keys = |theirs: &Crypto| SrtpKeys {
            suite: theirs.suite,
            send_key: self.key.clone(),
            receive_key: theirs.key.clone(),
        };
        RtpSettings { srtp: agreement.crypto.as_ref().map(keys), ..agreement.rtp.clone() }
    }

    pub fn answer(&mut self, agreement: &Agreement) -> String {
        let crypto =
            agreement.crypto.as_ref().map(|theirs| Crypto { key: self.key.clone(), ..*theirs });
        self.describe(Section { crypto, ..agreement.section.clone() })
    }

    /// Takes the answer to our offer. If that leaves the peer a choice of codecs, what we say next
    /// has only the one that we take (section 10.2).
    pub fn take_answer(&mut self, mut agreement: Agreement) -> RtpSettings {
        let Some(mut section) = self.section.clone() else { return agreement.rtp };
        // An answer cannot add what was not offered, though some try.
        agreement.crypto.take_if(|_| section.crypto.is_none());
        agreement.rtp.is_away |= section.direction != "sendrecv";
        agreement.rtp.on_hold |= !section.direction.starts_with("send");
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
        RtpSettings { received_as: Some((audio, keys)), ..self.stream(&agreement) }
    }

    /// Whether an answer keeps to the suite that we have offered (RFC 4568, 7.1.3).
    pub fn fits(&self, answer: &Agreement) -> bool {
        let ours = self.section.as_ref().and_then(|section| section.crypto.as_ref());
        ours.zip(answer.crypto.as_ref()).is_none_or(|(ours, theirs)| ours.suite == theirs.suite)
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
