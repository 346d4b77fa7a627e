"""OpenFst's binary files: graphs with standard arcs, and just enough of a lattice to tell its model."""

from __future__ import annotations

import itertools
import struct
from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.kaldi.reader import MAX_TOKEN, Reader

MAGIC = b"\xd6\xfd\xb2\x7e"
ARC = np.dtype([("input", "<i4"), ("output", "<i4"), ("cost", "<f4"), ("target", "<i4")])
_CONST_STATE = np.dtype([("final", "<f4"), ("first", "<u4"), ("arcs", "<u4"), ("epsilons", "<u4", 2)])
_SYMBOLS = (1, 2)  # the flags of a header that each say that a symbol table follows
_ALIGNED = 4  # the flag for padding between the arrays


@dataclass(frozen=True)
class Fst:
    """A weighted transducer, as arrays."""

    start: int
    finals: Array  # cost of ending in each state; infinite if it is not final
    sources: Array  # the state that each arc leaves, in order
    arcs: Array  # of ARC

    @classmethod
    def from_arcs(cls, arcs: list[tuple[int, int, int, float, int]], num_states: int, start: int, final: int) -> Fst:
        """Build a graph with one final state. An arc is (source, input, output, cost, target)."""
        arcs = sorted(arcs, key=lambda arc: arc[0])
        finals = np.where(np.arange(num_states) == final, 0, np.inf).astype(np.float32)
        return cls(start, finals, np.array([arc[0] for arc in arcs]), np.array([arc[1:] for arc in arcs], ARC))

    def bounds(self) -> Array:
        """Find each state's first arc, and append the number of arcs."""
        return np.searchsorted(self.sources, np.arange(len(self.finals) + 1))


def _string(reader: Reader) -> bytes:
    return reader.take(reader.checked(reader.unpack("<i")[0], MAX_TOKEN))


def _pass_symbols(reader: Reader) -> int:
    """Pass over a symbol table, and return its size in bytes."""
    reader.take(4)
    size = 24 + len(_string(reader))
    for _ in range(reader.checked(*reader.unpack("<8xq"))):
        size += len(_string(reader)) + 4 + len(reader.take(8))
    return size


@dataclass(frozen=True)
class FstHeader:
    """The start of an OpenFst file."""

    kind: bytes
    arc_type: bytes
    start: int
    num_states: int
    num_arcs: int
    alignment: int  # in bytes, of the arrays of a const FST
    size: int  # in bytes, with any symbol tables


def read_header(reader: Reader) -> FstHeader:
    if reader.take(4) != MAGIC:
        reader.fail("this is not in OpenFst's binary form", "give the file as Kaldi's scripts wrote it")
    kind, arc_type = _string(reader), _string(reader)
    version, flags, start, num_states, num_arcs = reader.unpack("<ii8xqqq")
    aligned = kind == b"const" and (flags & _ALIGNED or version == 1)
    size = 52 + len(kind + arc_type) + sum(_pass_symbols(reader) for flag in _SYMBOLS if flags & flag)
    return FstHeader(kind, arc_type, start, num_states, num_arcs, 16 if aligned else 1, size)


def _read_vector_states(reader: Reader, count: int) -> tuple[Array, Array, Array]:
    """Read the body of a vector FST: each state's final cost and number of arcs, and all the arcs."""
    raw, at, starts = b"", 0, []
    for _ in range(reader.checked(count)):
        if at + 12 > len(raw):
            raw = reader.peek(2 * at + 4096)
        if at + 12 > len(raw):
            reader.truncated()
        starts.append(at)
        at += 12 + ARC.itemsize * reader.checked(*struct.unpack_from("<q", raw, at + 4))
    words, first = reader.array("<i4", at // 4), np.array(starts, np.int64) // 4
    arcs = np.delete(words, (first[:, None] + np.arange(3)).ravel()).view(ARC)
    return words[first].view("<f4"), words[first + 1].astype(np.int64), arcs


def read_fst(reader: Reader) -> Fst:
    header = read_header(reader)
    if header.kind not in (b"const", b"vector") or header.arc_type != b"standard":
        reader.fail(
            "only const and vector FSTs with standard arcs can be read",
            "give the file as Kaldi's scripts wrote it",
        )
    num_states = header.num_states
    if header.kind == b"const":
        reader.take(-header.size % header.alignment)
        states = reader.array(_CONST_STATE, num_states)
        reader.take(-states.nbytes % header.alignment)
        finals, sizes, arcs = states["final"], states["arcs"].astype(np.int64), reader.array(ARC, header.num_arcs)
    else:
        finals, sizes, arcs = _read_vector_states(reader, num_states)
    is_negative = any((arcs[field] < 0).any() for field in ("input", "output", "target"))
    if (
        not 0 <= header.start < num_states
        or sizes.sum() != len(arcs)
        or is_negative
        or (arcs["target"] >= num_states).any()
    ):
        reader.fail("the graph is empty, or its arcs lead outside it", "make it again")
    return Fst(header.start, finals, np.repeat(np.arange(num_states), sizes), arcs)


def fst_bytes(fst: Fst) -> bytes:
    """Serialise a graph as a vector FST, claiming no properties but those that every such FST has."""
    header = struct.pack("<i6si8siiQqqq", 6, b"vector", 8, b"standard", 2, 0, 3, fst.start, len(fst.finals), 0)
    chunks = [MAGIC, header]
    for final, (first, last) in zip(fst.finals, itertools.pairwise(fst.bounds()), strict=True):
        chunks += [struct.pack("<fq", final, last - first), fst.arcs[first:last].tobytes()]
    return b"".join(chunks)


def read_some_path(reader: Reader) -> Array:
    """Read a lattice, compact or not, and return the transition-ids along one of its paths."""
    header = read_header(reader)
    compact = header.arc_type == b"compactlattice44"
    if header.kind != b"vector" or not (compact or header.arc_type == b"lattice4"):
        reader.fail("this is not a lattice", "give the folder of a decode")

    def weight() -> list[int]:
        reader.take(8)  # the two costs
        return reader.array("<i4", *reader.unpack("<i")).tolist() if compact else []

    steps: list[tuple[list[int], int]] = []  # for each state, its first arc's ids and target, or its final ids
    for _ in range(reader.checked(header.num_states)):
        steps.append((weight(), -1))
        for arc in range(reader.checked(*reader.unpack("<q"))):
            (label, _), ids, (target,) = reader.unpack("<ii"), weight(), reader.unpack("<i")
            if not arc:
                steps[-1] = ([label] if label and not compact else ids, target)
    path, state = [], header.start
    for _ in steps:
        if not 0 <= state < len(steps):
            break
        ids, state = steps[state]
        path += ids
    return np.array(path, np.int64)
