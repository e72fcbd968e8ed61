//! A record's files and its report, as answers.

use std::{
    collections::HashSet,
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
    sync::Arc,
};

use axum::{
    body::Body,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use futures_util::stream;
use tokio::{sync::Semaphore, task::spawn_blocking};

use super::archive::Archive;
use crate::{
    EventKind, Rate,
    audio_file::Clip,
    record::{EVENTS, Envelope, MIX, REPORT, Timeline},
    report::{self, Excerpt},
    server::problem::Problem,
};

const CHUNK: u64 = 256 << 10;
/// A report has a lane for so many participants, those who have spoken first.
const MOST_LANES: usize = 100;
/// Drawing a long call must leave the audio threads their cores.
static DRAWING: Semaphore = Semaphore::const_new(1);

/// `None` if there is no such record or file.
pub async fn answer(
    archive: &Arc<Archive>,
    name: &str,
    file: &str,
    range: Option<&str>,
) -> Result<Option<Response>, Problem> {
    let Some(folder) = archive.folder(name) else { return Ok(None) };
    let kind = match file {
        MIX => "audio/wav",
        EVENTS => "text/plain; charset=utf-8",
        REPORT => {
            let _turn = DRAWING.acquire().await;
            let (archive, name) = (archive.clone(), name.to_owned());
            let page = spawn_blocking(move || draw(&archive, &name))
                .await
                .map_err(Problem::unavailable)?;
            let policy = report::security_policy();
            let headers = [
                (header::CONTENT_TYPE, "text/html; charset=utf-8"),
                (header::CONTENT_SECURITY_POLICY, &policy),
            ];
            return Ok(Some((headers, page).into_response()));
        }
        _ => return Ok(None),
    };
    match File::open(folder.join(file)) {
        // A call that nothing has happened in has no file of events.
        Err(why) if why.kind() == io::ErrorKind::NotFound => {
            Ok((file == EVENTS).then(|| ([(header::CONTENT_TYPE, kind)], "").into_response()))
        }
        opened => opened
            .and_then(|file| stream_part(file, kind, range))
            .map(Some)
            .map_err(Problem::unavailable),
    }
}

/// One range of RFC 9110, 14.1.2. Anything else asks for the whole.
fn read_range(text: &str, length: u64) -> Option<std::ops::Range<u64>> {
    match text.strip_prefix("bytes=")?.split_once('-')? {
        ("", last) => Some(length.saturating_sub(last.parse().ok()?)..length),
        (first, "") => Some(first.parse().ok()?..length),
        (first, last) => {
            Some(first.parse().ok()?..last.parse::<u64>().ok()?.saturating_add(1).min(length))
        }
    }
}

fn stream_part(file: File, kind: &str, range: Option<&str>) -> io::Result<Response> {
    let length = file.metadata()?.len();
    let asked = range.and_then(|text| read_range(text, length));
    if asked.as_ref().is_some_and(|range| range.is_empty()) {
        let whole = [(header::CONTENT_RANGE, format!("bytes */{length}"))];
        return Ok((whole, Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, "the file is shorter"))
            .into_response());
    }
    let (part, file) = (asked.clone().unwrap_or(0..length), Arc::new(file));
    let mut response = Response::builder()
        .header(header::CONTENT_TYPE, kind)
        .header(header::ACCEPT_RANGES, "bytes")
        .header(header::CONTENT_LENGTH, part.end - part.start);
    if asked.is_some() {
        let place = format!("bytes {}-{}/{length}", part.start, part.end - 1);
        response =
            response.status(StatusCode::PARTIAL_CONTENT).header(header::CONTENT_RANGE, place);
    }
    let chunks = stream::try_unfold(part.start, move |at| {
        let (file, mut chunk) = (file.clone(), vec![0; CHUNK.min(part.end - at) as usize]);
        let read = move || {
            file.read_exact_at(&mut chunk, at)?;
            let next = at + chunk.len() as u64;
            io::Result::Ok((next > at).then_some((chunk, next)))
        };
        async { spawn_blocking(read).await.map_err(io::Error::other)? }
    });
    response.body(Body::from_stream(chunks)).map_err(io::Error::other)
}

fn outline(path: &std::path::Path) -> Result<(Rate, Envelope), String> {
    let mut head = [0; 128];
    File::open(path)
        .and_then(|mut file| file.read_exact(&mut head))
        .map_err(|why| why.to_string())?;
    let hz = head
        .windows(16)
        .find(|it| it.starts_with(b"fmt "))
        .map(|it| u32::from_le_bytes([it[12], it[13], it[14], it[15]]));
    let rate = [Rate::Hz16000, Rate::Hz48000]
        .into_iter()
        .find(|rate| Some(rate.hz()) == hz)
        .unwrap_or(Rate::Hz8000);
    let (mut clip, mut outline) =
        (Clip::open(path, rate).map_err(|why| why.to_string())?, Envelope::new(2048));
    while clip.remaining > 0 {
        let mut samples = vec![0; clip.remaining.min(CHUNK) as usize];
        clip.add_to(&mut samples).map_err(|why| why.to_string())?;
        outline.push(&samples);
    }
    Ok((rate, outline))
}

fn draw(archive: &Archive, name: &str) -> String {
    let (mut timeline, mut cast, mut seen, mut warnings) =
        (Timeline::default(), Vec::new(), HashSet::new(), Vec::new());
    let (mut start_ms, mut length_ms) = (None, 0);
    let events = archive
        .events(name)
        .inspect_err(|why| warnings.push(format!("Its events cannot be read: {why}")));
    for mut event in events.into_iter().flatten() {
        event.at_ms = event.at_ms.saturating_sub(*start_ms.get_or_insert(event.start_of_record()));
        length_ms = length_ms.max(event.at_ms);
        let role = match event.kind {
            EventKind::Joined { role } => Some(role),
            // These were in the call before it came to this node.
            EventKind::UplinkGranted { .. } | EventKind::UplinkBusy { .. } => {
                Some(crate::Role::Subscriber)
            }
            EventKind::DispatcherTalking => Some(crate::Role::Dispatcher),
            _ => None,
        };
        cast.extend(event.who.zip(role).filter(|(who, _)| seen.insert(*who)));
        event.call = None;
        timeline.push(&event);
    }
    cast.sort_by_key(|(who, _)| {
        timeline.bands(Some(*who)).iter().all(|it| it.kind == crate::record::BandKind::Present)
    });
    if cast.len() > MOST_LANES {
        warnings.push(format!("{} more participants have no lane here.", cast.len() - MOST_LANES));
        cast.truncate(MOST_LANES);
    }
    let path = archive.settings.folder.join(name).join(MIX);
    let mix = path.exists().then(|| outline(&path)).transpose();
    let mix = mix
        .inspect_err(|why| warnings.push(format!("Its sound cannot be read: {why}")))
        .ok()
        .flatten();
    let title = archive
        .summary(name)
        .map_or(name.to_owned(), |it| format!("Call {}, {}", it.call, it.started));
    report::page_of_record(&title, &Excerpt { mix, length_ms, cast, timeline }, &warnings)
}
