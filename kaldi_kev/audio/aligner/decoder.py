"""Best-path decoding with Kaldi's own `FasterDecoder`, embedded."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_kev.audio.aligner.graphs import SearchGraph
from kaldi_kev.audio.aligner.wheels import UNLIMITED, load_wheels, make_fst
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import KevError
from kaldi_kev.core.options import option
from kaldi_kev.kaldi.fst import Fst
from kaldi_kev.kaldi.transitions import Transitions

_WIDE_BEAM = 16


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """How widely the decoder searches, and how much it trusts the acoustic model."""

    acoustic_scale: float = option(0.1, "Scale of the acoustic log-likelihoods", above=0)
    beam: float = option(13.0, "Decoding beam", above=0)
    max_active: int = option(7000, "Most states kept at a frame", least=201, most=2**31 - 1)


@dataclass(frozen=True)
class Hypothesis:
    """The best path that the decoder found."""

    words: list[int]
    alignment: Array  # transition-ids; empty if no path was found


class Decoder:
    """Searches one graph with the log-likelihoods of any model that has these transitions."""

    def __init__(self, fst: Fst, transitions: Transitions, options: SearchOptions, name: str = "HCLG.fst") -> None:
        if len(fst.arcs) and fst.arcs["input"].max() > transitions.num_ids:
            raise KevError(f"{name}: it has transition-ids that the model lacks; run utils/mkgraph.sh with this model")
        kaldifst, _ = load_wheels()
        # kaldifst 1.7 reads no const FST, so the graph is rebuilt from our arrays.
        finals = {state: cost for state, cost in enumerate(fst.finals.tolist()) if math.isfinite(cost)}
        arcs = ((source, *arc) for source, arc in zip(fst.sources.tolist(), fst.arcs.tolist(), strict=True))
        self._graph = make_fst(len(fst.finals), fst.start, finals, arcs)
        kaldifst.arcsort(self._graph, sort_type="olabel")
        self._columns = transitions.pdf_of[1:]
        self._options = options

    def decode(self, log_likelihoods: Array, options: SearchOptions | None = None) -> Hypothesis:
        """Find the best path for (frames, pdfs) log-likelihoods."""
        kaldifst, kaldi_decoder = load_wheels()
        options = options or self._options
        # Column j belongs to input label j + 1. The decoder checks no bounds.
        scores = (log_likelihoods * np.float32(options.acoustic_scale)).take(self._columns, axis=1)
        # Limits on the number of active states cost a partial sort at every frame, which doubles the time on
        # small graphs. So with a wide beam, Kaldi's lower limit applies only if no path reaches a final state.
        most = options.max_active if self._graph.num_states > options.max_active else UNLIMITED
        for least in (0, 200) if options.beam >= _WIDE_BEAM else (200,):
            limits = kaldi_decoder.FasterDecoderOptions(beam=options.beam, max_active=most, min_active=least)
            decoder = kaldi_decoder.FasterDecoder(self._graph, limits)
            decoder.decode(kaldi_decoder.DecodableCtc(scores))
            if decoder.reached_final():
                break
        found, path = decoder.get_best_path()
        if not found:
            return Hypothesis([], np.zeros(0, np.int32))
        _, labels, words, _ = kaldifst.get_linear_symbol_sequence(path)
        return Hypothesis(words, np.array(labels, np.int32))

    def paths_saying(self, words: Sequence[int], optional: Collection[int] = ()) -> SearchGraph | None:
        """Cut out the part of the graph that says `words`, with `optional` ones anywhere; None if there is none."""
        kaldifst, _ = load_wheels()
        text = kaldifst.make_linear_acceptor(list(words))
        for state in range(len(words) + 1):
            for word in optional:
                text.add_arc(state, kaldifst.StdArc(word, word, 0, state))
        graph = kaldifst.compose(self._graph, text)
        return SearchGraph(graph, 1 + np.arange(len(self._columns))) if graph.num_states else None
