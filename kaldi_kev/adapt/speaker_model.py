"""What adaptation yields for a speaker: one GMM behind one feature transform; and what its scores serve for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.kaldi.transitions import Transitions
from kaldi_kev.methods import boundaries, fmllr

_KEPT = 1 << 22  # scores
_STATES = 3000  # refined at a time; a border between two such runs stays where it is


class Scorer(Protocol):
    """Gives the log-likelihoods of features: (T, P), or (T, n) for some n `pdfs`."""

    def __call__(self, features: Array, pdfs: Array | None = None) -> Array: ...


@dataclass(frozen=True)
class SpeakerModel:
    """A GMM, and the affine transform (D, D + 1) that features pass through first, if there is one."""

    gmm: Gmm
    transform: Array | None = None

    def log_likelihoods(self, features: Array, pdfs: Array | None = None) -> Array:
        """Score features as Kaldi does behind fMLLR: without the determinant, which is the same for all pdfs."""
        if self.transform is not None:
            features = fmllr.apply(self.transform, features)
        return self.gmm.log_likelihoods(features, pdfs)

    def without_offset(self) -> tuple[Gmm, Array]:
        """Express the model as a GMM behind a linear transform (D, D), since MFA's `lda.mat` has no offset."""
        if self.transform is None:
            return self.gmm, np.eye(self.gmm.dim, dtype=np.float32)
        return self.gmm.shifted(-self.transform[:, -1]), self.transform[:, :-1]


class UtteranceScores:
    """One utterance's log-likelihoods, on demand. A short one is scored just once if its `pdfs` are given."""

    def __init__(self, scorer: Scorer, features: Array, pdfs: Array | None = None) -> None:
        self._scorer, self._features = scorer, features
        self._kept = (pdfs, scorer(features, pdfs)) if pdfs is not None and len(pdfs) * len(features) < _KEPT else None

    def __len__(self) -> int:
        return len(self._features)

    def __call__(self, frames: slice, pdfs: Array) -> Array:
        """Give the log-likelihoods (frames, pdfs) of some frames, for ascending `pdfs`."""
        if self._kept is None:
            return self._scorer(self._features[frames], pdfs)
        return self._kept[1][frames].take(np.searchsorted(self._kept[0], pdfs), axis=1)


def merge(si_gmm: Gmm, fmllr_gmm: Gmm, transform: Array, share: float) -> SpeakerModel:
    """Merge two models whose Gaussians correspond into one that scores nearly as their weighted average.

    `si_gmm` takes the features as they are, and `fmllr_gmm`, which counts by `share`, takes them behind `transform`.
    Both are carried to the features behind that share of the transform, so that neither loses much when its
    covariances are made diagonal again. There each pair of Gaussians is multiplied, raised to their weights.
    """
    identity = np.eye(si_gmm.dim + 1)
    whole = np.vstack([transform, identity[-1]])
    partway = (1 - share) * identity + share * whole
    means_invvars = np.zeros_like(si_gmm.inv_vars)
    inv_vars = np.zeros_like(si_gmm.inv_vars)
    for gmm, weight, move in ((si_gmm, 1 - share, partway), (fmllr_gmm, share, partway @ np.linalg.inv(whole))):
        affine = move[:-1].astype(np.float32)
        for rows in blocks(gmm.num_gaussians, 4096):
            variances = 1 / gmm.inv_vars[rows]
            precisions = np.float32(weight) / (variances @ np.square(affine[:, :-1]).T)
            means_invvars[rows] += precisions * fmllr.apply(affine, gmm.means_invvars[rows] * variances)
            inv_vars[rows] += precisions
    return SpeakerModel(
        Gmm(fmllr_gmm.bounds, fmllr_gmm.weights, means_invvars, inv_vars), partway[:-1].astype(np.float32)
    )


def refined_alignment(ids: Array, transitions: Transitions, log_likelihoods: UtteranceScores, static: Array) -> Array:
    """Move the boundaries of an alignment to where the sound puts them.

    `ids` are in Kaldi's order: the arc that leaves a state, then its self-loops. `static` are the raw features.
    """
    starts = np.flatnonzero(~transitions.is_loop[ids])
    leaving = ids[starts]
    edges = np.append(starts, len(ids))
    loops, ends = transitions.loop_of[leaving], transitions.ends_phone[leaving]
    phones = np.cumsum(ends) - ends
    for states in blocks(len(starts), _STATES):
        first = edges[states.start]
        rows = slice(edges[states.start], edges[states.stop])
        pdfs, columns = np.unique(transitions.pdf_of[np.where(loops, loops, leaving)[states]], return_inverse=True)
        scores = log_likelihoods(rows, pdfs)
        own = phones[states] - phones[states.start]
        starts[states] = first + boundaries.refine(
            starts[states] - first, own, loops[states] > 0, columns, scores, static[rows]
        )
    placed = np.repeat(loops, np.diff(starts, append=len(ids))).astype(np.int32)
    placed[starts] = leaving
    return placed
