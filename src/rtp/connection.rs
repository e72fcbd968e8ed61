//! An RTP participant on the audio thread. Its only system calls are those on its own sockets.

use std::{
    any::Any,
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::SystemTime,
};

use parking_lot::Mutex;
use try_lock::TryLock;

use super::{
    EncoderSets, RtpSettings, RtpStats,
    downstream::Downstream,
    peer::{Peer, Route},
    ports::Port,
    protection::{Protection, SharedHistory},
    published::Published,
};
use crate::{
    Error, Rate,
    call::Reading,
    clock,
    dsp::cache::prefetch,
    engine::{Connection, Downlink, Tick},
    media::{
        Collision, Format, Micros, Receiver, Sender,
        codec::amr::ModeChooser,
        rtcp::{self, Reporter},
    },
    udp::{Incoming, Outgoing, Received, Socket},
};

/// How often the sockets of someone who is not mixed are read, and the counters published.
const STATISTICS_MS: u64 = 400;
/// RFC 3550, 6.2: five seconds, give or take half.
const REPORT_MS: std::ops::Range<u64> = 2500..7500;

/// What outlives a change of codec or address: the port, and the stream that leaves it.
pub struct Endpoint {
    pub port: Port,
    pub(super) counters: Arc<Published<RtpStats>>,
    sender: TryLock<Sender>,
    srtp: OnceLock<SharedHistory>,
    /// Where the port has latched.
    pub(super) route: Arc<Published<Option<Route>>>,
    /// A move that is under way, which a further change must not cut short.
    leaving: Published<Option<super::peer::Leaving>>,
    /// The `remote` of the latest settings. The audio thread does not use it.
    remote: Mutex<Option<SocketAddr>>,
}

impl Endpoint {
    pub fn new(port: Port) -> Arc<Self> {
        Arc::new(Self {
            port,
            counters: Arc::default(),
            srtp: OnceLock::new(),
            route: Arc::default(),
            leaving: Published::default(),
            remote: Mutex::default(),
            sender: TryLock::new(Sender::new(&mut fastrand::Rng::new())),
        })
    }

    fn take_report(&self, reporter: &mut Reporter, packet: &[u8], arrival: Micros) -> bool {
        self.sender.try_lock().is_some_and(|sender| reporter.take(packet, sender.ssrc, arrival))
    }

    /// Gives an RTP packet to the receiver, unless it is our own.
    fn take_media(&self, receiver: &mut Receiver, packet: &[u8], arrival: Micros) -> bool {
        let is_looped = self.sender.try_lock().is_some_and(|mut sender| sender.is_looped(packet));
        if is_looped {
            receiver.discard();
        } else {
            receiver.take(packet, arrival);
        }
        !is_looped
    }
}

pub struct RtpConnection {
    endpoint: Arc<Endpoint>,
    format: Format,
    payload_type: u8,
    key_payload_type: Option<u8>,
    on_hold: bool,
    is_away: bool,
    peer: Peer,
    modes: ModeChooser,
    downstream: Downstream,
    receiver: Receiver,
    reporter: Reporter,
    /// The far end sends RTCP to the RTP port, so it gets it the same way (RFC 5761).
    rtcp_shares_port: bool,
    /// The first packet, as after a hold, starts a talkspurt and is marked (RFC 3551, 4.1).
    has_sent: bool,
    wants_grant_tone: bool,
    /// The number under which its first packet is being fetched.
    asked: Option<usize>,
    /// Nothing that the next frame could use is left in the socket.
    is_current: bool,
    read_at_ms: Option<u64>,
    next_statistics_ms: u64,
    next_report_ms: Option<u64>,
    last: Option<Tick>,
    random: fastrand::Rng,
}

impl RtpConnection {
    /// Unless `remote` has changed, an endpoint that has latched stays latched.
    pub fn new(
        endpoint: &Arc<Endpoint>,
        settings: &RtpSettings,
        call_rate: Rate,
        encoders: &EncoderSets,
    ) -> Result<Self, Error> {
        let (format, payload_type) = (settings.format(call_rate), settings.audio_payload_type());
        let (audio_in, keys_in) =
            settings.received_as.unwrap_or((payload_type, settings.dtmf_payload_type));
        let (downstream, receiver) = (
            encoders.join(format, call_rate)?,
            Receiver::new(format, call_rate, audio_in, keys_in)?,
        );
        let mut remote = endpoint.remote.lock();
        let mut peer = Peer::new(
            &endpoint.port,
            settings,
            endpoint.route.read(),
            *remote,
            endpoint.leaving.read(),
        )?;
        if let Some(keys) = &settings.srtp {
            peer.protection =
                Protection::new(keys, endpoint.srtp.get_or_init(Arc::default).clone());
        }
        endpoint.leaving.write(peer.leaving());
        *remote = settings.remote;
        Ok(Self {
            endpoint: endpoint.clone(),
            format,
            payload_type,
            key_payload_type: settings.dtmf_payload_type,
            on_hold: settings.on_hold,
            is_away: settings.is_away,
            peer,
            modes: ModeChooser::new(settings.amr_modes, format.amr_mode),
            downstream,
            receiver,
            reporter: Reporter::default(),
            rtcp_shares_port: false,
            has_sent: false,
            wants_grant_tone: false,
            asked: None,
            is_current: false,
            read_at_ms: None,
            next_statistics_ms: 0,
            next_report_ms: None,
            last: None,
            random: fastrand::Rng::new(),
        })
    }

