//! A dialog (RFC 3261, 12): our requests in it, and the way that they take.

use std::{io, sync::Arc};

use parking_lot::Mutex;
use tracing::info;

use super::{
    address::{Address, Uri},
    client::{Outgoing, Silence},
    digest::Credentials,
    endpoint::Stack,
    flow::{Flow, Transport, Way},
    locate::transport_of,
    message::{Header, Message, header},
    network::Received,
    server::Incoming,
    syntax::token,
};

/// What a peer's request says about whose it is, but for the peer's own tag.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct DialogId {
    pub call_id: String,
    pub own_tag: String,
}

impl DialogId {
    pub fn of_request(request: &Message) -> Self {
        Self { call_id: request.call_id().to_owned(), own_tag: request.tag("To") }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Caller,
    Callee,
}

struct State {
    /// The peer's Contact.
    target: Uri,
    routes: Vec<String>,
    number: u32,
    /// Where the peer, or the proxy next to us, was last heard from.
    heard: Flow,
    /// That flow leads to the next hop, whatever the URI says.
    keeps_to_flow: bool,
    /// The way that answered last, until the target changes.
    proven: Option<Flow>,
    credentials: Credentials,
}

pub struct Dialog {
    stack: Arc<Stack>,
    pub side: Side,
    call_id: String,
    /// From and To of our requests.
    own: String,
    peer: String,
    pub peer_tag: String,
    state: Mutex<State>,
}

impl Dialog {
    /// For an INVITE that has a Contact.
    pub fn as_callee(stack: &Arc<Stack>, invite: &Incoming) -> Option<Arc<Self>> {
        let (request, flow) = (&invite.request, &invite.flow);
        let (target, routes) =
            (request.contact()?, request.list("Record-Route").map(str::to_owned).collect());
        // A phone that has opened a connection itself may listen on no other.
        let is_direct = request.list("Via").count() == 1
            && (flow.transport == Transport::Tls
                || target.place == request.via().map(|via| via.sent_by));
        let logins = stack.network.config.logins(&flow.peer.ip().to_string(), flow.peer);
        let state = State {
            target,
            routes,
            number: 0,
            heard: flow.clone(),
            keeps_to_flow: is_direct && flow.is_reliable(),
            proven: None,
            credentials: Credentials::new(logins),
        };
        Some(Arc::new(Self {
            stack: stack.clone(),
            side: Side::Callee,
            call_id: request.call_id().to_owned(),
            own: format!("{};tag={}", request.get("To")?, invite.own_tag),
            peer: request.get("From")?.to_owned(),
            peer_tag: request.tag("From"),
            state: Mutex::new(state),
        }))
    }

    /// From a response to our INVITE. `keeps_to_flow` for a phone that is reached only the way it registered.
    pub fn as_caller(
        stack: &Arc<Stack>,
        invite: &Message,
        response: &Received,
        credentials: Credentials,
        keeps_to_flow: bool,
    ) -> Option<Arc<Self>> {
        let state = State {
            target: Uri::parse(&invite.uri)?,
            routes: Vec::new(),
            number: invite.number(),
            heard: response.flow.clone(),
            keeps_to_flow,
            proven: None,
            credentials,
        };
        let dialog = Self {
            stack: stack.clone(),
            side: Side::Caller,
            call_id: invite.call_id().to_owned(),
            own: invite.get("From")?.to_owned(),
            peer: response.message.get("To")?.to_owned(),
            peer_tag: response.message.tag("To"),
            state: Mutex::new(state),
        };
        dialog.take_routes(response);
        Some(Arc::new(dialog))
    }

    /// The 2xx has the last word on the route of an early dialog (13.2.2.4).
    pub fn take_routes(&self, response: &Received) {
        let mut routes: Vec<_> = response.message.list("Record-Route").map(str::to_owned).collect();
        routes.reverse();
        self.state.lock().routes = routes;
        self.state.lock().proven = None;
        self.follow(&response.message, &response.flow);
    }

