"""A system made ready for adaptation: its two models, a method, and the work that all speakers share."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kaldi_kev import methods
from kaldi_kev.adapt.estimator import Estimator, can_use, choose_method
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.space import SpeakerSpace, acoustics_of, folder_space, takes_space
from kaldi_kev.adapt.speaker_model import SpeakerModel
from kaldi_kev.adapt.speaker_stats import SpeakerStats
from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import fields_of
from kaldi_kev.core.stats import Stats
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.folders.pipeline import Pipeline
from kaldi_kev.kaldi.models import AcousticModel
from kaldi_kev.methods.fmllr import Fmllr, FmllrStats, TransformPrior
from kaldi_kev.methods.layout import Acoustics


@dataclass(frozen=True)
class MethodConfig:
    """A method of adapting means, with its options and its spaces."""

    name: str = methods.DEFAULT
    options: Mapping[str, Any] = field(default_factory=dict)
    si_space: SpeakerSpace | None = None
    fmllr_space: SpeakerSpace | None = None  # for a SAT system's final.mdl

    @classmethod
    def of(
        cls,
        folder: ExperimentFolder,
        name: str | None = None,
        space: SpeakerSpace | None = None,
        own_spaces: bool = True,
    ) -> MethodConfig:
        """Configure a method with `space`, or else with the folder's own, whose method is then the default."""
        own_spaces = own_spaces and takes_space(name or methods.DEFAULT)
        if own_spaces and not space:
            space = folder_space(folder, transformed=False)
        name = choose_method(space, name)
        second = folder_space(folder, transformed=True) if own_spaces and folder.has_two_models else None
        return cls(name, {}, space, second if second and can_use(name, second) else None)


def coarse(gmm: Gmm) -> Gmm:
    """Replace each pdf's mixture by the Gaussian that has the same mean and variance."""
    means, variances = np.empty((2, gmm.num_pdfs, gmm.dim), np.float32)
    for pdfs in blocks(gmm.num_pdfs, 32):
        rows = slice(gmm.bounds[pdfs.start], gmm.bounds[pdfs.stop])
        owners = gmm.pdf_of[rows]
        shares = gmm.weights[rows] * (owners == np.arange(pdfs.start, pdfs.stop)[:, None])
        shares /= shares.sum(axis=1, keepdims=True)
        own = gmm.means_of(rows)
        means[pdfs] = shares @ own
        variances[pdfs] = shares @ (np.square(own - means[owners]) + 1 / gmm.inv_vars[rows])
    return Gmm.from_moments(np.arange(gmm.num_pdfs + 1), np.ones(gmm.num_pdfs), means, variances)


