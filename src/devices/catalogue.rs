//! What devices there are, and which one a user means.

use cpal::traits::{DeviceTrait, HostTrait};

use super::shortlist::{Standing, standing};

pub const DEFAULT: &str = "default";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Input,
    Output,
}

impl Direction {
    pub fn word(self) -> &'static str {
        match self {
            Self::Input => "input",
            Self::Output => "output",
        }
    }
}

/// A sound device that the system offers.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// Stays the same from one run to the next.
    pub id: String,
    /// For people.
    pub name: String,
    /// Whether it can capture.
    pub input: bool,
    /// Whether it can play.
    pub output: bool,
    /// Whether it is what `"default"` means as an input.
    pub is_default_input: bool,
    /// The same as an output.
    pub is_default_output: bool,
}

/// Which device to use, and which channel of it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeviceChoice {
    /// An id, part of a name, or `"default"`.
    pub device: String,
    /// Counts from 1. With none, the first two channels are used as one.
    pub channel: Option<u16>,
}

impl DeviceChoice {
    /// A whole device: its id, part of its name, or `"default"`.
    pub fn new(device: &str) -> Self {
        Self { device: device.to_owned(), channel: None }
    }
}

fn host() -> cpal::Host {
    // ALSA prints its own complaints about each device that it cannot open. This keeps them.
    #[cfg(target_os = "linux")]
    let _ = alsa::Output::local_error_handler();
    cpal::default_host()
}

/// The devices that a person would choose among.
pub fn list() -> Vec<DeviceInfo> {
    let defaults = [Direction::Input, Direction::Output].map(|way| device(DEFAULT, way));
    let default_ids = defaults.each_ref().map(|device| id_of(device.as_ref()?));
    // ALSA need not name its default among the others.
    let mut offered: Vec<(String, cpal::Device)> = Vec::new();
    for device in defaults.into_iter().flatten().chain(host().devices().into_iter().flatten()) {
        let id = id_of(&device).filter(|id| offered.iter().all(|(known, _)| known != id));
        offered.extend(id.map(|id| (id, device)));
    }
    let ids: Vec<_> = offered.iter().map(|(id, _)| id.as_str()).collect();
    let describe = |(id, device): &(String, cpal::Device)| {
        let description = device.description().ok()?;
        let [input, output] = match standing(id, &ids) {
            Standing::Listed => [description.supports_input(), description.supports_output()],
            Standing::ListedIfItOpens => {
                [device.default_input_config(), device.default_output_config()].map(is_there)
            }
            Standing::Unlisted => return None,
        };
        let [is_default_input, is_default_output] =
            default_ids.each_ref().map(|it| it.as_ref() == Some(id));
        let (id, name) = (id.clone(), description.name().to_owned());
        (input || output).then_some(DeviceInfo {
            id,
            name,
            input,
            output,
            is_default_input,
            is_default_output,
        })
    };
    offered.iter().filter_map(describe).collect()
}

fn id_of(device: &cpal::Device) -> Option<String> {
    device.id().ok().map(|id| id.to_string())
}

fn is_there<T>(opened: Result<T, cpal::Error>) -> bool {
    opened.err().is_none_or(|why| why.kind() == cpal::ErrorKind::DeviceBusy)
}

/// The id of the device that `choice` means. A whole id is found even if it is not listed.
pub fn resolve(choice: &DeviceChoice, direction: Direction) -> Result<String, String> {
    let wanted = choice.device.trim();
    let is_named = |device: &cpal::Device| {
        let has_direction = device.description().is_ok_and(|it| match direction {
            Direction::Input => it.supports_input(),
            Direction::Output => it.supports_output(),
        });
        let is_wanted = |id: &str| id.eq_ignore_ascii_case(wanted);
        // ALSA always offers `null`, which discards and has no clock.
        let id = device.id().ok().filter(|id| id.id() != "null");
        has_direction && id.is_some_and(|id| is_wanted(id.id()) || is_wanted(&id.to_string()))
    };
    let is_plain = choice.channel != Some(0) && !wanted.eq_ignore_ascii_case(DEFAULT);
    let named = host().devices().into_iter().flatten().find(is_named).filter(|_| is_plain);
    named.as_ref().and_then(id_of).map_or_else(|| find(&list(), choice, direction), Ok)
}

pub fn device(id: &str, direction: Direction) -> Option<cpal::Device> {
    match (id, direction) {
        (DEFAULT, Direction::Input) => {
            host().default_input_device().filter(|device| device.default_input_config().is_ok())
        }
        (DEFAULT, Direction::Output) => {
            host().default_output_device().filter(|device| device.default_output_config().is_ok())
        }
        _ => {
            let mut all = host().devices().ok()?.chain(device(DEFAULT, direction));
            all.find(|device| id_of(device).is_some_and(|found| found == id))
        }
    }
}

/// The id of the one device among `all` that `choice` means.
pub fn find(
    all: &[DeviceInfo],
    choice: &DeviceChoice,
    direction: Direction,
) -> Result<String, String> {
    let (wanted, word) = (choice.device.trim().to_lowercase(), direction.word());
    if choice.channel == Some(0) {
        return Err("channels count from 1".to_owned());
    }
    if wanted == DEFAULT && device(DEFAULT, direction).is_some() {
        return Ok(wanted);
    }
    let all: Vec<_> = all
        .iter()
        .filter(|info| if direction == Direction::Input { info.input } else { info.output })
        .collect();
    let names = |info: &DeviceInfo| {
        [info.id.as_str(), info.id.split_once(':').map_or("", |parts| parts.1), &info.name]
            .map(str::to_lowercase)
    };
    let matching = |is_match: &dyn Fn(&String) -> bool| -> Vec<_> {
        all.iter()
            .copied()
            .filter(|info| wanted != DEFAULT && names(info).iter().any(is_match))
            .collect()
    };
    let mut found = matching(&|name| *name == wanted);
    if found.is_empty() {
        found = matching(&|name| name.contains(&wanted));
    }
    let listing = |infos: &[&DeviceInfo]| {
        infos.iter().map(|info| format!("\n  {}  ({})", info.id, info.name)).collect::<String>()
    };
    match found[..] {
        [only] => Ok(only.id.clone()),
        [] if all.is_empty() => Err(format!("this machine has no sound {word}")),
        [] => Err(format!("no {word} is called {:?}; there are:{}", choice.device, listing(&all))),
        _ => Err(format!("{:?} could be any of:{}", choice.device, listing(&found))),
    }
}
