"""The acoustic model as flat arrays.

Shapes throughout the package: G Gaussians of D dimensions, in P pdfs; T frames.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, run_starts, spans
from kaldi_kev.core.memo import cached_property

LOG_ZERO = -1e30
LOG_FLOOR = -40.0  # Smaller posteriors would be denormal after a product, which slows BLAS.
_ROWS = 4096  # Gaussians handled at a time, so that a large model needs no large temporary
_GROUP = 2048  # Gaussians in one matrix product
_FRAMES = 128  # the fewest frames in one product
_CELLS = 1 << 18  # scores in one product, where the frames allow


@dataclass(frozen=True, eq=False)
class Gmm:
    """The Gaussian mixtures of all pdfs, in Kaldi's own parameters, so that what is not adapted keeps its bits.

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
        return self.inv_vars.shape[1]

    @property
    def num_gaussians(self) -> int:
        return len(self.weights)

    @property
    def num_pdfs(self) -> int:
        return len(self.bounds) - 1

    @property
    def has_mixtures(self) -> bool:
        return self.num_gaussians > self.num_pdfs

    @cached_property
    def sizes(self) -> Array:
        """The number of Gaussians in each pdf, (P,)."""
        return np.diff(self.bounds)

    @cached_property
    def pdf_of(self) -> Array:
        """The pdf of each Gaussian, (G,)."""
        return np.repeat(np.arange(self.num_pdfs), self.sizes)

    @cached_property
    def means(self) -> Array:
        return self.means_invvars / self.inv_vars

    @cached_property
    def variances(self) -> Array:
        return 1 / self.inv_vars

    def means_of(self, rows: Array | slice) -> Array:
        """Compute the means of some Gaussians. Unlike `means`, this keeps no copy of a whole large model."""
        return self.means_invvars[rows] / self.inv_vars[rows]

    @cached_property
    def log_norms(self) -> Array:
        """Each Gaussian's weighted log density at its mean, (G,)."""
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights.astype(np.float64))
        parts = [np.log(self.inv_vars[rows]).sum(axis=1, dtype=np.float64) for rows in blocks(len(log_weights), _ROWS)]
        return log_weights + 0.5 * (np.concatenate(parts) - self.dim * np.log(2 * np.pi))

    @cached_property
    def gconsts(self) -> Array:
        """Each Gaussian's weighted log density at zero, as in Kaldi, (G,)."""
        parts = [
            np.einsum("gd,gd->g", self.means_invvars[rows], self.means_of(rows))
            for rows in blocks(self.num_gaussians, _ROWS)
        ]
        return (self.log_norms - 0.5 * np.concatenate(parts)).astype(np.float32)

    def natural(self, rows: Array) -> Array:
        """Gather the natural parameters (..., 1 + 2D) of some Gaussians: times `expand(x)`, they give log densities."""
        flat, dim = rows.ravel(), self.dim
        result = np.empty((len(flat), 1 + 2 * dim), np.float32)
        np.maximum(self.gconsts.take(flat), np.float32(LOG_ZERO), out=result[:, 0])
        for part in blocks(len(flat), _ROWS):
            result[part, 1 : 1 + dim] = self.means_invvars.take(flat[part], axis=0)
            np.multiply(self.inv_vars.take(flat[part], axis=0), np.float32(-0.5), out=result[part, 1 + dim :])
        return result.reshape(*rows.shape, 1 + 2 * dim)

    def shifted(self, offsets: Array) -> Gmm:
        """Make a model with `offsets` (G, D) added to the means. A zero offset changes no bit."""
        return self.with_added(np.multiply(offsets, self.inv_vars, dtype=np.float32))

    def with_added(self, change: Array) -> Gmm:
        """Make a model with `change` added to `means_invvars`. It takes over the array `change`."""
        change += self.means_invvars
        moved = Gmm(self.bounds, self.weights, change, self.inv_vars)
        vars(moved).update(log_norms=self.log_norms, sizes=self.sizes)
        return moved

    @cached_property
    def _all_pdfs(self) -> _Levels:
        return _Levels(self, np.arange(self.num_pdfs))

    def pool(self, scores: Array) -> Array:
        """Combine the Gaussians' log densities (G, T) into their pdfs' log-likelihoods (P, T)."""
        return self._all_pdfs.pool(scores[self._all_pdfs.gaussians])

    def _group(self, places: Array, pdfs: Array) -> tuple[Array, _Levels, Array]:
        levels = _Levels(self, pdfs)
        return places, levels, self.natural(levels.gaussians)

    @cached_property
    def _groups(self) -> list[tuple[Array, _Levels, Array]]:
        """All pdfs, cut into groups whose scores fit the cache, with what scoring each group needs."""
        order = np.argsort(-self.sizes, kind="stable")
        groups = np.split(order, run_starts(np.cumsum(self.sizes[order]) // _GROUP)[1:])
        return [self._group(pdfs, pdfs) for pdfs in groups]

    def log_likelihoods(self, features: Array, pdfs: Array | None = None) -> Array:
        """Score each frame under each pdf, as (T, P), or under some n `pdfs`, as (T, n)."""
        groups = self._groups if pdfs is None else [self._group(np.arange(len(pdfs)), pdfs)]
        result = np.empty((self.num_pdfs if pdfs is None else len(pdfs), len(features)), np.float32)
        for rows in blocks(len(features), max(_FRAMES, _CELLS // len(groups[0][2]))):
            moments = np.ascontiguousarray(expand(features[rows]).T)
            for places, levels, natural in groups:
                result[places, rows] = levels.pool(natural @ moments)
        return np.ascontiguousarray(result.T)


class _Levels:
    """Orders the Gaussians of some pdfs for fast sums: all first ones, then all second ones, the largest pdfs first."""

    def __init__(self, gmm: Gmm, pdfs: Array) -> None:
        sizes = gmm.sizes[pdfs]
        order = np.argsort(-sizes, kind="stable")
        ranks, members = np.nonzero(np.arange(sizes.max())[:, None] < sizes[order])
        self.gaussians = gmm.bounds[pdfs[order]][members] + ranks
        self._places, counts = np.argsort(order), np.bincount(ranks)
        # Ranks that the same pdfs have are handled in one call.
        firsts = run_starts(counts)
        rows = spans(np.add.reduceat(counts, firsts))
        self._runs = list(zip(rows, counts[firsts].tolist(), strict=True))

    def pool(self, scores: Array) -> Array:
        """Combine log densities, in this order, into log-likelihoods (pdfs, T). It overwrites `scores`."""
        if len(scores) == len(self._places):
            return scores[self._places]
        runs = [scores[rows].reshape(-1, count, scores.shape[1]) for rows, count in self._runs]
        peak = runs[0].max(axis=0)
        for run in runs[1:]:
            own = peak[: run.shape[1]]
            np.maximum(own, run[0] if len(run) == 1 else run.max(axis=0), out=own)
        for run in runs:
            run -= peak[: run.shape[1]]
        np.exp(np.clip(scores, LOG_FLOOR, 0, out=scores), out=scores)
        total = runs[0].sum(axis=0)
        for run in runs[1:]:
            total[: run.shape[1]] += run[0] if len(run) == 1 else run.sum(axis=0)
        return (peak + np.log(total))[self._places]


def expand(features: Array) -> Array:
    """Turn each frame into its sufficient statistics `[1, x, x * x]`, (T, 1 + 2D)."""
    dim = features.shape[1]
    result = np.empty((len(features), 1 + 2 * dim), np.float32)
    result[:, 0] = 1
    result[:, 1 : 1 + dim] = features
    np.square(features, out=result[:, 1 + dim :])
    return result
