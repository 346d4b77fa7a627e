"""The Gaussian process over supervectors: its posterior mean, and that mean's derivatives.

The covariance has three kinds of term, each handled in the cheapest exact way:

- local terms and the noise form small blocks, which are inverted one by one;
- shared terms (low-rank, alike in all dimensions) and eigenvoices join by Woodbury's identity;
- coupled terms are weak, so conjugate gradients add them in a few steps.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.methods.gp.geometry import SMALL, Geometry, Rows
from kaldi_kev.methods.gp.local import SeenBlocks, inverse_factor
from kaldi_kev.methods.gp.prior import COUPLED, LOCAL, SHARED, VOICES, GpPrior
from kaldi_kev.methods.layout import Evidence, Layout

FLOOR = 0.15  # frames: Gaussians with less are left out of the evidence
_GATES = 64  # smooth features along which the eigenvoices' weights may vary
_SWEEP = 1024  # units at a time, in a pass over all of them
_TOLERANCE = 2e-4  # of the residual's energy

Weights = Mapping[str, float]
Coefficients = dict[str, Array]


def _widened(values: Array) -> Array:
    """Pad with zero columns up to a multiple of 8. BLAS multiplies by 40 columns twice as fast as by 39."""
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

    def project(self, values: Array, *, shared: bool = True) -> Coefficients:
        """Apply the transposed maps to offsets (n, D), which gives coefficients."""
        along = (self.voices @ values[:, :, None])[:, :, 0]
        result = {
            "voices_local": self.features[:, : self.gates].T @ along,
            "bias": np.einsum("nd,nd->d", self.bias, values),
            "stretch": np.einsum("nd,nd->d", self.stretch, values),
        }
        return {**result, "shared": _times(self.features.T, values), "voices": along.sum(axis=0)} if shared else result

    def offsets(self, coefficients: Coefficients) -> Array:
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
    """The prior's terms for one model. `groups` gives each column of `features` its term, an index into SHARED.

    Without `features` it has only the terms that need no reference speakers. `voices` are (U, K, D).
    """

    def __init__(
        self,
        geometry: Geometry,
        features: Array | None = None,
        groups: Array | None = None,
        voices: Array | None = None,
    ) -> None:
        self.geometry = geometry
        self._is_own = features is None
        self.features = Rows(geometry.size, geometry.features) if features is None else features
        self.voices = np.zeros((geometry.size, 0, geometry.dim), np.float32) if voices is None else voices
        if groups is None:
            terms = [SHARED.index(name) for name in ("smooth", "linear", "silence")]
            groups = np.repeat(terms, [geometry.smooth_rank, geometry.dim + 1, 1])
        self._gates = min(_GATES, int((groups == SHARED.index("smooth")).sum()))
        self.groups = {"shared": groups, "voices": np.searchsorted([3, 10], np.arange(self.voices.shape[1]), "right")}

    @classmethod
    def of_model(cls, layout: Layout) -> Process:
        return cls(Geometry(layout))

    @property
    def keeps_smooth(self) -> bool:
        """Whether going over all units uses the geometry's kept features, which are made on first use."""
        return self._is_own and self.geometry.size > SMALL

    def basis(self, units: Array | slice) -> Basis:
        """Gather the far-reaching terms of some units. A slice is part of a pass over all units, and is not copied."""
        if isinstance(units, slice) and self.keeps_smooth:
            features = self.geometry.features(np.arange(units.start, units.stop), from_kept=True)
        else:
            features = self.features[units]
        affine = self.geometry.affine[units]
        return Basis(features, self.voices[units], affine[:, 0], affine[:, 1], self._gates)

    def extended(self, correlated: Array, voices: Array) -> Process:
        """Add the reference speakers' terms: features (U, rank), strongest first, and voices (U, K, D)."""
        own = len(self.groups["shared"])
        features = np.empty((self.geometry.size, own + correlated.shape[1]), np.float32)
        for part in blocks(len(features), _SWEEP):
            features[part, :own] = self.basis(part).features
        features[:, own:] = correlated
        groups = SHARED.index("correlated") + (np.arange(correlated.shape[1]) >= 12)
        return Process(self.geometry, features, np.append(self.groups["shared"], groups), voices)

    def speech_frames(self, evidence: Evidence) -> float:
        return max(float(evidence.counts[~self.geometry.silent[evidence.units]].sum()), 1.0)

    def condition(self, prior: GpPrior, evidence: Evidence, without: tuple[str, ...] = ()) -> GpPosterior:
        weights = prior.weights(self.speech_frames(evidence)) | dict.fromkeys(without, 0.0)
        return GpPosterior(self, weights, evidence)


def _inner_products(voices: Array) -> Array:
    """Compute the Gram matrix (K, K) of voices (n, K, D), in blocks that stay in the cache."""
    result = np.zeros((voices.shape[1],) * 2)
    for rows in blocks(len(voices), 128):
        flat = voices[rows].transpose(1, 0, 2).reshape(len(result), -1)
        result += flat @ flat.T
    return result


