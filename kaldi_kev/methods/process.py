"""The Gaussian process over supervectors: its posterior mean, and that mean's derivatives.

The covariance has three kinds of term, each handled in the cheapest exact way:

- local terms and the noise form small blocks, which are inverted one by one;
- shared terms (low-rank, alike in all dimensions) and eigenvoices join by Woodbury's identity;
- coupled terms are weak, so conjugate gradients add them in a few steps.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from kaldi_kev.arrays import Array
from kaldi_kev.methods.geometry import Geometry
from kaldi_kev.methods.layout import Evidence, Layout
from kaldi_kev.methods.prior import LOCAL, SHARED, SUPERVISED, VOICES, Prior
from kaldi_kev.stats import Stats

FLOOR = 0.15  # frames: Gaussians with less are left out of the evidence
_GATES = 64  # smooth features along which the eigenvoices' weights may vary
_TOLERANCE = 2e-4  # of the residual's energy
_MOST_PRECISE = 1e4  # frames: more would only test the limits of single precision

Weights = Mapping[str, float]
Coefficients = dict[str, Array]


@dataclass(frozen=True)
class Basis:
    """The far-reaching terms, as linear maps from coefficients to the offsets of some units."""

    features: Array  # (n, L); the smooth ones come first
    voices: Array  # (n, K, D)
    bias: Array  # (n, D)
    stretch: Array  # (n, D)
    gates: int

    def rows(self, units: Array) -> Basis:
        return Basis(self.features[units], self.voices[units], self.bias[units], self.stretch[units], self.gates)

    def project(self, values: Array, shared: bool = True) -> Coefficients:
        """The transposed maps, applied to `values` (n, D)."""
        along = (self.voices @ values[:, :, None])[:, :, 0]
        result = {
            "voices_local": self.features[:, : self.gates].T @ along,
            "bias": np.einsum("nd,nd->d", self.bias, values),
            "stretch": np.einsum("nd,nd->d", self.stretch, values),
        }
        return {**result, "shared": self.features.T @ values, "voices": along.sum(axis=0)} if shared else result

    def spread(self, coefficients: Coefficients) -> Array:
        result = self.bias * coefficients["bias"]
        result += self.stretch * coefficients["stretch"]
        if "shared" in coefficients:
            result += self.features @ coefficients["shared"]
        if self.voices.shape[1]:
            weights = self.features[:, : self.gates] @ coefficients["voices_local"] + coefficients.get("voices", 0)
            result += (weights[:, None, :] @ self.voices)[:, 0]
        return result


class Process:
    """`groups` gives the term of each column of `features`, as an index into SHARED."""

    def __init__(self, geometry: Geometry, features: Array, groups: Array, voices: Array | None = None) -> None:
        self.geometry = geometry
        if voices is None:
            voices = np.zeros((geometry.size, 0, geometry.dim), np.float32)
        gates = min(_GATES, int((groups == SHARED.index("smooth")).sum()))
        self.basis = Basis(features, voices, geometry.bias, geometry.stretch, gates)
        self.groups = {"shared": groups, "voices": np.searchsorted([3, 10], np.arange(voices.shape[1]), "right")}

    @classmethod
    def of_model(cls, geometry: Geometry) -> Process:
        """With only the terms that need no reference speakers."""
        parts = {"smooth": geometry.smooth_features(), "linear": geometry.linear_features()}
        parts["silence"] = geometry.silent[:, None].astype(np.float32)
        groups = np.concatenate([np.full(part.shape[1], SHARED.index(name)) for name, part in parts.items()])
        return cls(geometry, np.hstack(list(parts.values())), groups)

    def extended(self, correlated: Array, voices: Array) -> Process:
        """With the speakers' terms too: features (U, rank), strongest first, and voices (K, U, D)."""
        groups = SHARED.index("correlated") + (np.arange(correlated.shape[1]) >= 12)
        features, groups = np.hstack([self.basis.features, correlated]), np.append(self.groups["shared"], groups)
        return Process(self.geometry, features, groups, np.ascontiguousarray(voices.transpose(1, 0, 2)))

    def speech_frames(self, evidence: Evidence) -> float:
        return max(float(evidence.counts[~self.geometry.silent[evidence.units]].sum()), 1.0)

    def condition(self, prior: Prior, evidence: Evidence, without: tuple[str, ...] = ()) -> Posterior:
        weights = prior.weights(self.speech_frames(evidence)) | dict.fromkeys(without, 0.0)
        return Posterior(self, weights, evidence)


