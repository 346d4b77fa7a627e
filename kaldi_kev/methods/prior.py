"""The weights of the Gaussian process's terms, as functions of the amount of speech."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_kev.arrays import Array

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
class Prior:
    """A term's weight is `exp(level + slope * amount)`; the amount is held to what was rehearsed."""

    levels: Array  # by TERMS
    slopes: Array
    span: tuple[float, float]  # frames of speech

    @classmethod
    def from_table(cls, table: dict[str, tuple[float, float]], span: tuple[float, float]) -> Prior:
        weights, slopes = np.array([table[term] for term in TERMS]).T
        return cls(np.log(weights), slopes, span)

    @classmethod
    def from_array(cls, array: Array) -> Prior:
        return cls(array[1:, 0], array[1:, 1], (float(array[0, 0]), float(array[0, 1])))

    def to_array(self) -> Array:
        return np.vstack([self.span, np.column_stack([self.levels, self.slopes])])

    def amount(self, frames: float) -> float:
        return float(np.log(np.clip(frames, *self.span) / _PIVOT))

    def weights(self, frames: float) -> dict[str, float]:
        return dict(zip(TERMS, np.exp(self.levels + self.slopes * self.amount(frames)).tolist(), strict=True))


# (weight at 1,000 frames, slope), from tools/fit_default_priors.py. They serve where there is no
# space, and as the starting point of every fit.
SUPERVISED = Prior.from_table(
    {
        "linear": (0.13, 0.01),
        "smooth": (0.33, -0.02),
        "silence": (0.011, -0.40),
        "correlated": (0.4, 0.00),
        "correlated_tail": (2, 0.00),
        "voices_first": (0.7, 0.00),
        "voices_middle": (0.7, 0.00),
        "voices_last": (0.5, 0.00),
        "voices_local": (0.2, 0.00),
        "bias": (0.0014, 0.78),
        "stretch": (0.0022, -0.27),
        "gaussian": (0.16, -0.23),
        "pdf": (0.023, -0.12),
        "neighbours": (0.023, 0.50),
        "nearby": (0.054, 0.10),
        "noise_frame": (4.4, -0.17),
        "noise_pdf": (0.0055, -0.21),
        "noise_neighbours": (0.22, 0.46),
        "noise_phone": (0.054, 0.80),
        "noise_shared": (1.6, 0.39),
        "noise_voices": (0.4, 0.00),
    },
    (136, 5116),
)
UNSUPERVISED = Prior.from_table(
    {
        "linear": (0.31, 0.05),
        "smooth": (0.27, 0.58),
        "silence": (0.17, -0.37),
        "correlated": (0.4, 0.00),
        "correlated_tail": (2, 0.00),
        "voices_first": (0.7, 0.00),
        "voices_middle": (0.7, 0.00),
        "voices_last": (0.5, 0.00),
        "voices_local": (0.2, 0.00),
        "bias": (0.012, -0.14),
        "stretch": (0.0076, 0.29),
        "gaussian": (0.00049, 0.22),
        "pdf": (0.00014, 0.39),
        "neighbours": (0.00077, 1.00),
        "nearby": (0.00022, 0.49),
        "noise_frame": (26, -0.40),
        "noise_pdf": (0.24, -0.71),
        "noise_neighbours": (0.86, 0.20),
        "noise_phone": (0.071, 0.98),
        "noise_shared": (1, 0.30),
        "noise_voices": (0.4, 0.00),
    },
    (136, 5116),
)