class GpPosterior:
    """The process given one speaker's evidence. Its mean is the adapted supervector."""

    def __init__(self, process: Process, weights: Weights, evidence: Evidence) -> None:
        geometry = process.geometry
        order = np.argsort(geometry.slot[evidence.units])
        self._process, self._weights, self._units = process, weights, evidence.units[order]
        self._seen = process.basis(self._units)
        self._variances: dict[str, Array | float] = {
            "shared": np.array([weights[name] for name in SHARED], np.float32)[process.groups["shared"], None],
            "voices": np.array([weights[name] for name in VOICES], np.float32)[process.groups["voices"]],
            **{name: weights[name] for name in COUPLED},
        }
        # An utterance has offsets of its own, shaped like a speaker's. They average out with time.
        hundreds = process.speech_frames(evidence) / 100
        self._passing = {name: weights[f"noise_{name}"] / hundreds for name in ("shared", "voices")}
        self._blocks = SeenBlocks(geometry, weights, self._units, evidence.counts[order])
        self._factorise()
        self._alpha = self._solve((evidence.sums / evidence.precision)[order])
        self._projected = self._seen.project(self._alpha)
        self.voice_weights = self._variances["voices"] * self._projected["voices"]
        self._coefficients = self._scaled(self._projected)
        self._local_mean = self._blocks.to_members(self._alpha)

    def mean_of(self, units: Array, basis: Basis | None = None) -> Array:
        """Compute the posterior mean (n, D) at any units. `basis` is theirs, if the caller has it."""
        mean = (basis or self._process.basis(units)).offsets(self._coefficients)
        inside, places = self._blocks.places(units)
        mean[inside] += self._local_mean[places]
        return mean

    def mean_of_seen(self) -> Array:
        """Compute the posterior mean (S, D) at the evidence's own units."""
        return self.mean_of(self._units, self._seen)[np.argsort(self._units)]

    def mean(self) -> Array:
        """Compute the posterior mean (U, D) at all units."""
        geometry = self._process.geometry
        mean = np.empty((geometry.size, geometry.dim), np.float32)
        for part in blocks(geometry.size, _SWEEP):
            mean[part] = self.mean_of(np.arange(part.start, part.stop), self._process.basis(part))
        return mean

    def _scaled(self, coefficients: Coefficients) -> Coefficients:
        return {name: self._variances[name] * values for name, values in coefficients.items()}

    def _factorise(self) -> None:
        """Factor the shared terms, and then what they leave of the voices, for Woodbury's identity."""
        roots = {
            name: np.sqrt(self._variances[name] * np.float32(1 + passing)) for name, passing in self._passing.items()
        }
        features = self._blocks.whiten(self._seen.features)
        features *= roots["shared"].T
        gram = features.T @ features
        gram[np.diag_indices_from(gram)] += 1
        # With F these features, the whitened covariance I + F F' has the inverse I - Q Q'.
        self._features, self._root = features, inverse_factor(gram)  # Q is F times the root's transpose.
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
            along = (self._voices @ rest[:, :, None]).sum(axis=(0, 2))
            along -= (self._cross @ shared[:, :, None]).sum(axis=(0, 2))
            weights = self._voice_inverse @ along
            rest -= weights @ self._voices
            shared -= weights @ self._cross
        rest -= _times(self._features, self._root.T @ shared)
        return self._blocks.whiten(rest, transposed=True)

    def _solve(self, values: Array) -> Array:
        """Apply the whole inverse covariance, by conjugate gradients."""
        solution = np.zeros_like(values)
        residual = values
        direction, known = self._precondition(values), values  # `known`: uncoupled covariance @ direction
        first = energy = float(np.vdot(residual, direction))
        for _ in range(25):
            product = known + self._seen.offsets(self._scaled(self._seen.project(direction, shared=False)))
            curvature = float(np.vdot(direction, product))
            if not (energy > 0 and curvature > 0):
                break
            solution += energy / curvature * direction
            residual = residual - energy / curvature * product
            step = self._precondition(residual)
            previous = energy
            energy = float(np.vdot(residual, step))
            if energy <= _TOLERANCE * first:
                break
            direction = step + energy / previous * direction
            known = residual + energy / previous * known
        return solution

    def gradient(self, units: Array, slope: Array, basis: Basis | None = None) -> dict[str, float]:
        """Differentiate a function of `mean_of(units, basis)` by each log weight, given its `slope` by that mean."""
        process, weights = self._process, self._weights
        outer = (basis or process.basis(units)).project(slope)
        local_slope = self._blocks.table(units, slope)
        adjoint = self._solve(self._seen.offsets(self._scaled(outer)) + self._blocks.from_members(local_slope))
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
        products = self._blocks.against_members(self._alpha, local_slope - self._blocks.table(self._units, adjoint))
        for name in LOCAL:
            result[name] = weights[name] * float((products * self._blocks.kernels[name]).sum())
        products = self._blocks.products(adjoint, self._alpha)
        for name, term in self._blocks.noise.items():
            result[name] = -weights[name] * float(np.vdot(products, term))
        return result
