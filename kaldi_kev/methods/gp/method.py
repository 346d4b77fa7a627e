"""The priors of EV, PPCA, KRR, EDT and MAP, summed into one Gaussian process."""

from __future__ import annotations

import functools
import logging
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import option
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.scratch import Stack
from kaldi_kev.core.stats import Speech, Stats
from kaldi_kev.methods.base import (
    UNSUPERVISED_HELP,
    Learned,
    References,
    SpaceMethod,
    Update,
    without_silence,
    without_space,
)
from kaldi_kev.methods.gp import cross_validation, prior
from kaldi_kev.methods.gp.geometry import Geometry
from kaldi_kev.methods.gp.prior import TERMS, GpPrior
from kaldi_kev.methods.gp.process import FLOOR, Process
from kaldi_kev.methods.layout import Evidence, Layout
from kaldi_kev.methods.subspace import eigenspace, supervectors
from kaldi_kev.methods.subspace.eigenspace import VOICES_HELP, LinearOptions
from kaldi_kev.methods.subspace.left_out_speakers import FOLDS, Pool

logger = logging.getLogger(__name__)

DISTRUST = 0.5  # See cross_validation.fit. From 0.4 to 1 did about equally well on left-out reference speakers.
_OVERSHOOT, _LONGEST, _SILENCE_TAU = 1.15, 2.0, 20.0  # See _unsupervised_step_scale; chosen on the same speakers.
_CORRELATED_RANK = 96
_DEFAULT_PRIORS = {"supervised": prior.SUPERVISED, "unsupervised": prior.UNSUPERVISED}  # by their names in a space
_MOST_UNITS = 200000  # Each fold has a whole space in memory, so a large model uses fewer of them.
_ENOUGH_LEFT_OUT = 100  # speakers


@dataclass(frozen=True, kw_only=True)
class GpOptions(LinearOptions):
    """The settings of `gp`."""

    unsupervised: bool = option(False, UNSUPERVISED_HELP)
    num_eigenvoices: int = option(0, VOICES_HELP.format(20), training=True, least=0, ignored=without_space)
    fit_steps: int = option(
        120,
        "Steps of cross-validation that fit each prior; 0 keeps the default weights",
        training=True,
        least=0,
        ignored=without_space,
    )
    adapt_silence: bool = option(True, "Put silence into the supervector too", training=True, ignored=without_silence)
    weight_prior: float = option(
        1.0, "Multiplies the fitted precision of the eigenvoices' weights", above=0, ignored=without_space
    )
    without: str = option(
        "",
        "Terms to leave out, separated by slashes; a prefix stands for all that have it",
        ignored=lambda run: set(run.options.dropped()) <= {*prior.FROM_SPEAKERS, "noise_voices"} and without_space(run),
    )

    def __post_init__(self) -> None:
        self.dropped()

    def dropped(self) -> tuple[str, ...]:
        known = [term for term in TERMS if term != "noise_frame"]
        prefixes = tuple(prefix.replace("-", "_") for prefix in self.without.split("/") if prefix)
        if not all(any(term.startswith(prefix) for term in known) for prefix in prefixes):
            raise UsageError(f"--without={self.without}: no such term; choose among {', '.join(known)}")
        return tuple(term for term in known if term.startswith(prefixes))


def correlated_features(stack: Stack, speakers: Array) -> Array:
    """Factor the covariance of units' offsets over speakers as about F F', and return F (U, rank).

    A randomised SVD, in three passes over the supervectors.
    """

    def block(units: slice) -> Array:
        values = stack.get_units(units).transpose(1, 0, 2)[:, speakers]
        values -= values.mean(axis=1, keepdims=True)
        return values.reshape(len(values), -1)

    width = len(speakers) * stack.shape[2]
    rank = min(_CORRELATED_RANK, width, stack.shape[1])
    directions = np.random.default_rng(0).standard_normal((width, min(rank + 16, width))).astype(np.float32)
    for _ in range(2):
        product = sum(values.T @ (values @ directions) for values in map(block, stack.unit_blocks()))
        directions = np.linalg.qr(product)[0]
    features = np.concatenate([block(units) @ directions for units in stack.unit_blocks()]) / np.float32(np.sqrt(width))
    return features @ np.linalg.eigh(features.T @ features)[1][:, ::-1][:, :rank]


