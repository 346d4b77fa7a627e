"""Places the boundaries of a given sequence of states better than Viterbi does.

Two things hold Viterbi's back. It takes the single best place where the evidence is flat over several
frames. And its models see several frames at once and know their neighbours, so a boundary may lie
anywhere within a transition. So each boundary goes to its posterior mean, and each spoken phone also
gets a template: its own middle, in the static features.

Viterbi and forward-backward here run along a fixed chain of states, each of which lasts a frame or more. With no
branches to choose among, one state is a single cumulative operation over all frames. So they loop over states, and
never over frames. `scores` are log-likelihoods, (T frames, n states).
"""

from __future__ import annotations

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, squared_distances
from kaldi_kev.core.gmm import LOG_ZERO


def _cumulative(scores: Array) -> Array:
    """Sum each state's scores over the first 0 to T frames, as (n, T + 1)."""
    sums = np.zeros((scores.shape[1], len(scores) + 1))
    np.cumsum(scores.T, axis=1, out=sums[:, 1:])
    return sums


def _start(*shape: int) -> Array:
    """Make a table of path scores by the frame at which they end, where the only path is the empty one."""
    ended = np.full(shape, LOG_ZERO)
    ended[..., 0] = 0
    return ended


def _advance(ended: Array, sums: Array, combine: np.ufunc | None) -> None:
    """Extend the paths of `ended` by the state whose cumulative scores are `sums`.

    `combine` joins paths: `np.maximum` for Viterbi, `np.logaddexp` for their total, None for a state of one frame.
    """
    entering = (ended - sums)[..., :-1]
    ended[..., 1:] = (combine.accumulate(entering, axis=-1) if combine else entering) + sums[..., 1:]
    ended[..., 0] = LOG_ZERO


def best_totals(scores: Array, chains: Array) -> Array:
    """Score the best path along each row of `chains`, which lists columns of `scores` in order."""
    sums = _cumulative(scores)
    ended = _start(len(chains), len(scores) + 1)
    for states in chains.T:
        _advance(ended, sums[states], np.maximum)
    return ended[:, -1]


def _forward(sums: Array, combines: list[np.ufunc | None]) -> Array:
    """Score the paths through the first 0 to n states by the frame at which they end, as (n + 1, T + 1)."""
    table = _start(len(sums) + 1, sums.shape[1])
    for state, combine in enumerate(combines):
        table[state + 1] = table[state]
        _advance(table[state + 1], sums[state], combine)
    return table


def best_starts(scores: Array, may_stay: Array) -> Array:
    """Find each state's first frame on the best path. `may_stay` says which states have self-loops."""
    sums = _cumulative(scores)
    starts = [len(scores)]
    ended = _forward(sums, [np.maximum if stays else None for stays in may_stay])
    for state in reversed(range(len(sums))):
        entering = (ended[state] - sums[state])[: starts[-1]]
        starts.append(int(entering.argmax()) if may_stay[state] else starts[-1] - 1)
    return np.array(starts[:0:-1])


def expected_ends(scores: Array) -> Array:
    """Find where each state ends on average over all paths."""
    sums = _cumulative(scores)
    forward = _forward(sums, [np.logaddexp] * len(sums))[1:]
    # The backward pass is the forward one with states and time reversed.
    backward = _forward(-sums[:0:-1, ::-1], [np.logaddexp] * (len(sums) - 1))[::-1, ::-1]
    return np.exp(np.maximum(forward + backward - forward[-1, -1], -60)) @ np.arange(len(scores) + 1)


# These two were chosen on synthetic speech with known timings.
_MODEL_SCALE = 0.06  # of the model's log-likelihoods
_TEMPLATE_SCALE = 0.09  # of the templates' log-likelihoods
_PRIOR_FRAMES = 50  # imagined frames that pull the templates' covariance towards its diagonal
_SPAN = 240  # states placed at a time


def _whitened(static: Array, starts: Array) -> tuple[Array, Array]:
    """Make each phone's template, and whiten them and the frames by the frames' scatter about their templates."""
    lengths = np.diff(starts, append=len(static))
    sums = np.vstack([np.zeros(static.shape[1]), np.cumsum(static, axis=0, dtype=np.float64)])
    first = starts + lengths // 4
    last = starts + lengths - lengths // 4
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
        rows = slice(edges[states.start], edges[states.stop])
        own = phones[states]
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
