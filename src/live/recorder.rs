//! The thread that writes a live call's files. They are whole after each flush, so a process that
//! is killed leaves files that play.

use std::{
    io,
    path::Path,
    sync::mpsc::{self, RecvTimeoutError},
    thread::{self, JoinHandle},
    time::Duration,
};

use super::seat::{Origin, TAPE_MS, Tracks};
use crate::{
    CallState, Engine, Event, Pending,
    dsp::kernels,
    engine::tape::{Position, TapeReader, TapeTap, tape},
    record::{NOTE_EVERY_MS, OutputFolder, Recording},
    report,
    scenario::Scenario,
};

const FLUSH_MS: u64 = 250;
/// How far the recorder stays behind the clock, so that a late frame is still on time for it.
const LAG_MS: u64 = 250;

enum Note {
    Event(Box<Event>),
    /// A new call's full mix.
    Mix(TapeReader),
    State(Pending<CallState>),
    End(u64),
}

pub struct Recorder {
    notes: mpsc::Sender<Note>,
    pub failures: mpsc::Receiver<String>,
    thread: JoinHandle<io::Result<()>>,
    lines_noted_ms: u64,
}

impl Recorder {
    pub fn start(
        scenario: &Scenario,
        folder: &Path,
        tracks: Vec<Tracks>,
        engine: &Engine,
        origin: &Origin,
    ) -> io::Result<Self> {
        // The files must be in their place from the start: this run may never get to move them.
        OutputFolder::prepare(folder)?.commit()?;
        let cast: Vec<_> = scenario.cast.iter().map(|member| &member.participant).collect();
        let recording = Recording::create(folder, origin.rate, &cast, None)?;
        let mut writer = Writer { recording, tracks, mixes: Vec::new(), written_ms: 0 };
        let title = folder.file_name().unwrap_or_default().to_string_lossy().into_owned();
        writer.report(&title)?;

        let ((notes, inbox), (failed, failures)) = (mpsc::channel(), mpsc::channel());
        let (taps, tap_origin, origin) = (notes.clone(), origin.clone(), origin.clone());
        engine.set_tap(move |_, settings| {
            let (mix, reader) = tape(settings.rate.samples(TAPE_MS));
            let origin = tap_origin.clone();
            taps.send(Note::Mix(reader))
                .ok()
                .map(|()| Box::new(TapeTap(mix, move |tick| origin.position(tick))) as _)
        });
        let thread = thread::Builder::new().name("vgcs-recorder".to_owned()).spawn(move || {
            let outcome = writer.run(&inbox, &origin).and_then(|()| writer.report(&title));
            outcome.inspect_err(|why| {
                drop(failed.send(format!("{why}; the call goes on without a recording")))
            })
        })?;
        Ok(Self { notes, failures, thread, lines_noted_ms: 0 })
    }

    pub fn note(&self, event: &Event) {
        let _ = self.notes.send(Note::Event(Box::new(event.clone())));
    }

    /// Asks for the calls' states, if it is time. The recorder's own thread waits for them.
    pub fn note_lines(&mut self, engine: &Engine, now_ms: u64) {
        if now_ms < self.lines_noted_ms + NOTE_EVERY_MS {
            return;
        }
        self.lines_noted_ms = now_ms;
        // A call that has just ended, or is too busy to be asked, is left out this time.
        for state in engine.calls().iter().filter_map(|call| call.state().ok()) {
            let _ = self.notes.send(Note::State(state));
        }
    }

    pub fn finish(self, end_ms: u64) -> io::Result<()> {
        let _ = self.notes.send(Note::End(end_ms));
        self.thread.join().unwrap_or_else(|_| Err(io::Error::other("the recorder failed")))
    }
}

struct Writer {
    recording: Recording,
    tracks: Vec<Tracks>,
    mixes: Vec<TapeReader>,
    written_ms: u64,
}

impl Writer {
    fn run(&mut self, inbox: &mpsc::Receiver<Note>, origin: &Origin) -> io::Result<()> {
        loop {
            match inbox.recv_timeout(Duration::from_millis(FLUSH_MS / 5)) {
                Ok(Note::Event(event)) => self.recording.event(&event)?,
                Ok(Note::Mix(mix)) => self.mixes.push(mix),
                Ok(Note::State(state)) => {
                    if let Ok(state) = state.wait() {
                        self.recording.note_lines(state.participants);
                    }
                }
                Ok(Note::End(end_ms)) => return self.write_until(end_ms),
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
                Err(RecvTimeoutError::Timeout) => {}
            }
            if origin.now_ms() >= self.written_ms + FLUSH_MS + LAG_MS {
                self.write_until(self.written_ms + FLUSH_MS)?;
            }
        }
    }

    fn write_until(&mut self, end_ms: u64) -> io::Result<()> {
        let rate = self.recording.rate;
        let at = rate.samples(self.written_ms) as Position;
        let mut samples = vec![0; rate.samples(end_ms.saturating_sub(self.written_ms))];
        let mut sum = samples.clone();
        for mix in &mut self.mixes {
            mix.read_at(at, &mut samples);
            kernels::overlay(&mut sum, &samples);
        }
        self.mixes.retain(|mix| !mix.is_finished());
        self.recording.mix.write(&sum)?;
        for (lane, [said, heard]) in self.recording.lanes.iter_mut().zip(&mut self.tracks) {
            said.read_at(at, &mut samples);
            lane.said.push(&samples);
            heard.read_at(at, &mut samples);
            lane.heard.write(&samples)?;
        }
        self.written_ms = end_ms;
        self.recording.flush()
    }

    fn report(&mut self, title: &str) -> io::Result<()> {
        self.recording.finish(&report::page(title, &self.recording, &[], &[]))
    }
}
