"""The lines that are tried, and what in them must be heard."""

import zlib
from dataclasses import dataclass, field

import numpy as np
from corpus import NOISES, talk, utterances
from sound import (
    FRAME,
    HZ,
    Flags,
    Sound,
    amplitude,
    at_level,
    at_speech_level,
    delayed,
    fitted,
    frame_powers,
    shaped,
    through,
)

SETTLING_S = 3
PAUSE_S = 1.5
NOISE_S = 33
TALKER_DBFS = -20
LINE_NOISE_DBFS = -65
# Speech this far below its own level is not missed.
FAINT_DB = -20


@dataclass
class Case:
    name: str
    talker: Sound
    line: Sound
    speech: Sound
    """The dispatcher's own voice, alone."""
    must_hear: list[Flags] = field(default_factory=list)
    """For each utterance, the frames that stand above everything else on the line."""
    counts_from_s: float = 0


@dataclass(frozen=True)
class EchoPath:
    codec: str
    db: float
    delay_ms: float
    room: bool = False

    def of(self, sent: Sound, random: np.random.Generator) -> Sound:
        heard = through(self.codec, sent)
        if self.room:
            # A loudspeaker in a room that rings for 0.3 s, half as strongly as the direct sound.
            tail = random.standard_normal(HZ // 3) * 1000 ** (-np.arange(HZ // 3) / (0.3 * HZ))
            response = np.concatenate([[1], np.zeros(24), tail * np.sqrt(0.5 / np.sum(tail**2))])
            rung = shaped(np.convolve(heard, response), {0: -30, 300: 0, 3000: 0, 4000: -15})
            heard = fitted(rung, len(sent)) * float(np.std(heard) / np.std(rung))
        return delayed(heard, self.delay_ms) * amplitude(self.db)


def _seeded(name: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(name.encode()))


def _spoken(voice: str, dbfs: float, random: np.random.Generator) -> list[Sound]:
    """Each utterance on a track of its own, one after another with pauses between."""
    tracks, start = [], SETTLING_S * HZ
    for clip in utterances(voice):
        start += int(random.integers(2 * FRAME))
        tracks.append(np.concatenate([np.zeros(start), at_speech_level(clip, dbfs)]))
        start = len(tracks[-1]) + int(PAUSE_S * HZ)
    return [fitted(track, start // (2 * FRAME) * 2 * FRAME) for track in tracks]


def _above(tracks: list[Sound], dbfs: float, floor: Sound) -> list[Flags]:
    floor = np.maximum(floor, amplitude(dbfs + FAINT_DB) ** 2)
    return [frame_powers(track) > floor for track in tracks]


def speech_in_noise(voice: str, dbfs: float, noise: str, noise_dbfs: float) -> Case:
    name = f"{voice} at {dbfs} in {noise} at {noise_dbfs}"
    random = _seeded(name)
    tracks = _spoken(voice, dbfs, random)
    speech = np.sum(tracks, axis=0)
    background = at_level(NOISES[noise](len(speech), random), noise_dbfs)
    # Hum is louder than the voice, so the two are compared in the telephone band.
    masker = background
    if noise == "hum":
        masker, *tracks = (shaped(it, {290: -100, 300: 0}) for it in [background, *tracks])
    must_hear = _above(tracks, dbfs, np.array([np.mean(masker**2)]))
    return Case(name, np.zeros(len(speech)), speech + background, speech, must_hear)


def noise_alone(noise: str, dbfs: float) -> Case:
    name, silence = f"{noise} at {dbfs}", np.zeros(NOISE_S * HZ)
    line = at_level(NOISES[noise](len(silence), _seeded(name)), dbfs)
    return Case(name, silence, line, silence, counts_from_s=SETTLING_S)


def _line(path: EchoPath, sound: Sound, random: np.random.Generator) -> Sound:
    return through(
        path.codec, sound + at_level(random.standard_normal(len(sound)), LINE_NOISE_DBFS)
    )


def echo_alone(talker: str, path: EchoPath, later_delay_ms: float | None = None) -> Case:
    """With a later delay, the path changes to it after 10 s."""
    name = f"{talker} through {path}, then {later_delay_ms}"
    random = _seeded(name)
    sent = talk(talker, 30 * HZ, random) * amplitude(TALKER_DBFS)
    echo, counts_from_s = path.of(sent, random), 0
    if later_delay_ms is not None:
        changed = EchoPath(path.codec, path.db, later_delay_ms, path.room)
        echo[10 * HZ :] = changed.of(sent, random)[10 * HZ :]
        counts_from_s = 10 + SETTLING_S
    return Case(name, sent, _line(path, echo, random), sent * 0, counts_from_s=counts_from_s)


def speech_over_echo(voice: str, dbfs: float, talker: str, path: EchoPath) -> Case:
    name = f"{voice} at {dbfs} over {talker} through {path}"
    random = _seeded(name)
    tracks = _spoken(voice, dbfs, random)
    speech = np.sum(tracks, axis=0)
    sent = talk(talker, len(speech), random) * amplitude(TALKER_DBFS)
    echo = path.of(sent, random)
    # What the codec takes from a voice is not the bridge's loss.
    coded = through(path.codec, speech)
    must_hear = _above([coded * (track != 0) for track in tracks], dbfs, frame_powers(echo))
    return Case(name, sent, _line(path, speech + echo, random), coded, must_hear)
