//! Who may use the API: holders of the token or of a session or, without a token, programs on this machine.
//! No web page may but the console.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Instant,
};

use axum::{
    extract::{ConnectInfo, Request, State},
    http::{Extensions, HeaderMap, HeaderValue, Method, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use percent_encoding::percent_decode;
use subtle::ConstantTimeEq;

use super::{api::Api, console, sessions::Ticket};
use crate::{
    Name,
    server::{
        peers::{HOPS_HEADER, NODE_HEADER, Sender},
        problem::Problem,
    },
};

pub async fn guard(State(api): State<Arc<Api>>, mut request: Request, next: Next) -> Response {
    let mut response = match admit(&api, &request) {
        Ok(ticket) => {
            ticket.map(|ticket| request.extensions_mut().insert(ticket));
            next.run(request).await
        }
        Err(problem) if problem.status == StatusCode::UNAUTHORIZED => {
            ([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response()
        }
        Err(problem) => problem.into_response(),
    };
    for (name, value) in
        [(header::X_CONTENT_TYPE_OPTIONS, "nosniff"), (header::CACHE_CONTROL, "no-store")]
    {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Gives the session, if that is what lets the request in.
fn admit(api: &Api, request: &Request) -> Result<Option<Ticket>, Problem> {
    let (headers, path) = (request.headers(), request.uri().path());
    if path == "/healthz" || sender(api, headers).is_some() {
        return Ok(None);
    }
    let is_foreign = !console::is_part(path) && is_from_another_site(request);
    let Some(token) = &api.node.config.token else {
        let why = "without a token, the API takes no requests from other web pages or under another host name";
        return if is_foreign || !is_for_loopback(request) {
            Err(Problem::new(StatusCode::FORBIDDEN, why))
        } else {
            Ok(None)
        };
    };
    let is_sign_in = path == "/v1/session" && request.method() == Method::POST && !is_foreign;
    if console::is_part(path) || is_sign_in {
        return Ok(None);
    }
    if let Some(guess) = bearer(headers) {
        let (from, is_right) = (client_of(request.extensions()), bears(headers, token));
        api.sessions.bearers.lock().check(from, guess, is_right, Instant::now())?;
        if is_right {
            return Ok(None);
        }
    }
    let ticket = api.sessions.ticket(headers).filter(|_| !is_foreign);
    ticket.map(Some).ok_or_else(|| {
        Problem::new(StatusCode::UNAUTHORIZED, "send the token as `Authorization: Bearer TOKEN`")
    })
}

/// The node that a request comes from, if it comes from one.
pub fn sender(api: &Api, headers: &HeaderMap) -> Option<Sender> {
    let key = api.peers.key()?;
    let name = headers.get(NODE_HEADER).filter(|_| bears(headers, key))?;
    let node = Name::new(&percent_decode(name.as_bytes()).decode_utf8().ok()?).ok()?;
    let hops = headers.get(HOPS_HEADER).and_then(|hops| hops.to_str().ok()?.parse().ok());
    Some(Sender { node, hops: hops.unwrap_or(0) })
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, given) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(given.trim())
}

fn bears(headers: &HeaderMap, token: &str) -> bool {
    bearer(headers).is_some_and(|given| given.as_bytes().ct_eq(token.as_bytes()).into())
}

fn host(request: &Request) -> Option<&[u8]> {
    let named = request.headers().get(header::HOST).map(HeaderValue::as_bytes);
    named.or(request.uri().authority().map(|it| it.as_str().as_bytes()))
}

/// A page that has pointed its own host name at loopback cannot hide the name.
fn is_for_loopback(request: &Request) -> bool {
    let is_loopback = |authority: Authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || host.parse::<IpAddr>().is_ok_and(|it| it.is_loopback())
    };
    host(request).is_none_or(|host| Authority::try_from(host).is_ok_and(is_loopback))
}

/// A browser says where the page that asks is from, or at least names it.
fn is_from_another_site(request: &Request) -> bool {
    let headers = request.headers();
    let is_own = |origin: &HeaderValue| {
        let named = origin.to_str().ok().and_then(|it| it.split_once("://"));
        named.is_some_and(|(_, name)| Some(name.as_bytes()) == host(request))
    };
    match headers.get("sec-fetch-site") {
        Some(site) if site == "same-origin" => false,
        Some(site) if site != "none" => true,
        _ => headers.get(header::ORIGIN).is_some_and(|origin| !is_own(origin)),
    }
}

pub fn client_of(extensions: &Extensions) -> IpAddr {
    let address = extensions.get::<ConnectInfo<SocketAddr>>();
    address.map_or(Ipv4Addr::LOCALHOST.into(), |it| it.ip().to_canonical())
}
