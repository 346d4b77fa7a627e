"""Learns where one user puts phone boundaries, from the alignments that they corrected.

An aligner's errors are largely systematic: it ends a vowel too late before a nasal, say, in every file. So a
boundary's error is predicted from the phones on its two sides, by ridge regression. Similar phones share their
evidence, and a robust loss keeps the odd gross error from teaching anything.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array, squared_distances

# Prior standard deviations of the terms, over that of the noise.
_ALL, _WORD_EDGE, _PHONE, _CLASS, _CLASS_PAIR, _LENGTH = 0.15, 0.1, 0.4, 0.35, 0.5, 0.3
_CLASSES = 14  # smooth features of a phone
_SHARPNESS = 2.0  # how fast the similarity of two phones falls, per mean squared distance
_OUTLIER = 0.04  # seconds of residual, at which a boundary counts half
_STEPS = 4
_USUAL_LENGTH = 0.07  # seconds


@dataclass(frozen=True)
class Boundaries:
    """What the regression knows of each of n boundaries between phones."""

    phones: Array  # (n, 2) on the left and on the right, as rows of the phones' sounds
    lengths: Array  # (n, 2) of those phones, in seconds
    between_words: Array  # (n,)

    def __getitem__(self, rows: Array) -> Boundaries:
        return Boundaries(self.phones[rows], self.lengths[rows], self.between_words[rows])


class ShiftRegression:
    """Predicts how far boundaries should move. `sounds` (phones, D) place each phone in acoustic space."""

    def __init__(self, sounds: Array) -> None:
        distances = squared_distances(sounds, sounds).astype(np.float64)
        values, vectors = np.linalg.eigh(np.exp(-_SHARPNESS * distances / max(distances.mean(), 1e-10)))
        classes = (vectors * np.sqrt(np.maximum(values, 0)))[:, -_CLASSES:]
        self._classes = classes / np.maximum(np.linalg.norm(classes, axis=1, keepdims=True), 1e-3)

    def design(self, boundaries: Boundaries) -> Array:
        """Make the design matrix (n, terms), scaled so that every weight has the prior variance 1."""
        count, sides = len(boundaries.phones), boundaries.phones.T
        left, right = self._classes[sides]
        own = np.zeros((2, count, len(self._classes)))
        own[[[0], [1]], np.arange(count), sides] = _PHONE
        lengths = _LENGTH * np.log(np.clip(boundaries.lengths, 0.02, 0.2) / _USUAL_LENGTH)
        pairs = (left[:, :, None] * right[:, None, :]).reshape(count, left.shape[1] ** 2)
        general = [np.full(count, _ALL), _WORD_EDGE * boundaries.between_words, lengths]
        by_length = [lengths[:, :1] * left, lengths[:, 1:] * right]
        return np.column_stack([*general, *own, _CLASS * left, _CLASS * right, _CLASS_PAIR * pairs, *by_length])

    @staticmethod
    def fit(design: Array, errors: Array) -> Array:
        """Fit the weights that predict `errors` (n,) in seconds, by reweighted least squares under Cauchy's loss."""
        weights: Array = np.zeros(design.shape[1])
        for _ in range(_STEPS):
            trusted = design.T / (1 + ((errors - design @ weights) / _OUTLIER) ** 2)
            weights = np.linalg.solve(trusted @ design + np.eye(len(weights)), trusted @ errors)
        return weights