    /// Takes the Contact of a request or a response that refreshes the target (12.2).
    pub fn follow(&self, message: &Message, flow: &Flow) {
        let mut state = self.state.lock();
        if let Some(target) = message.contact().filter(|target| *target != state.target) {
            state.target = target;
            state.proven = None;
            state.keeps_to_flow &= flow.is_reliable();
        }
        state.heard = flow.clone();
    }

    /// The peer has registered over `flow`. That replaces a way from the same host that is closed, or that
    /// was to the same Contact.
    pub fn follow_registration(&self, contact: &Uri, flow: &Flow) {
        let mut state = self.state.lock();
        let is_same_host =
            flow.peer.ip() == state.heard.peer.ip() && flow.transport == state.heard.transport;
        if is_same_host && (!state.heard.is_open() || *contact == state.target) {
            (state.heard, state.keeps_to_flow, state.proven) = (flow.clone(), true, None);
        }
    }

    /// The peer's Contact, and the proxies on the way to it.
    pub fn contact_and_routes(&self) -> (String, Vec<String>) {
        let state = self.state.lock();
        (state.target.to_string(), state.routes.clone())
    }

    /// 12.2.1.1. `draft` has the method, any further headers and the body.
    fn complete(&self, draft: &Message, number: u32) -> Message {
        let state = self.state.lock();
        let (mut uri, mut routes) = (state.target.clone(), state.routes.clone());
        let first = routes.first().and_then(|route| Address::parse(route).uri());
        if let Some(strict) = first.filter(|first| first.parameter("lr").is_none()) {
            routes.remove(0);
            routes.push(format!("<{}>", std::mem::replace(&mut uri, strict)));
        }
        let mut headers: Vec<_> = routes.iter().map(|route| header("Route", route)).collect();
        headers.extend([
            header("From", &self.own),
            header("To", &self.peer),
            header("Call-ID", &self.call_id),
            header("CSeq", format!("{number} {}", draft.method)),
        ]);
        headers.extend(draft.headers.iter().cloned());
        Message { uri: uri.to_string(), headers, ..draft.clone() }
    }

    async fn ways(&self) -> io::Result<Vec<Way>> {
        let (next, heard, direct) = {
            let state = self.state.lock();
            let route = state.routes.first().and_then(|route| Address::parse(route).uri());
            let next = route.clone().unwrap_or_else(|| state.target.clone());
            let keeps = state.keeps_to_flow
                || self.stack.network.config.latch
                || leads_to(&state.heard, &next, route.is_some());
            let direct = keeps.then(|| state.heard.clone()).or_else(|| state.proven.clone());
            (next, state.heard.clone(), direct.filter(Flow::is_open))
        };
        if let Some(flow) = direct {
            return Ok(vec![Way::Open(flow)]);
        }
        // A dialog that began over TLS does not go on in the clear by default.
        let otherwise = Some(heard.transport).filter(|transport| *transport == Transport::Tls);
        let last_resort =
            (heard.is_reliable() && heard.is_open()).then_some(Way::Open(heard.clone()));
        match self.stack.ways_to(&next, otherwise).await {
            Ok(ways) => Ok(ways.into_iter().chain(last_resort).collect()),
            // A name that is known only on the peer's own network, most likely.
            Err(_) if heard.is_open() => Ok(vec![Way::Open(heard)]),
            Err(why) => Err(why),
        }
    }

    /// Gives the final response. Challenges are answered, and an INVITE is acknowledged.
    pub async fn request(self: &Arc<Self>, draft: Message) -> Result<Message, Silence> {
        self.exchange(|| {
            let number = self.next_number();
            self.complete(&draft, number)
        })
        .await
    }

    /// A request that takes the dialog's way, but is not part of it.
    pub async fn request_beside(self: &Arc<Self>, draft: Message) -> Result<Message, Silence> {
        let (call_id, tag) = (token(), token());
        let untagged = |value: &str| {
            Address::parse(value).uri().map(|uri| format!("<{uri}>")).unwrap_or_default()
        };
        self.exchange(|| {
            let mut request = self.complete(&draft, self.next_number());
            for Header { name, value } in &mut request.headers {
                match name.as_str() {
                    "From" => *value = format!("{};tag={tag}", untagged(value)),
                    "To" => *value = untagged(value),
                    "Call-ID" => value.clone_from(&call_id),
                    _ => {}
                }
            }
            request
        })
        .await
    }

