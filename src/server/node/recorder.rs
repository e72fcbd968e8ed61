//! Each call's event records and its mix, on disk. One thread writes them all, and the files are
//! whole after every round.

use std::{
    collections::{HashMap, VecDeque},
    fs::{self, OpenOptions},
    io::{self, Write},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc,
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use parking_lot::Mutex;
use tracing::{error, info};

use super::archive::{Archive, time_in_name};
use crate::{
    Engine, EventKind, Events, Name, Rate, RecvError,
    audio_file::WavWriter,
    engine::tape::{Position, TapeReader, TapeTap, tape},
    record::{EVENTS, MIX, file_stem, naming},
    server::config::Record,
};

const PRUNE_EVERY: Duration = Duration::from_secs(5);
const ROUND: Duration = Duration::from_millis(400);
/// How far the disk can fall behind before a recording has a gap.
const TAPE_MS: u64 = 4000;
/// The most event records that a call keeps in memory while the disk is full.
const UNWRITTEN_BYTES: usize = 1 << 20;
/// A call's last frame can come a little after its last event.
const ROUNDS_AFTER_RELEASE: u8 = 2;
/// The most calls that have ended and wait for the disk. Any more lose their records.
const MOST_WAITING: usize = 1000;

#[derive(Default)]
pub struct Failures {
    pub count: AtomicU64,
    /// What went wrong in the latest round that had something to write.
    pub current: Mutex<Option<String>>,
}

pub struct Recorder {
    pub archive: Arc<Archive>,
    pub failures: Arc<Failures>,
    thread: JoinHandle<()>,
}

struct Files {
    archive: Arc<Archive>,
    id: Name,
    /// Without the number that tells two calls of one second apart, until it has been made.
    folder: PathBuf,
    is_made: bool,
    rate: Rate,
    mix: Option<TapeReader>,
    writer: Option<WavWriter>,
    written: Position,
    lines: String,
    dropped_lines: u64,
    rounds_since_release: Option<u8>,
}

impl Recorder {
    pub fn start(record: &Record, engine: &Engine) -> io::Result<Self> {
        fs::create_dir_all(&record.folder)
            .and_then(|()| tempfile::tempfile_in(&record.folder))
            .map_err(|why| naming(&record.folder, why))?;
        let archive = Arc::new(Archive::new(record.clone()));
        if record.keep_days.or(record.max_megabytes).is_some() {
            let archive = archive.clone();
            thread::Builder::new()
                .name("vgcs-pruner".to_owned())
                .spawn(move || keep_pruning(&archive))?;
        }
        let ((started, new_calls), record, of_files) =
            (mpsc::channel(), record.clone(), archive.clone());
        engine.set_tap(move |id, settings| {
            let (rate, now) = (settings.rate, time_in_name(jiff::Timestamp::now()));
            let (writer, mix) = record.audio.then(|| tape(rate.samples(TAPE_MS))).unzip();
            let folder = record.folder.join(format!("{now}-{}", file_stem(&id)));
            let _ = started.send(Files {
                archive: of_files.clone(),
                id,
                folder,
                is_made: false,
                rate,
                mix,
                writer: None,
                written: 0,
                lines: String::new(),
                dropped_lines: 0,
                rounds_since_release: None,
            });
            writer.map(|writer| {
                Box::new(TapeTap(writer, move |tick: crate::engine::Tick| {
                    rate.samples(tick.at_ms) as Position
                })) as _
            })
        });
        let (events, failures) = (engine.events().own_only(), Arc::<Failures>::default());
        let shared = failures.clone();
        let thread = thread::Builder::new()
            .name("vgcs-recorder".to_owned())
            .spawn(move || run(events, &new_calls, &shared))?;
        Ok(Self { archive, failures, thread })
    }

    /// Waits for the last round, which follows the engine's stop.
    pub fn finish(self) {
        if self.thread.join().is_err() {
            error!("the recorder has failed, and the latest records are missing");
        }
    }
}

fn keep_pruning(archive: &Archive) {
    let mut reported = None;
    loop {
        let problem = archive.prune(jiff::Timestamp::now()).err().map(|why| why.to_string());
        if problem.is_some() && problem != reported {
            error!(problem, "old records are not removed");
        }
        reported = problem;
        thread::sleep(PRUNE_EVERY);
    }
}

fn run(mut events: Events, new_calls: &mpsc::Receiver<Files>, failures: &Failures) {
    // A call's id can be in use again before its own files are finished.
    let (mut calls, mut is_last) = (HashMap::<Name, VecDeque<Files>>::new(), false);
    while !is_last {
        thread::sleep(ROUND);
        let (mut batch, mut outcomes) = (Vec::new(), Vec::new());
        while !is_last {
            match events.try_recv() {
                Ok(Some(event)) => batch.push(event),
                Ok(None) => break,
                Err(missed @ RecvError::Missed(_)) => {
                    outcomes.push(Err(io::Error::other(format!("the disk is too slow: {missed}"))))
                }
                Err(_) => is_last = true,
            }
        }
        new_calls.try_iter().for_each(|files| calls.entry(files.id).or_default().push_back(files));
        for event in batch {
            let of_id = event.call.and_then(|id| calls.get_mut(&id));
            let Some(files) = of_id
                .and_then(|all| all.iter_mut().find(|files| files.rounds_since_release.is_none()))
            else {
                continue;
            };
            let is_end = matches!(event.kind, EventKind::CallReleased { .. });
            if is_end
                || files.lines.len() < UNWRITTEN_BYTES
                || files.is_made && failures.current.lock().is_none()
            {
                files.lines += &format!("{}\n", serde_json::json!(event));
            } else {
                files.dropped_lines += 1;
            }
            files.rounds_since_release = is_end.then_some(0);
        }
        let mut waiting = 0;
        for all in calls.values_mut() {
            all.retain_mut(|files| {
                let written = [files.write_events(), files.write_mix()];
                let has_failed = written.iter().any(Result::is_err);
                outcomes.extend(written.into_iter().filter_map(Result::transpose));
                files.rounds_since_release =
                    files.rounds_since_release.map(|it| it.saturating_add(1));
                let is_over = is_last || files.rounds_since_release >= Some(ROUNDS_AFTER_RELEASE);
                waiting += usize::from(is_over && has_failed);
                let may_wait = has_failed && !is_last && waiting <= MOST_WAITING;
                if is_over && !may_wait {
                    files.close(has_failed);
                }
                !is_over || may_wait
            });
        }
        calls.retain(|_, all| !all.is_empty());
        report(outcomes, failures);
    }
}

fn report(outcomes: Vec<io::Result<()>>, failures: &Failures) {
    if outcomes.is_empty() {
        return;
    }
    let errors: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
    failures.count.fetch_add(errors.len() as u64, Ordering::Relaxed);
    let problem = errors.first().map(ToString::to_string);
    match (std::mem::replace(&mut *failures.current.lock(), problem.clone()), problem) {
        (None, Some(problem)) => error!(problem, "recording fails; calls go on"),
        (Some(_), None) => info!("recording works again"),
        _ => {}
    }
}

/// Each write gives `None` if there was nothing to write.
impl Files {
    fn name(&self) -> String {
        self.folder.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    fn close(&self, has_failed: bool) {
        if self.is_made {
            self.archive.open.lock().remove(&self.name());
        }
        let events = self.dropped_lines + self.lines.lines().count() as u64;
        if has_failed || events > 0 {
            error!(call = self.id.as_str(), events, "a call's record could not be written whole");
        }
    }

    fn folder(&mut self) -> io::Result<&Path> {
        let base = self.folder.clone().into_os_string();
        for number in (2..).take_while(|_| !self.is_made) {
            // Under the lock, so that nobody finds the folder and takes it for a finished one.
            let mut open = self.archive.open.lock();
            match fs::create_dir(&self.folder) {
                Err(why) if why.kind() == io::ErrorKind::AlreadyExists => {
                    self.folder = format!("{}.{number}", base.display()).into()
                }
                made => {
                    made.map_err(|why| naming(&self.folder, why))?;
                    open.insert(self.name());
                    break;
                }
            }
        }
        self.is_made = true;
        Ok(&self.folder)
    }

    fn write_events(&mut self) -> io::Result<Option<()>> {
        if self.lines.is_empty() {
            return Ok(None);
        }
        let path = self.folder()?.join(EVENTS);
        let append = || {
            let mut file = OpenOptions::new().create(true).append(true).open(&path)?;
            let length = file.metadata()?.len();
            file.write_all(self.lines.as_bytes()).inspect_err(|_| drop(file.set_len(length)))
        };
        append().map_err(|why| naming(&path, why))?;
        self.lines.clear();
        Ok(Some(()))
    }

    fn write_mix(&mut self) -> io::Result<Option<()>> {
        let Some(span) =
            self.mix.as_ref().map(TapeReader::span).filter(|span| span.end > self.written)
        else {
            return Ok(None);
        };
        let path = self.folder()?.join(MIX);
        let mut append = || {
            let writer = match &mut self.writer {
                Some(writer) => writer,
                none => none.insert(
                    WavWriter::create(path.clone(), self.rate, None, 1)
                        .inspect_err(|_| drop(fs::remove_file(&path)))?,
                ),
            };
            // What could not be written before is silence now, so the file keeps the call's time.
            while self.written < span.end {
                let mut samples =
                    vec![0; ((span.end - self.written) as usize).min(self.rate.samples(TAPE_MS))];
                self.mix.iter_mut().for_each(|mix| mix.read_at(self.written, &mut samples));
                writer.write(&samples)?;
                self.written += samples.len() as Position;
            }
            Ok(Some(()))
        };
        append().map_err(|why| naming(&path, why))
    }
}
