"""Alignments, posteriors and Gaussian posteriors, as flat arrays."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from kaldi_kev.core.arrays import Array, follow, ranges
from kaldi_kev.kaldi.reader import MAX_ELEMENTS, Reader
from kaldi_kev.kaldi.writer import Writer

_CELL = np.dtype([("size", "i1"), ("value", "<i4")])
_VECTOR = int.from_bytes(b"FV \x04", "little")
_FRAMES = re.compile(rb"(?:\s*\[[^\[\]]*\])*")
_REMEDY = "set --input=post, ali or gpost to say what the table holds"


@dataclass(frozen=True)
class Posterior:
    """An utterance's soft labels: entry i gives `weights[i]` to `ids[i]` at `frames[i]`. A frame may have none."""

    num_frames: int
    frames: Array
    ids: Array
    weights: Array
    sizes: Array | None = None

    @classmethod
    def from_alignment(cls, ids: Array) -> Posterior:
        return cls(len(ids), np.arange(len(ids)), ids, np.ones(len(ids), np.float32))

    @classmethod
    def from_counts(
        cls, counts: Array | list[int], ids: Array, weights: Array, sizes: Array | None = None
    ) -> Posterior:
        """Make labels from entries in the order of their frames, and the number that each frame has."""
        return cls(len(counts), np.repeat(np.arange(len(counts)), counts), ids, weights, sizes)

    @classmethod
    def from_pairs(cls, frames: Sequence[Sequence[tuple[int, float]]]) -> Posterior:
        ids = np.array([i for frame in frames for i, _ in frame], np.int64)
        with np.errstate(over="ignore"):
            weights = np.array([weight for frame in frames for _, weight in frame], np.float32)
        return cls.from_counts([len(frame) for frame in frames], ids, weights)

    def merged(self, classes: Array, floor: float) -> Posterior:
        """Add up the entries of each frame by the `classes` of their ids, and drop sums of no more than `floor`."""
        _, first, entry = np.unique(self.frames << 32 | classes[self.ids], return_index=True, return_inverse=True)
        weights = np.bincount(entry, self.weights).astype(np.float32)
        kept = ~(weights <= floor)
        return Posterior(self.num_frames, self.frames[first[kept]], self.ids[first[kept]], weights[kept])


def _not(reader: Reader, what: str) -> NoReturn:
    reader.fail(f"this does not hold {what}", _REMEDY)


def _length(reader: Reader, what: str) -> int:
    if reader.binary and reader.peek(1) not in (b"\x04", b""):
        _not(reader, what)
    return reader.count(what="frames")


def read_alignment(reader: Reader) -> Array:
    if not reader.binary:
        line = reader.line()
        if b"[" in line:
            _not(reader, "alignments")
        return reader.numbers(line, np.int32)
    cells = reader.array(_CELL, _length(reader, "alignments"))
    if (cells["size"] != 4).any() or reader.peek(1) == b"\x04":
        _not(reader, "alignments")
    return cells["value"].copy()


def _write_cells(writer: Writer, values: Array) -> None:
    cells = np.empty(len(values), _CELL)
    cells["size"], cells["value"] = 4, values
    writer.raw(cells.tobytes())


def write_alignment(writer: Writer, ids: Array) -> None:
    if writer.binary:
        _write_cells(writer, np.append(len(ids), ids))
    else:
        writer.line(*ids.tolist())


