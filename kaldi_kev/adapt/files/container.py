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
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.scratch import Stack
from kaldi_kev.kaldi.reader import Reader
from kaldi_kev.kaldi.streams import PathName, open_input, open_output

MAX_HEADER = 2**26
ALWAYS_VERIFIED = 2**28  # bytes: larger arrays are checked only on request, as reading them is slow

_PREFIX = struct.Struct("<8sIII")
_TYPES = ("<f2", "<f4", "<f8", "<i4", "<i8")


class Format(NamedTuple):
    """A kind of file that is stored in this way. The texts are for messages."""

    magic: bytes
    version: int
    noun: str
    writer: str  # the command that writes it
    remedy: str  # for a damaged one


SPACE = Format(b"KEVSPACE", 2, "speaker space", "kaldi-kev train", "train the space again, or restore a copy")


def _chunks(array: Array | Stack) -> Iterator[memoryview]:
    """Give an array's bytes in order, without ever copying much of it."""
    if isinstance(array, Stack):
        parts: Iterable[Array] = (array[speaker] for speaker in range(len(array)))
    else:
        parts = np.array_split(np.atleast_1d(array), 1 + array.nbytes // 2**22)
    return (part.ravel().view(np.uint8).data for part in parts)


def _checksum(array: Array | Stack) -> int:
    checksum = 0
    for chunk in _chunks(array):
        checksum = zlib.crc32(chunk, checksum)
    return checksum


def _header_text(header: Mapping[str, Any], arrays: Mapping[str, Array | Stack]) -> bytes:
    index = [
        {"name": name, "type": array.dtype.str, "shape": list(array.shape), "crc32": _checksum(array)}
        for name, array in arrays.items()
    ]
    assert all(entry["type"] in _TYPES for entry in index), index
    return json.dumps({**header, "arrays": index}, sort_keys=True).encode()


def container_size(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> int:
    """Count the bytes of the file that would hold these."""
    size = _PREFIX.size + len(_header_text(header, arrays))
    for array in arrays.values():
        size += -size % 64 + array.nbytes
    return size


def write_container(
    path: PathName,
    header: Mapping[str, Any],
    arrays: Mapping[str, Array | Stack],
    kind: Format = SPACE,
    loaded: str | None = None,
) -> None:
    """Write such a file. `loaded` is as for `Record.keep_copy`."""
    text = _header_text(header, arrays)
    with open_output(path, loaded) as output:
        output.write(_PREFIX.pack(kind.magic, kind.version, len(text), zlib.crc32(text)) + text)
        for array in arrays.values():
            output.write(bytes(-output.position % 64))
            for chunk in _chunks(array):
                output.write(chunk)


def _read_header(reader: Reader, kind: Format) -> tuple[dict[str, Any], int]:
    if reader.peek(len(kind.magic)) != kind.magic:
        reader.fail(f"this is not a {kind.noun}", f"give a file that '{kind.writer}' wrote")
    _, version, length, checksum = reader.unpack(_PREFIX.format)
    if version > kind.version:
        reader.fail(f"the {kind.noun} has format version {version}, newer than {kind.version}", "upgrade kaldi_kev")
    text = reader.take(reader.checked(length, MAX_HEADER, "bytes"))
    try:
        if zlib.crc32(text) != checksum or version < 1:
            raise ValueError
        header = json.loads(text)
        for entry in header["arrays"]:
            sizes_fit = len(entry["shape"]) <= 4 and all(type(n) is int and 0 <= n < 2**31 for n in entry["shape"])
            if not (entry["type"] in _TYPES and sizes_fit and type(entry["name"]) is str and "crc32" in entry):
                raise ValueError
    except (ValueError, KeyError, TypeError, RecursionError):
        reader.fail(f"the header of the {kind.noun} is damaged", kind.remedy)
    return header, _PREFIX.size + length


def read_container(
    path: PathName, kind: Format = SPACE, *, verify: bool = False
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Read the header and the arrays. Those of a plain file are mapped, so that jobs share them."""
    with open_input(path) as reader:
        header, position = _read_header(reader, kind)
        mapped = None
        if os.path.isfile(path) and os.path.getsize(path):
            mapped = np.asarray(np.memmap(path, np.uint8, "r"))
            mapped = mapped if mapped[: len(kind.magic)].tobytes() == kind.magic else None  # It may be gzipped.
        arrays = {}
        for entry in header.pop("arrays"):
            padding = -position % 64
            size = math.prod(entry["shape"]) * np.dtype(entry["type"]).itemsize
            position += padding + size
            if mapped is None:
                reader.take(padding)
                raw = np.frombuffer(reader.take(size), np.uint8)
            elif position > len(mapped):
                reader.truncated()
            else:
                raw = mapped[position - size : position]
            if (verify or size <= ALWAYS_VERIFIED) and _checksum(raw) != entry["crc32"]:
                reader.fail(f"the array {entry['name']!r} fails its checksum", kind.remedy)
            try:
                arrays[entry["name"]] = raw.view(entry["type"]).reshape(entry["shape"])
            except ValueError:
                reader.fail(f"the header of the {kind.noun} is damaged", kind.remedy)
        return header, arrays
