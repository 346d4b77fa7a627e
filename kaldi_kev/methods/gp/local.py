"""The Gaussian process's local terms and its noise, which are confined to small blocks of units."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kaldi_kev.core.arrays import Array, ranges, spans
from kaldi_kev.methods.gp.geometry import Geometry
from kaldi_kev.methods.gp.prior import LOCAL

_MOST_PRECISE = 1e4  # frames: more would only test the limits of single precision


def inverse_factor(matrix: Array) -> Array:
    """Factor the inverse of a symmetric positive matrix as W'W, and return the lower triangle W."""
    from scipy.linalg import lapack  # Here, since it is slow to import and many jobs never get this far.

    factor, failed = lapack.spotrf(matrix, lower=True)
    if failed:  # Rounding made it indefinite, which takes extreme weights.
        values, vectors = np.linalg.eigh(matrix.astype(np.float64))
        repaired = (vectors * np.maximum(values, 1e-6 * values[-1])) @ vectors.T
        factor = np.linalg.cholesky(repaired).astype(np.float32)
    return lapack.strtri(factor, lower=True, overwrite_c=True)[0]


class SeenBlocks:
    """The local terms and the noise, between the seen units (in block order) and the members of their blocks."""

    def __init__(self, geometry: Geometry, weights: Mapping[str, float], units: Array, counts: Array) -> None:
        self._slot, self._width = geometry.slot, geometry.width
        own, places = np.divmod(geometry.slot[units], geometry.width)
        self._seen_blocks, starts, sizes = np.unique(own, return_index=True, return_counts=True)
        self._rows = spans(sizes)
        self.kernels, patterns = geometry.local_kernels(units)
        self.local = sum((np.float32(weights[name]) * self.kernels[name] for name in LOCAL), np.zeros(1, np.float32))
        # Every pair of seen units that share a block, block after block and row after row.
        partners = np.repeat(sizes, sizes)
        left = np.repeat(np.arange(len(units)), partners)
        right = ranges(np.repeat(starts, sizes), partners)
        pairs = left * geometry.width + places[right]
        # The frames of one token err together. How many tokens there were shows in the frames of
        # the pdf and, less swayed by how long one state lasted, in those of the phone's pdfs.
        pdf = geometry.pdf[units]
        phone = geometry.phone[units]
        counts = np.minimum(counts, _MOST_PRECISE)
        by_pdf = np.bincount(pdf, counts)[pdf]
        by_phone = np.bincount(phone, counts)[phone] / np.bincount(phone, counts / by_pdf)[phone]
        roots = (frames.astype(np.float32) ** -0.5 for frames in (by_pdf, by_phone))
        pdf_scale, phone_scale = (root[left] * root[right] for root in roots)
        scales = {"noise_frame": 1 / counts[left], "noise_pdf": pdf_scale}
        self.noise = {name: scales.get(name, phone_scale) * pattern.take(pairs) for name, pattern in patterns.items()}
        covariance = self.local.take(pairs) + sum(weights[name] * term for name, term in self.noise.items())
        self._factors = [
            inverse_factor(covariance[own].reshape(size, size))
            for own, size in zip(spans(sizes**2), sizes.tolist(), strict=True)
        ]

    def places(self, units: Array) -> tuple[Array, Array]:
        """Find which `units` lie in the seen blocks, and their rows in a table (blocks * width, ...)."""
        own, places = np.divmod(self._slot[units], self._width)
        index = np.minimum(np.searchsorted(self._seen_blocks, own), len(self._seen_blocks) - 1)
        inside = self._seen_blocks[index] == own
        return inside, (index * self._width + places)[inside]

    def table(self, units: Array, values: Array) -> Array:
        """Lay out some units' `values` by the seen blocks, as (blocks, width, D) with zeros elsewhere."""
        table = np.zeros((len(self._rows) * self._width, values.shape[1]), np.float32)
        inside, places = self.places(units)
        table[places] = values[inside]
        return table.reshape(len(self._rows), self._width, -1)

    def to_members(self, values: Array) -> Array:
        """Multiply the seen units' `values` by the local covariance, into a row for each member of their blocks."""
        result = np.empty((len(self._rows), self._width, values.shape[1]), np.float32)
        for block, rows in enumerate(self._rows):
            np.dot(self.local[rows].T, values[rows], out=result[block])
        return result.reshape(-1, values.shape[1])

    def from_members(self, table: Array) -> Array:
        """Apply the transpose of `to_members`."""
        return np.concatenate([self.local[rows] @ table[block] for block, rows in enumerate(self._rows)])

    def against_members(self, values: Array, table: Array) -> Array:
        """Multiply each seen unit's `values` with those of each member of its block, into (n, width)."""
        return np.concatenate([values[rows] @ table[block].T for block, rows in enumerate(self._rows)])

    def whiten(self, values: Array, *, transposed: bool = False) -> Array:
        result = np.empty_like(values)
        for rows, factor in zip(self._rows, self._factors, strict=True):
            np.dot(factor.T if transposed else factor, values[rows], out=result[rows])
        return result

    def products(self, left: Array, right: Array) -> Array:
        """Take the inner product of a row of `left` and one of `right`, for every pair of units in a block."""
        return np.concatenate([(left[rows] @ right[rows].T).ravel() for rows in self._rows])
