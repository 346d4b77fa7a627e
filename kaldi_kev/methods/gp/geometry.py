"""Measures, from a model alone, which of its units are likely to move together.

Far-reaching similarity is low-rank, and close similarity is confined to blocks of at most `BLOCK` units. So each
table here has a short row for each of the U units. On a large model, only the rows that a speaker needs are made.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, run_starts, squared_distances
from kaldi_kev.core.memo import cached_property
from kaldi_kev.methods.layout import Layout

BLOCK = 48
SMOOTH_RANK = 160
SMALL = 20000  # units: up to here, whole tables are kept
_SHARPNESS = 3.0  # of the RBF kernel, per mean squared distance between two means
_CHUNK = 1024  # rows made at a time
_STEPS = 2**15 - 1  # the 16-bit integer that stands for 1 in the kept smooth features


class Rows:
    """A table with a row for each unit, made by `compute`: once if it is small, and else row by row on demand."""

    def __init__(self, size: int, compute: Callable[[Array], Array]) -> None:
        self._compute = compute
        self._whole = self._made(np.arange(size)) if size <= SMALL else None

    def _made(self, units: Array) -> Array:
        return np.concatenate([self._compute(units[part]) for part in blocks(len(units), _CHUNK)])

    def __getitem__(self, units: Array | slice) -> Array:
        if isinstance(units, slice):
            return self._made(np.arange(units.start, units.stop)) if self._whole is None else self._whole[units]
        return self._made(units) if self._whole is None else self._whole.take(units, axis=0)  # twice as fast as []


def _pack(keys: list[Array]) -> Array:
    """Pack units into a table (blocks, width), padded with -1. The next key cuts a group only if it is too large."""
    order = np.lexsort(keys[::-1])
    ordered = [key[order] for key in keys]
    cuts = [0]

    def place(start: int, stop: int, level: int) -> None:
        if stop - start > BLOCK:
            edges = start + (run_starts(ordered[level][start:stop]) if level < len(keys) else np.arange(stop - start))
            for first, last in itertools.pairwise([*edges.tolist(), stop]):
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
    """The similarities among a model's Gaussians that the prior's terms are built from.

    `affine[units]` is (n, 2, D): the offsets that a bias, and a scaling, of each feature would cause.
    `local[units]` is (n, 3, width): for a unit and each member of its block, whether they share a phone, how close
    their states are, and how close their means are too.
    """

    def __init__(self, layout: Layout) -> None:
        acoustics, self._layout = layout.acoustics, layout
        self.size, self.dim = layout.shape
        first = np.unique(layout.unit_of[layout.members], return_index=True)[1]
        self.pdf = pdf = layout.gmm.pdf_of[layout.members[first]]  # one of each unit's pdfs
        self.phone, self.silent = acoustics.phone[pdf], acoustics.silent[pdf]
        self._position = acoustics.position[pdf].astype(np.float32)
        self._measure(np.flatnonzero(~self.silent))
        self.blocks = _pack([self.phone, acoustics.phone_state[pdf], pdf])
        self.width = self.blocks.shape[1]
        self.slot = np.argsort(self.blocks.ravel(), kind="stable")[-self.size :]  # where each unit sits
        # When a whole state shifts, frames change Gaussian in a large mixture, and little offset is left.
        self._damping = np.bincount(pdf)[pdf].astype(np.float32) ** -0.5
        self.affine = Rows(self.size, self._affine)
        self.local = Rows(self.size, self._local)

    def _measure(self, speech: Array) -> None:
        sums = np.zeros((3, self.dim))
        for part in blocks(len(speech), 8 * _CHUNK):
            means = self._layout.means_of(speech[part]).astype(np.float64)
            sums += [
                np.square(self._layout.scale_of(speech[part])).sum(axis=0, dtype=np.float64),
                means.sum(axis=0),
                np.square(means).sum(axis=0),
            ]
        variance, centre, square = sums / len(speech)
        spread = (square - centre**2) / variance + 1e-6
        self._typical = np.sqrt(variance).astype(np.float32)
        self._centre = centre.astype(np.float32)
        self._per_spread = (variance * spread).astype(np.float32) ** -0.5
        self._per_distance = (variance * 2 * spread.sum()).astype(np.float32) ** -0.5

    def _points(self, units: Array) -> Array:
        """Scale some units' means so that two lie a squared distance of 1 apart, on average."""
        return (self._layout.means_of(units) - self._centre) * self._per_distance

    def _affine(self, units: Array) -> Array:
        bias = self._typical / self._layout.scale_of(units)
        return np.stack([bias, bias * (self._layout.means_of(units) - self._centre) * self._per_spread], axis=1)

    def members(self, units: Array) -> Array:
        """List the units in each one's block, as (n, width) with -1 as padding."""
        return self.blocks[self.slot[units] // self.width]

    def _local(self, units: Array) -> Array:
        members = self.members(units)
        own, places = np.divmod(self.slot[units], self.width)
        used, block_of = np.unique(own, return_inverse=True)
        points = self._points(self.blocks[used].ravel()).reshape(len(used), self.width, self.dim)
        same_phone = (self.phone[members] == self.phone[units, None]) & (members >= 0)
        apart = np.abs(self._position[members] - self._position[units, None])
        neighbours = np.exp(np.maximum(-0.5 * apart, -20)) * same_phone
        nearby = _rbf(squared_distances(points, points)[block_of, places]) * neighbours
        return np.stack([same_phone, neighbours, nearby], axis=1, dtype=np.float32)

    def local_kernels(self, units: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """Compute the prior's local terms and the noise's patterns, each (n, width), between units and `members`."""
        members = self.members(units)
        same_phone, neighbours, nearby = self.local[units].transpose(1, 0, 2)
        itself = members == units[:, None]
        same_pdf = (self.pdf[members] == self.pdf[units, None]) & (members >= 0)
        damping = self._damping[members] * self._damping[units, None]
        return (
            {"gaussian": itself, "pdf": same_pdf, "neighbours": neighbours * damping, "nearby": nearby},
            {"noise_frame": itself, "noise_pdf": same_pdf, "noise_neighbours": neighbours, "noise_phone": same_phone},
        )

    @cached_property
    def _nystrom(self) -> tuple[Array, Array]:
        landmarks = self._points(np.random.default_rng(0).permutation(self.size)[: 3 * SMOOTH_RANK])
        values, vectors = np.linalg.eigh(_rbf(squared_distances(landmarks, landmarks).astype(np.float64)))
        keep = np.flatnonzero(values > 1e-4)[::-1][:SMOOTH_RANK]
        return landmarks, (vectors[:, keep] / np.sqrt(values[keep])).astype(np.float32)

    @property
    def smooth_rank(self) -> int:
        return self._nystrom[1].shape[1]

    def _smooth(self, units: Array) -> Array:
        landmarks, projection = self._nystrom
        return _rbf(squared_distances(self._points(units), landmarks)) @ projection

    @cached_property
    def kept_smooth(self) -> Array:
        """The smooth features of all units, as 16-bit integers to halve their memory. They lie within 1 of zero."""
        kept = np.empty((self.size, self.smooth_rank), np.int16)
        for part in blocks(self.size, _CHUNK):
            kept[part] = np.clip(np.rint(_STEPS * self._smooth(np.arange(part.start, part.stop))), -_STEPS, _STEPS)
        return kept

    def features(self, units: Array, *, from_kept: bool = False) -> Array:
        """Compute the smooth, linear and silence features, (n, rank + D + 2). `from_kept` is faster for many units.

        The first are Nystrom features of the RBF kernel on the means, and the second those of an affine map of them.
        """
        rank = self.smooth_rank
        result = np.empty((len(units), rank + self.dim + 2), np.float32)
        if from_kept:
            np.multiply(self.kept_smooth[units], np.float32(1 / _STEPS), out=result[:, :rank])
        else:
            result[:, :rank] = self._smooth(units)
        result[:, rank:-2] = np.float32(np.sqrt(2)) * self._points(units)
        result[:, -2] = 0.3
        result[:, -1] = self.silent[units]
        return result
