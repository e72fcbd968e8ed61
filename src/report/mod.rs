//! `report.html`: one page that needs nothing but the WAV files beside it.

mod drawing;

use base64::prelude::*;
pub use drawing::clock;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use sha2::{Digest, Sha256};

use crate::{
    Event, Name, Rate, Role,
    record::{self, Envelope, Lane, LineLog, Recording, Timeline, link},
    scenario::Verdict,
};

/// A server's record, which has the mix alone.
pub struct Excerpt {
    pub mix: Option<(Rate, Envelope)>,
    pub length_ms: u64,
    pub cast: Vec<(Name, Role)>,
    pub timeline: Timeline,
}

/// What is drawn between the title and the events.
struct Sheet<'a> {
    chart: drawing::Chart,
    length_ms: u64,
    facts: String,
    lanes: Markup,
    timeline: &'a Timeline,
}

const STYLE: &str = include_str!("report.css");
const SCRIPT: &str = include_str!("report.js");

/// For a page that is served: nothing runs but its own script.
pub fn security_policy() -> String {
    let [style, script] = [STYLE, SCRIPT].map(|text| BASE64_STANDARD.encode(Sha256::digest(text)));
    format!(
        "default-src 'none'; script-src 'sha256-{script}'; style-src 'sha256-{style}'; style-src-attr 'unsafe-inline'; \
         media-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
}

fn length_of(outline: &Envelope, rate: Rate) -> u64 {
    (outline.samples * 1000 / u64::from(rate.hz())).max(1)
}

pub fn page(
    title: &str,
    recording: &Recording,
    verdicts: &[Verdict],
    warnings: &[String],
) -> String {
    let (hz, timeline) = (recording.rate.hz(), &recording.timeline);
    let length_ms = length_of(&recording.mix.outline, recording.rate);
    let mut chart = drawing::Chart::new(length_ms, hz);
    let lanes = html! {
        (mix(Some(&recording.mix.outline), timeline, &mut chart))
        @for lane in &recording.lanes { (participant(lane, recording, &mut chart)) }
    };
    let facts = format!("{} kHz · {} participants", hz / 1000, recording.lanes.len());
    frame(title, &Sheet { chart, length_ms, facts, lanes, timeline }, verdicts, warnings)
}

pub fn page_of_record(title: &str, record: &Excerpt, warnings: &[String]) -> String {
    let (timeline, sound) = (&record.timeline, record.mix.as_ref());
    let length_ms =
        sound.map_or(1, |(rate, outline)| length_of(outline, *rate)).max(record.length_ms);
    let mut chart = drawing::Chart::new(length_ms, sound.map_or(8000, |(rate, _)| rate.hz()));
    let lanes = html! {
        (mix(sound.map(|(_, outline)| outline), timeline, &mut chart))
        @for (name, role) in &record.cast {
            div.lane data-name=(name) {
                (heading(name, role.as_str(), None, None))
                div.plot.bare { (chart.bands(timeline.bands(Some(*name)))) }
            }
        }
    };
    let rate = sound.map_or("no sound".to_owned(), |(rate, _)| format!("{} kHz", rate.hz() / 1000));
    let facts = format!("{rate} · {} participants", record.cast.len());
    frame(title, &Sheet { chart, length_ms, facts, lanes, timeline }, &[], warnings)
}

fn mix(outline: Option<&Envelope>, timeline: &Timeline, chart: &mut drawing::Chart) -> Markup {
    html! {
        div.lane {
            (heading("mix", "everything", outline.map(|_| record::MIX), None))
            div.plot {
                (chart.bands(timeline.bands(None)))
                @if let Some(outline) = outline { (chart.wave("heard", outline)) }
            }
        }
    }
}

fn frame(title: &str, sheet: &Sheet, verdicts: &[Verdict], warnings: &[String]) -> String {
    let Sheet { chart, length_ms, timeline, .. } = sheet;
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { (title) " · group call report" }
                style { (PreEscaped(STYLE)) }
            }
            body data-length-ms=(length_ms) {
                h1 { (title) }
                p.facts {
                    (drawing::clock(*length_ms)) " · " (sheet.facts) " · "
                    (timeline.events.len() + timeline.unlisted) " events"
                }
                @for warning in warnings { p.warning { (warning) } }
                @if !verdicts.is_empty() { (summary(verdicts)) }
                (drawing::legend())
                section.lanes {
                    div.lane.axis { div {} (chart.axis()) }
                    (sheet.lanes)
                }
                @if !verdicts.is_empty() { (expectations(verdicts)) }
                (events(&timeline.events, timeline.unlisted))
                script { (PreEscaped(SCRIPT)) }
            }
        }
    };
    page.into_string()
}

