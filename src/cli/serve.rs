//! `vgcs serve`

use std::io::{self, IsTerminal};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, prelude::*};

use super::{Failure, arguments::ServeArguments};
use crate::server::{self, Config};

/// Log lines beyond this many are dropped, so that a reader who stops cannot hold the bridge up.
const WAITING_LINES: usize = 8192;

/// The token in the environment is used where the file has none.
pub fn with_environment(config: Config) -> Config {
    Config {
        token: config.token.or(std::env::var("VGCS_TOKEN").ok().filter(|token| !token.is_empty())),
        ..config
    }
}

pub fn run(arguments: ServeArguments) -> Result<(), Failure> {
    let config = arguments.config.as_deref().map_or(Ok(Config::without_file()), Config::load);
    let mut config = with_environment(config.map_err(Failure::Input)?);
    config.listen = arguments.listen.unwrap_or(config.listen);
    config.rtp_ports = arguments.rtp_ports.unwrap_or(config.rtp_ports);
    config.sip.listen = arguments.sip.or(config.sip.listen);
    config.cluster.node = arguments.node.or(config.cluster.node);
    if !arguments.etcd.is_empty() {
        config.cluster.etcd = arguments.etcd;
    }
    config.check().map_err(Failure::Input)?;
    let demo_records = arguments.demo.then(tempfile::tempdir).transpose()?;
    if let Some(records) = &demo_records {
        config = server::configure_demo(config, records.path()).map_err(Failure::Input)?;
    }

    let (writer, _flushes) = tracing_appender::non_blocking::NonBlockingBuilder::default()
        .buffered_lines_limit(WAITING_LINES)
        .finish(io::stderr());
    // The libraries' own lines are for finding faults only.
    let libraries =
        if arguments.log == LevelFilter::TRACE { LevelFilter::DEBUG } else { LevelFilter::OFF };
    let levels = Targets::new().with_target("vgcs_bridge", arguments.log).with_default(libraries);
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = if io::stderr().is_terminal() {
        lines.boxed()
    } else {
        lines.json().flatten_event(true).boxed()
    };
    tracing_subscriber::registry().with(lines).with(levels).init();
    Ok(server::run(config, arguments.config.as_deref())?)
}
