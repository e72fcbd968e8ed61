//! How one leg's audio is coded and packed.

use crate::{Codec, Invalid, Rate, mixer::LONGEST_FRAME_MS};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Format {
    pub codec: Codec,
    /// The rate at which the codec takes and gives samples.
    pub rate: Rate,
    pub packet_ms: u64,
    pub octet_align: bool,
    /// From 0 (4.75 kbit/s) to 7 (12.2 kbit/s).
    pub amr_mode: u8,
    /// The most bits a second that the far end takes of Opus (RFC 7587, 7.1).
    pub most_bitrate: Option<u32>,
}

impl Format {
    /// Packets of 20 ms. Opus and L16 run at `rate`.
    pub fn new(codec: Codec, rate: Rate) -> Self {
        let rate = match codec {
            Codec::Opus | Codec::L16 => rate,
            Codec::G722 => Rate::Hz16000,
            Codec::Pcma | Codec::Pcmu | Codec::Gsm | Codec::Efr | Codec::Amr => Rate::Hz8000,
        };
        Self { codec, rate, packet_ms: 20, octet_align: false, amr_mode: 7, most_bitrate: None }
    }

    pub fn packet_times(codec: Codec) -> &'static [u64] {
        match codec {
            Codec::Gsm | Codec::Efr | Codec::Amr => &[20, 40, 60],
            Codec::Opus => &[10, 20, 40, 60],
            Codec::Pcma | Codec::Pcmu | Codec::G722 | Codec::L16 => &[10, 20, 30, 40, 50, 60],
        }
    }

    /// AMR and EFR need a library that the system may not have.
    pub fn is_available(codec: Codec) -> bool {
        !matches!(codec, Codec::Amr | Codec::Efr) || super::codec::amr::Decoder::new(false).is_ok()
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let times = Self::packet_times(self.codec);
        if !times.contains(&self.packet_ms) {
            return Err(Invalid::in_field(
                "packet_time",
                format!("a packet of {} holds one of {times:?} ms", self.codec),
            ));
        }
        if self.amr_mode > 7 {
            return Err(Invalid::in_field("amr_mode", "an AMR mode lies between 0 and 7"));
        }
        Ok(())
    }

    /// A packet can repeat the last frames of the one before (RFC 4867, 4.1).
    pub fn may_overlap(&self) -> bool {
        self.codec == Codec::Amr
    }

    pub fn needs_short_frames(&self) -> bool {
        !self.packet_ms.is_multiple_of(LONGEST_FRAME_MS)
    }

    /// The rate of RTP timestamps. Opus always counts at 48 kHz (RFC 7587, 4.1), and G.722 at
    /// 8 kHz (RFC 3551, 4.5.2).
    pub fn clock_hz(&self) -> u32 {
        match self.codec {
            Codec::Opus => 48_000,
            Codec::G722 => 8000,
            _ => self.rate.hz(),
        }
    }

    /// RFC 3551's number where there is one, or else a usual one.
    pub fn usual_payload_type(codec: Codec) -> u8 {
        match codec {
            Codec::Pcmu => 0,
            Codec::Gsm => 3,
            Codec::Pcma => 8,
            Codec::G722 => 9,
            Codec::L16 => 96,
            Codec::Amr => 97,
            Codec::Efr => 110,
            Codec::Opus => 111,
        }
    }

    /// The most payload that `ms` of audio can need.
    pub fn most_bytes(&self, ms: u64) -> usize {
        match self.codec {
            Codec::L16 => 2 * self.rate.samples(ms),
            Codec::Opus => 24 * ms as usize,
            _ => 8 * ms as usize,
        }
    }
}
