"""An experiment folder, ready to decode and to align without Kaldi's programs."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from kaldi_kev.adapt.files.speech import Tally
from kaldi_kev.adapt.labelled_speech import LabelledSpeech, check_features
from kaldi_kev.audio.aligner.decoder import Decoder, DecodingGraph, SearchOptions
from kaldi_kev.audio.aligner.graphs import GraphCompiler, SearchGraph
from kaldi_kev.audio.aligner.lexicon import LangLexicon, Lexicon
from kaldi_kev.audio.aligner.transcribed import Transcribed, best_path, learnable_frames
from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.kaldi.folders import matching as fit
from kaldi_kev.kaldi.folders.data import NO_TRANSCRIPT, DataFolder
from kaldi_kev.kaldi.folders.experiment import ExperimentFolder, report_unused_files, transforms_in
from kaldi_kev.kaldi.folders.lang import Lang, Vocabulary
from kaldi_kev.kaldi.models import AcousticModel
from kaldi_kev.kaldi.posteriors import Posterior, read_alignment
from kaldi_kev.kaldi.streams import present
from kaldi_kev.kaldi.tables import by_speaker, read_table

logger = logging.getLogger(__name__)


class Recogniser:
    """Decodes with an experiment folder's graph, and aligns transcripts.

    Transcripts are aligned by the lexicon of `lang`, else by the one that mkgraph.sh keeps in `graph`.
    If that has none either, they are aligned on the decoding graph, which must then accept them.
    """

    def __init__(
        self, path: Path, graph: Path, search: SearchOptions, ignored: Sequence[str], lang: Path | None = None
    ) -> None:
        self.system = ExperimentFolder(path)
        self.graph = graph
        self.search = search
        self.ignored = set(ignored)
        self._words = Lang(graph)
        self._lang = Lang(lang or graph)
        self._lang.check_phones(self.system)
        report_unused_files(path)
        self.account = Account(word_list=str(self._lang.path / "words.txt"))  # of the transcripts

    def model(self, transformed: bool) -> AcousticModel:
        """Give the model for features with, or without, fMLLR."""
        return self.system.final_model if transformed else self.system.si_model

    @property
    def silence_phones(self) -> tuple[int, ...]:
        return self._lang.silence_phones

    @property
    def pause(self) -> int:
        """The phone of optional silence."""
        return self._lexicon.phones.pause if self._lexicon else min(self.silence_phones, default=0)

    @cached_property
    def _decoding_graph(self) -> DecodingGraph:
        return DecodingGraph(self.graph, self.system)

    @property
    def graph_states(self) -> int:
        return self._decoding_graph.num_states

    @property
    def decoder(self) -> Decoder:
        return self._decoding_graph.decoder

    @cached_property
    def _lexicon(self) -> Lexicon | None:
        lang = self._lang
        has_lexicon = present(lang.path / "L.fst") or (lang.is_graph and self.system.file("tree"))
        return LangLexicon(lang, self.system.final_model) if has_lexicon else None

    @cached_property
    def _compiler(self) -> GraphCompiler:
        return GraphCompiler(self.system.tree, self.system.final_model.transitions)

    @cached_property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self._lang.numbers)

    def spell(self, numbers: list[int]) -> list[str]:
        """Look up the words that the decoder found, without those that are not scored."""
        return [word for word in self._decoding_graph.spell(numbers) if word not in self.ignored]

    def transcript(self, data: DataFolder, key: str) -> list[str]:
        """Look up an utterance's words, if anything can be learnt from them. `account` counts unknown ones."""
        if key not in data.text:
            raise BadUtteranceError(NO_TRANSCRIPT)
        words = self._vocabulary.read(data.text[key], self.account)
        if fault := self._vocabulary.fault(words):
            raise BadUtteranceError(fault)
        return words

    def graph_of(self, words: Sequence[str]) -> SearchGraph:
        if self._lexicon:
            return self._compiler.compile(self._lexicon.graph(words))
        numbers = self._words.numbers
        graph = None
        if numbers.keys() >= set(words):
            optional = [numbers[word] for word in sorted(self.ignored) if word in numbers]
            graph = self.decoder.paths_saying([numbers[word] for word in words], optional)
        if graph is None:
            raise BadUtteranceError(f"{self.graph} has no path for its transcript; give a lang folder to align with")
        return graph

    def align(
        self, model: AcousticModel, features: Array, words: Sequence[str], *, keeps_unknown: bool = True
    ) -> tuple[Array, Array]:
        """Align an utterance in one pass with `model`, and return its frames and their transition-ids.

        Unless it `keeps_unknown`, the frames of unknown words that silence stands in for are left out.
        """
        unmodelled = () if keeps_unknown or not self._lexicon else self._lexicon.unmodelled(words)
        utterance = Transcribed(features, features, self.graph_of(words), unmodelled=unmodelled)
        path, _ = best_path(utterance, model.gmm.log_likelihoods, model.transitions)
        kept = learnable_frames(utterance, path, model.transitions)
        return features[kept], path.ids[kept]

    def warn(self) -> None:
        """Warn of what was wrong with the transcripts since the last call."""
        for line in self.account.warnings():
            logger.warning("%s", line)
        self.account = Account(word_list=self.account.word_list)

    def speakers(self, data: DataFolder, ali_dir: Path | None, transformed: bool) -> Iterator[LabelledSpeech]:
        """Read the speakers of `data`, with the alignments and transforms in `ali_dir`, or else align them here."""
        model = self.model(transformed)
        script = str(data.path / "feats.scp")
        transforms = transforms_in(ali_dir or self.system.path) if transformed else None
        paths = fit.alignment_files(ali_dir, model) if ali_dir else []
        alignments = {key: ali for path in paths for key, ali in read_table(f"ark:{path}", read_alignment)}
        features: Shelf[Array] = Shelf()
        for key, matrix in data.features(self.system.pipeline, None, transforms):
            features[key] = matrix
        tally = Tally(script, str(ali_dir / "ali.*.gz" if ali_dir else data.path / "text"))

        def each() -> Iterator[LabelledSpeech]:
            for name, keys in by_speaker(data.utt2spk, data.utt2spk).items():
                speaker = LabelledSpeech(model, name)
                for key in keys:
                    matrix = features.pop(key) if key in features else None
                    path = alignments.get(key)
                    try:
                        if ali_dir is None and matrix is not None:
                            check_features(model, matrix, script)
                            matrix, path = self.align(model, matrix, self.transcript(data, key), keeps_unknown=False)
                    except BadUtteranceError as error:
                        tally.skip(key, error)
                    else:
                        tally.add(speaker, key, matrix, None if path is None else Posterior.from_alignment(path))
                yield speaker
            self.warn()

        return tally.watch(each())
