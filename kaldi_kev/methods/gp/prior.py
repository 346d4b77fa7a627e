"""The weights of the Gaussian process's terms, as functions of the amount of speech."""

from __future__ import annotations

from dataclasses import dataclass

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


# The priors that serve where there is no space, and as the start of every fit; from tools/fit_default_priors.py.
# Each term has its weight at 1,000 frames and its slope when supervised, and then the same when unsupervised.
_DEFAULTS = {
    "linear": (0.19, 0.01, 0.52, 0.27),
    "smooth": (0.47, -0.03, 0.26, 0.81),
    "silence": (0.014, -0.50, 0.36, -0.19),
    "correlated": (0.4, 0.00, 0.4, 0.00),
    "correlated_tail": (2, 0.00, 2, 0.00),
    "voices_first": (0.7, 0.00, 0.7, 0.00),
    "voices_middle": (0.7, 0.00, 0.7, 0.00),
    "voices_last": (0.5, 0.00, 0.5, 0.00),
    "voices_local": (0.2, 0.00, 0.2, 0.00),
    "bias": (0.0019, 0.90, 0.022, 0.57),
    "stretch": (0.003, -0.34, 0.0099, 0.52),
    "gaussian": (0.23, -0.24, 0.0016, -0.12),
    "pdf": (0.035, -0.17, 0.00024, -0.05),
    "neighbours": (0.024, 0.75, 0.00015, 0.24),
    "nearby": (0.077, 0.10, 0.00051, -0.02),
    "noise_frame": (6.4, -0.18, 73, -0.52),
    "noise_pdf": (0.00011, -0.25, 0.0005, -0.98),
    "noise_neighbours": (0.31, 0.48, 1.8, 0.49),
    "noise_phone": (0.069, 0.89, 0.13, 0.98),
    "noise_shared": (1.6, 0.40, 0.44, 0.57),
    "noise_voices": (0.4, 0.00, 0.4, 0.00),
}
_COLUMNS = np.array([_DEFAULTS[term] for term in TERMS]).T
_SPAN = (136, 5116)  # the amounts of speech that they were fitted on, in frames
SUPERVISED = GpPrior(np.log(_COLUMNS[0]), _COLUMNS[1], _SPAN)
UNSUPERVISED = GpPrior(np.log(_COLUMNS[2]), _COLUMNS[3], _SPAN)
