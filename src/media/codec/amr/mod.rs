//! AMR narrowband through the system's opencore-amrnb. It is loaded on first use, so that the
//! program builds and runs without it.
#![allow(unsafe_code)]

mod modes;
mod payload;

use std::{
    ffi::{c_int, c_void},
    ptr::NonNull,
    sync::LazyLock,
};

use arrayvec::ArrayVec;
pub use modes::{ModeChooser, ModeSet};
use payload::MOST_FRAMES;
pub use payload::{Frame, NO_DATA, mode_request, stored_bytes};

use super::{FRAME, decoder::each_frame};
use crate::{Invalid, mixer::Origin};

/// 12.2 kbit/s.
pub const BEST_MODE: u8 = 7;

/// The library cannot copy an encoder, so one follows another by coding its last frames again.
const REMEMBERED: usize = 4;

struct Library {
    new_encoder: unsafe extern "C" fn(c_int) -> *mut c_void,
    encode: unsafe extern "C" fn(*mut c_void, c_int, *mut i16, *mut u8, c_int) -> c_int,
    free_encoder: unsafe extern "C" fn(*mut c_void),
    new_decoder: unsafe extern "C" fn() -> *mut c_void,
    decode: unsafe extern "C" fn(*mut c_void, *const u8, *mut i16, c_int),
    free_decoder: unsafe extern "C" fn(*mut c_void),
    _loaded: libloading::Library,
}

fn library() -> Result<&'static Library, Invalid> {
    // SAFETY: the signatures are those of interf_enc.h and interf_dec.h, and the library is never
    // unloaded.
    static LIBRARY: LazyLock<Option<Library>> = LazyLock::new(|| unsafe {
        let open = |name: std::ffi::OsString| libloading::Library::new(name).ok();
        let loaded = open("libopencore-amrnb.so.0".into())
            .or_else(|| open(libloading::library_filename("opencore-amrnb")))?;
        Some(Library {
            new_encoder: *loaded.get("Encoder_Interface_init").ok()?,
            encode: *loaded.get("Encoder_Interface_Encode").ok()?,
            free_encoder: *loaded.get("Encoder_Interface_exit").ok()?,
            new_decoder: *loaded.get("Decoder_Interface_init").ok()?,
            decode: *loaded.get("Decoder_Interface_Decode").ok()?,
            free_decoder: *loaded.get("Decoder_Interface_exit").ok()?,
            _loaded: loaded,
        })
    });
    let missing = || {
        Invalid::in_field(
            "codec",
            "amr and efr need the library opencore-amrnb (on Debian, libopencore-amrnb0)",
        )
    };
    LIBRARY.as_ref().ok_or_else(missing)
}

struct State {
    pointer: NonNull<c_void>,
    free: unsafe extern "C" fn(*mut c_void),
    library: &'static Library,
    octet_align: bool,
}

// SAFETY: a state is plain memory with one owner; the library ties it to no thread.
unsafe impl Send for State {}

impl State {
    fn new(octet_align: bool, encodes: bool) -> Result<Self, Invalid> {
        let library = library()?;
        // SAFETY: the only argument switches discontinuous transmission off.
        let pointer =
            unsafe { if encodes { (library.new_encoder)(0) } else { (library.new_decoder)() } };
        let pointer = NonNull::new(pointer)
            .ok_or_else(|| Invalid::in_field("codec", "there is no memory for amr"))?;
        Ok(Self {
            pointer,
            free: if encodes { library.free_encoder } else { library.free_decoder },
            library,
            octet_align,
        })
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // SAFETY: `free` belongs to the function that made the state, which is not used again.
        unsafe { (self.free)(self.pointer.as_ptr()) }
    }
}

pub struct Encoder {
    state: State,
    pub mode: u8,
    recent: [[i16; FRAME]; REMEMBERED],
}

impl Encoder {
    pub fn new(mode: u8, octet_align: bool) -> Result<Self, Invalid> {
        Ok(Self { state: State::new(octet_align, true)?, mode, recent: [[0; FRAME]; REMEMBERED] })
    }

    pub fn follow(&mut self, other: &Self) {
        self.mode = other.mode;
        for samples in other.recent {
            self.encode_frame(samples);
        }
    }

    pub fn encode(&mut self, samples: &[i16], out: &mut [u8]) -> usize {
        let frames: ArrayVec<_, MOST_FRAMES> =
            samples.as_chunks().0.iter().map(|samples| self.encode_frame(*samples)).collect();
        payload::pack(&frames, self.state.octet_align, out)
    }

    pub fn encode_frame(&mut self, mut samples: [i16; FRAME]) -> Frame {
        self.recent.rotate_left(1);
        self.recent[REMEMBERED - 1] = samples;
        let (State { pointer, library, .. }, mut frame) = (&self.state, Frame::default());
        // SAFETY: it takes 160 samples, which it filters in place, and writes 32 bytes at most for
        // a mode up to 7.
        unsafe {
            (library.encode)(
                pointer.as_ptr(),
                self.mode.min(BEST_MODE).into(),
                samples.as_mut_ptr(),
                frame.as_mut_ptr(),
                0,
            )
        };
        frame
    }
}

pub struct Decoder {
    state: State,
    /// A silence descriptor has come, and no speech since.
    is_in_pause: bool,
}

impl Decoder {
    pub fn new(octet_align: bool) -> Result<Self, Invalid> {
        Ok(Self { state: State::new(octet_align, false)?, is_in_pause: false })
    }

    pub fn length(&self, payload: &[u8]) -> Option<usize> {
        payload::unpack(payload, self.state.octet_align).map(|frames| frames.len() * FRAME)
    }

    pub fn decode(&mut self, payload: &[u8], out: &mut [i16]) -> Origin {
        let frames = payload::unpack(payload, self.state.octet_align).unwrap_or_default();
        let mut frames = frames.iter().skip(frames.len().saturating_sub(out.len() / FRAME));
        each_frame(out, |out| self.decode_frame(frames.next().unwrap_or(&NO_DATA), out))
    }

    /// No data is concealed after speech, and is comfort noise after a silence descriptor.
    pub fn decode_frame(&mut self, frame: &Frame, out: &mut [i16; FRAME]) -> Origin {
        let frame = if payload::is_usable(frame) { frame } else { &NO_DATA };
        let State { pointer, library, .. } = &self.state;
        // SAFETY: it reads 32 bytes at most for a usable frame type, and writes 160 samples.
        unsafe { (library.decode)(pointer.as_ptr(), frame.as_ptr(), out.as_mut_ptr(), 0) };
        let kind = payload::kind(frame[0]);
        if kind <= payload::DESCRIPTOR {
            self.is_in_pause = kind == payload::DESCRIPTOR;
        }
        match kind {
            _ if self.is_in_pause => Origin::ComfortNoise,
            ..=BEST_MODE => Origin::Sent,
            _ => Origin::Concealed,
        }
    }
}
