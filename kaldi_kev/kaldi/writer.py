"""Kaldi's tokens, numbers, vectors and matrices, written in binary or text form."""

import struct

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.encoding import encode


def _texts(values: Array) -> list[str]:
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

    def token(self, *words: str) -> None:
        self.raw(*(encode(word) + b" " for word in words))

    def line(self, *words: str) -> None:
        """Write tokens, and then end the line if the form is text."""
        self.token(*words)
        if not self.binary:
            self.raw(b"\n")

    def integer(self, *values: int) -> None:
        self.raw(*(struct.pack("<bi", 4, n) if self.binary else b"%d " % n for n in values))

    def unsigned(self, value: int) -> None:
        self.raw(struct.pack("<bI", -4, value) if self.binary else b"%d " % value)

    def real(self, value: float) -> None:
        if self.binary:
            self.raw(struct.pack("<bf", 4, value))
        else:
            self.token(*_texts(np.array([value])))

    def integers(self, values: Array) -> None:
        if self.binary:
            self.integer(len(values))
            self.raw(np.asarray(values, "<i4").tobytes())
        else:
            self.token("[", *map(str, values))
            self.raw(b"]\n")

    def vector(self, values: Array) -> None:
        if self.binary:
            self.raw(struct.pack("<3sbi", b"FV ", 4, len(values)), np.asarray(values, "<f4").tobytes())
        else:
            self.raw(encode(" ".join([" [", *_texts(values), "]\n"])))

    def matrix(self, values: Array) -> None:
        rows, columns = values.shape if values.size else (0, 0)
        if self.binary:
            self.raw(struct.pack("<3sbibi", b"FM ", 4, rows, 4, columns), np.asarray(values, "<f4").tobytes())
            return
        texts = _texts(values)
        lines = ["\n  " + " ".join(texts[i * columns : (i + 1) * columns]) + " " for i in range(rows)]
        self.raw(encode(" [" + ("".join(lines) or " ") + "]\n"))
