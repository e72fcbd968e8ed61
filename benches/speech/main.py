"""Speech lost, false unmuting and onset delay of `vgcs render`, Silero VAD and WebRTC's VAD.

`scripts/benchmark speech` runs this. It prints the table of docs/performance.md, and fails if we
miss a limit. `--worst` also names the case behind each of our figures.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from multiprocessing import Pool

import cases
import numpy as np
import scores
from cases import Case, EchoPath
from corpus import HELD_OUT, TUNED_ON
from judges import JUDGES, Outcome
from sound import CODECS


@dataclass(frozen=True)
class Figure:
    """The worst of what `measure` finds in a group of cases, or the total."""

    words: str
    measure: Callable[[Case, Outcome], float]
    combine: Callable[[list[float]], float] = max


def _listener_loses(case: Case, outcome: Outcome) -> float:
    return max(scores.lost_ms(case, outcome.listener))


def _talker_loses(case: Case, outcome: Outcome) -> float:
    return max(scores.lost_ms(case, outcome.talker))


def _wholly_lost(case: Case, outcome: Outcome) -> float:
    return scores.wholly_lost(case, outcome.listener)


def _onset(case: Case, outcome: Outcome) -> float:
    return max(scores.onsets_ms(case, outcome))


LISTENER = Figure("a listener loses, ms", _listener_loses)
TALKER = Figure("the talker loses, ms", _talker_loses)
WHOLE = Figure("utterances wholly lost", _wholly_lost, sum)
ONSET = Figure("onset to unmuting, ms", _onset)
UNMUTED = Figure("unmuted, % of the time", scores.unmuted_percent)
LOWERED = Figure("echo lowered by, dB", partial(scores.lowered_db, from_s=2), min)
FROM_THE_START = Figure("the same with its first 2 s", scores.lowered_db, min)


@dataclass
class Group:
    words: str
    makers: list[Callable[[], Case]]
    limits: dict[Figure, float | None]


def _speech_groups(voices: list[str]) -> Iterator[Group]:
    def lines(noises: list[str], levels: list[tuple[int, int]]) -> list[Callable[[], Case]]:
        return [
            partial(cases.speech_in_noise, voice, dbfs, noise, noise_dbfs)
            for voice in voices
            for noise in noises
            for dbfs, noise_dbfs in levels
        ]

    quiet = lines(["white"], [(-45, -75), (-26, -65)])
    yield Group("quiet line", quiet, {LISTENER: 80, TALKER: 80, ONSET: 60})
    in_noise: dict[Figure, float | None] = {LISTENER: 100, TALKER: 200, ONSET: None}
    five_db = [(-45, -50), (-30, -35)]
    yield Group("5 dB over white noise", lines(["white"], five_db), in_noise)
    yield Group("5 dB over fans", lines(["fan", "ventilation", "turbine"], five_db), in_noise)
    yield Group("5 dB over a control room", lines(["control room"], five_db), in_noise)
    yield Group("5 dB over typing", lines(["typing", "soft typing"], five_db), in_noise)
    yield Group("5 to 15 dB under hum", lines(["hum"], [(-45, -40), (-45, -30)]), in_noise)
    at_zero = lines(["white", "fan", "turbine", "control room"], [(-45, -45)])
    yield Group("0 dB over noise", at_zero, {WHOLE: 0})


def _noise_groups() -> Iterator[Group]:
    for words, noises, limit in [
        ("white noise or fans", ["white", "fan", "ventilation", "turbine"], 2),
        ("hum, buzz or an offset", ["hum", "buzz", "offset"], 2),
        ("typing", ["typing", "soft typing"], 10),
        ("a control room", ["control room"], None),
    ]:
        makers: list[Callable[[], Case]] = [
            partial(cases.noise_alone, noise, dbfs)
            for noise in noises
            for dbfs in (-60, -55, -50, -45, -40, -35, -30)
        ]
        yield Group(f"{words} alone", makers, {UNMUTED: limit})


def _echo_groups(voices: list[str]) -> Iterator[Group]:
    talkers = cycle(voices)
    spread = [(-12, 500), (-12, 30), (-20, 120), (-30, 260)]
    lines = [EchoPath(codec, db, ms) for codec in CODECS for db, ms in spread]
    rooms = [EchoPath(codec, db, ms, True) for codec in ("pcma", "gsm") for db, ms in spread]
    limits: dict[Figure, float | None] = {UNMUTED: 5, LOWERED: 20}
    for words, paths in [("echo alone", lines), ("a room's echo alone", rooms)]:
        makers: list[Callable[[], Case]] = [
            partial(cases.echo_alone, next(talkers), path) for path in 2 * paths
        ]
        yield Group(words, makers, limits | {FROM_THE_START: None})
    moves = zip(lines, cycle([60.0, 37.5, 480.0, 123.0, 300.0]))
    yield Group(
        "echo from 3 s after its delay changes",
        [partial(cases.echo_alone, next(talkers), path, later) for path, later in moves],
        limits,
    )
    others = cycle(voices[1:] + voices[:1])
    for dbfs in (-26, -36):
        pairs = zip(2 * (lines + rooms), cycle(voices), others)
        yield Group(
            f"speech at {dbfs} dBFS over echo",
            [partial(cases.speech_over_echo, one, dbfs, other, path) for path, one, other in pairs],
            {WHOLE: 0, LISTENER: None, TALKER: None},
        )


def groups(voices: list[str]) -> list[Group]:
    return [*_speech_groups(voices), *_noise_groups(), *_echo_groups(voices)]


def _try(figures: list[Figure], make: Callable[[], Case]) -> tuple[str, list[list[float]]]:
    """The case's name, and each figure for each judge."""
    case = make()
    outcomes = [judge(case.talker, case.line) for judge in JUDGES.values()]
    return case.name, [[figure.measure(case, it) for it in outcomes] for figure in figures]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voices", choices=["all", "tuned-on", "held-out"], default="all")
    parser.add_argument("--worst", action="store_true")
    options = parser.parse_args()
    chosen = {"all": TUNED_ON | HELD_OUT, "tuned-on": TUNED_ON, "held-out": HELD_OUT}
    print(f"| line | worst case | limit | {' | '.join(JUDGES)} |")
    print("|---" * (3 + len(JUDGES)) + "|")
    missed = 0
    with Pool() as pool:
        for group in groups(list(chosen[options.voices])):
            names, found = zip(*pool.map(partial(_try, list(group.limits)), group.makers))
            for row, (figure, limit) in enumerate(group.limits.items()):
                by_judge = np.array(found)[:, row].T.tolist()
                results = [figure.combine(values) for values in by_judge]
                is_floor = figure.combine is min
                if limit is not None and (results[0] < limit if is_floor else results[0] > limit):
                    missed += 1
                cells = [group.words if row == 0 else "", figure.words]
                cells += ["" if limit is None else str(limit)]
                cells += [f"{round(result, 1):g}" for result in results]
                if options.worst:
                    cells.append(names[(np.argmin if is_floor else np.argmax)(by_judge[0])])
                print(f"| {' | '.join(cells)} |", flush=True)
    if missed:
        print(f"vgcs misses {missed} of its limits", file=sys.stderr)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
