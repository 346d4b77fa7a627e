"""Weighted kernel ridge regression of mean offsets, by the rectangle method.

Saon (2006), "A Non-Linear Speaker Adaptation Technique Using Kernel Ridge Regression". Equation 17 gives the
coefficients, with the weights of equation 18, and equation 21 moves the means.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, squared_distances
from kaldi_kev.core.options import option
from kaldi_kev.core.stats import Speech, Stats
from kaldi_kev.methods.base import FAINT, EngineMethod, Options, Update, without_silence
from kaldi_kev.methods.regression import Regression, k_means, solve_each

Kernel = Callable[[Array, Array], Array]


@dataclass(frozen=True, kw_only=True)
class KrrOptions(Options):
    """The settings of `krr`."""

    kernel: str = option("rbf", "The kernel between means and regressors", choices=("rbf", "linear", "polynomial"))
    degree: int = option(2, "Of the polynomial kernel", least=1, most=10, only_with={"kernel": "polynomial"})
    width: float = option(
        1.0,
        "Of the RBF kernel, in mean squared distances between means and regressors",
        above=0,
        only_with={"kernel": "rbf"},
    )
    ridge: float = option(10.0, "The paper's lambda", least=0)
    frames_per_regressor: float = option(20.0, "Frames in each cluster; 0 makes every seen mean a regressor", least=0)
    max_regressors: int = option(128, "Most regressors in a class", least=1, most=4096)
    adapt_silence: bool = option(True, "Regress silence as a second class", ignored=without_silence)


class KernelRidgeRegression(EngineMethod[KrrOptions]):
    """KRR: the means move by a smooth nonlinear function of where they are."""

    Options = KrrOptions

    def prepare(self) -> None:
        self.regression = Regression(self.acoustics, adapt_silence=self.options.adapt_silence)
        self.points = self.regression.normalise(self.gmm.means)

    @property
    def needs_frames(self) -> bool:
        return bool(self.options.frames_per_regressor) or super().needs_frames

    def regressors(self, stats: Stats, speech: Speech | None, members: Array) -> Array:
        """Choose the regressors of equation 12: the class's clustered frames, or else its clustered seen means."""
        options = self.options
        points, weights, count = self.points[stats.index], stats.counts, options.max_regressors
        if options.frames_per_regressor:
            # An affine map needs 1 + D regressors; fewer could not even match MLLR.
            count = min(count, max(int(stats.frames / options.frames_per_regressor), 1 + self.gmm.dim))
            if speech is not None:
                inside = members[self.gmm.bounds[speech.pdfs]]
                weights = np.bincount(speech.frames[inside], speech.weights[inside], len(speech.features))
                points = self.regression.normalise(speech.features[weights > 0])
                weights = weights[weights > 0]
        if len(points) <= count:
            return points
        return k_means(points.astype(np.float32), weights.astype(np.float32), count)[0].astype(np.float64)

    def kernel(self, means: Array, regressors: Array) -> Kernel:
        """Make the kernel. Its scale comes from the class's means, so that the features' scale does not matter."""
        options = self.options
        energy = float(np.einsum("gd,gd->", means, means)) / len(means)
        if options.kernel == "rbf":
            apart = energy + np.square(regressors).sum(axis=1).mean() - 2 * means.mean(axis=0) @ regressors.mean(axis=0)
            rate = -1 / (options.width * max(apart, 1e-6))
            return lambda a, b: np.exp(np.maximum(rate * squared_distances(a, b), -60))
        degree = options.degree if options.kernel == "polynomial" else 1
        return lambda a, b: (a @ b.T / max(energy, 1e-6) + 1) ** degree

    def _apply(self, kernel: Kernel, gaussians: Array, regressors: Array, matrix: Array) -> Array:
        result = np.empty((len(gaussians), matrix.shape[1]))
        for rows in blocks(len(gaussians), 256):
            np.matmul(kernel(self.points[gaussians[rows]], regressors), matrix, out=result[rows])
        return result

    def update(self, stats: Stats, speech: Speech | None) -> Update:
        offsets = np.zeros(self.points.shape, np.float32)
        for members in self.regression.classes:
            own = stats.where(members[stats.index] & (stats.counts > FAINT))
            if not len(own.index):
                continue
            regressors = self.regressors(own, speech, members)
            kernel = self.kernel(self.points[members], regressors)
            # Equation 17 is badly conditioned, so it is solved in coordinates that make K_mm the identity.
            values, vectors = np.linalg.eigh(kernel(regressors, regressors))
            keep = values > 1e-10 * values[-1]
            whitening = vectors[:, keep] / np.sqrt(values[keep])
            # A ridge makes the rest well conditioned, and then single precision is enough.
            dtype = np.float32 if self.options.ridge >= 1 else np.float64
            features = self._apply(kernel, own.index, regressors, whitening).astype(dtype, copy=False)
            solution = solve_each(*self.regression.equations(own, features), self.options.ridge)
            coefficients = whitening @ solution.T * self.regression.scale
            offsets[members] = self._apply(kernel, np.flatnonzero(members), regressors, coefficients)  # equation 21
        return Update(offsets)
