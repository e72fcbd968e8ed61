//! This node's engine and ports: a thin layer over the channel API.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use super::{
    recorder::Failures,
    streams::{Stream, Streams},
};
use crate::{
    CallHandle, CallState, Command, Engine, EventKind, Name, Participant, Refusal, RtpPorts,
    RtpSettings,
    engine::gauges::Histogram,
    rtp::Endpoint,
    server::{
        config::Config,
        problem::Problem,
        requests::{
            CallView, Caused, Joined, NewCall, NewParticipant, ParticipantView, StreamView,
        },
    },
};

pub struct Node {
    pub config: Config,
    pub engine: Engine,
    pub ports: RtpPorts,
    pub streams: Streams,
    pub draining: AtomicBool,
    pub grant_time: Histogram,
    pub recording: Option<Arc<Failures>>,
}

impl Node {
    pub fn new(
        config: Config,
        engine: Engine,
        recording: Option<Arc<Failures>>,
    ) -> io::Result<Self> {
        if let Some(address) = config.rtp_address {
            std::net::UdpSocket::bind((address, 0))
                .map_err(|why| io::Error::other(format!("cannot use {address} for RTP: {why}")))?;
        }
        let ports = RtpPorts::new(config.rtp_address, config.rtp_ports.clone())
            .map_err(io::Error::other)?;
        Ok(Self {
            streams: Streams::new(config.advertise),
            config,
            engine,
            ports,
            draining: false.into(),
            grant_time: Histogram::default(),
            recording,
        })
    }

    pub fn call(&self, id: &Name) -> Result<CallHandle, Problem> {
        self.engine.call(id).ok_or(Refusal::NoCall.into())
    }

    /// The id that the call would have.
    pub fn id_of(&self, new: &NewCall) -> Result<Name, Problem> {
        match new {
            NewCall::Open { id, .. } => Ok(*id),
            NewCall::SetUp(setup) => Ok(self.engine.reference(setup)?),
        }
    }

    /// Gives the call, and whether it is new.
    pub fn create(&self, new: &NewCall) -> Result<(CallHandle, bool), Problem> {
        let is_new = self.engine.call(&self.id_of(new)?).is_none();
        if is_new && self.is_draining() {
            return Err(Problem::unavailable("the bridge is shutting down"));
        }
        let call = match new {
            NewCall::Open { id, settings } => self.engine.open(*id, settings.clone()),
            NewCall::SetUp(setup) => self.engine.set_up(setup),
        };
        Ok((call?, is_new))
    }

    pub async fn view(&self, call: &CallHandle) -> Result<CallView, Problem> {
        let CallState { at_ms, established, call_priority, emergency, talker, participants } =
            call.state()?.await?;
        let (id, mut streams) = (call.id(), self.streams.views(&call.id()));
        let participants = participants
            .into_iter()
            .map(|state| ParticipantView { rtp: streams.remove(&state.participant.name), state });
        let (participants, settings) = (participants.collect(), call.settings().clone());
        Ok(CallView {
            id,
            anchor: None,
            at_ms,
            established,
            call_priority,
            emergency,
            talker,
            participants,
            settings,
        })
    }

    pub async fn views(&self) -> Vec<CallView> {
        let mut calls = Vec::new();
        for call in self.engine.calls() {
            // One that has just ended is left out.
            calls.extend(self.view(&call).await.ok());
        }
        calls
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    /// Whether nobody would notice if the process ended now.
    pub async fn is_deserted(&self) -> bool {
        self.streams.totals().1.is_empty()
            && self.views().await.iter().all(|call| call.participants.is_empty())
    }

    pub fn open_port(&self, remote: Option<SocketAddr>) -> Result<Arc<Endpoint>, Problem> {
        // With nothing else to go by, media comes in where requests do.
        let listening = Some(self.config.listen).filter(|listen| !listen.ip().is_unspecified());
        self.ports
            .open(remote.or(listening))
            .map(Endpoint::new)
            .map_err(|why| Problem::from(why).inside("rtp"))
    }

    pub async fn admit(
        &self,
        call: &CallHandle,
        NewParticipant { participant, rtp }: NewParticipant,
    ) -> Result<Joined, Problem> {
        let (name, role) = (participant.name, participant.role);
        let rtp = match rtp {
            Some(rtp) => Some(
                self.join_at(call, participant, &self.open_port(rtp.remote)?, rtp, false).await?,
            ),
            None => self.insist(call, Command::Join(participant)).await.map(|_| None)?,
        };
        Ok(Joined { name, role, rtp })
    }

    pub async fn join_at(
        &self,
        call: &CallHandle,
        participant: Participant,
        endpoint: &Arc<Endpoint>,
        settings: RtpSettings,
        is_sip: bool,
    ) -> Result<StreamView, Problem> {
        let who = participant.name;
        let pending = call
            .join_at(participant, endpoint, &settings)
            .map_err(|why| Problem::from(why).inside("rtp"))?;
        Ok(self.streams.insert(call.id(), who, Stream { handle: pending.await?, settings, is_sip }))
    }

    pub async fn carry_out(&self, call: &CallHandle, command: Command) -> Result<Caused, Problem> {
        let start = Instant::now();
        let events = call.send(command)?.await?;
        if events.iter().any(|event| matches!(event.kind, EventKind::UplinkGranted { .. })) {
            self.grant_time.record(start.elapsed().as_micros() as u64);
        }
        Ok(Caused { events })
    }

    /// A command whose refusal is an error.
    pub async fn insist(&self, call: &CallHandle, command: Command) -> Result<Caused, Problem> {
        let caused = self.carry_out(call, command).await?;
        match caused.events.first().map(|event| &event.kind) {
            Some(EventKind::Refused { reason }) => Err((*reason).into()),
            _ => Ok(caused),
        }
    }
}
