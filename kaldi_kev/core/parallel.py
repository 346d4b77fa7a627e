"""Spreads work over processes, with results that do not depend on their number."""

import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from kaldi_kev.core import progress
from kaldi_kev.core.errors import KevError

T = TypeVar("T")
R = TypeVar("R")

_task: Callable[[Any], Any]  # the function that this process runs, if it is a worker


def usable_cores() -> int:
    """Count the cores that this process may use."""
    # Only Linux says which cores a process may use.
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start_worker(function: Callable[[Any], Any]) -> None:
    import multiprocessing
    import threading

    def follow_parent() -> None:
        """Exit when the parent does, since an orphan would hold its pipes open for ever."""
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    global _task
    _task, progress.enabled = function, False
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=follow_parent, daemon=True).start()


def _run_task(item: Any) -> Any:
    return _task(item)


def ordered_map(function: Callable[[T], R], items: Iterable[T], workers: int) -> Iterator[R]:
    """Map `function` over `items` on several cores, in order, holding at most two items a worker.

    Workers are forked, since most of our NumPy calls are too short for threads to overlap. So they
    share `function` and all it refers to, but only its result comes back; items and results are copied.
    BLAS stays on one thread, so sums keep their order, and any number of workers gives the same bytes.
    """
    if workers <= 1:
        yield from map(function, items)
        return
    import multiprocessing
    from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor

    if multiprocessing.current_process().daemon:  # A worker of the caller's own pool may not start workers.
        yield from map(function, items)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _start_worker, (function,))
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(_run_task, item))
            if len(pending) >= 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BrokenExecutor:
        raise KevError(
            "a worker process was killed, perhaps for its memory; give the job more, or fewer threads"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)
