"""Decoding speech that has no transcript, by the best path of Kaldi's own `FasterDecoder`, embedded."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_kev.adapt.searches import Search, best_path_search, label_search
from kaldi_kev.adapt.speaker_model import Scorer
from kaldi_kev.audio.aligner.graphs import SearchGraph, load_wheels, make_fst, viterbi
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import option
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder, require
from kaldi_kev.kaldi.folders.lang import Lang
from kaldi_kev.kaldi.folders.matching import check_graph
from kaldi_kev.kaldi.fst import Fst, read_fst
from kaldi_kev.kaldi.streams import read_object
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

    def __init__(self, fst: Fst, transitions: Transitions, name: str = "HCLG.fst") -> None:
        if len(fst.arcs) and fst.arcs["input"].max() > transitions.num_ids:
            raise KevError(f"{name}: it has transition-ids that the model lacks; run utils/mkgraph.sh with this model")
        kaldifst, _ = load_wheels()
        # kaldifst 1.7 reads no const FST, so the graph is rebuilt from our arrays.
        finals = {state: cost for state, cost in enumerate(fst.finals.tolist()) if math.isfinite(cost)}
        arcs = ((source, *arc) for source, arc in zip(fst.sources.tolist(), fst.arcs.tolist(), strict=True))
        self._graph = make_fst(len(fst.finals), fst.start, finals, arcs)
        kaldifst.arcsort(self._graph, sort_type="olabel")
        self._columns = transitions.pdf_of[1:]

    def decode(self, log_likelihoods: Array, options: SearchOptions) -> Hypothesis:
        """Find the best path for (frames, pdfs) log-likelihoods."""
        scores = (log_likelihoods * np.float32(options.acoustic_scale)).take(self._columns, axis=1)
        # Kaldi's lower limit on active states is slow, so with a wide beam it applies only if no path is whole.
        for least in (0, 200) if options.beam >= _WIDE_BEAM else (200,):
            is_whole, labels, words = viterbi(self._graph, [scores], options.beam, options.max_active, least)
            if is_whole:
                break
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


UNSCORED = ("<sil>", "!SIL")  # words that stand for silence


def options_for(search: Search) -> SearchOptions:
    """Express a search as options of our decoder, which keeps no lattice."""
    return SearchOptions(acoustic_scale=search.scale, beam=search.beam, max_active=search.max_active)


class DecodingGraph:
    """A folder that `utils/mkgraph.sh` wrote for the model in `system`, ready to be searched."""

    def __init__(self, path: Path, system: ExperimentFolder) -> None:
        require(path / "HCLG.fst", path / "words.txt")
        self.path = path
        self._transitions = system.final_model.transitions
        self._fst = read_object(path / "HCLG.fst", read_fst)
        self._words = Lang(path).words
        check_graph(path, system.final_model, self._fst)
        self.num_states = len(self._fst.finals)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out OpenFst's graph, which cannot be pickled. A copy builds its own."""
        return {name: value for name, value in vars(self).items() if name != "decoder"}

    @cached_property
    def decoder(self) -> Decoder:
        return Decoder(self._fst, self._transitions, str(self.path))

    def spell(self, numbers: list[int]) -> list[str]:
        """Look up the words that the decoder found."""
        if unknown := set(numbers) - self._words.keys():
            raise KevError(f"{self.path / 'words.txt'}: it lacks word {min(unknown)}; use the graph's own words.txt")
        return [self._words[number] for number in numbers]

    def _best_path(self, scores: Array, search: Search) -> Hypothesis:
        found = self.decoder.decode(scores, options_for(search))
        if len(found.alignment) != len(scores):
            raise BadUtteranceError(f"no path through {self.path} fits it; check the recording and the graph")
        return found

    def decode(self, scorer: Scorer, features: Array) -> tuple[list[str], Array]:
        """Find an utterance's spoken words and its transition-ids."""
        found = self._best_path(scorer(features), best_path_search(self.num_states))
        return [word for word in self.spell(found.words) if word not in UNSCORED], found.alignment

    def label(self, scorer: Scorer, features: Array) -> Array:
        """Find only the transition-ids, as a pass for labels does."""
        return self._best_path(scorer(features), label_search(self.num_states)).alignment
