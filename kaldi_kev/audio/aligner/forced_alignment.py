"""Forced alignment with Kaldi's own `FasterDecoder`, at beams that widen until an utterance aligns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kaldi_kev.adapt.settings import ALIGNMENT_BEAM, ALIGNMENT_SCALE, RETRY_BEAM
from kaldi_kev.adapt.speaker_model import UtteranceScores
from kaldi_kev.audio.aligner.graphs import SearchGraph
from kaldi_kev.audio.aligner.wheels import UNLIMITED, load_wheels
from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.errors import BadUtteranceError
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
    kaldifst, kaldi_decoder = load_wheels()
    pdfs, columns = np.unique(transitions.pdf_of[graph.ids], return_inverse=True)
    most = _MOST_ACTIVE if graph.fst.num_states > _MOST_ACTIVE else UNLIMITED
    # A given boundary may go against the sound, and a narrow beam often loses the path in a long recording.
    is_hard = graph.spans is not None or len(log_likelihoods) > _LONG
    for beam in _WIDE_BEAMS if is_hard else (first_beam, *_WIDE_BEAMS):
        options = kaldi_decoder.FasterDecoderOptions(beam=beam, max_active=most, min_active=0)
        decoder = kaldi_decoder.FasterDecoder(graph.fst, options)
        decoder.init_decoding()
        for rows in blocks(len(log_likelihoods), _CELLS // len(columns)):
            scores = (np.float32(ALIGNMENT_SCALE) * log_likelihoods(rows, pdfs)).take(columns, axis=1)
            if graph.spans is not None:
                times, (first, last) = np.arange(rows.start, rows.stop)[:, None], graph.spans.T
                scores[(times < first) | (times >= last)] -= _TRESPASS
            decoder.advance_decoding(kaldi_decoder.DecodableCtc(scores, rows.start))
        if decoder.reached_final():
            _, labels, outputs, _ = kaldifst.get_linear_symbol_sequence(decoder.get_best_path()[1])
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
