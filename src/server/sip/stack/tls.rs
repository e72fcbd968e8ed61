//! Certificates: ours, and those that peers must show.

use std::{error::Error, io, path::Path, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig,
    SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ParsedCertificate, WebPkiClientVerifier},
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::server::config::SipTls;

type Failure = Box<dyn Error + Send + Sync>;

#[derive(Clone)]
pub struct Tls {
    pub acceptor: Option<TlsAcceptor>,
    /// There is none without any authority.
    pub connector: Option<TlsConnector>,
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Failure> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match read {
        Ok(all) if all.is_empty() => {
            Err(format!("{} holds no PEM certificate", path.display()).into())
        }
        read => read.map_err(|why| format!("{}: {why}", path.display()).into()),
    }
}

impl Tls {
    pub fn load(config: &SipTls) -> io::Result<Self> {
        Self::read(config).map_err(|why| {
            let why = why.to_string();
            let is_old = why.contains("UnsupportedCertVersion");
            let why = if is_old {
                "the certificate is of X.509 version 1; make one with a subjectAltName"
            } else {
                &why
            };
            io::Error::other(format!("cannot use [sip.tls]: {why}"))
        })
    }

    fn read(config: &SipTls) -> Result<Self, Failure> {
        #[allow(deprecated, reason = "the other provider needs a long C build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let listed = config.authority.as_deref().map(certificates).transpose()?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(
            listed.clone().unwrap_or_else(|| rustls_native_certs::load_native_certs().certs),
        );
        let roots = Arc::new(roots);
        let identity = config.identity.as_ref().map(|(certificate, key)| {
            let private = PrivateKeyDer::from_pem_file(key)
                .map_err(|why| format!("{}: {why}", key.display()))?;
            Ok::<_, Failure>((certificates(certificate)?, private))
        });
        let identity = identity.transpose()?;

        let mut tls = Self { acceptor: None, connector: None };
        if let Some((chain, key)) = &identity {
            let server = ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()?;
            let server = match config.require_client_certificate {
                true => server.with_client_cert_verifier(
                    WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
                        .build()?,
                ),
                false => server.with_no_client_auth(),
            };
            tls.acceptor =
                Some(Arc::new(server.with_single_cert(chain.clone(), key.clone_key())?).into());
        }
        if !roots.is_empty() {
            let usual =
                WebPkiServerVerifier::builder_with_provider(roots, provider.clone()).build()?;
            let client = ClientConfig::builder_with_provider(provider)
                .with_safe_default_protocol_versions()?
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(Verifier {
                    usual,
                    listed: listed.unwrap_or_default(),
                }));
            let client = match identity {
                Some((chain, key)) => client.with_client_auth_cert(chain, key)?,
                None => client.with_no_client_auth(),
            };
            tls.connector = Some(Arc::new(client).into());
        }
        Ok(tls)
    }
}

/// The usual checks, except that a self-signed certificate in `authority` may be a peer's own, as it is
/// on many a PBX.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    listed: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.usual.verify_server_cert(own, chain, name, ocsp, now) {
            // Its dates have been checked by the time that it is found to be an authority's.
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(_)))
                if self.listed.contains(own) =>
            {
                verify_server_name(&ParsedCertificate::try_from(own)?, name)
                    .map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls12_signature(message, own, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls13_signature(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
