//! The records on disk: finding them, and keeping them within their limits.

use std::{
    collections::{HashMap, HashSet},
    fs::{self, File},
    io::{self, BufRead, BufReader},
    path::PathBuf,
};

use jiff::Timestamp;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use tracing::info;

use crate::{
    Event, EventKind,
    record::{EVENTS, MIX, file_stem},
    server::{
        config::Record,
        requests::{RecordSearch, RecordView},
    },
};

const TIME_FORMAT: &str = "%Y%m%dT%H%M%SZ";
const TIME_LENGTH: usize = 16;
const SECONDS_A_DAY: f64 = 86_400.0;

pub struct Archive {
    pub settings: Record,
    /// The names of those that are being written.
    pub open: Mutex<HashSet<String>>,
    /// Of those that are finished.
    summaries: Mutex<HashMap<String, RecordView>>,
    sizes: Mutex<HashMap<String, u64>>,
}

/// How the name of a record starts.
pub fn time_in_name(time: Timestamp) -> String {
    time.strftime(TIME_FORMAT).to_string()
}

/// The time and the rest, if it is a record's name.
fn split(name: &str) -> Option<(Timestamp, &str)> {
    let (time, rest) = name.split_at_checked(TIME_LENGTH)?;
    let time =
        jiff::civil::DateTime::strptime(TIME_FORMAT, time).ok()?.to_zoned(jiff::tz::TimeZone::UTC);
    Some((
        time.ok()?.timestamp(),
        rest.strip_prefix('-').filter(|it| !it.contains(['/', '\\', '\0']))?,
    ))
}

impl Archive {
    pub fn new(settings: Record) -> Self {
        let (open, summaries, sizes) = Default::default();
        Self { settings, open, summaries, sizes }
    }

    /// `None` unless there is such a record.
    pub fn folder(&self, name: &str) -> Option<PathBuf> {
        split(name).map(|_| self.settings.folder.join(name)).filter(|path| path.is_dir())
    }

    /// Newest first.
    fn names(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.settings.folder)? {
            let entry = entry?;
            let name = entry.file_name().into_string().ok();
            names.extend(name.filter(|name| {
                split(name).is_some() && entry.file_type().is_ok_and(|it| it.is_dir())
            }));
        }
        names.sort_unstable_by(|a, b| b.cmp(a));
        Ok(names)
    }

    /// Lines that cannot be read, such as one that is half written, are passed over.
    pub fn events(&self, name: &str) -> io::Result<impl Iterator<Item = Event> + use<>> {
        let lines =
            BufReader::new(File::open(self.settings.folder.join(name).join(EVENTS))?).split(b'\n');
        Ok(lines.map_while(Result::ok).filter_map(|line| serde_json::from_slice(&line).ok()))
    }

    pub fn summary(&self, name: &str) -> Option<RecordView> {
        if let Some(known) = self.summaries.lock().get(name) {
            return Some(known.clone());
        }
        let ((started, stem), is_open) = (split(name)?, self.open.lock().contains(name));
        let mut view = RecordView {
            name: name.to_owned(),
            call: percent_decode_str(stem).decode_utf8_lossy().into_owned(),
            started: started.to_string(),
            duration_ms: 0,
            emergency: false,
            originator: None,
            reason: None,
            has_audio: self.folder(name)?.join(MIX).is_file(),
        };
        let mut start_ms = None;
        for event in self.events(name).into_iter().flatten() {
            if start_ms.is_none() {
                view.call = event.call.map_or(view.call, |id| id.to_string());
            }
            view.duration_ms =
                event.at_ms.saturating_sub(*start_ms.get_or_insert(event.start_of_record()));
            match event.kind {
                EventKind::CallSetUp { .. } => view.originator = event.who,
                EventKind::EmergencySet => view.emergency = true,
                EventKind::CallReleased { reason } => view.reason = Some(reason),
                _ => {}
            }
        }
        if !is_open {
            self.summaries.lock().insert(name.to_owned(), view.clone());
        }
        Some(view)
    }

    pub fn search(&self, search: &RecordSearch) -> io::Result<Vec<RecordView>> {
        let stems: Option<Vec<_>> =
            search.calls.as_ref().map(|ids| ids.iter().map(|id| file_stem(id)).collect());
        let may_fit = |name: &&String| {
            search.from.as_ref().is_none_or(|from| *name >= from)
                && search.before.as_ref().is_none_or(|before| *name < before)
                && stems
                    .as_ref()
                    .is_none_or(|all| all.iter().any(|it| name[TIME_LENGTH + 1..].starts_with(it)))
        };
        let fits = |view: &RecordView| {
            search.emergency.is_none_or(|wanted| wanted == view.emergency)
                && search
                    .calls
                    .as_ref()
                    .is_none_or(|ids| ids.iter().any(|id| id.as_str() == view.call))
        };
        let names = self.names()?;
        Ok(names
            .iter()
            .filter(may_fit)
            .filter_map(|name| self.summary(name))
            .filter(fits)
            .take(search.limit)
            .collect())
    }

    fn size(&self, name: &str, is_open: bool) -> u64 {
        let length = |file| {
            fs::metadata(self.settings.folder.join(name).join(file)).map_or(0, |it| it.len())
        };
        // Each file and folder takes whole blocks.
        let measure = || {
            [EVENTS, MIX].map(|file| length(file).next_multiple_of(4096)).iter().sum::<u64>() + 4096
        };
        if is_open {
            measure()
        } else {
            *self.sizes.lock().entry(name.to_owned()).or_insert_with(measure)
        }
    }

    /// Removes the oldest records that are finished, and never a file that is not the recorder's.
    pub fn prune(&self, now: Timestamp) -> io::Result<()> {
        let Record { keep_days, max_megabytes, .. } = self.settings;
        let (mut total, mut outcome) = (0, Ok(()));
        for name in self.names()? {
            let is_open = self.open.lock().contains(&name);
            total += self.size(&name, is_open);
            let age =
                split(&name).map_or(0.0, |(started, _)| now.duration_since(started).as_secs_f64());
            let is_over = keep_days.is_some_and(|days| age > days * SECONDS_A_DAY)
                || max_megabytes.is_some_and(|most| total as f64 > most * 1e6);
            if is_over && !is_open {
                outcome = outcome.and(self.remove(&name));
            }
        }
        outcome
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let folder = self.settings.folder.join(name);
        let naming =
            |why: io::Error| io::Error::other(format!("cannot remove {}: {why}", folder.display()));
        self.summaries.lock().remove(name);
        self.sizes.lock().remove(name);
        for file in [MIX, EVENTS].map(|file| folder.join(file)).iter().filter(|it| it.exists()) {
            fs::remove_file(file).map_err(naming)?;
        }
        match fs::remove_dir(&folder) {
            Ok(()) => info!(record = name, "an old record was removed"),
            Err(why) if why.kind() == io::ErrorKind::DirectoryNotEmpty => {}
            Err(why) => return Err(naming(why)),
        }
        Ok(())
    }
}
