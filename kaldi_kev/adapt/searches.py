"""How speech without a transcript is searched: by the passes that only give labels, and by a decode's last pass.

A small graph can be searched almost whole, so its labels are the posteriors of lattices. In a large one most errors
of a quick search come from pruning. So there the time goes into width: the grammar weighs more, only the best path is
kept, and neighbouring frames share their scores.
"""

from __future__ import annotations

import numpy as np

from kaldi_kev.adapt.speaker_model import Scorer
from kaldi_kev.adapt.tuning import TUNED, Search
from kaldi_kev.core.arrays import Array

_NONE_GIVEN = Search()


def beam_at(new_scale: float, scale: float, beam: float) -> float:
    """Convert a beam to another acoustic scale. It does not shrink far, since the grammar's costs stay."""
    return beam * max(new_scale / scale, TUNED.narrowest_beam)


def last_search(num_states: int, given: Search = _NONE_GIVEN) -> Search:
    """Choose the search of a last pass. Whoever gives a scale or a beam has Kaldi's other defaults in mind."""
    is_quick = num_states >= TUNED.large_graph and not (given.scale or given.beam)
    defaults = TUNED.large_last_search if is_quick else TUNED.last_search
    return Search._make(own or default for own, default in zip(given, defaults, strict=True))


def label_search(num_states: int, last: Search | None = None, given: Search = _NONE_GIVEN) -> Search:
    """Derive the search of passes that only give labels from the `last` one, at whose scale a `given` beam is.

    Labels are better where the grammar counts for at least as much as it does in scoring, whatever the lattices need.
    """
    last = last or last_search(num_states)
    usual = TUNED.large_label_search if num_states >= TUNED.large_graph else TUNED.label_search
    scale = given.scale or round(max(min(last.scale, usual.scale), TUNED.least_label_scale * last.scale), 6)
    return Search(
        scale,
        beam_at(scale, last.scale, given.beam or last.beam),
        given.max_active or usual.max_active,
        min(last.lattice_beam, usual.lattice_beam),
    )


def best_path_search(num_states: int) -> Search:
    """Choose the search of a last pass that keeps no lattice, so that no other scale can be tried afterwards."""
    last = last_search(num_states)
    scale = min(last.scale, TUNED.label_search.scale)
    return Search(scale, beam_at(scale, last.scale, last.beam), last.max_active)


def strided(scorer: Scorer, stride: int) -> Scorer:
    """Make a cheaper scorer, which gives each run of `stride` frames the scores of its middle one."""

    def score(features: Array, pdfs: Array | None = None) -> Array:
        middles = np.minimum(np.arange(0, len(features), stride) + (stride - 1) // 2, len(features) - 1)
        return scorer(features[middles], pdfs).take(np.arange(len(features)) // stride, axis=0)

    return score
