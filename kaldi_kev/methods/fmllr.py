"""An affine transform of the features (fMLLR; Gales, 1998), with a prior that makes any amount of speech enough."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, sum_by
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.stats import Speech, Stats, gaussian_posteriors, total

_LEAST_POSTERIOR = 0.005
_SWEEPS = 15
_SAMPLE = 4000  # Gaussians, which stand for those of a large model in a prior


def mirrored(upper: Array) -> Array:
    """Make D symmetric matrices (D, D + 1, D + 1) from their upper triangles, which are the rows of `upper`."""
    size = len(upper) + 1
    rows, columns = np.triu_indices(size)
    result = np.empty((len(upper), size, size), np.float32)
    result[:, rows, columns] = result[:, columns, rows] = upper
    return result


def _quadratics(points: Array, precisions: Array) -> Array:
    """Sum the outer products of `[point, 1]`, weighted by each column of `precisions`, into (D, D + 1, D + 1)."""
    dim = points.shape[1]
    upper = np.zeros((math.comb(dim + 2, 2), dim))
    for part in blocks(len(points), 2048):
        extended = np.ones((dim + 1, part.stop - part.start), np.result_type(points, np.float32))
        extended[:dim], weights = points[part].T, precisions[part]
        upper += np.concatenate([(extended[row] * extended[row:]) @ weights for row in range(dim + 1)])
    return mirrored(upper.T)


def apply(transform: Array, features: Array) -> Array:
    return features @ transform[:, :-1].T + transform[:, -1]


def behind(transform: Array, speech: Speech) -> Speech:
    """Transform the features of labelled speech. Its frames are then to be divided among the Gaussians anew."""
    return replace(speech, features=apply(transform, speech.features), within=None)


@dataclass(frozen=True)
class FmllrStats:
    """The statistics that a transform is estimated from. They are of the untransformed frames, and add up."""

    stats: Stats  # here not centred: `sums` are those of the frames themselves
    quadratics: Array

    def __add__(self, other: FmllrStats) -> FmllrStats:
        return FmllrStats(total([self.stats, other.stats]), self.quadratics + other.quadratics)

    def _sums_behind(self, transform: Array) -> Array:
        return self.stats.sums @ transform[:, :-1].T + self.stats.counts[:, None] * transform[:, -1]

    def transformed(self, transform: Array) -> FmllrStats:
        """Give the sums that the same frames would have behind `transform`."""
        whole = np.vstack([transform, np.eye(len(transform) + 1)[-1]])
        stats = replace(self.stats, sums=self._sums_behind(transform))
        return FmllrStats(stats, (whole @ self.quadratics @ whole.T).astype(np.float32))

    def about(self, gmm: Gmm, transform: Array) -> Stats:
        """Compute the statistics that the frames would have under `gmm` after `transform`."""
        return Stats.centred(gmm, self.stats.index, self.stats.counts, self._sums_behind(transform), None)


@dataclass(frozen=True)
class TransformPrior:
    """A prior on a transform, as the statistics of imagined frames."""

    frames: float
    linear: Array
    quadratics: Array

    def weakened(self, frames: float) -> TransformPrior:
        """Scale the prior down to so many frames, if it has more."""
        factor = min(frames / self.frames, 1.0)
        return TransformPrior(factor * self.frames, factor * self.linear, factor * self.quadratics)


NO_PRIOR = TransformPrior(0.0, np.zeros(1, np.float32), np.zeros(1))


class Fmllr:
    """Estimates feature transforms towards `target`. `weights` (G,) say how much each Gaussian's frames count."""

    def __init__(self, target: Gmm, weights: Array) -> None:
        self._target = target
        self._weights = weights.astype(np.float32)
        # Kaldi gives a pdf Gaussians by its count of frames, so its size stands for that count.
        shares: Array = self._weights * target.weights * target.sizes[target.pdf_of]
        shares = shares / max(shares.sum(), 1e-10)
        self.sample = np.arange(len(shares))  # the Gaussians that a prior is imagined from
        if len(shares) > 2 * _SAMPLE and shares.any():
            drawn = np.searchsorted(np.cumsum(shares, dtype=np.float64), (np.arange(_SAMPLE) + 0.5) / _SAMPLE)
            self.sample, counts = np.unique(np.minimum(drawn, len(shares) - 1), return_counts=True)
            shares = counts.astype(np.float32) / _SAMPLE
        self._shares = shares.astype(np.float32)[:, None]

    def prior(self, source: Gmm, frames: float, means: Array | None = None) -> TransformPrior:
        """Make a prior from so many `frames` of `source`, which models the untransformed features.

        It has the target's Gaussians. `means`, if given, replace its own for the Gaussians of `sample`.
        """
        counts = np.float32(frames) * self._shares
        diagonal = np.arange(source.dim)
        means = source.means_of(self.sample) if means is None else means
        precisions = counts * self._target.inv_vars[self.sample]
        quadratics = _quadratics(means, precisions)
        quadratics[:, diagonal, diagonal] += precisions.T @ (1 / source.inv_vars[self.sample])
        linear = self._target.means_invvars[self.sample].T @ np.hstack([counts * means, counts])
        return TransformPrior(frames, linear, quadratics)

    def accumulate(self, speech: Speech, scorer: Gmm, transform: Array | None = None) -> FmllrStats:
        """Sum speech into statistics. `scorer` divides the frames, after `transform`, among the Gaussians."""
        features = speech.features
        if transform is not None:
            speech = behind(transform, speech)
        frames, gaussians, gammas = gaussian_posteriors(scorer, speech, _LEAST_POSTERIOR)
        index, sums = sum_by(gaussians, np.insert(features, 0, 1, axis=1), frames, gammas)
        used, precisions = sum_by(frames, self._target.inv_vars, gaussians, gammas * self._weights[gaussians])
        return FmllrStats(Stats(index, sums[:, 0], sums[:, 1:]), _quadratics(features[used], precisions))

    def frames(self, sums: FmllrStats) -> float:
        """Count the frames that the transform learns from, by their weights."""
        return float(self._weights[sums.stats.index] @ sums.stats.counts)

    def updated(self, prior: TransformPrior, sums: FmllrStats) -> TransformPrior:
        """Add the statistics of real frames to a prior."""
        stats = sums.stats
        weighted = self._weights[stats.index, None] * np.column_stack([stats.sums, stats.counts])
        linear = prior.linear + self._target.means_invvars[stats.index].T @ weighted
        quadratics = prior.quadratics + sums.quadratics.astype(np.float64)
        return TransformPrior(prior.frames + self.frames(sums), linear, quadratics)

    def estimate(self, sums: FmllrStats, prior: TransformPrior, form: str = "full", sweeps: int = _SWEEPS) -> Array:
        """Estimate the transform (D, D + 1), row by row. `form` is one of Kaldi's: full, diag, offset or none."""
        whole = self.updated(prior, sums)
        dim = self._target.dim
        frames, linear, quadratics = whole.frames, whole.linear, whole.quadratics
        transform = np.eye(dim, dim + 1)
        if form == "offset":
            transform[:, -1] = (linear[:, -1] - np.diagonal(quadratics[:, -1])) / quadratics[:, -1, -1]
        if form in ("offset", "none"):
            return transform.astype(np.float32)
        if form == "diag":
            free = transform + np.eye(dim + 1)[-1]
            quadratics = quadratics * free[:, :, None] * free[:, None, :] + (1 - free)[:, None, :] * np.eye(dim + 1)
            linear = linear * free
        inverses = np.linalg.inv(quadratics)
        plain = (inverses @ linear[:, :, None])[:, :, 0]  # each row's best, were it not for the determinant
        for _ in range(sweeps):
            undo = np.linalg.inv(transform[:, :dim])
            for row in range(dim):
                cofactors = undo[:, row].copy()
                pull = inverses[row, :, :dim] @ cofactors
                a = float(cofactors @ pull[:dim])
                b = float(cofactors @ plain[row, :dim])
                new = plain[row] + pull * ((max(b * b + 4 * a * frames, 0) ** 0.5 - b) / (2 * a))
                change = (new[:dim] - transform[row, :dim]) @ undo
                undo -= (cofactors / (1 + change[row]))[:, None] * change  # Sherman and Morrison
                transform[row] = new
        return transform.astype(np.float32)
