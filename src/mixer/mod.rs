//! Voices in, mixes out. Nothing allocates after [`Mixer::new`].
//!
//! All voices are summed in 32 bits; each mix takes away the voices that it must not hold, and only
//! then meets its own limiter. So nothing of a dispatcher's voice, not even a change of gain,
//! reaches that dispatcher.

mod line;
mod sent;
mod voice;

pub use line::{Admission, Condition, Line, Origin, Treatment};
pub use sent::Sent;
pub use voice::Voice;

use crate::{
    Rate,
    dsp::{BLOCK_MS, cache::prefetch, fade, kernels, keys, limiter::Limiter},
};

pub const DISPATCHERS: usize = 5;
/// The talker's own line, and the cell that carries them.
pub const UPLINKS: usize = 2;
/// Would-be talkers who can be mixed beside the talker, each on as many channels.
pub const EARLY_GRANTS: usize = 2;
/// The talker's channels, and then theirs.
pub const ALL_UPLINKS: usize = UPLINKS * (1 + EARLY_GRANTS);
pub const LONGEST_FRAME_MS: u64 = 20;

/// The announcement's bit among the voices.
const ANNOUNCEMENT: u16 = 1 << DISPATCHERS;
/// The first uplink's place among them.
pub const FIRST_UPLINK: usize = DISPATCHERS + 1;
const MIXES: usize = 4 + DISPATCHERS;
/// Each mix to and from silence, and the full mix to and from the dispatchers'.
const BLENDS: usize = 2 * MIXES;
/// A mix that ended below this (-54 dBFS) can be switched to without a fade.
const QUIET_PEAK: u16 = 64;

/// What someone can hear.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mix {
    Silence,
    Full,
    /// What a muted talker hears.
    Announcements,
    /// Everything but the uplink.
    Dispatchers,
    /// Everything but the dispatcher in this seat.
    AllBut(usize),
}

impl Mix {
    fn index(self) -> usize {
        match self {
            Self::Silence => 0,
            Self::Full => 1,
            Self::Dispatchers => 2,
            Self::Announcements => 3,
            Self::AllBut(seat) => 4 + seat,
        }
    }

    /// Where it is written when no other mix is the same.
    fn own_output(self) -> Output {
        Output(self.index() as u8)
    }

    /// The voices that it holds, one bit each: the dispatchers, the announcement, the uplinks.
    fn voices(self) -> u16 {
        match self {
            Self::Silence => 0,
            Self::Full => u16::MAX,
            Self::Announcements => ANNOUNCEMENT,
            Self::Dispatchers => ANNOUNCEMENT | ((1 << DISPATCHERS) - 1),
            Self::AllBut(seat) => Self::Full.voices() & !(1 << seat),
        }
    }
}

/// One frame of output. Equal outputs hold equal samples, so they can share the work that follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Output(pub u8);

const SILENCE: Output = Output(0);

/// A mix that someone listens to.
#[derive(Clone, Copy)]
struct Bus {
    mix: Mix,
    limiter: Limiter,
    output: Option<Output>,
    /// How far the grant tone has got.
    tone: Option<usize>,
}

pub struct Mixer {
    rate: Rate,
    pub dispatchers: [Voice; DISPATCHERS],
    pub uplinks: [Voice; UPLINKS],
    pub announcement: Voice,
    /// They are left out unless `has_early`.
    pub early: Box<[Voice; ALL_UPLINKS - UPLINKS]>,
    pub has_early: bool,
    buses: [Option<Bus>; MIXES],
    blends: arrayvec::ArrayVec<(Mix, Mix), BLENDS>,
    blends_mixed: bool,
    sum: Vec<i32>,
    scratch: Vec<i32>,
    /// One longest frame for each mix and each blend.
    outputs: Vec<i16>,
    length: usize,
}

impl Mixer {
    pub fn new(rate: Rate) -> Self {
        let longest = rate.samples(LONGEST_FRAME_MS);
        let mut mixer = Self {
            rate,
            dispatchers: std::array::from_fn(|_| Voice::new(rate)),
            uplinks: std::array::from_fn(|_| Voice::new(rate)),
            announcement: Voice::new(rate),
            early: Box::new(std::array::from_fn(|_| Voice::new(rate))),
            has_early: false,
            buses: [None; MIXES],
            blends: arrayvec::ArrayVec::new(),
            blends_mixed: false,
            sum: vec![0; longest],
            scratch: vec![0; longest],
            outputs: vec![0; longest * (MIXES + BLENDS)],
            length: 0,
        };
        mixer.open(Mix::Full);
        mixer
    }

    /// Fetches what the latest frame has used.
    pub fn prefetch(&self) {
        self.dispatchers.iter().chain(&self.uplinks).for_each(Voice::prefetch);
        prefetch(&self.sum[..]);
        prefetch(&self.scratch[..]);
        for bus in self.buses.iter().flatten().filter(|it| it.output == Some(it.mix.own_output())) {
            prefetch(self.samples(bus.mix.own_output()));
        }
    }

    /// Starts computing `mix`, with a limiter that remembers nobody.
    pub fn open(&mut self, mix: Mix) {
        let bus = Bus { mix, limiter: Limiter::default(), output: None, tone: None };
        self.buses[mix.index()] = Some(bus);
    }

    pub fn close(&mut self, mix: Mix) {
        self.buses[mix.index()] = None;
    }

    /// Plays the grant tone to the dispatcher in `seat` alone.
    pub fn start_grant_tone(&mut self, seat: usize) {
        if let Some(bus) = &mut self.buses[Mix::AllBut(seat).index()] {
            bus.tone.get_or_insert(0);
        }
    }

