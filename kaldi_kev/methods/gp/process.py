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

from kaldi_kev.core.arrays import Array, blocks, ranges, run_starts
from kaldi_kev.core.stats import Stats
from kaldi_kev.methods.gp.geometry import Geometry
from kaldi_kev.methods.gp.prior import LOCAL, SHARED, SUPERVISED, VOICES, GpPrior
from kaldi_kev.methods.layout import Evidence, Layout

FLOOR = 0.15  # frames: Gaussians with less are left out of the evidence
_GATES = 64  # smooth features along which the eigenvoices' weights may vary
_TOLERANCE = 2e-4  # of the residual's energy
_MOST_PRECISE = 1e4  # frames: more would only test the limits of single precision

Weights = Mapping[str, float]
Coefficients = dict[str, Array]


def _widened(values: Array) -> Array:
    """With zero columns up to a multiple of 8. BLAS multiplies by 40 columns twice as fast as by 39."""
    result = np.zeros((len(values), -(-values.shape[1] // 8) * 8), np.float32)
    result[:, : values.shape[1]] = values
    return result


def _times(matrix: Array, values: Array) -> Array:
    return (matrix @ _widened(values))[:, : values.shape[1]]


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
        return {**result, "shared": _times(self.features.T, values), "voices": along.sum(axis=0)} if shared else result

    def spread(self, coefficients: Coefficients) -> Array:
        result = np.empty_like(self.bias)
        shared = _widened(coefficients["shared"]) if "shared" in coefficients else None
        for rows in blocks(len(result), 256):  # Each block of features is read from memory once.
            features, part = self.features[rows], result[rows]
            np.multiply(self.bias[rows], coefficients["bias"], out=part)
            part += self.stretch[rows] * coefficients["stretch"]
            if shared is not None:
                part += (features @ shared)[:, : part.shape[1]]
            if self.voices.shape[1]:
                weights = features[:, : self.gates] @ coefficients["voices_local"] + coefficients.get("voices", 0)
                part += (weights[:, None, :] @ self.voices[rows])[:, 0]
        return result


class Process:
    """The prior's terms for one model. `groups` gives each column of `features` its term, an index into SHARED."""

    def __init__(self, geometry: Geometry, features: Array, groups: Array, voices: Array | None = None) -> None:
        self.geometry = geometry
        if voices is None:
            voices = np.zeros((geometry.size, 0, geometry.dim), np.float32)
        gates = min(_GATES, int((groups == SHARED.index("smooth")).sum()))
        self.basis = Basis(features, voices, geometry.bias, geometry.stretch, gates)
        self.groups = {"shared": groups, "voices": np.searchsorted([3, 10], np.arange(voices.shape[1]), "right")}

    @classmethod
    def of_model(cls, layout: Layout) -> Process:
        """With only the terms that need no reference speakers."""
        geometry = Geometry(layout)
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

    def condition(self, prior: GpPrior, evidence: Evidence, without: tuple[str, ...] = ()) -> GpPosterior:
        weights = prior.weights(self.speech_frames(evidence)) | dict.fromkeys(without, 0.0)
        return GpPosterior(self, weights, evidence)


def _inverse_factor(matrix: Array) -> Array:
    """The lower triangle W for which W'W inverts a symmetric positive matrix."""
    factor, failed = lapack.spotrf(matrix, lower=True)
    if failed:  # Rounding made it indefinite, which takes extreme weights.
        values, vectors = np.linalg.eigh(matrix.astype(np.float64))
        repaired = (vectors * np.maximum(values, 1e-6 * values[-1])) @ vectors.T
        factor = np.linalg.cholesky(repaired).astype(np.float32)
    return lapack.strtri(factor, lower=True, overwrite_c=True)[0]


def _inner_products(voices: Array) -> Array:
    """(K, K), of voices (n, K, D). A block at a time stays in the cache while it is transposed."""
    result = np.zeros((voices.shape[1],) * 2)
    for rows in blocks(len(voices), 128):
        flat = voices[rows].transpose(1, 0, 2).reshape(len(result), -1)
        result += flat @ flat.T
    return result


class _Blocks:
    """The covariance of local terms and noise among the seen units, which come in block order."""

    def __init__(self, geometry: Geometry, local: Array, weights: Weights, units: Array, counts: Array) -> None:
        width, slots = geometry.blocks.shape[1], geometry.slot[units]
        starts = run_starts(slots // width)
        sizes = np.diff(starts, append=len(units))
        # Every pair of units that share a block, block after block and row after row.
        left = np.repeat(np.arange(len(units)), np.repeat(sizes, sizes))
        right = ranges(np.repeat(starts, sizes), np.repeat(sizes, sizes))
        pairs = (slots * width)[left] + (slots % width)[right]
        # The frames of one token err together. How many tokens there were shows in the frames of
        # the pdf and, less swayed by how long one state lasted, in those of the phone's pdfs.
        pdf, phone, counts = geometry.pdf[units], geometry.phone[units], np.minimum(counts, _MOST_PRECISE)
        by_pdf = np.bincount(pdf, counts)[pdf]
        by_phone = np.bincount(phone, counts)[phone] / np.bincount(phone, counts / by_pdf)[phone]
        roots = (frames.astype(np.float32) ** -0.5 for frames in (by_pdf, by_phone))
        pdf_scale, phone_scale = (root[left] * root[right] for root in roots)
        self.noise = {
            "noise_frame": (left == right) / counts[left],
            "noise_pdf": pdf_scale * geometry.same_pdf.take(pairs),
            "noise_neighbours": phone_scale * geometry.neighbours.take(pairs),
            "noise_phone": phone_scale * geometry.same_phone.take(pairs),
        }
        covariance = local.take(pairs) + sum(weights[name] * term for name, term in self.noise.items())
        self._factors = [
            (slice(start, start + size), _inverse_factor(covariance[end - size * size : end].reshape(size, size)))
            for start, size, end in zip(starts.tolist(), sizes.tolist(), np.cumsum(sizes**2).tolist(), strict=True)
        ]

    def whiten(self, values: Array, transposed: bool = False) -> Array:
        result = np.empty_like(values)
        for rows, factor in self._factors:
            np.dot(factor.T if transposed else factor, values[rows], out=result[rows])
        return result

    def products(self, left: Array, right: Array) -> Array:
        """The inner product of a row of each, for every pair."""
        return np.concatenate([(left[rows] @ right[rows].T).ravel() for rows, _ in self._factors])


class GpPosterior:
    """The process given one speaker's evidence. `mean` is the adapted supervector (U, D)."""

    def __init__(self, process: Process, weights: Weights, evidence: Evidence) -> None:
        geometry = process.geometry
        order = np.argsort(geometry.slot[evidence.units])
        self._process, self._weights, self._units = process, weights, evidence.units[order]
        self._seen = process.basis.rows(self._units)
        self._variances: dict[str, Array | float] = {
            "shared": np.array([weights[name] for name in SHARED], np.float32)[process.groups["shared"], None],
            "voices": np.array([weights[name] for name in VOICES], np.float32)[process.groups["voices"]],
            **{name: weights[name] for name in ("voices_local", "bias", "stretch")},
        }
        # An utterance has offsets of its own, shaped like a speaker's. They average out with time.
        hundreds = process.speech_frames(evidence) / 100
        self._passing = {name: weights[f"noise_{name}"] / hundreds for name in ("shared", "voices")}
        self._local = geometry.local_covariance(weights)
        self._blocks = _Blocks(geometry, self._local, weights, self._units, evidence.counts[order])
        self._factorise()
        self._alpha = self._solve((evidence.sums / evidence.precision)[order])
        self._projected = self._seen.project(self._alpha)
        self.voice_weights = self._variances["voices"] * self._projected["voices"]
        self.mean = process.basis.spread(self._scaled(self._projected)) + self._apply_local(self._units, self._alpha)

    def _scaled(self, coefficients: Coefficients) -> Coefficients:
        return {name: self._variances[name] * values for name, values in coefficients.items()}

    def _in_blocks(self, units: Array, values: Array) -> Array:
        geometry = self._process.geometry
        wide = _widened(values)
        table = np.zeros((geometry.blocks.size, wide.shape[1]), np.float32)
        table[geometry.slot[units]] = wide
        return table.reshape(*geometry.blocks.shape, -1)

    def _apply_local(self, units: Array, values: Array) -> Array:
        """(U, D): the local covariance times `values`, which are zero outside `units`."""
        geometry = self._process.geometry
        table = self._in_blocks(units, values)
        for block in np.unique(geometry.slot[units] // table.shape[1]).tolist():
            table[block] = self._local[block] @ table[block]
        return table.reshape(-1, table.shape[2])[geometry.slot, : geometry.dim]

    def _factorise(self) -> None:
        """In whitened rows: the shared features, and the voices less what those can explain."""
        roots = {
            name: np.sqrt(self._variances[name] * np.float32(1 + passing)) for name, passing in self._passing.items()
        }
        features = self._blocks.whiten(self._seen.features)
        features *= roots["shared"].T
        gram = features.T @ features
        gram[np.diag_indices_from(gram)] += 1
        # With F these features, the whitened covariance I + F F' has the inverse I - Q Q'.
        self._features, self._root = features, _inverse_factor(gram)  # Q is F times this one's transpose.
        count, size, dim = self._seen.voices.shape
        if size:
            whitened = self._blocks.whiten(self._seen.voices.reshape(count, -1))
            self._voices = whitened.reshape(count, size, dim)
            self._cross = (self._root @ (features.T @ whitened)).reshape(-1, size, dim)
            own, explained = map(_inner_products, (self._voices, self._cross))
            outer = np.outer(roots["voices"], roots["voices"])
            values, vectors = np.linalg.eigh(outer * (own - explained))
            self._voice_inverse = (outer * ((vectors / (1 + np.maximum(values, 0))) @ vectors.T)).astype(np.float32)

    def _precondition(self, values: Array) -> Array:
        """Apply the inverse covariance of all terms but the coupled ones."""
        rest = self._blocks.whiten(values)
        shared = self._root @ _times(self._features.T, rest)
        if self._seen.voices.shape[1]:
            along = (self._voices @ rest[:, :, None]).sum(axis=(0, 2)) - (self._cross @ shared[:, :, None]).sum(
                axis=(0, 2)
            )
            weights = self._voice_inverse @ along
            rest -= weights @ self._voices
            shared -= weights @ self._cross
        rest -= _times(self._features, self._root.T @ shared)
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
        products = self._blocks.products(adjoint, self._alpha)
        for name, term in self._blocks.noise.items():
            result[name] = -weights[name] * float(np.vdot(products, term))
        return result


def smoother(layout: Layout, process: Process) -> Callable[[Stats], Array]:
    """Estimates supervectors with `process`, which has only the terms that need no other speaker."""

    def estimate(stats: Stats) -> Array:
        evidence = layout.evidence(stats, FLOOR)
        return (
            process.condition(SUPERVISED, evidence).mean if len(evidence.units) else np.zeros(layout.shape, np.float32)
        )

    return estimate
