"""Viterbi alignment that keeps an utterance's sequence of states, and so needs no lexicon."""

from __future__ import annotations

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.kaldi.transitions import Transitions
from kaldi_kev.methods.chains import best_starts

_LONGEST = 3000  # frames: the work grows with the square, so a longer utterance keeps its alignment


def realign(alignment: Array, transitions: Transitions, pdfs: Array, gmm: Gmm, features: Array) -> tuple[Array, Array]:
    """Align an utterance again; `pdfs` are its frames' in `gmm`. Also map each frame to an old one of its state."""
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
