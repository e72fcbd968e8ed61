//! `vgcs check`

use std::path::{Path, PathBuf};

use super::{Failure, all_or_errors, diagnose, say, serve::with_environment};
use crate::{input::Document, scenario::Scenario, server::Config};

pub fn run(paths: &[PathBuf]) -> Result<(), Failure> {
    let checked =
        paths.iter().map(|path| check(path).map(|what| say(format!("{}: {what}", path.display()))));
    all_or_errors(checked).map(drop).map_err(Failure::Input)
}

/// Only a warning, since the server may run as another user or on another machine.
fn unwritable(folder: &Path) -> Option<String> {
    let nearest = folder.ancestors().find(|it| it.exists()).unwrap_or(Path::new("."));
    let why = tempfile::tempfile_in(nearest).err()?;
    Some(format!("records cannot be written to {}: {}", folder.display(), why.kind()))
}

fn check(path: &Path) -> Result<String, String> {
    let document = Document::open(path)?;
    let fields = document.fields()?;
    if !["participant", "step", "expect", "duration"].iter().any(|field| fields.has(field)) {
        let config = with_environment(Config::from_document(&document)?);
        config.check().map_err(|why| format!("{}: {why}", path.display()))?;
        let unwritable = config.record.as_ref().and_then(|record| unwritable(&record.folder));
        for warning in crate::server::warnings(&config).into_iter().chain(unwritable) {
            diagnose("warning", format!("{}: {warning}", path.display()));
        }
        return Ok("a valid server configuration".to_owned());
    }
    let scenario = Scenario::from_document(&document)?;
    scenario.warnings.iter().for_each(|warning| diagnose("warning", warning));
    let (seconds, participants) = (scenario.length_ms() as f64 / 1000.0, scenario.cast.len());
    Ok(format!("a valid scenario of {seconds} s with {participants} participants"))
}
