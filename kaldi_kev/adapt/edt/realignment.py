"""Viterbi alignment that keeps an utterance's sequence of states, and so needs no lexicon."""

from __future__ import annotations

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.kaldi.transitions import Transitions

_LONGEST = 3000  # frames: the work grows with the square, so a longer utterance keeps its alignment


def best_starts(scores: Array, may_stay: Array) -> Array:
    """For (T, n) log scores of n states in order: where each begins on the best path."""
    frames, count = scores.shape
    sums = np.zeros((count, frames + 1))
    np.cumsum(scores.T, axis=1, out=sums[:, 1:])
    ended = np.append(0, np.full(frames, -1e30))  # the best score of the states so far, by where they end
    entering = np.empty((count, frames))
    for state in range(count):
        entering[state] = own = (ended - sums[state])[:-1]
        ended[0], ended[1:] = -1e30, (np.maximum.accumulate(own) if may_stay[state] else own) + sums[state, 1:]
    starts = [frames]
    for state in reversed(range(count)):
        starts.append(int(entering[state, : starts[-1]].argmax()) if may_stay[state] else starts[-1] - 1)
    return np.array(starts[:0:-1])


def realign(alignment: Array, transitions: Transitions, pdfs: Array, gmm: Gmm, features: Array) -> tuple[Array, Array]:
    """The new alignment, and for each frame an old one in the same state. `pdfs` are the frames' in `gmm`."""
    leaving = np.flatnonzero(~transitions.is_loop[alignment])
    ids, loops = alignment[leaving], transitions.loop_of[alignment[leaving]]
    if len(alignment) > _LONGEST:
        return alignment, np.arange(len(alignment))
    used, columns = np.unique(pdfs[leaving], return_inverse=True)
    scores = gmm.log_likelihoods(features, used)[:, columns] + transitions.log_probs[loops]
    starts = best_starts(scores, loops > 0)
    lengths = np.diff(starts, append=len(alignment))
    new = np.repeat(loops, lengths).astype(alignment.dtype)
    new[starts] = ids  # Kaldi's order: the self-loops follow.
    return new, np.repeat(leaving, lengths)
