"""What MLLR and KRR share: weighted regression of mean offsets on features of the means, and seeded k-means."""

from __future__ import annotations

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, squared_distances, sum_by
from kaldi_kev.core.stats import Stats
from kaldi_kev.methods.layout import Acoustics


def k_means(points: Array, weights: Array, count: int, iterations: int = 6) -> tuple[Array, Array]:
    """Cluster points with positive weights. Return at most `count` centres, and each point's cluster."""
    race = np.random.default_rng(0).exponential(size=len(points)) / weights  # The smallest are a weighted sample.
    centres = points[np.argsort(race, kind="stable")[:count]]
    weighted = np.column_stack([weights, weights[:, None] * points])
    for _ in range(iterations):
        _, sums = sum_by(squared_distances(points, centres).argmin(axis=1), weighted)
        centres = (sums[:, 1:] / sums[:, :1]).astype(points.dtype)
    return centres, squared_distances(points, centres).argmin(axis=1)


class Regression:
    """Sets up the regression of each class, in typical standard deviations, so that no option depends on scale."""

    def __init__(self, acoustics: Acoustics, *, adapt_silence: bool) -> None:
        self.gmm = acoustics.gmm
        speech = acoustics.is_speech
        self.classes = [mask for mask in (speech, ~speech & adapt_silence) if mask.any()]
        self.scale = np.sqrt(self.gmm.variances[speech].mean(axis=0, dtype=np.float64))
        self.centre = self.gmm.means[speech].mean(axis=0, dtype=np.float64)

    def normalise(self, points: Array) -> Array:
        return (points - self.centre) / self.scale

    def equations(self, stats: Stats, features: Array) -> tuple[Array, Array]:
        """Build each dimension's normal equations, (D, m, m) and (D, m), in the dtype of `features` (S, m)."""
        precision = self.gmm.inv_vars[stats.index] * self.scale
        roots = np.sqrt(stats.counts[:, None] * precision * self.scale).astype(features.dtype)
        matrices = np.zeros((self.gmm.dim, features.shape[1], features.shape[1]))
        for rows in blocks(len(features), 1024):  # A block stays in the cache for all dimensions.
            for matrix, root in zip(matrices, roots[rows].T, strict=True):
                weighted = features[rows] * root[:, None]
                matrix += weighted.T @ weighted
        return matrices, (stats.sums * precision).T @ features


def solve_each(matrices: Array, vectors: Array, ridge: float = 0.0) -> Array:
    """Solve each dimension's equations, as (D, m). Directions that the data leave open stay at zero."""
    size = matrices.shape[-1]
    jitter = 1e-11 * np.trace(matrices, axis1=1, axis2=2)[:, None, None] + 1e-30
    return np.linalg.solve(matrices + (ridge + jitter) * np.eye(size), vectors[:, :, None])[:, :, 0]
