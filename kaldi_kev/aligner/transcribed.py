"""One pass over transcribed speech, as an `AdaptingSpeaker` asks for it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np

from kaldi_kev.adapt.labelled_speech import LabelledSpeech
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import UtteranceScores
from kaldi_kev.adapt.suspects import Fit, judge
from kaldi_kev.aligner.forced_alignment import BestPath, SearchGraph, align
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


def align_utterance(speaker: AdaptingSpeaker, utterance: Transcribed, pause: int, fit: Fit | None = None) -> Aligned:
    """With the speaker's current model. Its `fit` is measured, unless an earlier pass has done so."""
    transitions = speaker.system.si_model.transitions
    scores = UtteranceScores(speaker.scorer, utterance.features, np.unique(transitions.pdf_of[utterance.graph.ids]))
    path = align(utterance.graph, scores, transitions)
    fit = fit or speaker.score_transcript(path.ids, scores, pause)
    if utterance.is_given:
        return Aligned(path, Fit(fit.score))
    return Aligned(dataclasses.replace(path, ids=speaker.refine_boundaries(path.ids, scores, utterance.static)), fit)


def learnable(path: BestPath, transitions: Transitions, unmodelled: Sequence[int]) -> Array:
    """For each frame, whether it lies outside the words at the places `unmodelled`."""
    if not (unmodelled and len(path.words)):
        return np.ones(len(path.ids), bool)
    return np.repeat(~np.isin(path.words, unmodelled), np.diff(transitions.phone_edges(path.ids)))


def align_piece(
    speaker: AdaptingSpeaker,
    prepare: Callable[[K], Transcribed],
    pause: int,
    piece: Sequence[K],
    earlier: PieceResult[K] | None = None,
) -> tuple[LabelledSpeech, PieceResult[K]]:
    """The speech to learn from, and for each utterance of `piece` its alignment or why it has none.

    Suspects are found in the first pass, before anything is learnt, and stay suspects. `pause` is the optional silence.
    """
    utterances, aligned, failed = dict[K, Transcribed](), dict[K, Aligned](), dict[K, BadUtteranceError]()
    for key in piece:
        try:
            if isinstance(before := (earlier or {}).get(key), BadUtteranceError):
                raise before
            utterances[key] = prepare(key)
            aligned[key] = align_utterance(speaker, utterances[key], pause, before.fit if before else None)
        except BadUtteranceError as error:
            failed[key] = error
    if earlier is None:
        fits = judge([one.fit for one in aligned.values()])
        aligned = {key: Aligned(one.path, fit) for (key, one), fit in zip(aligned.items(), fits, strict=True)}
    labelled = LabelledSpeech(speaker.system.si_model, speaker.name)
    for key, one in aligned.items():
        kept = learnable(one.path, speaker.system.si_model.transitions, utterances[key].unmodelled)
        if (is_real := utterances[key].is_real) is not None:
            kept &= is_real
        if speaker.trusts(one.fit) and kept.any():
            labelled.add(utterances[key].features[kept], one.path.ids[kept])
    return labelled, {key: aligned.get(key) or failed[key] for key in piece}
