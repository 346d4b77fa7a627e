"""What is known of one speaker: utterances, statistics, or both. Private module."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from kaldi_kev.arrays import Array
from kaldi_kev.errors import BadUtteranceError, KevError
from kaldi_kev.kaldi.posteriors import Posterior
from kaldi_kev.model import Model
from kaldi_kev.parallel import ordered_map
from kaldi_kev.stats import Speech, Stats, accumulate, total

R = TypeVar("R")
Labels: TypeAlias = Array | Sequence[int] | Sequence[Sequence[tuple[int, float]]]

# Training rehearses adaptation: it adapts on some of a speaker's utterances and tests on the
# rest. So statistics are kept in parts, which get these shares of 256 utterances. A checksum of
# its labels sends an utterance to its part, whatever job or order it comes in.
_PART_OF = np.repeat(np.arange(5), (1, 4, 14, 45, 192))
NUM_PARTS = 5
_LARGEST_FEATURE = 1e15  # Squares of larger values overflow single precision when summed.


def check_features(model: Model, features: Array, source: str) -> None:
    if not len(features):
        raise BadUtteranceError(f"{source}: it has no frames; remove the utterance")
    if features.shape[1] != model._gmm.dim:
        raise KevError(
            f"{source}: the features have dimension {features.shape[1]}, and {model._name} has {model._gmm.dim}; "
            "apply the system's own CMVN and deltas or LDA"
        )
    if not -_LARGEST_FEATURE < features.min() <= features.max() < _LARGEST_FEATURE:
        raise BadUtteranceError(f"{source}: the features hold a NaN or an infinity; compute them again")


class Speaker:
    """One speaker's speech, collected an utterance at a time against `model`."""

    def __init__(self, model: Model, name: str = "speaker") -> None:
        self.name = name
        self._model = model
        self._utterances: list[Speech] = []
        self._labels: list[tuple[str, Array]] = []  # each utterance's key and ids
        self._given: list[Stats] = []  # parts that came without their frames
        self._cached: Stats | None = None
        self._num_cached = 0

    @property
    def frames(self) -> float:
        """The total weight of the frames so far, silence included."""
        weights = sum(float(utterance.weights.sum()) for utterance in self._utterances)
        return weights + sum(part.frames for part in self._given)

    def add(self, features: Array, labels: Labels) -> Speaker:
        """Add an utterance, and return this speaker.

        `features` is (frames, dimensions), as the model sees them. `labels` is an alignment (a
        transition-id for each frame) or posteriors (for each frame, pairs of id and weight).
        """
        where = f"speaker {self.name!r}"
        try:
            with np.errstate(over="ignore"):
                matrix = np.array(features, np.float32)
            if len(labels) and np.ndim(labels[0]):
                posterior = Posterior.from_pairs(labels)  # type: ignore[arg-type]
            else:
                posterior = Posterior.from_alignment(
                    np.array(labels, None if len(labels) else int).astype(np.int64, casting="same_kind")
                )
            if matrix.ndim != 2:
                raise ValueError(f"features of shape {matrix.shape}")
        except (TypeError, ValueError) as error:
            raise KevError(f"{where}: {error}; give a matrix, and transition-ids or (id, weight) pairs") from None
        self._add("", matrix, posterior, where, where)
        return self

    def _add(self, key: str, features: Array, posterior: Posterior, features_source: str, labels_source: str) -> None:
        check_features(self._model, features, features_source)
        pdfs = self._pdfs(posterior, labels_source)
        if len(features) != posterior.num_frames:
            raise BadUtteranceError(
                f"{labels_source}: it has {posterior.num_frames} frames, and the features {len(features)}; align again"
            )
        weights = posterior.weights
        if len(weights) and not 0 <= weights.min() <= weights.max() < 1e6:
            raise BadUtteranceError(f"{labels_source}: a weight is negative, huge or NaN; compute the posteriors again")
        self._labels.append((key, posterior.ids))
        if posterior.sizes is None:
            self._utterances.append(Speech(features, posterior.frames, pdfs, weights))
        else:
            entry = np.repeat(np.arange(len(pdfs)), posterior.sizes)
            totals = np.bincount(entry, weights, len(pdfs)).astype(np.float32)
            self._utterances.append(Speech(features, posterior.frames, pdfs, totals, weights))

    def _pdfs(self, posterior: Posterior, source: str) -> Array:
        gmm, transitions, ids = self._model._gmm, self._model._transitions, posterior.ids
        kind, low, high = ("transition-id", 1, transitions.num_ids)
        if posterior.sizes is not None:
            kind, low, high = ("pdf-id", 0, gmm.num_pdfs - 1)
        remedy = "use alignments made with this model"
        if len(ids) and not low <= ids.min() <= ids.max() <= high:
            bad = ids.min() if ids.min() < low else ids.max()
            raise KevError(
                f"{source}: {kind} {bad} is out of range, as {self._model._name} has {low} to {high}; {remedy}"
            )
        if posterior.sizes is None:
            return transitions.pdf_of[ids]
        if not np.array_equal(posterior.sizes, gmm.sizes[ids]):
            raise KevError(f"{source}: the mixtures differ in size from those of {self._model._name}; {remedy}")
        return ids

    def _require(self, model: Model) -> None:
        if self._model is not model:
            model._require(self._model._fingerprint, f"speaker {self.name!r}", "collect the speech with this model")

    def _add_parts(self, parts: Sequence[Stats]) -> None:
        self._given = add_parts(self._given, parts)
        self._cached, self._num_cached = None, 0

    def _speech(self) -> Speech | None:
        """All the frames; None if there are none, or some came as statistics."""
        return Speech.join(self._utterances) if self._utterances and not self._given else None

    def _stats(self, squares: bool = False) -> Stats:
        """Everything so far. Utterances that an earlier call covered are not scored again."""
        gmm = self._model._gmm
        if self._cached is None or (squares and self._cached.squares is None):
            self._cached, self._num_cached = total([Stats.empty(gmm.dim), *self._given]), 0
        if fresh := self._utterances[self._num_cached :]:
            self._cached = total([self._cached, accumulate(gmm, Speech.join(fresh), squares=squares)])
            self._num_cached = len(self._utterances)
        return self._cached

    def _parts(self, squares: bool = False) -> list[Stats]:
        gmm = self._model._gmm
        groups: list[list[Speech]] = [[] for _ in range(NUM_PARTS)]
        for utterance in self._utterances:
            counts = np.bincount(utterance.pdfs)
            checksum = zlib.crc32(counts[counts > 0].astype("<i4").tobytes())
            groups[_PART_OF[checksum % len(_PART_OF)]].append(utterance)
        parts = [
            accumulate(gmm, Speech.join(group), squares=squares) if group else Stats.empty(gmm.dim) for group in groups
        ]
        return add_parts(self._given, parts)


def add_parts(first: Sequence[Stats], second: Sequence[Stats]) -> list[Stats]:
    return [total(pair) for pair in zip(first, second, strict=True)] if first else list(second)


def map_speakers(
    function: Callable[[Speaker], R], model: Model, speakers: Iterable[Speaker], workers: int
) -> Iterator[tuple[str, R]]:
    """Each speaker's name, with `function` of them. They travel without `model`, which the workers have."""

    def pack(speaker: Speaker) -> dict[str, Any]:
        speaker._require(model)
        return vars(speaker) | {"_model": None}

    def run(state: dict[str, Any]) -> tuple[str, R]:
        speaker = Speaker(model)
        vars(speaker).update(state, _model=model)
        return speaker.name, function(speaker)

    return ordered_map(run, map(pack, speakers), workers)
