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

from kaldi_kev.adapt.repeats import checksum
from kaldi_kev.adapt.suspects import MISMATCH, UNTRANSCRIBED
from kaldi_kev.audio.aligner.spotting import Spotted
from kaldi_kev.audio.corpus.marks import Transcript
from kaldi_kev.audio.corpus.sound import Sound
from kaldi_kev.core.account import counted
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError

UNSPOKEN = "nobody speaks these words"
REMARKS = {  # the account's heading for each doubt
    UNTRANSCRIBED: "Stretches of sound that the transcript lacks, which get no words",
    UNSPOKEN: "Stretches of text that nobody speaks, which get no time",
    MISMATCH: "Stretches whose words do not match the sound, and are not aligned",
}
_NOT_FOUND = "its transcript is not found in it; check that the two belong together"

# All lengths are in frames.
_LONG = 2000  # A longer recording is cut.
_LONGEST_PART = 1500
_SHORTEST_PART = 500  # of a recording without a transcript
_PAUSE = 20  # the quiet that such a part ends in
_PADDING = 50  # of pause, on either side of an utterance
_LEAST_PADDING = 3
_LEAST_SOUND = 50  # to be worth a remark
_MOST_BRIDGED = 15  # words in a row that are kept though not spotted, if the sound has a word's length for each
_SHORTEST_WORD = 8
_LONGEST_WORD = 80
_LEAST_FOUND = 0.3  # With a smaller fraction of its words and sound found, a recording stays whole, or is lost.
_LONGEST_WHOLE = 12000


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
        first = self.frames.start
        last = self.frames.stop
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


def at_pauses(sound: Sound) -> list[Stretch]:
    """Divide a recording that has no transcript, each time where it is quietest."""
    loudness = np.convolve(sound.static[:, 0], np.ones(_PAUSE), "same")
    edges = [0]
    while len(loudness) - edges[-1] > _LONGEST_PART:
        first = edges[-1] + _SHORTEST_PART
        last = min(edges[-1] + _LONGEST_PART, len(loudness) - _SHORTEST_PART)
        edges.append(first + int(loudness[first:last].argmin()))
    return [Stretch(slice(first, last), slice(0)) for first, last in itertools.pairwise([*edges, len(loudness)])]


def _parts(bounded: Sequence[Spotted], is_quiet: Array) -> Iterator[list[Spotted]]:
    """Group the words of `bounded` that follow one another, and cut each group at its longest pauses until it is short.

    The first and last entries stand for the recording's edges. A few missing words are put back, if there is sound
    of their length.
    """
    groups: list[list[Spotted]] = []
    for before, one in itertools.pairwise(bounded):
        missing = range(before.place + 1, one.place)
        sounding = np.sum(~is_quiet[before.end : one.start])
        is_bridged = 0 < len(missing) <= _MOST_BRIDGED and _SHORTEST_WORD <= sounding / len(missing) <= _LONGEST_WORD
        if not (groups and (one.follows or is_bridged)):
            groups.append([])
        if is_bridged:  # Each overlaps its neighbours, since there is no knowing where to cut between them.
            groups[-1] += [Spotted(place, before.end, one.start, follows=True) for place in missing]
        groups[-1].append(one)
    groups[-1].pop()
    pending = list(filter(None, reversed(groups)))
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
    length = len(is_quiet)
    spoken = sum(one.end - one.start for one in found)
    if len(found) < _LEAST_FOUND * count and spoken <= _LEAST_FOUND * np.sum(~is_quiet):
        if length <= _LONGEST_WHOLE:  # The model may just fit badly, so the usual passes are left to judge.
            return [Stretch(slice(0, length), slice(0, count))]
        if not found:
            raise BadUtteranceError(_NOT_FOUND)
    opening = Spotted(-1, 0, 0, follows=False)
    closing = Spotted(count, length, length, follows=False)
    result = []
    start = 0
    for before, after in itertools.pairwise([[opening], *_parts([opening, *found, closing], is_quiet), [closing]]):
        last = before[-1]
        first = after[0]
        between = is_quiet[last.end : first.start]
        missing = slice(last.place + 1, first.place)
        has_sound = (last is opening or not first.follows) and np.sum(~between) >= _LEAST_SOUND
        middle = 0 if last is opening else len(between) if first is closing else len(between) // 2
        room = between if has_sound else np.ones(len(between), bool)
        end = last.end + _padding(room[:middle])
        next_start = first.start - _padding(room[middle:][::-1])
        if last is not opening:
            result.append(Stretch(slice(start, end), slice(before[0].place, last.place + 1)))
        if missing.start < missing.stop:
            result.append(Stretch(slice(end, next_start), missing, MISMATCH if has_sound else UNSPOKEN))
        elif has_sound:
            result.append(Stretch(slice(end, next_start), missing, UNTRANSCRIBED))
        start = next_start
    return result
