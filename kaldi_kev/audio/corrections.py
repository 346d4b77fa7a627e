"""Learning from corrected TextGrids: they are compared with our own alignment, and the others are moved alike.

Learns where one user puts phone boundaries, from the alignments that they corrected.

An aligner's errors are largely systematic: it ends a vowel too late before a nasal, say, in every file. So a
boundary's error is predicted from the phones on its two sides, by ridge regression. Similar phones share their
evidence, and a robust loss keeps the odd gross error from teaching anything.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_kev.audio.aligner.lexicon import PAUSE, Phones
from kaldi_kev.audio.corpus.earlier import boundaries as times_of
from kaldi_kev.audio.corpus.formats.textgrid import DECIMALS, Interval
from kaldi_kev.audio.corpus.marks import Transcript, model_name
from kaldi_kev.audio.timing import TimedPhones
from kaldi_kev.core.account import counted
from kaldi_kev.core.arrays import Array, squared_distances, sum_by
from kaldi_kev.core.errors import require
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.kaldi.transitions import Transitions

# Prior standard deviations of the terms, over that of the noise.
_ALL, _WORD_EDGE, _PHONE, _CLASS, _CLASS_PAIR, _LENGTH = 0.15, 0.1, 0.4, 0.35, 0.5, 0.3
_CLASSES = 14  # smooth features of a phone
_SHARPNESS = 2.0  # how fast the similarity of two phones falls, per mean squared distance
_OUTLIER = 0.04  # seconds of residual, at which a boundary counts half
_STEPS = 4
_USUAL_LENGTH = 0.07  # seconds


@dataclass(frozen=True)
class Boundaries:
    """What the regression knows of each of n boundaries between phones."""

    phones: Array  # (n, 2) on the left and on the right, as rows of the phones' sounds
    lengths: Array  # (n, 2) of those phones, in seconds
    between_words: Array  # (n,)

    def __getitem__(self, rows: Array) -> Boundaries:
        return Boundaries(self.phones[rows], self.lengths[rows], self.between_words[rows])


class ShiftRegression:
    """Predicts how far boundaries should move. `sounds` (phones, D) place each phone in acoustic space."""

    def __init__(self, sounds: Array) -> None:
        distances = squared_distances(sounds, sounds).astype(np.float64)
        values, vectors = np.linalg.eigh(np.exp(-_SHARPNESS * distances / max(distances.mean(), 1e-10)))
        classes = (vectors * np.sqrt(np.maximum(values, 0)))[:, -_CLASSES:]
        self._classes = classes / np.maximum(np.linalg.norm(classes, axis=1, keepdims=True), 1e-3)

    def design(self, boundaries: Boundaries) -> Array:
        """Make the design matrix (n, terms), scaled so that every weight has the prior variance 1."""
        count, sides = len(boundaries.phones), boundaries.phones.T
        left, right = self._classes[sides]
        own = np.zeros((2, count, len(self._classes)))
        own[[[0], [1]], np.arange(count), sides] = _PHONE
        lengths = _LENGTH * np.log(np.clip(boundaries.lengths, 0.02, 0.2) / _USUAL_LENGTH)
        pairs = (left[:, :, None] * right[:, None, :]).reshape(count, left.shape[1] ** 2)
        general = [np.full(count, _ALL), _WORD_EDGE * boundaries.between_words, lengths]
        by_length = [lengths[:, :1] * left, lengths[:, 1:] * right]
        return np.column_stack([*general, *own, _CLASS * left, _CLASS * right, _CLASS_PAIR * pairs, *by_length])

    @staticmethod
    def fit(design: Array, errors: Array) -> Array:
        """Fit the weights that predict `errors` (n,) in seconds, by reweighted least squares under Cauchy's loss."""
        weights: Array = np.zeros(design.shape[1])
        for _ in range(_STEPS):
            trusted = design.T / (1 + ((errors - design @ weights) / _OUTLIER) ** 2)
            weights = np.linalg.solve(trusted @ design + np.eye(len(weights)), trusted @ errors)
        return weights


logger = logging.getLogger(__name__)

