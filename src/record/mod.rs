//! The files that a call leaves: what each participant heard, the mix, the events and the report.

mod envelope;
mod folder;
mod line_log;
mod timeline;
mod words;

use std::{
    collections::{HashMap, HashSet},
    fs::File,
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
};

pub use envelope::Envelope;
pub use folder::{OutputFolder, file_stem, link};
pub use line_log::{LineLog, NOTE_EVERY_MS};
pub use timeline::{Band, BandKind, Timeline};

use crate::{Event, Name, Participant, ParticipantState, Rate, Role, audio_file::WavWriter};

/// Shared among the files, so that memory does not grow with the participants.
const BUFFER_BYTES: usize = 8 << 20;
const ENVELOPE_POINTS: usize = 1 << 20;

pub const MIX: &str = "mix.wav";
pub const EVENTS: &str = "events.jsonl";
pub const REPORT: &str = "report.html";

/// One WAV file, and its outline for the report.
pub struct Track {
    pub file: String,
    pub outline: Envelope,
    writer: WavWriter,
}

impl Track {
    pub fn write(&mut self, samples: &[i16]) -> io::Result<()> {
        self.outline.push(samples);
        self.writer.write(samples).map_err(|why| naming(&self.writer.path, why))
    }
}

pub struct Lane {
    pub name: Name,
    pub role: Role,
    pub said: Envelope,
    pub heard: Track,
}

pub struct Recording {
    pub rate: Rate,
    pub mix: Track,
    pub lanes: Vec<Lane>,
    pub timeline: Timeline,
    /// The dispatchers' lines.
    pub lines: HashMap<Name, LineLog>,
    events: BufWriter<File>,
    folder: PathBuf,
}

pub fn naming(path: &Path, why: io::Error) -> io::Error {
    io::Error::new(why.kind(), format!("cannot write {}: {why}", path.display()))
}

impl Recording {
    /// `length` is in samples, if it is known.
    pub fn create(
        folder: &Path,
        rate: Rate,
        cast: &[&Participant],
        length: Option<u64>,
    ) -> io::Result<Self> {
        let buffer = (BUFFER_BYTES / (cast.len() + 1)).clamp(1024, 128 << 10);
        let outline = Envelope::new((ENVELOPE_POINTS / (cast.len() + 1)).clamp(64, 2048));
        let track = |file: String| {
            let path = folder.join(&file);
            let writer = WavWriter::create(path.clone(), rate, length, buffer)
                .map_err(|why| naming(&path, why))?;
            io::Result::Ok(Track { file, outline: outline.clone(), writer })
        };
        let mut taken = HashSet::new();
        let mut lane = |participant: &&Participant| {
            let stem = file_stem(&participant.name);
            let mut file = format!("{stem}.wav");
            // Names that differ on Linux can be one file elsewhere, or be cut to the same length.
            while !taken.insert(file.clone()) || folder.join(&file).exists() {
                file = format!("{stem}%-{}.wav", taken.len());
            }
            Ok(Lane {
                name: participant.name,
                role: participant.role,
                said: outline.clone(),
                heard: track(file)?,
            })
        };
        let events = folder.join(EVENTS);
        Ok(Self {
            rate,
            mix: track(MIX.to_owned())?,
            lanes: cast.iter().map(&mut lane).collect::<io::Result<_>>()?,
            timeline: Timeline::default(),
            lines: HashMap::new(),
            events: BufWriter::new(File::create(&events).map_err(|why| naming(&events, why))?),
            folder: folder.to_owned(),
        })
    }

    pub fn event(&mut self, event: &Event) -> io::Result<()> {
        self.timeline.push(event);
        let line = serde_json::to_string(event)? + "\n";
        self.events.write_all(line.as_bytes()).map_err(|why| naming(&self.folder.join(EVENTS), why))
    }

    /// Call it every [`NOTE_EVERY_MS`].
    pub fn note_lines(&mut self, states: impl IntoIterator<Item = ParticipantState>) {
        for state in states.into_iter().filter(|state| state.participant.role == Role::Dispatcher) {
            self.lines.entry(state.participant.name).or_default().note(&state);
        }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        for track in self.lanes.iter_mut().map(|lane| &mut lane.heard).chain([&mut self.mix]) {
            track.writer.flush().map_err(|why| naming(&track.writer.path, why))?;
        }
        self.events.flush().map_err(|why| naming(&self.folder.join(EVENTS), why))
    }

    /// Writes what is left, and `report` beside it.
    pub fn finish(&mut self, report: &str) -> io::Result<()> {
        self.flush()?;
        let path = self.folder.join(REPORT);
        std::fs::write(&path, report).map_err(|why| naming(&path, why))
    }
}
