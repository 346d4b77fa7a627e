"""Knowing speech again when it comes a second time: as audio or as features, whole or cut.

A checksum knows only the same bytes. So a profile also keeps a sketch of each utterance: the course of four cepstra,
averaged over four frames at a time. Dither, compression and a cut between frames hardly change that, whereas a
speaker who says the same words again changes it much.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, ranges, squared_distances
from kaldi_kev.kaldi.folders.pipeline import cmvn_statistics

UNTRANSCRIBED = 0  # in place of the checksum of a transcript
SPAN = 32  # frames in one row of a sketch
WIDTH = 32  # numbers in such a row
MOST_ROWS = 8192  # of all the sketches of a profile, which is about 45 minutes
_AVERAGED = 4  # frames
# The most that two copies differ, as a share of how much the cepstra vary, if they have one, two or more rows in
# common. A short word may be said twice in nearly the same way.
_MOST_DIFFERENCE = (0.01, 0.03, 0.05)
_LEAST_SHARED = 0.7  # of the shorter copy, unless they have three rows in common


def checksum(content: bytes) -> int:
    """Make the number by which a profile knows a sound or a transcript again. It is never `UNTRANSCRIBED`."""
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), "little") >> 1 | 1


@dataclass(frozen=True)
class RawSpeech:
    """An utterance's raw features, with the numbers by which a profile knows it again."""

    static: Array
    is_real: Array  # for each frame, whether it may be learnt from; digital silence may not
    checksum: int  # of its samples, or of its stored features
    source: int  # the checksum of the sound that it was cut from, or its own
    first: int  # its first frame in that sound

    @classmethod
    def stored(cls, static: Array) -> RawSpeech:
        """Describe features that come without their audio."""
        number = checksum(static.astype(np.float32).tobytes())
        return cls(static, np.ones(len(static), bool), number, number, 0)

    def cmvn(self) -> Array:
        """Sum the real frames, as `compute-cmvn-stats` does."""
        return cmvn_statistics(self.static[self.is_real])


@dataclass(frozen=True)
class Heard:
    """What a profile remembers of an utterance, even when its features have become statistics."""

    source: int  # the checksum of the sound that it was cut from, or its own
    first: int = 0  # its first frame in that sound
    frames: int = 0  # 0 if only the checksum is known
    transcript: int = 0  # a checksum
    is_learnt: bool = True  # False for a suspect, or for one that could not be labelled
    sketch: Array = field(default_factory=lambda: np.zeros((0, WIDTH), np.float16))  # a row for each SPAN frames


def _windows(static: Array) -> Array:
    """Describe the SPAN frames that begin at each frame, as (T - SPAN + 1, WIDTH)."""
    cepstra = static.take(np.arange(1, 5), axis=1, mode="clip")  # The first one depends on the loudness.
    sums = np.cumsum(np.pad(cepstra, ((1, 0), (0, 0))), axis=0, dtype=np.float64)
    averages = np.clip((sums[_AVERAGED:] - sums[:-_AVERAGED]) / _AVERAGED, -6e4, 6e4).astype(np.float32)
    starts = np.arange(len(static) - SPAN + 1)
    return averages[starts[:, None] + np.arange(0, SPAN, _AVERAGED)].reshape(-1, WIDTH)


def sketch_of(static: Array) -> Array:
    """Make the sketch of an utterance's raw features."""
    return _windows(static)[::SPAN].astype(np.float16)


def _variation(rows: Array) -> Array:
    """Sum the squared deviations of the cepstra within each row."""
    cepstra = rows.reshape(len(rows), SPAN // _AVERAGED, -1)
    return np.square(cepstra - cepstra.mean(axis=1, keepdims=True)).sum(axis=(1, 2))


def _difference(old: Heard, windows: Array, offset: int) -> float:
    """Measure how far an old utterance is from the new frames, if it begins at `offset`. Below 1, it is a copy."""
    starts = offset + SPAN * np.arange(len(old.sketch))
    frames = len(windows) + SPAN - 1
    inside = (starts >= 0) & (starts < len(windows))
    shared = min(offset + old.frames, frames) - max(offset, 0)
    rows = old.sketch[inside].astype(np.float32)
    if len(rows) < len(_MOST_DIFFERENCE) and shared < _LEAST_SHARED * min(old.frames, frames):
        return np.inf
    limit = _MOST_DIFFERENCE[: len(rows)][-1] * _variation(rows).sum()
    return float(np.square(rows - windows[starts[inside]]).sum() / limit)


def _by_sketch(sketched: Mapping[int, Heard], static: Array) -> Iterator[tuple[int, int]]:
    """Find the utterances of which a row resembles some new frames, and then see whether the rest does too."""
    sizes = np.array([len(old.sketch) for old in sketched.values()])
    if not sizes.any():
        return
    rows = np.concatenate([old.sketch for old in sketched.values()], dtype=np.float32)
    windows = _windows(static)
    owners = np.repeat(list(sketched), sizes)
    places = SPAN * ranges(np.zeros_like(sizes), sizes)  # of each row in its utterance
    limits = _MOST_DIFFERENCE[-1] * _variation(rows)
    offsets = dict[int, set[int]]()
    for part in blocks(len(windows), 256):
        starts, found = np.nonzero(squared_distances(windows[part], rows) < limits)
        for sound, offset in zip(owners[found].tolist(), (part.start + starts - places[found]).tolist(), strict=True):
            offsets.setdefault(sound, set()).add(offset)
    for sound, own in offsets.items():
        difference, offset = min((_difference(sketched[sound], windows, offset), offset) for offset in own)
        if difference < 1:
            yield sound, offset


def newest(heard: dict[int, Heard], rows: int) -> dict[int, Heard]:
    """Select the newest utterances whose sketches have so many `rows` in all."""
    chosen = {}
    for sound in reversed(heard):
        rows -= len(heard[sound].sketch)
        if rows < 0:
            break
        chosen[sound] = heard[sound]
    return chosen


def overlaps(heard: dict[int, Heard], new: Heard, static: Array) -> dict[int, int]:
    """Find the `heard` utterances that share frames with a `new` one, whose raw features are `static`.

    Each is returned with the frame of the new one at which it begins, which may be before the first.
    """
    found = {}
    for sound, old in heard.items():
        if old.source == new.source and -(old.frames or np.inf) < old.first - new.first < new.frames:
            found[sound] = old.first - new.first
    others = {sound: old for sound, old in newest(heard, MOST_ROWS).items() if old.source != new.source}
    return found | dict(_by_sketch(others, static))
