"""From what a detector did to figures."""

import numpy as np
from cases import Case
from judges import Outcome
from sound import FRAME_MS, HZ, Sound, frame_powers

# A frame that comes out this much weaker than the voice in it is lost.
LOST_POWER = 0.1
# Fewer frames than this above the noise are not an utterance that could be heard.
FEWEST_FRAMES = 5


def lost_ms(case: Case, heard: Sound) -> list[int]:
    """For each utterance."""
    lost = frame_powers(heard) < LOST_POWER * frame_powers(case.speech)
    return [int(np.sum(lost & frames)) * FRAME_MS for frames in case.must_hear]


def wholly_lost(case: Case, heard: Sound) -> int:
    lengths = [int(np.sum(frames)) for frames in case.must_hear]
    pairs = zip(lost_ms(case, heard), lengths, strict=True)
    return sum(
        length >= FEWEST_FRAMES and lost >= 0.9 * length * FRAME_MS for lost, length in pairs
    )


def onsets_ms(case: Case, outcome: Outcome) -> list[int]:
    """From each utterance's first frame to the unmuting, or to its last frame if none comes."""
    spans = [np.flatnonzero(frames) for frames in case.must_hear if frames.any()]
    waits = [np.append(outcome.unmuted[span[0] : span[-1]], True) for span in spans]
    return [int(np.argmax(wait)) * FRAME_MS for wait in waits]


def unmuted_percent(case: Case, outcome: Outcome) -> float:
    return 100 * float(np.mean(outcome.unmuted[int(case.counts_from_s * 1000) // FRAME_MS :]))


def lowered_db(case: Case, outcome: Outcome, from_s: float = 0) -> float:
    """How much less of the line a listener hears than came in, up to 60 dB."""
    start = int(max(from_s, case.counts_from_s) * HZ)
    ratio = np.sum(outcome.listener[start:] ** 2) / np.sum(case.line[start:] ** 2)
    return abs(float(10 * np.log10(max(ratio, 1e-6))))
