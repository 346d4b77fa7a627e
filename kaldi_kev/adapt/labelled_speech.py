"""What is known of one speaker: utterances, statistics, or both."""

from __future__ import annotations

import copy
import logging
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.stats import Speech, Stats, accumulate, total
from kaldi_kev.kaldi.features import is_usable
from kaldi_kev.kaldi.models import AcousticModel
from kaldi_kev.kaldi.posteriors import Posterior

logger = logging.getLogger(__name__)

R = TypeVar("R")
Labels: TypeAlias = Array | Sequence[int] | Sequence[Sequence[tuple[int, float]]]

# Training cross-validates: it adapts on some of a speaker's utterances and tests on the
# rest. So statistics are kept in parts, which get these shares of 256 utterances. A checksum of
# its labels sends an utterance to its part, whatever job or order it comes in.
_PART_OF = np.repeat(np.arange(5), (1, 4, 14, 45, 192))
NUM_PARTS = 5
_OTHER_LABELS = "use alignments made with this model"


def check_features(model: AcousticModel, features: Array, source: str) -> None:
    if not len(features):
        raise BadUtteranceError(f"{source}: it has no frames; remove the utterance")
    if features.shape[1] != model.gmm.dim:
        raise KevError(
            f"{source}: the features have dimension {features.shape[1]}, and {model.name} has {model.gmm.dim}; "
            "apply the system's own CMVN and deltas or LDA"
        )
    if not is_usable(features):
        raise BadUtteranceError(f"{source}: the features hold a NaN or an infinity; compute them again")


def feature_matrix(features: Array, source: str) -> Array:
    """Copy a caller's features into a matrix of single precision."""
    with np.errstate(over="ignore"):
        matrix = np.array(features, np.float32)
    if matrix.ndim != 2:
        raise KevError(f"{source}: the features have shape {matrix.shape}; give a matrix with a row for each frame")
    return matrix


def _posterior(labels: Any, source: str) -> Posterior:
    """Convert a caller's labels, which are an alignment or lists of pairs."""
    try:
        if not (len(labels) and np.ndim(next(iter(labels)))):
            ids = np.array(labels, None if len(labels) else int)
            return Posterior.from_alignment(ids.astype(np.int64, casting="same_kind"))
        pairs = np.array([(i, weight) for frame in labels for i, weight in frame]).reshape(-1, 2)
        if np.iscomplexobj(pairs) or not all(float(i).is_integer() for i in pairs[:, 0].tolist()):
            raise ValueError("an id is not a whole number, or a weight not a real one")
        return Posterior.from_pairs(labels)
    except (TypeError, ValueError, OverflowError) as error:
        raise KevError(
            f"{source}: the labels are unusable ({error}); give a transition-id, or (id, weight) pairs, for each frame"
        ) from None


def checked_speech(
    model: AcousticModel, features: Array, posterior: Posterior, features_source: str, labels_source: str
) -> Speech:
    """Join an utterance's features with its labels, and check both. The sources are their names for messages."""
    check_features(model, features, features_source)
    gmm, ids = model.gmm, posterior.ids
    if posterior.sizes is None:
        _check_ids(model, ids, labels_source, "transition-id", 1, model.transitions.num_ids)
    else:
        _check_ids(model, ids, labels_source, "pdf-id", 0, gmm.num_pdfs - 1)
        if not np.array_equal(posterior.sizes, gmm.sizes[ids]):
            raise KevError(f"{labels_source}: the mixtures differ in size from those of {model.name}; {_OTHER_LABELS}")
    if len(features) != posterior.num_frames:
        raise BadUtteranceError(
            f"{labels_source}: it has {posterior.num_frames} frames, and the features {len(features)}; align again"
        )
    weights = posterior.weights
    if len(weights) and not 0 <= weights.min() <= weights.max() < 1e6:
        raise BadUtteranceError(f"{labels_source}: a weight is negative, huge or NaN; compute the posteriors again")
    if posterior.sizes is None:
        return Speech(features, posterior.frames, model.transitions.pdf_of[ids], weights)
    entry = np.repeat(np.arange(len(ids)), posterior.sizes)
    return Speech(features, posterior.frames, ids, np.bincount(entry, weights, len(ids)).astype(np.float32), weights)


