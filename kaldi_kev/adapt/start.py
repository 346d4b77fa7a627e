"""Where a speaker's adaptation starts when a `Cohort` knows better than the unadapted system."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.methods.fmllr import TransformPrior


@dataclass(frozen=True)
class PooledTransform:
    """What other speakers tell about a speaker's transform, and about the model behind it."""

    prior: TransformPrior
    shift: Array  # of the fMLLR model's means, as a supervector (U, D)
    frames: float  # of the speaker's own that they are worth in the merge


@dataclass(frozen=True)
class Start:
    """A `shift` of the SI model's means, as a supervector (U, D), and perhaps a start for the transform too."""

    shift: Array
    pooled: PooledTransform | None = None

    def arrays(self) -> dict[str, Array]:
        """Lay the start out for a file or a checksum."""
        if (pooled := self.pooled) is None:
            return {"shift": self.shift}
        parts = {"fmllr_shift": pooled.shift, "linear": pooled.prior.linear, "quadratics": pooled.prior.quadratics}
        parts |= {"shift": self.shift, "frames": np.array([pooled.prior.frames, pooled.frames])}
        return {name: np.ascontiguousarray(part) for name, part in parts.items()}

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> Start:
        """Undo `arrays`."""
        if "frames" not in arrays:
            return cls(arrays["shift"])
        prior_frames, frames = arrays["frames"].tolist()
        prior = TransformPrior(prior_frames, arrays["linear"], arrays["quadratics"])
        return cls(arrays["shift"], PooledTransform(prior, arrays["fmllr_shift"], frames))
