//! Bringing a browser into a call, and taking it out when it is gone.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use base64::prelude::*;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{runtime::Handle, sync::mpsc};
use tracing::{info, warn};

use super::{
    dtls::Identity,
    leg::{Leg, Notice},
    sdp::Offer,
    stun::Credentials,
};
use crate::{
    CallPriority, Error, Invalid, Name, Participant, Refusal, Role,
    input::{Fields, Mistake},
    rtp::route_to,
    server::{
        calls::{Asked, Calls},
        node::Node,
        problem::Problem,
        requests::{NewBrowser, NewParticipant, Patch},
        secret::secret,
    },
};

/// An address that is never in use (RFC 5737). Nothing is sent to it.
const ANYWHERE: ([u8; 4], u16) = ([192, 0, 2, 1], 9);

pub struct Gateway {
    calls: Arc<dyn Calls>,
    node: Arc<Node>,
    identity: Identity,
    /// A thread of its own, so that no large answer of the API holds audio up.
    packets: Handle,
}

/// A browser's place in a call.
struct Seat {
    calls: Arc<dyn Calls>,
    call: Name,
    who: Name,
    role: Role,
    /// The `remote` of its stream, by which it is told from a later one of the same name.
    address: SocketAddr,
}

fn asked<T>(
    body: &Value,
    read: impl FnOnce(Fields) -> Result<T, Mistake>,
) -> Result<Asked<T>, Problem> {
    let what = Fields::new(Vec::new(), body.clone()).and_then(read)?;
    Ok(Asked { what, written: body.to_string().into(), via: None })
}

impl Gateway {
    pub fn start(calls: Arc<dyn Calls>, node: Arc<Node>) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let packets = runtime.handle().clone();
        std::thread::Builder::new()
            .name("vgcs-webrtc".to_owned())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        Ok(Self { calls, node, identity: Identity::new().map_err(io::Error::other)?, packets })
    }

    /// Gives what a join does, and the SDP `answer`.
    pub async fn join(
        &self,
        call: Name,
        new: NewBrowser,
        client: IpAddr,
    ) -> Result<Value, Problem> {
        let offer =
            Offer::read(&new.offer).map_err(|why| Error::from(Invalid::in_field("offer", why)))?;
        let port = self.open_port(call, &new.participant, client).await?;
        let outer = SocketAddr::new(port.local.ip(), port.local.port() + 1);
        let ice = Credentials {
            fragment: secret().map_err(Error::from)?[..8].to_owned(),
            password: secret().map_err(Error::from)?,
        };
        let answer =
            offer.answer(self.node.streams.advertised(outer), &ice, &self.identity.fingerprint);
        let dtls = self.identity.expect(offer.fingerprint).map_err(Problem::unavailable)?;

        // Until the handshake has given keys, nobody has these.
        let key = || secret().map(|text| BASE64_STANDARD.encode(&text[..30])).map_err(Error::from);
        let Participant { name: who, role, .. } = new.participant;
        let mut body = json!(new.participant);
        body["rtp"] = json!({
            "remote": port.local, "codec": "opus", "payload_type": offer.opus, "packet_time": "10ms",
            "srtp": { "send_key": key()?, "receive_key": key()? },
        });
        let mut joined = json!(self.calls.join(call, asked(&body, NewParticipant::read)?).await?);
        let local =
            SocketAddr::deserialize(&joined["rtp"]["local"]).map_err(Problem::unavailable)?;
        let seat = Seat { calls: self.calls.clone(), call, who, role, address: port.local };
        let (notices, inbox) = mpsc::unbounded_channel();
        let leg = Leg {
            call: self.without_nat(local, port.local),
            port,
            ice,
            dtls,
            sends: offer.sends,
            notices,
        };
        let running = self.packets.spawn(leg.run());
        tokio::spawn(async move {
            seat.follow(inbox).await;
            let why = running
                .await
                .map_err(io::Error::other)
                .flatten()
                .unwrap_or_else(|why| why.to_string());
            info!(call = call.as_str(), who = who.as_str(), why, "a browser's connection ended");
            seat.send(json!({ "do": "leave", "who": who })).await;
        });
        joined["answer"] = answer.into();
        Ok(joined)
    }

    /// A port of this node's own is reached directly, whatever address others are told.
    fn without_nat(&self, told: SocketAddr, own: SocketAddr) -> SocketAddr {
        let is_ours = Some(told.ip()) == self.node.config.advertise;
        SocketAddr::new(if is_ours { own.ip() } else { told.ip() }, told.port())
    }

    async fn open_port(
        &self,
        call: Name,
        participant: &Participant,
        client: IpAddr,
    ) -> Result<crate::rtp::Port, Problem> {
        // Firefox sends no media to loopback, and behind a proxy every browser seems to be there.
        let outward =
            Some(ANYWHERE.into()).filter(|it| client.is_loopback() && route_to(*it).is_ok());
        let way = Some(outward.unwrap_or(SocketAddr::new(client, 9)))
            .filter(|_| self.node.config.rtp_address.is_none());
        if let Ok(port) = self.node.claim_port(way, CallPriority::Level4) {
            return Ok(port);
        }
        let state = json!(self.calls.describe(call, None).await?);
        if self.calls.participant(call, participant.name, None).await.is_ok() {
            return Err(Refusal::AlreadyJoined.into());
        }
        let level = CallPriority::deserialize(&state["call_priority"]).unwrap_or_default();
        Ok(self.node.claim_port(way, level.lifted_by(state["emergency"] == true))?)
    }
}

impl Seat {
    async fn follow(&self, mut inbox: mpsc::UnboundedReceiver<Notice>) {
        while let Some(notice) = inbox.recv().await {
            match (notice, self.role) {
                (Notice::Keys { ours, theirs }, _) => {
                    if let Err(problem) = self.set_keys(&ours, &theirs).await {
                        return self.warn(&problem);
                    }
                }
                (Notice::Quiet, Role::Dispatcher) => {
                    self.send(json!({ "do": "talk-stop", "who": self.who })).await
                }
                (Notice::Quiet, _) => {
                    self.send(json!({ "do": "uplink-release", "who": self.who })).await
                }
            }
        }
    }

    async fn set_keys(&self, ours: &str, theirs: &str) -> Result<(), Problem> {
        self.check_is_ours().await?;
        let body = json!({ "rtp": { "srtp": { "send_key": ours, "receive_key": theirs } } });
        self.calls.change(self.call, self.who, asked(&body, |it| Patch::read(it, self.who))?).await
    }

    async fn check_is_ours(&self) -> Result<(), Problem> {
        let participant = json!(self.calls.participant(self.call, self.who, None).await?);
        let is_ours = participant["rtp"]["remote"] == json!(self.address);
        if is_ours { Ok(()) } else { Err(Refusal::UnknownParticipant.into()) }
    }

    /// It waits for a call that is between two anchors.
    async fn send(&self, command: Value) {
        let attempt = async || {
            self.check_is_ours().await?;
            self.calls.command(self.call, asked(&command, Fields::command)?).await
        };
        for attempts_left in (0..20).rev() {
            match attempt().await {
                Err(problem) if problem.is_unavailable() && attempts_left > 0 => {}
                Err(problem) if problem.reason.is_none() => return self.warn(&problem),
                _ => return,
            }
            tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        }
    }

    fn warn(&self, problem: &Problem) {
        warn!(
            call = self.call.as_str(),
            who = self.who.as_str(),
            problem = problem.error,
            "a browser's request was not carried out"
        );
    }
}
