"""Reading text files as editors and Praat save them, and keeping our own notes as lines of JSON."""

from __future__ import annotations

import codecs
import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.outputs import cannot_write, protect
from kaldi_kev.kaldi.streams import placeholder

_LARGEST = 1 << 28  # bytes


@dataclass(eq=False)
class BadFileError(KevError):
    """A text file cannot be used. The parts of the message stay apart, since an account lists files by their cause."""

    path: object
    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}; {self.remedy}"


def _encoding(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even = raw[0:4096:2].count(0)
    odd = raw[1:4096:2].count(0)
    return "utf-8-sig" if not even + odd else "utf-16-be" if even > odd else "utf-16-le"


def read_text(path: Path, account: Account) -> str:
    """Read a text file, with `\\n` for every line end. What is not Unicode is taken for Latin-1, as Praat may write."""
    try:
        if not path.is_file() or path.stat().st_size > _LARGEST:
            raise BadFileError(path, f"it is missing, or not a text file of at most {_LARGEST} bytes", "check the path")
        raw = path.read_bytes()
    except OSError as error:
        raise BadFileError(path, f"cannot be opened ({error.strerror})", "check its permissions") from None
    protect(str(path))
    if found := placeholder(raw):
        raise BadFileError(path, *found)
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeError:
        text = raw.decode("cp1252", "replace")
        account.remark(str(path), "Files that are not Unicode, read as Latin-1; save them as UTF-8 if that is wrong")
    if "\0" in text:
        raise BadFileError(path, "it is binary, or its text is damaged", "save it as a text file in UTF-8 or UTF-16")
    return text.replace("\r\n", "\n").replace("\r", "\n")


class KeyedLines:
    """A file that only grows, and need not exist yet. Each line has a key, a tab and a value, both as JSON.

    Only the lines' places are held in memory. A line that was cut short, or is of another kind, is passed over.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._starts: dict[str, list[int]] = {}  # of each key's lines
        with contextlib.suppress(OSError), path.open("rb") as lines:
            for line in lines:
                with contextlib.suppress(ValueError, TypeError):
                    self._starts.setdefault(json.loads(line.partition(b"\t")[0]), []).append(lines.tell() - len(line))

    def values(self, key: str) -> Iterator[Any]:
        """Read a key's values, the oldest first."""
        for start in self._starts.get(key, ()):
            with contextlib.suppress(OSError, ValueError), self.path.open("rb") as lines:
                lines.seek(start)
                yield json.loads(lines.readline().partition(b"\t")[2])

    def add(self, key: str, value: object) -> None:
        """Add a line. Any arrays in `value` become lists."""
        text = json.dumps(value, separators=(",", ":"), default=lambda array: array.tolist())
        line = f"{json.dumps(key)}\t{text}\n".encode()
        try:
            with self.path.open("ab") as lines:
                lines.write(b"\n" + line)
                self._starts.setdefault(key, []).append(lines.tell() - len(line))
        except OSError as error:
            raise cannot_write(self.path, error) from None
