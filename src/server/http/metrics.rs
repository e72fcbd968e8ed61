//! `/metrics`, in Prometheus's text format.

use std::sync::atomic::Ordering::Relaxed;

use crate::{
    RtpStats,
    engine::gauges::{BOUNDS, Histogram},
    server::node::{FATES, Node},
};

#[derive(Default)]
struct Page(String);

impl Page {
    fn head(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP vgcs_{name} {help}\n# TYPE vgcs_{name} {kind}\n");
    }

    fn value(&mut self, name: &str, value: f64, help: &str) {
        self.head(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        self.0 += &format!("vgcs_{name} {value}\n");
    }

    fn histogram(&mut self, name: &str, parts: &[&Histogram], help: &str) {
        self.head(name, "histogram", help);
        let (bounds, mut count) =
            (BOUNDS.iter().map(|&micros| (micros as f64 / 1e6).to_string()), 0);
        for (index, bound) in bounds.chain(["+Inf".to_owned()]).enumerate() {
            count += parts.iter().map(|part| part.counts[index].load(Relaxed)).sum::<u64>();
            self.0 += &format!("vgcs_{name}_bucket{{le=\"{bound}\"}} {count}\n");
        }
        let sum = parts.iter().map(|part| part.sum.load(Relaxed)).sum::<u64>() as f64 / 1e6;
        self.0 += &format!("vgcs_{name}_sum {sum}\nvgcs_{name}_count {count}\n");
    }
}

pub fn page(node: &Node, sip_dialogs: usize) -> String {
    let (mut page, gauges, (counts, streams)) =
        (Page::default(), node.engine.gauges(), node.streams.totals());
    page.value("calls", node.engine.calls().len() as f64, "Calls that are mixed here.");
    page.value(
        "load",
        gauges.iter().map(|gauges| gauges.load()).fold(0.0, f64::max),
        "The share of its time that the busiest audio thread works.",
    );
    let lateness: Vec<_> = gauges.iter().map(|gauges| &gauges.lateness).collect();
    page.histogram(
        "tick_lateness_seconds",
        &lateness,
        "How long after it was due each frame was mixed.",
    );
    page.histogram(
        "uplink_grant_seconds",
        &[&node.grant_time],
        "From an uplink request to its grant.",
    );
    page.value("rtp_streams", streams.len() as f64, "RTP streams that end here.");
    page.value(
        "rtp_ports_available",
        node.ports.available() as f64,
        "How many more streams there are ports for.",
    );
    for (fate, count) in FATES.into_iter().zip(counts) {
        page.value(
            &format!("rtp_packets_{fate}_total"),
            count as f64,
            &format!("RTP packets {fate}."),
        );
    }
    let worst = |ms: fn(&RtpStats) -> f64| streams.iter().map(ms).fold(0.0, f64::max) / 1000.0;
    page.value(
        "rtp_jitter_seconds",
        worst(|stats| stats.jitter_ms),
        "The highest interarrival jitter of any stream.",
    );
    page.value(
        "rtp_buffer_delay_seconds",
        worst(|stats| stats.buffer_ms),
        "The longest wait in any jitter buffer.",
    );
    page.value(
        "trunk_packets_rejected_total",
        node.rejected_on_trunks.load(Relaxed) as f64,
        "Packets from other nodes that were forged or replayed.",
    );
    page.value("sip_dialogs", sip_dialogs as f64, "SIP dialogs.");
    let failures = node.recording.as_ref().map_or(0, |failures| failures.count.load(Relaxed));
    page.value(
        "recording_failures_total",
        failures as f64,
        "Writes of records or recordings that failed.",
    );
    page.0
}
