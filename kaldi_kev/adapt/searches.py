"""How speech without a transcript is searched: by the passes that only give labels, and by a decode's last pass.

A small graph can be searched almost whole, so its labels are the posteriors of lattices. In a large one most errors
of a quick search come from pruning. So there the time goes into width: the grammar weighs more, only the best path is
kept, and neighbouring frames share their scores. docs/methods.md has the reasons for the constants here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kaldi_kev.adapt.speaker_model import Scorer
from kaldi_kev.core.arrays import Array

LARGE_GRAPH = 150_000  # states
_NARROWEST = 0.4  # the least share of a beam that is kept at a smaller scale
_LABEL_SHARE = 0.55  # of the last pass's scale. A high one tells of a weak grammar, such as one of phones.
_STRIDES = 3, 2  # in a large graph: of the first pass for labels, and of the later ones


class Search(NamedTuple):
    """The options of one of Kaldi's decoders. In what a user gives, zero stands for an option that was left out."""

    scale: float = 0.0
    beam: float = 0.0
    max_active: int = 0
    lattice_beam: float = 0.0  # zero, in a search that is ready, keeps only the best path

    def completed(self, defaults: Search) -> Search:
        """Fill in the options that were left out."""
        return Search(
            self.scale or defaults.scale,
            self.beam or defaults.beam,
            self.max_active or defaults.max_active,
            self.lattice_beam or defaults.lattice_beam,
        )


_KALDI = Search(0.083333, 13.0, 7000, 6.0)  # as in steps/decode.sh
_LARGE = Search(0.05, 9.0, 3000, 4.0)
_LABELS = Search(0.06, 0.0, 500, 3.0)  # The scale and the lattice beam never exceed those of the last pass.
_LARGE_LABELS = Search(0.04, 0.0, 3000)


def beam_at(new_scale: float, scale: float, beam: float) -> float:
    """Convert a beam to another acoustic scale. It does not shrink far, since the grammar's costs stay."""
    return beam * max(new_scale / scale, _NARROWEST)


def last_search(num_states: int, given: Search | None = None) -> Search:
    """Choose the search of a last pass. Whoever gives a scale or a beam has Kaldi's other defaults in mind."""
    given = given or Search()
    return given.completed(_LARGE if num_states >= LARGE_GRAPH and not (given.scale or given.beam) else _KALDI)


def label_search(num_states: int, last: Search | None = None, given: Search | None = None) -> Search:
    """Derive the search of passes that only give labels from the `last` one, at whose scale a `given` beam is.

    Labels are better where the grammar counts for at least as much as it does in scoring, whatever the lattices need.
    """
    last, given = last or last_search(num_states), given or Search()
    usual = _LARGE_LABELS if num_states >= LARGE_GRAPH else _LABELS
    scale = given.scale or round(max(min(last.scale, usual.scale), _LABEL_SHARE * last.scale), 6)
    return Search(
        scale,
        beam_at(scale, last.scale, given.beam or last.beam),
        given.max_active or usual.max_active,
        min(last.lattice_beam, usual.lattice_beam),
    )


def best_path_search(num_states: int) -> Search:
    """Choose the search of a last pass that keeps no lattice, so that no other scale can be tried afterwards."""
    last = last_search(num_states)
    scale = min(last.scale, _LABELS.scale)
    return Search(scale, beam_at(scale, last.scale, last.beam), last.max_active)


def strided(scorer: Scorer, stride: int) -> Scorer:
    """Make a cheaper scorer, which gives each run of `stride` frames the scores of its middle one."""

    def score(features: Array, pdfs: Array | None = None) -> Array:
        middles = np.minimum(np.arange(0, len(features), stride) + (stride - 1) // 2, len(features) - 1)
        return scorer(features[middles], pdfs).take(np.arange(len(features)) // stride, axis=0)

    return score


def label_scorer(num_states: int, scorer: Scorer, round: int) -> Scorer:
    """Make the scorer of a pass that only gives labels, from that of the model which `round` gave."""
    return strided(scorer, _STRIDES[round > 0]) if num_states >= LARGE_GRAPH else scorer
