"""The mixtures in the leaves: offsets from the centroid that all speakers share."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array, ranges
from kaldi_kev.core.gmm import Gmm

_LEAST_FRAMES = 10  # to update a Gaussian; twice as many to have one
_POWER = 0.25  # A leaf's number of Gaussians follows this power of its frames.


@dataclass(frozen=True)
class Deltas:
    """Each leaf's mixture, whose means are offsets from the centroid of a phone state."""

    sizes: Array  # (leaves,) Gaussians in each
    weights: Array
    means: Array
    variances: Array

    @classmethod
    def flat(cls, num_leaves: int, variance: Array) -> Deltas:
        variances = np.tile(variance, (num_leaves, 1))
        return cls(np.ones(num_leaves, np.int64), np.ones(num_leaves), np.zeros_like(variances), variances)

    @property
    def leaf_of(self) -> Array:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def expand(self, leaves: Array, centroids: Array) -> tuple[Gmm, Array]:
        """Build the GMM whose pdfs have these leaves (P,) and centroids (P, D). Also return each Gaussian's delta."""
        sizes = self.sizes[leaves]
        index = ranges((np.cumsum(self.sizes) - self.sizes)[leaves], sizes)
        means = self.means[index] + np.repeat(centroids, sizes, axis=0)
        gmm = Gmm.from_moments(np.append(0, np.cumsum(sizes)), self.weights[index], means, self.variances[index])
        return gmm, index

    def updated(self, sums: Array, floor: Array) -> Deltas:
        """Re-estimate the deltas from [count, sums, squares] of their frames' offsets from the present means."""
        counts, leaf = sums[:, :1], self.leaf_of
        shift, squares = np.split(sums[:, 1:] / np.maximum(counts, 1e-10), 2, axis=1)
        enough = counts >= _LEAST_FRAMES
        variances = np.where(enough, np.maximum(squares - shift**2, floor), self.variances)
        masses = counts[:, 0] + 1e-4 * self.weights
        return Deltas(self.sizes, masses / np.bincount(leaf, masses)[leaf], self.means + enough * shift, variances)

    def split(self, frames: Array, target: int, random: np.random.Generator) -> Deltas:
        """Grow the mixtures to at most `target` Gaussians. Leaves with more `frames` split their heaviest ones."""
        sizes = self.sizes.copy()
        queue = [(-(count**_POWER) / size, leaf) for leaf, (count, size) in enumerate(zip(frames, sizes, strict=True))]
        heapq.heapify(queue)
        missing = target - sizes.sum()
        while missing > 0 and queue:
            _, leaf = heapq.heappop(queue)
            if sizes[leaf] < 2 * self.sizes[leaf] and frames[leaf] >= 2 * _LEAST_FRAMES * (sizes[leaf] + 1):
                sizes[leaf] += 1
                missing -= 1
                heapq.heappush(queue, (-(frames[leaf] ** _POWER) / sizes[leaf], leaf))
        leaf_of = self.leaf_of
        order = np.lexsort((-self.weights, leaf_of))
        rank = ranges(np.zeros_like(sizes), self.sizes)  # within its leaf
        copies = np.ones(len(order), np.int64)
        copies[order[rank < (sizes - self.sizes)[leaf_of]]] = 2
        parent = np.repeat(np.arange(len(order)), copies)
        side = (copies[parent] - 1) * np.where(np.diff(parent, prepend=-1), 1, -1)  # 0 for one that is not split
        nudges = 0.1 * np.sqrt(self.variances) * random.standard_normal(self.means.shape)
        means = self.means[parent] + side[:, None] * nudges[parent]
        return Deltas(sizes, (self.weights / copies)[parent], means, self.variances[parent])