def _left_out_episodes(
    layout: Layout,
    references: References,
    stack: Stack,
    gram: Array,
    base: Process,
    pool: Pool,
    size: int,
) -> list[cross_validation.Planned]:
    episodes, everyone = [], np.arange(len(stack))
    folds = min(FOLDS, len(stack)) if len(stack) > 2 else 0
    for fold in range(folds):
        if fold * len(stack) >= _ENOUGH_LEFT_OUT * folds or (fold and (fold + 1) * layout.size > _MOST_UNITS):
            break
        others = everyone[everyone % folds != fold]
        if not len(eigenspace.spectrum(gram[np.ix_(others, others)])[0]):
            continue
        space = eigenspace.principal(stack, gram, 0, size, others)
        process = base.extended(correlated_features(stack, others), space.voices.transpose(1, 0, 2))
        origin = np.float32(pool.shift) * space.mean
        for speaker in everyone[fold::folds][:_ENOUGH_LEFT_OUT]:
            parts = functools.partial(references.parts, speaker)
            episodes += cross_validation.episodes_of(layout, process, pool, origin, parts)
    return episodes


def _unsupervised_step_scale(seen: Array, evidence: Evidence, quiet: Array) -> tuple[float, Array]:
    """Lengthen the unsupervised prior's cautious step. Return a factor for speech, and offsets for `quiet` units.

    The prior keeps wrong labels out of the direction of the step, but also shortens it. So its
    length is set by maximum likelihood, and a little beyond, since a first pass picks labels that
    suit the SI model. That scales whatever memory is left too, hence the limit. Silence is mostly
    labelled right, so MAP refines it.
    """
    speech = seen * ~quiet[:, None]
    best = float(np.vdot(speech, evidence.sums)) / max(float(np.vdot(speech, evidence.precision * speech)), 1e-20)
    refined = (evidence.sums - evidence.precision * seen) / (evidence.precision + _SILENCE_TAU)
    return min(max(_OVERSHOOT * best, 1.0), _LONGEST), refined[quiet]


