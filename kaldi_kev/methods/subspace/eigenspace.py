"""Linear speaker spaces: PCA through the Gram matrix, MLED for weights, and MLES for the space."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import option
from kaldi_kev.core.scratch import Stack
from kaldi_kev.core.stats import Stats
from kaldi_kev.methods.base import References, Situation, SpaceOptions, without_space
from kaldi_kev.methods.layout import Evidence, Layout

logger = logging.getLogger(__name__)

VOICES_HELP = "Eigenvoices to keep; 0 for {}, or as many as the speakers allow. Adapting may use fewer"
ROBUST_HELP = "Interpolate with the SI model, by a weight estimated jointly"
PRIOR_HELP = "Strength, in frames, of the prior on a speaker's weights; 0 for maximum likelihood"
COUNTS = (10, 20, 40, 80)  # of eigenvoices or references, to be tried
PRIORS = (2.5, 5.0, 10.0, 20.0, 40.0, 80.0, 160.0)


def without_mles(run: Situation) -> str:
    return without_space(run) if run.options.mles_iters else "there is no MLES without --mles-iters"


@dataclass(frozen=True, kw_only=True)
class LinearOptions(SpaceOptions):
    """The settings of methods that learn a linear eigenspace."""

    num_eigenvoices: int = option(0, VOICES_HELP.format(40), training=True, least=0, tried=COUNTS)
    mles_iters: int = option(
        0, "Iterations of MLES after PCA", training=True, least=0, most=1000, ignored=without_space
    )
    mles_tau: float = option(10.0, "Frames that hold each MLES step back", training=True, above=0, ignored=without_mles)


@dataclass(frozen=True)
class Eigenspace:
    """A linear speaker space. Reference i is about `mean + coordinates[i] @ voices`; coordinates have variance 1."""

    mean: Array  # (U, D)
    voices: Array  # (K, U, D), orthogonal, each as long as its standard deviation
    coordinates: Array  # (N, K)
    eigenvalues: Array  # variances of all directions, not only the K kept


def combine(weights: Array, basis: Array) -> Array:
    """Add up supervectors (K, U, D) with `weights` (..., K)."""
    return np.tensordot(weights.astype(np.float32), basis, 1)


def solve(matrix: Array, vector: Array) -> Array:
    """Find the shortest solution of a symmetric system, which may be singular."""
    return np.linalg.pinv(matrix, rcond=1e-6, hermitian=True) @ vector


def spectrum(gram: Array) -> tuple[Array, Array]:
    """Centre a Gram matrix, and find its eigenvalues and eigenvectors: descending, and without null ones."""
    centred = gram - gram.mean(axis=0) - gram.mean(axis=1)[:, None] + gram.mean()
    values, vectors = np.linalg.eigh(centred)
    keep = np.flatnonzero(values > 1e-6 * np.abs(gram).max())[::-1][: len(gram) - 1]
    values, vectors = values[keep], vectors[:, keep]
    return values, vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(keep))])


def how_many(asked: int, usual: int, available: int) -> int:
    if not available:
        raise KevError("the reference speakers do not differ; give at least two, with different speech")
    if asked > available:
        logger.warning("Keeping %d eigenvoices, not %d: the reference speakers span no more", available, asked)
    return min(asked or usual, available)


def gram_matrix(stack: Stack) -> Array:
    gram = np.zeros((len(stack), len(stack)))
    for units in stack.unit_blocks():
        block = stack.get_units(units).reshape(len(stack), -1)
        gram += block @ block.T
    return gram


def mix(stack: Stack, weights: Array) -> Array:
    """Combine the N speakers' supervectors by each row of `weights` (n, N), into (n, U, D)."""
    result = np.empty((len(weights), *stack.shape[1:]), np.float32)
    for units in stack.unit_blocks():
        result[:, units] = combine(weights, stack.get_units(units))
    return result


def principal(stack: Stack, gram: Array, asked: int, usual: int, speakers: Array | None = None) -> Eigenspace:
    """Do PCA of the supervectors, or of those of some `speakers`."""
    speakers = np.arange(len(stack)) if speakers is None else speakers
    values, vectors = spectrum(gram[np.ix_(speakers, speakers)])
    count = len(speakers)
    size = how_many(asked, usual, len(values))
    weights = np.zeros((1 + size, len(stack)))
    weights[0, speakers] = 1 / count
    weights[1:, speakers] = vectors[:, :size].T / np.sqrt(count)
    basis = mix(stack, weights)
    return Eigenspace(basis[0], basis[1:], vectors[:, :size] * np.sqrt(count), values / count)


