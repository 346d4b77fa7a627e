"""Best-path decoding with Kaldi's own `FasterDecoder`, embedded."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_kev.aligner.forced_alignment import SearchGraph
from kaldi_kev.aligner.search import SearchOptions
from kaldi_kev.aligner.wheels import UNLIMITED, kaldi_decoder, kaldifst
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.kaldi.fst import Fst
from kaldi_kev.kaldi.transitions import Transitions

_WIDE_BEAM = 16


@dataclass(frozen=True)
class Hypothesis:
    """The best path that the decoder found."""

    words: list[int]
    alignment: Array  # transition-ids; empty if no path was found


def to_openfst(fst: Fst) -> Any:
    """kaldifst 1.7 reads no const FST, so the graph is rebuilt from our arrays."""
    graph = kaldifst.StdVectorFst()
    for _ in range(len(fst.finals)):
        graph.add_state()
    graph.start = fst.start
    for state in np.flatnonzero(np.isfinite(fst.finals)).tolist():
        graph.set_final(state, float(fst.finals[state]))
    for source, arc in zip(fst.sources.tolist(), fst.arcs.tolist(), strict=True):
        graph.add_arc(source, kaldifst.StdArc(*arc))
    return graph


def best_path(graph: Any, scores: Array, beam: float, max_active: int) -> Hypothesis:
    """Column j of `scores` belongs to input label j + 1. The decoder checks no bounds.

    Limits on the number of active states cost a partial sort at every frame, which doubles the
    time on small graphs. So with a wide beam, Kaldi's lower limit applies only if no path ends well.
    """
    most = max_active if graph.num_states > max_active else UNLIMITED
    for least in (0, 200) if beam >= _WIDE_BEAM else (200,):
        options = kaldi_decoder.FasterDecoderOptions(beam=beam, max_active=most, min_active=least)
        decoder = kaldi_decoder.FasterDecoder(graph, options)
        decoder.decode(kaldi_decoder.DecodableCtc(scores))
        if decoder.reached_final():
            break
    found, path = decoder.get_best_path()
    if not found:
        return Hypothesis([], np.zeros(0, np.int32))
    _, labels, words, _ = kaldifst.get_linear_symbol_sequence(path)
    return Hypothesis(words, np.array(labels, np.int32))


class Decoder:
    """Searches one graph with the log-likelihoods of any model that has these transitions."""

    def __init__(self, fst: Fst, transitions: Transitions, options: SearchOptions, name: str = "HCLG.fst") -> None:
        if len(fst.arcs) and fst.arcs["input"].max() > transitions.num_ids:
            raise KevError(f"{name}: it has transition-ids that the model lacks; run utils/mkgraph.sh with this model")
        self._graph = to_openfst(fst)
        kaldifst.arcsort(self._graph, sort_type="olabel")
        self._columns = transitions.pdf_of[1:]
        self._options = options

    def decode(self, log_likelihoods: Array, options: SearchOptions | None = None) -> Hypothesis:
        options = options or self._options
        scores = (log_likelihoods * np.float32(options.acoustic_scale)).take(self._columns, axis=1)
        return best_path(self._graph, scores, options.beam, options.max_active)

    def paths_saying(self, words: Sequence[int], optional: Collection[int] = ()) -> SearchGraph | None:
        """The part of the graph that says `words`, with `optional` ones anywhere; None if there is none."""
        text = kaldifst.make_linear_acceptor(list(words))
        for state in range(len(words) + 1):
            for word in optional:
                text.add_arc(state, kaldifst.StdArc(word, word, 0, state))
        graph = kaldifst.compose(self._graph, text)
        return SearchGraph(graph, 1 + np.arange(len(self._columns))) if graph.num_states else None
