"""Trains EDT. A Gaussian's mean is the speaker's centroid for its phone state, plus a delta (section 3.1).

The paper omits its three updates, so docs/edt.md derives them. Each maximises EM's auxiliary function over its own
parameters, so none can lower the likelihood. Realignment keeps each utterance's sequence of states, and so needs no
lexicon.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from kaldi_kev.adapt.edt import trees
from kaldi_kev.adapt.edt.deltas import Deltas
from kaldi_kev.adapt.edt.trees import Inventory
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.core.arrays import Array, spans, sum_by
from kaldi_kev.core.errors import BadUtteranceError, NothingDoneError
from kaldi_kev.core.gmm import Gmm
from kaldi_kev.core.options import option
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import tracked
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.core.stats import Speech, Stats, accumulate
from kaldi_kev.kaldi.transitions import Transitions
from kaldi_kev.methods.base import References, SpaceOptions
from kaldi_kev.methods.boundaries import best_starts
from kaldi_kev.methods.layout import Acoustics, Layout
from kaldi_kev.methods.subspace import eigenspace, supervectors
from kaldi_kev.methods.subspace.eigenspace import Eigenspace, combine

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Frames:
    """One training speaker's features and labels, utterance after utterance."""

    features: Array  # (T, D)
    events: Array  # (T,) rows of `TrainingSet.events`
    alignment: Array  # (T,)
    lengths: Array  # of the utterances


Labels = tuple[Array, Array, Array]  # the fields of `Frames` after its features


class TrainingSet:
    """The aligned speech that EDT is trained on, by speaker, kept on disk when it is large."""

    def __init__(self, inventory: Inventory, speakers: Iterable[LabelledSpeech]) -> None:
        self.names: list[str] = []
        self.utterances: list[list[str]] = []
        self._features = Shelf[Array]()
        self._labels = Shelf[Labels]()
        rows: dict[tuple[int, ...], int] = {}
        for speaker in speakers:
            kept = []
            for (key, alignment), speech in zip(speaker.labels, speaker.utterances, strict=True):
                try:
                    kept.append((key, speech.features, inventory.events(alignment), alignment))
                except BadUtteranceError as error:
                    logger.warning("Skipping utterance %s: %s", key, error)
            if not kept:
                continue
            keys, features, events, alignments = zip(*kept, strict=True)
            frames = np.concatenate(events)
            is_new = np.append(True, (frames[1:] != frames[:-1]).any(axis=1))
            runs = np.array([rows.setdefault(tuple(event), len(rows)) for event in frames[is_new].tolist()])
            lengths = np.array(list(map(len, alignments)))
            self._features[speaker.name] = np.concatenate(features)
            self._labels[speaker.name] = runs[np.cumsum(is_new) - 1], np.concatenate(alignments), lengths
            self.names.append(speaker.name)
            self.utterances.append(list(keys))
        if len(self.names) < 2:
            raise NothingDoneError(
                f"the training data: {len(self.names)} usable speakers, and EDT needs 2; check spk2utt"
            )
        self.events = np.array(list(rows))

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, speaker: int) -> Frames:
        name = self.names[speaker]
        return Frames(self._features[name], *self._labels[name])

    def relabel(self, speaker: int, labels: Labels) -> None:
        name = self.names[speaker]
        self._labels.pop(name)
        self._labels[name] = labels


_LONGEST = 3000  # frames: the work grows with the square, so a longer utterance keeps its alignment


