"""Progress bars, which the command line turns on when standard error is a terminal."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

enabled = False
_bars: dict[str, Any] = {}


def report(task: str, done: int, total: int | None) -> None:
    """Show that `done` of `total` steps of a task are over. The bar goes with the last one."""
    if not enabled:
        return
    from tqdm import tqdm

    if task not in _bars:
        _bars[task] = tqdm(desc=task, total=total, leave=False)
    _bars[task].update(done - _bars[task].n)
    if done == total:
        _bars.pop(task).close()


def tracked(task: str, items: Iterable[T], total: int) -> Iterator[T]:
    """Pass on the `total` items of a task, and show each as one more step done."""
    for done, item in enumerate(items, 1):
        report(task, done, total)
        yield item


def clear() -> None:
    while _bars:
        _bars.popitem()[1].close()
