//! Reading a peer's offer or answer (RFC 3264) for one audio stream.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use sdp_types::{Media, Session};

use super::crypto::Crypto;
use crate::{CallSettings, Codec, Rate, Role, RtpSettings, media::Format};

/// What both sides can do.
#[derive(Debug, Clone, PartialEq)]
pub struct Agreement {
    pub rtp: RtpSettings,
    /// What we would answer: the codec, and then the keys if there are any.
    pub section: Section,
    /// The peer lists a second codec that we know.
    pub leaves_a_choice: bool,
    /// The peer's own key.
    pub crypto: Option<Crypto>,
}

/// The media of one of our descriptions.
#[derive(Debug, Clone, PartialEq)]
pub struct Section {
    pub profile: String,
    pub formats: Vec<Listed>,
    pub packet_time: Duration,
    pub direction: &'static str,
    pub crypto: Option<Crypto>,
    /// The peer's other sections, refused, before and after the audio.
    pub others: (String, String),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Listed {
    pub number: u8,
    pub encoding: String,
    pub fmtp: String,
}

impl Listed {
    pub fn keys((number, hz): (u8, u32)) -> Self {
        Self { number, encoding: format!("telephone-event/{hz}"), fmtp: "0-15".to_owned() }
    }

    pub fn is_like(&self, other: &Self) -> bool {
        let is_aligned = |format: &Self| format.fmtp.contains("octet-align");
        self.encoding == other.encoding && is_aligned(self) == is_aligned(other)
    }
}

impl Section {
    pub fn lines(&self, port: u16) -> String {
        let (mut numbers, mut lines) = (String::new(), String::new());
        for Listed { number, encoding, fmtp } in &self.formats {
            numbers += &format!(" {number}");
            lines += &format!("a=rtpmap:{number} {encoding}\r\n");
            lines.extend((!fmtp.is_empty()).then(|| format!("a=fmtp:{number} {fmtp}\r\n")));
        }
        lines.extend(self.crypto.iter().map(Crypto::line));
        let Self { profile, direction, others: (before, after), .. } = self;
        let ms = self.packet_time.as_millis();
        format!(
            "{before}m=audio {port} {profile}{numbers}\r\n{lines}a=ptime:{ms}\r\na=maxptime:120\r\na={direction}\r\n{after}"
        )
    }
}

pub fn encoding(codec: Codec, rate: Rate) -> String {
    match codec {
        Codec::Opus => "opus/48000/2".to_owned(),
        Codec::Efr => "GSM-EFR/8000".to_owned(),
        _ => format!(
            "{}/{}",
            codec.as_str().to_ascii_uppercase(),
            Format::new(codec, rate).clock_hz()
        ),
    }
}

fn attribute<'a>(media: &'a Media, name: &str, payload_type: &str) -> Option<&'a str> {
    let mut values = media
        .attributes
        .iter()
        .filter(|line| line.attribute.eq_ignore_ascii_case(name))
        .filter_map(|line| line.value.as_deref());
    values.find_map(|value| match value.split_once(' ') {
        _ if payload_type.is_empty() => Some(value.trim()),
        Some((number, rest)) if number == payload_type => Some(rest.trim()),
        _ => None,
    })
}

fn codec_named(name: &str) -> Option<Codec> {
    if name.eq_ignore_ascii_case("GSM-EFR") { Some(Codec::Efr) } else { name.parse().ok() }
}

/// Where `a=rtcp` asks for reports (RFC 3605).
fn rtcp_remote(media: &Media, rtp: SocketAddr) -> Option<SocketAddr> {
    let mut words = attribute(media, "rtcp", "")?.split_whitespace();
    let port = words.next()?.parse().ok().filter(|&port| port != 0)?;
    let is_one_host = |address: &IpAddr| {
        address.is_ipv4() == rtp.is_ipv4() && !address.is_unspecified() && !address.is_multicast()
    };
    let address = words.nth(2).and_then(|word| word.parse().ok()).filter(is_one_host);
    Some(SocketAddr::new(address.unwrap_or(rtp.ip()), port))
}

