"""One pass over transcribed speech, as an `AdaptingSpeaker` asks for it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_kev.adaptation.speaker import SpeakerData
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.embedded.aligner import BestPath, SearchGraph, align
from kaldi_kev.kaldi.transitions import Transitions
from kaldi_kev.procedure.speaker import AdaptingSpeaker


@dataclass(frozen=True)
class Transcribed:
    """An utterance that is ready to be aligned."""

    static: Array  # its raw features
    features: Array  # as the SI model sees them
    graph: SearchGraph
    is_given: bool = False  # whether its boundaries come from the user, and must stay
    is_real: Array | None = None  # the frames that may be learnt from; by default all
    unmodelled: Sequence[int] = ()  # the places of words that silence stands in for, and is not to learn from


def best_path(speaker: AdaptingSpeaker, utterance: Transcribed) -> BestPath:
    """With the speaker's current model."""
    path = align(utterance.graph, utterance.features, speaker.scorer, speaker.system.si_model.transitions)
    if utterance.is_given:
        return path
    return dataclasses.replace(path, ids=speaker.place(path.ids, utterance.features, utterance.static))


def learnable(path: BestPath, transitions: Transitions, unmodelled: Sequence[int]) -> Array:
    """For each frame, whether it lies outside the words at the places `unmodelled`."""
    if not (unmodelled and len(path.words)):
        return np.ones(len(path.ids), bool)
    return np.repeat(~np.isin(path.words, unmodelled), np.diff(transitions.phone_edges(path.ids)))


def align_piece(
    speaker: AdaptingSpeaker, utterances: Iterable[Transcribed]
) -> tuple[SpeakerData, list[BestPath | BadUtteranceError]]:
    """The labelled speech, and for each utterance its path or why it has none."""
    labelled, results = SpeakerData(speaker.system.si_model, speaker.name), list[BestPath | BadUtteranceError]()
    for utterance in utterances:
        try:
            path = best_path(speaker, utterance)
            kept = learnable(path, speaker.system.si_model.transitions, utterance.unmodelled)
            if utterance.is_real is not None:
                kept &= utterance.is_real
            labelled.add(utterance.features[kept], path.ids[kept])
            results.append(path)
        except BadUtteranceError as error:
            results.append(error)
    return labelled, results
