//! Scenario files: who is in a call, what they do when, and what should come of it.

mod director;
mod expect;
mod line;
mod load;
mod player;
mod step;
mod surroundings;
mod whereabouts;

use std::path::PathBuf;

pub use director::{Bridge, Director, Placed};
pub use expect::{Expectation, Judge, Verdict};
pub use line::Line;
pub use player::Player;
pub use step::{Action, Step};
pub use surroundings::{Disturbance, Surroundings};

use crate::{CallSettings, DeviceChoice, Participant, Register, Role, media::Impairment};

#[derive(Debug)]
pub struct Scenario {
    pub path: PathBuf,
    /// What the file gives as its `duration`.
    pub duration_ms: Option<u64>,
    pub settings: CallSettings,
    pub register: Register,
    pub max_calls: usize,
    pub emergency_reserve: f64,
    pub cast: Vec<Member>,
    /// By time.
    pub steps: Vec<Step>,
    pub expectations: Vec<Expectation>,
    pub warnings: Vec<String>,
}

/// A participant, with what only a scenario says about them.
#[derive(Debug)]
pub struct Member {
    pub participant: Participant,
    pub joined: bool,
    pub impairment: Impairment,
    pub disturbance: Disturbance,
    pub input: Option<DeviceChoice>,
    pub output: Option<DeviceChoice>,
    /// By time.
    pub cues: Vec<Cue>,
}

/// A sound file, and the samples of the scenario during which it plays.
#[derive(Debug, Clone)]
pub struct Cue {
    pub file: PathBuf,
    pub start: u64,
    pub length: u64,
}

impl Scenario {
    /// The `duration`, or else one second past the last step and the last clip.
    pub fn length_ms(&self) -> u64 {
        self.duration_ms.unwrap_or_else(|| {
            let per_ms = self.settings.rate.samples(1) as u64;
            let cues = self.cast.iter().flat_map(|member| &member.cues);
            let ends = cues.map(|cue| (cue.start + cue.length).div_ceil(per_ms));
            // Announcements wait for each other.
            let steps_end = self.steps.iter().fold(0, |end: u64, step| match &step.action {
                Action::Announce(sound) => {
                    end.max(step.at_ms) + (sound.len() as u64).div_ceil(per_ms)
                }
                _ => end.max(step.at_ms),
            });
            ends.chain([steps_end]).max().unwrap_or(0) + 1000
        })
    }

    /// False for a subscriber whose voice the scenario gives to their cell, and not to them.
    pub fn has_own_line(&self, member: &Member) -> bool {
        let has_sound = |member: &Member| !member.cues.is_empty() || member.input.is_some();
        let is_their_cell =
            |other: &&Member| Some(other.participant.name) == member.participant.cell;
        has_sound(member)
            || member.participant.role != Role::Subscriber
            || member.participant.dedicated
            || self.settings.dedicated_talker
            || member.disturbance.makes_sound()
            || !self.cast.iter().find(is_their_cell).is_some_and(has_sound)
    }

    /// Whether its calls come from `set-up` steps. If not, it is one call from the start.
    pub fn uses_register(&self) -> bool {
        self.steps.iter().any(|step| matches!(step.action, Action::SetUp(_)))
    }
}
