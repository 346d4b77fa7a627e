"""Learning from corrected TextGrids where one user puts phone boundaries, and moving those of the others alike.

An aligner's errors are largely systematic: it ends a vowel too late before a nasal, say, in every file. So each
correction is compared with our own alignment, and a boundary's error is predicted from the phones on its two sides, by
ridge regression. Similar phones pool their evidence, and a robust loss keeps the odd gross error from teaching.
"""

from __future__ import annotations

import itertools
import logging
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from kaldi_kev.adapt.system import coarse
from kaldi_kev.audio.aligner.lexicon import PAUSE, Phones
from kaldi_kev.audio.corpus.earlier import boundaries as times_of
from kaldi_kev.audio.corpus.formats.textgrid import DECIMALS
from kaldi_kev.audio.corpus.marks import Transcript, edit_steps
from kaldi_kev.audio.timing import TimedPhones
from kaldi_kev.core.account import counted
from kaldi_kev.core.arrays import Array, squared_distances, sum_by
from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi.models import AcousticModel

logger = logging.getLogger(__name__)

# Prior standard deviations of the regression's terms, over that of the noise.
_ALL = 0.15  # a shift of every boundary
_WORD_EDGE = 0.1  # of those between words
_PHONE = 0.4  # for the phone on one side
_CLASS = 0.35  # for phones like it
_CLASS_PAIR = 0.5  # for phones like those on both sides
_LENGTH = 0.3  # for the logarithm of a phone's length

_CLASSES = 14  # smooth features of a phone
_SHARPNESS = 2.0  # how fast the similarity of two phones falls, per mean squared distance
_OUTLIER = 0.04  # seconds of residual, at which a boundary counts half
_STEPS = 4
_USUAL_LENGTH = 0.07  # seconds

_SAME = 1e-4  # seconds
_IN_VIEW = 2.0  # seconds around a moved boundary, in which the others count as seen and accepted
_AGREEMENT = 0.04  # seconds between a word's end and the next one's start, for both to be one boundary
_MOST_SHIFT = 0.4  # of the phone that a boundary moves into
_PARTS = 5  # that a lone file is cut into, for cross-validation
_MOST_FOLDS = 40  # of cross-validation
_MOST_BOUNDARIES = 10000  # to learn from
_LEAST_GAIN = 0.1  # milliseconds


class _Example(NamedTuple):
    """What one corrected utterance teaches."""

    timed: TimedPhones  # our own alignment
    known: Array  # which of the boundaries between its phones the user has judged
    errors: Array  # how far they moved each of those, in seconds


def _fit(design: Array, errors: Array) -> Array:
    """Fit the weights that predict `errors` (n,) in seconds, by reweighted least squares under Cauchy's loss."""
    weights: Array = np.zeros(design.shape[1])
    for _ in range(_STEPS):
        trusted = design.T / (1 + ((errors - design @ weights) / _OUTLIER) ** 2)
        weights = np.linalg.solve(trusted @ design + np.eye(len(weights)), trusted @ errors)
    return weights


def _corrected_edges(timed: TimedPhones, transcript: Transcript, names: Phones, placed: Collection[float]) -> Array:
    """Find where the user put each edge of our own alignment `timed`; NaN where that cannot be told.

    At a word's edge the word tier counts, unless it still has the time that we `placed`.
    """
    as_start, as_end = sides = np.full((2, len(timed.edges)), np.nan)
    words = transcript.word_tier or transcript.word_spans
    if len(words) != len(transcript.words):
        return as_start
    for place, word in enumerate(words):
        own = np.flatnonzero(timed.words == place)
        if not len(own):
            continue
        if phones := [one for one in transcript.phones if word.start <= one.middle < word.end]:
            for theirs, ours, is_pair in edit_steps(list(map(names.plain_name, timed.phones[own])), phones, names):
                if is_pair:
                    as_start[own[ours]], as_end[own[ours] + 1], _ = phones[theirs]
        for side, at, time in ((as_start, own[0], word.start), (as_end, own[-1] + 1, word.end)):
            if np.isnan(side[at]) or round(time, DECIMALS) not in placed:
                side[at] = time
    edges = (np.fmin(*sides) + np.fmax(*sides)) / 2  # These two pass over a NaN.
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


