//! From a file to a scenario that can run: every name known, and every sound file readable.

use std::{
    collections::{HashMap, HashSet},
    path::{Path, PathBuf},
};

use super::{
    Cue, Disturbance, Expectation, Member, Scenario,
    line::{Line, take_impairment},
    step::Cast,
};
use crate::{
    CallSettings, DeviceChoice, EngineSettings, Participant, Rate,
    audio_file::Clip,
    call::MAX_PARTICIPANTS,
    input::{Document, Fields, Mistake, find_file},
    vocabulary::duration::{Written, millis},
};

const LONGEST_HOURS: u64 = 100;

impl Scenario {
    pub fn load(path: &Path) -> Result<Self, String> {
        Self::from_document(&Document::open(path)?)
    }

    pub fn from_document(document: &Document) -> Result<Self, String> {
        read(document, document.fields()?).map_err(|mistake| document.explain(&mistake))
    }
}

/// A time within the scenario.
pub(super) fn take_time(
    fields: &mut Fields,
    field: &'static str,
) -> Result<Option<std::time::Duration>, Mistake> {
    let time = fields.take::<Written>(field)?.map(|written| written.0);
    match time {
        Some(time) if time.as_secs() > LONGEST_HOURS * 3600 => {
            Err(fields.mistake(field, format!("a scenario lasts {LONGEST_HOURS} hours at most")))
        }
        _ => Ok(time),
    }
}

fn read(document: &Document, mut top: Fields) -> Result<Scenario, Mistake> {
    let duration_ms = take_time(&mut top, "duration")?.map(millis);
    let max_calls = top.take("max_calls")?.unwrap_or(EngineSettings::default().max_calls);
    let emergency_reserve = top.take("emergency_reserve")?.unwrap_or(0.0);
    let call = top.table("call")?.unwrap_or_default();
    let (participants, steps, expects) =
        (top.tables("participant")?, top.tables("step")?, top.tables("expect")?);
    let register = top.register()?;
    top.end()?;
    EngineSettings { max_calls, emergency_reserve, ..EngineSettings::default() }
        .check()
        .map_err(|invalid| top.invalid(&invalid))?;
    if duration_ms == Some(0) {
        return Err(top.mistake("duration", "a scenario lasts 1ms at least"));
    }
    let settings: CallSettings = call.finish_checked(CallSettings::check)?;
    let mut members = read_members(&top, participants)?;

    let cast = Cast::new(&members);
    settings.originator.map(|name| cast.find(&call, "originator", name)).transpose()?;
    let mut library =
        Library { document, rate: settings.rate, lengths: HashMap::new(), warnings: Vec::new() };
    let (mut commands, mut cues, mut last_ms) = (Vec::new(), Vec::new(), 0);
    for mut fields in steps {
        let at = take_time(&mut fields, "at")?
            .map_or_else(|| fields.require::<Written>("at").map(|at| at.0), Ok)?;
        last_ms = last_ms.max(millis(at));
        if fields.verb(&["play", "set-up", "announce"])? != "play" {
            commands.push(cast.read_step(fields, millis(at), document.folder(), settings.rate)?);
            continue;
        }
        fields.take::<String>("do")?;
        let (who, file) = (fields.require("who")?, fields.require::<String>("file")?);
        fields.end()?;
        let place = cast.find(&fields, "who", who)?;
        let (file, length) = library.find(&fields, &file)?;
        let start = (at.as_secs_f64() * f64::from(settings.rate.hz())).round() as u64;
        cues.push((place, Cue { file, start, length }));
    }
    let lines =
        document.lines(&expects.iter().map(|fields| fields.path_to("")).collect::<Vec<_>>());
    let expectations =
        expects.into_iter().zip(lines).map(|(fields, line)| Expectation::read(fields, line, &cast));
    let expectations = expectations.collect::<Result<_, _>>()?;

    commands.sort_by_key(|step| step.at_ms);
    cues.sort_by_key(|(_, cue)| cue.start);
    for (place, cue) in cues {
        members[place].cues.push(cue);
    }
    let mut warnings = library.warnings;
    warnings.extend(register.warnings().map(|it| format!("{}: {it}", document.path.display())));
    if duration_ms.is_some_and(|duration| last_ms >= duration) {
        warnings.push(format!(
            "{}: steps at or after the `duration` do not run",
            document.path.display()
        ));
    }
    let path = document.path.clone();
    Ok(Scenario {
        path,
        duration_ms,
        settings,
        register,
        max_calls,
        emergency_reserve,
        cast: members,
        steps: commands,
        expectations,
        warnings,
    })
}

fn read_members(top: &Fields, tables: Vec<Fields>) -> Result<Vec<Member>, Mistake> {
    if !(1..=MAX_PARTICIPANTS).contains(&tables.len()) {
        let problem =
            format!("a scenario has 1 to {MAX_PARTICIPANTS} participants, not {}", tables.len());
        return Err(top
            .mistake("participant", problem)
            .with_hint("each is a [[participant]] with a `name` and a `role`".to_owned()));
    }
    let mut seen = HashSet::new();
    let read = |mut fields: Fields| {
        let impairment = take_impairment(&mut fields, seen.len())?;
        let disturbance = Disturbance::take(&mut fields, impairment.seed)?;
        let joined = fields.take("joined")?.unwrap_or(true);
        let input = take_device(&mut fields, "input", "input_channel")?;
        let output = take_device(&mut fields, "output", "output_channel")?;
        let participant: Participant = fields.finish_checked(Participant::check)?;
        Line::new(&participant, impairment, Rate::Hz8000)
            .map_err(|invalid| fields.invalid(&invalid))?;
        if !seen.insert(participant.name) {
            return Err(fields.mistake(
                "name",
                format!("there are two participants named `{}`", participant.name),
            ));
        }
        Ok(Member { participant, joined, impairment, disturbance, input, output, cues: Vec::new() })
    };
    tables.into_iter().map(read).collect()
}

fn take_device(
    fields: &mut Fields,
    field: &'static str,
    channel_field: &'static str,
) -> Result<Option<DeviceChoice>, Mistake> {
    match (fields.take(field)?, fields.take(channel_field)?) {
        (_, Some(0)) => Err(fields.mistake(channel_field, "channels count from 1")),
        (None, Some(_)) => {
            Err(fields.mistake(channel_field, format!("a channel needs an `{field}`")))
        }
        (device, channel) => Ok(device.map(|device| DeviceChoice { device, channel })),
    }
}

/// The sound files of a scenario, each looked at once.
struct Library<'a> {
    document: &'a Document,
    rate: Rate,
    lengths: HashMap<PathBuf, u64>,
    warnings: Vec<String>,
}

impl Library<'_> {
    fn find(&mut self, step: &Fields, written: &str) -> Result<(PathBuf, u64), Mistake> {
        let path = find_file(self.document.folder(), written).map_err(|hint| {
            step.mistake("file", format!("cannot find the file `{written}`")).with_hint(hint)
        })?;
        if let Some(length) = self.lengths.get(&path) {
            return Ok((path, *length));
        }
        let clip = Clip::open(&path, self.rate)
            .map_err(|why| step.mistake("file", format!("cannot play `{written}`: {why}")))?;
        self.warnings.extend(clip.warning.map(|warning| format!("{}: {warning}", path.display())));
        self.lengths.insert(path.clone(), clip.remaining);
        Ok((path, clip.remaining))
    }
}
