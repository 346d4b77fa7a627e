"""Refined boundaries for an alignment, which stays a path through the same states."""

from __future__ import annotations

import numpy as np

from kaldi_kev.adapt.speaker_model import UtteranceScores
from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.kaldi.transitions import Transitions
from kaldi_kev.methods import boundaries

_STATES = 3000  # scored at a time; a border between two such runs stays where it is


def refined_alignment(ids: Array, transitions: Transitions, log_likelihoods: UtteranceScores, static: Array) -> Array:
    """Move the boundaries of an alignment to where the sound puts them.

    `ids` are in Kaldi's order: the arc that leaves a state, then its self-loops. `static` are the raw features.
    """
    starts = np.flatnonzero(~transitions.is_loop[ids])
    leaving, edges = ids[starts], np.append(starts, len(ids))
    loops, ends = transitions.loop_of[leaving], transitions.ends_phone[leaving]
    phones = np.cumsum(ends) - ends
    for states in blocks(len(starts), _STATES):
        first, rows = edges[states.start], slice(edges[states.start], edges[states.stop])
        pdfs, columns = np.unique(transitions.pdf_of[np.where(loops, loops, leaving)[states]], return_inverse=True)
        scores, own = log_likelihoods(rows, pdfs), phones[states] - phones[states.start]
        starts[states] = first + boundaries.refine(
            starts[states] - first, own, loops[states] > 0, columns, scores, static[rows]
        )
    placed = np.repeat(loops, np.diff(starts, append=len(ids))).astype(np.int32)
    placed[starts] = leaving
    return placed
