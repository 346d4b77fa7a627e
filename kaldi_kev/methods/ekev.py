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
from kaldi_kev.core.scratch import Stack
from kaldi_kev.methods.base import Learned, LocatingMethod, References, with_si_weight
from kaldi_kev.methods.layout import Evidence, Layout
from kaldi_kev.methods.subspace import kernel_pca, supervectors
from kaldi_kev.methods.subspace.eigenspace import VOICES_HELP, combine
from kaldi_kev.methods.subspace.kernel_pca import BETA_HELP, KernelOptions, log_floored


@dataclass(frozen=True, kw_only=True)
class EkevOptions(KernelOptions):
    """The settings of `ekev`."""

    num_eigenvoices: int = option(0, VOICES_HELP.format(7), training=True, least=0)
    beta: float = option(0.0005, BETA_HELP, training=True, above=0)
    num_references: int = option(5, "How many of the most likely reference speakers span the pre-image", least=1)


class PreImage:
    """Turns eigenvoice weights into a supervector, as a combination of n chosen references (steps 1 to 6)."""

    def __init__(self, basis: Array, tables: Array, beta: float, evidence: Evidence | None = None) -> None:
        """Prepare for the references `basis` (n, U, D). Only `objective` needs the `evidence`.

        `tables` (n, U, 1 + K) @ [1, weights] is equation 6, less 1.
        """
        flat = basis.reshape(len(basis), -1)
        centring = np.eye(len(basis)) - 1 / len(basis)
        gram = (flat @ flat.T).astype(np.float64)
        centred = centring @ gram @ centring
        # Equations 9, 10 and 15 need the references' Gram matrix only, not an SVD of supervectors.
        values, vectors = np.linalg.eigh(centred)
        keep = values > 1e-6 * gram.max()
        self._projection = -0.5 * (vectors[:, keep] / values[keep]) @ vectors[:, keep].T
        self._origin = 1 / len(basis) - self._projection @ np.diag(centred)
        self._tables = np.ascontiguousarray(tables.transpose(0, 2, 1), np.float64)
        self._basis, self._beta = basis, beta
        if evidence is not None:
            self._matrix, self._vector = evidence.quadratic(basis)

    def coefficients(self, weights: Array) -> tuple[Array, Array]:
        """Compute the references' shares (n,) in the pre-image (equation 14), and their Jacobian (n, K)."""
        logs, slopes = log_floored(np.append(1, weights) @ self._tables)
        distances = -logs.sum(axis=1) / self._beta  # equation 11
        jacobian = -(self._tables[:, 1:] @ slopes[:, :, None])[:, :, 0] / self._beta  # equation 13
        return self._origin + self._projection @ distances, self._projection @ jacobian

    def supervector(self, point: Array) -> Array:
        """Compute the pre-image (U, D) at [weights, SI weight]."""
        return combine((1 - point[-1]) * self.coefficients(point[:-1])[0], self._basis)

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
    def train(cls, layout: Layout, references: References, options: EkevOptions) -> Learned:
        stack = supervectors.estimate(layout, references, options)
        space = kernel_pca.learn(stack, options.beta, options.num_eigenvoices, 7, references.threads)
        alphas = space.alphas.astype(np.float32)
        tables = Stack(len(stack), layout.size, alphas.shape[1])
        blocks = kernel_pca.unit_kernels(stack, options.beta, references.threads, lambda kernels, _: kernels @ alphas)
        for units, block in zip(stack.unit_blocks(), blocks, strict=True):
            tables.set_units(units, block.transpose(1, 0, 2))
        return {**space.arrays(), "supervectors": stack, "tables": tables}

    def prepare(self) -> None:
        self.supervectors = self.learned("supervectors", None, *self.layout.shape)
        self.start = self.learned("start", None)
        self.tables = self.learned("tables", len(self.supervectors), self.layout.size, 1 + len(self.start))

    def locate(self, evidence: Evidence) -> tuple[Array, Array]:
        options = self.options
        chosen = supervectors.most_likely(self.supervectors, evidence, options.num_references)
        image = PreImage(self.supervectors[chosen], self.tables[chosen], options.beta, evidence)
        objective = kernel_pca.with_prior(image.objective, options.weight_prior)
        point = kernel_pca.maximise(
            objective, np.append(self.start, 0), 1 + evidence.counts.sum(), robust=options.robust
        )
        return image.supervector(point), point if options.robust else point[:-1]

    def supervector_at(self, weights: Array) -> Array:
        if self.options.num_references < (count := len(self.supervectors)):
            raise KevError(
                "ekev builds on the reference speakers that suit the speech best, so the weights do not determine "
                f"a model; give num_references={count}, so that it builds on all of them"
            )
        point = with_si_weight(weights, len(self.start), robust=self.options.robust)
        return PreImage(self.supervectors, self.tables, self.options.beta).supervector(point)
