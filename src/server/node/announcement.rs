//! An announcement that comes as a sound file.

use std::io::{self, Write};

use axum::body::Bytes;
use tokio::sync::Semaphore;

use crate::{
    CallHandle, EventKind, Rate, Refusal,
    audio_file::Clip,
    server::{problem::Problem, requests::Caused},
};

/// Decoding must leave the audio threads their cores.
static DECODING: Semaphore = Semaphore::const_new(1);

pub async fn play(call: &CallHandle, file: Bytes) -> Result<Caused, Problem> {
    let rate = call.settings().rate;
    let turn = DECODING.acquire().await.map_err(Problem::unavailable)?;
    let samples = tokio::task::spawn_blocking(move || decode(&file, rate)).await;
    drop(turn);
    let events = call.announce(&samples.map_err(Problem::unavailable)??)?.await?;
    match events.first().map(|event| &event.kind) {
        Some(&EventKind::Refused { reason: Refusal::Busy }) => {
            let error = "busy: four announcements are playing or waiting".to_owned();
            Err(Problem { error, ..Refusal::Busy.into() })
        }
        Some(&EventKind::Refused { reason }) => Err(reason.into()),
        _ => Ok(Caused { events }),
    }
}

fn decode(bytes: &[u8], rate: Rate) -> Result<Vec<i16>, Problem> {
    let no_room =
        |why: io::Error| Problem::unavailable(format!("cannot store the sound file: {why}"));
    let mut file = tempfile::NamedTempFile::new().map_err(no_room)?;
    file.write_all(bytes).map_err(no_room)?;
    Clip::announcement(file.path(), rate)
        .map_err(|why| Problem::bad_request(format!("cannot play the body: {why}")))
}
