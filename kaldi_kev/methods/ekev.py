"""Embedded kernel eigenvoices: KEV with the pre-image inside the search.

Mak, Ho and Kwok (2004), "Speedup of Kernel Eigenvoice Speaker Adaptation by Embedded Kernel PCA". `train` tabulates
equations 7 and 8. `PreImage` is steps 1 to 6, equations 6 to 19.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import option
from kaldi_kev.methods.base import Learned, LocatingMethod, References, with_si_weight
from kaldi_kev.methods.layout import Evidence, Layout
from kaldi_kev.methods.subspace import kernel_pca, supervectors
from kaldi_kev.methods.subspace.eigenspace import COUNTS, VOICES_HELP, gram_matrix
from kaldi_kev.methods.subspace.kernel_pca import BETA_HELP, BETAS, KernelOptions, log_floored

_MOST_UNITS = 256  # in the tables


@dataclass(frozen=True, kw_only=True)
class EkevOptions(KernelOptions):
    """The settings of `ekev`."""

    num_eigenvoices: int = option(0, VOICES_HELP.format(7), training=True, least=0, tried=COUNTS)
    beta: float = option(0.0005, BETA_HELP, training=True, above=0, tried=BETAS)
    num_references: int = option(
        20, "How many of the most likely reference speakers span the pre-image", least=1, tried=COUNTS
    )


@dataclass(frozen=True)
class Anchors:
    """The N reference speakers, whose distances from an image fix its pre-image.

    `tables` may have only an even sample of the units. Then `rest` is what the sample, scaled up, misses of their sum
    over all units. So the linear part of equation 11 is exact, and only its curvature is sampled.
    """

    supervectors: Array  # (N, U, D)
    gram: Array  # (N, N), their dot products
    tables: Array  # (N, u, 1 + K); `tables @ [1, weights]` is equation 6, less 1
    rest: Array  # (N, 1 + K)


class PreImage:
    """Turns eigenvoice weights into a supervector, as a combination of n `chosen` references (steps 1 to 6)."""

    def __init__(self, anchors: Anchors, chosen: Array, beta: float, evidence: Evidence | None = None) -> None:
        """Prepare for some references. Only `objective` needs the `evidence`."""
        gram = anchors.gram[np.ix_(chosen, chosen)]
        centring = np.eye(len(chosen)) - 1 / len(chosen)
        centred = centring @ gram @ centring
        # Equations 9, 10 and 15 need the references' Gram matrix only, not an SVD of supervectors.
        values, vectors = np.linalg.eigh(centred)
        keep = values > 1e-6 * gram.max()
        self._projection = -0.5 * (vectors[:, keep] / values[keep]) @ vectors[:, keep].T
        self._origin = 1 / len(chosen) - self._projection @ np.diag(centred)
        self._tables = np.ascontiguousarray(anchors.tables[chosen].transpose(0, 2, 1), np.float64)
        self._basis = [anchors.supervectors[index] for index in chosen]  # Copies could fill memory.
        self._beta, self._rest = beta, anchors.rest[chosen]
        self._scale = len(self._basis[0]) / self._tables.shape[2]
        if evidence is not None:
            self._matrix, self._vector = evidence.quadratic(anchors.supervectors, chosen)

    def coefficients(self, weights: Array) -> tuple[Array, Array]:
        """Compute the references' shares (n,) in the pre-image (equation 14), and their Jacobian (n, K)."""
        point = np.append(1, weights)
        logs, slopes = log_floored(point @ self._tables)
        distances = -(self._scale * logs.sum(axis=1) + self._rest @ point) / self._beta  # equation 11
        slopes = self._scale * (self._tables @ slopes[:, :, None])[:, :, 0] + self._rest
        jacobian = -slopes[:, 1:] / self._beta  # equation 13
        return self._origin + self._projection @ distances, self._projection @ jacobian

    def supervector(self, point: Array) -> Array:
        """Compute the pre-image (U, D) at [weights, SI weight]."""
        shares = ((1 - point[-1]) * self.coefficients(point[:-1])[0]).astype(np.float32)
        return np.asarray(sum(share * one for share, one in zip(shares, self._basis, strict=True)))

    def objective(self, point: Array) -> tuple[float, Array]:
        """Compute the gain in log-likelihood at [weights, SI weight] and its gradient (equations 16, 18 and 19)."""
        coefficients, jacobian = self.coefficients(point[:-1])
        share = 1 - point[-1]
        slope = self._vector - self._matrix @ (share * coefficients)
        gain = 0.5 * share * coefficients @ (self._vector + slope)
        return float(gain), np.append(share * slope @ jacobian, -slope @ coefficients)


class EmbeddedKernelEigenvoices(LocatingMethod[EkevOptions]):
    """eKEV: searches the kernel eigenspace through a pre-image, which is an ordinary model."""

    Options = EkevOptions

    @classmethod
    def learn(cls, layout: Layout, references: References, options: EkevOptions) -> Learned:
        stack = supervectors.estimate(layout, references, options)
        space = kernel_pca.learn(stack, options.beta, options.num_eigenvoices, 7, references.threads)
        alphas = space.alphas.astype(np.float32)
        stride = -(-layout.size // _MOST_UNITS)
        sample, sums = [], np.zeros(alphas.shape)
        blocks = kernel_pca.unit_kernels(stack, options.beta, references.threads, lambda kernels, _: kernels @ alphas)
        for units, block in zip(stack.unit_blocks(), blocks, strict=True):
            sums += block.sum(axis=0, dtype=np.float64)
            sample.append(block[-units.start % stride :: stride].copy())
        tables = np.ascontiguousarray(np.concatenate(sample).transpose(1, 0, 2))
        rest = sums - layout.size * tables.mean(axis=1, dtype=np.float64)
        return {**space.arrays(), "supervectors": stack, "gram": gram_matrix(stack), "tables": tables, "rest": rest}

    def prepare(self) -> None:
        self.supervectors = points = self.learned("supervectors", None, *self.layout.shape)
        self.start = self.learned("start", None)[: self.options.num_eigenvoices or None]
        count, width = len(points), 1 + len(self.space["start"])
        if "rest" in self.space:
            gram, rest, units = self.learned("gram", count, count), self.learned("rest", count, width), None
        else:  # In format 1 the tables have every unit.
            flat = points.reshape(count, -1)
            gram, rest, units = (flat @ flat.T).astype(np.float64), np.zeros((count, width)), self.layout.size
        kept = slice(1 + len(self.start))
        self.anchors = Anchors(points, gram, self.learned("tables", count, units, width)[..., kept], rest[:, kept])

    def locate(self, evidence: Evidence) -> tuple[Array, Array]:
        options = self.options
        chosen = supervectors.most_likely(self.supervectors, evidence, options.num_references)
        image = PreImage(self.anchors, chosen, options.beta, evidence)
        objective = kernel_pca.with_prior(image.objective, options.weight_prior)
        point = kernel_pca.maximise(
            objective, np.append(self.start, 0), 1 + evidence.counts.sum(), robust=options.robust
        )
        return image.supervector(point), point if options.robust else point[:-1]

    def supervector_at(self, weights: Array) -> Array:
        if self.options.num_references < (count := len(self.anchors.gram)):
            raise KevError(
                "ekev builds on the reference speakers that suit the speech best, so the weights do not determine "
                f"a model; give num_references={count}, so that it builds on all of them"
            )
        point = with_si_weight(weights, len(self.start), robust=self.options.robust)
        return PreImage(self.anchors, np.arange(count), self.options.beta).supervector(point)
