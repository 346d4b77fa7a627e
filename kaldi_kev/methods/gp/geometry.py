"""What a model alone says about which units move together.

Every array here grows linearly with the number of units U: far-reaching similarity is low-rank,
and close similarity is confined to blocks of at most `BLOCK` units.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, run_starts, squared_distances
from kaldi_kev.methods.layout import Layout

BLOCK = 48
SMOOTH_RANK = 160
_SHARPNESS = 3.0  # of the RBF kernel, per mean squared distance between two means


def _pack(keys: list[Array]) -> Array:
    """(blocks, width) units, padded with -1. A group is cut, by the next key, only if too large."""
    order = np.lexsort(keys[::-1])
    ordered = [key[order] for key in keys]
    cuts = [0]

    def place(start: int, stop: int, level: int) -> None:
        if stop - start > BLOCK:
            edges = start + (run_starts(ordered[level][start:stop]) if level < len(keys) else np.arange(stop - start))
            for first, last in zip(edges.tolist(), [*edges[1:].tolist(), stop], strict=True):
                place(first, last, level + 1)
        elif stop - cuts[-1] > BLOCK:
            cuts.append(start)

    place(0, len(order), 0)
    sizes = np.diff(cuts, append=len(order))
    table = np.full((len(sizes), sizes.max()), -1)
    table[np.arange(sizes.max()) < sizes[:, None]] = order
    return table


def _rbf(distances: Array) -> Array:
    distances *= -_SHARPNESS
    return np.exp(np.maximum(distances, -20, out=distances), out=distances)


class Geometry:
    """The similarities among a model's Gaussians that the prior's terms are built from."""

    def __init__(self, layout: Layout) -> None:
        acoustics, gmm, pdf = layout.acoustics, layout.gmm, layout.pdf_of_unit()
        self.size, self.dim = layout.shape
        self.pdf = pdf
        self.silent = acoustics.silent[pdf]
        speech = ~self.silent
        typical = np.sqrt(np.square(layout.scale).mean(axis=0, where=speech[:, None], dtype=np.float64))
        means = layout.average(gmm.means)
        means = (
            means - means.mean(axis=0, where=speech[:, None], dtype=np.float64).astype(np.float32)
        ) / typical.astype(np.float32)
        spread = np.square(means).mean(axis=0, where=speech[:, None], dtype=np.float64) + 1e-6
        # Two points lie a squared distance of 1 apart, on average.
        self.points = means * np.float32((2 * spread.sum()) ** -0.5)
        # The offsets that a bias, and a scaling, of each feature would cause.
        self.bias = typical.astype(np.float32) / layout.scale
        self.stretch = self.bias * means * (spread**-0.5).astype(np.float32)

        phone, position = acoustics.phone[pdf], acoustics.position[pdf].astype(np.float32)
        self.phone = phone
        self.blocks = _pack([phone, acoustics.phone_state[pdf], pdf])
        self.filled = self.blocks >= 0
        self.slot = np.argsort(self.blocks.ravel(), kind="stable")[-self.size :]  # where each unit sits
        self.nearby = np.empty((*self.blocks.shape, self.blocks.shape[1]), np.float32)
        for rows in blocks(len(self.blocks), 64):
            points = self.points[self.blocks[rows]]
            self.nearby[rows] = _rbf(squared_distances(points, points))
        self.same_phone = self._same(phone)
        self.same_pdf = self._same(pdf)
        apart = np.abs(position[self.blocks][:, :, None] - position[self.blocks][:, None, :])
        self.neighbours = np.exp(np.maximum(-0.5 * apart, -20, out=apart), out=apart)
        self.neighbours *= self.same_phone
        self.nearby *= self.neighbours
        # When a whole state shifts, frames change Gaussian in a large mixture, and little offset is left.
        share = (np.bincount(pdf)[pdf].astype(np.float32) ** -0.5)[self.blocks]
        self.local_kernels = {
            "gaussian": np.broadcast_to(np.eye(self.blocks.shape[1], dtype=np.float32), self.nearby.shape),
            "pdf": self.same_pdf,
            "neighbours": self.neighbours * share[:, :, None] * share[:, None, :],
            "nearby": self.nearby,
        }

    def _same(self, labels: Array) -> Array:
        inside = labels[self.blocks]
        return (inside[:, :, None] == inside[:, None, :]) & self.filled[:, :, None] & self.filled[:, None, :]

    def local_covariance(self, weights: Mapping[str, float]) -> Array:
        """(blocks, width, width): the weighted sum of the local terms."""
        result = np.zeros_like(self.nearby)
        for rows in blocks(len(result), 32):
            for name, kernel in self.local_kernels.items():
                result[rows] += np.float32(weights[name]) * kernel[rows]
        return result

    def smooth_features(self) -> Array:
        """(U, rank) Nystrom features of the RBF kernel on the means, strongest first."""
        landmarks = self.points[np.random.default_rng(0).permutation(self.size)[: 3 * SMOOTH_RANK]]
        values, vectors = np.linalg.eigh(_rbf(squared_distances(landmarks, landmarks).astype(np.float64)))
        keep = np.flatnonzero(values > 1e-4)[::-1][:SMOOTH_RANK]
        projection = (vectors[:, keep] / np.sqrt(values[keep])).astype(np.float32)
        features = np.empty((self.size, len(keep)), np.float32)
        for rows in blocks(self.size, 512):
            features[rows] = _rbf(squared_distances(self.points[rows], landmarks)) @ projection
        return features

    def linear_features(self) -> Array:
        """(U, D + 1): those of an affine map of the means."""
        return np.hstack([np.float32(np.sqrt(2)) * self.points, np.full((self.size, 1), 0.3, np.float32)])