class AdaptableSystem:
    """A system's models with a method, holding the work that all of its speakers share.

    `si_model` takes the system's own features, and `fmllr_model` takes them behind a speaker's transform. They are one
    model unless the system is SAT, and without the second no transform is estimated. Each costly part is made when it
    is first needed, so a job pays only for its own round.
    """

    def __init__(
        self,
        si_model: AcousticModel,
        fmllr_model: AcousticModel | None,
        silence: Iterable[int],
        method: MethodConfig,
        settings: Settings,
        pipeline: Pipeline | None = None,
    ) -> None:
        self.pipeline = pipeline or Pipeline()  # from raw features to the system's own
        self.si_model = si_model
        self.fmllr_model = fmllr_model or si_model
        self.has_fmllr_model = fmllr_model is not None
        # Whether speakers get a transform, and all that comes with one. If not, only the SI model's means move.
        self.has_transforms = self.has_fmllr_model and settings.fmllr_form != "none"
        self.silence_phones = tuple(silence)
        self.method, self.settings, self.tuning = method, settings, settings.tuning
        self.unadapted = SpeakerModel(si_model.gmm)

    @classmethod
    def of(
        cls, folder: ExperimentFolder, silence: Iterable[int], method: MethodConfig, settings: Settings
    ) -> AdaptableSystem:
        return cls(folder.si_model, folder.final_model, silence, method, settings, folder.pipeline)

    @property
    def why_no_cohort(self) -> str:
        """Why the speakers cannot start from what the others share; empty if they can."""
        if self.settings.task is Task.ALIGN:
            return "alignment scores with no adapted means"
        if self.method.si_space:
            return "the speaker space says where speakers start"
        return "" if self.has_transforms else "with no transform, the method has its pure form"

    @cached_property
    def acoustics(self) -> Acoustics:
        return acoustics_of(self.si_model, self.silence_phones)

    @property
    def starts_coarse(self) -> bool:
        """Whether the model is so large that alignment saves what time it can before its last pass."""
        is_large = self.si_model.gmm.num_gaussians > self.tuning.large_model
        return is_large and self.settings.task is Task.ALIGN and self.settings.rounds > 0

    @cached_property
    def first_gmm(self) -> Gmm:
        """The GMM that scores the first pass."""
        return coarse(self.si_model.gmm) if self.starts_coarse else self.si_model.gmm

    @cached_property
    def gaussians_correspond(self) -> bool:
        """Whether Gaussian i is the same one in both models, as `train_sat.sh` and MFA leave them."""
        return np.array_equal(self.si_model.gmm.bounds, self.fmllr_model.gmm.bounds)

    def _estimator(self, model: AcousticModel, space: SpeakerSpace | None, options: Mapping[str, Any]) -> Estimator:
        options = {"unsupervised": self.settings.task is not Task.ENROL, **options}
        return Estimator(model, space, method=self.method.name, silence_phones=self.silence_phones, **options)

    @cached_property
    def si_estimator(self) -> Estimator:
        """The estimator that adapts the means of `si_model`."""
        return self._estimator(self.si_model, self.method.si_space, self.method.options)

    @cached_property
    def fmllr_estimator(self) -> Estimator | None:
        """The estimator that adapts the means of `fmllr_model`; None if the method lacks the space for that."""
        if self.fmllr_model is self.si_model:
            return self.si_estimator
        kind = methods.find(self.method.name)
        if kind.needs_space and not self.method.fmllr_space:
            return None
        fields = fields_of(kind.Options)
        free = {key: value for key, value in self.method.options.items() if not fields[key].metadata["training"]}
        return self._estimator(self.fmllr_model, self.method.fmllr_space, free)

    @cached_property
    def fmllr(self) -> Fmllr:
        gmm = self.fmllr_model.gmm
        return Fmllr(gmm, np.where(self.acoustics.silent[gmm.pdf_of], self.settings.silence_weight, 1))

    @property
    def no_stats(self) -> SpeakerStats:
        return SpeakerStats(Stats.empty(self.si_model.gmm.dim))

    def combined(self, parts: Iterable[SpeakerStats]) -> SpeakerStats:
        """Add up a speaker's chunks, of which some may be transcribed and others labelled by decoding.

        With enough transcribed speech the whole counts as that, and decoded frames get less weight. Otherwise it
        counts as decoded speech, whose labels the method distrusts.
        """
        sums = dict.fromkeys((False, True), self.no_stats)
        for part in parts:
            sums[part.is_unsupervised] += part
        transcribed, decoded, weight = sums[False], sums[True], self.tuning.decoded_weight
        if not (transcribed.means.frames and decoded.means.frames):
            return transcribed + decoded
        if self.acoustics.speech_frames(transcribed.means) >= weight * self.acoustics.speech_frames(decoded.means):
            return transcribed + decoded.scaled(weight, is_unsupervised=False)
        return decoded + transcribed.scaled(1, is_unsupervised=True)

    def counterpart(self, si_gmm: Gmm) -> Gmm:
        """Choose a GMM for untransformed features that has the Gaussians of `fmllr_model`: `si_gmm`, if it can."""
        return si_gmm if self.gaussians_correspond else self.fmllr_model.gmm

    @cached_property
    def unadapted_prior(self) -> TransformPrior:
        """The transform's prior, before any mean has moved."""
        return self.fmllr.prior(self.counterpart(self.si_model.gmm), self.tuning.weakest_prior)

    def prepare(self) -> None:
        """Make now the parts that the task needs, so that forked workers share them."""
        _ = self.si_estimator, self.first_gmm, self.has_transforms and self.unadapted_prior
        if self.settings.task is not Task.ALIGN:
            self.si_estimator.method.share()
            if self.has_transforms and self.fmllr_estimator:
                self.fmllr_estimator.method.share()

    def estimate_transform(self, stats: FmllrStats, prior: TransformPrior) -> Array:
        """Estimate an fMLLR transform (D, D + 1). If that fails, give the identity."""
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError, ArithmeticError):
            transform = self.fmllr.estimate(stats, prior, self.settings.fmllr_form)
            if np.isfinite(transform).all() and np.linalg.slogdet(transform[:, :-1])[0]:
                return transform
        return self.identity

    def implied_transform(self, si_gmm: Gmm) -> Array:
        """Estimate the transform that adapted means alone imply, for a speaker whose speech is gone."""
        dim = si_gmm.dim
        nothing = FmllrStats(Stats.empty(dim), np.zeros((dim, dim + 1, dim + 1)))
        return self.estimate_transform(nothing, self.fmllr.prior(self.counterpart(si_gmm), self.tuning.weakest_prior))

    @property
    def identity(self) -> Array:
        return np.eye(self.si_model.gmm.dim, self.si_model.gmm.dim + 1, dtype=np.float32)
