"""What the speakers of one corpus share, such as a room, an accent or an age, as a start for each of them.

The speakers are dealt into folds. The default method adapts the means to the pooled speech of the other folds, so that
nobody's speech counts twice. That shift is then tried on the fold's own speakers, and shortened to the length that
suits them best. Where the model already fits the corpus it gains them little, and is dropped. Where it is kept, the
pooled speech is also the prior of each speaker's transform, and shifts the model behind that.
tools/trial_cohort.py and tools/trial_start.py measure what the constants here are worth.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.speaker_stats import SpeakerStats, combined
from kaldi_kev.adapt.start import PooledTransform, Start
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.stats import Speech, Stats, accumulate
from kaldi_kev.methods.fmllr import behind

K = TypeVar("K")

FOLDS = 4
LEAST_GAIN = 0.15  # in log-likelihood per frame of speech, on the fold that a shift was not learnt from
_ITERATIONS = 3
_PRIOR_FRAMES, _MERGE_FRAMES = 700.0, 4000.0  # the most that pooled speech is worth: for a transform, and in the merge
# These bound the time and the memory, whatever the size of the corpus.
_MOST_SPEAKERS, _MOST_FRAMES, _MOST_EACH, _MOST_GAUSSIANS = 64, 64000, 2000, 40000


def members(speakers: Collection[str]) -> list[str]:
    """Choose the speakers to learn from, evenly from all of them."""
    names = sorted(speakers)
    count = min(len(names), _MOST_SPEAKERS)
    return [names[place * len(names) // count] for place in range(count)]


def sample(utterances: Iterable[tuple[K, int]], speakers: int) -> Iterator[K]:
    """Choose one member's utterances to learn from, given each with its frames. `speakers` counts the members."""
    left = min(_MOST_EACH, _MOST_FRAMES // speakers)
    for utterance, frames in utterances:
        yield utterance
        if (left := left - frames) <= 0:
            return


def sums_of(piece: LabelledSpeech) -> SpeakerStats:
    """Accumulate a part of a member's sample, and keep its frames."""
    speech = piece.speech()
    return SpeakerStats(piece.stats(), None, (speech,) if speech else (), piece.is_unsupervised)


class _Pool:
    """Several speakers' sums, each weighted down to `most` frames, so that no one voice stands for them all."""

    def __init__(self, system: AdaptableSystem, speakers: Iterable[SpeakerStats], most: float) -> None:
        self._system = system
        weighted = [
            one.scaled(min(1, most / one.means.frames), is_unsupervised=one.is_unsupervised) for one in speakers
        ]
        self._with_frames = combined((one for one in weighted if one.speech), system.acoustics)
        self._without = combined((one for one in weighted if not one.speech), system.acoustics)

    def sums(self, scorer: Gmm | None) -> SpeakerStats:
        """Add them up. A `scorer` divides the frames among the Gaussians anew, as far as they were kept."""
        sums = self._with_frames
        if scorer and (speech := sums.all_speech()):
            sums = dataclasses.replace(sums, means=accumulate(self._system.si_model.gmm, speech, scorer=scorer))
        return combined([sums, self._without], self._system.acoustics)

    def speech(self) -> Speech | None:
        """Join the frames that were kept."""
        return self._with_frames.all_speech()


def _estimate(estimator: Estimator, stats: Stats) -> Array | None:
    """Adapt a supervector to pooled speech."""
    if len(stats.index) > _MOST_GAUSSIANS:
        stats = stats.where(stats.counts >= np.partition(stats.counts, -_MOST_GAUSSIANS)[-_MOST_GAUSSIANS])
    return estimator.process.supervector(stats)


def _best_length(estimator: Estimator, shift: Array, stats: Stats) -> tuple[float, float]:
    """Find the share of a shift that suits some speech best, and what that gains for each frame."""
    speech = stats.where(estimator.method.acoustics.is_speech[stats.index])
    evidence = estimator.process.layout.evidence(speech)
    seen = shift[evidence.units].astype(np.float64)
    slope, curvature = np.vdot(seen, evidence.sums), np.vdot(seen, evidence.precision * seen)
    length = np.clip(slope / curvature, 0, 1)
    return float(length), float(length * (slope - 0.5 * length * curvature) / speech.frames)


def _shortened(estimator: Estimator, shift: Array, stats: Stats) -> Array | None:
    """Give a shift the length that suits some speech best, in the half precision that it is kept in."""
    shift = (shift * np.float32(_best_length(estimator, shift, stats)[0])).astype(np.float16)
    return shift if np.isfinite(shift).all() else None


def _shift(system: AdaptableSystem, others: _Pool, own: _Pool) -> Array | None:
    """Learn a supervector from `others` by EM, at the length that suits `own`; None if it gains too little there."""
    estimator, scorer = system.si_estimator.suited_to(sums := others.sums(None)), None
    shift = _estimate(estimator, sums.means)
    if shift is None or not _best_length(estimator, shift, own.sums(None).means)[1] > LEAST_GAIN:
        return None
    for _ in range(_ITERATIONS - 1 if system.si_model.gmm.has_mixtures else 0):
        scorer = estimator.process.layout.model(shift)
        if (shift := _estimate(estimator, others.sums(scorer).means)) is None:
            return None
    return _shortened(estimator, shift, own.sums(scorer).means)


def _pooled_transform(system: AdaptableSystem, si_shift: Array, others: _Pool, own: _Pool) -> PooledTransform | None:
    """Adapt a transform, and the fMLLR model behind it, to `others` as if they were one speaker."""
    speech, own_speech = others.speech(), own.speech()
    if not (system.estimates_transforms and speech and own_speech):
        return None
    estimator, gmm = system.fmllr_estimator.suited_to(others.sums(None)), system.fmllr_model.gmm
    sums = system.fmllr.accumulate(speech, system.counterpart(system.si_estimator.process.layout.model(si_shift)))
    transform = system.estimate_transform(sums, system.unadapted_prior)
    if (shift := _estimate(estimator, sums.about(gmm, transform))) is None:
        return None
    own_stats = accumulate(gmm, behind(transform, own_speech), scorer=estimator.process.layout.model(shift))
    if (shift := _shortened(estimator, shift, own_stats)) is None:
        return None
    prior = system.fmllr.updated(system.unadapted_prior, sums).weakened(_PRIOR_FRAMES)
    return PooledTransform(prior, shift, min(system.fmllr.frames(sums), _MERGE_FRAMES))


@dataclass(frozen=True)
class Cohort:
    """Where each speaker of a corpus starts. An empty one starts everybody at the unadapted model."""

    folds: Mapping[str, int] = field(default_factory=dict)  # of the speakers who were learnt from
    starts: Mapping[int, Start] = field(default_factory=dict)  # for the folds that gain by one

    @classmethod
    def learn(
        cls, system: AdaptableSystem, speech: Mapping[str, SpeakerStats], wanted: Iterable[str] | None = None
    ) -> Cohort:
        """Learn from the sums over each member's `sample`. Given `wanted` speakers, only their starts are made."""
        usable = {name: one for name, one in sorted(speech.items()) if system.acoustics.speech_frames(one.means) >= 1}
        if len(usable) < 2:
            return cls()
        folds = {name: place % FOLDS for place, name in enumerate(usable)}
        starts = Shelf[Start](limit=1 << 22)  # Those of a large model wait on disk while the next ones are learnt.
        most = 2 * float(np.median([one.means.frames for one in usable.values()]))
        for fold in sorted({folds.get(name, 0) for name in (folds if wanted is None else wanted)}):
            own, others = (
                _Pool(system, [one for name, one in usable.items() if (folds[name] == fold) == is_own], most)
                for is_own in (True, False)
            )
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                if (shift := _shift(system, others, own)) is not None:
                    starts[str(fold)] = Start(shift, _pooled_transform(system, shift, others, own))
        return cls(folds, {int(fold): starts[fold] for fold in starts})

    def fold(self, speaker: str) -> int:
        """Give a speaker's fold. Any will do for one who was not learnt from."""
        return self.folds.get(speaker, 0)

    def start(self, speaker: str) -> Start | None:
        return self.starts.get(self.fold(speaker))

    def describe(self, speakers: Collection[str], off: str) -> str:
        """Say for the console how many of `speakers` have a start, and that the option `off` stops it; or nothing."""
        count = sum(self.start(name) is not None for name in speakers)
        used = f"Starting {count} of {len(speakers)} speakers from what the other speakers share; {off} turns that off"
        return used if count else ""