    /// For one that takes another's place.
    pub fn prepare_to_succeed(&mut self, call_rate: Rate) -> Result<(), Error> {
        Ok(self.receiver.prepare_to_succeed(call_rate)?)
    }

    /// For someone who is never mixed: their packets are counted, and need no room to wait in.
    pub fn give_up_buffers(&mut self) {
        self.receiver.playout.give_up_buffers();
    }

    pub fn socket(&self) -> &Socket {
        &self.endpoint.port.rtp
    }

    /// For a relay: gives `forward` the RTP packets that are waiting, in place of playing them.
    pub fn pass_on(&mut self, tick: Tick, forward: impl FnMut(&[u8])) {
        self.receive(forward);
        self.receiver.flush();
        self.read_at_ms = Some(tick.at_ms);
    }

    /// Takes the packets that are waiting, and shows each RTP packet to `also`.
    fn receive(&mut self, mut also: impl FnMut(&[u8])) {
        let was_leaving = self.peer.leaving().is_some();
        let Self { endpoint, receiver, reporter, .. } = self;
        self.peer.receive(&endpoint.port, receiver, |receiver, packet, arrival| {
            if rtcp::is_rtcp(packet) {
                return self.rtcp_shares_port |= endpoint.take_report(reporter, packet, arrival);
            }
            if endpoint.take_media(receiver, packet, arrival) {
                also(packet);
            }
        });
        endpoint.route.write(self.peer.route());
        if was_leaving && self.peer.leaving().is_none() {
            endpoint.leaving.write(None);
        }
    }

    fn publish_and_report(&mut self, tick: Tick) {
        let Some(sender) = self.endpoint.sender.try_lock() else { return };
        let (source, ms) = (&self.receiver.source, |micros: Micros| micros as f64 / 1000.0);
        let (packets_forged, packets_replayed) = self.peer.protection.rejected();
        self.endpoint.counters.write(RtpStats {
            packets_forged,
            packets_replayed,
            packets_sent: sender.packets,
            packets_received: source.sequence.received,
            packets_lost: source.sequence.lost(),
            packets_late: self.receiver.playout.late,
            packets_discarded: self.receiver.discarded,
            packets_lost_by_peer: self.reporter.lost_by_peer.into(),
            jitter_ms: ms(source.jitter as Micros),
            buffer_ms: ms(self.receiver.waiting_time((tick.due + tick.ms * 1000) as Micros)),
            round_trip_ms: self.reporter.round_trip.map(ms),
        });
        // The first report comes after half the time.
        let interval = self.random.u64(REPORT_MS);
        let is_report_due =
            tick.at_ms >= *self.next_report_ms.get_or_insert(tick.at_ms + interval / 2);
        // Theirs come as seldom as ours go, and carry their time of arrival.
        if is_report_due {
            self.peer.receive_reports(&self.endpoint.port, |packet, arrival| {
                self.reporter.take(packet, sender.ssrc, arrival)
            });
        }
        let has_collided = sender.collision == Collision::Found;
        drop(sender);
        if has_collided {
            self.report(tick, true);
            self.endpoint.sender.try_lock().iter_mut().for_each(|it| it.resolve_collision());
        } else if is_report_due {
            self.next_report_ms = Some(tick.at_ms + interval);
            self.report(tick, false);
        }
    }

    fn report(&mut self, tick: Tick, bye: bool) {
        let Some(sender) = self.endpoint.sender.try_lock().filter(|_| self.peer.is_known()) else {
            return;
        };
        let (now, ntp) =
            (clock::now(), rtcp::ntp(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()));
        let timestamp = sender
            .timestamp(tick.at_ms + now.saturating_sub(tick.due) / 1000, self.format.clock_hz());
        let report =
            self.reporter.report(&sender, &self.receiver, now as Micros, (ntp, timestamp), bye);
        self.peer.send_report(&self.endpoint.port, &report, self.rtcp_shares_port);
    }
}

impl Connection for RtpConnection {
    fn holds_port(&self) -> bool {
        true
    }

