//! The RTP streams that end on this node.

use std::{
    collections::{BTreeMap, HashMap},
    net::{IpAddr, SocketAddr},
};

use parking_lot::Mutex;

use crate::{
    Name, RtpSettings, RtpStats, RtpStream,
    server::requests::{Phone, StreamView},
};

#[derive(Clone)]
pub struct Stream {
    pub handle: RtpStream,
    pub settings: RtpSettings,
    /// It belongs to a SIP dialog.
    pub is_sip: bool,
}

pub const FATES: [&str; 7] =
    ["sent", "received", "lost", "late", "discarded", "forged", "replayed"];

/// Of packets, for each of [`FATES`].
type Counts = [u64; FATES.len()];

#[derive(Default)]
struct Table {
    calls: HashMap<Name, BTreeMap<Name, Stream>>,
    /// The packet counts of streams that have closed.
    closed: Counts,
    /// Where the phone of a SIP stream can be called, by call and name.
    phones: HashMap<(Name, Name), Phone>,
}

pub struct Streams {
    table: Mutex<Table>,
    advertise: Option<IpAddr>,
}

fn add_counts(counts: &mut Counts, stats: &RtpStats) {
    let more = [
        stats.packets_sent,
        stats.packets_received,
        stats.packets_lost,
        stats.packets_late,
        stats.packets_discarded,
        stats.packets_forged,
        stats.packets_replayed,
    ];
    counts.iter_mut().zip(more).for_each(|(count, more)| *count += more);
}

impl Streams {
    pub fn new(advertise: Option<IpAddr>) -> Self {
        Self { table: Mutex::default(), advertise }
    }

    pub fn insert(&self, call: Name, who: Name, stream: Stream) -> StreamView {
        // It may not have left the address that it had latched on to yet.
        let view = StreamView { remote: stream.settings.remote, ..self.view(&stream) };
        let mut table = self.table.lock();
        let handle = stream.handle.clone();
        let old = table.calls.entry(call).or_default().insert(who, stream);
        old.iter()
            .filter(|old| !old.handle.is_same(&handle))
            .for_each(|old| add_counts(&mut table.closed, &old.handle.stats()));
        view
    }

    pub fn get(&self, call: &Name, who: &Name) -> Option<Stream> {
        self.table.lock().calls.get(call)?.get(who).filter(|it| !it.handle.is_closed()).cloned()
    }

    pub fn set_phone(&self, call: Name, who: Name, phone: Phone) {
        self.table.lock().phones.insert((call, who), phone);
    }

    pub fn phone(&self, call: Name, who: Name) -> Option<Phone> {
        self.table.lock().phones.get(&(call, who)).cloned()
    }

    pub fn of_call(&self, call: &Name) -> HashMap<Name, Stream> {
        let table = self.table.lock();
        table
            .calls
            .get(call)
            .into_iter()
            .flatten()
            .filter(|(_, stream)| !stream.handle.is_closed())
            .map(|(who, stream)| (*who, stream.clone()))
            .collect()
    }

    pub fn views(&self, call: &Name) -> HashMap<Name, StreamView> {
        self.of_call(call).iter().map(|(who, stream)| (*who, self.view(stream))).collect()
    }

    pub fn view_of(&self, call: &Name, who: &Name) -> Option<StreamView> {
        self.get(call, who).map(|stream| self.view(&stream))
    }

    /// A local address as others are to know it.
    pub fn advertised(&self, local: SocketAddr) -> SocketAddr {
        let advertised = self
            .advertise
            .filter(|ip| ip.is_ipv4() == local.is_ipv4() || local.ip().is_unspecified());
        SocketAddr::new(advertised.unwrap_or(local.ip()), local.port())
    }

    fn view(&self, Stream { handle, settings, .. }: &Stream) -> StreamView {
        let local = self.advertised(handle.local());
        StreamView {
            local,
            remote: handle.latched().filter(|_| settings.latch).or(settings.remote),
            codec: settings.codec,
            payload_type: settings.audio_payload_type(),
            srtp: settings.srtp.is_some(),
            node: None,
            stats: handle.stats(),
        }
    }

    /// Forgets the streams that have closed.
    pub fn sweep(&self) {
        let Table { calls, closed, phones } = &mut *self.table.lock();
        for (_, stream) in calls
            .values_mut()
            .flat_map(|streams| streams.extract_if(.., |_, stream| stream.handle.is_closed()))
        {
            add_counts(closed, &stream.handle.stats());
        }
        calls.retain(|_, streams| !streams.is_empty());
        phones.retain(|(call, who), _| calls.get(call).is_some_and(|it| it.contains_key(who)));
    }

    /// The counts since the start, and each open stream.
    pub fn totals(&self) -> (Counts, Vec<RtpStats>) {
        self.sweep();
        let table = self.table.lock();
        let (mut counts, open) = (table.closed, table.calls.values().flat_map(BTreeMap::values));
        let open: Vec<_> = open.map(|stream| stream.handle.stats()).collect();
        open.iter().for_each(|stats| add_counts(&mut counts, stats));
        (counts, open)
    }
}
