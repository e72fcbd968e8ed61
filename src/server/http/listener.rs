//! The API's socket, with or without TLS.

use std::{
    io,
    net::{SocketAddr, TcpListener},
    sync::Arc,
};

use axum_server::{
    accept::NoDelayAcceptor,
    tls_rustls::{RustlsAcceptor, RustlsConfig},
};

use super::{
    api::{Api, PATIENCE},
    handlers,
};
use crate::server::{config::Config, peers::IDLE};

pub struct Listener {
    socket: TcpListener,
    tls: Option<RustlsConfig>,
}

async fn load(config: &Config) -> io::Result<Option<RustlsConfig>> {
    let Some((certificate, key)) = &config.tls else { return Ok(None) };
    let tls = RustlsConfig::from_pem_file(certificate, key).await.map_err(|why| {
        io::Error::other(format!(
            "cannot use {} and {} for TLS: {why}",
            certificate.display(),
            key.display()
        ))
    })?;
    // HTTP/2 has no such limits here, so it is not offered.
    let mut settings = (*tls.get_inner()).clone();
    settings.alpn_protocols = vec![b"http/1.1".to_vec()];
    tls.reload_from_config(Arc::new(settings));
    Ok(Some(tls))
}

/// The one that a listener is using, if any.
pub struct Certificate(Option<RustlsConfig>);

impl Certificate {
    /// Says whether there is one.
    pub async fn reload(&self, config: &Config) -> io::Result<bool> {
        let Some((used, new)) = self.0.as_ref().zip(load(config).await?) else { return Ok(false) };
        used.reload_from_config(new.get_inner());
        Ok(true)
    }
}

impl Listener {
    pub fn certificate(&self) -> Certificate {
        Certificate(self.tls.clone())
    }

    pub async fn bind(config: &Config) -> io::Result<Self> {
        let tls = load(config).await?;
        let bound = tokio::net::TcpListener::bind(config.listen)
            .await
            .and_then(tokio::net::TcpListener::into_std);
        Ok(Self {
            socket: bound.map_err(|why| {
                io::Error::other(format!("cannot listen on {}: {why}", config.listen))
            })?,
            tls,
        })
    }

    pub fn port(&self) -> io::Result<u16> {
        Ok(self.socket.local_addr()?.port())
    }

    pub fn url(&self) -> String {
        let address =
            self.socket.local_addr().map(|address| address.to_string()).unwrap_or_default();
        format!("{}://{address}", if self.tls.is_some() { "https" } else { "http" })
    }

    pub fn serve(self, api: Api) -> io::Result<()> {
        let router =
            handlers::router(Arc::new(api)).into_make_service_with_connect_info::<SocketAddr>();
        let mut server =
            axum_server::from_tcp(self.socket)?.http1_only().first_request_timeout(PATIENCE);
        server.http_builder().http1().header_read_timeout(IDLE);
        match self.tls {
            Some(tls) => tokio::spawn(
                server.acceptor(RustlsAcceptor::new(tls).acceptor(NoDelayAcceptor)).serve(router),
            ),
            None => tokio::spawn(server.acceptor(NoDelayAcceptor).serve(router)),
        };
        Ok(())
    }
}
