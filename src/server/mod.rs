//! `vgcs serve`: the engine behind an HTTP API, with RTP and SIP participants.
//!
//! This file wires the parts together, and is the only one that knows them all.

mod brief;
mod calls;
#[cfg(feature = "cluster")]
mod cluster;
mod config;
mod demo;
#[cfg(all(any(fuzzing, test), feature = "cluster"))]
pub mod fuzz;
mod http;
mod log;
mod memory;
mod node;
mod peers;
mod problem;
mod requests;
mod secret;
mod sip;
mod webrtc;

use std::{
    io,
    path::Path,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use calls::Calls;
use config::SipAddresses;
pub use config::{Config, parse_ports};
pub use demo::configure as configure_demo;
use node::{Node, Recorder};
use peers::Peers;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{error, info, warn};

use crate::Engine;

const SWEEP_EVERY: Duration = Duration::from_millis(250);
const TIDY_EVERY: Duration = Duration::from_secs(5);
/// Time for the last events, goodbyes and answers to go out.
const FAREWELL: Duration = Duration::from_millis(300);

/// Runs until a signal ends it. `file` is read again on SIGHUP.
pub fn run(config: Config, file: Option<&Path>) -> io::Result<()> {
    memory::share_heaps();
    // Each participant has two sockets.
    let descriptors = rlimit::increase_nofile_limit(u64::MAX)?;
    let engine = Engine::start(config.engine.clone()).map_err(io::Error::other)?;
    engine.tell_time();
    // Far from those of any other process, and with room for a client that reads them into 31 bits.
    engine.number_events_after(fastrand::u64(1..1 << 30));
    let recorder =
        config.record.as_ref().map(|record| Recorder::start(record, &engine)).transpose()?;
    let node =
        Arc::new(Node::new(config, engine.clone(), recorder.as_ref(), descriptors as usize)?);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("vgcs-control")
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(serve(node, file, descriptors));
    engine.stop();
    runtime.shutdown_timeout(FAREWELL);
    recorder.into_iter().for_each(Recorder::finish);
    outcome
}

async fn serve(node: Arc<Node>, file: Option<&Path>, descriptors: u64) -> io::Result<()> {
    let [mut hang_up, mut terminate, mut interrupt] = [
        signal(SignalKind::hangup())?,
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    ];
    // A file that may grow no further is a write error, and must not end the process.
    let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    tokio::spawn(log::log_events(node.engine.events()));
    let listener = http::Listener::bind(&node.config).await?;
    let url = listener.url();
    let sip_sockets = sip::bind(&node.config)?;
    let sip_address = sip_sockets.as_ref().map(sip::Sockets::addresses).unwrap_or_default();
    let (calls, peers) = providers(&node, &url, sip_address).await?;
    let sip = sip_sockets.map(|it| sip::start(it, calls.clone(), node.clone())).transpose()?;
    let counted = sip.clone();
    let count_sip_dialogs = Box::new(move || counted.as_ref().map_or(0, |sip| sip.mailboxes.len()));
    let certificate = listener.certificate();
    let sessions = Arc::new(http::Sessions::new(&node.config, listener.port()?));
    listener.serve(http::Api {
        sessions: sessions.clone(),
        gateway: webrtc::Gateway::start(calls.clone(), node.clone())?,
        calls: calls.clone(),
        peers,
        node: node.clone(),
        count_sip_dialogs,
    })?;
    warn_of(&node.config);
    info!(url, descriptors, "listening");
    if node.config.is_demo {
        demo::start(&node.engine)?;
        info!("the console is at {url}/");
    }

    let (mut sweep, mut drain_until) = (tokio::time::interval(SWEEP_EVERY), None);
    let mut handing_over = tokio::task::JoinSet::new();
    let mut tidy = tokio::time::interval(TIDY_EVERY);
    loop {
        tokio::select! {
            _ = sweep.tick() => node.streams.sweep(),
            _ = tidy.tick() => memory::give_back(),
            _ = hang_up.recv() => {
                let config = reload(calls.as_ref(), file.filter(|_| !node.config.is_demo));
                config.iter().for_each(|config| sessions.reload(config));
                let config = config.as_ref().unwrap_or(&node.config);
                report_certificates("the API's", certificate.reload(config).await);
                report_certificates("the cluster's", calls.reload_certificates(config));
                if let Some(sip) = &sip {
                    report_certificates("SIP's", sip.reload(config));
                }
            }
            Some(_) = handing_over.join_next() => {}
            _ = interrupt.recv() => break,
            _ = terminate.recv() => {
                if node.draining.swap(true, Ordering::Relaxed) {
                    break;
                }
                info!(seconds = node.config.drain.as_secs_f64(), "draining: new calls are refused");
                let (calls, deadline) = (calls.clone(), Instant::now() + node.config.drain);
                handing_over.spawn(async move { calls.hand_over(deadline).await });
                drain_until = Some(deadline);
            }
        }
        if let Some(deadline) = drain_until
            && handing_over.is_empty()
            && (Instant::now() >= deadline || node.is_deserted().await)
        {
            break;
        }
    }
    info!(calls = node.engine.calls().len(), "stopping");
    tokio::task::block_in_place(|| node.engine.stop());
    tokio::time::sleep(FAREWELL).await;
    calls.finish().await;
    Ok(())
}

/// What the front ends speak to: the cluster if there is one, or else this node.
#[cfg_attr(not(feature = "cluster"), expect(unused_variables))]
async fn providers(
    node: &Arc<Node>,
    url: &str,
    sip: SipAddresses,
) -> io::Result<(Arc<dyn Calls>, Arc<dyn Peers>)> {
    #[cfg(feature = "cluster")]
    if let Some(name) = node.config.cluster.node {
        let cluster = cluster::start(node, name, url, sip).await?;
        return Ok((cluster.clone(), cluster));
    }
    Ok((node.clone(), Arc::new(peers::Nobody)))
}

/// Gives the configuration, if it could be read again.
fn reload(calls: &dyn Calls, file: Option<&Path>) -> Option<Config> {
    match file.map(Config::load) {
        None => warn!("there is no configuration file to reload"),
        Some(Err(problem)) => error!(problem, "the register was not reloaded; the old one stays"),
        Some(Ok(config)) => {
            warn_of(&config);
            calls.reload(config.clone());
            return Some(config);
        }
    }
    None
}

/// `reloaded` says whether there were any.
fn report_certificates(whose: &str, reloaded: io::Result<bool>) {
    match reloaded {
        Ok(true) => info!(whose, "the certificates were read again"),
        Ok(false) => {}
        Err(why) => error!(whose, %why, "the certificates were not read again; the old ones stay"),
    }
}

fn warn_of(config: &Config) {
    for warning in config.engine.register.warnings() {
        warn!("{warning}");
    }
}

/// What `vgcs check` has to say of a configuration that is valid.
pub fn warnings(config: &Config) -> Vec<String> {
    config.engine.register.warnings().chain(sip::warnings(config)).collect()
}
