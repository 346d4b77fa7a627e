"""Kaldi's tokens, numbers, vectors and matrices, written in binary or text form."""

import struct
from collections.abc import Collection
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.encoding import encode

_INTEGER = (int, np.integer)


def _texts(values: Array | float) -> list[str]:
    """Format numbers with seven digits as Kaldi does, or with nine where seven would change the float."""
    flat = np.asarray(values, np.float32).ravel()
    texts = [f"{x:.7g}" for x in flat.tolist()]
    for i in np.flatnonzero(np.array(texts, np.float32) != flat):
        texts[i] = f"{flat[i]:.9g}"
    return texts


class Writer:
    """Serialises one of Kaldi's objects. It starts with the binary marker if it is binary."""

    def __init__(self, *, binary: bool) -> None:
        self.binary = binary
        self._chunks: list[bytes | memoryview] = [b"\0B"] if binary else []

    def getvalue(self) -> bytes:
        return b"".join(self._chunks)

    def raw(self, *chunks: bytes | memoryview) -> None:
        self._chunks.extend(chunks)

    def put(self, *values: Any) -> None:
        """Write each value as what its type says: an integer, a token, a real number, a vector or a matrix."""
        for value in values:
            if isinstance(value, _INTEGER):
                self.raw(struct.pack("<bi", 4, value) if self.binary else b"%d " % value)
            elif isinstance(value, str):
                self.raw(encode(value) + b" ")
            elif np.ndim(value) == 0:
                self.raw(struct.pack("<bf", 4, value) if self.binary else encode(_texts(value)[0] + " "))
            elif np.ndim(value) == 1:
                self.vector(value)
            else:
                self.matrix(value)

    def line(self, *values: Any) -> None:
        """Write values as `put` does, and then end the line if the form is text."""
        self.put(*values)
        if not self.binary:
            self.raw(b"\n")

    def unsigned(self, value: int) -> None:
        self.raw(struct.pack("<bI", -4, value) if self.binary else b"%d " % value)

    def integers(self, values: Collection[int]) -> None:
        if self.binary:
            self.put(len(values))
            self.raw(np.asarray(values, "<i4").tobytes())
        else:
            self.put("[", *values)
            self.raw(b"]\n")

    def vector(self, values: Array) -> None:
        if self.binary:
            self.raw(struct.pack("<3sbi", b"FV ", 4, len(values)), np.asarray(values, "<f4").tobytes())
        else:
            self.raw(encode(" ".join([" [", *_texts(values), "]\n"])))

    def matrix(self, values: Array) -> None:
        rows, columns = values.shape if values.size else (0, 0)
        if self.binary:
            self.put("FM", rows, columns)
            self.raw(np.asarray(values, "<f4").tobytes())
            return
        texts = _texts(values)
        lines = ["\n  " + " ".join(texts[row]) + " " for row in blocks(len(texts), columns)]
        self.raw(encode(" [" + ("".join(lines) or " ") + "]\n"))
