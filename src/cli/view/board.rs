//! What the view shows, as the events have left it.

use std::{collections::VecDeque, sync::atomic::Ordering};

use dasp::envelope::{Detector, detect::Peak};

use crate::{
    Event, EventKind, Name, Priority, Role, dsp::FULL_SCALE, live::Live, report::clock,
    scenario::Scenario,
};

const LOG_LINES: usize = 200;
/// A meter rises at once, and falls by 8.7 dB in this many drawings.
const FALL_DRAWINGS: f32 = 2.9;

pub struct Row {
    pub name: Name,
    pub role: Role,
    pub has_device: bool,
    pub calls: Vec<Option<Name>>,
    pub uplink: Option<Priority>,
    pub muted: bool,
    pub talking: bool,
    /// The user has pressed push-to-talk for this dispatcher.
    pub signalled: bool,
    /// Said and heard, in dBFS.
    pub levels: [f32; 2],
    followers: [Detector<f32, Peak>; 2],
}

/// A command that is waiting for its text.
pub struct Prompt {
    pub command: &'static str,
    pub field: &'static str,
    pub text: String,
}

pub struct Board {
    pub rows: Vec<Row>,
    pub selected: usize,
    pub emergency: bool,
    pub last_data_id: u64,
    /// Each line, and whether it is a warning.
    pub log: VecDeque<(String, bool)>,
    pub prompt: Option<Prompt>,
}

impl Board {
    pub fn new(scenario: &Scenario) -> Self {
        let rows: Vec<_> = scenario
            .cast
            .iter()
            .map(|member| Row {
                name: member.participant.name,
                role: member.participant.role,
                has_device: member.input.is_some() || member.output.is_some(),
                calls: Vec::new(),
                uplink: None,
                muted: false,
                talking: false,
                signalled: false,
                levels: [f32::MIN; 2],
                followers: std::array::from_fn(|_| Detector::peak(0.0, FALL_DRAWINGS)),
            })
            .collect();
        let selected = rows.iter().position(|row| row.has_device).unwrap_or(0);
        Self {
            rows,
            selected,
            emergency: false,
            last_data_id: 0,
            log: VecDeque::new(),
            prompt: None,
        }
    }

    pub fn observe(&mut self, event: &Event) {
        let ends = matches!(event.kind, EventKind::CallReleased { .. });
        for row in self.rows.iter_mut().filter(|row| ends || Some(row.name) == event.who) {
            match event.kind {
                EventKind::Joined { .. } => row.calls.push(event.call),
                EventKind::Left { .. } | EventKind::CallReleased { .. }
                    if row.calls.contains(&event.call) =>
                {
                    row.calls.retain(|call| *call != event.call);
                    row.uplink = None;
                    row.talking = false;
                    row.signalled = false;
                }
                EventKind::UplinkGranted { priority, .. }
                | EventKind::UplinkBusy { priority, .. } => row.uplink = Some(priority),
                EventKind::UplinkFree { .. } | EventKind::UplinkPreempted { .. } => {
                    row.uplink = None
                }
                EventKind::TalkerMuted | EventKind::TalkerUnmuted => {
                    row.muted = event.kind == EventKind::TalkerMuted
                }
                EventKind::DispatcherTalking | EventKind::DispatcherSilent => {
                    row.talking = event.kind == EventKind::DispatcherTalking
                }
                _ => {}
            }
        }
        match event.kind {
            EventKind::EmergencySet => self.emergency = true,
            EventKind::EmergencyReset | EventKind::CallReleased { .. } => self.emergency = false,
            EventKind::Data { data_id, .. } => self.last_data_id = data_id,
            _ => {}
        }
        if !event.is_periodic() {
            let ((kind, details), who) =
                (event.in_words(), event.who.as_deref().unwrap_or_default());
            self.push(format!("{}  {kind:<19} {who}  {details}", clock(event.at_ms)), false);
        }
    }

    pub fn warn(&mut self, warning: String) {
        self.push(warning, true);
    }

    fn push(&mut self, line: String, is_warning: bool) {
        self.log.push_front((line.replace(char::is_control, " "), is_warning));
        self.log.truncate(LOG_LINES);
    }

    pub fn read_meters(&mut self, live: &Live) {
        for (place, row) in self.rows.iter_mut().enumerate() {
            let meters = live.meters(place);
            for (side, meter) in [&meters.said, &meters.heard].into_iter().enumerate() {
                let peak = f32::from(meter.swap(0, Ordering::Relaxed)) / FULL_SCALE;
                row.levels[side] = 20.0 * row.followers[side].next(peak).log10();
            }
        }
    }
}
