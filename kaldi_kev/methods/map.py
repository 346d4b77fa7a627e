"""MAP adaptation (Gauvain and Lee, 1994), exactly as `gmm-adapt-map` does it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.options import option
from kaldi_kev.core.stats import Speech, Stats
from kaldi_kev.methods.base import EngineMethod, Options, Situation, Update, without_mixtures


def _without(letter: str, run: Situation) -> str:
    return "" if run.options.updates(letter) else f"--update-flags has no {letter}"


@dataclass(frozen=True, kw_only=True)
class MapOptions(Options):
    """The settings of `map`, which are those of `gmm-adapt-map`."""

    update_flags: str = option("mw", "What to update: any of m (means), v (variances), w (weights), or a for all")
    mean_tau: float = option(10.0, "Prior frames for each mean", least=0, ignored=lambda run: _without("m", run))
    variance_tau: float = option(
        50.0, "Prior frames for each variance", least=0, ignored=lambda run: _without("v", run)
    )
    weight_tau: float = option(
        10.0,
        "Prior frames for each pdf's weights",
        least=0,
        ignored=lambda run: _without("w", run) or without_mixtures(run),
    )

    def __post_init__(self) -> None:
        if set(self.update_flags) - set("mvwta"):
            raise UsageError(f"--update-flags={self.update_flags}: unknown letter; use some of m, v and w")

    def updates(self, letter: str) -> bool:
        return letter in self.update_flags or "a" in self.update_flags


class Map(EngineMethod[MapOptions]):
    """MAP: each Gaussian moves towards its own frames."""

    Options = MapOptions
    uses_silence = True
    is_kaldis = True

    @property
    def needs_squares(self) -> bool:
        return self.options.updates("v")

    def update(self, stats: Stats, speech: Speech | None) -> Update:
        old, options = self.gmm, self.options
        rows, counts = stats.index, stats.counts[:, None]
        weights, means_invvars, inv_vars = old.weights, old.means_invvars, old.inv_vars
        offsets = np.zeros_like(inv_vars)
        offsets[rows] = stats.sums / (counts + np.float32(options.mean_tau)) * options.updates("m")
        scatter = stats.about(offsets[rows]).squares
        if options.updates("v") and scatter is not None:  # The sums behind a transform have no squares.
            variances = (scatter + options.variance_tau * old.variances[rows]) / (counts + options.variance_tau)
            means_invvars = means_invvars.copy()
            inv_vars = inv_vars.copy()
            inv_vars[rows] = 1 / np.maximum(variances, 1e-6 * old.variances[rows])
            means_invvars[rows] = old.means[rows] * inv_vars[rows]
        if options.updates("w"):
            occupancy = np.bincount(rows, stats.counts, old.num_gaussians)
            mass = np.bincount(old.pdf_of, occupancy)[old.pdf_of] + options.weight_tau
            mixed = (occupancy + options.weight_tau * weights) / np.maximum(mass, 1e-30)
            weights = np.where(mass > options.weight_tau, mixed, weights).astype(np.float32)
        return Update(offsets, None, Gmm(old.bounds, weights, means_invvars, inv_vars))
