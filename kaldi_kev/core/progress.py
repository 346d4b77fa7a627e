"""Progress bars, which the command line turns on when standard error is a terminal."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

enabled = False


def tracked(task: str, items: Iterable[T], total: int | None = None) -> Iterator[T]:
    """Pass on the items of a task, and show how many are done. Give their `total` if they have no length."""
    if enabled:
        from tqdm import tqdm

        items = tqdm(items, task, total, leave=False)
    yield from items
