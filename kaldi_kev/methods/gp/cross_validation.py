"""Fits the Gaussian process's weights by cross-validation on the reference speakers.

An episode adapts on some of a speaker's utterances, with a space learned without that speaker,
and scores the others. Stochastic gradient ascent raises that score.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.progress import tracked
from kaldi_kev.core.stats import Stats, total
from kaldi_kev.methods.gp.prior import FROM_SPEAKERS, TERMS, GpPrior
from kaldi_kev.methods.gp.process import FLOOR, Process
from kaldi_kev.methods.layout import Evidence, Layout
from kaldi_kev.methods.subspace.left_out_speakers import Pool, split, spoken_parts

_SILENCE_WEIGHT = 0.2
_LEAST_FRAMES = 10
_MOST_FRAMES = 10000  # Beyond this the prior hardly matters, and episodes are slow.
_LEVEL_RATE = 0.2  # Adam's first step for a log weight
_SLOPE_RATE = 0.04  # and for its slope with the amount of speech
_REACH = 5.0  # how far a log weight may move from where it starts


@dataclass(frozen=True)
class Episode:
    """One trial of cross-validation: the speech to adapt on, and the same speaker's other speech to score."""

    process: Process
    known: Evidence
    unknown: Evidence
    terms: Sequence[str] = TERMS  # those that it says anything about


Planned = tuple[float, Callable[[], Episode]]  # the frames that it adapts on, and what loads it


def episodes_of(
    layout: Layout, process: Process, pool: Pool, origin: Array, parts: Callable[[], Sequence[Stats]]
) -> list[Planned]:
    """Plan one speaker's episodes. `origin` is the prior's mean, and `parts` loads the statistics."""
    acoustics = layout.acoustics

    def load(choice: int) -> Episode:
        known, unknown = split(acoustics, parts(), choice)
        whole = layout.evidence(total([known, unknown]))
        centre = origin[whole.units] + pool.without(whole)

        def centred(stats: Stats) -> Evidence:
            own = layout.evidence(stats, FLOOR)
            offsets = centre[np.searchsorted(whole.units, own.units)]
            return replace(own, sums=own.sums - own.precision * offsets)

        return Episode(process, centred(known), centred(unknown), TERMS if count > 1 else FROM_SPEAKERS)

    count = len(spoken_parts(acoustics, parts()))
    episodes: list[Planned] = []
    for choice in range(max(count, 2)):
        known, unknown = (
            acoustics.speech_frames(stats.where(stats.counts > FLOOR)) for stats in split(acoustics, parts(), choice)
        )
        if min(known, unknown) >= _LEAST_FRAMES and known <= _MOST_FRAMES:
            episodes.append((known, functools.partial(load, choice)))
    return episodes


def _score(process: Process, evidence: Evidence, units: Array, mean: Array) -> tuple[float, Array]:
    """Score a supervector whose rows at `units` are `mean`: its gain per frame, and the derivative by those rows."""
    weights = np.where(process.geometry.silent[evidence.units], _SILENCE_WEIGHT, 1).astype(np.float32)[:, None]
    weights /= process.speech_frames(evidence)
    weighted = Evidence(np.searchsorted(units, evidence.units), evidence.precision * weights, evidence.sums * weights)
    slope = np.zeros_like(mean)
    slope[weighted.units] = weighted.about(mean).sums
    return weighted.gain(mean), slope


def fit(
    start: GpPrior, episodes: Sequence[Planned], steps: int, distrust: float = 0.0, task: str = "prior"
) -> tuple[GpPrior, float]:
    """Fit a prior to episodes, and return it with its mean gain per frame over the last of them.

    What adaptation gains on the very frames that it saw, beyond its gain on others, is memory
    of their labels. If the labels come from a first pass, that memory cements its errors;
    `distrust` is the price put on it.
    """
    sizes = [frames for frames, _ in episodes]
    span = (float(np.quantile(sizes, 0.05)), float(np.quantile(sizes, 0.95)))
    centre = GpPrior(start.levels, start.slopes, span).amount(np.sqrt(span[0] * span[1]))
    first = np.array([start.levels + centre * start.slopes, start.slopes])  # about the centre, the two are independent
    point = first.copy()
    momentum = np.zeros_like(first)
    energy = np.zeros_like(first)
    order = np.random.default_rng(0).permutation(len(episodes))
    gains = []
    for step in tracked(task, range(steps), steps):
        prior = GpPrior(point[0] - centre * point[1], point[1], span)
        episode = episodes[order[step % len(order)]][1]()
        process, known, unknown = episode.process, episode.known, episode.unknown
        posterior = process.condition(prior, known)
        units = np.union1d(known.units, unknown.units) if distrust else unknown.units
        basis = process.basis(units)
        mean = posterior.mean_of(units, basis)
        gain, slope = _score(process, unknown, units, mean)
        gains.append(gain)
        if distrust:
            slope += distrust * (slope - _score(process, known, units, mean)[1])
        derivatives = posterior.gradient(units, slope, basis)
        amount = prior.amount(process.speech_frames(known)) - centre
        informed = [derivatives[term] if term in episode.terms else 0.0 for term in TERMS]
        gradient = np.nan_to_num(np.outer([1, amount], informed))
        momentum += 0.3 * (gradient - momentum)  # Adam, with a rate that falls to zero
        energy += 0.03 * (gradient**2 - energy)
        rates = np.array([[_LEVEL_RATE], [_SLOPE_RATE]]) * (1 - step / steps)
        point += rates * momentum / np.sqrt(energy / (1 - 0.97 ** (step + 1)) + 1e-12)
        point = np.array([np.clip(point[0], first[0] - _REACH, first[0] + _REACH), np.clip(point[1], -1, 1)])
    return GpPrior(point[0] - centre * point[1], point[1], span), float(np.mean(gains[steps // 2 :]))
