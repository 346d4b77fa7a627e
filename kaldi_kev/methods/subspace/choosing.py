"""Chooses a method's settings by leaving reference speakers out.

A space is learnt without some speakers. Each of those is adapted on a part of their speech, and scored by the
log-likelihood that their other speech gains. An option is chosen if it declares the values to be `tried`. From its
default, or else the middle value, each option in turn moves to a neighbouring one while the score clearly rises.
"""

from __future__ import annotations

import dataclasses
import functools
import logging
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.options import fields_of
from kaldi_kev.core.progress import tracked
from kaldi_kev.core.scratch import Stack
from kaldi_kev.core.stats import Stats, total
from kaldi_kev.methods.base import EngineMethod, References
from kaldi_kev.methods.layout import Acoustics, Layout
from kaldi_kev.methods.subspace.left_out_speakers import FOLDS, Pool, split, spoken_parts

_LEAST_SPEAKERS = 8  # With fewer, a space that lacks some of them says little about the whole one.
_LEFT_OUT = 16  # speakers, which is enough since all settings are scored on the same speech
_LEAST_FRAMES = 10
_CLEAR_RISE = 0.01  # of the score
_TRIAL_NUMBERS = 2**21  # in all the supervectors of a trial
_MOST_NUMBERS = 2**25  # in more eigenvoices or references than at the start, since each adaptation reads them
_SPANNED = {"num_eigenvoices": -1, "num_references": 0}  # the most of each, less the number of speakers


