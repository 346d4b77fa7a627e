"""Supervectors: which Gaussians they cover, and in what units.

A supervector is a (U, D) array of offsets from the speaker-independent (SI) means, divided by
standard deviations. So the SI model is the origin, and likelihoods are Euclidean distances.
Each of the U units is one Gaussian or, when tied, all the Gaussians of a phone state.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, sum_by
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.stats import Stats


def _components(keys: Array, nodes: Array, size: int) -> Array:
    """Label the connected components of `size` nodes. Those `nodes` that stand beside equal `keys` are joined."""
    labels = np.arange(size)
    while True:  # Each key takes the least label of its nodes, and passes it on to them all.
        least = np.full(keys.max() + 1, size)
        np.minimum.at(least, keys, labels[nodes])
        if np.array_equal(least[keys], labels[nodes]):
            return np.unique(labels, return_inverse=True)[1]
        np.minimum.at(labels, nodes, least[keys])


@dataclass(frozen=True)
class Acoustics:
    """A model's Gaussians, with what is known of each pdf. Arrays are (P,).

    Trees share pdfs among word-position variants of a phone, and among its states. Phones that
    share a pdf count as one phone here, and states that share one as one phone state.
    """

    gmm: Gmm
    phone: Array
    phone_state: Array
    position: Array  # the mean index of the HMM states that the pdf serves
    silent: Array  # whether only silence phones use it

    @classmethod
    def of(cls, gmm: Gmm, phones: Array, states: Array, pdfs: Array, silence: Iterable[int]) -> Acoustics:
        """Describe a model's pdfs, from one (phone, HMM state, pdf) triple for each use of a pdf."""
        size = gmm.num_pdfs
        phone = _components(phones, pdfs, size)
        phone_state = _components(phone[pdfs] * (states.max() + 1) + states, pdfs, size)
        position = np.bincount(pdfs, states, size) / np.maximum(np.bincount(pdfs, minlength=size), 1)
        silent = np.bincount(pdfs, ~np.isin(phones, list(silence)), size) == 0
        return cls(gmm, phone, phone_state, position, silent)

    @cached_property
    def is_speech(self) -> Array:
        """Whether each Gaussian belongs to speech and not to silence, (G,)."""
        return ~self.silent[self.gmm.pdf_of]

    def speech_frames(self, stats: Stats) -> float:
        return float(stats.counts[self.is_speech[stats.index]].sum(dtype=np.float64))

    def units(self, tie: str, *, with_silence: bool) -> Array:
        """Give each Gaussian its unit, or -1 if it is outside the supervector."""
        labels = self.phone_state[self.gmm.pdf_of] if tie == "phone-state" else np.arange(self.gmm.num_gaussians)
        inside = self.is_speech | with_silence
        unit_of = np.full(len(labels), -1, np.int32)
        unit_of[inside] = np.unique(labels[inside], return_inverse=True)[1]
        return unit_of