def _inverse_factor(matrix: Array) -> Array:
    """The lower triangle W for which W'W inverts a symmetric positive matrix."""
    factor, failed = lapack.spotrf(matrix, lower=True)
    if failed:  # Rounding made it indefinite, which takes extreme weights.
        values, vectors = np.linalg.eigh(matrix.astype(np.float64))
        return (vectors / np.sqrt(np.maximum(values, 1e-6 * values[-1]))).T.astype(np.float32)
    return lapack.strtri(factor, lower=True, overwrite_c=True)[0]


class _Blocks:
    """The covariance of local terms and noise among the seen units, and its whitening."""

    def __init__(self, geometry: Geometry, local: Array, weights: Weights, evidence: Evidence) -> None:
        width = geometry.blocks.shape[1]
        slots = geometry.slot[evidence.units]
        counts = np.minimum(evidence.counts, _MOST_PRECISE)
        pdf = geometry.pdf[evidence.units]
        # The frames of one token err together. How many tokens there were shows in the frames of
        # the pdf and, less swayed by how long one state lasted, in those of the phone's pdfs.
        by_pdf, phone = np.bincount(pdf, counts)[pdf], geometry.phone[evidence.units]
        by_phone = np.bincount(phone, counts)[phone] / np.bincount(phone, counts / by_pdf)[phone]
        order = np.argsort(slots)
        block, first, sizes = np.unique(slots[order] // width, return_index=True, return_counts=True)
        self.filled = np.arange(sizes.max()) < sizes[:, None]
        self.members = order[np.minimum(first[:, None] + np.arange(sizes.max()), len(order) - 1)]
        self.place = np.flatnonzero(self.filled)[np.argsort(order)]
        places = slots[self.members] % width
        pairs = (block[:, None, None] * width + places[:, :, None]) * width + places[:, None, :]
        both = self.filled[:, :, None] & self.filled[:, None, :]
        roots = ((frames[self.members] ** -0.5 * self.filled).astype(np.float32) for frames in (by_pdf, by_phone))
        pdf_scale, phone_scale = (root[:, :, None] * root[:, None, :] for root in roots)
        self.noise = {
            "noise_frame": (self.filled / counts[self.members])[:, :, None] * np.eye(sizes.max(), dtype=np.float32),
            "noise_pdf": pdf_scale * geometry.same_pdf.take(pairs),
            "noise_neighbours": phone_scale * geometry.neighbours.take(pairs),
            "noise_phone": phone_scale * geometry.same_phone.take(pairs),
        }
        covariance = local.take(pairs) * both + sum(weights[name] * term for name, term in self.noise.items())
        self.factors = np.zeros_like(covariance)
        for i, size in enumerate(sizes.tolist()):
            self.factors[i, :size, :size] = _inverse_factor(covariance[i, :size, :size])

    def padded(self, values: Array) -> Array:
        return values[self.members]

    def whiten(self, values: Array, transposed: bool = False) -> Array:
        factors = self.factors.transpose(0, 2, 1) if transposed else self.factors
        return (factors @ self.padded(values)).reshape(-1, values.shape[1])[self.place]


class Posterior:
    """The process given one speaker's evidence. `mean` is the adapted supervector (U, D)."""

    def __init__(self, process: Process, weights: Weights, evidence: Evidence) -> None:
        self._process, self._weights, self._units = process, weights, evidence.units
        geometry = process.geometry
        self._seen = process.basis.rows(evidence.units)
        self._variances: dict[str, Array | float] = {
            "shared": np.array([weights[name] for name in SHARED], np.float32)[process.groups["shared"], None],
            "voices": np.array([weights[name] for name in VOICES], np.float32)[process.groups["voices"]],
            **{name: weights[name] for name in ("voices_local", "bias", "stretch")},
        }
        # An utterance has offsets of its own, shaped like a speaker's. They average out with time.
        hundreds = process.speech_frames(evidence) / 100
        self._passing = {name: weights[f"noise_{name}"] / hundreds for name in ("shared", "voices")}
        self._local = geometry.local_covariance(weights)
        self._blocks = _Blocks(geometry, self._local, weights, evidence)
        self._factorise()
        self._alpha = self._solve(evidence.sums / evidence.precision)
        self._projected = self._seen.project(self._alpha)
        self.voice_weights = self._variances["voices"] * self._projected["voices"]
        self.mean = process.basis.spread(self._scaled(self._projected)) + self._apply_local(self._units, self._alpha)

    def _scaled(self, coefficients: Coefficients) -> Coefficients:
        return {name: self._variances[name] * values for name, values in coefficients.items()}

    def _in_blocks(self, units: Array, values: Array) -> Array:
        geometry = self._process.geometry
        table = np.zeros((geometry.blocks.size, geometry.dim), np.float32)
        table[geometry.slot[units]] = values
        return table.reshape(*geometry.blocks.shape, -1)

    def _apply_local(self, units: Array, values: Array) -> Array:
        return (self._local @ self._in_blocks(units, values)).reshape(-1, values.shape[1])[self._process.geometry.slot]

    def _factorise(self) -> None:
        """In whitened rows: the shared features, and the voices less what those can explain."""
        roots = {
            name: np.sqrt(self._variances[name] * np.float32(1 + passing)) for name, passing in self._passing.items()
        }
        self._features = self._blocks.whiten(self._seen.features) * roots["shared"].T
        gram = self._features.T @ self._features
        gram[np.diag_indices_from(gram)] += 1
        self._factor = _inverse_factor(gram)
        count, size, dim = self._seen.voices.shape
        if size:
            whitened = self._blocks.whiten(self._seen.voices.reshape(count, -1))
            self._voices = whitened.reshape(count, size, dim)
            self._cross = (self._factor @ (self._features.T @ whitened)).reshape(-1, size, dim)
            own, explained = (
                (x @ x.transpose(0, 2, 1)).sum(axis=0, dtype=np.float64) for x in (self._voices, self._cross)
            )
            outer = np.outer(roots["voices"], roots["voices"])
            values, vectors = np.linalg.eigh(outer * (own - explained))
            self._voice_inverse = (outer * ((vectors / (1 + np.maximum(values, 0))) @ vectors.T)).astype(np.float32)

    def _precondition(self, values: Array) -> Array:
        """Apply the inverse covariance of all terms but the coupled ones."""
        rest = self._blocks.whiten(values)
        shared = self._factor @ (self._features.T @ rest)
        if self._seen.voices.shape[1]:
            along = (self._voices @ rest[:, :, None]).sum(axis=(0, 2)) - (self._cross @ shared[:, :, None]).sum(
                axis=(0, 2)
            )
            weights = self._voice_inverse @ along
            rest -= weights @ self._voices
            shared -= weights @ self._cross
        rest -= self._features @ (self._factor.T @ shared)
        return self._blocks.whiten(rest, transposed=True)

    def _solve(self, values: Array) -> Array:
        """Apply the whole inverse covariance, by conjugate gradients."""
        solution, residual = np.zeros_like(values), values
        direction, known = self._precondition(values), values  # `known` is the rest's product with it
        first = energy = float(np.vdot(residual, direction))
        for _ in range(25):
            product = known + self._seen.spread(self._scaled(self._seen.project(direction, shared=False)))
            curvature = float(np.vdot(direction, product))
            if not (energy > 0 and curvature > 0):
                break
            solution += energy / curvature * direction
            residual = residual - energy / curvature * product
            step = self._precondition(residual)
            previous, energy = energy, float(np.vdot(residual, step))
            if energy <= _TOLERANCE * first:
                break
            direction, known = step + energy / previous * direction, residual + energy / previous * known
        return solution

    def gradient(self, slope: Array) -> dict[str, float]:
        """Derivatives by each log weight of a function whose derivative by `mean` is `slope` (U, D)."""
        process, weights = self._process, self._weights
        everywhere = np.arange(len(slope))
        outer = process.basis.project(slope)
        adjoint = self._solve(
            self._seen.spread(self._scaled(outer)) + self._apply_local(everywhere, slope)[self._units]
        )
        inner = self._seen.project(adjoint)
        result: dict[str, float] = {}
        for name, fitted in self._scaled(self._projected).items():
            passing = self._passing.get(name, 0.0)
            parts = (outer[name] - (1 + passing) * inner[name]) * fitted
            if name in self._passing:
                terms = SHARED if name == "shared" else VOICES
                sums = np.bincount(process.groups[name], parts.sum(axis=1) if parts.ndim > 1 else parts, len(terms))
                result |= dict(zip(terms, sums.tolist(), strict=True))
                result[f"noise_{name}"] = -passing * float(np.vdot(inner[name], fitted))
            else:
                result[name] = float(parts.sum())
        left = self._in_blocks(everywhere, slope) - self._in_blocks(self._units, adjoint)
        products = left @ self._in_blocks(self._units, self._alpha).transpose(0, 2, 1)
        for name in LOCAL:
            result[name] = weights[name] * float((products * process.geometry.local_kernels[name]).sum())
        products = self._blocks.padded(adjoint) @ self._blocks.padded(self._alpha).transpose(0, 2, 1)
        for name, term in self._blocks.noise.items():
            result[name] = -weights[name] * float(np.vdot(products, term))
        return result


def smoother(layout: Layout) -> Callable[[Stats], Array]:
    """Estimates supervectors with the terms that need no other speaker."""
    process = Process.of_model(Geometry(layout))

    def estimate(stats: Stats) -> Array:
        evidence = layout.evidence(stats, FLOOR)
        return (
            process.condition(SUPERVISED, evidence).mean if len(evidence.units) else np.zeros(layout.shape, np.float32)
        )

    return estimate
