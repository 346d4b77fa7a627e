"""Eigenvoices with MLED (Kuhn et al., 2000), their robust form, and MAP or MLLR after them.

The KEV paper restates them: its section 2 maximises equation 3, and section 6.3 has the robust form.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import option
from kaldi_kev.core.stats import Speech, Stats
from kaldi_kev.methods.base import (
    Learned,
    LocatingMethod,
    References,
    Update,
    with_si_weight,
    without_silence,
)
from kaldi_kev.methods.layout import Evidence, Layout
from kaldi_kev.methods.mllr import Mllr, MllrOptions
from kaldi_kev.methods.subspace import eigenspace, supervectors
from kaldi_kev.methods.subspace.eigenspace import PRIOR_HELP, PRIORS, ROBUST_HELP, LinearOptions, combine, solve

LinearOptionsT = TypeVar("LinearOptionsT", bound=LinearOptions)
_MOST_SI = 0.99  # At 1 the other weights would be undefined.


@dataclass(frozen=True, kw_only=True)
class EvOptions(LinearOptions):
    """The settings of `ev`."""

    weight_prior: float = option(20.0, PRIOR_HELP, least=0, tried=PRIORS)
    robust: bool = option(False, ROBUST_HELP, tried=(True, False))


class LinearMethod(LocatingMethod[LinearOptionsT]):
    """A method whose space is a mean and eigenvoices."""

    mean: Array

    def prepare(self) -> None:
        self.mean = self.learned("mean", *self.layout.shape)
        self.voices = self.learned("voices", None, *self.layout.shape)[: self.options.num_eigenvoices or None]

    def eigenvoices(self) -> tuple[Array, Array]:
        return self.mean, self.voices


class Eigenvoices(LinearMethod[EvOptions]):
    """EV: a speaker is a weighted sum of the reference speakers' principal directions."""

    Options = EvOptions

    @classmethod
    def learn(cls, layout: Layout, references: References, options: EvOptions) -> Learned:
        stack = supervectors.estimate(layout, references, options)
        return vars(eigenspace.learn(layout, references, stack, options))

    def supervector_at(self, weights: Array) -> Array:
        point = with_si_weight(weights, len(self.voices), robust=self.options.robust)
        return self._supervector(point[:-1], float(point[-1]))

    def _supervector(self, weights: Array, si_weight: float = 0.0) -> Array:
        return (1 - si_weight) * (self.mean + combine(weights, self.voices))

    def _robust(self, evidence: Evidence) -> tuple[Array, float]:
        """Estimate the weights w and the SI weight w0. (1 - w0)(mean + w V) is linear in 1 - w0 and (1 - w0) w."""
        matrix, vector = evidence.quadratic(np.concatenate([self.mean[None], self.voices]))
        cross = matrix[1:, 0]
        rest = matrix[1:, 1:] + self.options.weight_prior * np.eye(len(self.voices))
        free = solve(rest, vector[1:])
        slope = solve(rest, cross)
        curvature = matrix[0, 0] - cross @ slope
        share = (vector[0] - cross @ free) / curvature if curvature > 1e-6 * matrix[0, 0] else 1.0
        share = float(np.clip(share, 1 - _MOST_SI, 1))
        return (free - share * slope) / share, 1 - share

    def locate(self, evidence: Evidence) -> tuple[Array, Array]:
        if self.options.robust:
            weights, si_weight = self._robust(evidence)
            return self._supervector(weights, si_weight), np.append(weights, si_weight)
        weights = eigenspace.mled(self.mean, self.voices, evidence, self.options.weight_prior)
        return self._supervector(weights), weights


@dataclass(frozen=True, kw_only=True)
class EvMapOptions(EvOptions):
    """The settings of `ev-map`."""

    mean_tau: float = option(20.0, "Prior frames for each unit's offset", above=0)


class EigenvoicesThenMap(Eigenvoices):
    """Eigenvoices as the prior of MAP: the PPCA paper's baseline. In a tied space, MAP refines the centroids."""

    Options = EvMapOptions
    options: EvMapOptions

    def supervector_at(self, weights: Array) -> Array:
        raise KevError(
            "ev-map goes on to move each mean by the speech, so the weights do not determine a model; "
            'for the part that they do, use this space with method="ev"'
        )

    def locate(self, evidence: Evidence) -> tuple[Array, Array]:
        supervector, weights = super().locate(evidence)
        supervector[evidence.units] += evidence.about(supervector).sums / (evidence.precision + self.options.mean_tau)
        return supervector, weights


@dataclass(frozen=True, kw_only=True)
class EvMllrOptions(MllrOptions, EvOptions):
    """The settings of `ev-mllr`."""

    frames_per_parameter: float = option(200.0, "Frames that each parameter of a row needs", least=0)
    adapt_silence: bool = option(
        False, "Put silence into the supervector, and give it a transform", training=True, ignored=without_silence
    )


class EigenvoicesThenMllr(Eigenvoices):
    """Eigenvoices, and then MLLR of what they left unexplained. In a tied space it transforms the centroids."""

    Options = EvMllrOptions
    options: EvMllrOptions

    def prepare(self) -> None:
        super().prepare()
        layout = self.layout
        means = self.gmm.means.copy()
        means[layout.members] = layout.average(means)[layout.unit_of[layout.members]]
        self._mllr = Mllr(self.acoustics, self.options, {})
        self._mllr.regress_on(means)

    def supervector_at(self, weights: Array) -> Array:
        raise KevError(
            "ev-mllr goes on to estimate a transform from the speech, so the weights do not determine a model; "
            'for the part that they do, use this space with method="ev"'
        )

    def update(self, stats: Stats, speech: Speech | None) -> Update:
        first = super().update(stats, speech)
        rest = self._mllr.update(stats.about(first.offsets[stats.index]), None)
        return Update(first.offsets + rest.offsets, first.weights)
