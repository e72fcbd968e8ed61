//! An announcement that comes as a sound file.

use std::{
    io::{self, Write},
    time::{Duration, Instant},
};

use axum::body::Bytes;
use tokio::sync::Mutex;

use crate::{
    CallHandle, EventKind, Rate, Refusal,
    audio_file::Clip,
    server::{problem::Problem, requests::Caused},
};

/// For the announcements of all calls together. An emergency call's are taken even beyond it.
const MOST_MEGABYTES: usize = 128;

/// An announcement that plays or waits.
struct Queued {
    call: CallHandle,
    ends: Instant,
    bytes: usize,
}

static QUEUED: parking_lot::Mutex<Vec<Queued>> = parking_lot::Mutex::new(Vec::new());
/// One is decoded at a time, to leave the audio threads their cores. Emergency calls have the second.
static DECODING: [Mutex<()>; 2] = [const { Mutex::const_new(()) }; 2];

pub async fn play(call: &CallHandle, file: Bytes) -> Result<Caused, Problem> {
    if file.is_empty() {
        return Err(Problem::bad_request("the body is empty; send a sound file"));
    }
    let (rate, is_emergency) = (call.settings().rate, call.level().is_emergency());
    let _turn = DECODING[usize::from(is_emergency)].lock().await;
    let decoded = tokio::task::spawn_blocking(move || decode(&file, rate)).await;
    let samples = decoded.map_err(Problem::unavailable)??;
    let (now, bytes) = (Instant::now(), size_of_val(&samples[..]));
    if bytes + bytes_queued(now) > MOST_MEGABYTES << 20 && !is_emergency {
        return Err(Problem::unavailable(format!(
            "the announcements of all calls fill their {MOST_MEGABYTES} MB; try again when some have ended"
        )));
    }
    let events = call.announce(&samples)?.await?;
    match events.first().map(|event| &event.kind) {
        Some(&EventKind::Refused { reason: Refusal::Busy }) => {
            let error = "busy: four announcements are playing or waiting".to_owned();
            Err(Problem { error, ..Refusal::Busy.into() })
        }
        Some(&EventKind::Refused { reason }) => Err(reason.into()),
        _ => {
            let mut queued = QUEUED.lock();
            let ahead = queued.iter().filter(|it| it.call.id() == call.id()).map(|it| it.ends);
            let length = Duration::from_secs(samples.len() as u64) / rate.hz();
            let ends = ahead.max().unwrap_or(now) + length;
            queued.push(Queued { call: call.clone(), ends, bytes });
            Ok(Caused { events })
        }
    }
}

fn bytes_queued(now: Instant) -> usize {
    let mut queued = QUEUED.lock();
    queued.retain(|it| it.ends > now && it.call.is_ongoing());
    queued.iter().map(|it| it.bytes).sum()
}

fn decode(bytes: &[u8], rate: Rate) -> Result<Vec<i16>, Problem> {
    let no_room =
        |why: io::Error| Problem::unavailable(format!("cannot store the sound file: {why}"));
    let mut file = tempfile::NamedTempFile::new().map_err(no_room)?;
    file.write_all(bytes).map_err(no_room)?;
    Clip::announcement(file.path(), rate)
        .map_err(|why| Problem::bad_request(format!("cannot play the body: {why}")))
}