def mled(mean: Array, voices: Array, evidence: Evidence, prior: float) -> Array:
    """Estimate a speaker's weights by MLED (Kuhn et al., 2000), under a prior of `prior` frames."""
    matrix, vector = evidence.about(mean).quadratic(voices)
    return solve(matrix + prior * np.eye(len(voices)), vector)


def fit_basis(layout: Layout, basis: Array, evidence: Iterable[Evidence], weights: Array, tau: float) -> Array:
    """Do the M-step of MLES: fit the basis (K, U, D) to speakers with these weights (N, K).

    Each unit and dimension is one weighted least-squares problem. `tau` frames pull the answer
    towards the present basis; such a step cannot lower the likelihood either.
    """
    size = len(basis)
    precision = np.zeros((len(weights), layout.size, layout.gmm.dim if layout.tied else 1), np.float32)
    targets = np.zeros((layout.size, layout.gmm.dim, size), np.float32)
    for speaker, one in enumerate(evidence):
        precision[speaker, one.units] = one.precision
        targets[one.units] += one.sums[:, :, None] * weights[speaker].astype(np.float32)
    products = np.einsum("ik,il->ikl", weights, weights)
    result = np.empty_like(basis)
    for units in blocks(layout.size, 2**21 // (size * size * precision.shape[2])):
        matrices = np.tensordot(precision[:, units], products, (0, 0)) + tau * np.eye(size)
        vectors = targets[units] + tau * np.moveaxis(basis[:, units], 0, -1)
        if layout.tied:
            solved = np.linalg.solve(matrices, vectors[..., None])[..., 0]
        else:
            solved = np.linalg.solve(matrices[:, 0], vectors.transpose(0, 2, 1)).transpose(0, 2, 1)
        result[:, units] = np.moveaxis(solved, -1, 0)
    return result


def standardise(mean: Array, voices: Array, coordinates: Array) -> Eigenspace:
    """Rotate a space so that its voices are orthogonal, and its speakers' coordinates centred and uncorrelated."""
    centre = coordinates.mean(axis=0)
    count = len(coordinates)
    centred = coordinates - centre
    flat = voices.reshape(len(voices), -1)
    values, vectors = spectrum(centred @ (flat @ flat.T) @ centred.T)
    values = values[: len(voices)]
    vectors = vectors[:, : len(voices)]
    rotation = vectors.T @ centred / np.sqrt(count)
    return Eigenspace(
        mean + combine(centre, voices), combine(rotation, voices), vectors * np.sqrt(count), values / count
    )


def mles(layout: Layout, references: References, space: Eigenspace, iterations: int, tau: float) -> Eigenspace:
    """Re-estimate the space from the statistics themselves (Nguyen, Wellekens and Junqua, 1999)."""
    if not iterations:
        return space
    basis = np.concatenate([space.mean[None], space.voices])

    def locate(stats: Stats) -> tuple[Array, float, float]:
        evidence = layout.evidence(stats)
        weights = np.append(1, mled(basis[0], basis[1:], evidence, 0))
        return weights, evidence.gain(combine(weights, basis)), float(evidence.counts.sum())

    for iteration in range(iterations):
        weights, gains, frames = zip(*references.map("MLES", locate), strict=True)
        logger.info("MLES iteration %d starts from a gain of %.5f per frame", iteration + 1, sum(gains) / sum(frames))
        basis = fit_basis(layout, basis, references.map("MLES", layout.evidence), np.array(weights), tau)
    return standardise(basis[0], basis[1:], np.array(weights)[:, 1:])


def learn(layout: Layout, references: References, stack: Stack, options: LinearOptions) -> Eigenspace:
    """Learn a space by PCA, and then by MLES if the options ask for it."""
    space = principal(stack, gram_matrix(stack), options.num_eigenvoices, 40)
    return mles(layout, references, space, options.mles_iters, options.mles_tau)
