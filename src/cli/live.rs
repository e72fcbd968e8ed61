//! `vgcs live` and `vgcs devices`

use std::{
    io::{self, BufRead, IsTerminal, Read},
    sync::{atomic::Ordering, mpsc},
    thread,
};

use super::{
    Failure, arguments::LiveArguments, diagnose, init, interruption, render::folder_for, say,
    view::View,
};
use crate::{
    DeviceChoice, Devices, Error, Event,
    input::{Fields, suggest},
    live::{FRAME, Live, POLL_EVERY},
    record::REPORT,
    scenario::{Cue, Scenario, Step},
};

/// The built-in sample is played this many times, so that there is time to try things.
const SAMPLE_ROUNDS: u64 = 10;
const LONGEST_LINE: u64 = 65_536;
const WITHOUT_DEVICES: &str =
    "`vgcs render` needs no sound device: try `vgcs init demo && vgcs render demo/call.toml`";

/// Where commands come from and events go.
pub trait Console {
    /// Gives false when the user has asked to stop.
    fn update(
        &mut self,
        live: &mut Live,
        events: Vec<Event>,
        warnings: Vec<String>,
    ) -> io::Result<bool>;
}

pub fn list_devices() {
    let devices = Devices::list();
    let width = devices.iter().map(|device| device.id.chars().count()).max().unwrap_or(0);
    for device in &devices {
        let (input, output) =
            (if device.input { "in" } else { "" }, if device.output { "out" } else { "" });
        let mark = match (device.is_default_input, device.is_default_output) {
            (true, true) => "  (default)",
            (true, false) => "  (default input)",
            (false, true) => "  (default output)",
            (false, false) => "",
        };
        say(format!("{:width$}  {input:2} {output:3}  {}{mark}", device.id, device.name));
    }
    if devices.is_empty() {
        diagnose("note", format!("this machine has no sound device. {WITHOUT_DEVICES}"));
    }
}

pub fn run(arguments: &LiveArguments) -> Result<(), Failure> {
    let sample = arguments.scenario.is_none().then(tempfile::tempdir).transpose()?;
    let mut scenario = match (&arguments.scenario, &sample) {
        (_, Some(folder)) => built_in_sample(folder.path())?,
        (path, None) => {
            Scenario::load(&path.clone().unwrap_or_default()).map_err(Failure::Input)?
        }
    };
    scenario.settings.frame = FRAME;
    if let Some(name) = arguments.seat.as_deref().or(sample.as_ref().map(|_| "driver")) {
        take_seat(&mut scenario, name, arguments)?;
    } else if arguments.input.is_some() || arguments.output.is_some() {
        return Err(Failure::Input(
            "--input and --output need --as NAME, to say whose they are".to_owned(),
        ));
    }
    scenario.warnings.iter().for_each(|warning| diagnose("warning", warning));
    let has_devices =
        scenario.cast.iter().any(|member| member.input.is_some() || member.output.is_some());
    let has_script =
        !scenario.steps.is_empty() || scenario.cast.iter().any(|member| !member.cues.is_empty());
    // People at devices, or a program on standard input, go on after the script has run out.
    let end_ms =
        scenario.duration_ms.or((has_script && !has_devices).then(|| scenario.length_ms()));

    let (folder, interrupted) =
        (arguments.out.as_ref().map(|out| folder_for(&scenario.path, out)), interruption()?);
    let mut live = Live::start(&scenario, folder.as_deref()).map_err(|error| match error {
        Error::Invalid(why) if why.problem().starts_with("this machine") => {
            Failure::Failed(format!("{}. {WITHOUT_DEVICES}", why.problem()))
        }
        Error::Invalid(why) => Failure::Input(why.problem().to_owned()),
        other => Failure::Failed(other.to_string()),
    })?;
    let is_seen = io::stdin().is_terminal() && io::stdout().is_terminal();
    let mut console: Box<dyn Console> =
        if is_seen { Box::new(View::open(&live)?) } else { Box::new(JsonLines::open()?) };
    let mut wanted = Ok(true);
    while matches!(wanted, Ok(true))
        && !live.is_over()
        && !interrupted.load(Ordering::Relaxed)
        && end_ms.is_none_or(|end| live.now_ms() < end)
    {
        thread::sleep(POLL_EVERY);
        let (events, warnings) = live.poll();
        wanted = console.update(&mut live, events, warnings);
    }
    let underruns = live.devices.underruns();
    let (last_events, recorded) = live.finish(end_ms);
    drop(console);
    if !is_seen {
        last_events.iter().for_each(|event| say(serde_json::json!(event)));
    }
    if underruns > 0 {
        diagnose("note", format!("{underruns} underruns"));
    }
    recorded?;
    folder.iter().for_each(|folder| diagnose("recorded", folder.join(REPORT).display()));
    Ok(wanted.map(drop)?)
}

