"""A speaker being adapted to a system: the loop of labelling, learning and labelling again.

The means of the SI model move with a few seconds of speech. A transform also changes the covariances, and lets
a SAT system use its own model, whose means are then adapted in turn. A transform has too many numbers for little
speech, so its prior is what the adapted means imply. The two adapted models err differently, and are merged into
one. docs/methods.md has the reasons for the constants here.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from kaldi_kev.adapt.estimator import Estimate, Estimator
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.refining import refined_alignment
from kaldi_kev.adapt.settings import Task
from kaldi_kev.adapt.speaker_model import Scorer, SpeakerModel, UtteranceScores, merge
from kaldi_kev.adapt.speaker_stats import SpeakerStats, combined
from kaldi_kev.adapt.start import Start
from kaldi_kev.adapt.suspects import Fit, measure
from kaldi_kev.adapt.system import WEAKEST_PRIOR, AdaptableSystem
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.stats import Stats, accumulate
from kaldi_kev.methods.fmllr import TransformPrior

P = TypeVar("P")
R = TypeVar("R")
Mapper: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]  # like `map`

# The transform's prior has this many frames over the frames of speech, within limits.
_PRIOR_TIMES_FRAMES, _STRONGEST_PRIOR = 5e5, 2000.0
MIN_SAT_FRAMES = 500.0  # of speech, before the fMLLR model's own Gaussians and means are worth their time
_AMPLE_FRAMES = 1500.0  # of speech, from which a transform aligns as well without adapted means in its prior
_MOST_SHARE, _HALF_SHARE_FRAMES = 0.85, 1200.0  # the fMLLR model's share in the merge, and where it has half of that
_SILENCE_STRIDE = 8  # A transform gives silence little weight, so for alignment a sample of it will do.
_ENROLLING_DIVISIONS = 3  # of the frames among the Gaussians, each behind a better transform; a pass needs only one


class AdaptingSpeaker:
    """A speaker being adapted: it takes labelled speech round by round, and yields a transform and a GMM.

    `run` goes through all passes and rounds. A job of a recipe step does just one round: it starts at the
    `round` before, and calls `accumulate` and `learn`. If the speaker stays unadapted, `account` is told why.
    Every round also learns from the `earlier` speech of a profile. A `Cohort` may give a better `start` than the
    unadapted system.
    """

    def __init__(
        self,
        system: AdaptableSystem,
        name: str,
        round: int = 0,
        account: Account | None = None,
        earlier: Sequence[SpeakerStats] = (),
        start: Start | None = None,
    ) -> None:
        self.system, self.name, self.round, self._account, self._earlier = system, name, round, account, earlier
        self.start, self._pooled = start, start.pooled if start else None
        self.stats = SpeakerStats(Stats.empty(system.si_model.gmm.dim))
        self._aligning = SpeakerModel(system.first_gmm)  # for the first pass, and for those that only align

    def run(
        self, pieces: Sequence[P], label: Callable[[P, R | None], tuple[LabelledSpeech, R]], mapper: Mapper = map
    ) -> list[R]:
        """Do the whole task, and return each piece's result from the last pass.

        `label` makes one pass over a piece with this speaker's `scorer`, given its result from the pass before.
        `mapper` may spread the pieces over cores.
        """
        results: dict[int, R] = {}

        def one(index: int) -> tuple[SpeakerStats | None, R]:
            labelled, result = label(pieces[index], results.get(index))
            return self.accumulate(labelled) if self.round < self.system.settings.rounds else None, result

        def one_pass() -> Iterable[SpeakerStats]:
            for index, (stats, result) in enumerate(mapper(one, range(len(pieces)))):
                results[index] = result
                if stats is not None:
                    yield stats

        labelled: Iterable[SpeakerStats] = ()  # A pass is made as it is read, so that its pieces need not all be held.
        for action in self.system.settings.schedule():
            if action.is_pass and action.number == self.round:
                labelled = one_pass()
            elif action.number > self.round:
                self.learn(labelled)
        list(labelled)
        return list(results.values())

    @property
    def is_last_pass(self) -> bool:
        """Whether `scorer` is that of the last pass."""
        return self.round >= self.system.settings.last_pass

    def refine_boundaries(self, ids: Array, scores: UtteranceScores, static: Array) -> Array:
        """Refine the boundaries of an alignment, if it comes from the last pass."""
        if not (self.is_last_pass and self.system.settings.refine):
            return ids
        return refined_alignment(ids, self.system.si_model.transitions, scores, static)

    def score_transcript(self, ids: Array, scores: UtteranceScores, pause: int) -> Fit:
        """Score how well a transcript fits, from its first alignment. `pause` is the phone of optional silence."""
        return measure(ids, scores, self.system.si_model.transitions, self.system.acoustics, pause)

    def trusts(self, fit: Fit) -> bool:
        """Tell whether to learn from an utterance, once `judge` has compared it with the others of its piece."""
        return self.system.settings.keeps_suspects or not fit.is_suspect

    def accumulate(self, piece: LabelledSpeech) -> SpeakerStats:
        """Accumulate one labelled piece for the next round. It changes nothing, so any process can do it."""
        system, speech = self.system, piece.speech()
        needs_squares = not system.method.adapts_features and system.si_estimator.method.needs_squares
        needs_frames = not system.method.can_sum_pieces and system.si_estimator.method.needs_frames
        kept = (speech,) if speech and needs_frames else ()
        only_aligns = system.settings.serves_alignment(self.round + 1)
        if speech and only_aligns:
            speech = speech.thinned(system.acoustics.silent, _SILENCE_STRIDE)
            means = accumulate(system.si_model.gmm, speech)
        elif speech and self.start is not None:
            means = accumulate(system.si_model.gmm, speech, scorer=self._start_gmm)
        else:
            means = piece.stats(needs_squares)
        if speech is None or not system.has_transforms:
            return SpeakerStats(means, None, kept, piece.is_unsupervised)
        divisions = _ENROLLING_DIVISIONS if system.settings.task is Task.ENROL and not only_aligns else 1
        with np.errstate(all="ignore"):
            sums = system.fmllr.accumulate(speech, system.counterpart(system.si_model.gmm))
            for _ in range(divisions if system.acoustics.speech_frames(means) >= MIN_SAT_FRAMES else 0):
                # Divide the frames among the Gaussians again, behind a transform from this piece alone.
                transform = system.estimate_transform(sums, system.unadapted_prior)
                sums = system.fmllr.accumulate(speech, system.fmllr_model.gmm, transform)
        return SpeakerStats(means, sums, kept, piece.is_unsupervised)

    @cached_property
    def _start_gmm(self) -> Gmm:
        assert self.start is not None
        return self.system.si_estimator.process.layout.model(self.start.shift)

    def learn(self, parts: Iterable[SpeakerStats]) -> None:
        """Do the next round, from the sums over all of the speaker's pieces."""
        self.stats = combined(itertools.chain(self._earlier, parts), self.system.acoustics)
        self.round += 1
        for outdated in ("estimate", "transform", "model", "_start_gmm"):
            vars(self).pop(outdated, None)
        if (system := self.system).settings.serves_alignment(self.round):
            # Adapted means would remember the first pass's boundaries, so here they only guide the transform.
            has_transform = self.transform is not None
            self._aligning = SpeakerModel(system.fmllr_model.gmm, self.transform) if has_transform else system.unadapted

    @property
    def speech_frames(self) -> float:
        return self.system.acoustics.speech_frames(self.stats.means)

    @cached_property
    def estimate(self) -> Estimate:
        """The SI model with its means adapted, which needs no transform."""
        estimator = self.system.si_estimator.suited_to(self.stats)
        if self.start is not None:
            estimator = estimator.starting_from(self.start.shift)
        return estimator.adapt_to(self.name, self.stats.means, self.stats.all_speech(), self._account)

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
        if system.starts_coarse and not system.method.si_space and self.speech_frames >= _AMPLE_FRAMES:
            return system.unadapted_prior
        if not system.alignment_estimator.has_speech(self.name, stats.means, self._account):
            return None
        if not system.gaussians_correspond:
            return system.fmllr.prior(system.fmllr_model.gmm, frames)
        means = system.alignment_estimator.method.adapted_means(stats.means, stats.all_speech(), system.fmllr.sample)
        return system.fmllr.prior(system.si_model.gmm, frames, means)

    @cached_property
    def transform(self) -> Array | None:
        """The fMLLR transform (D, D + 1) towards `fmllr_model`; None if there is nothing to estimate it from."""
        system, sums = self.system, self.stats.fmllr
        if sums is None or not system.estimates_transforms:
            return None
        frames = float(np.clip(_PRIOR_TIMES_FRAMES / max(self.speech_frames, 1), WEAKEST_PRIOR, _STRONGEST_PRIOR))
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            prior = self._transform_prior(frames)
            return None if prior is None else system.estimate_transform(sums, prior)
        return None

    @property
    def _transform_frames(self) -> float:
        """The frames of speech that the transform rests on: the speaker's own, and what a cohort's are worth."""
        own = self.speech_frames
        return own + self._pooled.frames if own and self._pooled else own

    @property
    def fmllr_estimator(self) -> Estimator:
        """The estimator of the fMLLR model's means, from where this speaker starts."""
        estimator = self.system.fmllr_estimator
        return estimator.starting_from(self._pooled.shift) if self._pooled else estimator

    @property
    def gains_from_transform(self) -> bool:
        """Whether `model` is clearly better than the means of `estimate` alone."""
        return self.system.method.adapts_features and self._transform_frames >= MIN_SAT_FRAMES

    @cached_property
    def model(self) -> SpeakerModel:
        """The best model that the latest round gives. Methods other than the default move only the means."""
        system = self.system
        if not system.method.adapts_features or self.transform is None:
            return SpeakerModel(self.estimate.model.gmm)
        fmllr_gmm = system.fmllr_model.gmm
        only_labels = system.settings.task is Task.DECODE and not self.is_last_pass
        if self.gains_from_transform and self.stats.fmllr and not only_labels:
            transformed = self.stats.fmllr.about(fmllr_gmm, self.transform)
            estimator = self.fmllr_estimator.suited_to(self.stats)
            fmllr_gmm = estimator.adapt_to(self.name, transformed, account=self._account).model.gmm
        return self.merged_with(fmllr_gmm)

    def merged_with(self, fmllr_gmm: Gmm) -> SpeakerModel:
        """Join the adapted SI model and a GMM that takes the features behind `transform`, or choose between them."""
        assert self.transform is not None
        si_gmm, frames = self.estimate.model.gmm, self._transform_frames
        if self.system.gaussians_correspond:
            return merge(si_gmm, fmllr_gmm, self.transform, _MOST_SHARE * frames / (frames + _HALF_SHARE_FRAMES))
        return SpeakerModel(fmllr_gmm, self.transform) if self.gains_from_transform else SpeakerModel(si_gmm)

    def model_scorer(self) -> Scorer:
        """Make the scorer of `model`, or of KEV's implicit model if the settings ask for that."""
        if self.system.settings.exact and self.estimate.weights is not None:
            return exact_scorer(self.system, self.estimate.weights)
        return self.model.log_likelihoods

    @property
    def scorer(self) -> Scorer:
        """The scorer of the pass that follows the latest round."""
        decodes = self.round and self.system.settings.task is Task.DECODE
        return self.model_scorer() if decodes else self._aligning.log_likelihoods


def exact_scorer(system: AdaptableSystem, weights: Array) -> Scorer:
    """Make the scorer of KEV's implicit model, for the speaker who has these weights."""
    log_likelihoods = system.si_estimator.exact_scorer()

    def score(features: Array, pdfs: Array | None = None) -> Array:
        scores = log_likelihoods(weights, features)
        return scores if pdfs is None else scores[:, pdfs]

    return score
