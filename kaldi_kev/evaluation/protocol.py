"""A trial is one test set: its scored speech, its adaptation lists with their labels, and the contenders' spaces."""

from __future__ import annotations

import functools
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kaldi_kev import methods
from kaldi_kev.adapt.labelled_speech import check_features
from kaldi_kev.adapt.space import SpeakerSpace, acoustics_of, collect, open_space, train
from kaldi_kev.audio.aligner.recogniser import Recogniser
from kaldi_kev.core.account import some
from kaldi_kev.core.arrays import Array
from kaldi_kev.core.errors import BadUtteranceError, KevError, NothingDoneError, UsageError
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.evaluation.contenders import FOR_TRAINING, Contender
from kaldi_kev.kaldi.folders.data import DataFolder
from kaldi_kev.kaldi.posteriors import READERS, Posterior
from kaldi_kev.kaldi.streams import fields, read_lines
from kaldi_kev.kaldi.tables import by_speaker, read_dict
from kaldi_kev.methods.base import References

if TYPE_CHECKING:
    from kaldi_kev.evaluation.evaluate import EvaluateOptions

logger = logging.getLogger(__name__)

UNSUPERVISED = "unsupervised"


@dataclass(frozen=True)
class Draw:
    """One adaptation list. Lists named `adapt5.1` and `adapt5.2` are draws of the condition `adapt5`."""

    name: str
    utterances: Mapping[str, list[str]] | None  # by speaker; None for the scored speech itself

    @property
    def condition(self) -> str:
        return re.sub(r"\.[0-9]+$", "", self.name)


def _read_list(path: str, data: DataFolder) -> list[str]:
    """Read a list of utterances, one or more to a line. A table such as utt2spk or text will do too."""
    listed, ignored = [], []
    for first, *rest in map(fields, read_lines(path)):
        listed.append(first)
        if data.utt2spk.keys() & rest:
            listed += rest
        elif rest != [data.utt2spk.get(first)]:
            ignored += rest
    if ignored:
        logger.warning(
            "%s: ignoring %d fields that are not utterances of %s: %s", path, len(ignored), data.path, some(ignored)
        )
    for key in listed:
        if key not in data.utt2spk:
            raise KevError(f"{path}: utterance {key!r} is not in {data.path}; list utterances of that data")
    if not listed:
        raise NothingDoneError(f"{path}: the list is empty; put one utterance on each line")
    return list(dict.fromkeys(listed))