fn heading(name: &str, role: &str, file: Option<&str>, line: Option<&LineLog>) -> Markup {
    html! {
        div.who {
            div { b { bdi { (name) } } " " span.role { (role) } }
            @if let Some(file) = file { audio controls preload="none" src=(link(file)) aria-label={ "What " (name) " heard" } {} }
            @if let Some(line) = line {
                div.line {
                    (line.noise_in_words().unwrap_or_else(|| "no sound came".to_owned())) br;
                    @if let Some(echo) = line.echo_in_words() { b { (echo) } } @else { "no echo found" }
                }
            }
        }
    }
}

fn participant(lane: &Lane, recording: &Recording, chart: &mut drawing::Chart) -> Markup {
    html! {
        div.lane data-name=(lane.name) {
            (heading(&lane.name, lane.role.as_str(), Some(&lane.heard.file), recording.lines.get(&lane.name)))
            div.plot {
                (chart.bands(recording.timeline.bands(Some(lane.name))))
                @if lane.role != Role::Listener || lane.said.peaks.iter().any(|&peak| peak > 0) { (chart.wave("said", &lane.said)) }
                (chart.wave("heard", &lane.heard.outline))
            }
        }
    }
}

fn summary(verdicts: &[Verdict]) -> Markup {
    let failed = verdicts.iter().filter(|verdict| !verdict.met).count();
    html! {
        p { a href="#expectations" {
            @if failed == 0 { span.met { "✓ Every expectation was met" } }
            @else { span.failed { "✗ " (failed) " of " (verdicts.len()) " expectations failed" } }
        } }
    }
}

fn expectations(verdicts: &[Verdict]) -> Markup {
    html! {
        h2 #expectations { "Expectations" }
        table {
            thead { tr { th { "Line" } th { "Result" } th { "Expected" } th { "Found" } } }
            tbody { @for verdict in verdicts {
                tr {
                    td.number { (verdict.line) }
                    td { @if verdict.met { span.met { "✓ met" } } @else { span.failed { "✗ failed" } } }
                    td { (verdict.expected) }
                    td { (verdict.found) }
                }
            } }
        }
    }
}

fn events(events: &[Event], unlisted: usize) -> Markup {
    html! {
        h2 { "Events" }
        @if events.iter().any(Event::is_periodic) { label { input #repeats type="checkbox"; " Show the periodic indications" } }
        table #events {
            thead { tr { th { "Time" } th { "Event" } th { "Who" } th { "Details" } } }
            tbody { @for event in events {
                @let (kind, details) = event.in_words();
                tr.repeats[event.is_periodic()] data-ms=(event.at_ms) {
                    td.number { button title="Go to this moment" { (drawing::clock(event.at_ms)) } }
                    td { (kind) }
                    td { bdi { (event.who.as_deref().unwrap_or_default()) } }
                    td { (details) }
                }
            } }
        }
        p.facts {
            @if unlisted > 0 { (unlisted) " more follow. " }
            "Every event is in " a href=(record::EVENTS) { (record::EVENTS) } "."
        }
    }
}
