"""Reads and checks feature matrices."""

from __future__ import annotations

import re

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.kaldi.reader import Reader

_LARGEST = 1e15  # Squares of larger values overflow single precision when summed.


def is_usable(features: Array) -> bool:
    """Tell whether a matrix has any values, and none that is a NaN, an infinity or too large to square."""
    return bool(features.size and -_LARGEST < features.min() <= features.max() < _LARGEST)


def read_features(reader: Reader) -> Array:
    """Read a feature matrix as float32. Unlike `Reader.matrix`, this refuses a text vector."""
    # In text, a matrix ends the line after its opening bracket, and a vector goes on.
    opens_as_vector = not reader.binary and re.match(rb"[ \t]*\[[ \t\r\]]*[^ \t\r\]\n]", reader.peek(64))
    values = reader.matrix()
    if opens_as_vector and len(values) == 1:
        reader.fail("expected a matrix, found a vector", "give a table of feature matrices")
    return single(values)


def single(values: Array) -> Array:
    """Convert to float32. What is too large for that becomes infinite, without a warning."""
    with np.errstate(all="ignore"):
        return values.astype(np.float32, copy=False)
