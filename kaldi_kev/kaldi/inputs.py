"""Kaldi's extended input names: a file, `-`, `command |` or `file:offset`; gzip is undone."""

from __future__ import annotations

import contextlib
import io
import os
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, TypeVar, cast

from kaldi_kev.core.encoding import decode
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.protection import protect, protect_named
from kaldi_kev.kaldi import pipes
from kaldi_kev.kaldi.reader import BOM, Reader

T = TypeVar("T")
PathName = str | os.PathLike[str]

_OFFSET = re.compile(r"(.+):([0-9]{1,19})", re.DOTALL)


@dataclass(frozen=True)
class InMemory:
    """A file's content, which can be read wherever a path can. `name` is for messages."""

    name: str
    content: bytes

    def __fspath__(self) -> str:
        return self.name

    def __str__(self) -> str:
        return self.name


def split_offset(name: str) -> tuple[str, int | None]:
    match = _OFFSET.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, None)


class _Replay(io.RawIOBase):
    """A reader's remaining bytes as a stream, for gzip to read from a pipe."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader

    def read(self, size: int = -1) -> bytes:
        data = self._reader.peek(size)
        self._reader.skip(len(data))
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        self._reader.seek(offset)
        return offset


def _decoded(stream: IO[bytes], name: str) -> Reader:
    reader = Reader(stream, name)
    if reader.peek(3) == b"\x1f\x8b\x08":
        import gzip

        reader = Reader(cast(IO[bytes], gzip.GzipFile(fileobj=_Replay(reader), mode="rb")), name)
    head = reader.peek(6)
    unmarked = len(head) == 6 and b"\0\0\0" in (head[::2], head[1::2]) and head.count(0) == 3
    if head[:2] in (b"\xff\xfe", b"\xfe\xff") or (unmarked and head[:3] != b"\0B\x04"):
        reader.fail("the text is UTF-16", "convert it with: iconv -f UTF-16 -t UTF-8")
    if head.startswith(BOM):
        reader.skip(len(BOM))
    return reader


@contextlib.contextmanager
def open_input(source: PathName) -> Iterator[Reader]:
    """Open an extended input name for reading. A command that fails raises on leaving, if not before."""
    name = os.fspath(source)
    if isinstance(source, InMemory):
        yield _decoded(io.BytesIO(source.content), name)
    elif name in ("-", ""):
        yield _decoded(sys.stdin.buffer, "standard input")
    elif isinstance(source, str) and name.rstrip().endswith("|"):
        command = name.rstrip()[:-1]
        protect_named(command)
        with pipes.reading(command) as stream:
            yield _decoded(stream, f"'{name}'")
    else:
        path, offset = (name, None) if os.path.exists(name) else split_offset(name)
        try:
            stream = open(path, "rb", buffering=0)  # noqa: SIM115
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise KevError(f"{path}: cannot be opened ({cause}); check the path and the working folder") from None
        protect(path)
        with stream:
            reader = _decoded(stream, path)
            if offset is not None:
                reader.seek(offset)
            yield reader


def read_object(source: PathName, read: Callable[[Reader], T]) -> T:
    """Read the one object that `source` holds."""
    with open_input(source) as reader:
        if not reader.peek(1):
            reader.fail("it is empty", "check the program that wrote it")
        reader.begin()
        return read(reader)


def read_lines(source: PathName) -> Iterator[str]:
    """Read the lines of a text file, trimmed, and skip blank ones."""
    with open_input(source) as reader:
        while not reader.at_end():
            line = reader.line().removeprefix(BOM).strip()
            if b"\0" in line:
                reader.fail("expected lines of text, found binary data", "check the file, and ark: against scp:")
            if line:
                yield decode(line)


def fields(line: str, limit: int = 0) -> list[str]:
    """Split on ASCII blanks only, at most `limit` times: other scripts' spaces belong to ids."""
    return re.split(r"\s+", line, maxsplit=limit, flags=re.ASCII)
