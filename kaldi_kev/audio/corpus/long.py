"""Cutting a long recording into utterances, at the pauses between the words that were spotted in it.

The utterances are then aligned, judged and learnt from like any others. Between them lie the doubtful stretches:
sound that the transcript lacks, and words that nobody spoke.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_kev.adapt.profile import checksum
from kaldi_kev.adapt.suspects import MISMATCH, UNTRANSCRIBED
from kaldi_kev.audio.aligner.spotting import Spotted
from kaldi_kev.audio.corpus.marks import Transcript
from kaldi_kev.audio.corpus.sound import Sound
from kaldi_kev.core.account import counted
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError

UNSPOKEN = "nobody speaks these words"
_REMARKS = {
    UNTRANSCRIBED: "Stretches of sound that the transcript lacks, which get no words",
    UNSPOKEN: "Stretches of text that nobody speaks, which get no time",
    MISMATCH: "Stretches whose words do not match the sound, and are not aligned",
}
_NOT_FOUND = "its transcript is not found in it; check that the two belong together"

# All lengths are in frames.
_LONG, _LONGEST_PART = 2000, 1500  # a longer recording is cut, into parts no longer than this
_SHORTEST_PART, _PAUSE = 500, 20  # without a transcript: of a part, and of the quiet that it ends in
_PADDING, _LEAST_PADDING = 50, 3  # of pause, on either side of an utterance
_LEAST_SOUND = 50  # to be worth a remark
_MOST_BRIDGED, _WORD = 15, (8, 80)  # words that are kept though not spotted, if the sound has so much for each
_LEAST_FOUND, _LONGEST_WHOLE = (
    0.3,
    12000,
)  # With a lesser share of words and sound, a recording stays whole, or is lost.


def is_long(frames: int, transcript: Transcript | None) -> bool:
    """Tell whether an utterance is to be cut. One with the user's own times is not."""
    return frames > _LONG and not (transcript and (transcript.word_spans or transcript.phones))


@dataclass(frozen=True)
class Stretch:
    """Some frames of a recording, and some words of its transcript. It is an utterance, unless there is a `doubt`."""

    frames: slice
    words: slice
    doubt: str = ""

    def of(self, sound: Sound) -> Sound:
        """Take the stretch out of its recording's sound."""
        first, last = self.frames.start, self.frames.stop
        if (first, last) == (0, len(sound.static)):
            return sound
        zero = sound.start + sound.lead
        return dataclasses.replace(
            sound,
            static=sound.static[self.frames].copy(),
            is_real=sound.is_real[self.frames].copy(),
            start=zero + first * sound.shift if first else sound.start,
            end=zero + last * sound.shift if last < len(sound.static) else sound.end,
            lead=0.0 if first else sound.lead,
            checksum=checksum(f"{sound.checksum} {first} {last}".encode()),
            first=sound.first + first,
        )

    def reason(self, words: Sequence[str]) -> str:
        """Say what is doubtful, and quote the ends of the stretch's `words`."""
        quoted = " ".join(words if len(words) < 10 else [*words[:4], "...", *words[-4:]])
        return f"{self.doubt} ({counted(len(words), 'word')}: {quoted})" if words else self.doubt

    def remark(self, name: str, words: Sequence[str]) -> tuple[str, str]:
        """Give the stretch's entry in the account, and the heading for it."""
        return f"{name}: {counted(len(words), 'word')}" if words else name, _REMARKS[self.doubt]


def at_pauses(sound: Sound) -> list[Stretch]:
    """Divide a recording that has no transcript, each time where it is quietest."""
    loudness = np.convolve(sound.static[:, 0], np.ones(_PAUSE), "same")
    edges = [0]
    while len(loudness) - edges[-1] > _LONGEST_PART:
        first, last = edges[-1] + _SHORTEST_PART, min(edges[-1] + _LONGEST_PART, len(loudness) - _SHORTEST_PART)
        edges.append(first + int(loudness[first:last].argmin()))
    return [Stretch(slice(first, last), slice(0)) for first, last in itertools.pairwise([*edges, len(loudness)])]


