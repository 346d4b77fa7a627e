"""A Kaldi experiment folder, ready to decode and to train spaces without Kaldi's programs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

from kaldi_kev.arrays import Array
from kaldi_kev.errors import KevError
from kaldi_kev.host.decoder import Decoder
from kaldi_kev.host.search import SearchOptions
from kaldi_kev.kaldi.features import Pipeline
from kaldi_kev.kaldi.folders import DataFolder, by_speaker, job_files, read_symbols, read_transforms
from kaldi_kev.kaldi.fst import read_fst
from kaldi_kev.kaldi.inputs import read_lines, read_object
from kaldi_kev.kaldi.options import parse_phones
from kaldi_kev.kaldi.posteriors import Posterior, read_alignment
from kaldi_kev.kaldi.tables import read_table
from kaldi_kev.model import Model, load_model
from kaldi_kev.reading import Tally
from kaldi_kev.scratch import Shelf
from kaldi_kev.speaker import Speaker


class Experiment:
    def __init__(self, path: Path, graph: Path, search: SearchOptions, ignored: Sequence[str]) -> None:
        self.path, self.graph, self.search = path, graph, search
        self.pipeline = Pipeline.of(path)
        self.is_sat = (path / "final.alimdl").exists()
        self._final = load_model(path / "final.mdl")
        self._untransformed = load_model(path / "final.alimdl") if self.is_sat else self._final
        self.words = read_symbols(graph / "words.txt")
        self.ignored = set(ignored)
        self.decoder = Decoder(read_object(graph / "HCLG.fst", read_fst), self._final._transitions, search, str(graph))

    def model(self, transformed: bool) -> Model:
        """The one for features with, or without, fMLLR."""
        return self._final if transformed else self._untransformed

    @cached_property
    def silence_phones(self) -> tuple[int, ...]:
        return parse_phones("".join(read_lines(self.graph / "phones" / "silence.csl")))

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {word: number for number, word in self.words.items()}

    def spell(self, numbers: Sequence[int]) -> list[str]:
        if unknown := set(numbers) - self.words.keys():
            raise KevError(f"{self.graph / 'words.txt'}: it lacks word {min(unknown)}; use the graph's own words.txt")
        return [word for number in numbers if (word := self.words[number]) not in self.ignored]

    def align(self, model: Model, features: Array, text: Sequence[str]) -> Array | None:
        """None if the decoding graph does not accept the text."""
        if not self._numbers.keys() >= set(text):
            return None
        optional = [self._numbers[word] for word in sorted(self.ignored) if word in self._numbers]
        return self.decoder.align(
            model._gmm.log_likelihoods(features), [self._numbers[word] for word in text], optional
        )

    def references(self, data: DataFolder, ali_dir: Path, transformed: bool) -> Iterator[Speaker]:
        """The speakers of the training data, with the alignments and transforms in `ali_dir`."""
        paths = job_files(ali_dir, "ali.{}.gz")
        if not paths:
            raise KevError(f"{ali_dir}: it has no ali.1.gz; give --ali-dir, with alignments of {data.path}")
        alignments = {key: ali for path in paths for key, ali in read_table(f"ark:{path}", read_alignment)}
        transforms: Mapping[str, Array] | None = None
        if transformed:
            transforms = read_transforms(job_files(ali_dir, "trans.{}"))
        features: Shelf[Array] = Shelf()
        for key, matrix in data.features(self.pipeline, None, transforms):
            features[key] = matrix
        tally = Tally(str(data.path / "feats.scp"), str(ali_dir / "ali.*.gz"))

        def speakers() -> Iterator[Speaker]:
            for name, keys in by_speaker(list(features), data.utt2spk).items():
                speaker = Speaker(self.model(transformed), name)
                for key in keys:
                    labels = Posterior.from_alignment(alignments[key]) if key in alignments else None
                    tally.add(speaker, key, features.pop(key), labels)
                yield speaker

        return tally.watch(speakers())
