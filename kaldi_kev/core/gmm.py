"""The acoustic model as flat arrays.

Shapes throughout the package: G Gaussians of D dimensions, in P pdfs; T frames.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, ranges

LOG_ZERO = -1e30
LOG_FLOOR = -40.0  # Smaller posteriors would be denormal after a product, which slows BLAS.


@dataclass(frozen=True, eq=False)
class Gmm:
    """Diagonal mixtures in Kaldi's own parameters, so that what is not adapted keeps its bits.

    Pdf p owns Gaussians `bounds[p]:bounds[p + 1]`.
    """

    bounds: Array  # (P + 1,)
    weights: Array  # (G,) float32
    means_invvars: Array  # (G, D) float32
    inv_vars: Array  # (G, D) float32

    @classmethod
    def from_moments(cls, bounds: Array, weights: Array, means: Array, variances: Array) -> Gmm:
        parameters = (weights, means / variances, 1 / variances)
        return cls(np.asarray(bounds), *(np.asarray(x, np.float32) for x in parameters))

    @property
    def dim(self) -> int:
        return int(self.inv_vars.shape[1])

    @property
    def num_gaussians(self) -> int:
        return len(self.weights)

    @property
    def num_pdfs(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def sizes(self) -> Array:
        """(P,) Gaussians in each pdf."""
        return np.diff(self.bounds)

    @cached_property
    def pdf_of(self) -> Array:
        """(G,) the pdf of each Gaussian."""
        return np.repeat(np.arange(self.num_pdfs), self.sizes)

    @cached_property
    def means(self) -> Array:
        return self.means_invvars / self.inv_vars

    @cached_property
    def variances(self) -> Array:
        return 1 / self.inv_vars

    @cached_property
    def log_norms(self) -> Array:
        """(G,) log of the weight times the density at the mean."""
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights.astype(np.float64))
        log_dets = np.log(self.inv_vars).sum(axis=1, dtype=np.float64)
        return log_weights + 0.5 * (log_dets - self.dim * np.log(2 * np.pi))

    @cached_property
    def gconsts(self) -> Array:
        """(G,) log of the weight times the density at zero."""
        squares = np.einsum("gd,gd->g", self.means_invvars, self.means)
        return (self.log_norms - 0.5 * squares).astype(np.float32)

    @cached_property
    def natural(self) -> Array:
        """(G, 1 + 2D) rows whose product with `[1, x, x * x]` is the weighted log density."""
        constants = np.maximum(self.gconsts, np.float32(LOG_ZERO))
        return np.hstack([constants[:, None], self.means_invvars, -0.5 * self.inv_vars])

    def shifted(self, offsets: Array) -> Gmm:
        """This model with `offsets` (G, D) added to its means. A zero offset changes no bit."""
        means_invvars = np.multiply(offsets, self.inv_vars, dtype=np.float32)
        means_invvars += self.means_invvars
        moved = Gmm(self.bounds, self.weights, means_invvars, self.inv_vars)
        vars(moved).update(log_norms=self.log_norms, sizes=self.sizes)
        return moved

    def only(self, pdfs: Array) -> Gmm:
        """A model of just these pdfs, in this order."""
        rows = ranges(self.bounds[pdfs], self.sizes[pdfs])
        part = Gmm(
            np.append(0, np.cumsum(self.sizes[pdfs])), self.weights[rows], self.means_invvars[rows], self.inv_vars[rows]
        )
        vars(part).update(natural=self.natural[rows])
        return part

    @cached_property
    def _levels(self) -> tuple[Array, Array, Array]:
        """Gaussians by rank in their pdf, largest pdfs first, so each rank is a prefix of pdfs."""
        position = np.argsort(np.argsort(-self.sizes, kind="stable"))
        rank = np.arange(self.num_gaussians) - self.bounds[self.pdf_of]
        return np.lexsort((position[self.pdf_of], rank)), np.cumsum(np.bincount(rank))[:-1], position

    def _pool_levels(self, scores: Array) -> Array:
        _, ends, position = self._levels
        first, *others = np.split(scores, ends)
        if others:
            mixed = first[: len(others[0])]
            peak = mixed.copy()
            for level in others:
                np.maximum(peak[: len(level)], level, out=peak[: len(level)])
            total = np.zeros_like(peak)
            for level in (mixed, *others):
                level -= peak[: len(level)]
                total[: len(level)] += np.exp(np.clip(level, LOG_FLOOR, 0, out=level), out=level)
            mixed[:] = peak + np.log(total)
        return first[position]

    def pool(self, scores: Array) -> Array:
        """(P, T): the log of the sum over each pdf of the exponentials of `scores` (G, T)."""
        return self._pool_levels(scores[self._levels[0]])

    @cached_property
    def _natural_by_level(self) -> Array:
        return self.natural[self._levels[0]]

    def log_likelihoods(self, features: Array) -> Array:
        """(T, P) log-likelihood of each frame under each pdf."""
        result = np.empty((len(features), self.num_pdfs), np.float32)
        for rows in blocks(len(features), max(64, 2**20 // self.num_gaussians)):
            result[rows] = self._pool_levels(self._natural_by_level @ expand(features[rows]).T).T
        return result


def expand(features: Array) -> Array:
    """(T, 1 + 2D) the sufficient statistics `[1, x, x * x]` of each frame."""
    dim = features.shape[1]
    result = np.empty((len(features), 1 + 2 * dim), np.float32)
    result[:, 0] = 1
    result[:, 1 : 1 + dim] = features
    np.square(features, out=result[:, 1 + dim :])
    return result
