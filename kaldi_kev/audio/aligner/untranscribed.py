"""Labelling speech that has no transcript, by the best path through a decoding graph."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from kaldi_kev.adapt.searches import Search, best_path_search, label_scorer, label_search
from kaldi_kev.adapt.speaker_model import Scorer
from kaldi_kev.audio.aligner.decoder import Decoder, Hypothesis, SearchOptions
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder, require
from kaldi_kev.kaldi.folders.lang import Lang
from kaldi_kev.kaldi.folders.matching import check_graph
from kaldi_kev.kaldi.fst import read_fst
from kaldi_kev.kaldi.inputs import read_object

UNSCORED = ("<sil>", "!SIL")  # words that stand for silence


def options_for(search: Search) -> SearchOptions:
    """Express a search as options of our decoder, which keeps no lattice."""
    return SearchOptions(acoustic_scale=search.scale, beam=search.beam, max_active=search.max_active)


class DecodingGraph:
    """A folder that `utils/mkgraph.sh` wrote for the model in `system`, ready to be searched."""

    def __init__(self, path: Path, system: ExperimentFolder, search: SearchOptions | None = None) -> None:
        require(path / "HCLG.fst", path / "words.txt")
        self.path, self._transitions = path, system.final_model.transitions
        self._fst, self._words = read_object(path / "HCLG.fst", read_fst), Lang(path).words
        check_graph(path, system.final_model, self._fst)
        self.num_states = len(self._fst.finals)
        self._search = search or options_for(best_path_search(self.num_states))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out OpenFst's graph, which cannot be pickled. A copy builds its own."""
        return {name: value for name, value in vars(self).items() if name != "decoder"}

    @cached_property
    def decoder(self) -> Decoder:
        return Decoder(self._fst, self._transitions, self._search, str(self.path))

    def spell(self, numbers: list[int]) -> list[str]:
        """Look up the words that the decoder found."""
        if unknown := set(numbers) - self._words.keys():
            raise KevError(f"{self.path / 'words.txt'}: it lacks word {min(unknown)}; use the graph's own words.txt")
        return [self._words[number] for number in numbers]

    def _best_path(self, scores: Array, search: SearchOptions) -> Hypothesis:
        found = self.decoder.decode(scores, search)
        if len(found.alignment) != len(scores):
            raise BadUtteranceError(f"no path through {self.path} fits it; check the recording and the graph")
        return found

    def decode(self, scorer: Scorer, features: Array) -> tuple[list[str], Array]:
        """Find an utterance's spoken words and its transition-ids."""
        found = self._best_path(scorer(features), self._search)
        return [word for word in self.spell(found.words) if word not in UNSCORED], found.alignment

    def label(self, scorer: Scorer, features: Array, round: int) -> Array:
        """Find only the transition-ids, as a pass for labels does with the model that `round` gave."""
        scores = label_scorer(self.num_states, scorer, round)(features)
        return self._best_path(scores, options_for(label_search(self.num_states))).alignment
