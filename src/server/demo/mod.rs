//! `vgcs serve --demo`: a small railway whose drivers talk, and answer.

mod stories;
mod voices;

use std::{io, path::Path};

use stories::Railway;
use voices::Voices;

use super::config::{Config, Record, SharedRegister};
use crate::{Engine, Rate, input::Fields};

/// Gives `config` the demo's register, and a place for records if it has none.
pub fn configure(mut config: Config, records: &Path) -> Result<Config, String> {
    if config.register.source.is_some() || config.cluster.node.is_some() {
        return Err("--demo brings its own groups and runs on one node; use it without a register and without etcd".to_owned());
    }
    let fields = Fields::from_json(include_bytes!("register.json"));
    let register = fields.and_then(|mut it| SharedRegister::take_from(&mut it));
    config.register = register.map_err(|mistake| mistake.to_string())?;
    config.engine.register = config.register.register.clone();
    config.engine.call.rate = Rate::Hz16000;
    let temporary = Record {
        folder: records.to_owned(),
        audio: true,
        keep_days: None,
        max_megabytes: Some(200.0),
    };
    config.record.get_or_insert(temporary);
    Ok(Config { is_demo: true, ..config })
}

pub fn start(engine: &Engine) -> io::Result<()> {
    Railway { engine: engine.clone(), voices: Voices::load()? }.start();
    Ok(())
}
