"""A speaker's statistics, which add up across utterances and jobs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kaldi_kev.core.arrays import Array, blocks, ranges, run_starts, sum_by, sum_runs
from kaldi_kev.core.gmm import LOG_FLOOR, LOG_ZERO, Gmm, expand

MIN_COUNT = 1e-6  # A Gaussian with less counts as unseen.
_CHUNK = 1 << 15  # entries scored at a time
_FEW = 500  # entries, below which pdfs of different sizes share a batch
_SHORT = 8  # frames of a rare pdf that share a matrix product
_LONG = 64  # frames of a frequent pdf that do


@dataclass(frozen=True)
class Stats:
    """Sums over frames for the S Gaussians that were seen, centred on the model's means."""

    index: Array  # (S,) ascending
    counts: Array  # (S,) sum of gamma
    sums: Array  # (S, D) sum of gamma (x - mean)
    squares: Array | None = None  # (S, D) sum of gamma (x - mean)^2

    @classmethod
    def empty(cls, dim: int) -> Stats:
        rows = np.zeros((0, dim), np.float32)
        return cls(np.zeros(0, np.int64), np.zeros(0, np.float32), rows, rows)

    @classmethod
    def centred(cls, gmm: Gmm, index: Array, counts: Array, sums: Array, squares: Array | None) -> Stats:
        """Make statistics from plain sums of x and x^2, as Kaldi keeps them."""
        seen = slice(None) if (counts > MIN_COUNT).all() else counts > MIN_COUNT
        index, counts, sums = index[seen], counts[seen], sums[seen]
        means = gmm.means_of(index)
        offsets = sums - counts[:, None] * means
        if squares is not None:
            squares = (squares[seen] - means * (sums + offsets)).astype(np.float32, copy=False)
        return cls(index, counts.astype(np.float32), offsets.astype(np.float32, copy=False), squares)

    @property
    def frames(self) -> float:
        return float(self.counts.sum(dtype=np.float64))

    def where(self, keep: Array) -> Stats:
        """Keep only some of the Gaussians."""
        squares = None if self.squares is None else self.squares[keep]
        return Stats(self.index[keep], self.counts[keep], self.sums[keep], squares)

    def about(self, offsets: Array) -> Stats:
        """Centre the statistics on means that have moved by `offsets` (S, D)."""
        sums = self.sums - self.counts[:, None] * offsets
        squares = None if self.squares is None else self.squares - offsets * (self.sums + sums)
        return Stats(self.index, self.counts, sums, squares)

    def uncentred(self, gmm: Gmm) -> Stats:
        """Turn the sums about the means of `gmm` back into sums of the frames themselves."""
        return Stats(self.index, self.counts, self.sums + self.counts[:, None] * gmm.means_of(self.index))

    def dense(self, gmm: Gmm) -> tuple[Array, Array]:
        """Give the counts (G,) and the sums of the frames themselves (G, D), for every Gaussian of `gmm`."""
        counts = np.bincount(self.index, self.counts, gmm.num_gaussians)
        sums = counts[:, None] * gmm.means
        sums[self.index] += self.sums
        return counts, sums

    def scaled(self, factor: float) -> Stats:
        """Weight every frame by `factor`."""
        squares = None if self.squares is None else factor * self.squares
        return Stats(self.index, factor * self.counts, factor * self.sums, squares)

    def gain(self, old: Gmm, new: Gmm) -> float:
        """Compute how much `new` raises EM's auxiliary function: a lower bound on the log-likelihood's rise."""
        rows, counts = self.index, self.counts[:, None]
        precision = new.inv_vars[rows]
        shift = new.means_invvars[rows] / precision - old.means_of(rows)
        gain = float((precision * shift * (self.sums - 0.5 * counts * shift)).sum(dtype=np.float64))
        if new.weights is not old.weights or new.inv_vars is not old.inv_vars:
            log_ratios = np.maximum(new.log_norms, LOG_ZERO) - np.maximum(old.log_norms, LOG_ZERO)
            gain += float(self.counts @ log_ratios[rows])
            if self.squares is not None:
                gain -= 0.5 * float(((precision - old.inv_vars[rows]) * self.squares).sum(dtype=np.float64))
        return gain


