"""A file of named arrays under a JSON header, which can be mapped and holds no code.

    magic (8 bytes) | version, header length, header CRC-32 (3 x uint32) | header | arrays

Numbers are little-endian. The header lists each array's name, type, shape and CRC-32. Arrays
follow in that order, each starting at a multiple of 64 bytes.
"""

from __future__ import annotations

import json
import math
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.scratch import Stack
from kaldi_kev.kaldi.inputs import PathName, open_input
from kaldi_kev.kaldi.outputs import open_output
from kaldi_kev.kaldi.reader import Reader

MAGIC = b"KEVSPACE"
VERSION = 1
MAX_HEADER = 2**26
ALWAYS_VERIFIED = 2**28  # bytes: larger arrays are checked only on request, as reading them is slow

_PREFIX = struct.Struct("<8sIII")
_TYPES = ("<f4", "<f8", "<i4")
_DAMAGED = "train the space again, or restore a copy"


def _chunks(array: Array | Stack) -> Iterator[memoryview]:
    if isinstance(array, Stack):
        for speaker in range(len(array)):
            yield from _chunks(array[speaker])
    elif not array.flags.c_contiguous and array.ndim > 1:
        for rows in blocks(len(array), 1024):
            yield from _chunks(np.ascontiguousarray(array[rows]))
    else:
        flat = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        yield from (flat[part].data for part in blocks(len(flat), 1 << 26))


def _checksum(array: Array | Stack) -> int:
    checksum = 0
    for chunk in _chunks(array):
        checksum = zlib.crc32(chunk, checksum)
    return checksum


def write_container(path: PathName, header: Mapping[str, Any], arrays: Mapping[str, Array | Stack]) -> None:
    index = [
        {"name": name, "type": array.dtype.str, "shape": list(array.shape), "crc32": _checksum(array)}
        for name, array in arrays.items()
    ]
    assert all(entry["type"] in _TYPES for entry in index), index
    text = json.dumps({**header, "arrays": index}, sort_keys=True).encode()
    with open_output(path) as output:
        output.write(_PREFIX.pack(MAGIC, VERSION, len(text), zlib.crc32(text)) + text)
        for array in arrays.values():
            output.write(bytes(-output.position % 64))
            for chunk in _chunks(array):
                output.write(chunk)


def _read_header(reader: Reader) -> tuple[dict[str, Any], int]:
    if reader.peek(len(MAGIC)) != MAGIC:
        reader.fail("this is not a speaker space", "give a file that 'kaldi-kev train' wrote")
    _, version, length, checksum = _PREFIX.unpack(reader.array("u1", _PREFIX.size).tobytes())
    if version > VERSION:
        reader.fail(f"the space has format version {version}, newer than {VERSION}", "upgrade kaldi_kev")
    text = reader.array("u1", reader.checked(length, MAX_HEADER, "bytes")).tobytes()
    try:
        if zlib.crc32(text) != checksum or version < 1:
            raise ValueError
        header = json.loads(text)
        for entry in header["arrays"]:
            sizes_fit = len(entry["shape"]) <= 4 and all(type(n) is int and 0 <= n < 2**31 for n in entry["shape"])
            if not (entry["type"] in _TYPES and sizes_fit and type(entry["name"]) is str and "crc32" in entry):
                raise ValueError
    except (ValueError, KeyError, TypeError, RecursionError):
        reader.fail("the header of the space is damaged", _DAMAGED)
    return header, _PREFIX.size + length


def read_container(path: PathName, verify: bool = False) -> tuple[dict[str, Any], dict[str, Array]]:
    """Read the header and the arrays. Those of a plain file are mapped, so that jobs share them."""
    with open_input(path) as reader:
        header, position = _read_header(reader)
        mapped = None
        if os.path.isfile(path) and os.path.getsize(path):
            mapped = np.asarray(np.memmap(path, np.uint8, "r"))
            mapped = mapped if mapped[: len(MAGIC)].tobytes() == MAGIC else None  # It may be gzipped.
        arrays = {}
        for entry in header.pop("arrays"):
            padding, size = -position % 64, math.prod(entry["shape"]) * np.dtype(entry["type"]).itemsize
            position += padding + size
            if mapped is None:
                reader.array("u1", padding)
                pieces = [reader.array("u1", part.stop - part.start) for part in blocks(size, 1 << 26)]
                raw = np.concatenate([np.zeros(0, np.uint8), *pieces])
            elif position > len(mapped):
                reader.truncated()
            else:
                raw = mapped[position - size : position]
            if (verify or size <= ALWAYS_VERIFIED) and _checksum(raw) != entry["crc32"]:
                reader.fail(f"the array {entry['name']!r} fails its checksum", _DAMAGED)
            try:
                arrays[entry["name"]] = raw.view(entry["type"]).reshape(entry["shape"])
            except ValueError:
                reader.fail("the header of the space is damaged", _DAMAGED)
        return header, arrays