_SAME = 1e-4  # seconds
_IN_VIEW = 2.0  # seconds around a moved boundary, in which the others count as seen and accepted
_AGREEMENT = 0.04  # seconds between a word's end and the next one's start, for both to be one boundary
_MOST_SHIFT = 0.4  # of the phone that a boundary moves into
_PARTS, _MOST_FOLDS, _MOST_BOUNDARIES = 5, 40, 10000
_LEAST_GAIN = 0.1  # milliseconds


def _matches(found: Sequence[str], given: Sequence[str]) -> Iterator[tuple[int, int]]:
    """Pair up two rows of phones by edit distance, and yield the places of each pair."""
    ours, theirs = 0, 0
    for one, other in require("kaldialign", "host").align(list(found), list(given), ""):
        if one and other:
            yield ours, theirs
        ours, theirs = ours + bool(one), theirs + bool(other)


def _marked_words(transcript: Transcript) -> list[tuple[Interval, list[Interval]] | None]:
    """List the corrected interval and phones of each word of the transcript; None for one that has none."""
    if not transcript.phones:
        return [(span, []) for span in transcript.word_spans]
    if len(transcript.word_tier) != len(transcript.words):
        return [None] * len(transcript.words)
    return [
        (word, [one for one in transcript.phones if word.start <= (one.start + one.end) / 2 < word.end])
        for word in transcript.word_tier
    ]


def corrected_edges(timed: TimedPhones, transcript: Transcript, names: Phones, placed: Collection[float]) -> Array:
    """Find where the user put each edge of our own alignment `timed`; NaN where that cannot be told.

    At a word's edge the word tier counts, unless it still has the time that we `placed`.
    """
    as_start, as_end = np.full((2, len(timed.edges)), np.nan)
    for place, marked in enumerate(_marked_words(transcript)):
        if marked is None or not len(own := np.flatnonzero(timed.words == place)):
            continue
        word, phones = marked
        found = [names.plain_name(phone) for phone in timed.phones[own].tolist()]
        for ours, theirs in _matches(found, [model_name(one.text, names) for one in phones]) if phones else ():
            as_start[own[ours]], as_end[own[ours] + 1] = phones[theirs][:2]
        for side, at, time in ((as_start, own[0], word.start), (as_end, own[-1] + 1, word.end)):
            if np.isnan(side[at]) or round(time, DECIMALS) not in placed:
                side[at] = time
    edges = np.where(np.isnan(as_start), as_end, np.where(np.isnan(as_end), as_start, (as_start + as_end) / 2))
    edges[np.abs(as_start - as_end) > _AGREEMENT] = np.nan
    return edges


def _moved(times: Array, timed: TimedPhones, errors: Array, placed: Collection[float], shift: float) -> Array:
    """Select from an utterance's marked `times` those that a person set, which are those that we never `placed`.

    With no memory of that, ours are known by lying whole frames apart, in an alignment that is much like `timed`.
    """
    if placed:
        return times[[time not in placed for time in times.tolist()]]
    times = times[(times > timed.edges[0] + _SAME) & (times < timed.edges[-1] - _SAME)]
    if np.median(np.abs(errors)) > shift - _SAME or not len(times):
        return times
    phases = np.exp(2j * np.pi * times / shift)
    usual = phases[np.argmax((phases * phases.sum().conjugate()).real)]
    return times[np.abs(np.angle(phases / usual)) * shift / (2 * np.pi) > _SAME]


def _sounds(gmm: Gmm, transitions: Transitions, rows: Array) -> Array:
    """Describe each phone by the mean of its pdfs, as (phones, D). `rows` gives each phone number its row."""
    _, means = sum_by(gmm.pdf_of, gmm.weights[:, None] * gmm.means_of(slice(None)))
    owners = rows[transitions.tuples[:, 0]]
    _, sums = sum_by(owners, means[transitions.tuples[:, 2]] * np.sqrt(gmm.inv_vars.mean(axis=0)))
    return sums / np.bincount(owners)[:, None]


