"""Forced alignment with Kaldi's own `FasterDecoder`, at beams that widen until an utterance aligns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_kev.adapt.labelling import Labelled
from kaldi_kev.adapt.settings import ALIGNMENT_BEAM, ALIGNMENT_SCALE, RETRY_BEAM
from kaldi_kev.adapt.speaker import AdaptingSpeaker
from kaldi_kev.adapt.speaker_model import Scorer, UtteranceScores, refined_alignment
from kaldi_kev.adapt.suspects import Fit, measure
from kaldi_kev.audio.aligner.graphs import SearchGraph, viterbi
from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.stats import Speech
from kaldi_kev.kaldi.transitions import Transitions

TOO_SHORT = "it is too short for its transcript; check that the two belong together"
_WIDE_BEAMS = (200.0, 1000.0, RETRY_BEAM)
_MOST_ACTIVE = 20000  # states: a limit only for recordings of many minutes
_LONG = 3000  # frames
_CELLS = 1 << 22  # scores held at a time
_TRESPASS = 100.0  # the cost of a frame outside its phone's given interval


@dataclass(frozen=True)
class BestPath:
    """An utterance's best path through its transcript."""

    ids: Array  # transition-ids, in Kaldi's order: self-loops follow the arc that leaves their state
    words: Array  # for each phone, its word's place in the transcript, or PAUSE; empty if the graph does not say


def align(
    graph: SearchGraph, log_likelihoods: UtteranceScores, transitions: Transitions, first_beam: float = ALIGNMENT_BEAM
) -> BestPath:
    """Find an utterance's best path through its transcript. Only the pdfs in `graph` are scored."""
    pdfs, columns = np.unique(transitions.pdf_of[graph.ids], return_inverse=True)

    def scores_of(rows: slice) -> Array:
        scores = (np.float32(ALIGNMENT_SCALE) * log_likelihoods(rows, pdfs)).take(columns, axis=1)
        if graph.spans is not None:
            times = np.arange(rows.start, rows.stop)[:, None]
            first, last = graph.spans.T
            scores[(times < first) | (times >= last)] -= _TRESPASS
        return scores

    # A given boundary may go against the sound, and a narrow beam often loses the path in a long recording.
    is_hard = graph.spans is not None or len(log_likelihoods) > _LONG
    for beam in _WIDE_BEAMS if is_hard else (first_beam, *_WIDE_BEAMS):
        scores = map(scores_of, blocks(len(log_likelihoods), _CELLS // len(columns)))
        is_whole, labels, outputs = viterbi(graph.fst, scores, beam, _MOST_ACTIVE)
        if is_whole:
            ids = graph.ids[np.array(labels, int) - 1].astype(np.int32)
            if graph.words is None:
                return BestPath(ids, np.zeros(0, int))
            return BestPath(_with_loops_last(ids, transitions), graph.words[np.array(outputs, int) - 1])
    raise BadUtteranceError(TOO_SHORT)


def _with_loops_last(ids: Array, transitions: Transitions) -> Array:
    """Move each state's self-loops after the arc that leaves it, where Kaldi's alignments have them."""
    leaving = np.flatnonzero(~transitions.is_loop[ids])
    entered = np.append(0, leaving[:-1] + 1)
    ids[entered], ids[leaving] = ids[leaving], ids[entered]
    return ids


@dataclass(frozen=True)
class Transcribed:
    """An utterance that is ready to be aligned."""

    static: Array  # its raw features
    features: Array  # as the SI model sees them
    graph: SearchGraph
    is_given: bool = False  # whether its boundaries come from the user, and must stay
    is_real: Array | None = None  # the frames that may be learnt from; by default all
    unmodelled: Sequence[int] = ()  # the places of words that silence stands in for, and is not to learn from


def best_path(
    utterance: Transcribed, scorer: Scorer, transitions: Transitions, beam: float = ALIGNMENT_BEAM
) -> tuple[BestPath, UtteranceScores]:
    """Align an utterance, and return the path with the scores that it was found by."""
    scores = UtteranceScores(scorer, utterance.features, np.unique(transitions.pdf_of[utterance.graph.ids]))
    return align(utterance.graph, scores, transitions, beam), scores


def learnable_frames(utterance: Transcribed, path: BestPath, transitions: Transitions) -> Array:
    """Mark the frames to learn from: those of real sound, outside the words that silence stands in for."""
    kept = np.ones(len(path.ids), bool) if utterance.is_real is None else utterance.is_real
    if utterance.unmodelled and len(path.words):
        return kept & np.repeat(~np.isin(path.words, utterance.unmodelled), np.diff(transitions.phone_edges(path.ids)))
    return kept


def align_utterance(speaker: AdaptingSpeaker, utterance: Transcribed, pause: int, fit: Fit | None) -> Labelled:
    """Align an utterance with the speaker's current model, and score its transcript unless its `fit` is known.

    `pause` is the phone of optional silence. The last pass also refines the boundaries.
    """
    system, transitions = speaker.system, speaker.system.si_model.transitions
    is_coarse = system.starts_coarse and not speaker.round
    beam = ALIGNMENT_BEAM * (system.tuning.coarse_beam if is_coarse else 1)
    path, scores = best_path(utterance, speaker.aligning_scorer(), transitions, beam)
    if is_coarse:  # Its scores would blame good transcripts of speakers who fit badly.
        scores = UtteranceScores(system.unadapted.log_likelihoods, utterance.features)
    fit = fit or measure(path.ids, scores, transitions, system.acoustics, pause)
    if utterance.is_given:
        fit = Fit(fit.score)
    elif system.settings.refine and speaker.round >= system.settings.last_pass:
        path = BestPath(refined_alignment(path.ids, transitions, scores, utterance.static), path.words)
    speech = Speech.aligned(utterance.features, transitions.pdf_of[path.ids])
    return Labelled(speech.where(learnable_frames(utterance, path, transitions)), fit, path)
