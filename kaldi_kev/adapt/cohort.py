"""What the speakers of one corpus share, such as a room, an accent or an age, as a start for each of them.

The speakers are dealt into folds. The method adapts the means to the pooled speech of the other folds, so that nobody's
speech counts twice. That shift is then tried on the fold's own speakers, and shortened to the length that suits them
best. Where the model already fits the corpus it gains them little, and is dropped. Where it is kept, the pooled speech
is also the prior of each speaker's transform, and shifts the model behind that.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from kaldi_kev.adapt.estimator import Estimator
from kaldi_kev.adapt.labelling import Mapper
from kaldi_kev.adapt.speaker_stats import PooledTransform, SpeakerStats, Start
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.stats import Speech, Stats, accumulate
from kaldi_kev.methods.fmllr import behind


class _Pool:
    """Several speakers' sums, each weighted down to `most` frames, so that no one voice stands for them all."""

    def __init__(self, system: AdaptableSystem, speakers: Iterable[SpeakerStats], most: float) -> None:
        self._system = system
        weighted = [
            one.scaled(min(1, most / one.means.frames), is_unsupervised=one.is_unsupervised) for one in speakers
        ]
        self._with_frames = system.combined(one for one in weighted if one.speech)
        self._without = system.combined(one for one in weighted if not one.speech)

    def sums(self, scorer: Gmm | None = None) -> SpeakerStats:
        """Add them up. A `scorer` divides the frames among the Gaussians anew, as far as they were kept."""
        sums = self._with_frames
        if scorer and (speech := self.speech()):
            sums = dataclasses.replace(sums, means=accumulate(self._system.si_model.gmm, speech, scorer=scorer))
        return self._system.combined([sums, self._without])

    def speech(self) -> Speech | None:
        """Join the frames that were kept."""
        return self._with_frames.all_speech()


def _estimate(system: AdaptableSystem, estimator: Estimator, stats: Stats) -> Array:
    """Adapt the means to pooled speech, and return their offsets."""
    most = system.tuning.most_pooled_gaussians
    if len(stats.index) > most:
        stats = stats.where(stats.counts >= np.partition(stats.counts, -most)[-most])
    return estimator.method.estimate(stats, None).offsets


def _best_length(estimator: Estimator, shift: Array, stats: Stats) -> tuple[float, float]:
    """Find the part of a shift that suits some speech best, and what that gains for each frame."""
    speech = stats.where(estimator.method.acoustics.is_speech[stats.index])
    seen = shift[speech.index].astype(np.float64)
    weighted = seen * estimator.model.gmm.inv_vars[speech.index]
    slope = np.vdot(weighted, speech.sums)
    curvature = np.vdot(weighted, speech.counts[:, None] * seen)
    length = np.clip(slope / curvature, 0, 1)
    return float(length), float(length * (slope - 0.5 * length * curvature) / speech.frames)


def _shortened(estimator: Estimator, shift: Array, stats: Stats) -> Array:
    """Give a shift the length that suits some speech best, in the half precision that it is kept in."""
    shift = (shift * np.float32(_best_length(estimator, shift, stats)[0])).astype(np.float16)
    if not np.isfinite(shift).all():
        raise ArithmeticError
    return shift


def _pooled_transform(system: AdaptableSystem, si_shift: Array, others: _Pool, own: _Pool) -> PooledTransform | None:
    """Adapt a transform, and the fMLLR model behind it, to `others` as if they were one speaker."""
    speech = others.speech()
    own_speech = own.speech()
    tuning = system.tuning
    if not (system.has_transforms and system.fmllr_estimator and speech and own_speech):
        return None
    estimator = system.fmllr_estimator.suited_to(others.sums())
    gmm = system.fmllr_model.gmm
    sums = system.fmllr.accumulate(speech, system.counterpart(system.si_model.gmm.shifted(si_shift)))
    transform = system.estimate_transform(sums, system.unadapted_prior)
    shift = _estimate(system, estimator, sums.about(gmm, transform))
    shift = _shortened(estimator, shift, accumulate(gmm, behind(transform, own_speech), scorer=gmm.shifted(shift)))
    prior = system.fmllr.updated(system.unadapted_prior, sums).weakened(tuning.pooled_prior_frames)
    return PooledTransform(prior, shift, min(system.fmllr.frames(sums), tuning.pooled_merge_frames))