class _SmallModel:
    """The part of a model that the reference speakers use most, on which a trial is quick whatever the whole's size."""

    def __init__(self, layout: Layout, references: References, pool: Pool) -> None:
        gmm, whole, stack = layout.gmm, layout.acoustics, references.supervectors
        by_use = np.argsort(-pool.precision.mean(axis=1), kind="stable")
        units = np.sort(by_use[: max(_TRIAL_NUMBERS // (len(references) * gmm.dim), 1)])
        self.gaussians = np.flatnonzero(np.isin(layout.unit_of, units))
        self._supervectors = [stack[speaker][units] for speaker in range(len(stack))] if stack else []
        rows, pdfs = self.gaussians, gmm.pdf_of[self.gaussians]
        small = Gmm(np.arange(len(rows) + 1), gmm.weights[rows], gmm.means_invvars[rows], gmm.inv_vars[rows])
        acoustics = Acoustics(
            small, whole.phone[pdfs], whole.phone_state[pdfs], whole.position[pdfs], whole.silent[pdfs]
        )
        self.layout = Layout(acoustics, np.searchsorted(units, layout.unit_of[rows]))

    def stats(self, whole: Stats) -> Stats:
        kept = whole.where(np.isin(whole.index, self.gaussians))
        return dataclasses.replace(kept, index=np.searchsorted(self.gaussians, kept.index))

    def references(self, whole: References, speakers: Array) -> References:
        stack = Stack(len(speakers), *self.layout.shape)
        for place, speaker in enumerate(speakers if self._supervectors else ()):
            stack[place] = self._supervectors[speaker]
        names = [whole.names[speaker] for speaker in speakers]
        return References(names, lambda place: list(map(self.stats, whole.parts(speakers[place]))), 1, stack)


def _episodes(layout: Layout, pool: Pool, parts: Sequence[Stats], turn: int) -> Iterator[tuple[Stats, Stats]]:
    """Divide a speaker's speech in two ways, into that to adapt on and that to score. Sizes go by `turn`."""
    whole, unseen = layout.evidence(total(parts)), np.zeros(layout.shape, np.float32)
    unseen[whole.units] = pool.without(whole)
    ways = max(len(spoken_parts(layout.acoustics, parts)), 2)
    for choice in (2 * turn % ways, (2 * turn + 1) % ways):
        known, unknown = (
            one.about(layout.offsets_of(one.index, unseen.__getitem__))
            for one in split(layout.acoustics, parts, choice)
        )
        yield known, unknown


class _Trial:
    """Scores settings of a method on the same left-out speakers."""

    def __init__(self, kind: type[EngineMethod[Any]], layout: Layout, references: References) -> None:
        pool, everyone = Pool(layout, references), np.arange(len(references))
        self._kind, self._small = kind, _SmallModel(layout, references, pool)
        self.folds: list[tuple[References, list[tuple[Stats, ...]]]] = []
        for fold in range(min(FOLDS, -(-_LEFT_OUT * FOLDS // len(everyone)))):
            episodes = [
                tuple(map(self._small.stats, episode))
                for turn, speaker in enumerate(everyone[fold::FOLDS][:_LEFT_OUT])
                for episode in _episodes(layout, pool, references.parts(speaker), turn)
            ]
            if episodes := [pair for pair in episodes if min(one.frames for one in pair) >= _LEAST_FRAMES]:
                self.folds.append((self._small.references(references, everyone[everyone % FOLDS != fold]), episodes))
        self._spaces: dict[object, dict[str, Array]] = {}

    def _method(self, fold: int, options: Any) -> EngineMethod[Any]:
        layout = self._small.layout
        key = fold, *(value for name, value in vars(options).items() if fields_of(options)[name].metadata["training"])
        if key not in self._spaces:
            learned = self._kind.learn(layout, self.folds[fold][0], options)
            arrays = {name: one.as_array() if isinstance(one, Stack) else one for name, one in learned.items()}
            self._spaces[key] = {"units": layout.unit_of, **arrays}
        return self._kind(layout.acoustics, options, self._spaces[key])

    def score(self, options: Any) -> float:
        """Give the mean gain in log-likelihood per frame, on speech that was not adapted on."""
        gmm, gains = self._small.layout.gmm, []
        for fold, (_, episodes) in enumerate(self.folds):
            method = self._method(fold, options)
            for known, unknown in episodes:
                gains.append(unknown.gain(gmm, gmm.shifted(method.estimate(known, None).offsets)) / unknown.frames)
        return float(np.mean(gains))


def _values(options: Any, name: str, layout: Layout, speakers: int) -> tuple[list[Any], Any]:
    """List the values of an option that suit this model and so many speakers, and give the one to start from."""
    tried, default = fields_of(options)[name].metadata["tried"], getattr(options, name)
    start = default if default in tried else tried[len(tried) // 2]
    if name not in _SPANNED:
        return list(tried), start
    most = min(speakers + _SPANNED[name], max(start, _MOST_NUMBERS // (layout.size * layout.gmm.dim)))
    return sorted({min(value, most) for value in tried}), min(start, most)


def free_options(options: Any, given: Collection[str]) -> list[str]:
    """Name the options that training may choose."""
    return [name for name, field in fields_of(options).items() if field.metadata["tried"] and name not in given]


def choose(
    kind: type[EngineMethod[Any]], layout: Layout, references: References, options: Any, free: Sequence[str]
) -> dict[str, Any]:
    """Choose the `free` options, for `references` with any supervectors made. With too little speech, choose none."""
    if len(references) < _LEAST_SPEAKERS or references.are_models:
        return {}
    trial = _Trial(kind, layout, references)
    if not trial.folds:
        return {}
    if hasattr(options, "mles_iters"):  # It is slow, and moves the best settings little.
        options = dataclasses.replace(options, mles_iters=0)
    ladders = {name: _values(options, name, layout, len(references)) for name in free}
    best = {name: start for name, (_, start) in ladders.items()}

    @functools.cache
    def score(**chosen: Any) -> float:
        return trial.score(dataclasses.replace(options, **chosen))

    log = logging.getLogger("kaldi_kev.methods")
    level = log.level
    log.setLevel(logging.ERROR)  # What a method says of a trial's space does not hold for the real one.
    try:
        for name in tracked("settings", ladders, len(ladders)):
            values, start = ladders[name]
            place = values.index(start)
            for side in (values[place + 1 :], values[:place][::-1]):
                for value in side:
                    if not score(**best | {name: value}) > score(**best) + _CLEAR_RISE * abs(score(**best)):
                        break
                    best[name] = value
                if best[name] != start:
                    break
    except (KevError, np.linalg.LinAlgError):  # such as speakers who do not differ once some are left out
        return {}
    finally:
        log.setLevel(level)
    return best
