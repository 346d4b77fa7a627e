"""Places the boundaries of a given sequence of states better than Viterbi does.

Two things hold Viterbi's back. It takes the single best place where the evidence is flat over several
frames. And its models see several frames at once and know their neighbours, so a boundary may lie
anywhere within a transition. So each boundary goes to its posterior mean, and each spoken phone also
gets a template: its own middle, in the static features.
"""

from __future__ import annotations

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, squared_distances
from kaldi_kev.methods.chains import expected_ends

# Scales of the model's and the templates' log-likelihoods, chosen on synthetic speech with known timings.
_MODEL_SCALE, _TEMPLATE_SCALE = 0.06, 0.09
_PRIOR_FRAMES = 50  # imagined frames that pull the templates' covariance towards its diagonal
_SPAN = 240  # states placed at a time


def _whitened(static: Array, starts: Array) -> tuple[Array, Array]:
    """Make each phone's template, and whiten them and the frames by the frames' scatter about their templates."""
    lengths = np.diff(starts, append=len(static))
    sums = np.vstack([np.zeros(static.shape[1]), np.cumsum(static, axis=0, dtype=np.float64)])
    first, last = starts + lengths // 4, starts + lengths - lengths // 4
    templates = (sums[last] - sums[first]) / (last - first)[:, None]
    residuals = static - np.repeat(templates, lengths, axis=0)
    scatter = residuals.T @ residuals
    scatter += np.diag(_PRIOR_FRAMES * (np.diag(scatter) / len(static) + 1e-3 * static.var(axis=0) + 1e-10))
    whitening = np.linalg.inv(np.linalg.cholesky(scatter / (len(static) + _PRIOR_FRAMES))).T
    return static @ whitening, templates @ whitening


def refine(starts: Array, phones: Array, loops: Array, columns: Array, scores: Array, static: Array) -> Array:
    """Move the states that begin at `starts`, and return their new first frames.

    For each state, `phones` counts the phones before it, `loops` says if it may last longer than a frame, and
    `columns` is its column of the log-likelihoods `scores`. `static` are the features without context.
    """
    points, templates = _whitened(static, starts[np.diff(phones, prepend=-1) > 0])
    edges = np.append(starts, len(static))
    for states in blocks(len(starts), _SPAN):
        rows, own = slice(edges[states.start], edges[states.stop]), phones[states]
        distances = squared_distances(points[rows], templates[own[0] : own[-1] + 1])[:, own - own[0]]
        ends = expected_ends(_MODEL_SCALE * scores[rows][:, columns[states]] - 0.5 * _TEMPLATE_SCALE * distances)
        edges[states.start + 1 : states.stop] = rows.start + np.floor(ends[:-1] + 0.5)
    return _legal(edges, phones, loops, starts)


def _legal(edges: Array, phones: Array, loops: Array, old: Array) -> Array:
    """Make boundaries fit the HMMs: each state gets a frame, and one with no self-loop passes any more to another."""
    steps = np.arange(len(edges))
    lengths = np.diff(np.minimum(np.maximum.accumulate(edges - steps), edges[-1] - steps[-1]) + steps)
    for state in np.flatnonzero(~loops & (lengths > 1)).tolist():
        if not loops.any():
            return old
        able = np.flatnonzero(loops)
        taker = able[(np.abs(able - state) + len(loops) * (phones[able] != phones[state])).argmin()]
        lengths[taker] += lengths[state] - 1
        lengths[state] = 1
    return np.cumsum(lengths) - lengths
