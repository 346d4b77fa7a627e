"""Kaldi's tokens, numbers, vectors and matrices, read from a stream in binary or text form."""

from __future__ import annotations

import re
import struct
import zlib
from typing import IO, Any, NoReturn

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.encoding import decode, encode
from kaldi_kev.core.errors import KevError

MAX_ELEMENTS = 2**28  # in one matrix, vector or table entry
MAX_TOKEN = 4096
MAX_TEXT = 2**30  # bytes in one line or one text matrix
BOM = b"\xef\xbb\xbf"

_CHUNK = 1 << 16
_TOKEN = re.compile(rb"\s*(\S*)")
_SPACE = re.compile(rb"\s*")
_FLOATS = {"F": "<f4", "D": "<f8"}
_KINDS = {"FV": "a vector", "DV": "a vector"} | dict.fromkeys(("FM", "DM", "CM", "CM2", "CM3"), "a matrix")


class Reader:
    """Reads Kaldi's values from a stream. It takes memory only for bytes that arrive, whatever a header says.

    `name` and `key` (the table entry being read) go into error messages.
    """

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self.name = name
        self.key: str | None = None
        self.binary = False
        self.exhausted = False
        self._stream = stream
        self._read = getattr(stream, "read1", stream.read)
        self._cut = False
        self._buffer = b""
        self._at = 0

    @property
    def source(self) -> str:
        """What is being read, for messages: the file, and the entry if it is a table."""
        return f"{self.name}, entry {self.key!r}" if self.key else self.name

    def fail(self, cause: str, remedy: str = "check that it is the right file, and make it again") -> NoReturn:
        raise KevError(f"{self.source}: {cause}; {remedy}")

    def truncated(self) -> NoReturn:
        self.fail(
            "the data ends too early (truncated, or a header claims more than the file holds)",
            "write or copy the file again",
        )

    def _fill(self, size: int) -> None:
        """Buffer `size` bytes past the position, or as many as there are."""
        have = len(self._buffer) - self._at
        if have >= size or self.exhausted:
            return
        chunks = [self._buffer[self._at :]]
        while have < size:
            try:
                chunk = self._read(min(max(size - have, _CHUNK), 1 << 24))
            except EOFError:  # What came before the cut in a gzip stream is still good.
                chunk, self._cut = b"", True
            except (OSError, zlib.error) as error:
                self.fail(f"cannot be read ({error})")
            if not chunk:
                self.exhausted = True
                break
            chunks.append(chunk)
            have += len(chunk)
        self._buffer, self._at = b"".join(chunks), 0

    def seek(self, offset: int) -> None:
        try:
            start = self._stream.tell() - len(self._buffer)
            if start <= offset < start + len(self._buffer):
                self._at = offset - start
                return
            self._stream.seek(offset)
        except (OSError, OverflowError, ValueError, EOFError, zlib.error):
            self.fail(f"cannot go to byte {offset}", "make the .scp file again from its archive")
        self._buffer, self._at, self.exhausted = b"", 0, False

    def peek(self, size: int) -> bytes:
        self._fill(size)
        return self._buffer[self._at : self._at + size]

    def skip(self, size: int) -> None:
        """Pass over bytes that `peek` has shown."""
        self._at += size

    def read(self, size: int) -> bytes:
        """Read up to `size` bytes, as from a file. So gzip can read from a pipe whose first bytes we have seen."""
        data = self.peek(size)
        self._at += len(data)
        return data

    def take(self, size: int) -> bytes:
        """Read exactly `size` bytes."""
        data = self.read(size)
        if len(data) < size:
            self.truncated()
        return data

    def unpack(self, layout: str) -> tuple[Any, ...]:
        """Read raw numbers, laid out as for `struct`."""
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def array(self, dtype: np.dtype | str, count: int) -> Array:
        """Read `count` raw items into a read-only array."""
        return np.frombuffer(self.take(self.checked(count) * np.dtype(dtype).itemsize), dtype)

    def checked(self, count: int, limit: int = MAX_ELEMENTS, what: str = "elements") -> int:
        if not 0 <= count <= limit:
            self.fail(f"a header claims {count} {what}, and the limit is {limit}")
        return count

    def at_end(self) -> bool:
        """Skip white space, and tell whether the data ends there."""
        while self.peek(1).isspace():
            match = _SPACE.match(self._buffer, self._at)
            assert match
            self._at = match.end()
        if self._cut and not self.peek(1):
            self.truncated()
        return not self.peek(1)

    def until(self, mark: bytes, *, or_end: bool = False) -> bytes:
        """Read everything before the one-byte `mark`, and pass over the mark."""
        while (end := self._buffer.find(mark, self._at)) < 0:
            have = len(self._buffer) - self._at
            if self.exhausted:
                if self._cut or not or_end:
                    self.truncated()
                end = len(self._buffer)
                break
            if have >= MAX_TEXT:
                self.fail(f"a line or text matrix is longer than {MAX_TEXT} bytes")
            self._fill(2 * have + 1)
        text = self._buffer[self._at : end]
        self._at = min(end + 1, len(self._buffer))
        return text

    def line(self) -> bytes:
        text = self.until(b"\n", or_end=True)
        if b"\r" in text.strip():
            self.fail("lines end in a bare carriage return", "convert it with: tr '\\r' '\\n'")
        return text

    def begin(self) -> None:
        """Start an object: it is binary if it opens with Kaldi's marker."""
        self.binary = self.peek(2) == b"\0B"
        if self.binary:
            self._at += 2

    def token(self) -> str:
        """Read the next word, and one blank after it."""
        self._fill(MAX_TOKEN + 64)
        match = _TOKEN.match(self._buffer, self._at)
        assert match
        if match.start(1) - self._at > 32:
            return "" if self.at_end() else self.token()
        word = match[1]
        if len(word) > MAX_TOKEN:
            self.fail(f"a word is longer than {MAX_TOKEN} bytes, so this is not Kaldi data")
        self._at = match.end()
        if self._buffer.startswith((b" ", b"\t"), self._at):
            self._at += 1
        return decode(word)

    def expect(self, *allowed: str) -> str:
        word = self.token()
        if word not in allowed:
            if any(full.startswith(word) for full in allowed) and self.at_end():
                self.truncated()
            self.fail(f"expected {' or '.join(allowed)}, found {word[:40]!r}")
        return word

    def after(self, tag: str) -> Reader:
        """Pass over the tag that names the next value, as in `reader.after("<WEIGHTS>").vector()`."""
        self.expect(tag)
        return self

    def integer(self) -> int:
        if not self.binary:
            return self.parse(self.token(), np.int32)
        head = self.peek(5)
        if len(head) == 5 and head[0] == 4:  # This is nearly always so, and a large model has many.
            self._at += 5
            return int.from_bytes(head[1:], "little", signed=True)
        (size,) = self.unpack("b")  # negative if the integer is unsigned
        if abs(size) not in (1, 2, 4):
            self.fail(f"expected an integer, found a size byte of {size}")
        return int.from_bytes(self.take(abs(size)), "little", signed=size > 0)

    def parse(self, word: str, dtype: type) -> Any:
        """Turn a token into a number."""
        return self.numbers(encode(word or self.truncated()), dtype).item()

    def count(self, limit: int = MAX_ELEMENTS, what: str = "elements") -> int:
        return self.checked(self.integer(), limit, what)

    def real(self) -> float:
        if not self.binary:
            return self.parse(self.token(), np.float64)
        (size,) = self.unpack("b")
        if size not in (4, 8):
            self.fail(f"expected a real number, found a size byte of {size}")
        return self.array(f"<f{size}", 1).item()

    def numbers(self, text: bytes, dtype: type) -> Array:
        """Parse the blank-separated numbers in `text`."""
        integers = np.dtype(dtype).kind == "i"
        try:
            with np.errstate(over="ignore"):
                return np.array(list(map(int if integers else float, text.split())), dtype)
        except (ValueError, OverflowError):
            self.fail(f"expected {'integers' if integers else 'numbers'}, found {decode(text.strip()[:40])!r}")

    def _not(self, what: str, found: str | None = None) -> NoReturn:
        self.fail(f"expected {what}, found {found or repr(decode(self.peek(20)))}", f"give a file that holds {what}")

    def bracketed(self, what: str) -> bytes:
        if self.at_end():
            self.truncated()
        if self.peek(1) != b"[":
            self._not(what)
        self._at += 1
        return self.until(b"]")

    def integers(self) -> Array:
        """Read an integer vector as topologies and trees store it, with one size byte for all."""
        if not self.binary:
            return self.numbers(self.bracketed("an integer vector"), np.int32)
        return self.array("<i4", self.count())

    def _type(self, what: str) -> str:
        """Read the token that says how a binary vector or matrix is stored, and refuse any but `what`."""
        head = self.peek(4)
        kind = decode(head.split(b" ")[0])
        found = "alignments or posteriors" if head.startswith(b"\x04") else _KINDS.get(kind)
        if found != what:
            if len(head) < 3:
                self.truncated()
            self._not(what, found)
        return self.token()

    def vector(self) -> Array:
        if not self.binary:
            return self.numbers(self.bracketed("a vector"), np.float64)
        return self.array(_FLOATS[self._type("a vector")[0]], self.count())

    def matrix(self) -> Array:
        """Read a matrix in any form. It is float32 if it was stored so or compressed, and else float64."""
        if not self.binary:
            return self._text_matrix()
        kind = self._type("a matrix")
        if kind[0] == "C":
            with np.errstate(all="ignore"):
                return self._compressed(kind)
        rows, columns = self.count(), self.count()
        return self.array(_FLOATS[kind[0]], rows * columns).reshape(rows, columns)

    def _text_matrix(self) -> Array:
        text = self.bracketed("a matrix")
        widths = [len(line.split()) for line in text.split(b"\n") if line.strip()]
        if len(set(widths)) > 1:
            self.fail("the rows of a matrix differ in length")
        return self.numbers(text, np.float64).reshape(len(widths), max(widths, default=0))

    def _compressed(self, kind: str) -> Array:
        low, span = self.array("<f4", 2)
        rows, columns = map(self.checked, self.unpack("<ii"))
        size = self.checked(rows * columns)
        if kind != "CM":
            dtype, top = ("<u2", 65535) if kind == "CM2" else ("u1", 255)
            return low + np.float32(float(span) / top) * self.array(dtype, size).reshape(rows, columns)
        # A byte is a point on a line through four quantiles of its column, at 0, 64, 192 and 255.
        quantiles = low + span * np.float32(1 / 65535) * self.array("<u2", 4 * columns)
        codes = self.array("u1", size).reshape(columns, rows).T.astype(np.float32, order="C")
        q0, q25, q75, q100 = quantiles.reshape(columns, 4).T
        lower = q0 + (q25 - q0) * codes / 64
        middle = q25 + (q75 - q25) * (codes - 64) / 128
        upper = q75 + (q100 - q75) * (codes - 192) / 63
        return np.where(codes <= 64, lower, np.where(codes <= 192, middle, upper))
