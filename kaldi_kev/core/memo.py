"""Caches of results that can be pickled, and used from several threads."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

R = TypeVar("R")

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """`functools.cached_property` without the lock that it has before Python 3.12.

        All instances share that lock. A worker that is forked while another thread holds it would wait for ever.
        """

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


class Memo(Generic[R]):
    """Calls `function`, and remembers its latest `size` results. A pickled copy starts with none."""

    def __init__(self, function: Callable[..., R], size: int) -> None:
        self._function, self._size = function, size
        self._cached = functools.lru_cache(size)(function)

    def __call__(self, *arguments: Hashable) -> R:
        return self._cached(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, (self._function, self._size)
