"""Reads and checks feature matrices."""

from __future__ import annotations

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.kaldi.reader import Reader

_LARGEST = 1e15  # Squares of larger values overflow single precision when summed.


def is_usable(features: Array) -> bool:
    """Tell whether a matrix has any values, and none that is a NaN, an infinity or too large to square."""
    return bool(features.size and -_LARGEST < features.min() <= features.max() < _LARGEST)


def read_features(reader: Reader) -> Array:
    """Read a feature matrix as float32. Unlike `Reader.matrix`, this refuses a text vector."""
    if not reader.binary:
        first_line = reader.peek(64).lstrip(b" \t").split(b"\n")[0]
        if first_line.startswith(b"[") and first_line[1:].strip(b" \t\r]"):
            values = reader.matrix()
            if len(values) == 1:
                reader.fail("expected a matrix, found a vector", "give a table of feature matrices")
            return single(values)
    return single(reader.matrix())


def single(values: Array) -> Array:
    if values.dtype == np.float32:
        return values
    with np.errstate(all="ignore"):
        return values.astype(np.float32)
