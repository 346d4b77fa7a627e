"""Viterbi and forward-backward along a fixed chain of states, each of which lasts a frame or more.

With no branches to choose among, one state is a single cumulative operation over all frames. So these loop over
states, and never over frames. `scores` are log-likelihoods, (T frames, n states).
"""

import numpy as np

from kaldi_kev.core.arrays import Array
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
    sums, ended = _cumulative(scores), _start(len(chains), len(scores) + 1)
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
    sums, starts = _cumulative(scores), [len(scores)]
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