/// The settings of one of the peer's formats, and the `fmtp` that we would answer it with.
fn read_format(
    media: &Media,
    number: &str,
    remote: SocketAddr,
    call: &CallSettings,
) -> Option<(RtpSettings, String)> {
    let usual = || {
        [Codec::Pcmu, Codec::Gsm, Codec::Pcma, Codec::G722]
            .into_iter()
            .find(|codec| Format::usual_payload_type(*codec).to_string() == number)
    };
    let name = attribute(media, "rtpmap", number)
        .map(str::to_owned)
        .or_else(|| usual().map(|codec| encoding(codec, Rate::Hz8000)))?;
    let mut parts = name.split('/');
    let codec = codec_named(parts.next()?)?;
    let hz: u32 = parts.next()?.parse().ok()?;
    let channels = parts.next().unwrap_or("1");
    // Some phones give G.722's true rate, though its clock is 8 kHz by an old error (RFC 3551, 4.5.2).
    let hz = if codec == Codec::G722 && hz == 16_000 { 8000 } else { hz };
    let rate = Rate::try_from(hz).ok().filter(|rate| {
        Format::new(codec, *rate).clock_hz() == hz && (channels == "1" || codec == Codec::Opus)
    })?;
    let mut rtp = RtpSettings {
        payload_type: Some(number.parse().ok()?),
        rate: (codec == Codec::L16).then_some(rate),
        rtcp_remote: rtcp_remote(media, remote),
        ..RtpSettings::new(remote, codec)
    };

    let milliseconds =
        |name| attribute(media, name, "").and_then(|value| value.parse::<f64>().ok());
    let wanted =
        milliseconds("ptime").unwrap_or(20.0).min(milliseconds("maxptime").unwrap_or(60.0));
    let times = Format::packet_times(codec);
    rtp.packet_time =
        Duration::from_millis(*times.iter().rfind(|&&ms| ms as f64 <= wanted).unwrap_or(&times[0]));

    let mut answer =
        if codec == Codec::Opus { vec!["useinbandfec=1".to_owned()] } else { Vec::new() };
    let parameters =
        attribute(media, "fmtp", number).unwrap_or_default().replace(' ', "").to_ascii_lowercase();
    for parameter in parameters.split(';') {
        match parameter.split_once('=').unwrap_or((parameter, "1")) {
            ("maxaveragebitrate", most) if codec == Codec::Opus => {
                rtp.most_bitrate = most.parse().ok();
                continue;
            }
            _ if codec != Codec::Amr => continue,
            ("octet-align", "1") => rtp.octet_align = true,
            ("mode-set", modes) => {
                let modes: Vec<u8> =
                    modes.split(',').map(|it| it.parse().ok()).collect::<Option<_>>()?;
                rtp.amr_mode = modes.iter().copied().max();
                rtp.amr_modes.allowed =
                    modes.iter().fold(0, |set, &mode| set | 1u8.unbounded_shl(mode.into()));
            }
            ("mode-change-neighbor", "1") => {
                rtp.amr_modes.by_neighbours = true;
                continue;
            }
            ("crc" | "robust-sorting", "1") | ("interleaving", _) => return None,
            _ => continue,
        }
        answer.push(parameter.to_owned());
    }
    (call.allows(Role::Dispatcher, codec) && Format::is_available(codec))
        .then_some((rtp, answer.join("; ")))
}

/// Takes the first of the peer's formats that the call allows. `held_at` stands in for the address
/// 0.0.0.0, which is the old way to put a call on hold.
pub fn agree(body: &[u8], call: &CallSettings, held_at: SocketAddr) -> Option<Agreement> {
    // In a multipart body, the description is the part that starts as one.
    let text = String::from_utf8_lossy(body);
    let session = Session::parse(
        text[text.find("v=0")?..]
            .split("\n--")
            .next()?
            .trim_end_matches(['\0', '\r', '\n', ' ', '\t'])
            .as_bytes(),
    )
    .ok()?;
    let refused = |medias: &[Media]| medias.iter().map(refusal).collect();
    let sections = session.medias.iter().enumerate();
    let usable = sections.filter_map(|(index, media)| {
        Some((index, agree_on_audio(&session, media, call, held_at)?))
    });
    // Some phones offer the same audio twice, with SRTP and without.
    let (index, mut agreement) = usable.min_by_key(|(_, agreement)| agreement.crypto.is_none())?;
    agreement.section.others =
        (refused(&session.medias[..index]), refused(&session.medias[index + 1..]));
    Some(agreement)
}

