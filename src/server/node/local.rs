//! This node's engine and ports: a thin layer over the channel API.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Instant,
};

use tokio::task::block_in_place;

use super::{
    archive::Archive,
    phones::Phones,
    recorder::{Failures, Recorder},
    streams::{Stream, Streams},
};
use crate::{
    CallHandle, CallPriority, Command, Engine, Error, EventKind, Invalid, Name, Participant,
    ParticipantState, Refusal, RtpPorts, RtpSettings,
    engine::gauges::Histogram,
    rtp::{Claim, Endpoint, Port, is_shortage},
    server::{
        config::Config,
        problem::Problem,
        requests::{
            CallView, Caused, Joined, NewCall, NewParticipant, ParticipantView, RtpPatch,
            StreamView,
        },
    },
};

/// Media leaves a sixteenth of the descriptors to the API, SIP and the records, and this many at least.
const FEWEST_SPARE_DESCRIPTORS: usize = 24;

pub struct Node {
    pub config: Config,
    pub engine: Engine,
    pub ports: RtpPorts,
    pub streams: Streams,
    pub phones: Phones,
    pub rejected_on_trunks: Arc<AtomicU64>,
    pub draining: AtomicBool,
    pub grant_time: Histogram,
    pub recording: Option<Arc<Failures>>,
    pub archive: Option<Arc<Archive>>,
    /// Two changes of one stream must not both start from its old settings. Each stream has one of these.
    changing: [tokio::sync::Mutex<()>; 32],
}

