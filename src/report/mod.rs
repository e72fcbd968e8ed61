//! `report.html`: one page that needs nothing but the WAV files beside it.

mod drawing;

pub use drawing::clock;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::{
    Event, Role,
    record::{self, Lane, LineLog, Recording, Track, link},
    scenario::Verdict,
};

pub fn page(
    title: &str,
    recording: &Recording,
    verdicts: &[Verdict],
    warnings: &[String],
) -> String {
    let hz = recording.rate.hz();
    let length_ms = (recording.mix.outline.samples * 1000 / u64::from(hz)).max(1);
    let mut chart = drawing::Chart::new(length_ms, hz);
    let timeline = &recording.timeline;
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { (title) " · group call report" }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body data-length-ms=(length_ms) {
                h1 { (title) }
                p.facts {
                    (drawing::clock(length_ms)) " · " (hz / 1000) " kHz · " (recording.lanes.len()) " participants · "
                    (timeline.events.len() + timeline.unlisted) " events"
                }
                @for warning in warnings { p.warning { (warning) } }
                @if !verdicts.is_empty() { (summary(verdicts)) }
                (drawing::legend())
                section.lanes {
                    div.lane.axis { div {} (chart.axis()) }
                    div.lane {
                        (heading("mix", "everything", &recording.mix, None))
                        div.plot { (chart.bands(timeline.bands(None))) (chart.wave("heard", &recording.mix.outline)) }
                    }
                    @for lane in &recording.lanes { (participant(lane, recording, &mut chart)) }
                }
                @if !verdicts.is_empty() { (expectations(verdicts)) }
                (events(&timeline.events, timeline.unlisted))
                script { (PreEscaped(include_str!("report.js"))) }
            }
        }
    };
    page.into_string()
}

fn heading(name: &str, role: &str, track: &Track, line: Option<&LineLog>) -> Markup {
    html! {
        div.who {
            div { b { bdi { (name) } } " " span.role { (role) } }
            audio controls preload="none" src=(link(&track.file)) aria-label={ "What " (name) " heard" } {}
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
            (heading(&lane.name, lane.role.as_str(), &lane.heard, recording.lines.get(&lane.name)))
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
