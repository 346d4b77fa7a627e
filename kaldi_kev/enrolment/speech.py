"""A corpus made ready for a system: transcripts looked up, and features computed and waiting on disk."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from kaldi_kev.core.account import Account
from kaldi_kev.core.arrays import Array, blocks
from kaldi_kev.core.errors import BadUtteranceError, KevError
from kaldi_kev.core.parallel import ordered_map
from kaldi_kev.core.progress import report
from kaldi_kev.core.scratch import Shelf
from kaldi_kev.embedded.aligner import BestPath
from kaldi_kev.embedded.audio import Audio
from kaldi_kev.embedded.lexicon import PhoneGraph
from kaldi_kev.embedded.transcribed import Transcribed
from kaldi_kev.enrolment.corpus import read_corpus
from kaldi_kev.enrolment.given_phones import given_chain
from kaldi_kev.enrolment.segments import Segment, Stored
from kaldi_kev.enrolment.system import LoadedSystem
from kaldi_kev.enrolment.timing import TimedPhones
from kaldi_kev.experiment.pipeline import cmvn_statistics
from kaldi_kev.interop.cuts import Supervised
from kaldi_kev.kaldi.features import read_features
from kaldi_kev.kaldi.reader import Reader, encode
from kaldi_kev.kaldi.tables import Locations, read_dict
from kaldi_kev.procedure.stats import pieces

T = TypeVar("T")
R = TypeVar("R")

_HELD = 1 << 22  # bytes of features in memory
_BATCH = 20  # segments whose features one task computes
_LOUDER = 2.0  # times the first channel's energy


def _chosen_channel(samples: Array) -> Array:
    """The first, unless another is much louder: one side may be dead, or be another speaker's microphone."""
    energies = np.square(samples, dtype=np.float64).sum(axis=1)
    energies[0] *= _LOUDER
    return samples[[int(energies.argmax())]]


