"""What a round learns from: sums over a speaker's labelled speech, gathered a piece at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

from kaldi_kev.core.stats import Speech, Stats, total
from kaldi_kev.methods.fmllr import FmllrStats
from kaldi_kev.methods.layout import Acoustics

K = TypeVar("K")

_PIECE_UTTERANCES, _PIECE_FRAMES = 20, 12000
# Of a frame labelled by decoding, beside transcribed ones. See tools/trial_partly_transcribed.py.
DECODED_WEIGHT = 0.25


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
    is_unsupervised: bool = False  # whether the labels come from decoding, where transcripts might have been expected

    def all_speech(self) -> Speech | None:
        return Speech.join(self.speech) if self.speech else None

    def __add__(self, other: SpeakerStats) -> SpeakerStats:
        if not len(self.means.index):
            return other
        if not len(other.means.index):
            return self
        fmllr = self.fmllr + other.fmllr if self.fmllr and other.fmllr else None
        speech = self.speech + other.speech if self.speech and other.speech else ()
        return SpeakerStats(total([self.means, other.means]), fmllr, speech, self.is_unsupervised)

    def scaled(self, factor: float, *, is_unsupervised: bool) -> SpeakerStats:
        """Weight every frame by `factor`, to be added to statistics of the kind named."""
        fmllr = self.fmllr and FmllrStats(self.fmllr.stats.scaled(factor), factor * self.fmllr.quadratics)
        speech = tuple(dataclasses.replace(one, weights=factor * one.weights) for one in self.speech)
        return SpeakerStats(self.means.scaled(factor), fmllr, speech, is_unsupervised)


def combined(parts: Iterable[SpeakerStats], acoustics: Acoustics) -> SpeakerStats:
    """Add up a speaker's pieces, of which some may be transcribed and others labelled by decoding.

    With enough transcribed speech the whole counts as that, and decoded frames get less weight. Otherwise it counts as
    decoded speech, whose prior is wary of wrong labels.
    """
    sums = dict.fromkeys((False, True), SpeakerStats(Stats.empty(acoustics.gmm.dim)))
    for part in parts:
        sums[part.is_unsupervised] += part
    told, decoded = sums[False], sums[True]
    if not (told.means.frames and decoded.means.frames):
        return told + decoded
    if acoustics.speech_frames(told.means) >= DECODED_WEIGHT * acoustics.speech_frames(decoded.means):
        return told + decoded.scaled(DECODED_WEIGHT, is_unsupervised=False)
    return decoded + told.scaled(1, is_unsupervised=True)
