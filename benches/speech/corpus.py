"""Voices and noises from Debian's packages."""

import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from sound import FRAME, HZ, Sound, at_level, at_speech_level, decode, frame_powers, shaped

SHARE = Path("/usr/share")
UTTERANCES = 8

_WORDS = "ca de el en fi fr lt ru wa da es ga gl it nds nl pt ro sl sv uk"
_SYLLABLES = "ar cs da de en en_GB es fr he hu it lt ml nb nds nl pt_BR ru tn uk"

# Each is one set of recordings, by men, women or children. The thresholds were set on the first group alone.
TUNED_ON = {
    "Allison": "asterisk/sounds/en_US_f_Allison/vm-*.wav",
    "Carlo": "asterisk/sounds/it_IT_m_Carlo/digits/*.wav",
    "cards": "pocketsphinx/test/data/cards/*.wav",
    **{f"words-{language}": f"ktuberling/sounds/{language}/*" for language in _WORDS.split()},
    "June": "asterisk/sounds/fr_CA_f_June/vm-*.wav",
    "IVR": "asterisk/sounds/ru_RU_f_IvrvoiceRU/digits/*.wav",
    "LibriVox": "pocketsphinx/test/data/librivox/*.wav",
}
HELD_OUT = {f"letters-{language}": f"klettres/{language}/*/*" for language in _SYLLABLES.split()}


def _files(pattern: str) -> list[Path]:
    files = sorted(file for file in SHARE.glob(pattern) if file.suffix in (".wav", ".ogg"))
    if not files:
        raise FileNotFoundError(f"no {SHARE / pattern}: run `scripts/setup speech`")
    return files


@cache
def _read(file: Path) -> Sound:
    return decode(file.read_bytes(), f"-t {file.suffix[1:]}")


def _trimmed(clip: Sound) -> Sound:
    """From the first frame within 30 dB of the loudest to the last."""
    powers = frame_powers(clip)
    loud = np.flatnonzero(powers > powers.max() / 1000)
    return clip[loud[0] * FRAME : (loud[-1] + 1) * FRAME]


def utterances(voice: str) -> list[Sound]:
    files = _files((TUNED_ON | HELD_OUT)[voice])
    spread = files[:: max(1, len(files) // UTTERANCES)][:UTTERANCES]
    # A few files have nothing in their first channel.
    return [_trimmed(clip) for clip in map(_read, spread) if clip.any()]


def talk(voice: str, length: int, random: np.random.Generator) -> Sound:
    """Someone who goes on talking, at 0 dBFS."""
    clips = [at_speech_level(clip, 0) for clip in utterances(voice)]
    parts: list[Sound] = []
    while sum(len(part) for part in parts) < length:
        parts += [clips[random.integers(len(clips))], np.zeros(random.integers(HZ // 20, HZ // 2))]
    return np.concatenate(parts)[:length]


def _white(length: int, random: np.random.Generator) -> Sound:
    return random.standard_normal(length)


def _harmonics(hz: float, gains: list[float], length: int) -> Sound:
    phase = 2 * np.pi * hz * np.arange(length) / HZ
    return np.asarray(sum(gain * np.sin(phase * n) for n, gain in enumerate(gains, 1)))


def _fan(length: int, random: np.random.Generator) -> Sound:
    """Air that throbs with the shaft, and the tones of seven blades."""
    air = shaped(_white(length, random), {0: -10, 80: 0, 300: -3, 1000: -12, 4000: -26})
    throb = 1 + 0.15 * _harmonics(19.7, [1], length)
    return at_level(air, 0) * throb + _harmonics(7 * 19.7, [0.6, 0.3, 0.15], length)


def _typing(length: int, random: np.random.Generator) -> Sound:
    """Runs of four to nine keys a second, each pressed and let go."""
    presses, out, at = _files("buckle/wav/[123]?-0.wav"), np.zeros(length + 2 * HZ), 0.0
    while at * HZ < length:
        press = presses[random.integers(len(presses))]
        release = press.with_name(press.name.replace("-0", "-1"))
        for file, start in [(press, at), (release, at + random.uniform(0.05, 0.12))]:
            click = _read(file)[:HZ] if file.exists() else np.zeros(1)
            out[int(start * HZ) :][: len(click)] += click
        at += random.uniform(0.5, 1.5) if random.random() < 0.08 else random.uniform(0.11, 0.25)
    return out[:length]


def _in_a_room(sound: Sound, direct: float, random: np.random.Generator) -> Sound:
    """It rings for half a second. `direct` is the direct sound's amplitude against the ringing."""
    ringing = random.standard_normal(HZ // 2) * 1000 ** (-np.arange(HZ // 2) / (HZ / 2))
    response = np.concatenate([[direct], ringing / np.sqrt(np.sum(ringing**2))])
    length = 2 * len(sound)
    return np.fft.irfft(np.fft.rfft(sound, length) * np.fft.rfft(response, length))[: len(sound)]


def _soft_typing(length: int, random: np.random.Generator) -> Sound:
    """A duller keyboard, further from the microphone, over some hiss."""
    dull = shaped(_typing(length, random), {0: 0, 500: 0, 1500: -12, 4000: -20})
    return at_level(_in_a_room(dull, 2, random), 0) + at_level(_white(length, random), -20)


def _control_room(length: int, random: np.random.Generator) -> Sound:
    """Six people at other desks, a keyboard and the ventilation."""
    voices = np.sum([talk(voice, length, random) for voice in list(TUNED_ON)[:6]], axis=0)
    others = at_level(_typing(length, random), -8) + at_level(_fan(length, random), -5)
    return at_level(_in_a_room(voices, 0, random), 0) + others


@cache
def _ambience(name: str) -> Sound:
    with zipfile.ZipFile(SHARE / "games/ufoai/base/0snd.pk3") as archive:
        return decode(archive.read(f"sound/ambience/{name}.ogg"), "-t ogg")


def _looped(name: str) -> Callable[[int, np.random.Generator], Sound]:
    return lambda length, random: np.resize(
        np.roll(_ambience(name), random.integers(4 * HZ)), length
    )


NOISES: dict[str, Callable[[int, np.random.Generator], Sound]] = {
    "white": _white,
    "fan": _fan,
    "ventilation": _looped("alien-ventilation"),
    "turbine": _looped("wind_turbine"),
    "control room": _control_room,
    "typing": _typing,
    "soft typing": _soft_typing,
    "hum": lambda length, _: _harmonics(50.02, [1, 0.3, 0.4, 0.05, 0.1], length),
    "buzz": lambda length, _: _harmonics(59.97, [1 / n for n in range(1, 40)], length),
    "offset": lambda length, random: 1 + 0.01 * _white(length, random),
}