fn built_in_sample(folder: &std::path::Path) -> Result<Scenario, Failure> {
    init::write(folder, &init::SAMPLES)?;
    let mut scenario = Scenario::load(&folder.join("call.toml")).map_err(Failure::Failed)?;
    let (round_ms, rate) = (scenario.length_ms(), scenario.settings.rate);
    let starts = || (0..SAMPLE_ROUNDS).map(|round| round * round_ms);
    scenario.steps = starts()
        .flat_map(|ms| {
            scenario.steps.iter().map(move |step| Step { at_ms: step.at_ms + ms, ..step.clone() })
        })
        .collect();
    for member in &mut scenario.cast {
        let shifted = |ms| {
            member
                .cues
                .iter()
                .map(move |cue| Cue { start: cue.start + rate.samples(ms) as u64, ..cue.clone() })
        };
        member.cues = starts().flat_map(shifted).collect();
    }
    Ok(scenario)
}

/// The user speaks in place of this participant's clips.
fn take_seat(
    scenario: &mut Scenario,
    name: &str,
    arguments: &LiveArguments,
) -> Result<(), Failure> {
    let hint = suggest(name, scenario.cast.iter().map(|member| member.participant.name.as_str()))
        .unwrap_or_default();
    let member = scenario.cast.iter_mut().find(|member| member.participant.name.as_str() == name);
    let member = member
        .ok_or_else(|| Failure::Input(format!("--as: unknown participant {name:?}; {hint}")))?;
    member.cues.clear();
    for (choice, flag) in
        [(&mut member.input, &arguments.input), (&mut member.output, &arguments.output)]
    {
        *choice = flag
            .as_deref()
            .map(DeviceChoice::new)
            .or(choice.take())
            .or(Some(DeviceChoice::new("default")));
    }
    Ok(())
}

struct JsonLines {
    lines: mpsc::Receiver<Vec<u8>>,
    count: usize,
}

impl JsonLines {
    fn open() -> io::Result<Self> {
        let (sender, lines) = mpsc::sync_channel(256);
        thread::Builder::new().name("vgcs-stdin".to_owned()).spawn(move || {
            let (mut input, mut line) = (io::stdin().lock(), Vec::new());
            while input
                .by_ref()
                .take(LONGEST_LINE)
                .read_until(b'\n', &mut line)
                .is_ok_and(|length| length > 0)
            {
                let rest_is_gone = line.ends_with(b"\n") || input.skip_until(b'\n').is_ok();
                if sender.send(std::mem::take(&mut line)).is_err() || !rest_is_gone {
                    break;
                }
            }
        })?;
        Ok(Self { lines, count: 0 })
    }
}

impl Console for JsonLines {
    fn update(
        &mut self,
        live: &mut Live,
        events: Vec<Event>,
        warnings: Vec<String>,
    ) -> io::Result<bool> {
        events.iter().for_each(|event| say(serde_json::json!(event)));
        warnings.iter().for_each(|warning| diagnose("warning", warning));
        for line in self.lines.try_iter().take(256) {
            self.count += 1;
            if !line.trim_ascii().is_empty()
                && let Err(mistake) =
                    Fields::from_json(&line).and_then(|fields| live.perform(fields))
            {
                diagnose("error", format!("standard input:{}: {mistake}", self.count));
            }
        }
        Ok(true)
    }
}
