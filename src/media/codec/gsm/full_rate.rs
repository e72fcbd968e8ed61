//! Receiving GSM full rate: substitution and muting (TS 46.011) and comfort noise (TS 46.012).
//!
//! The library's own handler for these allocates for every frame.

use oxideav_gsm::{
    DecoderState, MUTING_XMAXC_DECREMENT, NoiseRng, SidFlag, UnpackedFrame, comfort_noise_frame,
    sid_flag, sid_frame_parameters, silence_frame,
};

use super::NOISE_FRAMES;
use crate::{media::codec::FRAME, mixer::Origin};

pub struct Decoder {
    state: DecoderState,
    /// The last speech frame or valid silence descriptor, as far as it has been muted.
    last: UnpackedFrame,
    is_in_pause: bool,
    missing_frames: u8,
    random: NoiseRng,
}

impl Default for Decoder {
    fn default() -> Self {
        Self {
            state: DecoderState::new(),
            last: silence_frame(),
            is_in_pause: false,
            missing_frames: 0,
            random: NoiseRng::new(46_012),
        }
    }
}

impl Decoder {
    /// Takes a frame, or `None` for one that is bad or missing.
    pub fn decode(&mut self, bytes: Option<&[u8]>, out: &mut [i16; FRAME]) -> Origin {
        match bytes.and_then(|bytes| UnpackedFrame::from_gsm_byte_frame(bytes).ok()) {
            Some(frame) => self.take(frame),
            None => self.substitute(),
        }
        let is_muted = self.missing_frames > 0 && self.last == silence_frame();
        let frame = if self.is_in_pause && !is_muted {
            comfort_noise_frame(&sid_frame_parameters(&self.last), &mut self.random)
        } else {
            self.last
        };
        *out = self.state.decode_frame(&frame);
        match self.missing_frames {
            _ if self.is_in_pause => Origin::ComfortNoise,
            0 => Origin::Sent,
            _ => Origin::Concealed,
        }
    }

    fn take(&mut self, frame: UnpackedFrame) {
        let flag = sid_flag(&frame);
        // A damaged descriptor stands for the last one, or the last speech (TS 46.031, 6.1.2).
        if flag != SidFlag::Sid1 {
            self.last = frame;
        }
        self.is_in_pause = flag != SidFlag::Sid0;
        self.missing_frames = 0;
    }

    /// The example of TS 46.011, 6: repeat the frame once, and then ever more softly.
    fn substitute(&mut self) {
        self.missing_frames = self.missing_frames.saturating_add(1);
        if self.missing_frames <= if self.is_in_pause { NOISE_FRAMES } else { 1 } {
            return;
        }
        if self.last.sub.iter().all(|block| block.xmax_c == 0) {
            self.last = silence_frame();
            return;
        }
        for block in &mut self.last.sub {
            block.xmax_c = block.xmax_c.saturating_sub(MUTING_XMAXC_DECREMENT);
            block.m_c = self.random.grid_position();
        }
    }
}
