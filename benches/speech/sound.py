"""Sound as arrays at 8 kHz with a full scale of one, and the outside tools that handle it."""

import ctypes
import subprocess

import numpy as np
from numpy.typing import NDArray

Sound = NDArray[np.float64]
Flags = NDArray[np.bool_]

HZ = 8000
FRAME_MS = 10
FRAME = HZ * FRAME_MS // 1000

_SOX_RAW = f"-t raw -e signed -b 16 -c 1 -r {HZ}"
_FFMPEG_RAW = f"-f s16le -ac 1 -ar {HZ}"
_ROUND_TRIPS = {
    "l16": "cat",
    "pcma": f"sox -D {_SOX_RAW} - -t al - | sox -D -t al -c 1 -r {HZ} - {_SOX_RAW} -",
    "pcmu": f"sox -D {_SOX_RAW} - -t ul - | sox -D -t ul -c 1 -r {HZ} - {_SOX_RAW} -",
    "g722": f"ffmpeg {_FFMPEG_RAW} -i - -ar 16000 -f g722 - | ffmpeg -f g722 -i - {_FFMPEG_RAW} -",
    "gsm": f"sox -D {_SOX_RAW} - -t gsm - | sox -D -t gsm - {_SOX_RAW} -",
    "opus": f"ffmpeg {_FFMPEG_RAW} -i - -c:a libopus -application voip -b:a 16k -f ogg - "
    f"| ffmpeg -i - {_FFMPEG_RAW} -",
}
# EFR codes speech as AMR does at 12.2 kbit/s.
CODECS = ["l16", "pcma", "pcmu", "g722", "gsm", "amr", "opus"]


def to_bytes(sound: Sound) -> bytes:
    return np.clip(np.round(sound * 32768), -32768, 32767).astype("<i2").tobytes()


def from_bytes(data: bytes) -> Sound:
    return np.frombuffer(data, "<i2").astype(np.float64) / 32768


def _pipe(command: str, data: bytes) -> Sound:
    shell = ["bash", "-o", "pipefail", "-c", command]
    done = subprocess.run(shell, input=data, capture_output=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"`{command}` failed: {done.stderr.decode(errors='replace')}")
    return from_bytes(done.stdout)


def decode(data: bytes, form: str) -> Sound:
    """`form` is what sox needs to know about the data, such as `-t ogg`."""
    return _pipe(f"sox -D {form} - {_SOX_RAW} - remix 1 gain -6 highpass 100", data)


def _through_amr(sound: Sound) -> Sound:
    """At 12.2 kbit/s. sox would swap the pauses for comfort noise, which is neither voice nor echo."""
    library, mode_12_2 = ctypes.CDLL("libopencore-amrnb.so.0"), 7
    library.Encoder_Interface_init.restype = ctypes.c_void_p
    library.Decoder_Interface_init.restype = ctypes.c_void_p
    encoder = ctypes.c_void_p(library.Encoder_Interface_init(0))
    decoder = ctypes.c_void_p(library.Decoder_Interface_init())
    data, packet, out = to_bytes(sound), ctypes.create_string_buffer(32), []
    for start in range(0, len(data) - 319, 320):
        frame = ctypes.create_string_buffer(data[start : start + 320], 320)
        library.Encoder_Interface_Encode(encoder, mode_12_2, frame, packet, 0)
        library.Decoder_Interface_Decode(decoder, packet, frame, 0)
        out.append(frame.raw)
    library.Encoder_Interface_exit(encoder)
    library.Decoder_Interface_exit(decoder)
    # The encoder looks 5 ms ahead.
    return from_bytes(b"".join(out))[HZ // 200 :]


def through(codec: str, sound: Sound) -> Sound:
    if codec == "amr":
        return fitted(_through_amr(sound), len(sound))
    return fitted(_pipe(_ROUND_TRIPS[codec], to_bytes(sound)), len(sound))


def fitted(sound: Sound, length: int) -> Sound:
    """Cut, or padded with silence."""
    return np.concatenate([sound, np.zeros(max(0, length - len(sound)))])[:length]


def delayed(sound: Sound, ms: float) -> Sound:
    return np.concatenate([np.zeros(round(ms * HZ / 1000)), sound])[: len(sound)]


def amplitude(db: float) -> float:
    return float(10 ** (db / 20))


def frame_powers(sound: Sound) -> Sound:
    frames = sound[: len(sound) // FRAME * FRAME].reshape(-1, FRAME)
    return np.asarray(np.mean(frames**2, axis=1))


def shaped(sound: Sound, points: dict[float, float]) -> Sound:
    """Filtered, with gains in dB at frequencies in Hz."""
    db = np.interp(np.fft.rfftfreq(len(sound), 1 / HZ), list(points), list(points.values()))
    return np.fft.irfft(np.fft.rfft(sound) * 10 ** (db / 20), len(sound))


def at_level(sound: Sound, dbfs: float) -> Sound:
    return sound * amplitude(dbfs) / float(np.sqrt(np.mean(sound**2)))


def at_speech_level(speech: Sound, dbfs: float) -> Sound:
    """The level of speech is that of its frames within 20 dB of the loudest."""
    powers = frame_powers(speech)
    return speech * amplitude(dbfs) / float(np.sqrt(powers[powers > powers.max() / 100].mean()))
