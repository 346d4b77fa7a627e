"""Weighting of the most likely reference speakers (Mak, Lai and Hsiao, 2006)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import option
from kaldi_kev.methods.base import Learned, LocatingMethod, References, with_si_weight
from kaldi_kev.methods.layout import Evidence, Layout
from kaldi_kev.methods.subspace import eigenspace, supervectors
from kaldi_kev.methods.subspace.eigenspace import (
    COUNTS,
    PRIOR_HELP,
    PRIORS,
    VOICES_HELP,
    LinearOptions,
    combine,
    solve,
    without_mles,
)


@dataclass(frozen=True, kw_only=True)
class RswOptions(LinearOptions):
    """The settings of `rsw`."""

    num_references: int = option(
        20, "How many of the most likely reference speakers are weighted", least=1, tried=COUNTS
    )
    weight_prior: float = option(10.0, PRIOR_HELP, least=0, tried=PRIORS)
    num_eigenvoices: int = option(0, VOICES_HELP.format(40), training=True, least=0, ignored=without_mles)


class ReferenceSpeakerWeighting(LocatingMethod[RswOptions]):
    """RSW: a speaker is a weighted sum of the nearest reference speakers."""

    Options = RswOptions
    weights_speakers = True

    @classmethod
    def learn(cls, layout: Layout, references: References, options: RswOptions) -> Learned:
        stack = supervectors.estimate(layout, references, options)
        space = eigenspace.learn(layout, references, stack, options)
        if options.mles_iters:  # Each speaker is replaced by their place in the re-estimated space.
            for speaker, weights in enumerate(space.coordinates):
                stack[speaker] = space.mean + combine(weights, space.voices)
        return {"supervectors": stack, "eigenvalues": space.eigenvalues, "coordinates": space.coordinates}

    def prepare(self) -> None:
        self.supervectors = self.learned("supervectors", None, *self.layout.shape)

    def eigenvoices(self) -> tuple[Array, Array]:
        raise KevError("rsw weights the reference speakers themselves, and no eigenvoices; train a space for ev")

    def supervector_at(self, weights: Array) -> Array:
        chosen = np.flatnonzero(with_si_weight(weights, len(self.supervectors), robust=False))
        return combine(weights[chosen], self.supervectors[chosen])

    def locate(self, evidence: Evidence) -> tuple[Array, Array]:
        chosen = supervectors.most_likely(self.supervectors, evidence, self.options.num_references)
        basis = self.supervectors[chosen]
        matrix, vector = evidence.quadratic(basis)
        # Weights of variance 1/n make the sum of n speakers vary as much as one speaker does.
        weights = np.zeros(len(self.supervectors))
        weights[chosen] = solve(matrix + self.options.weight_prior * len(chosen) * np.eye(len(chosen)), vector)
        return combine(weights[chosen], basis), weights
