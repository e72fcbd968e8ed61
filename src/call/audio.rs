//! A frame's audio: reading those who can be mixed, and saying what each participant hears.

use std::ops::Range;

use super::{
    Host, Reading, Session,
    dispatchers::Way,
    roster::{Member, Slot},
};
use crate::{
    Participant,
    dsp::cache::prefetch,
    mixer::{DISPATCHERS, FIRST_UPLINK, Line, Mix, Mixer, Output, Treatment, UPLINKS},
    vocabulary::duration::millis,
};

/// What one participant hears in the latest frame.
pub struct Heard<'a, L> {
    pub participant: &'a Participant,
    pub leg: &'a mut L,
    pub samples: &'a [i16],
    pub output: Output,
}

impl<L> Session<L> {
    /// Changes what `slot` hears, with a crossfade.
    pub(super) fn route(&mut self, slot: Slot, mix: Mix) {
        let member = &mut self.roster[slot];
        if member.hears == mix {
            return;
        }
        if member.heard.1 != self.frame {
            member.heard = (member.hears, self.frame);
        }
        member.hears = mix;
        self.mixer.request_blend(member.heard.0, mix);
    }

    /// Fetches the fields that a frame uses.
    pub fn prefetch_fields(&self) {
        prefetch(&self.dispatchers);
        prefetch(&self.roster);
        prefetch(&self.mixer);
        prefetch(&self.sent);
        prefetch(&self.inputs);
        prefetch(&self.timers);
        prefetch(&self.talker);
    }

    /// Fetches what those point to, with the first `members`.
    pub fn prefetch_buffers(&self, members: usize) {
        self.roster.prefetch(members);
        self.seated_lines().for_each(prefetch);
        self.mixer.prefetch();
        self.sent.prefetch();
        prefetch(&self.inputs[0][..]);
        prefetch(&self.widened[..]);
    }

    pub fn seated_lines(&self) -> impl Iterator<Item = &Line> {
        self.lines.iter().zip(&self.dispatchers).filter_map(|(line, it)| it.as_ref().map(|_| line))
    }

    pub(super) fn mix(&mut self, ms: u64, host: &mut dyn Host<L>) {
        let length = self.settings.rate.samples(ms);
        let mut pressed = [[None; 2]; DISPATCHERS];
        for (seat, pressed) in pressed.iter_mut().enumerate() {
            *pressed = self.hear_dispatcher(seat, ms, host);
        }
        self.hear_early_grants(length, host);
        self.hear_talker(ms, host);
        self.listen_to_the_others(ms);
        for (seat, digits) in pressed.into_iter().enumerate() {
            for (digit, way) in digits.into_iter().zip([Way::Tone, Way::Event]) {
                if let Some(digit) = digit {
                    self.press(seat, digit, way, host);
                }
            }
        }
        self.update_talking(host);
        self.play_announcement(length, host);
        self.mixer.mix(ms);
        self.sent.record(&self.mixer, self.dispatchers.each_ref().map(Option::is_some));
    }

    /// Gives a key that was pressed in the audio, and one that was pressed beside it.
    fn hear_dispatcher(
        &mut self,
        seat: usize,
        ms: u64,
        host: &mut dyn Host<L>,
    ) -> [Option<char>; 2] {
        let length = self.settings.rate.samples(ms);
        self.mixer.dispatchers[seat].begin_frame();
        let Some(dispatcher) = &self.dispatchers[seat] else {
            self.mixer.dispatchers[seat].rest(length);
            return [None; 2];
        };
        let (admission, gain) = (self.admission(dispatcher), self.roster[dispatcher.slot].gain);
        let must_send = dispatcher.signalled || dispatcher.lost;
        let reading = self.read(dispatcher.slot, 0, length, host);
        let arrived = reading.arrived.or((must_send && reading.is_dropped).then_some(false));
        let treatment = Treatment { origin: reading.origin, admission, gain };
        let line = &mut self.lines[seat];
        let voice = &mut self.mixer.dispatchers[seat];
        let mut pressed =
            line.process(&self.inputs[0][..length], &self.sent.to(seat), treatment, voice);
        if let Some(dispatcher) = &mut self.dispatchers[seat] {
            dispatcher.set_away(reading.is_away);
            dispatcher.voiced = line.is_voiced(millis(self.settings.hangover), ms);
            if reading.held_key.is_some() || line.has_key_down() {
                dispatcher.keypad.hold(self.now_ms);
            }
            if let Some(key) = pressed.take_if(|key| reading.held_key == Some(*key)) {
                dispatcher.keypad.pair(key, Way::Tone, self.now_ms);
            }
        }
        self.supervise_dispatcher(seat, arrived, ms, host);
        [pressed, reading.key]
    }