/// The line that refuses a section (RFC 3264, 6). It is well formed even if the peer's was not.
fn refusal(media: &Media) -> String {
    let echo = |field: &str, otherwise: &str| {
        let is_word =
            |word: &&str| !word.is_empty() && word.bytes().all(|it| it.is_ascii_graphic());
        let words: Vec<_> = field.split(' ').filter(is_word).collect();
        if words.is_empty() { otherwise.to_owned() } else { words.join(" ") }
    };
    format!(
        "m={} 0 {} {}\r\n",
        echo(&media.media, "application"),
        echo(&media.proto, "RTP/AVP"),
        echo(&media.fmt, "0")
    )
}

fn agree_on_audio(
    session: &Session,
    media: &Media,
    call: &CallSettings,
    held_at: SocketAddr,
) -> Option<Agreement> {
    // Keys under a plain profile offer SRTP without insisting on it (RFC 8643).
    let crypto = Crypto::of(media);
    let is_usable = match media.proto.as_str() {
        "RTP/AVP" | "RTP/AVPF" => true,
        "RTP/SAVP" | "RTP/SAVPF" => crypto.is_some(),
        _ => false,
    };
    if media.media != "audio" || media.port == 0 || !is_usable {
        return None;
    }
    let address: IpAddr = media
        .connections
        .first()
        .or(session.connection.as_ref())?
        .connection_address
        .parse::<IpAddr>()
        .ok()?
        .to_canonical();
    let remote =
        if address.is_unspecified() { held_at } else { SocketAddr::new(address, media.port) };
    let mut known = media
        .fmt
        .split(' ')
        .filter_map(|number| read_format(media, number, remote, call))
        .filter(|(rtp, _)| rtp.check().is_ok());
    let (mut rtp, fmtp) = known.next()?;

    let clock_hz = rtp.format(call.rate).clock_hz();
    let key_clock = |number| {
        attribute(media, "rtpmap", number)?
            .to_ascii_lowercase()
            .strip_prefix("telephone-event/")?
            .split('/')
            .next()?
            .parse::<u32>()
            .ok()
    };
    let keys = media
        .fmt
        .split(' ')
        .filter_map(|number| Some((number.parse::<u8>().ok()?, key_clock(number)?)));
    let keys = keys
        .filter(|(number, _)| (96..128).contains(number) && Some(*number) != rtp.payload_type)
        .min_by_key(|(_, hz)| *hz != clock_hz);
    rtp.dtmf_payload_type = keys.map(|(number, _)| number);

    let directions = [
        ("sendrecv", "sendrecv"),
        ("sendonly", "recvonly"),
        ("recvonly", "sendonly"),
        ("inactive", "inactive"),
    ];
    let mut lines = media.attributes.iter().chain(&session.attributes);
    let (_, ours) = lines
        .find_map(|line| directions.into_iter().find(|pair| pair.0 == line.attribute))
        .unwrap_or(directions[0]);
    rtp.on_hold = address.is_unspecified() || !ours.starts_with("send");
    rtp.is_away = address.is_unspecified() || ours != "sendrecv";

    let encoding = encoding(rtp.codec, rtp.rate.unwrap_or(call.rate));
    let audio = Listed { number: rtp.audio_payload_type(), encoding, fmtp };
    let section = Section {
        profile: media.proto.to_string(),
        formats: [audio].into_iter().chain(keys.map(Listed::keys)).collect(),
        packet_time: rtp.packet_time,
        direction: ours,
        crypto: None,
        others: Default::default(),
    };
    Some(Agreement { rtp, section, leaves_a_choice: known.next().is_some(), crypto })
}
