"""Finding roughly where each word of a long transcript is spoken, if it is.

A window of the sound is searched for a stretch of the text, and both move on, so the time is linear. The path may
leave the text and come back to it, at the same word or a later one. Outside the text, a frame scores as the
background does: better than most states of the model, and worse than the best. So right words gain on it, and wrong
ones lose. The search is exact, since a beam would lose the path at the very places that it is meant to find.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_kev.adapt.system import coarse
from kaldi_kev.audio.aligner.graphs import GraphCompiler
from kaldi_kev.audio.aligner.lexicon import Lexicon
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.memo import Memo

_WINDOW = 3000  # frames
_MARGIN = 500  # frames at a window's end, whose words are left to the next
_NEAR = 160  # words that a window is searched for
_FAR = 1500  # further ones, when the text is lost
_DOUBTED = 6  # words before the place where it was lost
_WAYS = 3  # pronunciations of a word
_SAMPLED = 500  # pdfs that the background is found from
_BACKGROUND = 0.9  # the quantile of their scores that it is
_UNIT_SPAN = 300  # frames over which the unit of scores is averaged
_STEADY_SPAN = 150  # frames: no state of speech fits for so long

# Scores are in units of what the best of those pdfs gains on the background in the frames around.
_LEAVING = 40.0  # the cost of leaving the text
_SKIPPING = 20.0  # of coming back at a later word
_EACH_SKIPPED = 0.3
_WORST = -3.0  # the least score of a frame
_ANY_SOUND = -0.2  # that of a frame in an unknown word

# The background is raised by a fraction of what the recording's words gain on it, since an accent lowers that gain.
_FRACTION = 0.45
_FIRST_RAISE = 0.2  # in the pass that measures the gain
_LEAST_RAISE = 0.1
_MOST_RAISE = 0.35

_UNKNOWN = -1  # in place of a pdf, for the states of an unknown word
_UNKNOWN_STATES = 9
_NEVER = -1e9

Ways = Sequence[tuple[int, ...]]  # a word's pronunciations, each as a row of pdfs


class Spotted(NamedTuple):
    """A word that was found."""

    place: int  # in the transcript
    start: int  # this and the next are frames
    end: int
    follows: bool  # whether only a pause parts it from the word before it in the transcript
    gain: float = 0.0  # its score over the background's


def _through(entered: Array, sums: Sequence[Array]) -> Array:
    """Extend paths, scored by the frame at which they end, through a row of states with these summed scores."""
    ended = entered.copy()
    for own in sums:
        np.add(np.maximum.accumulate(ended[:-1] - own[:-1]), own[1:], out=ended[1:])
        ended[0] = _NEVER
    return ended


def _best_path(
    pause: Array, scores: dict[int, Array], words: Sequence[Ways], resumed: int, *, is_last: bool
) -> list[Spotted]:
    """Find the `words` in a window, which starts at the end of the word before them.

    `pause` and the `scores` of each pdf are gains over the background, summed from the window's start: (frames + 1,).
    Unless `resumed` is -1, the window starts outside the text, and may enter it up to that place without skipping.
    If it `is_last`, words that are left over count as skipped.
    """
    is_outside = resumed >= 0
    never = np.full_like(pause, _NEVER)
    ended: list[Array] = [never.copy()]  # by place: the paths whose last word is the one before
    skipped: Array = never
    ended[0][0] = 0
    entered = []
    for place in range(len(words) + 1):
        left = np.maximum.accumulate(ended[place]) - _LEAVING
        paused = np.maximum.accumulate(ended[place] - pause) + pause
        if is_outside and not place:
            paused = never
        if place <= resumed:
            left = np.maximum(left, -_LEAVING)
        entered.append(np.maximum(np.maximum(paused, left), skipped))
        skipped = np.maximum(skipped, left - _SKIPPING) - _EACH_SKIPPED
        if place < len(words):
            ways = [_through(entered[place], [scores[pdf] for pdf in way]) for way in words[place]]
            ended.append(np.max(ways, axis=0))

    def came_from(place: int, frame: int) -> tuple[int, int, bool]:
        """Find the place and the frame at which the last word ended, and whether only a pause came after it."""
        paused = ended[place][: frame + 1] - pause[: frame + 1]
        if (place or not is_outside) and paused.max() + pause[frame] >= entered[place][frame]:
            return place, int(paused.argmax()), True
        skips = np.arange(place, -1, -1)
        costs = _SKIPPING * (skips > 0) + _EACH_SKIPPED * skips
        costs[0] *= place > resumed
        before = int(np.argmax([own[: frame + 1].max() for own in ended[: place + 1]] - costs))
        return before, int(ended[before][: frame + 1].argmax()), False

    totals = np.array([own[-1] for own in entered])
    totals[:-1] -= _SKIPPING if is_last else 0
    place, end, _ = came_from(int(totals.argmax()), len(pause) - 1)
    path = []
    while place:
        place -= 1
        # The word's start is found by going through it backwards from its end.
        rows = ([-scores[pdf][end::-1] for pdf in reversed(way)] for way in words[place])
        spoken = np.max([_through(ended[0][: end + 1], sums) for sums in rows], axis=0)[::-1]
        start = int((entered[place][: end + 1] + spoken).argmax())
        before, earlier_end, follows = came_from(place, start)
        path.append(Spotted(place, start, end, follows, float(spoken[start])))
        place = before
        end = earlier_end
    return path[::-1]


class Spotter:
    """Finds the words of transcripts in long recordings, with a coarse copy of `gmm`."""

    def __init__(self, gmm: Gmm, compiler: GraphCompiler, lexicon: Lexicon) -> None:
        self._gmm = coarse(gmm)
        self._compiler = compiler
        self._lexicon = lexicon
        self._pause = np.unique(compiler.pdfs([lexicon.phones.pause], 0, 0))
        self._sampled = np.arange(0, gmm.num_pdfs, 1 + gmm.num_pdfs // _SAMPLED)
        self._spellings = Memo(self._spell, 1 << 14)
        self._ways = Memo(self._in_context, 1 << 13)

    def _spell(self, word: str) -> list[tuple[int, ...]]:
        """List a word's pronunciations; none if it is a noise or unknown."""
        silences = set(self._lexicon.phones.silences)
        return [way for way in dict.fromkeys(self._lexicon.spellings(word)) if not silences.issuperset(way)][:_WAYS]

    def _in_context(self, before: str, word: str, after: str) -> Ways:
        pause = [(self._lexicon.phones.pause,)]
        left, right = ((one and self._spellings(one)) or pause for one in (before, after))
        return [self._compiler.pdfs(way, left[0][-1], right[0][0]) for way in self._spellings(word)] or [
            (_UNKNOWN,) * _UNKNOWN_STATES
        ]

    def _scores(
        self, features: Array, is_real: Array, words: Sequence[Ways], raised: float
    ) -> tuple[Array, dict[int, Array], Array]:
        """Score a window for a pause and for the pdfs of some words, and mark the frames that sound like a pause."""
        from scipy.ndimage import uniform_filter1d

        sample = self._gmm.log_likelihoods(features, self._sampled)
        pause = self._gmm.log_likelihoods(features, self._pause).max(axis=1)
        rank = int(_BACKGROUND * (sample.shape[1] - 1))
        background = np.partition(sample, rank, axis=1)[:, rank]
        unit = np.maximum(uniform_filter1d(sample.max(axis=1) - background, _UNIT_SPAN), 1e-3)
        background = np.maximum(background + raised * unit, pause)

        def gains_of(scores: Array) -> Array:
            return np.maximum((scores - background) / unit, _WORST)

        def summed(gains: Array, in_silence: float) -> Array:
            gains[..., ~is_real] = in_silence
            sums = np.zeros((*gains.shape[:-1], len(features) + 1), np.float32)
            np.cumsum(gains, axis=-1, out=sums[..., 1:])
            return sums

        sums = {_UNKNOWN: summed(np.full(len(features), _ANY_SOUND), _WORST)}
        pdfs = sorted({pdf for ways in words for way in ways for pdf in way} - set(sums))
        for first in range(0, len(pdfs), _SAMPLED):
            part = pdfs[first : first + _SAMPLED]
            gains = gains_of(np.ascontiguousarray(self._gmm.log_likelihoods(features, np.array(part)).T))
            # No state of speech fits for long, so one that does has met music or a hum, and must not gain by it.
            gains -= np.maximum(uniform_filter1d(gains, _STEADY_SPAN) - _ANY_SOUND, 0)
            sums.update(zip(part, summed(gains, _WORST), strict=True))
        return summed(gains_of(pause), 0), sums, (pause >= background) | ~is_real

    def spot(
        self, features: Callable[[slice], Array], is_real: Array, words: Sequence[str]
    ) -> tuple[list[Spotted], Array]:
        """Find the `words` in order, and mark the frames that sound like a pause. `features` gives some frames'."""
        found, _ = self._pass(features, is_real, words, _FIRST_RAISE)
        gain = _FIRST_RAISE + sum(one.gain for one in found) / max(sum(one.end - one.start for one in found), 1)
        return self._pass(features, is_real, words, min(max(_FRACTION * gain, _LEAST_RAISE), _MOST_RAISE))

    def _pass(
        self, features: Callable[[slice], Array], is_real: Array, words: Sequence[str], raised: float
    ) -> tuple[list[Spotted], Array]:
        found = list[Spotted]()
        is_quiet = np.zeros(len(is_real), bool)
        padded = ["", *words, ""]
        start = 0  # the window's first frame
        first = 0  # its first word
        reached = 0  # the first word that was never found
        lost = 0  # windows in a row without a new word
        while True:
            rows = slice(start, min(start + _WINDOW, len(is_real)))
            places = _places(first, len(words), lost)
            is_last = rows.stop == len(is_real)
            ways = [self._ways(*padded[place : place + 3]) for place in places]
            pause, scores, is_quiet[rows] = self._scores(features(rows), is_real[rows], ways, raised)
            path = _best_path(
                pause, scores, ways, reached - first if lost > 1 else -1, is_last=is_last and len(words) - 1 in places
            )
            path = [
                Spotted(places[one.place], start + one.start, start + one.end, one.follows, one.gain)
                for one in path
                if is_last or one.end <= _WINDOW - _MARGIN
            ]
            is_new = bool(path) and path[-1].place >= reached
            if is_new or lost == 1:
                _extend(found, path)
            if is_last and (lost or first + _NEAR >= len(words)):
                return found, is_quiet
            if is_new and not is_last:
                start = found[-1].end
                first = reached = found[-1].place + 1
                lost = 0
            elif lost:
                start += _WINDOW - 2 * _MARGIN
                lost += 1
            else:  # The last words may have fitted by chance, so they are sought again, with more of the text.
                while found and found[-1].place >= first - _DOUBTED and found[-1].start > start - _MARGIN:
                    found.pop()
                start = max(found[-1].end if found else 0, start - 2 * _MARGIN)
                first = found[-1].place + 1 if found else 0
                lost = 1


def _places(first: int, count: int, lost: int) -> list[int]:
    """Choose the words to search a window for, of `count`, after so many windows were `lost`."""
    places = list(range(first, min(first + _NEAR, count)))
    rest = range(first + _NEAR, count, _FAR)
    if lost and rest:
        # The next stretch of the text has every other turn, and the later ones take the rest in turn.
        far = rest[0 if lost % 2 else lost // 2 % len(rest)]
        places += range(far, min(far + _FAR, count))
    return places


def _extend(found: list[Spotted], path: list[Spotted]) -> None:
    """Add a window's words to those `found`. Words that both have go where they fit better."""
    if not path:
        return
    earlier = list(itertools.takewhile(lambda one: one.place >= path[0].place, reversed(found)))
    again = [one for one in path if earlier and one.place <= earlier[0].place]
    if sum(one.gain for one in again) > sum(one.gain for one in earlier):
        del found[len(found) - len(earlier) :]
    else:
        path = path[len(again) :]
    for number, one in enumerate(path):
        is_next = bool(found) and one.place == found[-1].place + 1 and not (earlier and number == 0)
        found.append(one._replace(follows=one.follows and is_next))
