"""Remembers a run's input files, so that no output replaces one of them."""

import contextlib
import glob
import os
import re
import shlex
from collections.abc import Iterator
from contextvars import ContextVar

# Devices and inodes. Each thread has its own, so that runs in several threads know nothing of one another.
_protected: ContextVar[set[tuple[int, int]] | None] = ContextVar("protected", default=None)


@contextlib.contextmanager
def protecting_inputs() -> Iterator[None]:
    """While this lasts, no output may replace a file that has been read or named as an input."""
    token = _protected.set(set(_protected.get() or ()))
    try:
        yield
    finally:
        _protected.reset(token)


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return (status.st_dev, status.st_ino) if os.path.isfile(path) else None


def protect(path: str) -> None:
    inputs = _protected.get()
    if inputs is not None and (identity := _identity(path)):
        inputs.add(identity)


def protect_named(command: str) -> None:
    """Protect the files that a command names, by a pattern or after `ark:` or `--option=` too."""
    with contextlib.suppress(ValueError):
        for word in shlex.split(command) if _protected.get() is not None else ():
            for name in {word, re.split("[:=]", word)[-1]}:
                for path in (name, *glob.glob(name)):
                    protect(path)


def is_protected(path: str) -> bool:
    return _identity(path) in (_protected.get() or ())
