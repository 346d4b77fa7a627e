"""The reference speakers' supervectors, and how well each explains a new speaker."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.scratch import Stack
from kaldi_kev.core.stats import Stats
from kaldi_kev.methods.base import References, SpaceOptions
from kaldi_kev.methods.layout import Evidence, Layout

if TYPE_CHECKING:  # It loads SciPy, which adapting with most methods does not need.
    from kaldi_kev.methods.gp.process import Process

_ML_FLOOR = 0.5  # frames: with less, a unit stays at the SI mean


def estimate(layout: Layout, references: References, options: SpaceOptions, base: Process | None = None) -> Stack:
    """Estimate each reference speaker's supervector. `base` is `Process.of_model(layout)`, if the caller has it."""
    if references.supervectors:
        return references.supervectors
    smooth = None
    if options.supervectors == "smooth":
        from kaldi_kev.methods.gp import prior, process

        smooth = base or process.Process.of_model(layout)

    def one(stats: Stats) -> Array:
        supervector = np.zeros(layout.shape, np.float32)
        evidence = layout.evidence(stats, process.FLOOR if smooth else 0.0)
        if smooth:
            return smooth.condition(prior.SUPERVISED, evidence).mean() if len(evidence.units) else supervector
        if options.supervectors == "map":
            supervector[evidence.units] = evidence.sums / (evidence.precision + options.supervector_tau)
        else:
            supervector[evidence.units] = evidence.sums / evidence.precision * (evidence.precision > _ML_FLOOR)
        return supervector

    stack = Stack(len(references), *layout.shape)
    for speaker, supervector in enumerate(references.map("supervectors", one)):
        stack[speaker] = supervector
    return stack


def most_likely(supervectors: Array, evidence: Evidence, count: int) -> Array:
    """Choose the `count` supervectors under which the evidence is most likely. Their indices ascend."""
    gains = np.empty(len(supervectors))
    sums = evidence.sums.ravel()
    precision = np.broadcast_to(evidence.precision, evidence.sums.shape).ravel()
    for rows in blocks(len(supervectors), 2**18 // max(1, len(sums))):
        seen = supervectors[rows].take(evidence.units, axis=1).reshape(rows.stop - rows.start, -1)
        gains[rows] = seen @ sums
        gains[rows] -= 0.5 * (np.square(seen, out=seen) @ precision)
    return np.sort(np.argsort(-gains, kind="stable")[:count])