def _runs(found: Sequence[Spotted], is_quiet: Array, count: int) -> list[list[Spotted]]:
    """Group the words that follow one another. A few missing ones are put back, if there is sound of their length."""
    runs, before = list[list[Spotted]](), Spotted(-1, 0, 0, follows=False)
    for one in (*found, Spotted(count, len(is_quiet), len(is_quiet), follows=False)):
        missing, sounding = range(before.place + 1, one.place), np.sum(~is_quiet[before.end : one.start])
        is_bridged = 0 < len(missing) <= _MOST_BRIDGED and _WORD[0] <= sounding / len(missing) <= _WORD[1]
        if not (runs and (one.follows or is_bridged)):
            runs.append([])
        if is_bridged:  # Each overlaps its neighbours, since there is no knowing where to cut between them.
            runs[-1] += [Spotted(place, before.end, one.start, follows=True) for place in missing]
        if one.place < count:
            runs[-1].append(before := one)
    return [run for run in runs if run]


def _parts(run: list[Spotted]) -> Iterator[list[Spotted]]:
    """Cut a run at its longest pauses, until the parts are short and have no long pause."""
    pending = [run]
    while pending:
        part = pending.pop()
        pauses = np.array([after.start - before.end for before, after in itertools.pairwise(part)])
        longest = pauses.max(initial=-1)
        if longest < 0 or (longest <= 2 * _PADDING and part[-1].end - part[0].start <= _LONGEST_PART):
            yield part
            continue
        places = 1 + np.flatnonzero(pauses == longest)
        place = places[np.abs(places - len(part) / 2).argmin()]
        pending += [part[place:], part[:place]]


def _padding(is_quiet: Array) -> int:
    """Count the frames to add to an utterance, of those that lead away from it."""
    sounding = np.cumsum(~is_quiet[:_PADDING])
    return int(np.searchsorted(sounding, _LEAST_PADDING, side="right"))


def stretches(found: Sequence[Spotted], is_quiet: Array, count: int) -> list[Stretch]:
    """Divide a recording, given the words that were `found` of its transcript's `count`. Long pauses are left out."""
    length, spoken = len(is_quiet), sum(one.end - one.start for one in found)
    if len(found) < _LEAST_FOUND * count and spoken <= _LEAST_FOUND * np.sum(~is_quiet):
        if length <= _LONGEST_WHOLE:  # The model may just fit badly, so the usual passes are left to judge.
            return [Stretch(slice(0, length), slice(0, count))]
        if not found:
            raise BadUtteranceError(_NOT_FOUND)
    parts = [part for run in _runs(found, is_quiet, count) for part in _parts(run)]
    edges = [Spotted(-1, 0, 0, follows=False)], [Spotted(count, length, length, follows=False)]
    result, start = list[Stretch](), 0
    for before, after in itertools.pairwise([edges[0], *parts, edges[1]]):
        last, first = before[-1], after[0]
        between, missing = is_quiet[last.end : first.start], slice(last.place + 1, first.place)
        has_sound = not (first.follows and last.place >= 0) and np.sum(~between) >= _LEAST_SOUND
        middle = 0 if before is edges[0] else len(between) if after is edges[1] else len(between) // 2
        room = between if has_sound else np.ones(len(between), bool)
        end, next_start = last.end + _padding(room[:middle]), first.start - _padding(room[middle:][::-1])
        if before is not edges[0]:
            result.append(Stretch(slice(start, end), slice(before[0].place, last.place + 1)))
        if missing.start < missing.stop:
            result.append(Stretch(slice(end, next_start), missing, MISMATCH if has_sound else UNSPOKEN))
        elif has_sound:
            result.append(Stretch(slice(end, next_start), missing, UNTRANSCRIBED))
        start = next_start
    return result