    pub(super) fn read(
        &mut self,
        slot: Slot,
        into: usize,
        length: usize,
        host: &mut dyn Host<L>,
    ) -> Reading {
        let (member, input) = (&mut self.roster[slot], &mut self.inputs[into][..length]);
        let fresh = member.read_in_frame.replace(self.frame) != Some(self.frame - 1);
        input.fill(0);
        host.read(&member.participant.name, &mut member.leg, fresh, input)
    }

    /// Shows `visit` the legs that the next frame reads, unless a command changes that.
    pub fn visit_mixed(&mut self, mut visit: impl FnMut(&mut L)) {
        self.visit_mixed_members(|member| visit(&mut member.leg));
    }

    /// After [`obey_now`](Self::obey_now): whoever can newly be mixed is heard from this moment on,
    /// and not only from the next frame's.
    pub fn start_hearing(&mut self, mut drop_backlog: impl FnMut(&mut L)) {
        let latest = self.frame - 1;
        self.visit_mixed_members(|member| {
            if member.read_in_frame.replace(latest) != Some(latest) {
                drop_backlog(&mut member.leg);
            }
        });
    }

    fn visit_mixed_members(&mut self, mut visit: impl FnMut(&mut Member<L>)) {
        let dispatchers = self.dispatchers.iter().flatten().map(|dispatcher| dispatcher.slot);
        for slot in dispatchers.chain(self.uplink_channels().into_iter().flatten()) {
            visit(&mut self.roster[slot]);
        }
    }

    /// Everyone's share of the latest frame, including those who left in it.
    pub fn outputs(&mut self) -> impl Iterator<Item = Heard<'_, L>> {
        self.outputs_in(0..self.roster.slot_count())
    }

    /// The same for some of the roster's slots.
    pub fn outputs_in(&mut self, slots: Range<usize>) -> impl Iterator<Item = Heard<'_, L>> {
        let (mixer, frame) = (&self.mixer, self.frame);
        self.roster.members_in(slots).map(move |member| {
            let output = output_of(member, mixer, frame);
            Heard {
                participant: &member.participant,
                leg: &mut member.leg,
                samples: mixer.samples(output),
                output,
            }
        })
    }

    pub fn output(&self, name: &str) -> Option<&[i16]> {
        let slot = self.roster.find(name).or_else(|| self.roster.find_leaver(name))?;
        Some(self.mixer.samples(output_of(&self.roster[slot], &self.mixer, self.frame)))
    }

    /// Whether `speaker` can be heard in `listener`'s latest frame.
    pub fn hears(&self, listener: &str, speaker: &str) -> bool {
        let (Some(listener), Some(speaker)) =
            (self.roster.find(listener), self.roster.find(speaker))
        else {
            return false;
        };
        let carries = |voice| self.mixer.carries(self.roster[listener].hears, voice);
        let channels = self.uplink_channels();
        // A subscriber is heard on their own channel, or on their cell's, which comes next.
        let is_theirs = |&index: &usize| {
            [channels[index], channels[index - index % UPLINKS]].contains(&Some(speaker))
        };
        self.seat_of(speaker).is_some_and(carries)
            || (0..channels.len()).filter(is_theirs).any(|index| carries(FIRST_UPLINK + index))
    }

    pub fn full_output(&self) -> Output {
        self.mixer.output(Mix::Full)
    }

    pub fn full_mix(&self) -> &[i16] {
        self.mixer.samples(self.full_output())
    }
}

fn output_of<L>(member: &Member<L>, mixer: &Mixer, frame: u64) -> Output {
    match member.heard {
        (before, changed_in) if changed_in == frame => mixer.blended(before, member.hears),
        _ => mixer.output(member.hears),
    }
}
