//! The DTLS handshake that gives SRTP its keys (RFC 5764).

use std::io::{self, Read, Write};

use base64::prelude::*;
use openssl::{
    asn1::Asn1Time,
    bn::BigNum,
    ec::{EcGroup, EcKey},
    error::ErrorStack,
    hash::MessageDigest,
    nid::Nid,
    pkey::PKey,
    ssl::{
        ErrorCode, Ssl, SslContext, SslMethod, SslOptions, SslStream, SslVerifyMode, SslVersion,
    },
    x509::{X509, X509Name},
};

const MTU: u32 = 1200;
const KEY: usize = 16;
const SALT: usize = 14;

/// A certificate of this process's own making. Browsers know it by its fingerprint alone.
pub struct Identity {
    context: SslContext,
    pub fingerprint: Vec<u8>,
}

impl Identity {
    pub fn new() -> Result<Self, ErrorStack> {
        let key = PKey::from_ec_key(EcKey::generate(&*EcGroup::from_curve_name(
            Nid::X9_62_PRIME256V1,
        )?)?)?;
        let mut name = X509Name::builder()?;
        name.append_entry_by_nid(Nid::COMMONNAME, "vgcs")?;
        let (name, mut certificate) = (name.build(), X509::builder()?);
        certificate.set_version(2)?;
        certificate
            .set_serial_number(&*BigNum::from_u32(fastrand::u32(1..))?.to_asn1_integer()?)?;
        certificate.set_subject_name(&name)?;
        certificate.set_issuer_name(&name)?;
        certificate.set_not_before(&*Asn1Time::from_unix(0)?)?;
        certificate.set_not_after(&*Asn1Time::days_from_now(36_500)?)?;
        certificate.set_pubkey(&key)?;
        certificate.sign(&key, MessageDigest::sha256())?;
        let certificate = certificate.build();

        let mut context = SslContext::builder(SslMethod::dtls())?;
        context.set_min_proto_version(Some(SslVersion::DTLS1_2))?;
        context.set_options(
            SslOptions::NO_QUERY_MTU | SslOptions::NO_TICKET | SslOptions::NO_RENEGOTIATION,
        );
        context.set_tlsext_use_srtp("SRTP_AES128_CM_SHA1_80")?;
        context.set_certificate(&certificate)?;
        context.set_private_key(&key)?;
        let fingerprint = certificate.digest(MessageDigest::sha256())?.to_vec();
        Ok(Self { context: context.build(), fingerprint })
    }

    /// For a browser whose certificate has this fingerprint.
    pub fn expect(&self, fingerprint: Vec<u8>) -> Result<Dtls, ErrorStack> {
        let mut ssl = Ssl::new(&self.context)?;
        ssl.set_mtu(MTU)?;
        ssl.set_accept_state();
        let mode = SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT;
        ssl.set_verify_callback(mode, move |_, store| {
            let shown = store.current_cert().and_then(|it| it.digest(MessageDigest::sha256()).ok());
            store.error_depth() > 0 || shown.is_some_and(|shown| *shown == *fingerprint)
        });
        Ok(Dtls { stream: SslStream::new(ssl, Datagrams::default())?, has_keys: false })
    }
}

#[derive(Default)]
struct Datagrams {
    incoming: Option<Vec<u8>>,
    outgoing: Vec<Vec<u8>>,
}

impl Read for Datagrams {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.incoming.take().ok_or(io::ErrorKind::WouldBlock)?.as_slice().read(buffer)
    }
}

impl Write for Datagrams {
    fn write(&mut self, datagram: &[u8]) -> io::Result<usize> {
        self.outgoing.push(datagram.to_vec());
        Ok(datagram.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub enum Progress {
    None,
    /// Each a master key and salt in base64.
    Keys {
        ours: String,
        theirs: String,
    },
    Closed,
}

pub struct Dtls {
    stream: SslStream<Datagrams>,
    has_keys: bool,
}

impl Dtls {
    /// Without a datagram, it repeats what may have been lost.
    pub fn advance(&mut self, datagram: Option<&[u8]>) -> Result<Progress, String> {
        self.stream.get_mut().incoming = datagram.map(<[u8]>::to_vec);
        let outcome = match self.has_keys {
            true => self.stream.ssl_read(&mut [0; MTU as usize]).map(drop),
            false => self.stream.do_handshake(),
        };
        match outcome {
            Ok(()) if !std::mem::replace(&mut self.has_keys, true) => self.keys(),
            Ok(()) => Ok(Progress::None),
            Err(why) if why.code() == ErrorCode::WANT_READ => Ok(Progress::None),
            Err(why) if why.code() == ErrorCode::ZERO_RETURN => Ok(Progress::Closed),
            Err(why) => Err(why.to_string()),
        }
    }

    /// RFC 5764, 4.2.
    fn keys(&self) -> Result<Progress, String> {
        let (ssl, mut material) = (self.stream.ssl(), [0; 2 * (KEY + SALT)]);
        ssl.selected_srtp_profile().ok_or("the browser has no SRTP_AES128_CM_SHA1_80")?;
        ssl.export_keying_material(&mut material, "EXTRACTOR-dtls_srtp", None)
            .map_err(|why| why.to_string())?;
        let (keys, salts) = material.split_at(2 * KEY);
        let [theirs, ours] = [0, 1].map(|side| {
            BASE64_STANDARD
                .encode([&keys[side * KEY..][..KEY], &salts[side * SALT..][..SALT]].concat())
        });
        Ok(Progress::Keys { ours, theirs })
    }

    pub fn close(&mut self) {
        // Before the handshake is over, there is nobody to tell.
        drop(self.stream.shutdown());
    }

    pub fn take_outgoing(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.stream.get_mut().outgoing)
    }
}
