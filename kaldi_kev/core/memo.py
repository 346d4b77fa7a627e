"""A cache of a method's results that does not stop its owner from being pickled."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

R = TypeVar("R")


class Memo(Generic[R]):
    """Calls `function`, and remembers its latest `size` results. A pickled copy starts with none."""

    def __init__(self, function: Callable[..., R], size: int) -> None:
        self._function, self._size = function, size
        self._cached = functools.lru_cache(size)(function)

    def __call__(self, *arguments: Hashable) -> R:
        return self._cached(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._function, self._size)