class PreparedCorpus:
    """A corpus with its features computed and its transcripts looked up."""

    def __init__(self, system: LoadedSystem, corpus: Path, threads: int, account: Account) -> None:
        self.system, self._source, self._threads, self._account = system, system.model, threads, account
        self.lexicon, source = system.lexicon, system.model
        found = read_corpus(corpus, source.prefers_stored_features, account)
        self.segments = sorted(found, key=lambda one: (encode(one.speaker), one.recording, one.start, encode(one.key)))
        self.speakers = list(dict.fromkeys(one.speaker for one in self.segments))
        self.computed = any(not self._is_stored(one) for one in self.segments)
        if self.computed:
            source.check_front_end()
        self.words = dict(self._transcripts())
        if not self.words:
            raise account.nothing_usable(corpus)
        self._raw: Shelf[Array] = Shelf(_HELD)
        self._cmvn: dict[str, Array] = {}
        self.frames: dict[int, int] = {}
        self.lengths: dict[tuple[str, ...], float] = {}  # of the recordings, in seconds
        self.raw_dim = 0
        self._compute()
        if not self.frames:
            raise account.nothing_usable(corpus)
        if not self.computed and (corpus / "cmvn.scp").exists():
            stored = read_dict(f"scp:{corpus / 'cmvn.scp'}", Reader.matrix)
            self._cmvn |= {name: sums for name, sums in stored.items() if self._fits(name, sums)}
        groups = itertools.groupby(self.frames, lambda index: self.segments[index].speaker)
        self.pieces = {name: list(pieces(members, self.frames)) for name, members in groups}

    def _is_stored(self, one: Segment) -> bool:
        return isinstance(one.source, Stored) or (
            isinstance(one.source, Supervised) and not one.source.cut.has_recording
        )

    def _fits(self, name: str, sums: Array) -> bool:
        return (
            name in self._cmvn
            and sums.shape == self._cmvn[name].shape
            and bool(np.isfinite(sums).all() and sums[0, -1] >= 1)
        )

    def _transcripts(self) -> Iterator[tuple[int, list[str]]]:
        self._chains: dict[int, tuple[PhoneGraph, list[tuple[float, float]]]] = {}
        for index, one in enumerate(self.segments):
            if one.phones:
                try:
                    self._chains[index] = given_chain(one, self.lexicon.phones)
                    yield index, [word.text for word in one.words]
                    continue
                except KeyError as error:
                    description = "Phone tiers with a phone that the model lacks, where the words are aligned instead"
                    self._account.remark(f"{one.key} ({error.args[0]})", description)
            try:
                yield index, self.system.words(one.tokens, self._account)
            except BadUtteranceError as error:
                self._account.refuse(one.key, error)

    def map(self, task: str, function: Callable[[T, Account], R], items: Sequence[T]) -> Iterator[R]:
        """On all cores and in order. What `function` enters in its account comes back too."""

        def run(index: int) -> tuple[R, Account]:
            return function(items[index], account := Account()), account

        for done, (result, account) in enumerate(
            ordered_map(run, range(len(items)), min(self._threads, len(items))), 1
        ):
            self._account.add(account)
            report(task, done, len(items))
            yield result

    def _features_of(self, one: Segment, audio: Audio, stored: Locations[Array]) -> tuple[Array, float]:
        """With the length of its recording."""
        front_end, source = self._source.front_end, one.source
        if isinstance(source, Stored):
            try:
                features = stored.get(one.key, source.location)
            except KevError as error:
                raise BadUtteranceError(
                    "its features cannot be read; compute them again", str(error).partition(";")[0]
                ) from None
            if features is None or not features.size or not np.abs(features).max() < 1e15:
                raise BadUtteranceError("its features are empty, or hold a NaN or an infinity; compute them again")
            return features, one.end or one.start + front_end.time(len(features)) + front_end.time(0)
        if isinstance(source, Supervised):
            if self._is_stored(one):
                return source.features(), one.end or 0.0
            (samples, rate), seconds = source.audio(), source.cut.recording.duration
        else:
            (samples, rate), seconds = audio.read(source, one.start, one.end), audio.seconds(source)
        # A data folder's audio is read as Kaldi reads it.
        free = len(samples) > 1 and front_end.options.channel < 0 and not isinstance(source, str)
        return front_end.features(_chosen_channel(samples) if free else samples, rate), seconds

    def _compute(self) -> None:
        def batch(members: Sequence[int], account: Account) -> list[tuple[int, Array, float]]:
            results = []
            with contextlib.closing(Audio()) as audio, contextlib.closing(Locations(read_features, False)) as stored:
                for index in members:
                    try:
                        results.append((index, *self._features_of(self.segments[index], audio, stored)))
                    except BadUtteranceError as error:
                        account.refuse(self.segments[index].key, error)
            return results

        usable = list(self.words)
        for results in self.map("features", batch, [usable[part] for part in blocks(len(usable), _BATCH)]):
            for index, features, seconds in results:
                one = self.segments[index]
                self._source.folder.check_dimension(features.shape[1], one.key)
                self.raw_dim = features.shape[1]
                self._raw[str(index)], self.frames[index] = features, len(features)
                self._cmvn[one.speaker] = self._cmvn.get(one.speaker, 0) + cmvn_statistics(features)
                self.lengths[one.recording] = max(seconds, self.lengths.get(one.recording, 0))

    def is_given(self, index: int) -> bool:
        """Whether its phones and their times come from a corrected tier."""
        return index in self._chains

    def transcribed(self, index: int) -> Transcribed:
        """A segment, ready to be aligned."""
        static, front_end, spans = self._raw[str(index)], self._source.front_end, None
        if self.is_given(index):
            phones, times = self._chains[index]
            spans = np.round((np.array(times) - front_end.time(0)) / (front_end.time(1) - front_end.time(0)))
            spans[0, 0], spans[-1, 1] = 0, len(static)
        else:
            phones = self.lexicon.graph(self.words[index])
        features = self._source.folder.pipeline.apply(static, self._cmvn[self.segments[index].speaker])
        return Transcribed(static, features, self.system.compiler.compile(phones, spans), self.is_given(index))

    def timed(self, index: int, path: BestPath) -> TimedPhones:
        transitions = self._source.folder.si_model.transitions
        return TimedPhones.of(path, transitions, self._source.front_end, self.segments[index].start)
