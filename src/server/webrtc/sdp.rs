//! A browser's offer of one audio stream, and our answer (RFC 8829).

use std::net::SocketAddr;

use super::stun::Credentials;

pub struct Offer {
    /// SHA-256 of the certificate that it will show.
    pub fingerprint: Vec<u8>,
    pub opus: u8,
    /// If not, it only listens.
    pub sends: bool,
    mid: String,
}

impl Offer {
    pub fn read(text: &str) -> Result<Self, &'static str> {
        let lines = || text.lines().map(str::trim);
        let values = |name: &'static str| lines().filter_map(move |line| line.strip_prefix(name));
        if values("m=").count() != 1 || values("m=audio ").count() != 1 {
            return Err("offer one audio stream and nothing else");
        }
        if values("a=setup:").any(|role| role == "passive") {
            return Err("the bridge is the DTLS server, so offer `actpass` or `active`");
        }
        let fingerprint = values("a=fingerprint:").find_map(|value| {
            let (_, digits) =
                value.split_once(' ').filter(|it| it.0.eq_ignore_ascii_case("sha-256"))?;
            hex::decode(digits.replace(':', "")).ok()
        });
        let opus = values("a=rtpmap:").find_map(|value| {
            let (number, name) = value.split_once(' ')?;
            number.parse().ok().filter(|_| name.to_ascii_lowercase().starts_with("opus/48000"))
        });
        let is_token = |mid: &&str| mid.bytes().all(|byte| byte.is_ascii_graphic());
        Ok(Self {
            fingerprint: fingerprint.ok_or("it has no SHA-256 fingerprint")?,
            opus: opus.ok_or("it has no Opus")?,
            sends: !lines().any(|line| line == "a=recvonly"),
            mid: values("a=mid:").find(is_token).ok_or("it has no `mid`")?.to_owned(),
        })
    }

    pub fn answer(&self, address: SocketAddr, ice: &Credentials, fingerprint: &[u8]) -> String {
        let (Self { opus, mid, .. }, ip, port) = (self, address.ip(), address.port());
        let family = if ip.is_ipv4() { "IP4" } else { "IP6" };
        let fingerprint: Vec<_> = fingerprint.iter().map(|octet| format!("{octet:02X}")).collect();
        let lines = [
            "v=0".to_owned(),
            format!("o=- {} 1 IN {family} {ip}", fastrand::u32(..)),
            "s=-".to_owned(),
            "t=0 0".to_owned(),
            "a=ice-lite".to_owned(),
            format!("a=group:BUNDLE {mid}"),
            format!("m=audio {port} UDP/TLS/RTP/SAVPF {opus}"),
            format!("c=IN {family} {ip}"),
            format!("a=mid:{mid}"),
            format!("a=ice-ufrag:{}", ice.fragment),
            format!("a=ice-pwd:{}", ice.password),
            format!("a=fingerprint:sha-256 {}", fingerprint.join(":")),
            "a=setup:passive".to_owned(),
            (if self.sends { "a=sendrecv" } else { "a=sendonly" }).to_owned(),
            "a=rtcp-mux".to_owned(),
            format!("a=rtpmap:{opus} opus/48000/2"),
            format!("a=fmtp:{opus} minptime=10;useinbandfec=1"),
            "a=ptime:10".to_owned(),
            format!("a=candidate:1 1 udp 2130706431 {ip} {port} typ host"),
            "a=end-of-candidates".to_owned(),
        ];
        lines.join("\r\n") + "\r\n"
    }
}
