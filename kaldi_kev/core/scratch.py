"""Temporary storage that keeps memory flat.

Files go to `TMPDIR` without a name, so they vanish however the process ends.
"""

from __future__ import annotations

import dataclasses
import os
import weakref
from collections.abc import Hashable, Iterator
from typing import IO, Any, Generic, TypeVar

import numpy as np

from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.errors import KevError

T = TypeVar("T")

SHELF_BYTES = 64 << 20
STACK_BYTES = 256 << 20


class _File:
    """A temporary file of arrays, which several threads may use. Unlike a memory map, it adds nothing to the RSS."""

    def __init__(self) -> None:
        import tempfile

        self._folder = tempfile.gettempdir()
        self.stream: IO[bytes] = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self.close = weakref.finalize(self, self.stream.close)

    def write(self, offset: int, values: Array) -> None:
        data = values.ravel().view(np.uint8)
        try:
            while len(data):
                done = os.pwrite(self.stream.fileno(), data.data, offset)
                data, offset = data[done:], offset + done
        except OSError as error:
            raise KevError(
                f"{self._folder}: cannot write a temporary file ({error.strerror}); set TMPDIR to a folder with room"
            ) from None

    def _read(self, data: Array, offset: int) -> int:
        if hasattr(os, "preadv"):  # Older Macs lack it.
            return os.preadv(self.stream.fileno(), [data.data], offset)
        chunk = os.pread(self.stream.fileno(), min(len(data), 1 << 24), offset)
        data[: len(chunk)] = np.frombuffer(chunk, np.uint8)
        return len(chunk)

    def read_into(self, offset: int, values: Array) -> Array:
        data = values.reshape(-1).view(np.uint8)
        while len(data) and (done := self._read(data, offset)):
            data, offset = data[done:], offset + done
        return values


@dataclasses.dataclass(frozen=True)
class _Stored:
    """Where an array lies in a temporary file."""

    offset: int
    shape: tuple[int, ...]
    dtype: Any


def _walk(value: Any, change: Any) -> Any:
    """Copy a list or dataclass, with `change` applied to each array in it."""
    if isinstance(value, np.ndarray | _Stored):
        return change(value)
    if isinstance(value, tuple | list):
        return type(value)(_walk(item, change) for item in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return type(value)(*(_walk(getattr(value, field.name), change) for field in dataclasses.fields(value)))
    return value


class Shelf(Generic[T]):
    """A dictionary of arrays, or of dataclasses or lists of them, that overflows to disk."""

    def __init__(self, limit: int | None = None) -> None:
        """Start an empty shelf that keeps up to `limit` bytes in memory."""
        self._room = SHELF_BYTES if limit is None else limit
        self._items: dict[Any, T] = {}
        self._file: _File | None = None
        self._end = 0

    def _store(self, values: Array) -> Array | _Stored:
        if values.nbytes <= self._room:
            self._room -= values.nbytes
            return values
        self._file = self._file or _File()
        self._file.write(self._end, values)
        self._end += values.nbytes
        return _Stored(self._end - values.nbytes, values.shape, values.dtype)

    def _load(self, item: Array | _Stored) -> Array:
        if not isinstance(item, _Stored):
            return item
        assert self._file
        return self._file.read_into(item.offset, np.empty(item.shape, item.dtype))

    def _release(self, item: Array | _Stored) -> Array:
        self._room += 0 if isinstance(item, _Stored) else item.nbytes
        return self._load(item)

    def __setitem__(self, key: Hashable, value: T) -> None:
        self._items[key] = _walk(value, self._store)

    def __getitem__(self, key: Hashable) -> T:
        return _walk(self._items[key], self._load)

    def get(self, key: Hashable) -> T | None:
        return _walk(self._items.get(key), self._load)

    def pop(self, key: str) -> T:
        return _walk(self._items.pop(key), self._release)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._items

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def close(self) -> None:
        if self._file:
            self._file.close()


class Stack:
    """Holds all speakers' supervectors as a float32 array (speakers, units, width), on disk when large.

    It is filled a speaker at a time, and read that way or a block of units at a time.
    """

    dtype = np.dtype(np.float32)

    def __init__(self, speakers: int, units: int, width: int) -> None:
        self.shape = (speakers, units, width)
        self._file = _File() if speakers * units * width * 4 > STACK_BYTES else None
        self._memory = np.zeros((0, 0, 0) if self._file else self.shape, np.float32)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the values themselves, since the file has no name to be found by."""
        return vars(self) | {"_file": None, "_memory": self.as_array()}

    def __len__(self) -> int:
        return self.shape[0]

    def _offset(self, speaker: int, unit: int) -> int:
        return 4 * (speaker * self.shape[1] + unit) * self.shape[2]

    def __setitem__(self, speaker: int, values: Array) -> None:
        if self._file:
            self._file.write(self._offset(speaker, 0), values.astype(np.float32, copy=False))
        else:
            self._memory[speaker] = values

    def __getitem__(self, speaker: int) -> Array:
        if self._file:
            return self._file.read_into(self._offset(speaker, 0), np.empty(self.shape[1:], np.float32))
        return self._memory[speaker]

    def unit_blocks(self) -> Iterator[slice]:
        return blocks(self.shape[1], 2**22 // (self.shape[0] * self.shape[2]))

    def get_units(self, units: slice) -> Array:
        """Read some units of all speakers, as (speakers, units, width). Do not modify the result."""
        if not self._file:
            return self._memory[:, units]
        values = np.empty((len(self), units.stop - units.start, self.shape[2]), np.float32)
        for speaker in range(len(self)):
            self._file.read_into(self._offset(speaker, units.start), values[speaker])
        return values

    def as_array(self) -> Array:
        """Give the whole stack as one array, which is a memory map if the stack is on disk."""
        if self._file:
            return np.asarray(np.memmap(self._file.stream, np.float32, "r", shape=self.shape))
        return self._memory
