"""One pass over transcribed speech, as an `AdaptingSpeaker` asks for it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np

from kaldi_kev.adapt.coarse import WIDER_BEAM
from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.labelling import AlignedFrames, label_piece
from kaldi_kev.adapt.settings import ALIGNMENT_BEAM
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import Scorer, UtteranceScores
from kaldi_kev.adapt.suspects import Fit
from kaldi_kev.audio.aligner.forced_alignment import BestPath, align
from kaldi_kev.audio.aligner.graphs import SearchGraph
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.kaldi.transitions import Transitions

K = TypeVar("K")


@dataclass(frozen=True)
class Transcribed:
    """An utterance that is ready to be aligned."""

    static: Array  # its raw features
    features: Array  # as the SI model sees them
    graph: SearchGraph
    is_given: bool = False  # whether its boundaries come from the user, and must stay
    is_real: Array | None = None  # the frames that may be learnt from; by default all
    unmodelled: Sequence[int] = ()  # the places of words that silence stands in for, and is not to learn from


@dataclass(frozen=True)
class Aligned:
    """What a pass found for one utterance."""

    path: BestPath
    fit: Fit


PieceResult: TypeAlias = dict[K, Aligned | BadUtteranceError]


def best_path(
    utterance: Transcribed, scorer: Scorer, transitions: Transitions, beam: float = ALIGNMENT_BEAM
) -> tuple[BestPath, UtteranceScores]:
    """Align an utterance, and return the path with the scores that it was found by."""
    scores = UtteranceScores(scorer, utterance.features, np.unique(transitions.pdf_of[utterance.graph.ids]))
    return align(utterance.graph, scores, transitions, beam), scores


def learnable_frames(
    path: BestPath, transitions: Transitions, is_real: Array | None, unmodelled: Sequence[int]
) -> Array:
    """Mark the frames to learn from: those of real sound, outside the words at the places `unmodelled`."""
    kept = np.ones(len(path.ids), bool) if is_real is None else is_real
    if unmodelled and len(path.words):
        return kept & np.repeat(~np.isin(path.words, unmodelled), np.diff(transitions.phone_edges(path.ids)))
    return kept


def learnable(utterance: Transcribed, path: BestPath, transitions: Transitions) -> tuple[Array, Array]:
    """Select the features and the transition-ids of those frames."""
    kept = learnable_frames(path, transitions, utterance.is_real, utterance.unmodelled)
    return utterance.features[kept], path.ids[kept]


def align_utterance(speaker: AdaptingSpeaker, utterance: Transcribed, pause: int, fit: Fit | None = None) -> Aligned:
    """Align an utterance with the speaker's current model, and score its transcript unless its `fit` is known."""
    system = speaker.system
    is_coarse = system.starts_coarse and not speaker.round
    beam = ALIGNMENT_BEAM * (WIDER_BEAM if is_coarse else 1)
    path, scores = best_path(utterance, speaker.scorer, system.si_model.transitions, beam)
    if is_coarse:  # Its scores would blame good transcripts of speakers who fit badly.
        scores = UtteranceScores(system.unadapted.log_likelihoods, utterance.features)
    fit = fit or speaker.score_transcript(path.ids, scores, pause)
    if utterance.is_given:
        return Aligned(path, Fit(fit.score))
    return Aligned(dataclasses.replace(path, ids=speaker.refine_boundaries(path.ids, scores, utterance.static)), fit)


def align_piece(
    speaker: AdaptingSpeaker,
    prepare: Callable[[K], Transcribed],
    pause: int,
    piece: Sequence[K],
    earlier: PieceResult[K] | None = None,
) -> tuple[LabelledSpeech, PieceResult[K]]:
    """Make one pass over a piece. Return the speech to learn from, and each utterance's alignment or why it has none.

    `pause` is the phone of optional silence, and `earlier` is the result of the pass before.
    """
    paths, frames, failed = dict[K, BestPath](), dict[K, AlignedFrames](), dict[K, BadUtteranceError]()
    for key in piece:
        try:
            if isinstance(before := (earlier or {}).get(key), BadUtteranceError):
                raise before
            aligned = align_utterance(speaker, utterance := prepare(key), pause, before.fit if before else None)
            paths[key] = aligned.path
            frames[key] = AlignedFrames(
                *learnable(utterance, aligned.path, speaker.system.si_model.transitions), aligned.fit
            )
        except BadUtteranceError as error:
            failed[key] = error
    labelled, fits = label_piece(speaker, frames, is_first_pass=earlier is None)
    return labelled, {key: failed.get(key) or Aligned(paths[key], fits[key]) for key in piece}
