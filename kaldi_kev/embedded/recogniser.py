"""A Kaldi experiment folder, ready to decode and to train spaces without Kaldi's programs."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

from kaldi_kev.adaptation.model import AcousticModel, open_model
from kaldi_kev.adaptation.reading import Tally
from kaldi_kev.adaptation.speaker import SpeakerData, check_features
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.embedded.search import SearchOptions
from kaldi_kev.experiment.data import DataFolder, job_files, read_transforms
from kaldi_kev.experiment.pipeline import Pipeline
from kaldi_kev.kaldi.fst import read_fst
from kaldi_kev.kaldi.inputs import PathName, read_lines, read_object
from kaldi_kev.kaldi.options import parse_phones
from kaldi_kev.kaldi.posteriors import Posterior, read_alignment
from kaldi_kev.kaldi.tables import read_table
from kaldi_kev.kaldi.texts import by_speaker, read_symbols

UNSCORED = ("<sil>", "!SIL")


class Recogniser:
    def __init__(self, path: Path, graph: Path, search: SearchOptions, ignored: Sequence[str]) -> None:
        from kaldi_kev.embedded.decoder import Decoder

        self.path, self.graph, self.search = path, graph, search
        self.pipeline = Pipeline.of(path)
        self.is_sat = (path / "final.alimdl").exists()
        self._final = open_model(path / "final.mdl")
        self._untransformed = open_model(path / "final.alimdl") if self.is_sat else self._final
        self.words = read_symbols(graph / "words.txt")
        self.ignored = set(ignored)
        self.decoder = Decoder(read_object(graph / "HCLG.fst", read_fst), self._final.transitions, search, str(graph))

    def model(self, transformed: bool) -> AcousticModel:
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

    def align(self, model: AcousticModel, features: Array, text: Sequence[str]) -> Array | None:
        """None if the decoding graph does not accept the text."""
        if not self._numbers.keys() >= set(text):
            return None
        optional = [self._numbers[word] for word in sorted(self.ignored) if word in self._numbers]
        return self.decoder.align(model.gmm.log_likelihoods(features), [self._numbers[word] for word in text], optional)

    def speakers(self, data: DataFolder, ali_dir: Path | None, transformed: bool) -> Iterator[SpeakerData]:
        """The speakers of `data`, with the alignments and transforms in `ali_dir`, or else aligned here."""
        model, alignments = self.model(transformed), {}
        transforms = read_transforms(job_files(ali_dir or self.path, "trans.{}")) if transformed else None
        if ali_dir is not None:
            if not (paths := job_files(ali_dir, "ali.{}.gz")):
                raise KevError(
                    f"{ali_dir}: it has no ali.1.gz; give --ali-dir, or --ali-dir=none to align on the graph"
                )
            alignments = {key: ali for path in paths for key, ali in read_table(f"ark:{path}", read_alignment)}
        features: Shelf[Array] = Shelf()
        for key, matrix in data.features(self.pipeline, None, transforms):
            features[key] = matrix
        tally = Tally(str(data.path / "feats.scp"), str(ali_dir / "ali.*.gz" if ali_dir else self.graph))

        def labels(key: str, matrix: Array) -> Posterior | None:
            path = alignments.get(key)
            if ali_dir is None and key in data.text:
                with contextlib.suppress(BadUtteranceError):  # The tally will meet it again, and warn.
                    check_features(model, matrix, str(data.path / "feats.scp"))
                    path = self.align(model, matrix, data.text[key])
            return None if path is None else Posterior.from_alignment(path)

        def each() -> Iterator[SpeakerData]:
            for name, keys in by_speaker(list(features), data.utt2spk).items():
                speaker = SpeakerData(model, name)
                for key in keys:
                    tally.add(speaker, key, matrix := features.pop(key), labels(key, matrix))
                yield speaker

        return tally.watch(each())


def align_speakers(exp: PathName, data: PathName, *, graph: PathName | None = None) -> Iterator[SpeakerData]:
    """The speakers of a Kaldi data folder, aligned to its text with no Kaldi programs (`host` extra).

    Features go through the pipeline of the experiment folder `exp`. They are aligned on `graph`,
    by default `exp/graph`, whose grammar must accept the text. The speakers belong to
    `final.alimdl` if there is one, else to `final.mdl`.
    """
    experiment = Recogniser(Path(exp), Path(graph or Path(exp, "graph")), SearchOptions(), UNSCORED)
    return experiment.speakers(DataFolder(data), None, transformed=False)
