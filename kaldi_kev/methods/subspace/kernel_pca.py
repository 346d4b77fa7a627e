"""Kernel PCA with a sum of one Gaussian kernel for each unit: sections 3 and 4.1 of KEV, equations 2 and 3 of eKEV.

With a small beta every kernel value is close to 1, and single precision would keep few digits of
the difference. So kernels are held less one throughout.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, squared_distances
from kaldi_kev.core.options import option
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import tracked
from kaldi_kev.core.scratch import Stack
from kaldi_kev.methods.base import SpaceOptions
from kaldi_kev.methods.subspace import eigenspace
from kaldi_kev.methods.subspace.eigenspace import PRIOR_HELP, PRIORS, ROBUST_HELP, VOICES_HELP

logger = logging.getLogger(__name__)

BETA_HELP = "The kernel is exp(-beta * squared Mahalanobis distance)"
BETAS = (0.0005, 0.005, 0.02, 0.06)  # to be tried. At the first the kernel is linear in effect, so less is no other.
_STRAIGHT = 0.02  # While a kernel is within this of 1, it falls as a straight line does, to within 1%.
FLOOR = 1e-3  # A sum of kernels with negative weights can reach zero; its logarithm stops here.


@dataclass(frozen=True, kw_only=True)
class KernelOptions(SpaceOptions):
    """The settings of methods that learn a kernel eigenspace."""

    # KEV's time and memory grow with the square of this number.
    num_eigenvoices: int = option(0, VOICES_HELP.format(20), training=True, least=0, tried=(5, 10, 20, 40))
    weight_prior: float = option(20.0, PRIOR_HELP, least=0, tried=PRIORS)
    robust: bool = option(False, ROBUST_HELP, tried=(True, False))


def expm1(x: Array) -> Array:
    """Compute exp(x) - 1 to single precision, several times faster than NumPy does."""
    if not x.size or max(-x.min(), x.max()) > 0.1:
        result = np.exp(np.clip(x, -40, 40))
        result -= 1
        return result
    result = x * (1 / 24)
    for coefficient in (1 / 6, 1 / 2, 1):
        result += coefficient
        result *= x
    return result


def log_floored(less_one: Array) -> tuple[Array, Array]:
    """Compute log(max(1 + x, FLOOR)) and its derivative."""
    floored = np.maximum(less_one + 1, FLOOR)
    return np.log(floored), (floored > FLOOR) / floored


def unit_kernels(
    stack: Stack,
    beta: float,
    threads: int,
    use: Callable[[Array, Array], Array],
    merge: Callable[[Iterator[Array]], Any] = lambda results: np.concatenate(list(results)),
) -> Iterator[Array]:
    """Apply `use` to the kernels among speakers (u, N, N) and with the SI model (u, N), for each of `unit_blocks`.

    `use` sees a few units at a time, so that they stay in the cache; `merge` joins its results.
    """

    def few(points: Array) -> Array:
        distances = squared_distances(points, points)
        return use(expm1(np.negative(distances, out=distances)), expm1(-np.square(points).sum(axis=2)))

    def one(units: slice) -> Array:
        points = np.ascontiguousarray(stack.get_units(units).transpose(1, 0, 2)) * np.float32(np.sqrt(beta))
        return merge(few(points[rows]) for rows in blocks(len(points), 2**17 // len(stack) ** 2))

    slices = list(stack.unit_blocks())
    return tracked("kernels", ordered_map(one, slices, threads), len(slices))


@dataclass(frozen=True)
class KernelSpace:
    """A kernel eigenspace. The image of weights x is the sum of the references' images times `alphas @ [1, x]`.

    Weights are in standard deviations: the papers' w is `x * sqrt(eigenvalues)`.
    """

    alphas: Array  # (N, 1 + K)
    start: Array  # (K,) the projection of the SI model, equation 8 of the KEV paper
    coordinates: Array  # (N, K)
    eigenvalues: Array

    def arrays(self) -> dict[str, Array]:
        """Name the arrays as a space's file has them."""
        return {"recipes" if name == "alphas" else name: array for name, array in vars(self).items()}


def learn(stack: Stack, beta: float, asked: int, usual: int, threads: int) -> KernelSpace:
    count = len(stack)

    def summed(kernels: Array, with_si: Array) -> Array:
        return np.vstack([kernels.sum(axis=0), with_si.sum(axis=0)])

    sums = sum(unit_kernels(stack, beta, threads, summed, sum), np.zeros((count + 1, count)))
    gram, with_si = sums[:-1], sums[-1]
    if -gram.mean() < _STRAIGHT * stack.shape[1]:
        logger.info("At --beta=%g the kernel is linear in effect, so its eigenvoices are those of plain PCA", beta)
    values, vectors = eigenspace.spectrum(gram)
    size = eigenspace.how_many(asked, usual, len(values))
    vectors = vectors[:, :size]
    alphas = np.column_stack([np.full(count, 1 / count), vectors / np.sqrt(count)])
    start = (with_si - gram.mean(axis=0)) @ vectors * np.sqrt(count) / values[:size]
    return KernelSpace(alphas, start, vectors * np.sqrt(count), values / count)


Objective = Callable[[Array], tuple[float, Array]]


def with_prior(objective: Objective, strength: float) -> Objective:
    """Add the log prior of all weights but the last, which is the SI model's."""

    def posterior(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point)
        weights = np.append(point[:-1], 0)
        return value - 0.5 * strength * float(weights @ weights), gradient - strength * weights

    return posterior


def maximise(objective: Objective, start: Array, frames: float, *, robust: bool) -> Array:
    """Maximise by L-BFGS-B from `start`, whose last element is the SI weight: in [0, 1] if robust, else 0."""
    from scipy.optimize import minimize

    def loss(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point)
        return -value / frames, -gradient / frames

    bounds = [(None, None)] * (len(start) - 1) + [(0, int(robust))]
    options = {"maxiter": 200, "ftol": 1e-7, "gtol": 1e-5}
    return minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
