"""What a round learns from: sums over a speaker's labelled speech, and where a cohort says that they start."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.stats import Speech, Stats, total
from kaldi_kev.methods.fmllr import FmllrStats, TransformPrior


@dataclass(frozen=True)
class SpeakerStats:
    """The sums for the means and for the transform. Those of several chunks add up."""

    means: Stats
    fmllr: FmllrStats | None = None
    speech: tuple[Speech, ...] = ()  # each chunk's frames, kept only for a method that needs them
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


@dataclass(frozen=True)
class PooledTransform:
    """What other speakers tell about a speaker's transform, and about the model behind it."""

    prior: TransformPrior
    shift: Array  # (G, D) of the fMLLR model's means
    frames: float  # of the speaker's own that they are worth in the merge


@dataclass(frozen=True)
class Start:
    """Where a speaker's adaptation starts, when a cohort knows better than the unadapted system."""

    shift: Array | None  # (G, D) of the SI model's means
    pooled: PooledTransform | None = None