    /// Asks the next frame for a crossfade, which everyone making the same change shares.
    pub fn request_blend(&mut self, from: Mix, to: Mix) {
        self.forget_old_blends();
        if from != to && !self.blends.contains(&(from, to)) {
            // There is room for every change that a role can make.
            let _ = self.blends.try_push((from, to));
        }
    }

    fn forget_old_blends(&mut self) {
        if std::mem::take(&mut self.blends_mixed) {
            self.blends.clear();
        }
    }

    /// Mixes the `ms` milliseconds that the voices hold.
    pub fn mix(&mut self, ms: u64) {
        self.forget_old_blends();
        let mut needs_fade_in = [false; BLENDS];
        for (needs, &(_, to)) in needs_fade_in.iter_mut().zip(&self.blends) {
            *needs = !self.ended_quietly(to);
        }
        self.length = self.rate.samples(ms);
        self.mix_buses(ms);
        for (index, &needs_fade_in) in needs_fade_in.iter().enumerate().take(self.blends.len()) {
            self.blend(index, needs_fade_in);
        }
        self.blends_mixed = true;
    }

    fn mix_buses(&mut self, ms: u64) {
        let (length, stride) = (self.length, self.sum.len());
        let early = &self.early[..if self.has_early { self.early.len() } else { 0 }];
        let voices = || {
            let others = self.dispatchers.iter().chain([&self.announcement]);
            others.chain(&self.uplinks).chain(early).enumerate()
        };
        let sum = &mut self.sum[..length];
        sum.fill(0);
        let mut audible = 0;
        for (index, voice) in voices().filter(|(_, voice)| voice.is_audible()) {
            audible |= 1 << index;
            kernels::add(sum, voice.samples());
        }

        // The same voices into a limiter in the same state give the same samples.
        let mut done = arrayvec::ArrayVec::<(u16, Limiter, Bus), MIXES>::new();
        for bus in self.buses.iter_mut().flatten() {
            let (held, before) = (bus.mix.voices() & audible, bus.limiter);
            let twin = done.iter().find(|twin| (twin.0, twin.1) == (held, before));
            if let (None, Some((.., twin))) = (bus.tone, twin) {
                (bus.limiter, bus.output) = (twin.limiter, twin.output);
                continue;
            }
            if held == 0 && bus.tone.is_none() {
                bus.limiter.process(&[], ms, &mut []);
                bus.output = Some(SILENCE);
                continue;
            }
            let wide = &mut self.scratch[..length];
            wide.copy_from_slice(sum);
            for (_, voice) in voices().filter(|(index, _)| audible & !held & (1 << index) != 0) {
                kernels::subtract(wide, voice.samples());
            }
            let tone = bus.tone.take();
            if let Some(position) = tone {
                keys::add_grant_tone(position, self.rate.hz(), wide);
                let end = self.rate.samples(keys::GRANT_TONE_MS);
                bus.tone = Some(position + length).filter(|&next| next < end);
            }
            bus.limiter.process(wide, ms, &mut self.outputs[bus.mix.index() * stride..][..length]);
            bus.output = Some(bus.mix.own_output());
            if tone.is_none() {
                done.push((held, before, *bus));
            }
        }
    }

    fn ended_quietly(&self, mix: Mix) -> bool {
        self.buses[mix.index()].and_then(|bus| bus.output).is_some_and(|output| {
            let last_block = self.samples(output).iter().rev().take(self.rate.samples(BLOCK_MS));
            last_block.map(|sample| sample.unsigned_abs()).all(|size| size < QUIET_PEAK)
        })
    }

    fn blend(&mut self, index: usize, needs_fade_in: bool) {
        let (stride, block) = (self.sum.len(), self.rate.samples(BLOCK_MS));
        let (from, to) = self.blends[index];
        let (from, to) = (self.start(self.output(from)), self.start(self.output(to)));
        let start = (MIXES + index) * stride;
        self.outputs.copy_within(to..to + self.length, start);
        for offset in 0..block {
            let weight = fade::rising(offset, block);
            let new =
                f32::from(self.outputs[to + offset]) * if needs_fade_in { weight } else { 1.0 };
            let old = f32::from(self.outputs[from + offset]) * (1.0 - weight);
            self.outputs[start + offset] = (old + new) as i16;
        }
    }

    /// The latest frame of `mix`.
    pub fn output(&self, mix: Mix) -> Output {
        self.buses[mix.index()].and_then(|bus| bus.output).unwrap_or(SILENCE)
    }

    /// The latest frame for someone who has just changed from one mix to another.
    pub fn blended(&self, from: Mix, to: Mix) -> Output {
        let index = self.blends.iter().position(|&blend| blend == (from, to));
        index.map_or(self.output(to), |index| Output((MIXES + index) as u8))
    }

    /// Whether the latest frame of `mix` holds sound from a voice: a seat, or from [`FIRST_UPLINK`] on.
    pub fn carries(&self, mix: Mix, voice: usize) -> bool {
        let found = match voice.checked_sub(FIRST_UPLINK) {
            Some(uplink) => self.uplinks.iter().chain(&*self.early).nth(uplink),
            None => self.dispatchers.get(voice),
        };
        mix.voices() & (1 << voice) != 0 && found.is_some_and(Voice::has_sound)
    }

    /// One of [`ALL_UPLINKS`].
    pub fn uplink(&mut self, index: usize) -> &mut Voice {
        match index.checked_sub(UPLINKS) {
            Some(early) => &mut self.early[early],
            None => &mut self.uplinks[index],
        }
    }

    pub fn samples(&self, output: Output) -> &[i16] {
        &self.outputs[self.start(output)..][..self.length]
    }

    fn start(&self, output: Output) -> usize {
        usize::from(output.0) * self.sum.len()
    }
}