def realign(alignment: Array, transitions: Transitions, pdfs: Array, gmm: Gmm, features: Array) -> tuple[Array, Array]:
    """Align an utterance again; `pdfs` are its frames' in `gmm`. Also map each frame to an old one of its state."""
    if len(alignment) > _LONGEST:
        return alignment, np.arange(len(alignment))
    leaving = np.flatnonzero(~transitions.is_loop[alignment])
    ids = alignment[leaving]
    loops = transitions.loop_of[ids]
    used, columns = np.unique(pdfs[leaving], return_inverse=True)
    scores = gmm.log_likelihoods(features, used)[:, columns] + transitions.log_probs[loops]
    starts = best_starts(scores, loops > 0)
    lengths = np.diff(starts, append=len(alignment))
    new = np.repeat(loops, lengths).astype(alignment.dtype)
    new[starts] = ids  # Kaldi's order: the self-loops follow.
    return new, np.repeat(leaving, lengths)


R = TypeVar("R")

_VARIANCE_FLOOR = 0.01  # of the variance within phone states
_TAU = 1.0  # frames that hold back a step of the eigenspace, for states that few speakers have


@dataclass(frozen=True, kw_only=True)
class EdtOptions:
    """The settings of EDT training."""

    num_eigenvoices: int = option(10, "Dimensions of the eigenspace", least=1)
    num_leaves: int = option(2000, "Leaves of all delta trees together", least=1)
    num_gaussians: int = option(10000, "Deltas in all leaves together", least=1)
    min_count: float = option(50.0, "Fewest frames in a leaf", least=1)
    mles_iters: int = option(6, "Iterations of MLES on the context-independent model", least=0)
    num_iters: int = option(3, "Re-estimations with one Gaussian a leaf; 0 for none", least=0)
    regrow: bool = option(True, "Then grow the trees anew, on the re-estimated centroids")
    iters_per_split: int = option(6, "Re-estimations for each doubling of the Gaussians, which grow with each", least=1)
    num_realignments: int = option(3, "Times that each speaker's adapted model aligns their speech again", least=0)
    spread: float = option(2.0, "Times the variance between speakers that the Gaussians gain", least=0, most=10)


def _sums(labels: Array, residuals: Array) -> tuple[Array, Array]:
    return sum_by(labels, np.column_stack([np.ones(len(labels)), residuals, np.square(residuals)]))


