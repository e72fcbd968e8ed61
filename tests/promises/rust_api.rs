//! The library's whole API. If this stops compiling, so does somebody's program.
#![allow(clippy::type_complexity, dead_code, irrefutable_let_patterns)]

use std::{
    fmt::{Debug, Display},
    hash::Hash,
    net::{IpAddr, SocketAddr},
    ops::{Deref, RangeInclusive},
    str::FromStr,
    time::Duration,
};

use serde::{Serialize, de::DeserializeOwned};
use vgcs_bridge::*;

macro_rules! traits {
    ($kind:ty: $($bound:path),+ $(,)?) => {
        $({ fn has<T: $bound>() {} has::<$kind>(); })+
    };
}

macro_rules! fields {
    ($kind:ty: $($field:ident: $type:ty),+ $(,)?) => {
        $(let _: fn(&mut $kind) -> &mut $type = |it| &mut it.$field;)+
    };
}

macro_rules! variants {
    ($kind:ident: $($variant:ident $({ $($field:tt: $type:ty),+ })?),+ $(,)?) => {$(
        let _ = |it: &$kind| matches!(it, $kind::$variant { .. });
        $($(let _ = |it: &$kind| if let $kind::$variant { $field: value, .. } = it { let _: &$type = value; };)+)?
    )+};
}

macro_rules! functions {
    ($kind:ty: $($function:ident: $type:ty),+ $(,)?) => {
        $(let _: $type = <$kind>::$function;)+
    };
}

async fn generic_functions(call: &mut Call, events: &mut Events, pending: Pending<u8>) {
    call.step(|_: &Name, _: &mut [i16]| {});
    let _: Vec<(&Name, &[i16])> = call.outputs().collect();
    let _: Result<Event, RecvError> = events.recv_async().await;
    let _: Result<u8, Error> = pending.await;
}