def total(parts: Sequence[Stats]) -> Stats:
    """Add up one or more statistics. The sum has squares only if all of them have."""
    filled = [part for part in parts if len(part.index)]
    if len(filled) <= 1:
        return (filled or parts)[0]
    index = np.unique(np.concatenate([part.index for part in filled]))
    places = [np.searchsorted(index, part.index) for part in filled]

    def add(terms: Sequence[Array]) -> Array:
        result = np.zeros((len(index), *terms[0].shape[1:]), np.float32)
        for place, term in zip(places, terms, strict=True):
            result[place] += term
        return result

    squares = [part.squares for part in filled if part.squares is not None]
    counts, sums = add([part.counts for part in filled]), add([part.sums for part in filled])
    return Stats(index, counts, sums, add(squares) if len(squares) == len(filled) else None)


@dataclass(frozen=True)
class Speech:
    """Frames with their pdfs: entry i gives `weights[i]` to `pdfs[i]` at `frames[i]`.

    `within`, if present, divides each entry's weight among the Gaussians of its pdf.
    """

    features: Array  # (T, D) float32
    frames: Array
    pdfs: Array
    weights: Array
    within: Array | None = None

    @classmethod
    def aligned(cls, features: Array, pdfs: Array) -> Speech:
        """Label each frame with just one pdf."""
        return cls(features, np.arange(len(pdfs)), pdfs, np.ones(len(pdfs), np.float32))

    @classmethod
    def join(cls, parts: Sequence[Speech]) -> Speech:
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0] + [len(part.features) for part in parts])
        within = [part.within for part in parts if part.within is not None]
        return cls(
            np.concatenate([part.features for part in parts]),
            np.concatenate([part.frames + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.pdfs for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate(within) if len(within) == len(parts) else None,
        )

    def where(self, keep: Array) -> Speech:
        """Keep only some entries. This drops `within`, so the model divides them among its Gaussians."""
        return Speech(self.features, self.frames[keep], self.pdfs[keep], self.weights[keep])

    def thinned(self, pdfs: Array, stride: int) -> Speech:
        """Keep every `stride`-th entry of the pdfs that the mask `pdfs` marks, and give it the weight of that many."""
        marked = pdfs[self.pdfs]
        kept = self.where(~marked | (np.cumsum(marked) % stride == 0))
        return replace(kept, weights=kept.weights * np.where(pdfs[kept.pdfs], np.float32(stride), np.float32(1)))


@dataclass(frozen=True)
class _Batch:
    """Blocks of frames, each block of one pdf, padded to the same numbers of frames and Gaussians."""

    pdfs: Array  # (blocks,)
    frames: Array  # (blocks, size)
    gaussians: Array  # (blocks, M); -1 is padding
    gammas: Array  # (blocks, M, size); 0 in padding
    moments: Array  # (blocks, size, 1 + 2D)


def _batches(gmm: Gmm, speech: Speech, scores: list[float] | None = None) -> Iterator[_Batch]:
    """Compute Gaussian posteriors in batches, for the active pdfs only and without a loop over pdfs."""
    widths = np.where(gmm.sizes > 2, -(-gmm.sizes // 4) * 4, gmm.sizes)
    if len(speech.pdfs) < _FEW:  # Then calls cost more than padding does.
        widths = np.where(widths > 1, -(-widths // 16) * 16, 1)
    order = np.argsort(widths[speech.pdfs] * gmm.num_pdfs + speech.pdfs, kind="stable")
    frequent = (np.bincount(speech.pdfs) >= 2 * _LONG)[speech.pdfs[order]]
    for size, chosen in ((_SHORT, order[~frequent]), (_LONG, order[frequent])):
        for chunk in blocks(len(chosen), _CHUNK):
            pdfs, frames, weights = _pack(speech, chosen[chunk], size)
            moments = expand(speech.features.take(frames.ravel(), axis=0)).reshape(len(pdfs), size, -1)
            edges = [*run_starts(widths[pdfs]), len(pdfs)]
            for rows in map(slice, edges, edges[1:]):
                width = widths[pdfs[rows.start]]
                gaussians, gammas = _score(gmm, pdfs[rows], width, moments[rows], weights[rows], scores)
                yield _Batch(pdfs[rows], frames[rows], gaussians, gammas, moments[rows])


def _pack(speech: Speech, entries: Array, size: int) -> tuple[Array, Array, Array]:
    """Pack entries, which come grouped by pdf, into blocks of `size`. Return each block's pdf, frames and weights."""
    starts = run_starts(speech.pdfs[entries])
    lengths = np.diff(starts, append=len(entries))
    num_blocks = -(-lengths // size)
    slots = ranges(size * (np.cumsum(num_blocks) - num_blocks), lengths)
    pdfs = np.repeat(speech.pdfs[entries[starts]], num_blocks)
    frames, weights = np.zeros((len(pdfs), size), np.int64), np.zeros((len(pdfs), size), np.float32)
    frames.ravel()[slots], weights.ravel()[slots] = speech.frames[entries], speech.weights[entries]
    return pdfs, frames, weights


def _score(
    gmm: Gmm, pdfs: Array, width: int, moments: Array, weights: Array, totals: list[float] | None
) -> tuple[Array, Array]:
    padding = np.arange(width) >= gmm.sizes[pdfs, None]
    gaussians = np.where(padding, -1, gmm.bounds[pdfs, None] + np.arange(width))
    if width == 1 and totals is None:
        return gaussians, weights[:, None, :]
    natural = gmm.natural(gaussians)
    natural[padding, 0] = LOG_ZERO
    # The Gaussian is the outer axis in memory, so that reducing over it is fast.
    scores = np.empty((width, *weights.shape), np.float32)
    np.matmul(natural, moments.transpose(0, 2, 1), out=scores.transpose(1, 0, 2))
    peaks = scores.max(axis=0)
    scores -= peaks
    masses = np.exp(np.clip(scores, LOG_FLOOR, 0, out=scores), out=scores).sum(axis=0)
    scores *= weights / masses
    if totals is not None:
        totals.append(float((weights * (peaks + np.log(masses))).sum(dtype=np.float64)))
    return gaussians, scores.transpose(1, 0, 2)


def gaussian_posteriors(gmm: Gmm, speech: Speech, floor: float) -> tuple[Array, Array, Array]:
    """Divide frames among Gaussians. Return the frame, Gaussian and posterior of each pair above `floor`."""
    if speech.within is not None:
        sizes = gmm.sizes[speech.pdfs]
        keep = speech.within > floor
        return np.repeat(speech.frames, sizes)[keep], ranges(gmm.bounds[speech.pdfs], sizes)[keep], speech.within[keep]
    found: list[tuple[Array, ...]] = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.float32))]
    for batch in _batches(gmm, speech):
        block, member, slot = np.nonzero((batch.gammas > floor) & (batch.gaussians >= 0)[:, :, None])
        found.append((batch.frames[block, slot], batch.gaussians[block, member], batch.gammas[block, member, slot]))
    frames, gaussians, gammas = map(np.concatenate, zip(*found, strict=True))
    return frames, gaussians, gammas


def accumulate(
    gmm: Gmm, speech: Speech, *, squares: bool = False, scorer: Gmm | None = None, scores: list[float] | None = None
) -> Stats:
    """Sum speech into statistics about the means of `gmm`. `scorer`, if given, divides frames among Gaussians.

    A list given as `scores` receives numbers that add up to the log-likelihood.
    """
    dim = gmm.dim
    columns = 1 + (2 if squares else 1) * dim
    found = []  # pairs of some Gaussians and their sums
    if speech.within is not None and scorer is None:
        frames, gaussians, gammas = gaussian_posteriors(gmm, speech, 0)
        for chunk in blocks(len(frames), _CHUNK):
            moments = expand(speech.features[frames[chunk]])[:, :columns]
            found.append(sum_by(gaussians[chunk], gammas[chunk, None] * moments))
    else:
        for batch in _batches(scorer or gmm, speech, scores):
            starts = run_starts(batch.pdfs)
            sums = sum_runs(batch.gammas @ batch.moments[:, :, :columns], starts)
            gaussians = batch.gaussians[starts]
            seen = (gaussians >= 0) & (sums[:, :, 0] > MIN_COUNT)
            found.append((gaussians[seen], sums[seen]))
    if not found:
        return Stats.empty(dim)
    index, sums = sum_by(*map(np.concatenate, zip(*found, strict=True)))
    return Stats.centred(gmm, index, sums[:, 0], sums[:, 1 : 1 + dim], sums[:, 1 + dim :] if squares else None)
