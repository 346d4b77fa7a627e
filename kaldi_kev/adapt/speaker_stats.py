"""What a round learns from: sums over a speaker's labelled speech, gathered a piece at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

from kaldi_kev.core.stats import Speech, Stats, total
from kaldi_kev.methods.fmllr import FmllrStats

K = TypeVar("K")

_PIECE_UTTERANCES, _PIECE_FRAMES = 20, 12000


def pieces(keys: Iterable[K], frames: Mapping[K, int]) -> Iterator[list[K]]:
    """Split a speaker's utterances into fixed pieces, so that the result is the same for any number of jobs."""
    piece, size = list[K](), 0
    for key in keys:
        if piece and (len(piece) == _PIECE_UTTERANCES or size + frames[key] > _PIECE_FRAMES):
            yield piece
            piece, size = [], 0
        piece.append(key)
        size += frames[key]
    yield piece


@dataclass(frozen=True)
class SpeakerStats:
    """The sums for the means and for the transform. Those of several pieces add up."""

    means: Stats
    fmllr: FmllrStats | None = None
    speech: tuple[Speech, ...] = ()  # each piece's frames, kept only for a method that needs them

    def all_speech(self) -> Speech | None:
        return Speech.join(self.speech) if self.speech else None

    def __add__(self, other: SpeakerStats) -> SpeakerStats:
        if not len(self.means.index):
            return other
        if not len(other.means.index):
            return self
        fmllr = self.fmllr + other.fmllr if self.fmllr and other.fmllr else None
        speech = self.speech + other.speech if self.speech and other.speech else ()
        return SpeakerStats(total([self.means, other.means]), fmllr, speech)