    fn next_number(&self) -> u32 {
        let mut state = self.state.lock();
        state.number += 1;
        state.number
    }

    async fn exchange(self: &Arc<Self>, make: impl Fn() -> Message) -> Result<Message, Silence> {
        self.state.lock().credentials.start_request();
        loop {
            let mut request = make();
            self.state.lock().credentials.sign(&mut request);
            let (outgoing, Received { message: response, flow }) = self.transact(request).await?;
            let method = outgoing.request.method.clone();
            if response.is_success() && matches!(method.as_str(), "INVITE" | "UPDATE") {
                self.follow(&response, &flow);
            }
            match method.as_str() {
                "INVITE" if response.is_success() => self.acknowledge(outgoing, |_| {}).await?,
                "INVITE" => outgoing.acknowledge_refusal(&response),
                _ => {}
            }
            if !self.state.lock().credentials.learn(&response) {
                return Ok(response);
            }
        }
    }

    async fn transact(&self, request: Message) -> Result<(Outgoing, Received), Silence> {
        let (ways, mut failure) =
            (self.ways().await?, Silence("there is no way to the peer".to_owned()));
        for (index, way) in ways.iter().enumerate() {
            let attempt = async {
                let flow = self.stack.network.open(way).await?;
                let mut outgoing =
                    self.stack.send(request.clone(), flow, ways.len() - index - 1)?;
                let response = outgoing.final_response().await?;
                Ok((outgoing, response))
            };
            match attempt.await {
                Ok(answered) => {
                    self.state.lock().proven = Some(answered.0.flow.clone());
                    return Ok(answered);
                }
                Err(silence) => failure = silence,
            }
        }
        self.state.lock().proven = None;
        Err(failure)
    }

    /// Acknowledges the 2xx to `invite`, and its repeats. `stray` is shown those of other phones that a
    /// proxy has rung.
    pub async fn acknowledge(
        &self,
        invite: Outgoing,
        mut stray: impl FnMut(Received) + Send + 'static,
    ) -> io::Result<()> {
        let (flow, ack) = self.send_ack(&invite.request).await?;
        let peer_tag = self.peer_tag.clone();
        invite.linger(move |response| {
            if response.message.tag("To") != peer_tag {
                stray(response);
            } else if let Err(why) = flow.send(&ack) {
                info!(peer = %flow, %why, "an ACK could not be repeated");
            }
        });
        Ok(())
    }

    /// Gives what was sent, and which way.
    pub async fn send_ack(&self, invite: &Message) -> io::Result<(Flow, Vec<u8>)> {
        // 13.2.2.4: it has the credentials of the INVITE.
        let signed = [invite.copy("Authorization"), invite.copy("Proxy-Authorization")].concat();
        let mut ack = self.complete(&Message::request("ACK", "", signed), invite.number());
        let mut failure = io::Error::other("there is no way to the peer");
        for way in self.ways().await? {
            match self.stack.network.open(&way).await {
                Ok(flow) => {
                    self.stack.stamp(&mut ack, &flow)?;
                    let bytes = ack.to_bytes();
                    return flow.send(&bytes).map(|()| (flow, bytes));
                }
                Err(why) => failure = why,
            }
        }
        Err(failure)
    }
}

/// Whether a connection is one to the host of `next`. One that a proxy has opened comes from another port
/// than its Record-Route names.
fn leads_to(flow: &Flow, next: &Uri, is_proxy: bool) -> bool {
    let Some(place) = next.place.as_ref().filter(|_| flow.is_reliable()) else { return false };
    let has_port = place.port.unwrap_or(flow.transport.usual_port()) == flow.peer.port();
    let has_transport = transport_of(next).is_ok_and(|named| named == Some(flow.transport));
    place.ip() == Some(flow.peer.ip()) && (has_port || is_proxy && has_transport)
}
