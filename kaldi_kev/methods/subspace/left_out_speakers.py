"""What training by cross-validation starts from: reference speakers who stand in for new ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.stats import Stats, total
from kaldi_kev.methods.base import References
from kaldi_kev.methods.layout import Acoustics, Evidence, Layout

FOLDS = 4


class Pool:
    """The reference speakers' statistics summed, which show whether the SI model was trained on them.

    If it was, their offsets cancel, and each looks closer to the model than a new speaker will.
    If they differ from it all in the same way, that offset belongs in the prior's mean.
    """

    def __init__(self, layout: Layout, references: References) -> None:
        self.precision = np.zeros((layout.size, layout.gmm.dim if layout.tied else 1))
        sums, squares = np.zeros(layout.shape), np.zeros(layout.shape)
        for evidence in references.map("pooling", layout.evidence):
            self.precision[evidence.units] += evidence.precision
            sums[evidence.units] += evidence.sums
            squares[evidence.units] += np.square(evidence.sums)
        weights = 1 / (self.precision + 10)
        agreement = (weights * sums**2).sum() / max((weights * squares).sum(), 1e-30)  # 1 by chance
        self.overlap = max(1 - agreement, 0.0)
        self.shift = 1 - 1 / max(agreement, 1.0)

    def without(self, speaker: Evidence) -> Array:
        """Estimate where the SI model would be at a speaker's units, (S, D), had it not been trained on them."""
        others = self.precision[speaker.units] - speaker.precision
        return (-self.overlap * speaker.sums / (others + 10)).astype(np.float32)


def spoken_parts(acoustics: Acoustics, parts: Sequence[Stats]) -> list[Stats]:
    return [part for part in parts if acoustics.speech_frames(part)]


def split(acoustics: Acoustics, parts: Sequence[Stats], choice: int) -> tuple[Stats, Stats]:
    """Divide a speaker's speech into that to adapt on, which is their spoken part number `choice`, and that to score.

    Accumulators have only one part, and so are divided by phones. That still tests what other speakers can tell.
    """
    spoken = spoken_parts(acoustics, parts)
    if len(spoken) > 1:
        return spoken.pop(choice), total(spoken)
    whole = spoken[0]
    draws = np.random.default_rng([choice, len(whole.index)]).random(acoustics.phone.max() + 1)
    known = (draws < 0.25 * (1 + choice))[acoustics.phone[acoustics.gmm.pdf_of[whole.index]]]
    return whole.where(known), whole.where(~known)
