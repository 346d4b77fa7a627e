"""Kernel eigenvoices, and their robust form.

Kwok, Mak and Ho (2003), "Eigenvoice Speaker Adaptation via Composite Kernel PCA". A speaker is equation 4, or 9 when
robust. Generalised EM (section 4.4) starts from equation 8.

The adapted speaker exists only as an image, a weighted sum of the images of the reference
speakers and of the SI model. Dividing equation 5 by the frame's kernel with the SI mean turns
equation 6 into a correction to the SI log density of each Gaussian:

    [log sum_i c_i exp(2 beta (o y_i - |y_i|^2 / 2)) - log |image|] / (2 beta)

where o is the frame and y_i a speaker, both as normalised offsets. The printed objective lacks
the norm of the image, and without it has no maximum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, run_starts
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.gmm import LOG_FLOOR, expand
from kaldi_kev.core.options import option
from kaldi_kev.core.stats import Speech, Stats, gaussian_posteriors
from kaldi_kev.methods.base import (
    FAINT,
    Learned,
    References,
    SpaceMethod,
    Update,
    with_si_weight,
    without_iterations,
)
from kaldi_kev.methods.layout import Layout
from kaldi_kev.methods.subspace import kernel_pca, supervectors
from kaldi_kev.methods.subspace.kernel_pca import BETA_HELP, BETAS, KernelOptions, Objective, expm1, log_floored

_LEAST_POSTERIOR = 1e-3
_PRINTED = {"objective": "printed"}


@dataclass(frozen=True, kw_only=True)
class KevOptions(KernelOptions):
    """The settings of `kev`."""

    num_iters: int = option(
        2,
        "Iterations of generalised EM over the Gaussian posteriors",
        least=1,
        most=100,
        ignored=lambda run: run.options.objective != "printed" and without_iterations(run),
    )
    beta: float = option(0.0005, BETA_HELP, training=True, above=0, tried=BETAS)
    objective: str = option(
        "normalised", "The paper's own objective is printed; gradient steps climb it", choices=("normalised", "printed")
    )
    num_steps: int = option(
        20, "Gradient steps in each iteration, for --objective=printed", least=0, only_with=_PRINTED
    )
    learning_rate: float = option(1e-4, "Size of those steps", above=0, only_with=_PRINTED)
    pre_image_iters: int = option(3, "Fixed-point iterations towards each Gaussian's pre-image", least=0)


def _mixture(point: Array) -> Array:
    """Turn [weights, SI weight] into the shares of the mean, each eigenvoice and the SI model (equations 4 and 9)."""
    return np.append((1 - point[-1]) * np.append(1, point[:-1]), point[-1])


@dataclass(frozen=True)
class Samples:
    """The pairs of a frame and a Gaussian that KEV learns from. Those of one frame and pdf form a group."""

    tables: Array  # (E, 2 + K): the sum in the correction, less one, is `tables @ mixture`
    norms: Array  # (S, 2 + K, 2 + K): likewise the squared norms, for the units seen
    unit: Array  # (E,) into norms
    group: Array  # (E,)
    gammas: Array  # (E,) under the SI model
    beta: float

    def corrections(self, point: Array) -> Array:
        mixture = _mixture(point)
        norms = log_floored(self.norms @ mixture @ mixture)[0]
        return (log_floored(self.tables @ mixture)[0] - 0.5 * norms[self.unit]) / (2 * self.beta)

    def posteriors(self, point: Array) -> Array:
        """Do the E-step: each state keeps its weight, and its Gaussians compete under the image."""
        scores = self.corrections(point)
        scores -= np.maximum.reduceat(scores, run_starts(self.group))[self.group]
        shares = self.gammas * np.exp(scores)
        return shares * (np.bincount(self.group, self.gammas) / np.bincount(self.group, shares))[self.group]

    def objective(self, gammas: Array) -> Objective:
        """Make the M-step's objective, equation 3 with the distances of 6, and its gradient, equation 7."""
        counts = np.bincount(self.unit, gammas, len(self.norms))

        def gain(point: Array) -> tuple[float, Array]:
            mixture = _mixture(point)
            pulled = self.norms @ mixture
            logs, slopes = log_floored(self.tables @ mixture)
            norm_logs, norm_slopes = log_floored(pulled @ mixture)
            value = gammas @ logs - 0.5 * counts @ norm_logs
            slope = (gammas * slopes) @ self.tables - (counts * norm_slopes) @ pulled
            gradient = np.append((1 - point[-1]) * slope[1:-1], slope[-1] - slope[0] - slope[1:-1] @ point[:-1])
            return float(value) / (2 * self.beta), gradient / (2 * self.beta)

        return gain


