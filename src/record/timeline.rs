//! Events turned into stretches of time, for the report.

use std::collections::HashMap;

use crate::{Event, EventKind, Name, Priority};

/// The report lists this many events; the events file has them all.
const LISTED: usize = 2000;
/// Past this many bands, a new one is joined to the last of its kind if the gap is small.
const EXACT_BANDS: usize = 2000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum BandKind {
    Present,
    Uplink(Priority),
    Muted,
    Unmuted,
    Talking,
    Emergency,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Band {
    pub kind: BandKind,
    pub from_ms: u64,
    /// `None` lasts to the end.
    pub until_ms: Option<u64>,
    call: Option<Name>,
}

#[derive(Default)]
pub struct Timeline {
    /// By participant; `None` is the call itself.
    bands: HashMap<Option<Name>, Vec<Band>>,
    band_count: usize,
    pub events: Vec<Event>,
    pub unlisted: usize,
}

impl Timeline {
    pub fn bands(&self, who: Option<Name>) -> &[Band] {
        self.bands.get(&who).map_or(&[], Vec::as_slice)
    }

    pub fn push(&mut self, event: &Event) {
        use BandKind::*;
        let who = event.who;
        let is_mute_state = |kind| matches!(kind, Muted | Unmuted);
        match event.kind {
            EventKind::Joined { .. } => self.open(who, Present, event),
            EventKind::Left { .. } => self.close(who, event, |_| true),
            EventKind::UplinkGranted { priority, .. } | EventKind::UplinkBusy { priority, .. } => {
                self.close(who, event, |kind| matches!(kind, Uplink(other) if other != priority));
                self.open(who, Uplink(priority), event);
            }
            EventKind::UplinkFree { .. } | EventKind::UplinkPreempted { .. } => {
                self.close(who, event, |kind| kind != Present)
            }
            EventKind::TalkerMuted | EventKind::TalkerUnmuted => {
                self.close(who, event, is_mute_state);
                self.open(
                    who,
                    if event.kind == EventKind::TalkerMuted { Muted } else { Unmuted },
                    event,
                );
            }
            EventKind::DispatcherTalking | EventKind::EarlyGrantStarted { .. } => {
                self.open(who, Talking, event)
            }
            EventKind::DispatcherSilent | EventKind::EarlyGrantEnded => {
                self.close(who, event, |kind| kind == Talking)
            }
            EventKind::EmergencySet => self.open(None, Emergency, event),
            EventKind::EmergencyReset => self.close(None, event, |_| true),
            EventKind::CallReleased { .. } => {
                for who in self.bands.keys().copied().collect::<Vec<_>>() {
                    self.close(who, event, |_| true);
                }
            }
            _ => {}
        }
        if self.events.len() < LISTED {
            self.events.push(event.clone());
        } else {
            self.unlisted += 1;
        }
    }

    fn open(&mut self, who: Option<Name>, kind: BandKind, event: &Event) {
        let bands = self.bands.entry(who).or_default();
        let too_small_to_see = if self.band_count < EXACT_BANDS { 0 } else { event.at_ms / 1000 };
        match bands.iter_mut().rfind(|band| band.kind == kind && band.call == event.call) {
            Some(last)
                if last.until_ms.is_none_or(|until| until + too_small_to_see >= event.at_ms) =>
            {
                last.until_ms = None
            }
            _ => {
                bands.push(Band { kind, from_ms: event.at_ms, until_ms: None, call: event.call });
                self.band_count += 1;
            }
        }
    }

    fn close(&mut self, who: Option<Name>, event: &Event, ends: impl Fn(BandKind) -> bool) {
        for band in self.bands.get_mut(&who).into_iter().flatten() {
            if band.until_ms.is_none() && ends(band.kind) && band.call == event.call {
                band.until_ms = Some(event.at_ms);
            }
        }
    }
}
