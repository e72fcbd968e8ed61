//! Remembers what the samples that are ready to be played were made from.

use crate::mixer::Origin;

/// Places are counted from the next sample to be played.
#[derive(Default)]
pub struct Origins {
    sent_until: usize,
    concealed_until: usize,
    pause_ends_at: Option<usize>,
}

impl Origins {
    pub fn note(&mut self, origin: Origin, place: std::ops::Range<usize>) {
        match origin {
            Origin::ComfortNoise => {}
            Origin::Sent => self.sent_until = place.end,
            Origin::Concealed => self.concealed_until = place.end,
            Origin::AfterPause => {
                self.sent_until = place.end;
                self.pause_ends_at = Some(place.start);
            }
        }
    }

    /// Samples have been put in or taken out before the first.
    pub fn shift(&mut self, added: isize) {
        for until in [&mut self.sent_until, &mut self.concealed_until] {
            if *until > 0 {
                *until = until.saturating_add_signed(added);
            }
        }
    }

    pub fn play(&mut self, length: usize) -> Origin {
        let origin = match self.pause_ends_at {
            Some(at) if at < length => Origin::AfterPause,
            _ if self.concealed_until > 0 => Origin::Concealed,
            _ if self.sent_until > 0 => Origin::Sent,
            _ => Origin::ComfortNoise,
        };
        self.shift(-(length as isize));
        self.pause_ends_at = self.pause_ends_at.and_then(|at| at.checked_sub(length));
        origin
    }
}
