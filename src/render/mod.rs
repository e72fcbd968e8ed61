//! `vgcs render`: a scenario in virtual time, streamed to files.

mod stage;

use std::{io, path::Path};

use stage::Stage;

use crate::{
    record::{NOTE_EVERY_MS, OutputFolder, Recording},
    report,
    scenario::{Director, Judge, Scenario, Verdict},
};

/// Frames between two reports of progress.
const PROGRESS_FRAMES: u64 = 256;

pub struct Rendered {
    pub verdicts: Vec<Verdict>,
    pub warnings: Vec<String>,
}

/// Writes `folder`. `progress` is given the milliseconds done since it was last called, and can
/// end the run with an error, which leaves the folder as it was.
pub fn render(
    scenario: &Scenario,
    folder: &Path,
    progress: impl Fn(u64) -> io::Result<()>,
) -> io::Result<Rendered> {
    let (rate, frame_ms, length_ms) =
        (scenario.settings.rate, scenario.settings.frame_ms(), scenario.length_ms());
    let output = OutputFolder::prepare(folder)?;
    let cast: Vec<_> = scenario.cast.iter().map(|member| &member.participant).collect();
    let mut recording =
        Recording::create(&output.path(), rate, &cast, Some(rate.samples(length_ms) as u64))?;
    let mut judge = Judge::new(&scenario.expectations);
    let mut stage = Stage::new(scenario)?;
    let mut director = Director::start(scenario, &mut stage);

    for (frame, now_ms) in (1..).zip((0..length_ms).step_by(frame_ms as usize)) {
        director.advance(now_ms, &mut stage);
        stage.step()?;
        judge.listen(now_ms, frame_ms, |listener, speaker| stage.hears(listener, speaker));
        for mut event in stage.events.drain(..) {
            director.observe(&mut event);
            judge.see(&event);
            recording.event(&event)?;
        }
        let length = rate.samples(frame_ms.min(length_ms - now_ms));
        recording.mix.write(&stage.mix[..length])?;
        for (lane, seat) in recording.lanes.iter_mut().zip(&stage.seats) {
            lane.said.push(&seat.said[..length]);
            lane.heard.write(&seat.heard[..length])?;
        }
        if now_ms.is_multiple_of(NOTE_EVERY_MS) {
            recording.note_lines(stage.dispatcher_states());
        }
        if frame % PROGRESS_FRAMES == 0 {
            progress(PROGRESS_FRAMES * frame_ms)?;
        }
    }

    let mut warnings = scenario.warnings.clone();
    if director.too_late > 0 {
        let (file, count) = (scenario.path.display(), director.too_late);
        warnings.push(format!("{file}: the call was released before {count} of the steps"));
    }
    let verdicts = judge.verdicts();
    let title = folder.file_name().unwrap_or_default().to_string_lossy();
    recording.finish(&report::page(&title, &recording, &verdicts, &warnings))?;
    progress(0)?;
    output.commit()?;
    Ok(Rendered { verdicts, warnings })
}
