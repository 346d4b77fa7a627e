"""Threads and processes that never change a result. Private."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


def ordered_map(function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """`map` on several threads, in order, holding at most two items a thread.

    Whole items go to threads, and BLAS itself stays on one, so sums are always taken in the same
    order and the output has the same bytes for any number of threads.
    """
    if threads <= 1:
        yield from map(function, items)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[R]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


_task: Callable[[Any], Any]  # Forked workers inherit it, so it need not be serialisable.


def _run_task(item: Any) -> Any:
    return _task(item)


def forked_map(function: Callable[[T], R], items: Sequence[T], processes: int) -> Iterator[R]:
    """`map` in order on several processes, for work that holds the interpreter's lock."""
    global _task
    if processes <= 1:
        yield from map(function, items)
        return
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    _task = function
    with ProcessPoolExecutor(processes, multiprocessing.get_context("fork")) as pool:
        yield from pool.map(_run_task, items, chunksize=max(1, len(items) // (32 * processes)))
