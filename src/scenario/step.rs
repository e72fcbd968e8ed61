//! One thing that someone does, from a `[[step]]` or from a line of standard input.

use std::{collections::HashMap, path::Path, sync::Arc};

use super::Member;
use crate::{
    Command, Name, Participant, Rate, Setup,
    audio_file::Clip,
    call::LONGEST_ANNOUNCEMENT_MS,
    input::{Fields, Mistake, find_file, suggest},
};

#[derive(Debug, Clone)]
pub struct Step {
    pub at_ms: u64,
    /// Which call, where several are on-going and `who` does not say.
    pub call: Option<Name>,
    /// It says where its participant is. If not, they are where they have last moved to.
    pub names_cell: bool,
    pub action: Action,
}

#[derive(Debug, Clone)]
#[expect(clippy::large_enum_variant, reason = "nearly every action is a command")]
pub enum Action {
    Command(Command),
    SetUp(Box<Setup>),
    /// At the call's rate.
    Announce(Arc<[i16]>),
}

/// The declared participants, by name.
pub struct Cast<'a> {
    members: &'a [Member],
    places: HashMap<Name, usize>,
}

impl<'a> Cast<'a> {
    pub fn new(members: &'a [Member]) -> Self {
        let places =
            members.iter().enumerate().map(|(place, member)| (member.participant.name, place));
        Self { members, places: places.collect() }
    }

    pub fn place(&self, name: &Name) -> Option<usize> {
        self.places.get(name).copied()
    }

    /// The place of the participant that `field` names.
    pub fn find(&self, fields: &Fields, field: &str, name: Name) -> Result<usize, Mistake> {
        self.place(&name).ok_or_else(|| {
            let hint =
                suggest(&name, self.members.iter().map(|member| member.participant.name.as_str()));
            let hint = hint.unwrap_or_else(|| "declare them with [[participant]]".to_owned());
            fields.mistake(field, format!("unknown participant `{name}`")).with_hint(hint)
        })
    }

    /// Reads the fields that say what is done, by whom and in which call. A file is looked for from
    /// `folder`.
    pub fn read_step(
        &self,
        mut fields: Fields,
        at_ms: u64,
        folder: &Path,
        rate: Rate,
    ) -> Result<Step, Mistake> {
        let (call, names_cell) = (fields.take("call")?, fields.has("cell"));
        let action = match fields.verb(&["set-up", "announce"])? {
            "announce" => Action::Announce(read_announcement(fields, folder, rate)?),
            verb @ ("join" | "set-up") => {
                let who = fields.require("who")?;
                let declared = &self.members[self.find(&fields, "who", who)?].participant;
                fields.take::<String>("do")?;
                if verb == "join" {
                    fields.fall_back_on(declared);
                    Action::Command(Command::Join(fields.finish_checked(Participant::check)?))
                } else {
                    let setup = fields.set_up(declared.clone())?;
                    fields.end()?;
                    Action::SetUp(Box::new(setup))
                }
            }
            _ => {
                let command = fields.clone().command()?;
                command.who().map(|who| self.find(&fields, "who", who)).transpose()?;
                Action::Command(command)
            }
        };
        Ok(Step { at_ms, call, names_cell, action })
    }
}

fn read_announcement(mut fields: Fields, folder: &Path, rate: Rate) -> Result<Arc<[i16]>, Mistake> {
    fields.take::<String>("do")?;
    let written: String = fields.require("file")?;
    fields.end()?;
    let path = find_file(folder, &written).map_err(|hint| {
        fields.mistake("file", format!("cannot find the file `{written}`")).with_hint(hint)
    })?;
    let samples = Clip::announcement(&path, rate)
        .map_err(|why| fields.mistake("file", format!("cannot play `{written}`: {why}")))?;
    if samples.len() > rate.samples(LONGEST_ANNOUNCEMENT_MS) {
        let problem = format!("an announcement lasts {} s at most", LONGEST_ANNOUNCEMENT_MS / 1000);
        return Err(fields.mistake("file", problem));
    }
    Ok(samples.into())
}

impl Fields {
    /// Takes the fields of a set-up by `originator`.
    pub fn set_up(&mut self, originator: Participant) -> Result<Setup, Mistake> {
        let mut setup = Setup::new(originator, self.require("group")?);
        setup.originator.cell = self.take("cell")?.or(setup.originator.cell);
        setup.priority = self.take("priority")?.unwrap_or_default();
        setup.call_priority = self.take("call_priority")?;
        setup.originator_info = self.take("originator_info")?;
        setup.check().map_err(|invalid| self.invalid(&invalid))?;
        Ok(setup)
    }
}
