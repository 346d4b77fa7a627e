"""A coarse copy of a large model, with one Gaussian a pdf, for an alignment that only has to lead to a transform."""

from __future__ import annotations

import numpy as np

from kaldi_kev.adapt.settings import Settings, Task
from kaldi_kev.core.arrays import blocks
from kaldi_kev.core.gmm import Gmm

WIDER_BEAM = 2  # times the usual one: the copy fits worse, so its best path is more easily lost
_LARGE = 20000  # Gaussians: a smaller model is quick enough as it is
_PDFS = 32  # merged at a time


def starts_coarse(gmm: Gmm, settings: Settings) -> bool:
    """Tell whether a task's first pass uses the coarse copy of `gmm`. The last pass never does."""
    return settings.task is Task.ALIGN and settings.rounds > 0 and gmm.num_gaussians > _LARGE


def coarse(gmm: Gmm) -> Gmm:
    """Replace each pdf's mixture by the Gaussian that has the same mean and variance."""
    means, variances = np.empty((2, gmm.num_pdfs, gmm.dim), np.float32)
    for pdfs in blocks(gmm.num_pdfs, _PDFS):
        rows = slice(gmm.bounds[pdfs.start], gmm.bounds[pdfs.stop])
        owners = gmm.pdf_of[rows]
        shares = gmm.weights[rows] * (owners == np.arange(pdfs.start, pdfs.stop)[:, None])
        shares /= shares.sum(axis=1, keepdims=True)
        own = gmm.means_of(rows)
        means[pdfs] = shares @ own
        variances[pdfs] = shares @ (np.square(own - means[owners]) + 1 / gmm.inv_vars[rows])
    return Gmm.from_moments(np.arange(gmm.num_pdfs + 1), np.ones(gmm.num_pdfs), means, variances)
