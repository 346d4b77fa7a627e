"""MLLR of the means (Leggetter and Woodland, 1995), alone or as the prior of MAP.

Each row of the transform solves a weighted least-squares problem, which is equation 18 of the KRR paper.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import UsageError
from kaldi_kev.core.options import option
from kaldi_kev.core.stats import Speech, Stats
from kaldi_kev.methods.base import FAINT, EngineMethod, Options, Situation, Update, without_silence
from kaldi_kev.methods.regression import Regression, k_means, solve_each


def _without_blocks(run: Situation) -> str:
    if run.options.form in ("diagonal", "offset"):
        return f"--form={run.options.form} has no blocks"
    dim = run.acoustics.gmm.dim
    return f"it does not divide the dimension, {dim}" if dim % run.options.num_blocks else ""


@dataclass(frozen=True, kw_only=True)
class MllrOptions(Options):
    """The settings of `mllr`."""

    form: str = option("full", "The richest transform allowed", choices=("full", "block", "diagonal", "offset"))
    num_blocks: int = option(
        3,
        "Blocks of the block-diagonal form, such as statics and two orders of deltas",
        least=1,
        ignored=_without_blocks,
    )
    num_classes: int = option(
        1, "Leaves of the regression tree for speech; 1 for a global transform", least=1, most=4096
    )
    frames_per_parameter: float = option(
        70.0, "Frames that each parameter of a row needs; with fewer, a parent or a simpler form is used", least=0
    )
    adapt_silence: bool = option(True, "Give silence a transform of its own", ignored=without_silence)


def regression_tree(points: Array, leaves: int) -> list[Array]:
    """Grow a regression tree by splitting the leaf with most scatter. Return each node's members, parents first."""
    nodes: list[Array] = [np.arange(len(points))]
    scatter = [1.0]
    while len(nodes) < 2 * leaves - 1 and max(scatter) > 0:
        parent = int(np.argmax(scatter))
        members, scatter[parent] = nodes[parent], 0.0
        centres, labels = k_means(points[members], np.ones(len(members)), 2, iterations=15)
        if len(np.unique(labels)) == 2:
            for side, centre in enumerate(centres):
                nodes.append(members[labels == side])
                scatter.append(float(np.square(points[nodes[-1]] - centre).sum()))
    return nodes


class Mllr(EngineMethod[MllrOptions]):
    """MLLR: the means of each regression class move by one affine map."""

    Options = MllrOptions

    def prepare(self) -> None:
        options, dim = self.options, self.gmm.dim
        if options.form == "block" and dim % options.num_blocks:
            raise UsageError(f"--num-blocks={options.num_blocks}: it must divide the dimension, {dim}; choose another")
        widths = {"full": dim, "block": dim // options.num_blocks, "diagonal": 1, "offset": 0}
        if dim % options.num_blocks:
            del widths["block"]
        self.widths = list(widths.values())[list(widths).index(options.form) :]
        self.regression = Regression(self.acoustics, adapt_silence=options.adapt_silence)
        self.regress_on(self.gmm.means)

    def regress_on(self, means: Array) -> None:
        """Set the means (G, D) that are transformed. Gaussians that are given the same one get the same offset."""
        points = self.regression.normalise(means)
        self.features = np.column_stack([np.ones(len(points)), points])
        speech, *silence = map(np.flatnonzero, self.regression.classes)
        root, *below = (speech[node] for node in regression_tree(points[speech], self.options.num_classes))
        self.nodes = [(members, True) for members in (root, *silence)] + [(members, False) for members in below]

    def _transform(self, stats: Stats, width: int) -> Array:
        """Estimate a transform (D, 1 + D) whose rows use the bias and the `width` dimensions of their own block."""
        dim = self.gmm.dim
        matrices, vectors = self.regression.equations(stats, self.features[stats.index])
        rows = np.arange(dim)[:, None]
        columns = np.hstack([0 * rows, 1 + rows // max(width, 1) * width + np.arange(width)])
        transform = np.zeros((dim, 1 + dim))
        blocks = matrices[rows[:, :, None], columns[:, :, None], columns[:, None, :]]
        transform[rows, columns] = solve_each(blocks, vectors[rows, columns])
        return transform

    def update(self, stats: Stats, speech: Speech | None) -> Update:
        stats = stats.where(stats.counts > FAINT)
        offsets = np.zeros(self.gmm.means.shape, np.float32)
        for members, is_root in self.nodes:
            own = stats.where(np.isin(stats.index, members))
            for width in self.widths if is_root else self.widths[:1]:
                # Frames are not enough: they must also fall on more means than there are parameters.
                need = self.options.frames_per_parameter * (1 + width)
                spread = (own.counts > 0.5).sum() >= (2 * width if need else 0)
                if len(own.index) and own.frames >= need and spread:
                    offsets[members] = self.features[members] @ self._transform(own, width).T * self.regression.scale
                    break
        return Update(offsets)


@dataclass(frozen=True, kw_only=True)
class MllrMapOptions(MllrOptions):
    """The settings of `mllr-map`."""

    mean_tau: float = option(20.0, "Prior frames for each mean", above=0)


class MllrThenMap(Mllr):
    """MLLR, whose result is then the prior of MAP."""

    Options = MllrMapOptions
    options: MllrMapOptions

    def update(self, stats: Stats, speech: Speech | None) -> Update:
        offsets = super().update(stats, speech).offsets
        stats = stats.where(np.any(self.regression.classes, axis=0)[stats.index])
        rest = stats.about(offsets[stats.index])
        offsets[stats.index] += rest.sums / (rest.counts[:, None] + np.float32(self.options.mean_tau))
        return Update(offsets)