class KernelEigenvoices(SpaceMethod[KevOptions]):
    """KEV: a speaker is a point in the kernel principal subspace of the reference speakers."""

    Options = KevOptions

    @classmethod
    def learn(cls, layout: Layout, references: References, options: KevOptions) -> Learned:
        stack = supervectors.estimate(layout, references, options)
        space = kernel_pca.learn(stack, options.beta, options.num_eigenvoices, 20, references.threads)
        size = space.alphas.shape[1] + 1

        def products(kernels: Array, with_si: Array) -> Array:
            result = np.zeros((len(kernels), size, size), np.float32)
            result[:, :-1, :-1] = space.alphas.T @ kernels @ space.alphas
            result[:, -1, :-1] = result[:, :-1, -1] = with_si @ space.alphas
            return result

        norms = np.concatenate(list(kernel_pca.unit_kernels(stack, options.beta, references.threads, products)))
        return {**space.arrays(), "supervectors": stack, "norms": norms}

    def prepare(self) -> None:
        self.supervectors = self.learned("supervectors", None, *self.layout.shape)
        self.start = self.learned("start", None)[: self.options.num_eigenvoices or None]
        size, trained = len(self.start), len(self.space["start"])
        self.alphas = self.learned("recipes", len(self.supervectors), 1 + trained)[:, : 1 + size]
        self.norms = self.learned("norms", self.layout.size, 2 + trained, 2 + trained)
        if size < trained:
            kept = np.append(np.arange(1 + size), -1)  # The SI model's place is the last.
            self.norms = self.norms[:, kept[:, None], kept]
        if self.options.objective == "printed":  # It lacks the norm of the image.
            self.norms = np.zeros(self.norms.shape, self.norms.dtype)
        self.eigenvalues = self.learned("eigenvalues", None)[:size]
        self.halves = np.array([0.5 * np.einsum("ud,ud->u", one, one) for one in self.supervectors])

    @property
    def needs_frames(self) -> bool:
        return True

    def samples(self, stats: Stats, speech: Speech | None) -> Samples:
        """Tabulate equation 5 for the frames. Without frames, each Gaussian's mean frame stands for its own."""
        gmm, layout, beta = self.gmm, self.layout, self.options.beta
        if speech is None:
            stats = stats.where((layout.unit_of[stats.index] >= 0) & (stats.counts > FAINT))
            gaussians = stats.index
            gammas = stats.counts
            offsets = stats.sums / stats.counts[:, None]
            group = np.arange(len(gaussians))
        else:
            frames, gaussians, gammas = gaussian_posteriors(gmm, speech, _LEAST_POSTERIOR)
            keys = frames * gmm.num_pdfs + gmm.pdf_of[gaussians]
            order = np.argsort(keys, kind="stable")
            order = order[layout.unit_of[gaussians[order]] >= 0]
            gaussians = gaussians[order]
            gammas = gammas[order]
            group = np.unique(keys[order], return_inverse=True)[1]
            offsets = speech.features[frames[order]] - gmm.means[gaussians]
        units = layout.unit_of[gaussians]
        tables = np.zeros((len(units), self.norms.shape[1]))
        for rows in blocks(len(units), 2**20 // (len(self.supervectors) * gmm.dim)):
            points = offsets[rows] / layout.scale[units[rows]]
            products = np.einsum("ned,ed->ne", self.supervectors.take(units[rows], axis=1), points)
            tables[rows, :-1] = expm1(2 * beta * (products - self.halves[:, units[rows]])).T @ self.alphas
        seen, unit = np.unique(units, return_inverse=True)
        return Samples(tables, self.norms[seen].astype(np.float64), unit, group, gammas.astype(np.float64), beta)

    def _climb(self, objective: Objective, point: Array) -> Array:
        """Take the steps of gradient ascent of section 4.4, in the paper's own scale of the weights."""
        rates = self.options.learning_rate * np.append(1 / self.eigenvalues, self.options.robust)
        for _ in range(self.options.num_steps):
            value, gradient = objective(point)
            for _ in range(20):  # Generalised EM needs a rise.
                trial = point + rates * gradient
                trial[-1] = np.clip(trial[-1], 0, 1)
                if objective(trial)[0] >= value:
                    point = trial
                    break
                rates = rates / 2
        return point

    def update(self, stats: Stats, speech: Speech | None) -> Update:
        options = self.options
        samples = self.samples(stats, speech)
        point = np.append(self.start, 0.5 * options.robust)
        gammas = samples.gammas
        mixtures = len(samples.group) and samples.group[-1] + 1 < len(samples.group)
        for iteration in range(options.num_iters if mixtures or options.objective == "printed" else 1):
            if iteration and mixtures:
                gammas = samples.posteriors(point)
            objective = kernel_pca.with_prior(samples.objective(gammas), options.weight_prior)
            if options.objective == "printed":
                point = self._climb(objective, point)
            else:
                point = kernel_pca.maximise(objective, point, 1 + gammas.sum(), robust=options.robust)
        return Update(self.layout.offsets(self.pre_image(point)), point if options.robust else point[:-1])

    @property
    def iterations(self) -> int:
        return 1  # `update` iterates by itself, on the exact densities.

    def supervector_at(self, weights: Array) -> Array:
        return self.pre_image(with_si_weight(weights, len(self.start), robust=self.options.robust))

    def pre_image(self, point: Array) -> Array:
        """Find for each unit the point whose image is nearest the speaker's (Mika et al., 1999)."""
        shares = (self.alphas @ _mixture(point)[:-1]).astype(np.float32)
        beta = self.options.beta
        result = np.empty(self.layout.shape, np.float32)
        for units in blocks(self.layout.size, 2**19 // (len(shares) * self.gmm.dim)):
            speakers = self.supervectors[:, units].transpose(1, 0, 2)
            means = shares @ speakers
            for _ in range(self.options.pre_image_iters):
                products = (speakers @ means[:, :, None])[:, :, 0] - self.halves[:, units].T
                pulls = shares * np.exp(np.clip(2 * beta * products, LOG_FLOOR, -LOG_FLOOR))
                mass = pulls.sum(axis=1, keepdims=True) + np.float32(point[-1])
                stable = mass > 0.1  # Where the pulls cancel, the iteration would fly off.
                means = np.where(stable, (pulls[:, None, :] @ speakers)[:, 0] / np.maximum(mass, 0.1), means)
            result[units] = means
        return result

    def log_likelihoods(self, weights: Array, features: Array) -> Array:
        """Score frames exactly under the speaker's image (equation 6), with no pre-image, as (T, P)."""
        size = len(self.start)
        gmm = self.gmm
        layout = self.layout
        beta = self.options.beta
        if len(weights) not in (size, size + 1) or not np.isfinite(weights).all():
            raise KevError(f"these are not {size} finite weights, with or without an SI weight; adapt with this space")
        mixture = _mixture(np.append(weights, 0)[: size + 1])
        shares = (self.alphas @ mixture[:-1]).astype(np.float32)
        norms = log_floored(self.norms @ mixture @ mixture)[0]
        moments = expand(features)
        scores = gmm.natural(np.arange(gmm.num_gaussians)) @ moments.T
        for rows in blocks(len(layout.members), 2**17 // (len(shares) * max(len(features), gmm.dim))):
            gaussians = layout.members[rows]
            units = layout.unit_of[gaussians]
            slopes = self.supervectors.take(units, axis=1) / layout.scale[units]
            constants = -np.einsum("ngd,gd->ng", slopes, gmm.means[gaussians]) - self.halves[:, units]
            planes = np.float32(2 * beta) * np.concatenate([constants[:, :, None], slopes], axis=2)
            exponents = planes.reshape(-1, 1 + gmm.dim) @ moments[:, : 1 + gmm.dim].T
            sums = (shares @ expm1(exponents).reshape(len(shares), -1)).reshape(len(units), -1)
            scores[gaussians] += (np.log(np.maximum(sums + 1, kernel_pca.FLOOR)) - 0.5 * norms[units, None]) / (
                2 * beta
            )
        return gmm.pool(scores).T