def _check_ids(model: AcousticModel, ids: Array, source: str, kind: str, low: int, high: int) -> None:
    if len(ids) and not low <= ids.min() <= ids.max() <= high:
        bad = ids.min() if ids.min() < low else ids.max()
        raise KevError(f"{source}: {kind} {bad} is out of range, as {model.name} has {low} to {high}; {_OTHER_LABELS}")


def usable_speech(model: AcousticModel, key: str, features: Array, posterior: Posterior, *tables: str) -> Speech:
    """Do as `checked_speech` for an entry of two `tables`, and warn if it is to be skipped."""
    try:
        return checked_speech(model, features, posterior, *(f"{table}, entry {key!r}" for table in tables))
    except BadUtteranceError as error:
        logger.warning("Skipping utterance %s: %s", key, error)
        raise


class LabelledSpeech:
    """One speaker's frames with their labels, or statistics of them, collected against `model`."""

    is_model = False  # whether the statistics only stand for a speaker-dependent model

    def __init__(self, model: AcousticModel, name: str = "speaker") -> None:
        self.name = name
        self.model = model
        self.utterances: list[Speech] = []
        self.labels: list[tuple[str, Array]] = []  # each utterance's key and ids
        self._given: list[Stats] = []  # parts that came without their frames
        self._cached: Stats | None = None
        self._num_cached = 0

    @property
    def frames(self) -> float:
        """The total weight of the frames so far, silence included."""
        weights = sum(float(utterance.weights.sum()) for utterance in self.utterances)
        return weights + sum(part.frames for part in self._given)

    def add(self, features: Array, labels: Labels) -> LabelledSpeech:
        """Add an utterance from a caller's own arrays or lists."""
        where = f"speaker {self.name!r}"
        self.add_utterance(
            "", feature_matrix(features, where), _posterior(labels, where), where, f"the labels of {where}"
        )
        return self

    def add_utterance(
        self, key: str, features: Array, posterior: Posterior, features_source: str, labels_source: str
    ) -> None:
        self.utterances.append(checked_speech(self.model, features, posterior, features_source, labels_source))
        self.labels.append((key, posterior.ids))

    def require(self, model: AcousticModel) -> None:
        if self.model is not model:
            model.require(self.model.fingerprint, f"speaker {self.name!r}", "collect the speech with this model")

    def add_parts(self, parts: Sequence[Stats]) -> None:
        self._given = add_parts(self._given, parts)
        self._cached = None

    def speech(self) -> Speech | None:
        """Join all the frames; None if there are none, or some came as statistics."""
        return Speech.join(self.utterances) if self.utterances and not self._given else None

    def stats(self, squares: bool = False) -> Stats:
        """Accumulate all the speech so far. Utterances that an earlier call covered are not scored again."""
        gmm = self.model.gmm
        if self._cached is None or (squares and self._cached.squares is None):
            self._cached = total([Stats.empty(gmm.dim), *self._given])
            self._num_cached = 0
        if fresh := self.utterances[self._num_cached :]:
            self._cached = total([self._cached, accumulate(gmm, Speech.join(fresh), squares=squares)])
            self._num_cached = len(self.utterances)
        return self._cached

    def parts(self, squares: bool = False) -> list[Stats]:
        gmm = self.model.gmm
        groups: list[list[Speech]] = [[] for _ in range(NUM_PARTS)]
        for utterance in self.utterances:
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
    function: Callable[[LabelledSpeech], R], model: AcousticModel, speakers: Iterable[LabelledSpeech], workers: int
) -> Iterator[tuple[str, R]]:
    """Apply `function` to each speaker on several cores, and yield their names with the results."""

    def pack(speaker: LabelledSpeech) -> LabelledSpeech:
        """Copy a speaker without their model, which the workers have already."""
        speaker.require(model)
        twin = copy.copy(speaker)
        del twin.model
        return twin

    def run(speaker: LabelledSpeech) -> tuple[str, R]:
        speaker.model = model
        return speaker.name, function(speaker)

    return ordered_map(run, map(pack, speakers), workers)
