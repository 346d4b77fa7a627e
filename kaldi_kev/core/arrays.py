"""Array helpers that several layers need."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def ranges(starts: Array, sizes: Array) -> Array:
    """Join the ranges that begin at `starts` and have these `sizes` into one array, without a loop."""
    ends = np.cumsum(sizes)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - (ends - sizes), sizes)


def spans(sizes: Array) -> list[slice]:
    """Make the slices that cut an array into consecutive parts of these `sizes`."""
    ends = np.cumsum(sizes).tolist()
    return list(map(slice, [0, *ends], ends))


def follow(successors: Array) -> Array:
    """Follow `successors` from node 0 past the last node, and return the path. Each must lie after its node."""
    end = len(successors)
    jumps, path = np.minimum(np.append(successors, end), end), np.zeros(1, np.int64)
    while path[-1] < end:
        path, jumps = np.concatenate([path, jumps[path]]), jumps[jumps]
    return path[path < end]


def run_starts(labels: Array) -> Array:
    """Find where each run of equal neighbours begins."""
    return np.flatnonzero(np.concatenate([[True], labels[1:] != labels[:-1]])[: len(labels)])


def sum_runs(values: Array, starts: Array) -> Array:
    """Sum the rows from each start to the next.

    `np.add.reduceat` makes one strided call per run and column. Adding the k-th rows of all runs
    at once is several times faster for the short runs that we have.
    """
    sums = values.take(starts, axis=0)
    if len(starts) == len(values):
        return sums
    sizes = np.append(starts[1:], len(values)) - starts
    # Adding into scattered rows costs three passes over them, so longer runs are summed one by one.
    long = sizes > max(2, 2000 // values[0].size)
    for run in np.flatnonzero(long).tolist():
        np.add.reduce(values[starts[run] : starts[run] + sizes[run]], axis=0, out=sums[run])
    active, step = ((sizes > 1) & ~long).nonzero()[0], 1
    while len(active):
        sums[active] += values.take(starts[active] + step, axis=0)
        step += 1
        active = active[sizes[active] > step]
    return sums


def sum_by(
    labels: Array, values: Array, rows: Array | None = None, weights: Array | None = None
) -> tuple[Array, Array]:
    """Sum the rows of `values` by label, and return the distinct labels in order with their sums.

    The labels may instead be those of `weights[:, None] * values[rows]`, which then needs only one temporary.
    """
    order = np.argsort(labels, kind="stable")
    starts = run_starts(labels[order])
    terms = values.take(order if rows is None else rows[order], axis=0)
    if weights is not None:
        terms *= weights[order, None]
    return labels[order[starts]], sum_runs(terms, starts)


def blocks(total: int, size: int) -> Iterator[slice]:
    """Cut `range(total)` into slices of at most `size`."""
    size = max(1, size)
    for start in range(0, total, size):
        yield slice(start, min(start + size, total))


def squared_distances(a: Array, b: Array) -> Array:
    """Compute the squared distances (..., n, m) between the rows of a (..., n, d) and of b (..., m, d)."""
    result = (-2 * a) @ np.swapaxes(b, -1, -2)
    result += np.einsum("...d,...d->...", a, a)[..., :, None]
    result += np.einsum("...d,...d->...", b, b)[..., None, :]
    return np.maximum(result, 0, out=result)