class Corrections:
    """Learns from corrected utterances, and then moves the boundaries of the others. `shift` is that between frames."""

    def __init__(self, model: AcousticModel, names: Phones, shift: float) -> None:
        self._model = model
        self._names = names
        self._shift = shift
        numbers = np.unique(model.transitions.tuples[:, 0])
        self._rows = np.zeros(numbers.max() + 1, int)  # each phone's in `_classes`; word-position variants have one
        _, self._rows[numbers] = np.unique(list(map(names.plain_name, numbers)), return_inverse=True)
        self._files: dict[str, list[_Example]] = {}
        self._weights: Array | None = None

    @cached_property
    def _classes(self) -> Array:
        """Smooth features (phones, classes), which are alike for phones whose pdfs have similar means."""
        gmm = self._model.gmm
        tuples = self._model.transitions.tuples
        owners = self._rows[tuples[:, 0]]
        _, sums = sum_by(owners, coarse(gmm).means[tuples[:, 2]] * np.sqrt(gmm.inv_vars.mean(axis=0)))
        sounds = sums / np.bincount(owners)[:, None]
        distances = squared_distances(sounds, sounds).astype(np.float64)
        values, vectors = np.linalg.eigh(np.exp(-_SHARPNESS * distances / max(distances.mean(), 1e-10)))
        classes = (vectors * np.sqrt(np.maximum(values, 0)))[:, -_CLASSES:]
        return classes / np.maximum(np.linalg.norm(classes, axis=1, keepdims=True), 1e-3)

    def _design(self, timed: TimedPhones) -> Array:
        """Make the design matrix (boundaries, terms), scaled so that every weight has the prior variance 1."""
        rows = self._rows[timed.phones]
        classes = self._classes[rows]
        own = _PHONE * np.eye(len(self._classes))[rows]
        lengths = _LENGTH * np.log(np.clip(np.diff(timed.edges), 0.02, 0.2) / _USUAL_LENGTH)[:, None]
        of_phones = np.hstack([lengths, own, _CLASS * classes, lengths * classes])
        pairs = (classes[:-1, :, None] * classes[1:, None, :]).reshape(-1, classes.shape[1] ** 2)
        between_words = (np.diff(timed.words) != 0) | (timed.words[1:] == PAUSE)
        general = np.full(len(pairs), _ALL), _WORD_EDGE * between_words
        return np.column_stack([*general, of_phones[:-1], of_phones[1:], _CLASS_PAIR * pairs])

    def add(self, file: str, timed: TimedPhones, transcript: Transcript, placed: Collection[float]) -> None:
        """Compare a corrected utterance with `timed`, our own alignment of it, which was made without its marks.

        `placed` are the times that we once wrote for its recording. Only the others, and those near them, teach.
        """
        edges = _corrected_edges(timed, transcript, self._names, placed)[1:-1]
        errors = edges - timed.edges[1:-1]
        known = np.isfinite(errors)
        if not known.any():
            return
        marked = np.array(sorted(times_of([*transcript.word_spans, *transcript.word_tier, *transcript.phones])))
        moved = _moved(marked, timed, errors[known], placed, self._shift)
        known &= np.searchsorted(moved, edges - _IN_VIEW) < np.searchsorted(moved, edges + _IN_VIEW)
        own = self._files.setdefault(file, [])
        if known.any():
            own.append(_Example(timed, known, errors[known]))

    def pass_over(self, file: str) -> None:
        """Note that the user left an utterance of their TextGrid as we had aligned it."""
        self._files.setdefault(file, [])

    def learn(self) -> None:
        """Report what the shifts are worth on files that are left out, and keep them if they help."""
        files = list(filter(None, self._files.values()))
        if same := len(self._files) - len(files):
            logger.info("Nothing to learn from %s, whose boundaries are our own", counted(same, "TextGrid"))
        if not files:
            return
        sizes = [sum(len(one.errors) for one in own) for own in files]
        step = 1 + sum(sizes) // _MOST_BOUNDARIES
        files = files[::step]
        examples = list(itertools.chain(*files))
        design = np.vstack([self._design(one.timed)[one.known] for one in examples])
        errors = np.concatenate([one.errors for one in examples])
        folds = np.repeat(np.arange(len(files)), sizes[::step])
        each = "each file"
        if len(files) == 1:
            folds = np.arange(len(errors)) * _PARTS // len(errors)
            each = f"each of its {_PARTS} parts"
        elif len(files) > _MOST_FOLDS:
            folds = folds % _MOST_FOLDS
            each = f"each of {_MOST_FOLDS} groups of them"
        left = errors.copy()
        for out in (folds == fold for fold in np.unique(folds)):
            left[out] -= design[out] @ _fit(design[~out], errors[~out])
        before, after = (1000 * float(np.abs(values).mean()) for values in (errors, left))
        if after < before - _LEAST_GAIN:
            self._weights = _fit(design, errors)
        logger.info(
            "Corrections: %d boundaries in %s. Leaving %s out in turn, "
            "the mean error is %.1f ms before and %.1f ms after%s",
            len(errors),
            counted(len(files), "file"),
            each,
            before,
            after,
            "; that is no gain yet, so no boundary is moved" if self._weights is None else "",
        )

    def applied_to(self, timed: TimedPhones) -> TimedPhones:
        """Move an alignment's boundaries as the user would move them. No phone vanishes."""
        if self._weights is None:
            return timed
        room = _MOST_SHIFT * np.diff(timed.edges)
        shifts = np.clip(self._design(timed) @ self._weights, -room[:-1], room[1:])
        return TimedPhones(timed.phones, timed.words, timed.edges + np.pad(shifts, 1))
