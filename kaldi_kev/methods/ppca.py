"""Bayesian adaptation with a probabilistic PCA prior.

Kim and Kim (2000), "Bayesian Speaker Adaptation Based on Probabilistic Principal Component Analysis". The prior is
equation 3, equations 10 to 14 train it, and equations 21 and 22 adapt.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import option
from kaldi_kev.methods.base import UNSUPERVISED_HELP, Learned, References
from kaldi_kev.methods.ev import LinearMethod
from kaldi_kev.methods.layout import Evidence, Layout
from kaldi_kev.methods.subspace import eigenspace, supervectors
from kaldi_kev.methods.subspace.eigenspace import COUNTS, PRIOR_HELP, PRIORS, VOICES_HELP, LinearOptions, combine

logger = logging.getLogger(__name__)

_LEAST_NOISE = 1e-3  # With as many eigenvoices as speakers nothing is left over, and MAP would stall.


@dataclass(frozen=True, kw_only=True)
class PpcaOptions(LinearOptions):
    """The settings of `ppca`."""

    unsupervised: bool = option(False, UNSUPERVISED_HELP)
    num_eigenvoices: int = option(0, VOICES_HELP.format(8), training=True, least=0, tried=COUNTS)
    em_iters: int = option(0, "Iterations of EM training; 0 for the closed form", training=True, least=0, most=10**6)
    weight_prior: float = option(10.0, PRIOR_HELP, least=0, tried=PRIORS)
    # Training does not choose it: likelihood asks for more, which favours the words that were heard over the others.
    noise_scale: float = option(1.0, "Multiplies the variance off the eigenspace", above=0)


def closed_form(variances: Array, size: int, dim: int) -> tuple[Array, float]:
    """Solve equation 7 in Tipping and Bishop's closed form. Return W on the principal axes, and the noise variance."""
    noise = max(variances[size:].sum() / max(dim - size, 1), _LEAST_NOISE)
    return np.eye(len(variances), size) * np.sqrt(np.maximum(variances[:size] - noise, 0)), noise


def em_steps(variances: Array, size: int, dim: int) -> Iterator[tuple[Array, float]]:
    """Run EM (equations 10 to 14) from a random start, and yield W and the noise variance after each step.

    W never leaves the span of the speakers, so it is kept on the principal axes, where the
    sample covariance is `diag(variances)`. `dim` is the size of the whole supervector.
    """
    loadings = np.random.default_rng(0).standard_normal((len(variances), size)) * np.sqrt(variances[:, None] / size)
    noise = variances.sum() / dim
    while True:
        inverse = np.linalg.inv(noise * np.eye(size) + loadings.T @ loadings)
        cross = variances[:, None] * loadings @ inverse  # the mean of y E[x]'
        second = noise * inverse + inverse @ loadings.T @ cross  # the mean of E[x x']
        loadings = cross @ np.linalg.inv(second)
        noise = max((variances.sum() - np.vdot(cross, loadings)) / dim, _LEAST_NOISE)
        yield loadings, noise


class Ppca(LinearMethod[PpcaOptions]):
    """PPCA: eigenvoices plus noise as a prior, so that the means tend to the speaker's own."""

    Options = PpcaOptions

    @classmethod
    def learn(cls, layout: Layout, references: References, options: PpcaOptions) -> Learned:
        stack = supervectors.estimate(layout, references, options)
        values, vectors = eigenspace.spectrum(eigenspace.gram_matrix(stack))
        count = len(stack)
        dim = layout.size * layout.gmm.dim
        variances = values / count
        size = eigenspace.how_many(options.num_eigenvoices, 8, len(values))
        loadings, noise = closed_form(variances, size, dim)
        for _, step in zip(range(options.em_iters), em_steps(variances, size, dim), strict=False):
            loadings, noise = step
        logger.info("PPCA leaves a variance of %.4g in each dimension", noise)
        basis = eigenspace.mix(stack, np.vstack([np.full(count, 1 / count), (vectors / np.sqrt(values) @ loadings).T]))
        latent = np.linalg.solve(noise * np.eye(size) + loadings.T @ loadings, (vectors * np.sqrt(values) @ loadings).T)
        space = eigenspace.Eigenspace(basis[0], basis[1:], latent.T, variances)
        space = eigenspace.mles(layout, references, space, options.mles_iters, options.mles_tau)
        return {**vars(space), "eigenvalues": variances, "noise": np.array([noise])}

    def prepare(self) -> None:
        super().prepare()
        noise, size = float(self.learned("noise", 1)[0]), len(self.voices)
        if size < len(self.space["voices"]):  # The eigenvoices that are left out become noise.
            variances = self.learned("eigenvalues", None)
            loadings, more = closed_form(variances, size, self.mean.size)
            shrinking = np.diag(loadings) / np.sqrt(np.maximum(variances[:size] - noise, _LEAST_NOISE))
            self.voices, noise = self.voices * shrinking.astype(np.float32)[:, None, None], more
        self.noise = self.options.noise_scale * noise

    @classmethod
    def may_keep_fewer(cls, trained: Mapping[str, Any]) -> bool:
        return not (trained.get("em_iters") or trained.get("mles_iters"))  # Those leave the principal axes.

    def supervector_at(self, weights: Array) -> Array:
        raise KevError(
            "ppca also moves each mean by its own frames, so the weights do not determine a model; "
            "for the part that they do, use Space.mean and Space.eigenvoices"
        )

    def locate(self, evidence: Evidence) -> tuple[Array, Array]:
        """Find the fixed point of equations 21 and 22: integrate the noise out, and then do MLED."""
        noise = 0.0 if self.options.unsupervised else self.noise  # A mean's own frames would keep their wrong labels.
        damping = 1 / (1 + noise * evidence.precision)
        marginal = Evidence(evidence.units, evidence.precision * damping, evidence.sums * damping)
        weights = eigenspace.mled(self.mean, self.voices, marginal, self.options.weight_prior)
        supervector = self.mean + combine(weights, self.voices)
        supervector[evidence.units] += noise * marginal.about(supervector).sums
        return supervector, weights
