"""All that the steps make of a speaker: adapted means, and a feature transform.

The means of the plain model move with a few seconds. A transform also changes the covariances, and
lets a SAT system use its own model, whose means are then adapted in turn. It has too many numbers for
little speech, so its prior is what the adapted means imply. The two models err differently, and
their log-likelihoods are averaged. docs/methods.md has the measurements.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from kaldi_kev.adaptation.adapter import Estimate, Estimator
from kaldi_kev.adaptation.model import AcousticModel
from kaldi_kev.adaptation.speaker import SpeakerData
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.stats import Stats, total
from kaldi_kev.methods import fmllr

K = TypeVar("K")

_PIECE_UTTERANCES, _PIECE_FRAMES = 20, 12000
# All chosen on left-out reference speakers.
_WEAKEST, _STRONGEST = 200.0, 2000.0  # frames of the transform's prior
_FADING = 5e5  # those frames times the frames of speech
_ENOUGH = 500.0  # frames of speech, for the transformed model's own Gaussians and means to be worth the time
_SHARE = 0.5
_CONTRAST = 0.4


def pieces(keys: Iterable[K], frames: Mapping[K, int]) -> Iterator[list[K]]:
    """A speaker's utterances, in runs that can be observed apart. Results depend on the runs, so jobs never do."""
    run, size = list[K](), 0
    for key in keys:
        if run and (len(run) == _PIECE_UTTERANCES or size + frames[key] > _PIECE_FRAMES):
            yield run
            run, size = [], 0
        run.append(key)
        size += frames[key]
    yield run


@dataclass(frozen=True)
class Observed:
    """The sums over a piece of speech. They add up."""

    stats: Stats
    sums: fmllr.FmllrStats | None = None

    def __add__(self, other: Observed) -> Observed:
        both = self.sums + other.sums if self.sums and other.sums else self.sums or other.sums
        return Observed(total([self.stats, other.stats]), both)


@dataclass(frozen=True)
class Stream:
    """A model whose scores count by a weight."""

    gmm: Gmm
    weight: float = 1.0
    transform: Array | None = None


def log_likelihoods(streams: Sequence[Stream], features: Array, pdfs: Array | None = None) -> Array:
    """(T, P) the weighted sum of the streams', or (T, n) for some n `pdfs`."""
    result = np.zeros((len(features), streams[0].gmm.num_pdfs if pdfs is None else len(pdfs)), np.float32)
    for stream in streams:
        seen = features if stream.transform is None else fmllr.apply(stream.transform, features)
        result += np.float32(stream.weight) * (stream.gmm if pdfs is None else stream.gmm.only(pdfs)).log_likelihoods(
            seen
        )
    return result


@dataclass(frozen=True)
class Personal:
    """A speaker's models."""

    estimate: Estimate  # of the plain model's means alone
    second: Stream | None = None  # the final model behind its transform

    def streams(self, against: Gmm | None = None) -> list[Stream]:
        """A first pass picks the labels that its own model likes, errors included, and adapting to them keeps
        some of that liking. So the scores move on, away from those of `against`, the first pass's model.
        """
        share = self.second.weight if self.second else 0.0
        streams = [Stream(self.estimate.model.gmm, 1 - share), *filter(None, [self.second])]
        if against is None or not self.estimate.frames:
            return streams
        return [
            *(Stream(one.gmm, one.weight * (1 + _CONTRAST), one.transform) for one in streams),
            Stream(against, -_CONTRAST),
        ]

    def for_alignment(self) -> list[Stream]:
        """Adapted means remember the first pass's boundaries, so here they only guide the transform."""
        return [Stream(self.second.gmm, 1.0, self.second.transform)] if self.second else self.streams()


class Personaliser:
    """Without `final`, the model for transformed features, only the means of `plain`'s model move.

    With `second`, an estimator for `final`, its means move too.
    """

    def __init__(
        self,
        plain: Estimator,
        final: AcousticModel | None = None,
        second: Estimator | None = None,
        silence_weight: float = 0.01,
        form: str = "full",
    ) -> None:
        self.plain, self._final, self._second = plain, final, second
        self._silence_weight, self._form = silence_weight, form

    @property
    def has_transforms(self) -> bool:
        return self._final is not None

    @functools.cached_property
    def _corresponding(self) -> bool:
        """Whether Gaussian i is the same one in both models, as train_sat.sh leaves them."""
        assert self._final
        return np.array_equal(self.plain.model.gmm.bounds, self._final.gmm.bounds)

    @functools.cached_property
    def _fmllr(self) -> fmllr.Fmllr:
        assert self._final
        return fmllr.Fmllr(
            self._final.gmm,
            np.where(~self.plain.method.acoustics.silent[self._final.gmm.pdf_of], 1, self._silence_weight),
        )

    def _source(self, plain: Gmm) -> Gmm:
        """A model of untransformed features whose Gaussians are the final model's: `plain` if it is one."""
        assert self._final
        return plain if self._corresponding else self._final.gmm

    @functools.cached_property
    def _first_prior(self) -> fmllr.TransformPrior:
        return self._fmllr.prior(self._source(self.plain.model.gmm), _WEAKEST)

    def _is_enough(self, stats: Stats) -> bool:
        return self.plain.method.acoustics.speech_frames(stats) >= _ENOUGH

    def observe(self, piece: SpeakerData) -> Observed:
        stats, speech = piece.stats(self.plain.method.needs_squares), piece.speech()
        if self._final is None or speech is None:
            return Observed(stats)
        with np.errstate(all="ignore"):
            sums = self._fmllr.accumulate(speech, self._source(self.plain.model.gmm))
            if self._is_enough(
                stats
            ):  # Divide the frames among the Gaussians again, behind this piece's own transform.
                sums = self._fmllr.accumulate(speech, self._final.gmm, self._transform(sums, self._first_prior))
        return Observed(stats, sums)

    def _transform(self, sums: fmllr.FmllrStats, prior: fmllr.TransformPrior) -> Array:
        dim = self.plain.model.gmm.dim
        with contextlib.suppress(np.linalg.LinAlgError, ZeroDivisionError, OverflowError):
            if np.isfinite(transform := self._fmllr.estimate(sums, prior, self._form)).all():
                return transform
        return np.eye(dim, dim + 1, dtype=np.float32)

    def fit(self, name: str, observed: Observed, speaker: SpeakerData | None = None) -> Personal:
        """`speaker` has the frames behind `observed`, for the methods that need them."""
        estimate = self.plain.adapt(speaker or SpeakerData.of_stats(self.plain.model, name, observed.stats))
        if self._final is None or observed.sums is None or not estimate.frames or self._form == "none":
            return Personal(estimate)
        final = self._final
        with np.errstate(all="ignore"):
            frames = float(
                np.clip(_FADING / self.plain.method.acoustics.speech_frames(observed.stats), _WEAKEST, _STRONGEST)
            )
            transform = self._transform(observed.sums, self._fmllr.prior(self._source(estimate.model.gmm), frames))
        if self._second and self._is_enough(observed.stats):
            final = self._second.adapt(
                SpeakerData.of_stats(final, name, observed.sums.about(final.gmm, transform))
            ).model
        return Personal(estimate, Stream(final.gmm, _SHARE, transform))

    def adapt(self, name: str, parts: Iterable[SpeakerData]) -> Personal:
        """From all the pieces of a speaker."""
        observed, only = Observed(Stats.empty(self.plain.model.gmm.dim)), None
        for number, part in enumerate(parts):
            observed, only = observed + self.observe(part), None if number else part
        return self.fit(name, observed, only)
