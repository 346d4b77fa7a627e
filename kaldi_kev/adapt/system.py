"""A system made ready for adaptation: its two models, a method, and the work that all speakers share."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kaldi_kev import methods
from kaldi_kev.adapt.coarse import coarse, starts_coarse
from kaldi_kev.adapt.estimator import Estimator, choose_method
from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.adapt.space import SpeakerSpace, acoustics_of, folder_space
from kaldi_kev.adapt.speaker_model import SpeakerModel
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import Rules, fields_of, ignoring
from kaldi_kev.core.stats import Stats
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder
from kaldi_kev.kaldi.folders.pipeline import Pipeline
from kaldi_kev.kaldi.models import AcousticModel
from kaldi_kev.methods.base import SpaceMethod
from kaldi_kev.methods.fmllr import Fmllr, FmllrStats, TransformPrior
from kaldi_kev.methods.layout import Acoustics

WEAKEST_PRIOR = 200.0  # frames, for the transform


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
        if not (own_spaces and issubclass(methods.find(name or methods.DEFAULT), SpaceMethod)):
            return cls(choose_method(space, name), {}, space)
        space = space or folder_space(folder, transformed=False)
        fmllr_space = folder_space(folder, transformed=True) if folder.has_two_models else None
        if fmllr_space and fmllr_space.method != methods.DEFAULT:
            fmllr_space = None
        return cls(choose_method(space, name), {}, space, fmllr_space)

    @property
    def adapts_features(self) -> bool:
        """Whether the speaker gets a feature transform as well as means, as only with the default method."""
        return self.name == methods.DEFAULT

    def unused(self) -> Rules:
        """List the options of enrolment that do nothing with this method."""
        if not self.adapts_features:
            yield "transform", f"{self.name} moves only the means, so there is no transform to fold in"

    @property
    def can_sum_pieces(self) -> bool:
        """Whether sums over the pieces of a speaker give what the whole would."""
        stored = self.si_space.header.options if self.si_space else {}
        return self.adapts_features and {**stored, **self.options}.get("num_iters", 1) == 1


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
        self.si_model, self._fmllr_model, self.silence_phones = si_model, fmllr_model, tuple(silence)
        self.method = method if method.adapts_features or settings.task is not Task.ALIGN else MethodConfig()
        self.settings, self._given_space = settings, method.si_space
        self.unadapted = SpeakerModel(si_model.gmm)

    @classmethod
    def of(
        cls, folder: ExperimentFolder, silence: Iterable[int], method: MethodConfig, settings: Settings
    ) -> AdaptableSystem:
        return cls(folder.si_model, folder.final_model, silence, method, settings, folder.pipeline)

    def report_unused_space(self) -> None:
        """Warn if the space is of a method that the task cannot use."""
        if (space := self._given_space) and not self.method.si_space:
            why = f"it is a space for {space.method}, and alignment takes only one for {methods.DEFAULT}"
            ignoring(space.name, why)

    @property
    def without_cohort(self) -> str:
        """Why the speakers cannot start from what the others share; empty if they can."""
        if self.settings.task is Task.ALIGN:
            return "alignment scores with no adapted means"
        if not self.method.adapts_features:
            return f"it is for {methods.DEFAULT}, not {self.method.name}"
        return "the speaker space says where speakers start" if self.method.si_space else ""

    @property
    def has_transforms(self) -> bool:
        return self._fmllr_model is not None

    @property
    def estimates_transforms(self) -> bool:
        """Whether speakers get a transform other than the identity."""
        return self.has_transforms and self.settings.fmllr_form != "none"

    @property
    def fmllr_model(self) -> AcousticModel:
        return self._fmllr_model or self.si_model

    @cached_property
    def acoustics(self) -> Acoustics:
        return acoustics_of(self.si_model, self.silence_phones)

    @property
    def starts_coarse(self) -> bool:
        """Whether the model is so large that alignment saves what time it can before its last pass."""
        return starts_coarse(self.si_model.gmm, self.settings)

    @cached_property
    def first_gmm(self) -> Gmm:
        """The GMM that scores the first pass."""
        return coarse(self.si_model.gmm) if self.starts_coarse else self.si_model.gmm

    @cached_property
    def gaussians_correspond(self) -> bool:
        """Whether Gaussian i is the same one in both models, as `train_sat.sh` and MFA leave them."""
        return np.array_equal(self.si_model.gmm.bounds, self.fmllr_model.gmm.bounds)

    @cached_property
    def _options(self) -> dict[str, Any]:
        return {"unsupervised": self.settings.task is not Task.ENROL, **self.method.options}

    @cached_property
    def si_estimator(self) -> Estimator:
        """The estimator that adapts the means of `si_model`."""
        space, name = self.method.si_space, self.method.name
        return Estimator(self.si_model, space, method=name, silence_phones=self.silence_phones, **self._options)

    @cached_property
    def alignment_estimator(self) -> Estimator:
        """The estimator for a round that serves alignment: the default method, wary of the first boundaries."""
        if self.method.adapts_features:
            return self.si_estimator.with_prior(unsupervised=True)
        return Estimator(self.si_model, silence_phones=self.silence_phones, unsupervised=True)

    @cached_property
    def fmllr_estimator(self) -> Estimator:
        """The estimator that adapts the means of `fmllr_model`, by the default method."""
        if self.fmllr_model is self.si_model:
            return self.si_estimator
        fields = fields_of(methods.find(methods.DEFAULT).Options)
        free = {name: value for name, value in self._options.items() if not fields[name].metadata["training"]}
        return Estimator(self.fmllr_model, self.method.fmllr_space, silence_phones=self.silence_phones, **free)

    @cached_property
    def fmllr(self) -> Fmllr:
        gmm = self.fmllr_model.gmm
        return Fmllr(gmm, np.where(self.acoustics.silent[gmm.pdf_of], self.settings.silence_weight, 1))

    def counterpart(self, si_gmm: Gmm) -> Gmm:
        """Choose a GMM for untransformed features that has the Gaussians of `fmllr_model`: `si_gmm`, if it can."""
        return si_gmm if self.gaussians_correspond else self.fmllr_model.gmm

    @cached_property
    def unadapted_prior(self) -> TransformPrior:
        """The transform's prior, before any mean has moved."""
        return self.fmllr.prior(self.counterpart(self.si_model.gmm), WEAKEST_PRIOR)

    def prepare(self) -> None:
        """Make now the parts that the task needs, so that forked workers share them."""
        task, parts = self.settings.task, ["si_estimator", "first_gmm"]
        if self.settings.serves_alignment(1):
            parts.append("alignment_estimator")
        if self.has_transforms:
            parts.append("unadapted_prior")
        for part in parts:
            getattr(self, part)
        if task is not Task.ALIGN:
            self.si_estimator.method.share()
        if task is not Task.ALIGN and self.has_transforms and self.method.adapts_features:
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
        return self.estimate_transform(nothing, self.fmllr.prior(self.counterpart(si_gmm), WEAKEST_PRIOR))

    @property
    def identity(self) -> Array:
        return np.eye(self.si_model.gmm.dim, self.si_model.gmm.dim + 1, dtype=np.float32)
