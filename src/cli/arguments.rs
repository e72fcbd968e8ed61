//! The arguments, and with them the text of `--help`.

use std::{net::SocketAddr, ops::RangeInclusive, path::PathBuf};

use clap::{Args, Parser, Subcommand};

/// Conference bridge for voice group calls (3GPP VGCS, GSM-R)
#[derive(Parser)]
#[command(
    name = "vgcs",
    version,
    after_help = "\
Examples:
  vgcs init demo                     write a sample call
  vgcs render demo/call.toml         render it into out/call/
  vgcs live                          take a seat in it with a headset
  vgcs serve                         run the network bridge

Exit status: 0 done, 1 failed, 2 bad usage or bad input."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub task: Task,
}

#[derive(Subcommand)]
pub enum Task {
    /// Render scenarios to WAV files, events and a report
    #[command(after_help = "\
Examples:
  vgcs render call.toml              writes out/call/report.html and the files beside it
  vgcs render lab/*.toml --out /tmp/lab

Exits with 1 if an [[expect]] is not met; the files are written all the same.")]
    Render {
        /// Scenario files
        #[arg(required = true, value_name = "SCENARIO")]
        scenarios: Vec<PathBuf>,
        /// Each scenario gets a folder in here
        #[arg(long, short, value_name = "DIR", default_value = "out")]
        out: PathBuf,
    },
    /// Write a sample scenario with its audio, and a sample server configuration
    #[command(after_help = "Example:\n  vgcs init demo && vgcs render demo/call.toml")]
    Init {
        /// Where to write them; files that are there are never overwritten
        #[arg(value_name = "DIR", default_value = ".")]
        folder: PathBuf,
    },
    /// Validate scenarios or server configurations
    #[command(after_help = "Example:\n  vgcs check call.toml server.toml")]
    Check {
        /// TOML files
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// List sound devices
    #[command(after_help = "Example:\n  vgcs devices")]
    Devices,
    /// Run a scenario on the wall clock, with sound devices
    #[command(after_help = "\
Examples:
  vgcs live                          be the driver in the sample call (wear a headset)
  vgcs live --as control             be the dispatcher
  vgcs live lab.toml --out out       give out devices in the file, and record

Without a terminal it reads commands and writes events, as lines of JSON.")]
    Live(LiveArguments),
    /// Run the network bridge: RTP, SIP and an HTTP control API
    #[command(after_help = "\
Examples:
  vgcs serve                         the API on http://127.0.0.1:8468
  vgcs serve --config server.toml --sip 127.0.0.1:5060

SIGHUP reloads the register. SIGTERM lets calls finish first; Ctrl-C does not.
VGCS_TOKEN gives the bearer token, which any address but loopback needs.")]
    Serve(ServeArguments),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(vgcs completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub struct LiveArguments {
    /// A scenario file [default: the built-in sample]
    pub scenario: Option<PathBuf>,
    /// Take this participant's seat, in place of their clips
    #[arg(long = "as", value_name = "NAME")]
    pub seat: Option<String>,
    /// The microphone for that seat: an id or part of a name
    #[arg(long, value_name = "DEVICE")]
    pub input: Option<String>,
    /// The speaker for that seat
    #[arg(long, value_name = "DEVICE")]
    pub output: Option<String>,
    /// Record what `render` writes, into a folder in here
    #[arg(long, short, value_name = "DIR")]
    pub out: Option<PathBuf>,
}

#[derive(Args)]
pub struct ServeArguments {
    /// A configuration file; flags overrule it
    #[arg(long, short, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The address of the HTTP API [default: 127.0.0.1:8468]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<SocketAddr>,
    /// The UDP ports for RTP and RTCP, two for each participant [default: 10000-29999]
    #[arg(long, value_name = "A-B", value_parser = crate::server::parse_ports)]
    pub rtp_ports: Option<RangeInclusive<u16>>,
    /// The address for SIP, over UDP and TCP [default: no SIP]
    #[arg(long, value_name = "ADDR")]
    pub sip: Option<SocketAddr>,
    /// Join the cluster that this etcd coordinates; repeat it for each member of etcd
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    pub etcd: Vec<String>,
    /// This node's name in the cluster
    #[arg(long, value_name = "NAME")]
    pub node: Option<crate::Name>,
    /// Have sample calls going on, to see and join in the console
    #[arg(long)]
    pub demo: bool,
    /// How much to log: off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log: tracing::level_filters::LevelFilter,
}
