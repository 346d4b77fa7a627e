"""Forced alignment with Kaldi's own `FasterDecoder`, at beams that widen until an utterance aligns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.embedded.decoder import kaldi_decoder, kaldifst
from kaldi_kev.embedded.graphs import AlignmentGraph, GraphCompiler
from kaldi_kev.embedded.lexicon import Arc, PhoneGraph
from kaldi_kev.kaldi.transitions import Transitions
from kaldi_kev.kaldi.tree import Tree

Scorer = Callable[[Array, Array], Array]  # log-likelihoods (T, n) of features under some n pdfs

TOO_SHORT = "it is too short for its transcript; check that the two belong together"
_ACOUSTIC_SCALE = 0.1
_BEAMS = (200.0, 1000.0, 1e9)
_MOST_ACTIVE = 20000  # states: a limit only for recordings of many minutes
_CELLS = 1 << 22  # scores held at a time
_TRESPASS = 100.0  # the cost of a frame outside its phone's given interval


@dataclass(frozen=True)
class Alignment:
    """An utterance's best path through its transcript."""

    ids: Array  # transition-ids, in Kaldi's order: self-loops follow the arc that leaves their state
    phones: list[Arc]
    ends: Array  # of each phone, in frames


def _in_openfst(graph: AlignmentGraph) -> Any:
    fst, arc_type = kaldifst.StdVectorFst(), kaldifst.StdArc
    for _ in range(graph.size):
        fst.add_state()
    fst.start, add = 0, fst.add_arc
    for state, cost in graph.finals.items():
        fst.set_final(state, cost)
    for source, target, label, output, cost in graph.arcs:
        add(source, arc_type(label, output, cost, target))
    return fst


class Aligner:
    """Aligns frames to a graph of phones, for any model with this tree and these transitions."""

    def __init__(self, tree: Tree, transitions: Transitions) -> None:
        self._compiler, self._transitions = GraphCompiler(tree, transitions), transitions

    def align(self, phones: PhoneGraph, features: Array, score: Scorer, spans: Array | None = None) -> Alignment:
        """`spans` (n, 2) holds each phone to its frames, as far as its HMM allows; `phones` is then a chain."""
        graph = self._compiler.compile(phones, shared=spans is None)
        if not len(graph.ids):
            raise BadUtteranceError("its words have no pronunciation; check the lexicon")
        fst, (pdfs, columns) = _in_openfst(graph), np.unique(self._transitions.pdf_of[graph.ids], return_inverse=True)
        for beam in _BEAMS:
            most = _MOST_ACTIVE if graph.size > _MOST_ACTIVE else 2**31 - 1
            options = kaldi_decoder.FasterDecoderOptions(beam=beam, max_active=most, min_active=0)
            decoder = kaldi_decoder.FasterDecoder(fst, options)
            decoder.init_decoding()
            for rows in blocks(len(features), _CELLS // len(columns)):
                scores = (np.float32(_ACOUSTIC_SCALE) * score(features[rows], pdfs)).take(columns, axis=1)
                if spans is not None:
                    times, (first, last) = np.arange(rows.start, rows.stop)[:, None], spans[graph.owners].T
                    scores -= np.float32(_TRESPASS) * ((times < first) | (times >= last))
                decoder.advance_decoding(kaldi_decoder.DecodableCtc(scores, rows.start))
            if decoder.reached_final():
                _, labels, outputs, _ = kaldifst.get_linear_symbol_sequence(decoder.get_best_path()[1])
                return self._alignment(graph.ids[np.array(labels, int) - 1], [graph.phones[i - 1] for i in outputs])
        raise BadUtteranceError(TOO_SHORT)

    def _alignment(self, ids: Array, phones: Sequence[Arc]) -> Alignment:
        ends = 1 + np.flatnonzero(self._transitions.ends_phone[ids])
        leaving = np.flatnonzero(~self._transitions.is_loop[ids])
        entered = np.append(0, leaving[:-1] + 1)
        ids[entered], ids[leaving] = ids[leaving], ids[entered]
        return Alignment(ids.astype(np.int32), list(phones), ends)