class GaussianProcess(SpaceMethod[GpOptions]):
    """The default method: a speaker's means are the posterior mean of a Gaussian process."""

    Options = GpOptions
    needs_space = False
    second_space: ClassVar = {"fit_steps": 0}  # The default weights do as well there.

    @classmethod
    def learn(cls, layout: Layout, references: References, options: GpOptions) -> Learned:
        base = Process.of_model(layout)
        stack = supervectors.estimate(layout, references, options, base)
        gram, pool = eigenspace.gram_matrix(stack), Pool(layout, references)
        priors = dict(_DEFAULT_PRIORS)
        size = eigenspace.how_many(options.num_eigenvoices, 20, len(eigenspace.spectrum(gram)[0]))
        episodes = _left_out_episodes(layout, references, stack, gram, base, pool, size) if options.fit_steps else []

        def fit(name: str) -> tuple[GpPrior, float]:
            distrust = 0.0 if name == "supervised" else DISTRUST
            return cross_validation.fit(priors[name], episodes, options.fit_steps, distrust, f"{name} prior")

        if episodes:
            for name, (fitted, gain) in zip(priors, list(ordered_map(fit, priors, references.threads)), strict=True):
                logger.info("The %s prior gains %.4f per frame on left-out speakers' other speech", name, gain)
                priors[name] = fitted
        elif options.fit_steps:
            logger.warning("Too few reference speakers or frames to fit the prior: keeping its default weights")
        del episodes[:]
        space = eigenspace.principal(stack, gram, size, size)
        space = eigenspace.mles(layout, references, space, options.mles_iters, options.mles_tau)
        process = base.extended(correlated_features(stack, np.arange(len(stack))), space.voices.transpose(1, 0, 2))
        return {
            **{name: fitted.to_array() for name, fitted in priors.items()},
            "mean": np.float32(pool.shift) * space.mean,
            "features": np.asarray(process.features),
            "groups": process.groups["shared"].astype(np.int32),
            "voices": process.voices,
            "eigenvalues": space.eigenvalues,
            "coordinates": space.coordinates,
        }

    def prepare(self) -> None:
        size, dim = self.layout.shape
        if self.space:
            features = self.learned("features", size, None)
            groups = self.learned("groups", features.shape[1])
            voices = self.learned("voices", size, None, dim)[:, : self.options.num_eigenvoices or None]
            self.process = Process(Geometry(self.layout), features, groups, voices)
            self._priors = {name: GpPrior.from_array(self.learned(name, 1 + len(TERMS), 2)) for name in _DEFAULT_PRIORS}
            mean = self.learned("mean", size, dim)
            self.mean = mean if mean.any() else None
        else:
            self.process = Process.of_model(self.layout)
            self._priors = _DEFAULT_PRIORS

    @property
    def prior(self) -> GpPrior:
        fitted = self._priors["unsupervised" if self.options.unsupervised else "supervised"]
        levels = fitted.levels - np.log(self.options.weight_prior) * np.char.startswith(TERMS, "voices")
        return replace(fitted, levels=levels)

    def eigenvoices(self) -> tuple[Array, Array]:
        """Give the prior's mean, which is only as much of the speakers' mean as `Pool.shift` trusts, and the voices."""
        return self.learned("mean", *self.layout.shape), self.process.voices.transpose(1, 0, 2)

    def supervector_at(self, weights: Array) -> Array:
        raise KevError(
            "eigenvoices are only one of gp's terms, so the weights do not determine a model; "
            "for the part that they do, use Space.mean and Space.eigenvoices"
        )

    def share(self) -> None:
        if self.process.keeps_smooth:
            self.process.geometry.kept_smooth  # noqa: B018

    def _supervector(self, stats: Stats, units: Array | None = None) -> tuple[Array, Array]:
        """Estimate the supervector, or its rows at ascending `units`, and the weights. All are 0 without evidence."""
        evidence = self.layout.evidence(stats, FLOOR)
        silent = self.process.geometry.silent
        rows = np.arange(len(silent)) if units is None else units
        if not len(evidence.units):
            return np.zeros((len(rows), self.gmm.dim), np.float32), np.zeros(self.process.voices.shape[1])
        if self.mean is not None:
            evidence = evidence.about(self.mean)
        posterior = self.process.condition(self.prior, evidence, self.options.dropped())
        offsets = posterior.mean() if units is None else posterior.mean_of(units)
        weights = posterior.voice_weights
        if self.options.unsupervised:
            quiet = silent[evidence.units]
            step, more = _unsupervised_step_scale(posterior.mean_of_seen(), evidence, quiet)
            _, places, among = np.intersect1d(rows, evidence.units[quiet], assume_unique=True, return_indices=True)
            offsets[places] += more[among]
            offsets *= np.where(silent[rows], np.float32(1), np.float32(step))[:, None]
            weights = weights * step
        if self.mean is not None:
            offsets += self.mean if units is None else self.mean[units]
        return offsets, weights

    def update(self, stats: Stats, speech: Speech | None) -> Update:
        supervector, weights = self._supervector(stats)
        return Update(self.layout.offsets(supervector), weights)

    def offsets_of(self, gaussians: Array, stats: Stats, speech: Speech | None) -> Array:
        if self.needs_frames:
            return super().offsets_of(gaussians, stats, speech)

        def rows(units: Array) -> Array:
            distinct, places = np.unique(units, return_inverse=True)
            return self._supervector(stats, distinct)[0][places]

        return self.layout.offsets_of(gaussians, rows)
