"""A speaker being adapted to a system: what one round makes of their labelled speech.

The means of the SI model move with a few seconds of speech. A transform also changes the covariances, and lets
a SAT system use its own model, whose means are then adapted in turn. A transform has too many numbers for little
speech, so its prior is what the adapted means imply. The two adapted models err differently, and are merged into
one. Any method can move the means.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_kev.adapt.estimator import Estimate
from kaldi_kev.adapt.searches import strided
from kaldi_kev.adapt.settings import Task
from kaldi_kev.adapt.speaker_model import Scorer, SpeakerModel, merge
from kaldi_kev.adapt.speaker_stats import PooledTransform, SpeakerStats, Start
from kaldi_kev.adapt.system import AdaptableSystem
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.stats import Speech, Stats, accumulate
from kaldi_kev.methods.fmllr import TransformPrior


@dataclass(frozen=True, eq=False)
class AdaptingSpeaker:
    """A speaker as `round` has left them. `accumulate` sums up labelled speech, and `learn` gives the next round's.

    Every round also learns from the `earlier` speech of a profile. The last one begins at `start`, if a cohort has
    given one. If the speaker stays unadapted, `account` is told why. Each result is worked out when it is asked for.
    """

    system: AdaptableSystem
    name: str
    round: int = 0
    account: Account | None = None
    earlier: Sequence[SpeakerStats] = ()
    start: Start | None = None
    learnt: SpeakerStats | None = None

    def accumulate(self, utterances: Sequence[Speech], is_unsupervised: bool = False) -> SpeakerStats:
        """Sum up one chunk for the next round. `is_unsupervised` says that an enrolment had to decode it."""
        system, tuning = self.system, self.system.tuning
        if not utterances:
            return system.no_stats
        speech, method = Speech.join(utterances), system.si_estimator.method
        kept = (speech,) if method.needs_frames else ()
        only_aligns = system.settings.serves_alignment(self.round + 1)
        if only_aligns:
            speech = speech.thinned(system.acoustics.silent, tuning.silence_stride)
        # The model where the next round starts divides the frames among the Gaussians better.
        gmm, shift = system.si_model.gmm, self._start_of(self.round + 1).shift
        scorer = None if shift is None else gmm.shifted(shift)
        means = accumulate(gmm, speech, squares=method.needs_squares, scorer=scorer)
        if not system.has_fmllr_model:  # Otherwise a profile may need the transform's sums, even if this run does not.
            return SpeakerStats(means, None, kept, is_unsupervised)
        divisions = tuning.enrolling_divisions if system.settings.task is Task.ENROL and not only_aligns else 1
        if system.acoustics.speech_frames(means) < tuning.least_sat_frames:
            divisions = 0
        with np.errstate(all="ignore"):
            sums = system.fmllr.accumulate(speech, system.counterpart(gmm))
            for _ in range(divisions):
                # Divide the frames among the Gaussians again, behind a transform from this chunk alone.
                transform = system.estimate_transform(sums, system.unadapted_prior)
                sums = system.fmllr.accumulate(speech, system.fmllr_model.gmm, transform)
        return SpeakerStats(means, sums, kept, is_unsupervised)

    def learn(self, parts: Iterable[SpeakerStats]) -> AdaptingSpeaker:
        """Do the next round, from the sums over all of the speaker's chunks."""
        learnt = self.system.combined(itertools.chain(self.earlier, parts))
        return dataclasses.replace(self, round=self.round + 1, learnt=learnt)

    def _start_of(self, round: int) -> Start:
        return self.start if self.start and round >= self.system.settings.rounds else Start(None)

    @property
    def _pooled(self) -> PooledTransform | None:
        return self._start_of(self.round).pooled

    @property
    def stats(self) -> SpeakerStats:
        return self.learnt or self.system.no_stats

    @property
    def speech_frames(self) -> float:
        return self.system.acoustics.speech_frames(self.stats.means)

    @cached_property
    def estimate(self) -> Estimate:
        """The SI model with its means adapted, which needs no transform."""
        stats, shift = self.stats, self._start_of(self.round).shift
        estimator = self.system.si_estimator.suited_to(stats)
        return estimator.adapt_to(self.name, stats.means, stats.all_speech(), self.account, shift)

    def _transform_prior(self, frames: float) -> TransformPrior | None:
        """Make the transform's prior from the adapted means, unless a cohort gave one; None if there is no speech.

        For alignment, only the few means that the prior uses are adapted.
        """
        system, stats = self.system, self.stats
        if not system.settings.serves_alignment(self.round):
            if not self.estimate.frames:
                return None
            if self._pooled:
                return self._pooled.prior
            return system.fmllr.prior(system.counterpart(self.estimate.model.gmm), frames)
        if system.starts_coarse and not system.method.si_space and self.speech_frames >= system.tuning.ample_frames:
            return system.unadapted_prior
        estimator = system.si_estimator.with_prior(unsupervised=True)  # The first boundaries may be wrong.
        if not estimator.has_speech(self.name, stats.means, self.account):
            return None
        if not system.gaussians_correspond:
            return system.fmllr.prior(system.fmllr_model.gmm, frames)
        gmm, sample = system.si_model.gmm, system.fmllr.sample
        offsets = estimator.method.offsets_of(sample, stats.means, stats.all_speech())
        return system.fmllr.prior(gmm, frames, gmm.means_of(sample) + offsets)

    @cached_property
    def transform(self) -> Array | None:
        """The fMLLR transform (D, D + 1) towards `fmllr_model`; None if there is nothing to estimate it from."""
        system, tuning, sums = self.system, self.system.tuning, self.stats.fmllr
        if sums is None or not system.has_transforms:
            return None
        frames = tuning.prior_times_frames / max(self.speech_frames, 1)
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            prior = self._transform_prior(min(max(frames, tuning.weakest_prior), tuning.strongest_prior))
            return None if prior is None else system.estimate_transform(sums, prior)
        return None

    @property
    def _transform_frames(self) -> float:
        """The frames of speech that the transform rests on: the speaker's own, and what a cohort's are worth."""
        own = self.speech_frames
        return own + self._pooled.frames if own and self._pooled else own

    @property
    def gains_from_transform(self) -> bool:
        """Whether `model` is clearly better than the means of `estimate` alone."""
        return self.system.has_transforms and self._transform_frames >= self.system.tuning.least_sat_frames

    @cached_property
    def model(self) -> SpeakerModel:
        """The best model that the latest round gives."""
        system, sums = self.system, self.stats.fmllr
        if sums is None or self.transform is None:
            return SpeakerModel(self.estimate.model.gmm)
        only_labels = system.settings.task is Task.DECODE and self.round < system.settings.rounds
        if only_labels or not self.gains_from_transform:
            return self.merged(None)
        return self.merged(sums.about(system.fmllr_model.gmm, self.transform))

    def merged(self, stats: Stats | None, *, are_left_out: bool = False) -> SpeakerModel:
        """Adapt the fMLLR model to any `stats` behind `transform`, and merge it with the adapted SI model.

        If they `are_left_out` of the speech to be scored, their wrong labels are mere noise, and so are trusted.
        """
        system, tuning, gmm = self.system, self.system.tuning, self.system.fmllr_model.gmm
        assert self.transform is not None
        if stats and system.fmllr_estimator:
            estimator, step = system.fmllr_estimator.suited_to(self.stats), 1.0
            if are_left_out:
                estimator, step = estimator.with_prior(unsupervised=False), tuning.left_out_step
            shift = self._pooled.shift if self._pooled else None
            gmm = estimator.adapt_to(self.name, stats, None, self.account, shift, step).model.gmm
        si_gmm, frames = self.estimate.model.gmm, self._transform_frames
        if system.gaussians_correspond:
            return merge(si_gmm, gmm, self.transform, tuning.most_share * frames / (frames + tuning.half_share_frames))
        return SpeakerModel(gmm, self.transform) if self.gains_from_transform else SpeakerModel(si_gmm)

    def model_scorer(self) -> Scorer:
        """Make the scorer of `model`, or of the method's implicit model if the settings ask for that."""
        if self.system.settings.exact and self.estimate.weights is not None:
            return exact_scorer(self.system, self.estimate.weights)
        return self.model.log_likelihoods

    def aligning_scorer(self) -> Scorer:
        """Make the scorer of the next alignment. Adapted means would remember the last one's boundaries."""
        if not self.round:
            return self.system.first_gmm.log_likelihoods
        gmm = self.system.si_model.gmm if self.transform is None else self.system.fmllr_model.gmm
        return SpeakerModel(gmm, self.transform).log_likelihoods

    @cached_property
    def _from_profile(self) -> AdaptingSpeaker:
        return dataclasses.replace(self, round=self.system.settings.rounds - 1).learn([])

    def labelling_scorer(self, graph_states: int = 0) -> Scorer:
        """Make the scorer of the next decode that only gives labels, in a graph of so many states."""
        tuning, scorer = self.system.tuning, self.system.unadapted.log_likelihoods
        if self.round or any(part.means.frames for part in self.earlier):
            scorer = (self if self.round else self._from_profile).model_scorer()
        if graph_states < tuning.large_graph:
            return scorer
        return strided(scorer, tuning.later_stride if self.round else tuning.first_stride)


def exact_scorer(system: AdaptableSystem, weights: Array) -> Scorer:
    """Make the scorer of the method's implicit model, for the speaker who has these weights."""
    log_likelihoods = system.si_estimator.exact_scorer()

    def score(features: Array, pdfs: Array | None = None) -> Array:
        scores = log_likelihoods(weights, features)
        return scores if pdfs is None else scores[:, pdfs]

    return score