impl Node {
    pub fn new(
        config: Config,
        engine: Engine,
        recorder: Option<&Recorder>,
        descriptors: usize,
    ) -> io::Result<Self> {
        if let Some(address) = config.rtp_address {
            std::net::UdpSocket::bind((address, 0))
                .map_err(|why| io::Error::other(format!("cannot use {address} for RTP: {why}")))?;
        }
        let ports = RtpPorts::new(config.rtp_address, config.rtp_ports.clone())
            .map_err(io::Error::other)?
            .below_descriptor(
                descriptors
                    .saturating_sub((descriptors / 16).clamp(FEWEST_SPARE_DESCRIPTORS, 1024)),
            );
        Ok(Self {
            streams: Streams::new(config.advertise),
            config,
            engine,
            ports,
            phones: Phones::default(),
            rejected_on_trunks: Arc::default(),
            draining: false.into(),
            grant_time: Histogram::default(),
            recording: recorder.map(|it| it.failures.clone()),
            archive: recorder.map(|it| it.archive.clone()),
            changing: Default::default(),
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

    /// A dispatcher's set-up can find the call on-going.
    pub fn create(&self, new: &NewCall) -> Result<CallHandle, Problem> {
        if self.engine.call(&self.id_of(new)?).is_none() && self.is_draining() {
            return Err(Problem::unavailable("the bridge is shutting down"));
        }
        Ok(match new {
            NewCall::Open { id, settings } => self.engine.open(*id, settings.clone()),
            NewCall::SetUp(setup) => self.engine.set_up(setup),
        }?)
    }

    pub async fn view(&self, call: &CallHandle) -> Result<CallView, Problem> {
        let state = call.state()?.await?;
        let mut streams = self.streams.views(&call.id());
        let with_stream = |state: ParticipantState| ParticipantView {
            rtp: streams.remove(&state.participant.name),
            troubles: None,
            state,
        };
        Ok(CallView {
            id: call.id(),
            anchor: None,
            at_ms: state.at_ms,
            established: state.established,
            call_priority: state.call_priority,
            emergency: state.emergency,
            talker: state.talker,
            participants: state.participants.into_iter().map(with_stream).collect(),
            missing_cells: state.missing_cells,
            missing_dispatchers: state.missing_dispatchers,
            originator_info: state.originator_info,
            announcements: state.announcements,
            last_data_id: state.last_data_id,
            last_event: state.last_event,
            participant_count: None,
            settings: call.settings().clone(),
        })
    }

    pub async fn view_of(&self, call: &CallHandle, who: Name) -> Result<ParticipantView, Problem> {
        let state = call.state_of(who)?.await?;
        Ok(ParticipantView { state, troubles: None, rtp: self.streams.view_of(&call.id(), &who) })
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

    /// For a call at `level`, which pre-empts a lower one if it must.
    pub fn claim_port(
        &self,
        remote: Option<SocketAddr>,
        level: CallPriority,
    ) -> Result<Port, Error> {
        let claim = Claim { level, emergency_reserve: self.config.engine.emergency_reserve };
        self.ports.open(remote, claim, |time| block_in_place(|| std::thread::sleep(time)))
    }

    pub fn open_port(
        &self,
        remote: Option<SocketAddr>,
        level: CallPriority,
    ) -> Result<Arc<Endpoint>, Problem> {
        as_endpoint(self.claim_port(self.or_listening(remote), level))
    }

    /// With nothing else to go by, media comes in where requests do.
    fn or_listening(&self, remote: Option<SocketAddr>) -> Option<SocketAddr> {
        remote.or(Some(self.config.listen).filter(|listen| !listen.ip().is_unspecified()))
    }

    /// `None` if someone would have to give way.
    pub fn open_free_port(
        &self,
        remote: Option<SocketAddr>,
        level: CallPriority,
    ) -> Option<Result<Arc<Endpoint>, Problem>> {
        let claim = Claim { level, emergency_reserve: self.config.engine.emergency_reserve };
        let opened = self.ports.open_if_free(self.or_listening(remote), claim);
        (!opened.as_ref().is_err_and(is_shortage)).then(|| as_endpoint(opened))
    }

    pub fn open_port_to_join(
        &self,
        call: &CallHandle,
        participant: &Participant,
        remote: Option<SocketAddr>,
    ) -> Result<Arc<Endpoint>, Problem> {
        self.open_free_port(remote, call.level()).unwrap_or_else(|| {
            let remote = self.or_listening(remote);
            as_endpoint(block_in_place(|| call.port_to_join(participant, &self.ports, remote)))
        })
    }

    pub fn check_encryption(&self, rtp: &RtpSettings) -> Result<(), Problem> {
        if self.config.require_srtp && rtp.srtp.is_none() {
            let invalid =
                Invalid::in_field("srtp", "the bridge has `require_srtp`, so a stream needs keys");
            return Err(Problem::from(Error::from(invalid)).inside("rtp"));
        }
        Ok(())
    }

    pub async fn admit(
        &self,
        call: &CallHandle,
        NewParticipant { participant, rtp }: NewParticipant,
    ) -> Result<Joined, Problem> {
        let (name, role) = (participant.name, participant.role);
        rtp.iter().try_for_each(|rtp| self.check_encryption(rtp))?;
        let rtp = match rtp {
            Some(rtp) => {
                let participant = Participant { codec: Some(rtp.codec), ..participant };
                let endpoint = self.open_port_to_join(call, &participant, rtp.remote)?;
                Some(self.join_at(call, participant, &endpoint, rtp, false).await?)
            }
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

    /// Someone who has no stream gets one.
    pub async fn change_stream(
        &self,
        call: &CallHandle,
        who: Name,
        patch: &RtpPatch,
    ) -> Result<(), Problem> {
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one((call.id(), who));
        let _turn = self.changing[hash as usize % self.changing.len()].lock().await;
        let old = self.streams.get(&call.id(), &who);
        if old.as_ref().is_some_and(|old| old.is_sip) {
            return Err(Problem::conflict("a SIP dispatcher's media is agreed with their phone"));
        }
        let joined_with = match old {
            None => call.state_of(who)?.await?.participant.codec,
            Some(_) => None,
        };
        let settings = patch.apply_to(old.as_ref().map(|old| &old.settings), joined_with)?;
        self.check_encryption(&settings)?;
        let endpoint = match old.and_then(|old| old.handle.endpoint()) {
            Some(endpoint) => endpoint,
            None => {
                let to =
                    RtpSettings { remote: self.or_listening(settings.remote), ..settings.clone() };
                as_endpoint(block_in_place(|| call.port_to_connect(who, &self.ports, &to)))?
            }
        };
        let pending = call.reconnect_at(who, &endpoint, &settings, true);
        let handle = pending.map_err(|why| Problem::from(why).inside("rtp"))?.await?;
        self.streams.insert(call.id(), who, Stream { handle, settings, is_sip: false });
        Ok(())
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

fn as_endpoint(port: Result<Port, Error>) -> Result<Arc<Endpoint>, Problem> {
    port.map(Endpoint::new).map_err(|why| Problem::from(why).inside("rtp"))
}
