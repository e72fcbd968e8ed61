//! Sounds from the network that everyone hears, one after another.

use arrayvec::ArrayVec;

use super::{Host, Session};
use crate::{EventKind, Invalid, Rate, Refusal, dsp::kernels};

pub const LONGEST_ANNOUNCEMENT_MS: u64 = 60_000;
/// The one that is playing, and those that wait.
pub const MOST_ANNOUNCEMENTS: usize = 4;

pub type Sound = Box<[i16]>;

/// Copies no more than it takes for the call to refuse what is too long.
pub fn sound_of(samples: &[i16], rate: Rate) -> Result<Sound, Invalid> {
    if samples.is_empty() {
        return Err(Invalid::value("an announcement holds at least one sample"));
    }
    Ok(samples[..samples.len().min(rate.samples(LONGEST_ANNOUNCEMENT_MS) + 1)].into())
}

#[derive(Default)]
pub struct Announcements {
    pub sounds: ArrayVec<Sound, MOST_ANNOUNCEMENTS>,
    /// How much of the first has been played.
    position: usize,
}

impl<L> Session<L> {
    /// Takes `sound` unless it refuses it.
    pub(super) fn announce(
        &mut self,
        sound: &mut Sound,
        host: &mut dyn Host<L>,
    ) -> Result<(), Refusal> {
        if sound.len() > self.settings.rate.samples(LONGEST_ANNOUNCEMENT_MS) {
            return Err(Refusal::TooLong);
        }
        if self.announcements.sounds.is_full() {
            return Err(Refusal::Busy);
        }
        self.announcements.sounds.push(std::mem::take(sound));
        if self.announcements.sounds.len() == 1 {
            self.emit(host, None, EventKind::AnnouncementStarted);
        }
        Ok(())
    }

    pub(super) fn is_announcing(&self) -> bool {
        !self.announcements.sounds.is_empty() && !self.is_released()
    }

    /// Gives the mixer the next `length` samples.
    pub(super) fn play_announcement(&mut self, length: usize, host: &mut dyn Host<L>) {
        self.mixer.announcement.begin_frame();
        if self.is_announcing() && self.announcements.position >= self.announcements.sounds[0].len()
        {
            host.retire_sound(self.announcements.sounds.remove(0));
            self.announcements.position = 0;
            self.emit(host, None, EventKind::AnnouncementEnded);
            if self.is_announcing() {
                self.mixer.announcement.change_speaker();
                self.emit(host, None, EventKind::AnnouncementStarted);
            }
        }
        if !self.is_announcing() {
            return self.mixer.announcement.rest(length);
        }
        let Announcements { sounds, position } = &mut self.announcements;
        let widened = &mut self.widened[..length];
        widened.fill(0);
        kernels::widen(&sounds[0][*position..], 1.0, widened);
        self.mixer.announcement.speak(widened);
        *position += length;
    }
}
