"""The weights of the Gaussian process's terms, as functions of the amount of speech."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_kev.core.arrays import Array

# The order is part of the space's format: only ever append.
SHARED = ("linear", "smooth", "silence", "correlated", "correlated_tail")
VOICES = ("voices_first", "voices_middle", "voices_last")
COUPLED = ("voices_local", "bias", "stretch")
LOCAL = ("gaussian", "pdf", "neighbours", "nearby")
NOISE = ("noise_frame", "noise_pdf", "noise_neighbours", "noise_phone", "noise_shared", "noise_voices")
TERMS = SHARED + VOICES + COUPLED + LOCAL + NOISE
FROM_SPEAKERS = ("correlated", "correlated_tail", *VOICES, "voices_local")

_PIVOT = 1000.0  # frames


@dataclass(frozen=True)
class GpPrior:
    """Weights each term by `exp(level + slope * amount)`, for an amount of speech within the span it was fitted on."""

    levels: Array  # by TERMS
    slopes: Array
    span: tuple[float, float]  # frames of speech

    @classmethod
    def from_array(cls, array: Array) -> GpPrior:
        return cls(array[1:, 0], array[1:, 1], tuple(array[0].tolist()))

    def to_array(self) -> Array:
        return np.vstack([self.span, np.column_stack([self.levels, self.slopes])])

    def amount(self, frames: float) -> float:
        return float(np.log(np.clip(frames, *self.span) / _PIVOT))

    def weights(self, frames: float) -> dict[str, float]:
        return dict(zip(TERMS, np.exp(self.levels + self.slopes * self.amount(frames)).tolist(), strict=True))


_COLUMNS = np.loadtxt(Path(__file__).with_name("default_priors.txt"), usecols=range(1, 5)).T
_SPAN = (136, 5116)  # the amounts of speech that they were fitted on, in frames
SUPERVISED = GpPrior(np.log(_COLUMNS[0]), _COLUMNS[1], _SPAN)
UNSUPERVISED = GpPrior(np.log(_COLUMNS[2]), _COLUMNS[3], _SPAN)