def _start(system: AdaptableSystem, others: _Pool, own: _Pool) -> Start | None:
    """Learn a start from `others` by EM, at the length that suits `own`; None if it gains too little there."""
    gmm = system.si_model.gmm
    sums = others.sums()
    scorer = None
    estimator = system.si_estimator.suited_to(sums)
    shift = _estimate(system, estimator, sums.means)
    if not _best_length(estimator, shift, own.sums().means)[1] > system.tuning.least_cohort_gain:
        return None
    for _ in range(system.tuning.cohort_iterations - 1 if gmm.has_mixtures else 0):
        scorer = gmm.shifted(shift)
        del shift  # Its memory serves the next one.
        shift = _estimate(system, estimator, others.sums(scorer).means)
    shift = _shortened(estimator, shift, own.sums(scorer).means)
    del scorer
    return Start(None if estimator.method.is_kaldis else shift, _pooled_transform(system, shift, others, own))


@dataclass(frozen=True)
class Cohort:
    """Where each speaker of a corpus starts. An empty one starts everybody at the unadapted model."""

    folds: Mapping[str, int] = field(default_factory=dict)  # of the speakers who were learnt from
    starts: Shelf[Start] = field(default_factory=Shelf)  # for the folds that gain by one

    @classmethod
    def learn(
        cls,
        system: AdaptableSystem,
        speakers: Collection[str],
        sample: Callable[[str, int], SpeakerStats],
        wanted: Iterable[str] | None = None,
        mapper: Mapper = map,
    ) -> Cohort:
        """Learn from members who are chosen evenly among the `speakers`.

        `sample` gives a member's `Labeller.sample`, by their name and the number of members; `mapper` may spread that
        over cores. Given `wanted` speakers, only their starts are made.
        """
        names = sorted(speakers)
        count = min(len(speakers), system.tuning.most_members)
        if count < 2:
            return cls()
        members = [names[place * len(names) // count] for place in range(count)]
        samples = zip(members, mapper(lambda name: sample(name, count), members), strict=True)
        usable = {name: one for name, one in samples if system.acoustics.speech_frames(one.means) >= 1}
        if len(usable) < 2:
            return cls()
        folds = {name: place % system.tuning.folds for place, name in enumerate(usable)}
        starts = Shelf[Start](limit=1 << 22)  # Those of a large model wait on disk.
        most = 2 * float(np.median([one.means.frames for one in usable.values()]))
        for fold in sorted({folds.get(name, 0) for name in (folds if wanted is None else wanted)}):
            own = _Pool(system, [one for name, one in usable.items() if folds[name] == fold], most)
            others = _Pool(system, [one for name, one in usable.items() if folds[name] != fold], most)
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError, ArithmeticError):
                if start := _start(system, others, own):
                    starts[fold] = start
                del start  # Its memory serves the next one.
        return cls(folds, starts)

    def fold(self, speaker: str) -> int:
        """Give a speaker's fold. Any will do for one who was not learnt from."""
        return self.folds.get(speaker, 0)

    def start(self, speaker: str) -> Start | None:
        return self.starts.get(self.fold(speaker))

    def describe(self, speakers: Collection[str], off: str) -> str:
        """Say for the console how many of `speakers` have a start, and that the option `off` stops it; or nothing."""
        count = sum(self.fold(name) in self.starts for name in speakers)
        used = f"Starting {count} of {len(speakers)} speakers from what the other speakers share; {off} turns that off"
        return used if count else ""
