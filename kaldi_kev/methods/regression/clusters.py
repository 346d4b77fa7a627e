"""Seeded, weighted k-means, for regressors and regression classes."""

import numpy as np

from kaldi_kev.core.arrays import Array, squared_distances, sum_by


def k_means(points: Array, weights: Array, count: int, iterations: int = 6) -> tuple[Array, Array]:
    """Cluster points with positive weights. Return at most `count` centres, and each point's cluster."""
    race = np.random.default_rng(0).exponential(size=len(points)) / weights  # The smallest are a weighted sample.
    centres = points[np.argsort(race, kind="stable")[:count]]
    weighted = np.column_stack([weights, weights[:, None] * points])
    for _ in range(iterations):
        _, sums = sum_by(squared_distances(points, centres).argmin(axis=1), weighted)
        centres = (sums[:, 1:] / sums[:, :1]).astype(points.dtype)
    return centres, squared_distances(points, centres).argmin(axis=1)