    fn succeed(&mut self, old: &mut dyn Any) {
        if let Some(old) = old.downcast_mut::<Self>() {
            self.receiver.succeed(&mut old.receiver);
            self.peer.protection.succeed(&mut old.peer.protection);
            // The far end's decoder goes on, so the encoder and its half-filled packet must too.
            if self.downstream.take_over(&mut old.downstream) {
                self.has_sent = old.has_sent && !self.on_hold;
            }
        }
    }

    fn prefetch(&self) {
        prefetch(&*self.endpoint);
    }

    fn gather(&mut self, incoming: &mut Incoming) {
        self.receiver.playout.prefetch();
        if self.peer.is_connected() {
            self.asked = incoming.ask(&self.endpoint.port.rtp);
        }
    }

    fn collect(&mut self, due: clock::Micros, incoming: &Incoming) {
        self.is_current = match self.asked.take().map(|number| incoming.get(number)) {
            Some(Received::Nothing) => true,
            Some(Received::Packet(packet, arrival)) => {
                match self.peer.protection.open(packet, arrival) {
                    Some(packet) if rtcp::is_rtcp(packet) => {
                        self.rtcp_shares_port |=
                            self.endpoint.take_report(&mut self.reporter, packet, arrival);
                        false
                    }
                    Some(packet) => {
                        self.endpoint.take_media(&mut self.receiver, packet, arrival);
                        !self.receiver.may_have_more(due as Micros)
                    }
                    None => false,
                }
            }
            Some(Received::Unknown) | None => false,
        };
    }

    fn drop_backlog(&mut self) {
        self.receive(|_| {});
        self.receiver.flush();
    }

    fn read(&mut self, tick: Tick, fresh: bool, samples: &mut [i16]) -> Reading {
        if fresh || self.is_away {
            self.drop_backlog();
        } else if !self.is_current {
            self.receive(|_| {});
        }
        self.read_at_ms = Some(tick.at_ms);
        if self.is_away {
            return Reading { is_away: true, ..Reading::default() };
        }
        self.receiver.read(tick.due as Micros, tick.ms, samples)
    }

    fn prepare(&mut self, tick: Tick, downlink: Downlink) {
        if let Some(mode) = self.receiver.mode_request.take() {
            self.modes.request(mode);
        }
        self.downstream.route(tick, downlink, self.modes.mode(tick.at_ms, self.format.packet_ms));
    }

    fn write(&mut self, tick: Tick, downlink: Downlink, outgoing: &mut Outgoing) {
        let (end_ms, clock_hz) = (tick.at_ms + tick.ms, self.format.clock_hz());
        if let Some(mut sender) = self.endpoint.sender.try_lock() {
            if self.last.is_none() {
                sender.carry_on(tick.at_ms, tick.due, clock_hz);
            }
            self.downstream.feed(tick, downlink, |packet| {
                if !self.on_hold {
                    let timestamp = sender.timestamp(end_ms - self.format.packet_ms, clock_hz);
                    sender.stamp(
                        packet,
                        self.payload_type,
                        timestamp,
                        !std::mem::replace(&mut self.has_sent, true),
                    );
                    self.peer.send(&self.endpoint.port, packet, outgoing);
                }
            });
            sender.mark(tick.at_ms, tick.due, clock_hz);
            if std::mem::take(&mut self.wants_grant_tone) && !self.on_hold {
                sender.start_grant_tone(tick.at_ms);
            }
            if let Some(payload_type) = self.key_payload_type {
                sender.continue_grant_tone(end_ms, payload_type, clock_hz, |packet| {
                    self.peer.send(&self.endpoint.port, packet, outgoing)
                });
            }
        }
        let are_statistics_due = tick.at_ms >= self.next_statistics_ms;
        if self.read_at_ms != Some(tick.at_ms) && (are_statistics_due || self.peer.is_latching()) {
            self.receive(|_| {});
            self.receiver.flush();
        }
        if are_statistics_due {
            // At random, so that the legs of a large call do not all publish in one frame.
            self.next_statistics_ms =
                tick.at_ms + self.random.u64(STATISTICS_MS / 2..=STATISTICS_MS);
            self.publish_and_report(tick);
        }
        self.last = Some(tick);
    }

    fn signal_grant(&mut self) -> bool {
        self.wants_grant_tone = self.key_payload_type.is_some();
        self.wants_grant_tone
    }

    fn needs_short_frames(&self) -> bool {
        self.format.needs_short_frames()
    }
}

impl Drop for RtpConnection {
    /// The last user of the port says goodbye (RFC 3550, 6.3.7). This runs off the audio thread.
    fn drop(&mut self) {
        let is_known = self.has_sent || self.reporter.has_reported();
        if let Some(tick) = self.last.filter(|_| is_known && Arc::strong_count(&self.endpoint) == 1)
        {
            self.report(tick, true);
        }
    }
}
