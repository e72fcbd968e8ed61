//! Bytes as request bodies and as a trunk's packets, for the fuzzer.

use super::{
    cluster::trunk::Down,
    problem::Problem,
    requests::{NewCall, NewParticipant},
};
pub use super::{
    sip::fuzz::{dns, sdp, sip},
    webrtc::fuzz::{offer, stun},
};
use crate::{Call, CallSettings, Command, Event, input::Fields};

/// Each line is tried as every kind of body, and what is taken goes to one call.
pub fn json(bytes: &[u8]) {
    let Ok(mut call) = Call::new(CallSettings::default()) else { return };
    for line in bytes.split(|&byte| byte == b'\n') {
        let _ = serde_json::from_slice::<Event>(line);
        let Ok(fields) = Fields::from_json(line) else { continue };
        if let Ok(NewCall::Open { settings, .. }) =
            NewCall::read(fields.clone(), &CallSettings::default())
        {
            call = Call::new(settings).expect("settings that were read have been checked");
        }
        let joining =
            NewParticipant::read(fields.clone()).map(|new| Command::Join(new.participant));
        if let Ok(command) = joining.or_else(|_| fields.command()).map_err(Problem::from) {
            let _ = call.send(command);
        }
        call.step(|_, samples| samples.fill(i16::MAX));
        while let Some(event) = call.next_event() {
            let again = serde_json::from_value::<Event>(serde_json::json!(event));
            assert_eq!(again.ok(), Some(event));
        }
    }
}

pub fn trunk(bytes: &[u8]) {
    if let Some(down) = Down::parse(bytes, 0) {
        down.read_frame(down.speaker(1).unwrap_or(0), &mut [0; 160][..8 * down.ms as usize]);
    }
}