#[rustfmt::skip]
fn everything_else() {
    traits!(AudioInput: Debug, Send);
    functions!(AudioInput:
        write: fn(&mut AudioInput, &[i16]) -> usize, queued: fn(&AudioInput) -> usize,
        is_closed: fn(&AudioInput) -> bool,
    );

    traits!(AudioOutput: Debug, Send);
    functions!(AudioOutput:
        read: fn(&mut AudioOutput, &mut [i16]) -> usize, available: fn(&AudioOutput) -> usize,
        skipped: fn(&AudioOutput) -> u64, is_closed: fn(&AudioOutput) -> bool,
    );

    traits!(AudioPort: Debug, Send);
    fields!(AudioPort: input: AudioInput, output: AudioOutput);

    traits!(Call: Debug, Send, Sync);
    functions!(Call:
        new: fn(CallSettings) -> Result<Call, Error>,
        send: fn(&mut Call, Command) -> Result<(), Error>,
        output: for<'a> fn(&'a Call, &str) -> Option<&'a [i16]>, mix: fn(&Call) -> &[i16],
        next_event: fn(&mut Call) -> Option<Event>, frame_len: fn(&Call) -> usize,
        state: fn(&Call) -> CallState, is_released: fn(&Call) -> bool,
    );

    traits!(CallHandle: Clone, Debug, Send, Sync);
    functions!(CallHandle:
        id: fn(&CallHandle) -> Name, settings: fn(&CallHandle) -> &CallSettings,
        send: fn(&CallHandle, Command) -> Result<Pending<Vec<Event>>, Error>,
        join: fn(&CallHandle, Participant) -> Result<Pending<AudioPort>, Error>,
        state: fn(&CallHandle) -> Result<Pending<CallState>, Error>,
        join_rtp: fn(&CallHandle, Participant, &RtpPorts, &RtpSettings) -> Result<Pending<RtpStream>, Error>,
    );

    traits!(CallPriority:
        Copy, Debug, Default, DeserializeOwned, Display, FromStr, Hash, Ord, Send, Serialize, Sync,
    );
    variants!(CallPriority: Level4, Level3, Level2, Level1, Level0, LevelB, LevelA);
    functions!(CallPriority: as_str: fn(CallPriority) -> &'static str);

    traits!(CallSettings:
        Clone, Debug, Default, DeserializeOwned, PartialEq, Send, Serialize, Sync,
    );
    fields!(CallSettings:
        rate: Rate, frame: Duration, unmute: Unmute, require_talk_signal: bool,
        talking_on_join: bool, hangover: Duration, no_activity: Option<Duration>,
        max_talk: Option<Duration>, media_timeout: Option<Duration>, originator: Option<Name>,
        dtmf: DtmfSettings, grant_tone: bool, dedicated_talker: bool, acknowledge: bool,
        call_priority: CallPriority, cells: Vec<Name>, codecs: Vec<Codec>, t1: Duration,
        txx: Duration, notification_interval: Duration,
    );
    fields!(CallSettings: gate: bool);

    functions!(AudioInput: write_as: fn(&mut AudioInput, &[f32]) -> usize);
    functions!(AudioOutput: read_as: fn(&mut AudioOutput, &mut [f32]) -> usize);
    fields!(DeviceInfo: is_default_input: bool, is_default_output: bool);
    let _ = |call: &mut Call| -> Option<Vec<f32>> {
        call.step_as(|_: &Name, _: &mut [f32]| {});
        Some(call.output_as::<f32>("name")?.collect())
    };

    traits!(CallState: Clone, Debug, Default, PartialEq, Send, Serialize, Sync);
    fields!(CallState:
        at_ms: u64, established: bool, call_priority: CallPriority, emergency: bool,
        talker: Option<TalkerState>, participants: Vec<ParticipantState>,
    );

    traits!(Codec:
        Copy, Debug, DeserializeOwned, Display, Eq, FromStr, Hash, Send, Serialize, Sync,
    );
    variants!(Codec: Pcma, Pcmu, Gsm, Amr, Opus, L16);
    functions!(Codec: as_str: fn(Codec) -> &'static str);

    traits!(Command: Clone, Debug, DeserializeOwned, PartialEq, Send, Serialize, Sync);
    variants!(Command:
        Join { 0: Participant }, Leave { who: Name },
        UplinkRequest { who: Name, priority: Priority }, UplinkRelease { who: Name },
        TalkStart { who: Name }, TalkStop { who: Name }, Dtmf { who: Name, digits: String },
        EmergencyReset { who: Name },
        SendData { who: Option<Name>, text: Option<String>, hex: Option<String>, to: Recipients },
        ConfirmData { who: Option<Name>, data_id: u64 }, Move { who: Name, cell: Name },
        Release { who: Option<Name> },
    );
    functions!(Command:
        join: fn(Participant) -> Command, leave: fn(Name) -> Command,
        uplink_request: fn(Name, Priority) -> Command, uplink_release: fn(Name) -> Command,
        talk_start: fn(Name) -> Command, talk_stop: fn(Name) -> Command,
        dtmf: fn(Name, &str) -> Command, emergency_reset: fn(Name) -> Command,
        send_text: fn(Option<Name>, &str, Recipients) -> Command,
        send_data: fn(Option<Name>, &[u8], Recipients) -> Command,
        confirm_data: fn(Option<Name>, u64) -> Command, move_to: fn(Name, Name) -> Command,
        release: fn(Option<Name>) -> Command, who: fn(&Command) -> Option<Name>,
    );

    traits!(Data: Copy, Debug, DeserializeOwned, Eq, Send, Serialize, Sync);
    functions!(Data: as_bytes: fn(&Data) -> &[u8], as_text: fn(&Data) -> Option<&str>);

    traits!(DeviceChoice: Clone, Debug, Eq, Send, Sync);
    fields!(DeviceChoice: device: String, channel: Option<u16>);
    functions!(DeviceChoice: new: fn(&str) -> DeviceChoice);

    traits!(DeviceEvent: Clone, Debug, Display, Eq, Send, Sync);
    variants!(DeviceEvent: Lost { id: String, input: bool }, Restored { id: String, input: bool });

    traits!(DeviceInfo: Clone, Debug, Eq, Send, Sync);
    fields!(DeviceInfo: id: String, name: String, input: bool, output: bool);

    traits!(Devices: Debug, Send);
    functions!(Devices:
        list: fn() -> Vec<DeviceInfo>, new: fn(&CallSettings) -> Devices,
        headset: fn(&mut Devices, Option<DeviceChoice>, Option<DeviceChoice>) -> Result<Headset, Error>,
        start: fn(&mut Devices) -> Result<(), Error>,
        next_event: fn(&Devices) -> Option<DeviceEvent>, underruns: fn(&Devices) -> u64,
    );

    traits!(Digits:
        Copy, Debug, Deref<Target = str>, DeserializeOwned, Display, FromStr, Hash, Ord, Send,
        Serialize, Sync,
    );
    functions!(Digits: new: fn(&str) -> Result<Digits, Invalid>, as_str: fn(&Digits) -> &str);

    traits!(DtmfSettings:
        Clone, Debug, Default, DeserializeOwned, PartialEq, Send, Serialize, Sync,
    );
    fields!(DtmfSettings:
        talk_start: Digits, talk_stop: Digits, release: Digits, timeout: Duration,
    );

    traits!(Engine: Clone, Debug, Send, Sync);
    functions!(Engine:
        start: fn(EngineSettings) -> Result<Engine, Error>,
        open: fn(&Engine, Name, CallSettings) -> Result<CallHandle, Error>,
        set_up: fn(&Engine, &Setup) -> Result<CallHandle, Error>,
        call: fn(&Engine, &Name) -> Option<CallHandle>, calls: fn(&Engine) -> Vec<CallHandle>,
        events: fn(&Engine) -> Events, set_register: fn(&Engine, Register), stop: fn(&Engine),
    );

    traits!(EngineSettings: Clone, Debug, Default, PartialEq, Send, Sync);
    fields!(EngineSettings:
        threads: usize, max_calls: usize, max_load: f64, realtime: bool, register: Register,
        call: CallSettings,
    );

    traits!(Error: Debug, Display, From<std::io::Error>, From<Invalid>, Send, Sync, std::error::Error);
    variants!(Error:
        Invalid { 0: Invalid }, Refused { 0: Refusal }, Released, QueueFull, Stopped,
        Io { 0: std::io::Error },
    );

    traits!(Event: Clone, Debug, DeserializeOwned, PartialEq, Send, Serialize, Sync);
    fields!(Event: at_ms: u64, kind: EventKind, who: Option<Name>, call: Option<Name>);

    traits!(EventKind: Clone, Debug, DeserializeOwned, PartialEq, Send, Serialize, Sync);
    variants!(EventKind:
        Joined { role: Role }, Left, Moved { cell: Name },
        UplinkGranted { priority: Priority, info: Option<Info>, imsi: Option<Imsi> },
        UplinkRejected { reason: Refusal }, UplinkPreempted { by: Name },
        UplinkFree { reason: FreeReason },
        UplinkBusy { priority: Priority, info: Option<Info>, emergency: bool }, TalkerMuted,
        TalkerUnmuted, DispatcherTalking, DispatcherSilent, MediaLost, MediaRestored,
        Dtmf { digit: char }, EmergencySet, EmergencyIndication, EmergencyReset,
        Data { data_id: u64, data: Data, to: Recipients }, DataConfirmed { data_id: u64 },
        CallSetUp { call_priority: CallPriority }, CellRequested,
        DispatcherCalled { originator_info: Option<OriginatorInfo> }, CallEstablished, CellMissing,
        Notification { call_priority: CallPriority, emergency: bool },
        Acknowledgement { started_ms: u64, ended_ms: u64 }, CallReleased { reason: ReleaseReason },
        Refused { reason: Refusal },
    );

    traits!(Events: Clone, Debug, Send, Sync);
    functions!(Events:
        try_recv: fn(&mut Events) -> Result<Option<Event>, RecvError>,
        recv: fn(&mut Events) -> Result<Event, RecvError>,
        recv_timeout: fn(&mut Events, Duration) -> Result<Option<Event>, RecvError>,
    );

    traits!(FreeReason:
        Copy, Debug, DeserializeOwned, Display, Eq, FromStr, Hash, Send, Serialize, Sync,
    );
    variants!(FreeReason: Released, MaxTalk, Left, CellLost, MediaLost);
    functions!(FreeReason: as_str: fn(FreeReason) -> &'static str);

    traits!(Group: Clone, Debug, DeserializeOwned, PartialEq, Send, Sync);
    fields!(Group:
        id: Name, area: Option<Name>, cells: Vec<Name>, establish: Vec<String>,
        initiate: Vec<String>, terminate: Vec<String>, supra_plmn: bool, codecs: Option<Vec<Codec>>,
        no_activity: Option<Option<Duration>>, call_priority: Option<CallPriority>,
        dedicated_talker: Option<bool>, acknowledge: Option<bool>,
    );
    functions!(Group: new: fn(Name, Option<Name>, Vec<Name>) -> Group);

    traits!(Headset: Clone, Debug, Send, Sync);
    functions!(Headset: join: fn(&Headset, &CallHandle, Participant) -> Result<Pending<()>, Error>);

    traits!(Imsi:
        Copy, Debug, Deref<Target = str>, DeserializeOwned, Display, FromStr, Hash, Ord, Send,
        Serialize, Sync,
    );
    functions!(Imsi: new: fn(&str) -> Result<Imsi, Invalid>, as_str: fn(&Imsi) -> &str);

    traits!(Info:
        Copy, Debug, Deref<Target = str>, DeserializeOwned, Display, FromStr, Hash, Ord, Send,
        Serialize, Sync,
    );
    functions!(Info: new: fn(&str) -> Result<Info, Invalid>, as_str: fn(&Info) -> &str);

    traits!(Invalid: Clone, Debug, Display, Eq, Send, Sync, std::error::Error);
    functions!(Invalid: field: fn(&Invalid) -> Option<&str>, problem: fn(&Invalid) -> &str);

    traits!(Name:
        Copy, Debug, Deref<Target = str>, DeserializeOwned, Display, FromStr, Hash, Ord, Send,
        Serialize, Sync,
    );
    functions!(Name: new: fn(&str) -> Result<Name, Invalid>, as_str: fn(&Name) -> &str);

    traits!(OriginatorInfo:
        Copy, Debug, Deref<Target = str>, DeserializeOwned, Display, FromStr, Hash, Ord, Send,
        Serialize, Sync,
    );
    functions!(OriginatorInfo:
        new: fn(&str) -> Result<OriginatorInfo, Invalid>, as_str: fn(&OriginatorInfo) -> &str,
    );

    traits!(Participant: Clone, Debug, DeserializeOwned, PartialEq, Send, Serialize, Sync);
    fields!(Participant:
        name: Name, role: Role, priority: Priority, may_reset_emergency: bool, may_release: bool,
        may_send_data: bool, acknowledge: bool, info: Option<Info>, imsi: Option<Imsi>,
        gain_db: f32, cell: Option<Name>, dedicated: bool, codec: Option<Codec>,
    );
    functions!(Participant: new: fn(Name, Role) -> Participant);

    traits!(ParticipantState: Clone, Debug, PartialEq, Send, Serialize, Sync);
    fields!(ParticipantState: participant: Participant, talking: bool);
    fields!(ParticipantState: noise_db: Option<f32>, echo_db: Option<f32>, echo_delay: Option<Duration>);

    traits!(Pending<()>: Debug, IntoFuture, Send);
    functions!(Pending<()>: wait: fn(Pending<()>) -> Result<(), Error>);

    traits!(Priority:
        Copy, Debug, Default, DeserializeOwned, Display, FromStr, Hash, Ord, Send, Serialize, Sync,
    );
    variants!(Priority: Normal, Privileged, Emergency);
    functions!(Priority: as_str: fn(Priority) -> &'static str);

    traits!(Rate:
        Copy, Debug, Default, DeserializeOwned, Eq, Hash, Send, Serialize, Sync, TryFrom<u32>,
    );
    variants!(Rate: Hz8000, Hz16000, Hz48000);
    functions!(Rate: hz: fn(Rate) -> u32);

    traits!(Recipient:
        Copy, Debug, DeserializeOwned, Display, Eq, FromStr, Hash, Send,
        Serialize, Sync,
    );
    variants!(Recipient: Subscribers, Dispatchers, Application);
    functions!(Recipient: as_str: fn(Recipient) -> &'static str);

    traits!(Recipients:
        Copy, Debug, Default, DeserializeOwned, Eq, FromIterator<Recipient>, Send, Serialize, Sync,
    );
    functions!(Recipients: contains: fn(Recipients, Recipient) -> bool);

    traits!(RecvError: Copy, Debug, Display, Eq, Send, Sync, std::error::Error);
    variants!(RecvError: Missed { 0: u64 }, Stopped);

    traits!(Refusal:
        Copy, Debug, DeserializeOwned, Display, Eq, FromStr, Hash, Send, Serialize, Sync,
    );
    variants!(Refusal:
        Busy, NotAuthorized, DispatcherLimit, ParticipantLimit, CallLimit, TooLong,
        UnknownParticipant, AlreadyJoined, NotTalker, NoEmergency, UnknownData, UnknownGroup,
        OutsideArea, CodecNotAllowed, PortLimit, NoCall,
    );
    functions!(Refusal: as_str: fn(Refusal) -> &'static str);

    traits!(Register: Clone, Debug, Default, PartialEq, Send, Sync);
    functions!(Register:
        add_group: fn(&mut Register, Group) -> Result<(), Invalid>,
        add_subscription: fn(&mut Register, Subscription) -> Result<(), Invalid>,
    );

    traits!(ReleaseReason:
        Copy, Debug, DeserializeOwned, Display, Eq, FromStr, Hash, Send, Serialize, Sync,
    );
    variants!(ReleaseReason:
        Originator, Dispatcher, NoActivity, Network, Preempted, NotEstablished, Merged,
    );
    functions!(ReleaseReason: as_str: fn(ReleaseReason) -> &'static str);

    traits!(Role: Copy, Debug, DeserializeOwned, Display, Eq, FromStr, Hash, Send, Serialize, Sync);
    variants!(Role: Subscriber, Dispatcher, Listener, Cell);
    functions!(Role: as_str: fn(Role) -> &'static str);

    traits!(RtpPorts: Clone, Debug, Send, Sync);
    functions!(RtpPorts:
        new: fn(Option<IpAddr>, RangeInclusive<u16>) -> Result<RtpPorts, Invalid>,
        available: fn(&RtpPorts) -> usize,
    );

    traits!(RtpSettings: Clone, Debug, DeserializeOwned, PartialEq, Send, Serialize, Sync);
    fields!(RtpSettings:
        remote: Option<SocketAddr>, codec: Codec, payload_type: Option<u8>,
        dtmf_payload_type: Option<u8>, packet_time: Duration, rate: Option<Rate>, octet_align: bool,
        amr_mode: Option<u8>, latch: bool,
    );
    fields!(RtpSettings: symmetric: bool);
    variants!(Codec: Efr, G722);
    functions!(RtpSettings: new: fn(SocketAddr, Codec) -> RtpSettings);

    traits!(RtpStats: Clone, Debug, Default, DeserializeOwned, PartialEq, Send, Serialize, Sync);
    fields!(RtpStats:
        packets_sent: u64, packets_received: u64, packets_lost: u64, packets_late: u64,
        packets_discarded: u64, packets_lost_by_peer: u64, jitter_ms: f64, buffer_ms: f64,
        round_trip_ms: Option<f64>,
    );

    traits!(RtpStream: Clone, Debug, Send, Sync);
    functions!(RtpStream:
        local: fn(&RtpStream) -> SocketAddr, stats: fn(&RtpStream) -> RtpStats,
        is_closed: fn(&RtpStream) -> bool,
    );

    traits!(Setup: Clone, Debug, PartialEq, Send, Sync);
    fields!(Setup:
        originator: Participant, group: Name, priority: Priority,
        call_priority: Option<CallPriority>, originator_info: Option<OriginatorInfo>,
    );
    functions!(Setup: new: fn(Participant, Name) -> Setup);

    traits!(Subscription: Clone, Debug, DeserializeOwned, PartialEq, Send, Sync);
    fields!(Subscription:
        name: Name, groups: Vec<Name>, roaming: bool, priority: Priority, may_reset_emergency: bool,
        may_send_data: bool, info: Option<Info>, imsi: Option<Imsi>,
    );
    functions!(Subscription: new: fn(Name, Vec<Name>) -> Subscription);

    traits!(TalkerState: Clone, Debug, PartialEq, Send, Serialize, Sync);
    fields!(TalkerState: who: Name, priority: Priority, muted: bool);

    traits!(Unmute:
        Copy, Debug, Default, DeserializeOwned, Display, Eq, FromStr, Hash, Send, Serialize, Sync,
    );
    variants!(Unmute: Voice, Signal, Either);
    functions!(Unmute: as_str: fn(Unmute) -> &'static str);
}

#[rustfmt::skip]
fn in_mid_call() {
    functions!(Call: announce: fn(&mut Call, &[i16]) -> Result<(), Error>);
    functions!(CallHandle:
        is_new: fn(&CallHandle) -> bool,
        announce: fn(&CallHandle, &[i16]) -> Result<Pending<Vec<Event>>, Error>,
        record: fn(&CallHandle) -> Result<Pending<AudioOutput>, Error>,
        connect_rtp: fn(&CallHandle, Name, &RtpPorts, &RtpSettings) -> Result<Pending<RtpStream>, Error>,
        change_rtp: fn(&CallHandle, Name, &RtpStream, &RtpSettings) -> Result<Pending<RtpStream>, Error>,
    );
    fields!(CallState:
        missing_cells: Vec<Name>, missing_dispatchers: Vec<Name>, announcements: usize,
        originator_info: Option<OriginatorInfo>, last_data_id: u64, last_event: u64,
    );

    traits!(Change: Clone, Debug, Default, DeserializeOwned, PartialEq, Send, Serialize, Sync);
    fields!(Change:
        gain_db: Option<f32>, dedicated: Option<bool>, info: Option<Info>, priority: Option<Priority>,
        may_reset_emergency: Option<bool>, may_release: Option<bool>, may_send_data: Option<bool>,
    );
    variants!(Command:
        UplinkRevoke { who: Option<Name> }, MuteDispatcher { who: Name },
        UnmuteDispatcher { who: Name }, Change { who: Name, change: Change },
    );
    functions!(Command:
        uplink_revoke: fn(Option<Name>) -> Command, mute_dispatcher: fn(Name) -> Command,
        unmute_dispatcher: fn(Name) -> Command, change: fn(Name, Change) -> Command,
    );

    functions!(Engine: groups: fn(&Engine, Option<&Name>, Option<&Name>) -> Vec<GroupState>);
    variants!(EventKind:
        DispatcherMuted, DispatcherUnmuted, Changed { change: Change, codec: Option<Codec> },
        AnnouncementStarted, AnnouncementEnded,
    );
    functions!(Events:
        after: fn(Events, u64) -> Events, of_call: fn(Events, Name) -> Events,
        last_number: fn(&Events) -> u64,
    );
    variants!(FreeReason: Revoked);

    traits!(Group: Serialize);
    traits!(GroupState: Clone, Debug, PartialEq, Send, Serialize, Sync);
    fields!(GroupState: reference: Name, ongoing: bool, group: Group);
    fields!(ParticipantState: muted: bool, signalled: bool, media_lost: bool);
}

#[rustfmt::skip]
fn call_rules() {
    fields!(CallSettings:
        no_voice: Option<Duration>, retry_interval: Option<Duration>, cells_on_demand: bool,
        keep_talker_in_area: bool, acknowledge_to: Option<Name>, cipher_algorithm: Option<Opaque>,
        group_key_number: Option<Opaque>,
    );
    variants!(Command: EarlyGrant { who: Name, priority: Priority }, SendData { time_critical: bool });
    functions!(Command: early_grant: fn(Name, Priority) -> Command, time_critical: fn(Command) -> Command);
    fields!(EngineSettings: emergency_reserve: f64);
    variants!(EventKind:
        Left { by: Option<Name> }, Data { time_critical: bool, msisdn: Option<Msisdn>, cell: Option<Name> },
        CellRequested { repeated: bool, cipher_algorithm: Option<Opaque>, group_key_number: Option<Opaque> },
        DispatcherCalled { repeated: bool }, Notification { group_key_number: Option<Opaque> },
        Acknowledgement { imsi: Option<Imsi>, recipient: Option<Name> },
        EarlyGrantStarted { priority: Priority }, EarlyGrantEnded,
    );
    fields!(Group:
        no_voice: Option<Option<Duration>>, cells_on_demand: Option<bool>, acknowledge_to: Option<Name>,
        cipher_algorithm: Option<Opaque>, group_key_number: Option<Opaque>,
    );
    traits!(Msisdn: Copy, Debug, DeserializeOwned, Display, Eq, FromStr, Hash, Send, Serialize, Sync);
    traits!(Opaque: Copy, Debug, DeserializeOwned, Display, Eq, FromStr, Hash, Send, Serialize, Sync);
    fields!(Participant: msisdn: Option<Msisdn>);
    fields!(ParticipantState: early_grant: bool);
    variants!(ReleaseReason: NoVoice);
    fields!(Subscription: msisdn: Option<Msisdn>, max_call_priority: Option<CallPriority>);
}

#[rustfmt::skip]
fn encryption() {
    fields!(ParticipantState: on_hold: bool);
    fields!(RtpSettings: srtp: Option<SrtpKeys>);
    fields!(RtpStats: packets_forged: u64, packets_replayed: u64);
    traits!(SrtpKeys: Clone, Debug, DeserializeOwned, PartialEq, Send, Serialize, Sync);
    functions!(SrtpKeys: new: fn(&str, &str, &str) -> Result<SrtpKeys, Invalid>);
}

#[rustfmt::skip]
fn handing_over() {
    variants!(EventKind: LegEnding { in_ms: u64 });
}
