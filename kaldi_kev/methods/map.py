"""MAP adaptation (Gauvain and Lee, 1994), exactly as `gmm-adapt-map` does it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.options import Rules, option
from kaldi_kev.core.stats import Speech, Stats
from kaldi_kev.methods.base import Method, Options, Situation, Update


@dataclass(frozen=True, kw_only=True)
class MapOptions(Options):
    """The settings of `map`, which are those of `gmm-adapt-map`."""

    update_flags: str = option("mw", "What to update: any of m (means), v (variances), w (weights), or a for all")
    mean_tau: float = option(10.0, "Prior frames for each mean", least=0)
    variance_tau: float = option(50.0, "Prior frames for each variance", least=0)
    weight_tau: float = option(10.0, "Prior frames for each pdf's weights", least=0)

    def __post_init__(self) -> None:
        if set(self.update_flags) - set("mvwta"):
            raise UsageError(f"--update-flags={self.update_flags}: unknown letter; use some of m, v and w")

    def updates(self, letter: str) -> bool:
        return letter in self.update_flags or "a" in self.update_flags

    def unused(self, run: Situation) -> Rules:
        for letter, name in (("m", "mean_tau"), ("v", "variance_tau"), ("w", "weight_tau")):
            if not self.updates(letter):
                yield name, f"--update-flags has no {letter}"
        if not run.acoustics.gmm.has_mixtures:
            yield "weight_tau", "each state has one Gaussian"
        yield "silence_phones", "map adapts silence as it does speech"
        yield from super().unused(run)


def refine_means(original: Gmm, prior: Gmm, stats: Stats, tau: float) -> Gmm:
    """Do MAP of the means, with those of `prior` as the prior. `stats` are about the means of `original`."""
    residual = stats.about(prior.means[stats.index] - original.means[stats.index])
    offsets = np.zeros(prior.inv_vars.shape, np.float32)
    offsets[stats.index] = residual.sums / (stats.counts[:, None] + np.float32(tau))
    return prior.shifted(offsets)


class Map(Method[MapOptions]):
    """MAP: each Gaussian moves towards its own frames."""

    Options = MapOptions
    uses_silence = True

    @property
    def needs_squares(self) -> bool:
        return self.options.updates("v")

    def update(self, stats: Stats, speech: Speech | None) -> Update:
        old, options = self.gmm, self.options
        rows, counts = stats.index, stats.counts[:, None]
        weights, means_invvars, inv_vars = old.weights, old.means_invvars.copy(), old.inv_vars
        shift = stats.sums / (counts + np.float32(options.mean_tau)) * options.updates("m")
        if options.updates("v"):
            scatter = stats.about(shift).squares
            assert scatter is not None
            variances = (scatter + options.variance_tau * old.variances[rows]) / (counts + options.variance_tau)
            inv_vars = inv_vars.copy()
            inv_vars[rows] = 1 / np.maximum(variances, 1e-6 * old.variances[rows])
            means_invvars[rows] = (old.means[rows] + shift) * inv_vars[rows]
        else:
            means_invvars[rows] += shift * inv_vars[rows]
        if options.updates("w"):
            occupancy = np.bincount(rows, stats.counts, old.num_gaussians)
            mass = np.bincount(old.pdf_of, occupancy)[old.pdf_of] + options.weight_tau
            mixed = (occupancy + options.weight_tau * weights) / np.maximum(mass, 1e-30)
            weights = np.where(mass > options.weight_tau, mixed, weights).astype(np.float32)
        return Update(Gmm(old.bounds, weights, means_invvars, inv_vars))