class Trainer:
    """Trains an EDT model, in which speaker s has the centroids `centroids + coordinates[s] @ voices`."""

    def __init__(
        self,
        inventory: Inventory,
        corpus: TrainingSet,
        options: EdtOptions,
        extra: Sequence[frozenset[int]],
        threads: int,
    ) -> None:
        self.inventory, self.corpus, self.options, self._threads = inventory, corpus, options, threads
        self._unit_of_event = inventory.units(corpus.events)
        self._speech = np.flatnonzero(~inventory.silent_units)
        self._start()
        self._questions = trees.phone_questions(inventory, self.centroids / np.sqrt(self._variance)) + list(extra)
        self.grow()

    def _each(self, task: str, function: Callable[[int], R]) -> Iterator[R]:
        speakers = range(len(self.corpus))
        return tracked(task, ordered_map(function, speakers, self._threads), len(speakers))

    def _total(self, task: str, size: int, function: Callable[[int], tuple[Array, Array]]) -> Array:
        result = np.zeros((size, 1 + 2 * self.corpus[0].features.shape[1]))
        for index, sums in self._each(task, function):
            result[index] += sums
        return result

    def _frames(self, speaker: int, pdf_of_event: Array) -> Speech:
        frames = self.corpus[speaker]
        return Speech.aligned(frames.features, pdf_of_event[frames.events])

    def layout(self, gmm: Gmm, unit_of_pdf: Array) -> Layout:
        """Lay out supervectors with one unit for each phone state of speech."""
        silent = self.inventory.silent_units[unit_of_pdf]
        acoustics = Acoustics(gmm, unit_of_pdf, unit_of_pdf, np.zeros(len(silent)), silent)
        return Layout(acoustics, acoustics.units("phone-state", with_silence=False))

    def _start(self) -> None:
        """Train the context-independent model, and its eigenspace by PCA and MLES (figure 2)."""
        size = len(self.inventory.silent_units)

        def own_sums(speaker: int) -> tuple[Array, Array]:
            speech = self._frames(speaker, self._unit_of_event)
            return _sums(speech.pdfs, speech.features)

        sums = self._total("centroids", size, own_sums)
        sums += 1e-3 * sums.sum(axis=0) / sums[:, 0].sum()  # A state that never occurs gets the global mean.
        self.centroids, squares = np.split(sums[:, 1:] / sums[:, :1], 2, axis=1)
        variances = squares - self.centroids**2
        self._variance = np.maximum(sums[:, 0] @ variances / sums[:, 0].sum(), 1e-20)
        self._floor = _VARIANCE_FLOOR * self._variance
        gmm = Gmm.from_moments(np.arange(size + 1), np.ones(size), self.centroids, np.maximum(variances, self._floor))
        stats = list(self._each("centroids", lambda i: accumulate(gmm, self._frames(i, self._unit_of_event))))
        layout = self.layout(gmm, np.arange(size))
        references = References(self.corpus.names, lambda i: [stats[i]])
        stack = supervectors.estimate(layout, references, SpaceOptions(supervectors="map"))
        space = eigenspace.principal(stack, eigenspace.gram_matrix(stack), self.options.num_eigenvoices, 10)
        self._adopt(layout, eigenspace.mles(layout, references, space, self.options.mles_iters, _TAU))

    def _adopt(self, layout: Layout, space: Eigenspace) -> None:
        self.centroids[self._speech] += space.mean * layout.scale
        self.voices = np.zeros((len(space.voices), *self.centroids.shape), np.float32)
        self.voices[:, self._speech] = space.voices * layout.scale
        self.coordinates, self.eigenvalues = space.coordinates, space.eigenvalues

    def offsets(self, speaker: int) -> Array:
        return combine(self.coordinates[speaker], self.voices)

    def grow(self) -> None:
        """Grow new trees, with one Gaussian a leaf, on frames less their speaker's centroid (figure 2)."""

        def residual_sums(speaker: int) -> tuple[Array, Array]:
            frames = self.corpus[speaker]
            centroids = self.centroids + self.offsets(speaker)
            return _sums(frames.events, frames.features - centroids[self._unit_of_event[frames.events]])

        events, options = self.corpus.events, self.options
        sums = self._total("trees", len(events), residual_sums)
        self.forest = trees.grow(
            self.inventory, events, sums, self._questions, options.num_leaves, options.min_count, self._floor
        )
        by_leaf = np.zeros((self.forest.num_leaves, sums.shape[1]))
        np.add.at(by_leaf, self.forest.leaf_of_event, sums)
        self.deltas = Deltas.flat(len(by_leaf), self._variance).updated(by_leaf, self._floor)
        self.leaf_frames = by_leaf[:, 0]
        self.pdf_of_event = self.forest.pdfs(events)
        percent = 100 * self.forest.shared_leaves()
        logger.info("Grew %d leaves; %.1f%% of those for speech are shared by states", len(by_leaf), percent)

    def model(self) -> tuple[Gmm, Array]:
        """Build the GMM of a speaker at zero coordinates. Also return the delta behind each Gaussian."""
        return self.deltas.expand(self.forest.leaf_of_pdf, self.centroids[self.forest.unit_of_pdf])

    def widened(self) -> Gmm:
        """Build the GMM to decode with. It adds variance between speakers, as a sentence places one only roughly."""
        gmm = self.model()[0]
        between = np.square(self.voices).sum(axis=0)[self.forest.unit_of_pdf[gmm.pdf_of]]
        return Gmm.from_moments(gmm.bounds, gmm.weights, gmm.means, gmm.variances + self.options.spread * between)

    def reestimate(self) -> float:
        """Update coordinates, eigenspace and deltas (figure 3). Return the log-likelihood per frame before that."""
        gmm, delta_of = self.model()
        unit_of = self.forest.unit_of_pdf[gmm.pdf_of]
        layout = self.layout(gmm, self.forest.unit_of_pdf)
        voices = self.voices[:, self._speech] / layout.scale
        origin = np.zeros(layout.shape, np.float32)
        scores = np.zeros(len(self.corpus))

        def expect(speaker: int) -> tuple[Stats, float]:
            scorer = gmm.shifted(self.offsets(speaker)[unit_of])
            own: list[float] = []
            stats = accumulate(gmm, self._frames(speaker, self.pdf_of_event), squares=True, scorer=scorer, scores=own)
            return stats, sum(own)

        shelf = Shelf[Stats]()
        evidence = []
        for speaker, (stats, score) in enumerate(self._each("EM", expect)):
            shelf[str(speaker)], scores[speaker] = stats, score
            evidence.append(layout.evidence(stats))
        weights = np.array([np.append(1, eigenspace.mled(origin, voices, one, 0)) for one in evidence])
        basis = eigenspace.fit_basis(layout, np.concatenate([origin[None], voices]), evidence, weights, _TAU)
        before = self.centroids.copy()
        self._adopt(layout, eigenspace.standardise(basis[0], basis[1:], weights[:, 1:]))

        def residual_sums(speaker: int) -> tuple[Array, Array]:
            stats = shelf[str(speaker)]
            moved = (self.centroids - before + self.offsets(speaker)).astype(np.float32)
            stats = stats.about(moved[unit_of[stats.index]])
            assert stats.squares is not None
            return sum_by(delta_of[stats.index], np.column_stack([stats.counts, stats.sums, stats.squares]))

        self.deltas = self.deltas.updated(self._total("deltas", len(self.deltas.weights), residual_sums), self._floor)
        likelihood = float(scores.sum() / self.leaf_frames.sum())
        logger.info("With %d Gaussians the log-likelihood per frame was %.5f", len(self.deltas.weights), likelihood)
        return likelihood

    def realign(self) -> None:
        """Align each speaker's speech again, with their own adapted model."""
        gmm = self.model()[0]
        transitions = self.inventory.transitions
        unit_of = self.forest.unit_of_pdf[gmm.pdf_of]

        def one(speaker: int) -> Labels:
            frames = self.corpus[speaker]
            own = gmm.shifted(self.offsets(speaker)[unit_of])
            alignment = frames.alignment.copy()
            events = frames.events.copy()
            for rows in spans(frames.lengths):
                pdfs = self.pdf_of_event[events[rows]]
                alignment[rows], old = realign(alignment[rows], transitions, pdfs, own, frames.features[rows])
                events[rows] = events[rows][old]
            return events, alignment, frames.lengths

        self.leaf_frames[:] = 0
        for speaker, labels in enumerate(self._each("realigning", one)):
            self.corpus.relabel(speaker, labels)
            self.leaf_frames += np.bincount(self.forest.leaf_of_event[labels[0]], minlength=self.forest.num_leaves)

    def run(self) -> None:
        options = self.options
        random = np.random.default_rng(0)
        for _ in range(options.num_iters):
            self.reestimate()
        if options.regrow:
            self.grow()
            self.reestimate()
        first = len(self.deltas.weights)
        doublings = int(np.ceil(np.log2(options.num_gaussians / first)))
        steps = options.iters_per_split * max(doublings, min(options.num_iters, 1))
        growing = max(1, 3 * steps // 4)  # As in train_deltas.sh, the last quarter only re-estimates.
        stretches = options.num_realignments + 1
        realignments = {number * steps // stretches for number in range(1, stretches)}
        for step in range(steps):
            target = first + (options.num_gaussians - first) * min(step + 1, growing) // growing
            self.deltas = self.deltas.split(self.leaf_frames, target, random)
            if step in realignments:
                self.realign()
            self.reestimate()
        size = len(self.deltas.weights)
        if size < options.num_gaussians:
            logger.warning("Keeping %d Gaussians, not %d: there are too few frames", size, options.num_gaussians)
