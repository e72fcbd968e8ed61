//! Who may use the API: holders of the token or, without one, programs on this machine.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use percent_encoding::percent_decode;
use subtle::ConstantTimeEq;

use super::api::Api;
use crate::{
    Name,
    server::{
        peers::{HOPS_HEADER, NODE_HEADER, Sender},
        problem::Problem,
    },
};

pub async fn guard(State(api): State<Arc<Api>>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    match &api.node.config.token {
        _ if request.uri().path() == "/healthz" => {}
        _ if sender(&api, headers).is_some() => {}
        Some(token) if !bears(headers, token) => {
            let problem = Problem::new(
                StatusCode::UNAUTHORIZED,
                "send the token as `Authorization: Bearer TOKEN`",
            );
            return ([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response();
        }
        None if is_from_a_web_page(&request) => {
            return Problem::new(StatusCode::FORBIDDEN, "without a token, the API takes no requests from web pages or under another host name").into_response();
        }
        _ => {}
    }
    next.run(request).await
}

/// The node that a request comes from, if it comes from one.
pub fn sender(api: &Api, headers: &HeaderMap) -> Option<Sender> {
    let key = api.peers.key()?;
    let name = headers.get(NODE_HEADER).filter(|_| bears(headers, key))?;
    let node = Name::new(&percent_decode(name.as_bytes()).decode_utf8().ok()?).ok()?;
    let hops = headers.get(HOPS_HEADER).and_then(|hops| hops.to_str().ok()?.parse().ok());
    Some(Sender { node, hops: hops.unwrap_or(0) })
}

fn bears(headers: &HeaderMap, token: &str) -> bool {
    let given =
        headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    given.is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case("bearer")
            && given.trim().as_bytes().ct_eq(token.as_bytes()).into()
    })
}

/// A browser names the page that asks. A page that has pointed its own host name at loopback gets
/// round that, but cannot hide the name.
fn is_from_a_web_page(request: &Request) -> bool {
    let headers = request.headers();
    let is_loopback = |authority: &Authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
    };
    let is_foreign_host = match headers.get(header::HOST) {
        Some(host) => {
            !Authority::try_from(host.as_bytes()).is_ok_and(|authority| is_loopback(&authority))
        }
        None => request.uri().authority().is_some_and(|authority| !is_loopback(authority)),
    };
    is_foreign_host
        || headers.contains_key(header::ORIGIN)
        || headers.get("sec-fetch-site").is_some_and(|site| site != "none")
}