class Corrections:
    """Learns from corrected utterances, and then moves the boundaries of the others."""

    def __init__(self, gmm: Gmm, transitions: Transitions, names: Phones, shift: float) -> None:
        self._gmm, self._transitions, self._names, self._shift = gmm, transitions, names, shift
        numbers = np.unique(transitions.tuples[:, 0])
        self._rows = np.zeros(numbers.max() + 1, int)  # Word-position variants share one.
        _, self._rows[numbers] = np.unique(list(map(names.plain_name, numbers.tolist())), return_inverse=True)
        self._files: dict[object, list[tuple[Boundaries, Array]]] = {}
        self._learnt: tuple[ShiftRegression, Array] | None = None

    def _boundaries(self, timed: TimedPhones) -> Boundaries:
        def sides(values: Array) -> Array:
            return np.column_stack([values[:-1], values[1:]])

        between_words = (timed.words[:-1] != timed.words[1:]) | (timed.words[1:] == PAUSE)
        return Boundaries(sides(self._rows[timed.phones]), sides(np.diff(timed.edges)), between_words)

    def add(self, file: object, timed: TimedPhones, transcript: Transcript, placed: Collection[float]) -> None:
        """Compare a corrected utterance with `timed`, our own alignment of it, which was made without its marks.

        `placed` are the times that we once wrote for its recording. Only the others, and those near them, teach.
        """
        edges = corrected_edges(timed, transcript, self._names, placed)[1:-1]
        errors = edges - timed.edges[1:-1]
        if not (known := np.isfinite(errors)).any():
            return
        marked = np.array(sorted(times_of([*transcript.word_spans, *transcript.word_tier, *transcript.phones])))
        moved = _moved(marked, timed, errors[known], placed, self._shift)
        known &= np.searchsorted(moved, edges - _IN_VIEW) < np.searchsorted(moved, edges + _IN_VIEW)
        own = self._files.setdefault(file, [])
        if known.any():
            own.append((self._boundaries(timed)[known], errors[known]))

    def pass_over(self, file: object) -> None:
        """Note that the user left an utterance of their TextGrid as we had aligned it."""
        self._files.setdefault(file, [])

    def _changed_files(self) -> list[list[tuple[Boundaries, Array]]]:
        changed = [own for own in self._files.values() if own]
        if same := len(self._files) - len(changed):
            logger.info("Nothing to learn from %s, whose boundaries are our own", counted(same, "TextGrid"))
        return changed[:: 1 + sum(len(_errors(own)) for own in changed) // _MOST_BOUNDARIES]

    def learn(self) -> None:
        """Report what the shifts are worth on files that are left out, and keep them if they help."""
        if not (files := self._changed_files()):
            return
        regression = ShiftRegression(_sounds(self._gmm, self._transitions, self._rows))
        design = np.vstack([regression.design(boundaries) for own in files for boundaries, _ in own])
        errors = np.concatenate(list(map(_errors, files)))
        folds, each = np.repeat(np.arange(len(files)), [len(_errors(own)) for own in files]), "each file"
        if len(files) == 1:
            folds, each = np.arange(len(errors)) * _PARTS // len(errors), f"each of its {_PARTS} parts"
        elif len(files) > _MOST_FOLDS:
            folds, each = folds % _MOST_FOLDS, f"each of {_MOST_FOLDS} groups of them"
        left = errors.copy()
        for out in (folds == fold for fold in np.unique(folds)):
            left[out] -= design[out] @ regression.fit(design[~out], errors[~out])
        before, after = (1000 * float(np.abs(values).mean()) for values in (errors, left))
        if after < before - _LEAST_GAIN:
            self._learnt = regression, regression.fit(design, errors)
        logger.info(
            "Corrections: %d boundaries in %s. Leaving %s out in turn, "
            "the mean error is %.1f ms before and %.1f ms after%s",
            len(errors),
            counted(len(files), "file"),
            each,
            before,
            after,
            "" if self._learnt else "; that is no gain yet, so no boundary is moved",
        )

    def applied_to(self, timed: TimedPhones) -> TimedPhones:
        """Move an alignment's boundaries as the user would move them. No phone vanishes."""
        if self._learnt is None:
            return timed
        regression, weights = self._learnt
        boundaries = self._boundaries(timed)
        room = _MOST_SHIFT * boundaries.lengths
        shifts = np.clip(regression.design(boundaries) @ weights, -room[:, 0], room[:, 1])
        return TimedPhones(timed.phones, timed.words, timed.edges + np.pad(shifts, 1))


def _errors(utterances: Sequence[tuple[Boundaries, Array]]) -> Array:
    return np.concatenate([errors for _, errors in utterances])