def _peek_cells(reader: Reader, guess: int) -> Array:
    """Look at the run of 4-byte numbers ahead. It ends with the entry, since no key starts with their size byte."""
    while True:
        raw = reader.peek(5 * guess)
        cells = np.frombuffer(raw, _CELL, len(raw) // 5)
        others = np.flatnonzero(cells["size"] != 4)
        if len(others) or len(cells) < guess or guess > MAX_ELEMENTS:
            return cells["value"][: others[0] if len(others) else None].copy()
        guess *= 4


def _split_cells(values: Array, num_frames: int) -> Posterior | None:
    """Parse `count (id weight)*` for each frame without a loop; None if they are something else."""
    if len(values) == 3 * num_frames and (values[::3] == 1).all():  # as from ali-to-post
        return Posterior(num_frames, np.arange(num_frames), values[1::3].copy(), values[2::3].copy().view(np.float32))
    counts = values.view(np.uint32).astype(np.int64)
    starts = follow(np.arange(len(values)) + 1 + 2 * counts)
    if len(starts) != num_frames or len(values) != num_frames + 2 * counts[starts].sum():
        return None
    ids, weights = np.delete(values, starts).reshape(-1, 2).T.copy()
    return Posterior.from_counts(counts[starts], ids, weights.view(np.float32))


def binary_kind(reader: Reader) -> str:
    """Tell whether the binary entry ahead is "ali" or "post"."""
    values = _peek_cells(reader, 1024)
    return "ali" if len(values) and len(values) - 1 == values[0] and (values[1:] > 0).all() else "post"


def read_posterior(reader: Reader) -> Posterior:
    if not reader.binary:
        return _text_posterior(reader)
    num_frames = _length(reader, "posteriors")
    values = _peek_cells(reader, 3 * num_frames + 8)
    if posterior := _split_cells(values, num_frames):
        reader.skip(5 * len(values))
        return posterior
    if len(values) == num_frames and values.min() > 0:
        _not(reader, "posteriors but alignments")

    def pair() -> tuple[int, float]:
        identifier = reader.integer()
        if reader.peek(1) not in (b"\x04", b"\x08", b""):
            _not(reader, "posteriors")
        return identifier, reader.real()

    # The weights have double precision, or this is something else altogether.
    return Posterior.from_pairs([[pair() for _ in range(_length(reader, "posteriors"))] for _ in range(num_frames)])


def _text_posterior(reader: Reader) -> Posterior:
    line = reader.line().rstrip()
    match = _FRAMES.match(line)
    assert match
    if line[match.end() :].lstrip().startswith(b"[") and reader.at_end():
        reader.truncated()
    frames = match[0].replace(b"[", b" ").split(b"]")[:-1]
    sizes = np.fromiter(map(len, map(bytes.split, frames)), np.int64, len(frames))
    if match.end() < len(line) or (sizes % 2).any():
        _not(reader, "posteriors" if b"[" in line else "posteriors but alignments")
    words = b" ".join(frames).split()
    ids, weights = reader.numbers(b" ".join(words[::2]), np.int32), reader.numbers(b" ".join(words[1::2]), np.float32)
    return Posterior.from_counts(sizes // 2, ids, weights)


def write_posterior(writer: Writer, posterior: Posterior) -> None:
    bounds = np.searchsorted(posterior.frames, np.arange(posterior.num_frames + 1))
    if writer.binary:
        pairs = np.column_stack([posterior.ids, posterior.weights.astype(np.float32).view(np.int32)])
        cells = np.insert(pairs.ravel(), 2 * bounds[:-1], np.diff(bounds))
        _write_cells(writer, np.append(posterior.num_frames, cells))
        return
    for start, stop in itertools.pairwise(bounds):
        writer.put("[")
        for i in range(start, stop):
            writer.put(posterior.ids[i], posterior.weights[i])
        writer.put("]")
    writer.line()


def _usual_gauss_posterior(reader: Reader, num_frames: int, guess: int) -> Posterior | None:
    """Parse `count (pdf vector)*` for each frame without a loop; None unless binary and single precision.

    Every byte 4 might open a count or an entry. Those that do are found by going from each to the next.
    """
    raw = reader.peek(guess)
    words: Array = np.ndarray(len(raw) + 13, "<i4", raw + bytes(16), strides=(1,))  # the integer at every byte
    starts = np.flatnonzero(np.frombuffer(raw, np.uint8) == 4)
    if not num_frames or not raw.startswith(b"\x04"):
        return None
    is_entry, sizes = words[starts + 5] == _VECTOR, words[starts + 9].view(np.uint32).astype(np.int64)
    ends = starts + np.where(is_entry, 13 + 4 * sizes, 5)
    following = np.searchsorted(starts, ends)
    path = follow(np.where(starts.take(following, mode="clip") == ends, following, len(starts)))
    end = int(ends[path[-1]])
    if end + 13 > len(raw) == guess <= MAX_ELEMENTS:
        return _usual_gauss_posterior(reader, num_frames, 4 * guess)
    heads = np.flatnonzero(~is_entry[path])
    counts, entries = words[starts[path[heads]] + 1].astype(np.int64), np.delete(path, heads)
    whole = np.array_equal(np.append(heads, len(path)), np.append(0, heads + 1 + counts))
    if end > len(raw) or len(heads) != num_frames or not whole:
        return None
    reader.skip(end)
    starts, sizes = starts[entries], sizes[entries]
    weights = words[np.repeat(starts + 13, sizes) + 4 * ranges(0 * sizes, sizes)].view(np.float32)
    return Posterior.from_counts(counts, words[starts + 1], weights, sizes)


def read_gauss_posterior(reader: Reader) -> Posterior:
    if not reader.binary and reader.peek(64).lstrip().startswith(b"["):
        _not(reader, "Gaussian posteriors")
    num_frames = _length(reader, "Gaussian posteriors")
    posterior = reader.binary and _usual_gauss_posterior(reader, num_frames, min(96 * num_frames, 1 << 20))
    if posterior:
        return posterior
    counts, ids, vectors = [], [], []
    for _ in range(num_frames):
        counts.append(reader.count())
        for _ in range(counts[-1]):
            ids.append(reader.integer())
            if reader.peek(8).lstrip()[:1] not in (b"F", b"D", b"[", b""):
                _not(reader, "Gaussian posteriors")
            vectors.append(reader.vector())
    with np.errstate(all="ignore"):
        weights = np.concatenate([np.zeros(0), *vectors]).astype(np.float32)
    sizes = np.array([len(vector) for vector in vectors], np.int64)
    return Posterior.from_counts(counts, np.array(ids, np.int64), weights, sizes)


READERS = {
    "post": read_posterior,
    "ali": lambda reader: Posterior.from_alignment(read_alignment(reader)),
    "gpost": read_gauss_posterior,
}