@dataclass(frozen=True)
class Evidence:
    """A speaker's statistics for the S units seen. An offset z gains `sum(z * sums - precision * z^2 / 2)`."""

    units: Array  # (S,) ascending
    precision: Array  # (S, 1), the frame counts; (S, D) when tied
    sums: Array  # (S, D)

    @property
    def counts(self) -> Array:
        return self.precision.mean(axis=1)

    def about(self, origin: Array) -> Evidence:
        """Centre the evidence on the supervector `origin` (U, D)."""
        return Evidence(self.units, self.precision, self.sums - self.precision * origin[self.units])

    def gain(self, offsets: Array) -> float:
        seen = offsets[self.units]
        return float((seen * (self.sums - 0.5 * self.precision * seen)).sum(dtype=np.float64))

    def quadratic(self, basis: Array, chosen: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Compute A and b such that the offsets `w @ basis[chosen]` gain `w b - w A w / 2`. `basis` is (K, U, D)."""
        root = np.sqrt(np.maximum(self.precision, 1e-20)) + np.zeros_like(self.sums)
        firsts, rows = np.arange(len(basis))[chosen, None] * basis.shape[1], basis.reshape(-1, basis.shape[2])
        matrix, vector = np.zeros((len(firsts),) * 2), np.zeros(len(firsts))
        for part in blocks(len(root), 4096 // len(firsts)):  # Each part stays in the cache.
            seen = rows.take(firsts + self.units[part], axis=0).reshape(len(firsts), -1)
            seen *= root[part].ravel()
            matrix += seen @ seen.T
            vector += seen @ (self.sums[part] / root[part]).ravel()
        return matrix, vector


class Layout:
    """Turns statistics into evidence, and a supervector into a model."""

    def __init__(self, acoustics: Acoustics, unit_of: Array) -> None:
        self.acoustics = acoustics
        self.gmm = acoustics.gmm
        self.unit_of = unit_of
        self.members = np.flatnonzero(unit_of >= 0)
        self.size = int(unit_of.max()) + 1
        self.tied = not np.array_equal(unit_of[self.members], np.arange(len(self.members)))

    @cached_property
    def scale(self) -> Array:
        """The standard deviations of each unit, (U, D)."""
        return np.sqrt(self.average(1 / self.gmm.inv_vars))

    def scale_of(self, units: Array) -> Array:
        return self.scale[units] if self.tied else np.sqrt(1 / self.gmm.inv_vars[self.members[units]])

    @cached_property
    def _tied_means(self) -> Array:
        return self.average(self.gmm.means)

    def means_of(self, units: Array) -> Array:
        return self._tied_means[units] if self.tied else self.gmm.means_of(self.members[units])

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.gmm.dim

    def average(self, values: Array) -> Array:
        """Average values (G, n) over the Gaussians of each unit, by mixture weight, into (U, n)."""
        if not self.tied:
            return values[self.members] if self.size < len(values) else values
        weights = self.gmm.weights[self.members, None] + np.float32(1e-10)
        _, sums = sum_by(self.unit_of[self.members], np.hstack([weights, weights * values[self.members]]))
        return sums[:, 1:] / sums[:, :1]

    def evidence(self, stats: Stats, floor: float = 0.0) -> Evidence:
        """Turn statistics into evidence. Gaussians with no more than `floor` frames are left out, to save time."""
        stats = stats.where((self.unit_of[stats.index] >= 0) & (stats.counts > floor))
        units = self.unit_of[stats.index]
        scale = self.scale_of(units)
        if not self.tied:
            return Evidence(units, stats.counts[:, None], stats.sums / scale)
        ratio = scale * self.gmm.inv_vars[stats.index]
        units, sums = sum_by(units, np.hstack([stats.counts[:, None] * scale * ratio, stats.sums * ratio]))
        return Evidence(units, *np.hsplit(sums, 2))

    def offsets_of(self, gaussians: Array, supervector_rows: Callable[[Array], Array]) -> Array:
        """Compute how far some Gaussians' means move, unnormalised. `supervector_rows` gives some units' rows."""
        offsets = np.zeros((len(gaussians), self.gmm.dim), np.float32)
        units = self.unit_of[gaussians]
        if (inside := units >= 0).any():
            offsets[inside] = supervector_rows(units[inside]) * self.scale_of(units[inside])
        return offsets

    def offsets(self, supervector: Array) -> Array:
        """Turn a supervector into how far each Gaussian's mean moves, in the features' units, (G, D)."""
        inv_vars = self.gmm.inv_vars
        offsets = np.empty_like(self.gmm.inv_vars)
        for rows in blocks(len(offsets), 1024):
            if self.size == len(offsets) and not self.tied:  # The units are the Gaussians, so nothing need be gathered.
                offsets[rows] = supervector[rows] * np.sqrt(1 / inv_vars[rows])
            else:
                offsets[rows] = self.offsets_of(np.arange(rows.start, rows.stop), supervector.__getitem__)
        return offsets
