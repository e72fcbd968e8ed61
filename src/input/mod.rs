//! Reading what users write, in a file or as JSON, so that every mistake names its place.

mod document;
mod fields;
mod paths;

pub use document::Document;
pub use fields::{Fields, Key, Mistake, suggest};
pub use paths::find_file;

use crate::{Command, Group, Register, Subscription};

/// The `do` of every [`Command`].
pub const COMMANDS: [&str; 17] = [
    "join",
    "leave",
    "uplink-request",
    "uplink-release",
    "talk-start",
    "talk-stop",
    "dtmf",
    "emergency-reset",
    "send-data",
    "confirm-data",
    "move",
    "release",
    "uplink-revoke",
    "mute-dispatcher",
    "unmute-dispatcher",
    "change",
    "early-grant",
];

impl Fields {
    /// Brings `do` to its proper spelling, and gives it. `others` are known beside the commands.
    pub fn verb(&mut self, others: &[&'static str]) -> Result<&'static str, Mistake> {
        let known = [&COMMANDS[..], others].concat();
        let written: String = self.require("do")?;
        let plain = written.trim().to_lowercase().replace(['_', ' '], "-");
        let verb = known.iter().find(|verb| **verb == plain).ok_or_else(|| {
            let hint = suggest(&plain, known.iter().copied());
            self.mistake("do", format!("unknown command `{}`", written.escape_debug()))
                .with_hint(hint)
        })?;
        self.set("do", (*verb).into());
        Ok(verb)
    }

    /// Reads the remaining fields as a well-formed command.
    pub fn command(mut self) -> Result<Command, Mistake> {
        if self.verb(&[])? == "change" {
            self.take::<String>("do")?;
            let who = self.require("who")?;
            let change = self.change()?;
            self.end()?;
            change.check(who).map_err(|invalid| self.invalid(&invalid))?;
            return Ok(Command::change(who, change));
        }
        self.finish_checked(Command::check)
    }

    /// Takes the fields of a change one by one, so that a mistake names its place.
    pub fn change(&mut self) -> Result<crate::Change, Mistake> {
        Ok(crate::Change {
            gain_db: self.take("gain_db")?,
            dedicated: self.take("dedicated")?,
            info: self.take("info")?,
            priority: self.take("priority")?,
            may_reset_emergency: self.take("may_reset_emergency")?,
            may_release: self.take("may_release")?,
            may_send_data: self.take("may_send_data")?,
        })
    }

    /// Takes the `group` and `subscription` lists.
    pub fn register(&mut self) -> Result<Register, Mistake> {
        let mut register = Register::default();
        for fields in self.tables("group")? {
            fields.finish_checked(|group: &Group| register.add_group(group.clone()))?;
        }
        for fields in self.tables("subscription")? {
            fields
                .finish_checked(|entry: &Subscription| register.add_subscription(entry.clone()))?;
        }
        Ok(register)
    }
}