class Trial:
    """One test set. The features stay in memory, since each is decoded many times.

    `scored` and `lists` are files that list utterances of `data`. `given_space` is that of --space, opened.
    """

    def __init__(
        self,
        experiment: Recogniser,
        data: DataFolder,
        scored: str,
        lists: Sequence[str],
        options: EvaluateOptions,
        given_space: SpeakerSpace | None,
    ) -> None:
        self.experiment, self.data, self.options, self._given_space = experiment, data, options, given_space
        self.train_data = DataFolder(options.train_data) if options.train_data else None
        self.ali_dir = None if options.ali_dir == "none" else Path(options.ali_dir or experiment.system.path)
        scored_keys, listed = _read_list(scored, data), {path: _read_list(path, data) for path in lists}
        for path, keys in listed.items():
            if shared := set(keys).intersection(scored_keys):
                raise KevError(f"{path}: {min(shared)!r} is also scored; keep adaptation and scored speech apart")
        self.references: dict[str, list[str]] = {}  # the words that are scored, by utterance
        for key in scored_keys:
            if key not in data.text:
                raise KevError(f"{data.path / 'text'}: no line for {key!r}; add it, or take it off {scored}")
            self.references[key] = [word for word in data.text[key] if word not in experiment.ignored]
        self.scored = by_speaker(scored_keys, data.utt2spk)
        self.draws = [Draw(Path(path).name, by_speaker(keys, data.utt2spk)) for path, keys in listed.items()]
        if options.unsupervised:
            self.draws.append(Draw(UNSUPERVISED, None))
        if len({draw.name for draw in self.draws}) < len(self.draws):
            raise UsageError("two adaptation lists have the same file name; rename one")
        enrolled = {key for keys in listed.values() for key in keys}
        self.features = self._usable(enrolled.union(scored_keys))
        self.transcripts: dict[str, list[str]] = {}  # of the adaptation speech, unless its alignments are given
        self.alignments = self._align(enrolled)
        self.spaces: dict[tuple[object, ...], SpeakerSpace] = {}
        self._references = functools.cache(self._read_references)  # All spaces learn from one reading.

    def _usable(self, keys: set[str]) -> dict[str, Array]:
        """Read the features of the utterances `keys`, and warn of those that cannot be used."""
        found = dict(self.data.features(self.experiment.system.pipeline, keys))
        for key in sorted(keys):
            try:
                check_features(
                    self.experiment.model(False), found.get(key, np.zeros(0)), str(self.data.path / "feats.scp")
                )
            except BadUtteranceError as error:
                logger.warning("Skipping utterance %s; if it is scored, its words count as errors: %s", key, error)
                found.pop(key, None)
        return found

    def _align(self, keys: set[str]) -> dict[str, Posterior]:
        """Get the alignments of the adaptation speech. The true text of scored speech never comes here."""
        if self.options.ali:
            alignments = read_dict(self.options.ali, READERS[self.options.input], keys)
        else:
            alignments = dict(self._align_here(sorted(keys & self.features.keys())))
        if keys and not alignments:
            raise NothingDoneError(
                f"{self.options.ali or self.experiment.graph}: it aligns no adaptation utterance; "
                "give --ali, with their alignments"
            )
        if missing := keys - alignments.keys():
            logger.warning(
                "%d adaptation utterances have no alignment and are skipped, such as %s", len(missing), min(missing)
            )
        return alignments

    def _align_here(self, keys: list[str]) -> Iterator[tuple[str, Posterior]]:
        experiment, transcripts = self.experiment, self.transcripts
        for key in keys:
            try:
                transcripts[key] = experiment.transcript(self.data, key)
            except BadUtteranceError as error:
                experiment.account.refuse(key, error)

        def align(key: str) -> Array | BadUtteranceError:
            try:
                return experiment.align(experiment.model(False), self.features[key], transcripts[key])[1]
            except BadUtteranceError as error:
                return error

        for key, result in zip(transcripts, ordered_map(align, transcripts, self.options.nj), strict=True):
            if isinstance(result, BadUtteranceError):
                experiment.account.refuse(key, result)
            else:
                yield key, Posterior.from_alignment(result)
        experiment.warn()

    def seconds(self, draw: Draw, first_pass: Mapping[str, Posterior]) -> float:
        """Measure a draw's mean speech for each speaker, without silence, at 100 frames a second."""
        model = self.experiment.model(False)
        silent = acoustics_of(model, self.experiment.silence_phones).silent[model.transitions.pdf_of]
        alignments, groups = (self.alignments, draw.utterances) if draw.utterances else (first_pass, self.scored)
        paths = [alignments[key] for name in self.scored for key in groups.get(name, []) if key in alignments]
        return sum(float(path.weights @ ~silent.take(path.ids, mode="clip")) for path in paths) / 100 / len(self.scored)

    def can_run(self, system: Contender, draw: Draw) -> bool:
        """Tell whether a system has the stored transforms that it needs for a draw, if it needs any."""
        return not system.transform or self.transform_path(system.transform, draw).exists()

    def transform_path(self, name: str, draw: Draw) -> Path:
        if not self.options.transforms:
            raise UsageError(f"+{name}: there are no stored transforms; give --transforms")
        return Path(self.options.transforms, f"{name}.{draw.name}.trans")

    def _read_references(self, transformed: bool) -> References:
        assert self.train_data
        model = self.experiment.model(transformed)
        speakers = self.experiment.speakers(self.train_data, self.ali_dir, transformed)
        return collect(model, acoustics_of(model, self.experiment.silence_phones), speakers, self.options.nj)

    def space(self, system: Contender, transformed: bool | None = None) -> SpeakerSpace | None:
        """Load or train a contender's space: by default for the model that it adapts, else as `transformed` says."""
        assert system.method
        if system.space == "none" or not (kind := methods.find(system.method)).takes_space:
            return None
        if transformed is None:
            transformed = bool(system.transform) and self.experiment.system.has_two_models and not system.procedure
        # The steps train a SAT system's second space as kev/train.sh does.
        options = dict(kind.second_space if transformed and system.procedure else {}) | system.options_that(
            *FOR_TRAINING
        )
        key = (system.space,) if system.space else (system.method, transformed, *sorted(options.items()))
        if key not in self.spaces:
            if self._given_space and system.space == self.options.space:
                self.spaces[key] = self._given_space
            elif system.space:
                self.spaces[key] = open_space(system.space)
            elif self.train_data:
                self.spaces[key] = train(
                    self.experiment.model(transformed),
                    self._references(transformed),
                    method=system.method,
                    silence_phones=self.experiment.silence_phones,
                    num_threads=self.options.nj,
                    **options,
                )
            elif kind.needs_space:
                raise UsageError(
                    f"--methods={system.label}: it needs a space; give --train-data, or a --space with that method, "
                    "those training options and at least so many eigenvoices"
                )
            else:
                logger.warning("%s runs without a space: there is no --train-data or --space", system.label)
        return self.spaces.get(key)
